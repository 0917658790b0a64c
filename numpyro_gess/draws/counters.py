"""Random numbers addressed by (key, row, column).

A particle's draws then need no key of their own, do not depend on how particles are batched or
sharded, and are computed once for all thresholds of a sweep. The generator is JAX's own, Threefry-2x32
(Salmon et al., 2011), spelled out so that XLA fuses it with the arithmetic that uses it.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def as_key(key: Any) -> Array:
    """One new-style Threefry key, from a key of any style and generator."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.shape != ():
        raise TypeError(f"expected one PRNG key, such as jax.random.key(0), got {key!r:.60}")
    if jax.random.key_data(key).shape == (2,):
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl="threefry2x32")


def key_of(data: Array) -> Array:
    """The key whose ``jax.random.key_data`` this is."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


@jax.jit
def words(key: Array, row: Array, column: Array) -> tuple[Array, Array]:
    """Two arrays of 32 random bits, in the broadcast shape of ``row`` and ``column``."""
    seed = jax.random.key_data(key)
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    left, right = row.astype(np.uint32) + schedule[0], column.astype(np.uint32) + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left, right = left + schedule[group % 3], right + schedule[(group + 1) % 3] + group
    return left, right


def uniform(key: Array, row: Array, column: Array, dtype: Any) -> Array:
    """Uniform on the open interval (0, 1), symmetric about 1/2."""
    high, low = words(key, row, column)
    if dtype == np.float64:
        return (high.astype(dtype) * 2.0**20 + (low >> 12).astype(dtype) + 0.5) * 2.0**-52
    return ((high >> 9).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-23


class Stream:
    """The random numbers of one particle: each request takes the next unused columns of its row."""

    def __init__(self, key: Array, row: Array, first_column: int = 0) -> None:
        self._key, self._row, self._used = key, row, first_column

    @cached_property
    def aside(self) -> Stream:
        """Numbers that are the same however many this stream has given."""
        return Stream(self._key, self._row, 2**31)

    def _columns(self, shape: tuple[int, ...]) -> Array:
        start, self._used = self._used, self._used + math.prod(shape)
        return (np.uint32(start) + jnp.arange(self._used - start, dtype=np.uint32)).reshape(shape)

    def normal(self, shape: tuple[int, ...]) -> Array:
        columns, dtype = self._columns(shape), jnp.result_type(float)
        # XLA would recompute the noise inside each of its uses, and per threshold in a sweep. It fuses
        # nothing across a branch, even one always taken; JAX 0.10 on CPU ignores optimization_barrier.
        return jax.lax.cond(
            (jax.random.key_data(self._key)[0] | 1) > 0,
            lambda: math.sqrt(2) * jax.lax.erf_inv(2 * uniform(self._key, self._row, columns, dtype) - 1),
            lambda: jnp.zeros(shape, dtype),
        )

    def key(self) -> Array:
        """An ordinary key, for any other distribution."""
        seed = jnp.stack(words(self._key, self._row, self._columns(())))
        return jax.random.wrap_key_data(seed, impl="threefry2x32")
