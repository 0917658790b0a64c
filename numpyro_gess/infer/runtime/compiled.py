"""Compiling a function of a model's arguments as seldom as is safe."""

from __future__ import annotations

import hashlib
import threading
import traceback
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess.infer.model import arguments
from numpyro_gess.infer.model.arguments import Fingerprint, Split
from numpyro_gess.infer.model.rehearsal import same_computation
from numpyro_gess.infer.model.traced import bodies_of, trace

NUMPYRO_LOCK = threading.RLock()  # NumPyro's handler stack is global, so one thread traces at a time
_REMEMBERED = 32
Way = Literal["if unnoticed", "as given", "as JAX arrays"]


class Compiled:
    """``fn(inputs, model_args, model_kwargs, **options)``, where ``programs`` are the model and its guide.

    The arguments are traced as far as the programs cannot tell: all arrays and floats, else the JAX arrays, else
    none. Whatever is not traced is known by its contents. When those change, ``fn`` is traced again, and compiled
    again only if more than the values of its arrays differ.
    """

    def __init__(self, fn: Callable[..., Any], programs: Sequence[Callable[..., Any]], params: Any) -> None:
        self._fn, self._programs, self._params = fn, programs, params
        self._calls: OrderedDict[Hashable, Callable[..., Any] | None] = OrderedDict()
        self._executables: OrderedDict[Hashable, Callable[..., Any]] = OrderedDict()

    def __call__(self, inputs: Any, args: tuple, kwargs: dict[str, Any], **options: Any) -> Any:
        errors: list[Exception] = []
        passed_over: list[Hashable] = []
        for split, way in self._splits((args, kwargs)):
            arrays = [x.astype(jnp.result_type(x)) if type(x) is np.ndarray else x for x in split.arrays]
            key = (Fingerprint((split.rest, options)), _types((inputs, arrays)), way, jnp.result_type(float))
            if (call := self._calls.get(key)) is None and key not in self._calls:
                try:
                    call = self._prepare(key, inputs, split, way, options)
                except Exception as error:  # a model can object to a tracer in any way; a real mistake comes again
                    errors += [error] if way == "as given" else []
            if call is not None:
                for unfit in passed_over:
                    _remember(self._calls, unfit, None)
                return call(inputs, arrays)
            passed_over.append(key)
        if not errors:  # what was unfit before has to be tried again, for its error
            self._calls.clear()
            return self(inputs, args, kwargs, **options)
        # The plain form's error is the more telling only if the model got as far as one of our own checks.
        raise errors[-1] if _is_ours(errors[-1]) and not _is_ours(errors[0]) else errors[0]

    def _splits(self, given: Any) -> Iterator[tuple[Split, Way]]:
        """The ways to pass the arguments, best first."""
        plain = arguments.as_plain_arrays(given)
        forms = [given] if plain is given else [plain, given] if self._loses_masks(given) else [given, plain]
        for form in forms:
            count = None
            for is_traced in () if is_staging() else (arguments.is_numeric, arguments.is_jax_array):
                if 0 < len((split := arguments.split(form, is_traced)).arrays) != count:
                    count = len(split.arrays)
                    yield split, "if unnoticed"
            yield Split([], form), "as given"
        yield arguments.split(plain, arguments.is_numeric), "as JAX arrays"  # for a model that needs those, as in y.at

    def _loses_masks(self, given: Any) -> bool:
        """``jnp.array`` drops a mask without a word, which would turn what lies beneath it into data."""
        changed = arguments.with_hidden_entries_changed(given)
        try:
            with NUMPYRO_LOCK:
                splits = Split([], given), Split([], changed)
                return changed is not given and not same_computation(self._programs, self._params, *splits)
        except Exception:
            return False

    def _prepare(self, key: Any, inputs: Any, split: Split, way: Way, options: dict) -> Callable[..., Any] | None:
        with NUMPYRO_LOCK:
            as_given = arguments.split(split.filled(split.arrays), arguments.is_jax_array)
            could_differ = way == "if unnoticed" and len(as_given.arrays) < len(split.arrays)
            if could_differ and not same_computation(self._programs, self._params, split, as_given):
                return None
            traced = trace(
                lambda inputs, arrays: self._fn(inputs, *split.filled(arrays), **options), inputs, split.arrays
            )
        if way == "as JAX arrays":
            arguments.warn_if_rounded(split.arrays)
        if is_staging() or has_tracers(traced.constants):
            return jax.jit(traced)

        constants = [c if isinstance(c, jax.Array) else jax.device_put(np.array(c)) for c in traced.constants]
        flat = jax.jit(partial(jax.core.eval_jaxpr, traced.jaxpr), keep_unused=True)
        if not _calls_back(traced.jaxpr):
            text = flat.lower(constants, *jax.tree.leaves((inputs, split.arrays))).as_text()
            digest = hashlib.sha256(text.encode()).digest()
            flat = _remember(self._executables, digest, self._executables.get(digest, flat))
        structure = jax.tree.structure(traced.shapes)

        def call(*operands: Any) -> Any:
            return jax.tree.unflatten(structure, flat(constants, *jax.tree.leaves(operands)))

        return _remember(self._calls, key, call)


def _remember(cache: OrderedDict[Hashable, Any], key: Hashable, value: Any) -> Any:
    with NUMPYRO_LOCK:
        cache[key] = value
        cache.move_to_end(key)
        if len(cache) > _REMEMBERED:
            cache.popitem(last=False)
    return value


def _is_ours(error: Exception) -> bool:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return frames[-1].f_globals["__name__"].startswith("numpyro_gess.")


def _calls_back(jaxpr: Any) -> bool:
    """A callback may hold data that the program's text does not show."""
    return any(
        equation.primitive.name in ("pure_callback", "io_callback") or any(map(_calls_back, bodies_of(equation)))
        for equation in jaxpr.eqns
    )


def _types(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(jax.typeof, leaves)


def is_staging() -> bool:
    """True while an enclosing ``jit`` or ``scan`` traces even constants."""
    return isinstance(jnp.zeros(()) + 0, jax.core.Tracer)


def has_tracers(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree, lambda node: isinstance(node, dict))  # its keys may not be sortable
    return any(has_tracers(list(x.values())) if isinstance(x, dict) else isinstance(x, jax.core.Tracer) for x in leaves)
