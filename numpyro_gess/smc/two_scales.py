"""Metropolis proposals from Student-t fits to parameters, in unconstrained coordinates and on their bounded scale.

A parameter that may lie near its bound has a long tail in the coordinates, which a fit there seldom reaches and is slow
to leave. ``bounds`` is 1 for a coordinate that is a logarithm, 2 for a logit, and else 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logit

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream

_FREEDOM = 3  # a fit has seen little of the tails


class Fits(NamedTuple):
    """The centres and the Cholesky factors, each leading with the two scales."""

    bounds: Array
    centre: Array
    factor: Array

    @classmethod
    def of(cls, bounds: Array, mean: Array, covariance: Array) -> Fits:
        return cls(bounds, mean, jax.vmap(_cholesky)(covariance))

    def propose(self, stream: Stream, x: Array, is_jump: Array, step: Array) -> tuple[Array, Array]:
        """An independent draw from either fit, or a Gaussian ``step`` from ``x``; and the log Hastings correction."""
        normals, others, coin = jnp.split(stream.normal((len(x) + _FREEDOM + 1,)), [len(x), len(x) + _FREEDOM])
        offsets = self.factor @ normals
        free, bounded = self.centre + offsets / jnp.sqrt(jnp.mean(others**2))
        jump = jnp.where(coin > 0, _choose(self.bounds, bounded, jnp.log(bounded), logit(bounded)), free)
        new = jnp.where(is_jump, jump, x + step * offsets[0])
        correction = jnp.where(is_jump, self.log_density(x) - self.log_density(new), 0)
        is_inside = jnp.isfinite(new).all()
        return jnp.where(is_inside, new, x), jnp.where(is_inside, correction, -np.inf)

    def log_density(self, x: Array) -> Array:
        """Of the independent draws. A fit that rounding has broken proposes nothing, so it has no part."""

        def of_one(offset: Array, factor: Array) -> Array:
            white = solve_triangular(factor, offset, lower=True)
            return -(_FREEDOM + len(x)) / 2 * jnp.log1p(white @ white / _FREEDOM) - jnp.log(jnp.diag(factor)).sum()

        logs = jax.vmap(of_one)(on_both(self.bounds, x) - self.centre, self.factor)
        height = math.lgamma((_FREEDOM + len(x)) / 2) - math.lgamma(_FREEDOM / 2)
        constant = height - len(x) / 2 * math.log(_FREEDOM * math.pi) - math.log(len(logs))
        return constant + jax.nn.logsumexp(logs.at[1].add(_log_slope(self.bounds, x).sum()), where=jnp.isfinite(logs))


def on_both(bounds: Array, x: Array) -> Array:
    return jnp.stack([x, _choose(bounds, x, jnp.exp(x), jax.nn.sigmoid(x))])


def covariance_on_both(bounds: Array, x: Array, covariance: Array) -> Array:
    """Of a small cloud around ``x``."""
    slope = jnp.exp(_log_slope(bounds, x))
    return jnp.stack([covariance, covariance * jnp.outer(slope, slope)])


def turned(is_angle: Array, x: Array, turns: Array) -> tuple[Array, Array]:
    """With the logits of angles moved round the circle by so many ``turns``; and the log of the Jacobian."""
    new = jnp.where(is_angle, logit((jax.nn.sigmoid(x) + turns) % 1), x)
    bounds = 2 * is_angle
    return new, jnp.sum(_log_slope(bounds, x) - _log_slope(bounds, new))


def _log_slope(bounds: Array, x: Array) -> Array:
    return _choose(bounds, jnp.zeros_like(x), x, jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x))


def _choose(bounds: Array, *options: Array) -> Array:
    return jnp.choose(bounds, options, mode="clip")


def _cholesky(matrix: Array) -> Array:
    """With enough added to the diagonal to outweigh rounding."""
    return jnp.linalg.cholesky(matrix + 10 * jnp.finfo(matrix.dtype).eps * len(matrix) * jnp.diag(jnp.diag(matrix)))
