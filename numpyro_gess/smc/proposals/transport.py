"""A triangular transport map from the standard Gaussian to a population (Parno and Marzouk, 2018).

Each coordinate is regressed on the earlier ones, and its residual is divided by a scale that may follow the first. That
first coordinate is the one that best predicts the others' spread, such as a noise level or a hierarchical scale. So
a funnel becomes a ball, in which one step size suits every particle.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.stats import norm

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc.proposals.fitting import Spread, centred, cholesky, standardised

_KNOTS = np.array([-1.5, -0.5, 0.5])  # in standard deviations of the first coordinate
_PRICE_OF_A_PARAMETER = 1.5  # in log-likelihood; Akaike's 1, and more for particles that are relatives


class Whitening(NamedTuple):
    """The linear map x = factor z. ``floor`` is added to the covariance, so that a few distinct values spread again."""

    factor: Array

    @classmethod
    def fit(cls, floor: Array, positions: Array, weights: Array) -> Whitening:
        return cls(cholesky(Spread.of(positions, weights).covariance + floor))

    def to_position(self, z: Array) -> tuple[Array, Array]:
        return _apply(self.factor, z), jnp.log(jnp.diag(self.factor)).sum()

    def to_standard(self, x: Array) -> Array:
        return solve_triangular(self.factor, x, lower=True)


class TransportMap(NamedTuple):
    """x = centre + root (offset + exp(log_scale(z[0])) z). As a reference, it is the law of x for a Gaussian z.

    ``root`` and its ``inverse`` are ``(D, D)``, or diagonals ``(D,)``, and ``log_det`` is that of ``root``.
    """

    centre: Array
    root: Array
    inverse: Array
    offset: Array
    curves: Array
    span: Array
    log_det: Array

    @classmethod
    def linear(cls, centre: Array, root: Array, inverse: Array, log_det: Array) -> TransportMap:
        flat = jnp.zeros((2 + len(_KNOTS), len(centre)))
        return cls(centre, root, inverse, flat[0], flat, jnp.zeros(2), log_det)

    @classmethod
    def fit(cls, positions: Array, weights: Array) -> TransportMap:
        """With fewer than about two particles a dimension, the map only shifts and scales each coordinate."""
        (n, dimension), (mean, sd, standard) = positions.shape, standardised(positions, weights)
        if dimension == 1 or n < 2 * dimension + 10:
            return cls.linear(mean, sd, 1 / sd, jnp.log(sd).sum())
        spreads = standardised(jnp.log(abs(standard) + 1e-3), weights)[2]
        correlations = jnp.fill_diagonal((weights[:, None] * standard).T @ spreads, 0, inplace=False)
        first = jnp.argmax(jnp.sum(correlations**2, 1))
        swap = jnp.arange(dimension).at[first].set(0).at[0].set(first)
        fitted = _triangular(positions[:, swap], weights, jnp.sign(correlations[first].sum()))
        return fitted._replace(centre=fitted.centre[swap], root=fitted.root[swap], inverse=fitted.inverse[:, swap])

    @property
    def is_funnel(self) -> Array:
        """Whether some scale changes by a factor e over two standard deviations of the first coordinate."""
        return jnp.max(abs(jnp.diff(_basis(jnp.array([-1.0, 1.0]), self.span) @ self.curves, axis=0))) > 1

    def to_position(self, z: Array) -> tuple[Array, Array]:
        log_scale = _apply(self.curves.T, _basis(z[0], self.span))
        return self.centre + _apply(self.root, self.offset + jnp.exp(log_scale) * z), log_scale.sum() + self.log_det

    def to_standard(self, x: Array) -> Array:
        residuals = _apply(self.inverse, x - self.centre) - self.offset
        return residuals * jnp.exp(-_apply(self.curves.T, _basis(residuals[0], self.span)))

    def draw(self, stream: Stream) -> Array:
        return self.to_position(stream.normal(self.centre.shape))[0]

    def log_density(self, x: Array) -> Array:
        return norm.logpdf(z := self.to_standard(x)).sum() - self.to_position(z)[1]


def _triangular(x: Array, w: Array, widening: Array) -> TransportMap:
    """Each row of the map is the best of three: on its own, regressed, or regressed with a moving scale."""
    dimension, (mean, sd, standard) = x.shape[1], standardised(x, w)
    span = jnp.stack([standard[:, 0].min() - 2, standard[:, 0].max() + 1])
    basis = _basis(standard[:, 0], span)
    turn, unturn, turn_log_det = _funnel_axes(standard, w, widening * standard[:, 0] < -0.7)
    precisions = w * jnp.exp(-2 * _common_log_scale(standard @ turn.T, w, standard[:, 0], basis))
    precisions /= precisions.sum()
    # The narrow end of a funnel fixes its axis most precisely, so the centre is weighted towards it.
    centre = centred(x, precisions)[0].at[0].set(mean[0])
    turn, unturn, turn_log_det = turn / sd, sd[:, None] * unturn, turn_log_det - jnp.log(sd).sum()
    turned = jnp.where(w[:, None] > 0, x - centre, 0) @ turn.T
    mean, sd, _ = standardised(turned, w)
    # One after the other: a batched factorisation is a hundred times slower on a busy machine.
    inverses, offsets = jax.lax.map(
        lambda x: _regress(turned, *x), (jnp.stack([w, precisions]), np.array([False, True]))
    )
    curves = _log_scale_curves(turned @ inverses[1].T - offsets[1], w, basis)

    distinct = 1 + jnp.sum(jnp.any(x[1:] != x[:-1], 1) & (w[1:] > 0))
    count, regressors = jnp.minimum(distinct, 1 / jnp.sum(w**2)), jnp.arange(dimension)
    prices = _PRICE_OF_A_PARAMETER * jnp.stack([regressors, regressors + 2 * len(curves)]) / count
    log_precisions = jnp.log(jnp.diagonal(inverses, axis1=1, axis2=2)) - jnp.stack([0 * sd, w @ basis @ curves])
    is_usable = jnp.isfinite(log_precisions) & (regressors > 0) & (2 * regressors + 10 < count)
    choice = jnp.vstack([-jnp.log(sd), jnp.where(is_usable, log_precisions - prices, -np.inf)]).argmax(0)

    # A regression fits new particles less well than its own.
    shrinkage = jnp.where(choice > 0, 1 - regressors / count, 1)
    inverse = shrinkage[:, None] * jnp.choose(choice[:, None], [jnp.diag(1 / sd), *inverses], mode="clip")
    offset = shrinkage * jnp.choose(choice, [mean / sd, *offsets], mode="clip")
    root = unturn @ solve_triangular(inverse, jnp.eye(dimension), lower=True)
    log_det = -turn_log_det - jnp.log(jnp.diagonal(inverse)).sum()
    return TransportMap(centre, root, inverse @ turn, offset, jnp.where(choice == 2, curves, 0), span, log_det)


def _funnel_axes(x: Array, w: Array, is_narrow: Array) -> tuple[Array, Array, Array]:
    """A map to the directions that narrow least, up to those that narrow most; its inverse; its log-determinant.

    It is the identity unless some directions narrow far more than others, as when data fix only some of them.
    """
    others, identity, narrow = x[:, 1:], jnp.eye(x.shape[1]), w * is_narrow / (w @ is_narrow)
    whitening, _ = _regress(others, w, jnp.asarray(False))
    residuals = centred(others @ whitening.T, narrow)[1]
    shrinkages, axes = jnp.linalg.eigh((narrow[:, None] * residuals).T @ residuals)
    ratio = jnp.sqrt(2 * others.shape[1] * jnp.sum(narrow**2))  # twice, for copies
    chance = ((1 + ratio) / (1 - ratio)) ** 2  # the edges of the Marchenko-Pastur law
    is_uneven = (ratio < 1) & (shrinkages[-1] > chance * shrinkages[0]) & jnp.isfinite(whitening).all()
    turn = identity.at[1:, 1:].set(axes[:, ::-1].T @ whitening)
    unturn = identity.at[1:, 1:].set(solve_triangular(whitening, axes[:, ::-1], lower=True))
    found = turn, unturn, jnp.log(jnp.diagonal(whitening)).sum()
    return jax.tree.map(lambda x, otherwise: jnp.where(is_uneven, x, otherwise), found, (identity, identity, 0))


def _common_log_scale(x: Array, w: Array, first: Array, basis: Array) -> Array:
    """The spread of the other coordinates at each particle, from differences of neighbours, which need no centre."""
    ranked = jnp.argsort(first)
    neighbours = jnp.zeros_like(ranked).at[ranked].set(jnp.concatenate([ranked[4:8], ranked[:-4]]))
    differences = (x - x[neighbours])[:, 1:]
    log_scales = basis @ _log_scale_curves(differences, w * (w[neighbours] > 0) * jnp.any(differences != 0, 1), basis)
    log_scales -= w @ log_scales
    strength = w @ log_scales**2
    return jnp.clip(jnp.nan_to_num(log_scales @ strength / strength.sum()), -20, 20)


def _log_scale_curves(residuals: Array, w: Array, basis: Array) -> Array:
    """For each column, a piecewise linear log-scale that leaves it a mean square of 1."""
    w, sizes = w / w.sum(), abs(residuals)
    logs = jnp.log(sizes + 1e-9 * (w @ sizes))
    weighted = w[:, None] * basis
    ridge = jnp.diag(jnp.array([0, 1e-6, *[2e-3] * len(_KNOTS)]))
    curves = jnp.linalg.solve(weighted.T @ basis + ridge, weighted.T @ logs)
    return curves.at[0].add(jnp.log(w @ jnp.exp(2 * jnp.minimum(logs - basis @ curves, 3))) / 2)


def _regress(x: Array, w: Array, ignores_first: Array) -> tuple[Array, Array]:
    """A and b such that the rows of A x - b are the standardised residuals of each column on the earlier ones."""
    design = jnp.sqrt(w)[:, None] * jnp.concatenate([jnp.ones((len(x), 1)), x], 1)
    # To ignore a column, it is moved to a row of its own.
    design = jnp.vstack([design.at[:, 1].multiply(~ignores_first), jnp.zeros(design.shape[1]).at[1].set(ignores_first)])
    factor = jnp.linalg.qr(design, mode="r")  # a covariance matrix would square the condition number
    whitening = solve_triangular(factor.T * jnp.sign(jnp.diagonal(factor)), jnp.eye(len(factor)), lower=True)
    return whitening[1:, 1:], -whitening[1:, 0]


def _basis(first: Array, span: Array) -> Array:
    inside = jnp.clip(first, span[0], span[1])[..., None]
    return jnp.concatenate([jnp.ones_like(inside), inside, jnp.maximum(inside - _KNOTS, 0)], -1)


def _apply(matrix: Array, vector: Array) -> Array:
    return matrix * vector if matrix.ndim == 1 else vector @ matrix.T
