"""What every fit is, and the weighted moments that they share. Rows of zero weight may hold anything."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax.scipy.special import ndtr

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream


class Reference(Protocol):
    """A normalised density of positions ``(D,)`` that can be drawn from."""

    def draw(self, stream: Stream) -> Array: ...

    def log_density(self, x: Array) -> Array: ...


class Map(Protocol):
    """A bijection from simpler coordinates z to positions x. ``to_position`` also gives log |dx / dz|."""

    def to_standard(self, x: Array) -> Array: ...

    def to_position(self, z: Array) -> tuple[Array, Array]: ...


class Spread(NamedTuple):
    mean: Array
    covariance: Array

    @classmethod
    def of(cls, positions: Array, weights: Array) -> Spread:
        mean, residuals = centred(positions, weights)
        return cls(mean, (residuals.T * weights) @ residuals)


def centred(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The mean under normalised weights, and the residuals. Those of copies are exactly 0."""
    origin = rows[jnp.argmax(weights)]
    offsets = jnp.where((weights[:, None] > 0) & jnp.isfinite(rows - origin), rows - origin, 0)
    return origin + (mean := weights @ offsets), jnp.where(weights[:, None] > 0, offsets - mean, 0)


def standardised(rows: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The mean, the standard deviation, which is 1 for a constant column, and the standardised rows."""
    mean, residuals = centred(rows, weights)
    sd = jnp.sqrt(weights @ residuals**2)
    sd = jnp.where((sd > 0) & jnp.isfinite(sd), sd, 1)
    return mean, sd, residuals / sd


def cholesky(matrix: Array) -> Array:
    """The factor of a covariance, with enough added to its diagonal to outweigh rounding."""
    return jnp.linalg.cholesky(matrix + 10 * jnp.finfo(matrix.dtype).eps * len(matrix) * jnp.diag(jnp.diag(matrix)))


def choose(shares: Array, normal: Array) -> Array:
    """The component of a mixture that a standard Gaussian draw picks."""
    return jnp.sum(ndtr(normal) > shares.cumsum()[:-1])
