"""Rejection sampling for a whole population, where each entry's draw depends on its own seed alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Words, as_fine_uniform, as_uniform, threefry
from numpyro_gess.draws.kernels import in_own_kernel

_NUM_LANES = 128  # fewer pay more for the loop itself, and more wait longer for the last one
_MOST_TRIES = 200  # a try succeeds more than 7 times in 10, so only arithmetic that has broken down gets this far


def first_accepted(attempt: Callable[..., Array], seeds: Words, *parameters: Array) -> Array:
    """For each entry, the first ``attempt(u, v, *parameters)`` on fresh uniforms that is not NaN.

    Trying all entries until the unluckiest is done would cost up to eight tries each. Instead a few lanes share them
    out, and a lane moves on to its next entry as soon as it has a draw.
    """
    size, dtype = len(parameters[0]), parameters[0].dtype
    num_lanes = min(size, _NUM_LANES) if jax.default_backend() == "cpu" else size  # an accelerator has lanes to spare

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        entry, tries, draws = state
        seed, own = jax.tree.map(lambda x: x.at[entry].get(mode="clip"), (seeds, parameters))
        value = in_own_kernel(lambda: attempt(*_two_uniforms(seed, tries, dtype), *own), tries)
        again = jnp.isnan(value) & (tries < _MOST_TRIES)
        draws = draws.at[entry].set(value, mode="drop")
        return jnp.where(again, entry, entry + num_lanes), jnp.where(again, tries + 1, 0), draws

    start = jnp.arange(num_lanes, dtype=np.uint32), jnp.zeros(num_lanes, np.uint32), jnp.zeros(size, dtype)
    return jax.lax.while_loop(lambda state: jnp.any(state[0] < size), advance, start)[2] if size else start[2]


def spare_uniform(seeds: Words, dtype: Any) -> Array:
    """For each entry, one that no attempt reads."""
    return as_fine_uniform(threefry(seeds, np.uint32(0), np.uint32(2)), dtype)


def _two_uniforms(seed: Words, tries: Array, dtype: Any) -> tuple[Array, Array]:
    bits = threefry(seed, tries, np.uint32(0))
    more = threefry(seed, tries, np.uint32(1)) if dtype == np.float64 else bits[::-1]
    return as_uniform(bits, dtype), as_uniform(more, dtype)
