"""The evidence of a tempering run: the path's own estimate, a second from the final population, and their blend."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.tempering.stages import Stage
from numpyro_gess.smc import genealogy
from numpyro_gess.smc.bridge import bridge
from numpyro_gess.smc.estimate import Estimate
from numpyro_gess.smc.mixing import Density
from numpyro_gess.smc.moves import Noise

_FAR_BETTER = 10  # in variance
_LONGEST_LAG = 10  # in log-evidence


def along_the_path(last: Stage, first_families: Array | None) -> Estimate:
    """The variance is the stages' own, or what the luck of whole families shows if that is more."""
    luck = last.tally.luck
    lasting = jnp.sum(luck**2) if first_families is None else genealogy.grouped_variance(luck, first_families)
    return Estimate(last.state.log_evidence, jnp.maximum(last.tally.variance, lasting))


def by_bridge(key: Array, last: Stage, density: Density, families: Array) -> tuple[Estimate, Array]:
    """Between each half of the particles and a fit to the other half. It needs them right at the end only.

    The fit is the chart. A mixture replaces it only where both work and the mixture is far better, since a mixture
    would also hug a population that has not reached its target.
    """
    population, weights = last.state.particles[0], jax.nn.softmax(last.state.log_weights)
    n, noise = len(weights), Noise.draw(key, *population.positions.shape)
    draws, _ = last.chart.to_positions(noise.gaussian)
    references = [(draws, *jax.vmap(last.chart.log_density)(jnp.stack([population.positions, draws])))]
    if last.mixture is not None:
        draws = last.mixture.draw(noise, population.positions)
        references.append((draws, *jax.vmap(last.mixture.log_density)(jnp.stack([population.positions, draws]))))

    def against(reference: tuple[Array, ...]) -> tuple[Estimate, Array, Array]:
        at_particles, found = population.log_density(1) - reference[1], density.at(reference[0]).log_density(1)
        at_draws = jnp.nan_to_num(found - reference[2], nan=-np.inf, neginf=-np.inf)
        return (
            bridge(at_particles, weights, families, at_draws),
            jax.nn.logsumexp(at_draws, b=1 / n),
            jnp.isnan(found).mean(),
        )

    (logs, variances), plain, nan_shares = jax.lax.map(against, jax.tree.map(lambda *x: jnp.stack(x), *references))
    # Wrong shares of modes bias a bridge, but not plain importance sampling from the same draws.
    refined = variances[-1] + (logs[-1] - plain[-1]) ** 2
    is_better = jnp.isfinite(variances[0]) & (refined < variances[0] / _FAR_BETTER)
    return Estimate(jnp.where(is_better, logs[-1], logs[0]), jnp.where(is_better, refined, variances[0])), nan_shares[0]


def blended(path: Estimate, second: Estimate, is_settled: Array) -> tuple[Estimate, dict[str, Array]]:
    """Weigh each by its precision, and widen the error by any gap between them that has no harmless cause.

    A population that lags on the way puts the path's estimate too low. If the lag was short and the population
    ``is_settled`` at the end, that does not touch the second estimate, which then stands alone.
    """
    is_usable = jnp.isfinite(second.variance) & jnp.isfinite(path.log)
    gap, variance = jnp.where(is_usable, second.log - path.log, 0), path.variance + second.variance
    share = jnp.where(is_usable & (variance > 0), path.variance / variance, 0)
    excess = Estimate(gap, variance).beyond_chance()
    has_lagged = (excess > 0) & (gap > 0) & (gap < _LONGEST_LAG) & is_settled & (share > 0.5)
    blend = Estimate(path.log + share * gap, path.variance * (1 - share) + excess**2)
    signals = {"evidence_gap": gap, "unexplained_gap": jnp.where(has_lagged, 0, excess)}
    estimate = jax.tree.map(lambda alone, both: jnp.where(has_lagged, alone, both), second, blend)
    return estimate, {name: jnp.where(is_usable, signal, np.nan) for name, signal in signals.items()}
