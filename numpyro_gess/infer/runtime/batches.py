"""Evaluating a function of one draw for many, with only a batch of its temporaries alive at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess.infer.model.traced import Traced, bodies_of
from numpyro_gess.smc.kernel import take

_BYTES_AT_A_TIME = 2**28  # before XLA fuses anything, so a batch really takes a fraction of this


def fitting_size(fn: Traced, *, for_gradient: bool = False) -> int:
    """How many calls of ``fn`` fit in a batch. A gradient also keeps every step of a scan."""
    return max(_BYTES_AT_A_TIME // max(_bytes_made(fn.jaxpr, fn.jaxpr.invars, for_gradient), 1), 1)


def _bytes_made(jaxpr: Any, inputs: Iterable[Any], keeps_steps: bool) -> int:
    """Of all values that depend on ``inputs``. The others exist once, whatever the batch."""
    varying, made = set(map(id, inputs)), 0
    for equation in jaxpr.eqns:
        if any(varies := [id(var) in varying for var in equation.invars]):
            varying.update(map(id, equation.outvars))
            made += sum(math.prod(var.aval.shape) * var.aval.dtype.itemsize for var in equation.outvars)
            is_scan = equation.primitive.name == "scan"
            for body in (getattr(body, "jaxpr", body) for body in bodies_of(equation)):
                is_call = len(body.invars) == len(varies) and not is_scan
                own = [var for i, var in enumerate(body.invars) if not is_call or varies[i]]
                steps = equation.params["length"] if is_scan and keeps_steps else 1
                made += steps * _bytes_made(body, own, keeps_steps)
    return made


def evened(count: int, most: int) -> tuple[int, int]:
    """The number and the size of equal batches that cover ``count`` with little to spare."""
    number = -(-count // most)
    return number, -(-count // number)


def each(fn: Callable[..., Any], *rows: Any, most: int | None) -> Any:
    """``vmap(fn)(*rows)``, for at ``most`` so many at a time. The last batch is padded, so ``fn`` compiles once."""
    count = len(jax.tree.leaves(rows)[0])
    if most is None or most >= count:
        return jax.vmap(fn)(*rows)
    number, size = evened(count, most)
    indices = jnp.arange(number * size).reshape(number, size)
    done = jax.lax.map(lambda index: jax.vmap(fn)(*jax.tree.map(lambda x: take(x, index), rows)), indices)
    return jax.tree.map(lambda leaf: leaf.reshape(number * size, *leaf.shape[2:])[:count], done)


class Batched:
    """Calls ``fn(row, *shared)`` from the host for any number of rows, on one program for at ``most`` so many."""

    def __init__(self, fn: Traced, most: int) -> None:
        def run(constants: list[Any], rows: Any, shared: tuple[Any, ...]) -> Any:
            return jax.vmap(lambda row: fn.with_constants(constants, row, *shared))(rows)

        self._fn, self._run, self._size = fn, jax.jit(run), evened(most, fitting_size(fn))[1]
        self._constants = jax.device_put(fn.constants)

    def __call__(
        self, rows: Any, *shared: Any, keep: Callable[[Any], Any] = lambda x: x, order: Literal["C", "F"] = "C"
    ) -> Any:
        """What ``keep`` picks of the outputs, as NumPy arrays."""
        count = len(jax.tree.leaves(rows)[0])
        whole = jax.tree.map(lambda x: np.empty((count, *x.shape), x.dtype, order), keep(self._fn.shapes))
        for start in range(0, count, self._size):
            index = np.minimum(np.arange(self._size) + start, count - 1)
            part = keep(self._run(self._constants, jax.tree.map(lambda x, index=index: x[index], rows), shared))
            for target, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                target[start : start + self._size] = np.asarray(values)[: count - start]
        return whole
