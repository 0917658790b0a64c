"""Metropolis proposals that are fitted to a weighted population, and that also look where it is not.

Early data can empty a region that later data favour, such as that of a scale near 0. No fit to the particles leads
back there, so some proposals have one coordinate as wide as the prior.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc.two_scales import Fits, covariance_on_both, on_both
from numpyro_gess.smc.warp import Warp

_WIDE_SHARE = 0.4  # half of these are drawn on the bounded scale, which is not widened


class Spread(NamedTuple):
    mean: Array
    covariance: Array

    @classmethod
    def of(cls, positions: Array, weights: Array) -> Spread:
        positions = jnp.where(jnp.isfinite(positions) & (weights[:, None] > 0), positions, 0)
        shares = weights / weights.sum()
        centred = positions - (mean := shares @ positions)
        return cls(mean, (centred.T * shares) @ centred)

    def widened(self, prior: Spread, is_wide: Array) -> Spread:
        apart = jnp.diag(jnp.diag(prior.covariance))
        covariance = jnp.where(is_wide | is_wide[:, None], apart, self.covariance)
        return Spread(jnp.where(is_wide, prior.mean, self.mean), covariance)


class PopulationFits(NamedTuple):
    """``fits`` leads with the plain one, and goes on with one that is wide in each coordinate of the ``warp``."""

    fits: Fits
    warp: Warp

    @classmethod
    def of(
        cls, bounds: np.ndarray, sites: np.ndarray, prior: Spread, floor: Array, positions: Array, weights: Array
    ) -> PopulationFits:
        """``floor`` is added to the covariance, so that a population of a few distinct values can spread again."""
        warp = Warp.of(bounds, sites, positions, weights)
        mean, covariance = jax.vmap(Spread.of, (0, None))(on_both(warp.bounds, warp.forth(positions)), weights)
        covariance += covariance_on_both(warp.bounds, mean[0], floor)

        def fit(is_wide: Array) -> Fits:
            free = Spread(mean[0], covariance[0]).widened(prior, is_wide)
            return Fits.of(warp.bounds, mean.at[0].set(free.mean), covariance.at[0].set(free.covariance))

        return cls(jax.vmap(fit)(jnp.eye(len(bounds) + 1, len(bounds), -1, bool)), warp)

    def propose(self, stream: Stream, coin: Array, x: Array, is_jump: Array, step: Array) -> tuple[Array, Array]:
        """As ``Fits.propose``. The uniform ``coin`` picks the fit of an independent draw."""
        choice = is_jump * jnp.sum(coin > self._shares().cumsum()[:-1])
        fit = jax.tree.map(lambda leaf: leaf[choice], self.fits)
        warped, correction = fit.propose(stream, self.warp.forth(x), is_jump, step)
        new = self.warp.back(warped)
        correction += self.warp.log_slope(x) - self.warp.log_slope(new)
        is_inside = jnp.isfinite(new).all() & (correction > -np.inf)
        return jnp.where(is_inside, new, x), jnp.where(is_inside, correction, -np.inf)

    def log_density(self, x: Array) -> Array:
        """Of the independent draws."""
        logs = jax.vmap(Fits.log_density, (0, None))(self.fits, self.warp.forth(x))
        return jax.nn.logsumexp(logs, b=self._shares()) + self.warp.log_slope(x)

    def _shares(self) -> np.ndarray:
        dimension = self.fits.centre.shape[-1]
        return np.array([1 - _WIDE_SHARE, *[_WIDE_SHARE / dimension] * dimension])
