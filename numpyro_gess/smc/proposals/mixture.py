"""A mixture of Gaussians, fitted by expectation-maximisation: a reference for a population with several modes."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc.proposals.fitting import centred, choose, standardised

_MOST_COMPONENTS, _MOST_DIMENSIONS, _POINTS_PER_DIMENSION = 6, 20, 8
_ITERATIONS = 8
_SIZE_OF_A_POINT = 0.1  # the variance of a component that has only one, relative to the pooled variance
_EVEN_SHARE = 0.15  # of the draws go to all components alike, so that a mode with too few particles fills up


class Mixture(NamedTuple):
    """``whitenings`` are the inverses of the Cholesky ``factors``."""

    log_shares: Array
    means: Array
    factors: Array
    whitenings: Array

    @classmethod
    def fit(cls, positions: Array, weights: Array, log_densities: Array) -> Mixture:
        count, dimension = components_for(*positions.shape), positions.shape[1]
        blank = cls(*(jnp.full((count, *[dimension] * axes), np.nan, positions.dtype) for axes in (0, 1, 2, 2)))
        # A Gaussian's log-density is at most D / 2 above its mean, so a positive height marks a narrow peak.
        heights = centred(log_densities[:, None], weights)[1][:, 0] - dimension / 2 - 1
        mean, sd, z = standardised(positions, weights)
        fitted = _maximised(z, weights, heights, blank)
        return cls(fitted.log_shares, mean + sd * fitted.means, sd[:, None] * fitted.factors, fitted.whitenings / sd)

    def draw(self, stream: Stream) -> Array:
        normals = stream.normal((self.means.shape[1] + 1,))
        component = choose(jnp.exp(self.log_shares), normals[0])
        return self.means[component] + jnp.sum(self.factors[component] * normals[1:], -1)

    def log_density(self, x: Array) -> Array:
        return jax.nn.logsumexp(self.log_terms(x[None]))

    def log_terms(self, x: Array) -> Array:
        """For points ``(N, D)``, each component's part of the density, ``(K, N)``."""
        white = self.whitenings @ (x.T - self.means[..., None])
        log_volumes = jnp.log(jnp.diagonal(self.factors, axis1=1, axis2=2) * np.sqrt(2 * np.pi)).sum(1)
        return (self.log_shares - log_volumes)[:, None] - jnp.sum(white**2, 1) / 2


def components_for(n: int, dimension: int) -> int:
    """How many components ``n`` particles can fit."""
    return min(n // (_POINTS_PER_DIMENSION * (dimension + 1)), _MOST_COMPONENTS) * (dimension <= _MOST_DIMENSIONS)


def _maximised(z: Array, weights: Array, heights: Array, blank: Mixture) -> Mixture:
    """Start from cells far apart and from the highest peak, so that a small mode gets a component."""
    n, dimension = z.shape

    def another_seed(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        distances = jnp.sum((z - state[0]) ** 2, 1)
        nearest = jnp.minimum(state[1], distances)
        return (z[jnp.argmax(nearest)], nearest), distances

    _, distances = jax.lax.scan(another_seed, (jnp.zeros(dimension), jnp.full(n, np.inf)), length=len(blank.means))
    cells = jnp.argmin(distances[:-1], 0)
    on_peak = (heights > 0) & (cells == cells[jnp.argmax(heights)])
    distances = distances.at[-1].set(jnp.where(on_peak.any(), jnp.where(on_peak, -1e6, np.inf), distances[-1]))

    def improve(_: Array, state: tuple[Array, Mixture]) -> tuple[Array, Mixture]:
        parts = jax.nn.softmax(state[0], 0) * weights
        shares = parts.sum(1) + 1e-3 / n
        means = parts @ z / shares[:, None]
        residuals = z.T - means[..., None]
        scatter = (parts[:, None] * residuals) @ residuals.mT
        # Each covariance leans on the shape of the pooled one, as if that came from a few more points.
        pooled, prior = scatter.sum(0), (dimension + 2) / n
        spreads = jnp.mean(jnp.diagonal(scatter, axis1=1, axis2=2) / jnp.diagonal(pooled), 1)
        sizes = (spreads + _SIZE_OF_A_POINT / n) / jnp.maximum(shares, 1 / n)
        covariances = (scatter + prior * sizes[:, None, None] * pooled) / (shares + prior)[:, None, None]
        factors = jnp.linalg.cholesky(covariances)
        whitenings = solve_triangular(factors, jnp.broadcast_to(jnp.eye(dimension), factors.shape), lower=True)
        mixture = Mixture(jnp.log(shares / shares.sum()), means, factors, whitenings)
        return mixture.log_terms(z), mixture

    fitted = jax.lax.fori_loop(0, _ITERATIONS, improve, (-distances, blank))[1]
    shares = (1 - _EVEN_SHARE) * jnp.exp(fitted.log_shares) + _EVEN_SHARE / len(blank.means)
    return fitted._replace(log_shares=jnp.log(shares))
