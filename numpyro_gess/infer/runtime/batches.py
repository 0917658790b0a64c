"""Evaluating a function of one draw for many, with only a batch of its temporaries alive at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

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
