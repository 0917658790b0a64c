"""Telling whether two traced programs are the same, with all the data that they hold."""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from numpyro_gess._common import Array, is_key
from numpyro_gess.infer.model.arguments import Fingerprint
from numpyro_gess.infer.model.traced import Traced, inner_constants, jaxprs_within

CALLBACKS = "pure_callback", "io_callback"


def of_executable(jaxpr: Any, lower: Callable[[], Any]) -> bytes | None:
    """Equal only for programs that compute the same from their arguments. It is None where that cannot be told.

    The lowered text does not say which arguments it reads, and shows neither what a callback closes over nor, from
    JAX 0.12 on, the larger constants of a nested ``jit``.
    """
    if any(equation.primitive.name in CALLBACKS for body in jaxprs_within(jaxpr) for equation in body.eqns):
        return None
    constants = inner_constants(jaxpr)
    if (contents := Fingerprint(constants).digest) is None:
        return None
    lowered = lower()
    main = next(op for op in lowered.compiler_ir().body if hasattr(op, "arguments") and op.name.value == "main")
    names = [str(argument.location) for argument in main.arguments]
    return hashlib.sha256(f"{names}{lowered.as_text()}".encode() + contents).digest()


def of_function(traced: Traced) -> Array:
    """A 32-bit hash of the operations of a function and of all its numbers, which may be tracers."""
    operations = [
        (
            equation.primitive.name,
            [value for value in jax.tree.leaves(equation.params) if isinstance(value, int | float)],
            [np.asarray(x.val).tobytes() if isinstance(x, Literal) else x.aval.str_short() for x in equation.invars],
        )
        for body in jaxprs_within(traced.jaxpr)
        for equation in body.eqns
    ]
    structure = np.uint32(zlib.crc32(repr(operations).encode()))
    return structure + of_values([*traced.constants, *inner_constants(traced.jaxpr)])


def of_values(arrays: Iterable[Any]) -> Array:
    """A 32-bit hash of the arrays' entries, in single precision. Keys do not count."""
    numbers = [x for x in arrays if not is_key(x)]
    flat = jnp.concatenate([jnp.zeros(0, np.float32), *(jnp.ravel(x).real.astype(np.float32) for x in numbers)])
    words = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(flat), np.uint32)
    return jnp.sum((words ^ (words >> 16)) * (2 * jnp.arange(len(words), dtype=np.uint32) + 1), dtype=np.uint32)
