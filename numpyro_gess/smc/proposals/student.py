"""Student-t references for the parameters of a state-space model, whose density has no gradient.

A parameter that may lie near its bound has a long tail in unconstrained coordinates, which a fit there seldom reaches
and is slow to leave. So half of the draws come from a fit on its bounded scale. ``bounds`` is 1 for a coordinate that
is a logarithm, 2 for a logit, and else 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logit

from numpyro_gess._common import AnyArray, Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc.proposals.fitting import Spread, cholesky, choose

_FREEDOM = 3  # a fit has seen little of the tails
_DEFENSIVE_SHARE = 0.2


class Student(NamedTuple):
    """A mixture of Student-t densities. Component 0 is on the bounded scale, and component 1 is the plain fit."""

    bounds: AnyArray
    shares: Array
    centres: Array
    factors: Array

    @classmethod
    def of(cls, bounds: AnyArray, means: Array, covariances: Array) -> Student:
        """From the moments on both scales, as ``on_both`` orders them."""
        return cls(bounds, jnp.array([0.5, 0.5]), means[::-1], jax.vmap(cholesky)(covariances[::-1]))

    @classmethod
    def fit(cls, bounds: np.ndarray, prior: Spread, floor: Array, positions: Array, weights: Array) -> Student:
        """A defensive mixture (Hesterberg, 1995), with one more component for each coordinate, as wide as its prior.

        Early data can empty a region that later data favour, such as that of a scale near 0, and no fit to the
        particles leads back there. ``floor`` is added to the covariance, so that a few distinct values spread again.
        """
        means, covariances = jax.vmap(Spread.of, (0, None))(on_both(bounds, positions), weights)
        covariances += covariance_on_both(bounds, means[0], floor)
        plain, is_wide = cls.of(bounds, means, covariances), np.eye(len(bounds), dtype=bool)
        apart = jnp.diag(jnp.diag(prior.covariance))
        widened = jnp.where(is_wide[:, None] | is_wide[..., None], apart, covariances[0])
        return cls(
            bounds,
            jnp.array([0.5, 0.5 - _DEFENSIVE_SHARE, *[_DEFENSIVE_SHARE / len(bounds)] * len(bounds)]),
            jnp.vstack([plain.centres, jnp.where(is_wide, prior.mean, means[0])]),
            jnp.vstack([plain.factors, jax.vmap(cholesky)(widened)]),
        )

    def draw(self, stream: Stream) -> Array:
        """It is NaN for a draw beyond the bounds."""
        coin, others, normals = jnp.split(stream.normal((1 + _FREEDOM + len(self.bounds),)), [1, 1 + _FREEDOM])
        component = choose(self.shares, coin)
        x = self.centres[component] + jnp.sum(self.factors[component] * normals, -1) / jnp.sqrt(jnp.mean(others**2))
        return jnp.where(component == 0, _by_bound(self.bounds, x, jnp.log(x), logit(x)), x)

    def log_density(self, x: Array) -> Array:
        """A component that rounding has broken draws only NaN, so it has no part."""

        def of_one(offset: Array, factor: Array) -> Array:
            white = solve_triangular(factor, offset, lower=True)
            return -(_FREEDOM + len(x)) / 2 * jnp.log1p(white @ white / _FREEDOM) - jnp.log(jnp.diag(factor)).sum()

        points = jnp.broadcast_to(x, self.centres.shape).at[0].set(on_both(self.bounds, x)[1])
        logs = jax.vmap(of_one)(points - self.centres, self.factors).at[0].add(_log_slope(self.bounds, x).sum())
        height = math.lgamma((_FREEDOM + len(x)) / 2) - math.lgamma(_FREEDOM / 2)
        constant = height - len(x) / 2 * math.log(_FREEDOM * math.pi)
        return constant + jax.nn.logsumexp(logs + jnp.log(self.shares), where=jnp.isfinite(logs))


def on_both(bounds: AnyArray, x: Array) -> Array:
    """Stack a position with the same on its bounded scale."""
    return jnp.stack([x, _by_bound(bounds, x, jnp.exp(x), jax.nn.sigmoid(x))])


def covariance_on_both(bounds: AnyArray, x: Array, covariance: Array) -> Array:
    """The same for the covariance of a small cloud around ``x``."""
    slope = jnp.exp(_log_slope(bounds, x))
    return jnp.stack([covariance, covariance * jnp.outer(slope, slope)])


def turned(is_angle: Array, x: Array, turns: Array) -> tuple[Array, Array]:
    """Move the logits of angles round the circle by so many ``turns``, and give the log of the Jacobian."""
    new = jnp.where(is_angle, logit((jax.nn.sigmoid(x) + turns) % 1), x)
    return new, jnp.sum(_log_slope(2 * is_angle, x) - _log_slope(2 * is_angle, new))


def _log_slope(bounds: AnyArray, x: Array) -> Array:
    return _by_bound(bounds, jnp.zeros_like(x), x, jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x))


def _by_bound(bounds: AnyArray, *options: Array) -> Array:
    return jnp.choose(bounds, options, mode="clip")
