"""Programs that compile on another thread, so that several can at once and Ctrl-C need not wait for them."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeAlias

import jax

from numpyro_gess._common import is_key
from numpyro_gess.infer.runtime.compilation import digests

_Started: TypeAlias = tuple[Callable[..., Any], Future | None]


class Executables:
    """The latest ``capacity`` programs. One that computes the same as an earlier one is not compiled again."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._lock = capacity, threading.RLock()
        self._by_digest: OrderedDict[Hashable, _Started] = OrderedDict()

    def of(self, fn: Callable[..., Any], jaxpr: Any, donated: tuple[int, ...] = ()) -> Executable:
        """``fn`` evaluates ``jaxpr`` and returns its leaves. It may write over the ``donated`` arguments."""
        # Not with keep_unused, under which JAX 0.12 never frees a program; Linux lets a process map only so many.
        return Executable(partial(self._started, jax.jit(fn, donate_argnums=donated), jaxpr))

    def _started(self, fn: Any, jaxpr: Any, operands: Any, compiles: bool) -> _Started:
        with self._lock:
            lower = cache(lambda: fn.lower(*operands))
            identity = types_of(operands), (digest := digests.of_executable(jaxpr, lower))
            if (started := self._by_digest.pop(identity, None)) is None:
                started = fn, _in_the_background(lower().compile) if compiles else None
            if digest is not None:
                self._by_digest[identity] = started
            if len(self._by_digest) > self._capacity:
                self._by_digest.popitem(last=False)
            return started


class Executable:
    """A jitted function. JAX finds in its own cache what the other thread has compiled."""

    def __init__(self, start: Callable[[Any, bool], _Started]) -> None:
        self._start: Any = start
        self._compilation: Future | None = None

    def start(self, *operands: Any, compiles: bool = True) -> None:
        """Their shapes are enough. Unless it ``compiles`` now, the first call does, as it must under ``vmap``."""
        if start := self._start:
            (self._fn, self._compilation), self._start = start(operands, compiles), None

    @property
    def is_ready(self) -> bool:
        return self._start is None and (self._compilation is None or self._compilation.done())

    def wait(self) -> None:
        if compilation := self._compilation:
            compilation.exception()  # the call raises it again
            self._compilation = None

    def __call__(self, *operands: Any) -> Any:
        self.start(*operands, compiles=False)
        self.wait()
        return self._fn(*operands)


def _in_the_background(task: Callable[[], Any]) -> Future:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(task)
    pool.shutdown(wait=False)
    return future


def types_of(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(
        (x.shape, x.dtype) if is_key(x) or isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)  # a key's is slow
        for x in leaves
    )
