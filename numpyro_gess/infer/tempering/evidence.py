"""The evidence of a tempering run: the path's own estimate, a second from the final population, and their blend."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.tempering.stages import Stage
from numpyro_gess.smc import chart, genealogy
from numpyro_gess.smc.bridge import bridge
from numpyro_gess.smc.mixing import Density

_CHANCE = 3  # standard errors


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
    reference, _ = chart.cross_fit(population.positions, weights, last.tuning.sd)

    def at_draws(key: Array) -> Array:
        positions, _ = reference.to_positions(jax.random.normal(key, population.positions.shape))
        return density.at(positions).log_density(1) - reference.log_density(positions)

    at_particles = population.log_density(1) - reference.log_density(population.positions)
    return Estimate(*bridge(at_particles, weights, families, jax.lax.map(at_draws, jax.random.split(key, 2)).ravel()))


def blended(path: Estimate, second: Estimate) -> tuple[Estimate, dict[str, Array]]:
    """Weigh each by its precision, and widen the error by any gap between them that chance does not explain."""
    is_usable = jnp.isfinite(second.variance) & jnp.isfinite(path.log)
    gap, variance = jnp.where(is_usable, second.log - path.log, 0), path.variance + second.variance
    share = jnp.where(is_usable & (variance > 0), path.variance / variance, 0)
    excess = jnp.maximum(abs(gap) - _CHANCE * jnp.sqrt(variance), 0)
    blend = Estimate(path.log + share * gap, path.variance * (1 - share) + excess**2)
    signals = {"evidence_gap": gap, "evidence_gap_se": jnp.sqrt(variance)}
    return blend, {name: jnp.where(is_usable, signal, np.nan) for name, signal in signals.items()}
