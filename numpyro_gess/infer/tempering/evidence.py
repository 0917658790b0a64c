"""The evidence of a tempering run: the path's own estimate, a second from the final population, and their blend."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.tempering.stages import Stage
from numpyro_gess.smc import genealogy
from numpyro_gess.smc.bridge import bridge
from numpyro_gess.smc.mixing import Density
from numpyro_gess.smc.moves import Noise

_CHANCE = 3  # standard errors
_LONGEST_LAG = 10  # in log-evidence


class Estimate(NamedTuple):
    log: Array
    variance: Array


def along_the_path(last: Stage, first_families: Array | None) -> Estimate:
    """The variance is the stages' own, or what the luck of whole families shows if that is more."""
    luck = last.tally.luck
    lasting = jnp.sum(luck**2) if first_families is None else genealogy.grouped_variance(luck, first_families)
    return Estimate(last.state.log_evidence, jnp.maximum(last.tally.variance, lasting))


def by_bridge(key: Array, last: Stage, density: Density, families: Array) -> Estimate:
    """Between each half of the particles and the chart of the other half. It needs them right at the end only."""
    population, weights = last.state.particles[0], jax.nn.softmax(last.state.log_weights)
    draws, _ = last.chart.to_positions(Noise.draw(key, *population.positions.shape).gaussian)
    log_references = jax.vmap(last.chart.log_density)(jnp.stack([population.positions, draws]))
    at_particles, at_draws = (
        population.log_density(1) - log_references[0],
        density.at(draws).log_density(1) - log_references[1],
    )
    return Estimate(*bridge(at_particles, weights, families, at_draws))


def blended(path: Estimate, second: Estimate, is_settled: Array) -> tuple[Estimate, dict[str, Array]]:
    """Weigh each by its precision, and widen the error by any gap between them that has no harmless cause.

    A population that lags on the way puts the path's estimate too low. If the lag was short and the population
    ``is_settled`` at the end, that does not touch the second estimate, which then stands alone.
    """
    is_usable = jnp.isfinite(second.variance) & jnp.isfinite(path.log)
    gap, variance = jnp.where(is_usable, second.log - path.log, 0), path.variance + second.variance
    share = jnp.where(is_usable & (variance > 0), path.variance / variance, 0)
    excess = jnp.maximum(abs(gap) - _CHANCE * jnp.sqrt(variance), 0)
    has_lagged = (excess > 0) & (gap > 0) & (gap < _LONGEST_LAG) & is_settled & (share > 0.5)
    blend = Estimate(path.log + share * gap, path.variance * (1 - share) + excess**2)
    signals = {"evidence_gap": gap, "unexplained_gap": jnp.where(has_lagged, 0, excess)}
    estimate = jax.tree.map(lambda alone, both: jnp.where(has_lagged, alone, both), second, blend)
    return estimate, {name: jnp.where(is_usable, signal, np.nan) for name, signal in signals.items()}
