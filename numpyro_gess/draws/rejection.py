"""Rejection sampling for a whole population, where each entry's draw depends on its own seed alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Words, as_uniform, in_own_kernel, threefry

_NUM_LANES = 256  # fewer pay more for the loop itself, and more wait longer for the last one
_MOST_TRIES = 200  # a try succeeds more than 7 times in 10, so only arithmetic that has broken down gets this far


def entrywise(sampler: Callable[..., Any]) -> Callable[..., Any]:
    """Lets a function of equally long vectors take any shapes that broadcast. It has no derivative.

    Each ``vmap`` only makes the vectors longer, so the function sees all particles at once and can branch on them.
    """

    @jax.custom_batching.custom_vmap
    @jax.jit
    def on_equal_shapes(*arguments: Any) -> Any:
        shape = jax.tree.leaves(arguments)[0].shape
        return jax.tree.map(lambda x: x.reshape(shape), sampler(*jax.tree.map(jnp.ravel, arguments)))

    @on_equal_shapes.def_vmap
    def on_a_batch(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def widened(x: Array, has_axis: bool) -> Array:
            return x if has_axis else jnp.broadcast_to(x, (size, *x.shape))

        drawn = on_equal_shapes(*jax.tree.map(widened, list(arguments), is_batched))
        return drawn, jax.tree.map(lambda _: True, drawn)

    def on_any_shapes(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(arguments))
        return on_equal_shapes(*jax.tree.unflatten(structure, jnp.broadcast_arrays(*leaves)))

    return on_any_shapes


def first_accepted(attempt: Callable[..., Array], seeds: Words, *parameters: Array) -> Array:
    """For each entry, the first ``attempt(u, v, *parameters)`` on fresh uniforms that is not NaN.

    Trying all entries until the unluckiest is done would cost up to eight tries each. Instead a few lanes share them
    out, and a lane moves on to its next entry as soon as it has a draw.
    """
    size, dtype = len(parameters[0]), parameters[0].dtype
    num_lanes = min(size, _NUM_LANES)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        entry, tries, draws = state
        seed, own = jax.tree.map(lambda x: x.at[entry].get(mode="clip"), (seeds, parameters))
        value = in_own_kernel(lambda: attempt(*_two_uniforms(seed, tries, dtype), *own), tries[0])
        again = jnp.isnan(value) & (tries < _MOST_TRIES)
        draws = draws.at[entry].set(value, mode="drop")
        return jnp.where(again, entry, entry + num_lanes), jnp.where(again, tries + 1, 0), draws

    start = jnp.arange(num_lanes, dtype=np.uint32), jnp.zeros(num_lanes, np.uint32), jnp.zeros(size, dtype)
    return jax.lax.while_loop(lambda state: jnp.any(state[0] < size), advance, start)[2] if size else start[2]


def _two_uniforms(seed: Words, tries: Array, dtype: Any) -> tuple[Array, Array]:
    bits = threefry(seed, tries, np.uint32(0))
    more = threefry(seed, tries, np.uint32(1)) if dtype == np.float64 else bits[::-1]
    return as_uniform(bits, dtype), as_uniform(more, dtype)


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """From the constant term up. Unlike ``jnp.polyval`` it has no loop, so an attempt stays one kernel."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
