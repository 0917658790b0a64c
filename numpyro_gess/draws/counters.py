"""Random numbers addressed by (key, row, column).

A particle's draws then need no key of their own, do not depend on how particles are batched or
sharded, and are computed once for all thresholds of a sweep. The generator is JAX's own, Threefry-2x32
(Salmon et al., 2011), spelled out so that XLA fuses it with the arithmetic that uses it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.kernels import entrywise, in_own_kernel

Words: TypeAlias = tuple[Array, Array]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_NO_ROW = np.uint32(2**32 - 1)
_PARITY = np.uint32(0x1BD11BDA)


def as_key(key: Any) -> Array:
    """One new-style Threefry key, from a key of any style and generator."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        key = key_of(key) if len(key) == 2 else jax.random.wrap_key_data(key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.shape != ():
        raise TypeError(f"expected one PRNG key, such as jax.random.key(0), got {key!r:.60}")
    if key.dtype.itemsize == 8:
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl="threefry2x32")


def fixed_key(seed: Array | int = 0) -> Array:
    """A Threefry key, whatever the default generator is."""
    return jax.random.key(seed, impl="threefry2x32")


def key_of(data: Array) -> Array:
    """The key whose ``jax.random.key_data`` this is."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def words(key: Array, row: Any, column: Any) -> Words:
    """Two arrays of 32 random bits, in the broadcast shape of ``row`` and ``column``."""
    first, second = jax.random.key_data(key)
    return threefry((first, second), row, column)


@jax.jit
def threefry(seed: Words, row: Array, column: Array) -> Words:
    """As :func:`words`, where each entry may have a seed of its own."""
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    left, right = row.astype(np.uint32) + schedule[0], column.astype(np.uint32) + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left, right = left + schedule[group % 3], right + schedule[(group + 1) % 3] + group
    return left, right


def uniform(key: Array, row: Array, column: Array, dtype: Any) -> Array:
    return as_uniform(words(key, row, column), dtype)


def as_uniform(bits: Words, dtype: Any) -> Array:
    """Uniform on the open interval (0, 1), symmetric about 1/2. In float32 it reads the first word only."""
    high, low = bits
    if dtype == np.float64:
        return (high.astype(dtype) * 2.0**20 + (low >> 12).astype(dtype) + 0.5) * 2.0**-52
    return ((high >> 9).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-23


def as_fine_uniform(bits: Words, dtype: Any) -> Array:
    """Uniform on (0, 1) from all 64 bits, so that an event far rarer than the float's epsilon has its probability."""
    high, low = (word.astype(dtype) for word in bits)
    return jnp.minimum((high + (low + 0.5) * 2.0**-32) * 2.0**-32, 1 - jnp.finfo(dtype).epsneg)


def normal_quantile(u: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * u - 1)


class Stream:
    """The random numbers of one particle: each request takes the next unused columns of its row."""

    def __init__(self, key: Array, row: Array, first_column: int = 0) -> None:
        self._key, self._row, self._used = key, row, first_column

    @cached_property
    def aside(self) -> Stream:
        """Numbers that are the same however many this stream has given."""
        return Stream(self._key, self._row, 2**31)

    @cached_property
    def for_loops(self) -> Stream:
        """The same, for the keys of scans, which must not depend on how many gaps were drawn aside."""
        return Stream(self._key, self._row, 2**31 + 2**30)

    @cached_property
    def for_choices(self) -> Stream:
        """The same, for choosing among several outcomes of this stream's own numbers."""
        return Stream(self._key, self._row, 2**30)

    def _columns(self, shape: tuple[int, ...]) -> Array:
        start, self._used = self._used, self._used + math.prod(shape)
        return (np.uint32(start) + jnp.arange(self._used - start, dtype=np.uint32)).reshape(shape)

    def seeds(self, shape: tuple[int, ...]) -> Words:
        """A key for each entry, for samplers that cannot say how many numbers they need.

        Threefry takes any distinct keys, so one that all rows share is hashed, and the row is merely mixed in.
        """
        first, second = words(self._key, _NO_ROW, self._columns(shape))
        return first, second ^ self._row.astype(np.uint32)

    def noise(self, shape: tuple[int, ...], from_bits: Callable[[Words, Any], Array]) -> Array:
        """Floats made by ``from_bits(words, dtype)``."""

        def compute(seed: Words, row: Array, columns: Array) -> Array:
            return in_own_kernel(lambda: from_bits(threefry(seed, row, columns), jnp.result_type(float)), seed[0])

        # XLA vectorises along the last axis only, so one that fills its vectors badly is merged with the others.
        is_short = math.prod(shape) > 2 and shape[-1] < 32 and shape[-1] % 8 > 0
        first, second = jax.random.key_data(self._key)
        return (entrywise(compute) if is_short else compute)((first, second), self._row, self._columns(shape))

    def normal(self, shape: tuple[int, ...]) -> Array:
        return self.noise(shape, lambda bits, dtype: normal_quantile(as_uniform(bits, dtype)))

    def uniform(self, shape: tuple[int, ...]) -> Array:
        return self.noise(shape, as_fine_uniform)

    def exponential(self, shape: tuple[int, ...]) -> Array:
        return self.noise(shape, lambda bits, dtype: -jnp.log(as_fine_uniform(bits, dtype)))

    def key(self) -> Array:
        """An ordinary key, for any other distribution."""
        return key_of(jnp.stack(words(self._key, self._row, self._columns(()))))
