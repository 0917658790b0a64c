"""A mixture of Gaussians fitted to a population: a proposal that crosses between modes, and a reference for them."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from numpyro_gess._common import Array
from numpyro_gess.smc.chart import halved, rejoined
from numpyro_gess.smc.moves import Noise

_MOST_COMPONENTS, _MOST_DIMENSIONS, _POINTS_PER_DIMENSION = 6, 20, 8
_ITERATIONS = 8
_SIZE_OF_A_POINT = 0.1  # the variance of a component that has only one, relative to the pooled variance
_EVEN_SHARE = 0.15  # of the proposals go to all components alike, so that a mode with too few particles fills up


class Mixture(NamedTuple):
    """``whitenings`` are the inverses of the Cholesky ``factors``."""

    log_shares: Array
    means: Array
    factors: Array
    whitenings: Array

    def log_terms(self, x: Array) -> Array:
        """For points ``(N, D)``, each component's part of the density, ``(K, N)``."""
        white = self.whitenings @ (x.T - self.means[..., None])
        log_volumes = jnp.log(jnp.diagonal(self.factors, axis1=1, axis2=2) * np.sqrt(2 * np.pi)).sum(1)
        return (self.log_shares - log_volumes)[:, None] - jnp.sum(white**2, 1) / 2

    def draw(self, gaussians: Array, uniforms: Array) -> Array:
        component = jnp.sum(uniforms > jnp.cumsum(jnp.exp(self.log_shares))[:-1], 1)
        return self.means[component] + jnp.einsum("nij,nj->ni", self.factors[component], gaussians)


class CrossMixture(NamedTuple):
    """A mixture for each half of a population, fitted to the other half, as in ``CrossChart``."""

    halves: Mixture

    def log_density(self, x: Array) -> Array:
        return rejoined(jax.nn.logsumexp(jax.vmap(Mixture.log_terms)(self.halves, halved(x)), 1), len(x))

    def draw(self, noise: Noise, fallback: Array) -> Array:
        """Where the fit is NaN, so is its density, and the ``fallback`` keeps NaN from reaching a model."""
        draws = jax.vmap(Mixture.draw)(self.halves, halved(noise.gaussian), halved(noise.rank))
        return jnp.where(jnp.isfinite(draws := rejoined(draws, len(fallback))), draws, fallback)


def blank_mixture(positions: Array) -> CrossMixture | None:
    """NaN in the shapes of a fit; None where the particles are too few for one."""
    n, dimension = positions.shape
    count = min(n // 2 // (_POINTS_PER_DIMENSION * (dimension + 1)), _MOST_COMPONENTS)
    if count < 2 or dimension > _MOST_DIMENSIONS:
        return None
    return CrossMixture(Mixture(*(jnp.full((2, count, *[dimension] * axes), np.nan) for axes in (0, 1, 2, 2))))


def is_far_from_gaussian(positions: Array, weights: Array, log_density: Array) -> Array:
    """By the skewness, the kurtosis or an outlier of some coordinate, or by a peak."""
    residuals = jnp.where(weights[:, None] > 0, positions - positions[jnp.argmax(weights)], 0)
    residuals -= weights @ residuals
    z = residuals / jnp.sqrt(weights @ residuals**2)
    is_odd = (abs(weights @ z**3) > 0.5) | (abs(weights @ z**4 - 3) > 0.8)
    is_odd |= abs(z).max(0, where=weights[:, None] > 0, initial=0) > np.sqrt(2 * np.log(z.size)) + 0.3
    return is_odd.any() | jnp.any(heights_of(log_density, weights, positions.shape[1]) > 0)


def heights_of(log_density: Array, weights: Array, dimension: int) -> Array:
    """Positive on a narrow peak. A Gaussian's log-density is at most D / 2 above its mean."""
    log_density = jnp.where(weights > 0, log_density - log_density[jnp.argmax(weights)], 0)
    return jnp.where(weights > 0, log_density - weights @ log_density - dimension / 2 - 1, -np.inf)


def cross_fit(positions: Array, weights: Array, log_density: Array, blank: CrossMixture) -> CrossMixture:
    heights = heights_of(log_density, weights, positions.shape[1])
    return CrossMixture(
        jax.vmap(_fit)(halved(positions)[::-1], halved(weights)[::-1], halved(heights)[::-1], blank.halves)
    )


def _fit(x: Array, weights: Array, heights: Array, blank: Mixture) -> Mixture:
    """By expectation-maximisation, from cells far apart and from the highest peak, so that a small mode gets one."""
    (n, dimension), weights, origin = x.shape, weights / weights.sum(), x[jnp.argmax(weights)]
    x = jnp.where(weights[:, None] > 0, x - origin, 0)
    scaled = (x - weights @ x) / jnp.sqrt(weights @ (x - weights @ x) ** 2)

    def another_seed(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        distances = jnp.sum((scaled - state[0]) ** 2, 1)
        nearest = jnp.minimum(state[1], distances)
        return (scaled[jnp.argmax(nearest)], nearest), distances

    _, distances = jax.lax.scan(another_seed, (jnp.zeros(dimension), jnp.full(n, np.inf)), length=len(blank.means))
    cells = jnp.argmin(distances[:-1], 0)
    on_peak = (heights > 0) & (cells == cells[jnp.argmax(heights)])
    distances = distances.at[-1].set(jnp.where(on_peak.any(), jnp.where(on_peak, -1e6, np.inf), distances[-1]))

    def improve(_: Array, state: tuple[Array, Mixture]) -> tuple[Array, Mixture]:
        parts = jax.nn.softmax(state[0], 0) * weights
        shares = parts.sum(1) + 1e-3 / n
        means = parts @ x / shares[:, None]
        residuals = x.T - means[..., None]
        scatter = (parts[:, None] * residuals) @ residuals.mT
        # Each covariance leans on the shape of the pooled one, as if that came from a few more points.
        pooled, prior = scatter.sum(0), (dimension + 2) / n
        spreads = jnp.mean(jnp.diagonal(scatter, axis1=1, axis2=2) / jnp.diagonal(pooled), 1)
        sizes = (spreads + _SIZE_OF_A_POINT / n) / jnp.maximum(shares, 1 / n)
        covariances = (scatter + prior * sizes[:, None, None] * pooled) / (shares + prior)[:, None, None]
        factors = jnp.linalg.cholesky(covariances)
        whitenings = solve_triangular(factors, jnp.broadcast_to(jnp.eye(dimension), factors.shape), lower=True)
        mixture = Mixture(jnp.log(shares / shares.sum()), means, factors, whitenings)
        return mixture.log_terms(x), mixture

    fitted = jax.lax.fori_loop(0, _ITERATIONS, improve, (-distances, blank))[1]
    shares = (1 - _EVEN_SHARE) * jnp.exp(fitted.log_shares) + _EVEN_SHARE / len(blank.means)
    return fitted._replace(log_shares=jnp.log(shares), means=fitted.means + origin)
