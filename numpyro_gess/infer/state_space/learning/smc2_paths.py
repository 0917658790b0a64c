"""Whole paths of the states for the parameter values of an SMC2 result, each from filters of its own."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.model.traced import trace
from numpyro_gess.infer.results import Result
from numpyro_gess.infer.runtime import batches, memory
from numpyro_gess.infer.runtime.driving.loops import While
from numpyro_gess.infer.runtime.harness import Outcome
from numpyro_gess.infer.state_space.learning.given_parameters import Filters
from numpyro_gess.smc.kernel import where_rows

_FEWEST_FILTERS, _MOST_FILTERS = 2, 32
_PER_VARIANCE = 10  # filters for each unit of the relative variance of a likelihood, which leaves a tenth of the bias


def paths(key: Array, filters: Filters, positions: Array, log_weights: Array, log_likelihood_sd: Array) -> While:
    """A path is biased by its filter's luck, so it comes from one of several, which is drawn by its likelihood."""
    n, series = len(positions), trace(filters.whole_series, key, positions[0])
    memory.require_memory(n * memory.size_of(series.shapes.sites), f"{n:,} paths", "use fewer particles")
    count = jnp.clip(_PER_VARIANCE * jnp.expm1(log_likelihood_sd**2), _FEWEST_FILTERS, _MOST_FILTERS)
    each = partial(batches.each, most=min(batches.fitting_size(series), max(2**14 // filters.n, 1)))

    def another(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        number, log_sum, sites = state
        filter_key, coin_key = jax.random.split(jax.random.fold_in(key, number))
        new = each(series, jax.random.split(filter_key, n), positions)
        log_sum = jnp.logaddexp(log_sum, new.log_likelihood)
        is_taken = jax.random.uniform(coin_key, (n,)) < jnp.exp(new.log_likelihood - log_sum)
        return number + 1, log_sum, where_rows(is_taken, new.sites, sites)

    def goes_on(state: tuple[Array, Array, Any]) -> Array:
        lacks_a_path = jnp.any((state[1] == -np.inf) & (log_weights > -np.inf))
        return state[0] < jnp.where(lacks_a_path, _MOST_FILTERS, count)

    def finish(state: tuple[Array, Array, Any]) -> Outcome:
        kept = jnp.where(state[1] > -np.inf, log_weights, -np.inf)
        return Outcome(Result(samples=state[2], log_weights=kept, log_evidence=jnp.zeros(())), {}, {})

    blank = jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), series.shapes.sites)
    first = jnp.int32(0), jnp.full_like(log_weights, -np.inf), blank
    return While(first, goes_on, another, finish, share=lambda state: state[0] / count)
