"""Exact running sums of expected offspring counts.

A float32 running sum up to N resolves only N / 10^7 of a draw, and a parallel one need not be
monotone. These sums are integers, with 32 bits after the point, so neither happens at any N.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array


class Positions(NamedTuple):
    """Non-decreasing numbers ``whole + fraction / 2^32``."""

    whole: Array
    fraction: Array


def running_sum(integers: Array) -> Array:
    return jax.lax.platform_dependent(integers, cpu=_in_one_loop, default=jax.lax.cumsum)


@jax.custom_batching.custom_vmap
def _in_one_loop(integers: Array) -> Array:
    """On a CPU this compiles to one native loop, several times faster than cumsum."""
    return jax.lax.scan(lambda total, v: (total + v,) * 2, jnp.zeros((), integers.dtype), integers, unroll=4)[1]


@_in_one_loop.def_vmap
def _end_to_end(size: int, is_batched: list[bool], rows: Array) -> tuple[Array, bool]:
    """Still one loop. An overflow cancels in the difference."""
    sums = _in_one_loop(rows.ravel()).reshape(rows.shape)
    return sums - (sums[:, :1] - rows[:, :1]), True


def one_index(word: Array, weights: Array) -> Array:
    """An index drawn by normalised ``weights`` with 32 random bits. It is in range whatever the weights."""
    ends = running_sum(jnp.round(weights * 2.0**30).astype(np.int32))
    point = jnp.minimum((word * 2.0**-32 * ends[-1]).astype(np.int32), ends[-1] - 1)
    return jnp.sum(ends[:-1] <= point, dtype=np.int32)


def accumulate(lengths: Array) -> Positions:
    """The running sum of non-negative ``lengths``."""
    whole = jnp.floor(lengths)
    fraction = ((lengths - whole) * 2.0**31).astype(np.int32).astype(np.uint32) << 1
    wrapped = running_sum(fraction)
    return Positions(running_sum(whole.astype(np.int32) + (wrapped < fraction)), wrapped)


def count_at_or_below(values: Array, n: int) -> Array:
    """For j in 0..n-1, how many of the non-negative integers ``values`` are <= j."""
    return running_sum(jnp.zeros(n, np.int32).at[values].add(1, mode="drop", wrap_negative_indices=False))


def ancestors_from(ends: Array, n: int) -> Array:
    """The owner of each of ``n`` slots, where particle i owns slots ``ends[i - 1]`` up to ``ends[i]``."""
    owners = count_at_or_below(ends, n)
    # Expected counts add up to n only within rounding. A slot left over repeats the last one filled.
    last_owner = owners[jnp.clip(ends[-1] - 1, 0, n - 1)]
    return jnp.minimum(owners, jnp.minimum(last_owner, ends.shape[0] - 1))
