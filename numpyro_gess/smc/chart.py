"""Coordinates in which a population looks like a standard Gaussian.

Each coordinate is regressed on the earlier ones, and its residual is divided by a scale that may follow the first. That
first coordinate is the one that best predicts the others' spread, such as a noise level or a hierarchical scale. So
a funnel becomes a ball, in which one step size suits every particle.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from numpyro_gess._common import Array

_KNOTS = np.array([-1.5, -0.5, 0.5])  # in standard deviations of the first coordinate
_PRICE_OF_A_PARAMETER = 1.5  # in log-likelihood; Akaike's 1, and more for particles that are relatives


class Chart(NamedTuple):
    """x[order] = centre + root (offset + exp(log_scale(z[0])) z), for rows x and z of shape ``(N, D)``.

    ``root`` and its ``inverse`` are ``(D, D)``, or diagonals ``(D,)``, and ``log_det`` is that of ``root``.
    """

    order: Array
    centre: Array
    root: Array
    inverse: Array
    offset: Array
    curves: Array
    span: Array
    log_det: Array

    def to_positions(self, z: Array) -> tuple[Array, Array]:
        """Also the log of the map's Jacobian determinant."""
        log_scale = _basis(z[:, 0], self.span) @ self.curves
        x = self.centre + _apply(self.root, self.offset + jnp.exp(log_scale) * z)
        return jnp.zeros_like(x).at[:, self.order].set(x, unique_indices=True), log_scale.sum(1) + self.log_det

    def to_standard(self, x: Array) -> Array:
        residuals = _apply(self.inverse, x[:, self.order] - self.centre) - self.offset
        return residuals * jnp.exp(-_basis(residuals[:, 0], self.span) @ self.curves)

    def log_density(self, x: Array) -> Array:
        """Of positions whose z are standard Gaussian."""
        z = self.to_standard(x)
        return -(jnp.sum(z**2, 1) + z.shape[1] * math.log(2 * math.pi)) / 2 - self.to_positions(z)[1]


class CrossChart(NamedTuple):
    """A chart for each half of a population, fitted to the other half.

    Tuning a particle's move on itself biases the evidence. Resampling keeps relatives adjacent, which makes the
    halves nearly independent.
    """

    halves: Chart

    @property
    def narrowing(self) -> Array:
        """The most that a coordinate's log-scale changes over two standard deviations of the first."""
        log_scales = _basis(jnp.array([-1.0, 1.0]), self.halves.span[0]) @ self.halves.curves
        return jnp.max(abs(log_scales[:, 1] - log_scales[:, 0]))

    @property
    def is_funnel(self) -> Array:
        return self.narrowing > 0.25

    def to_positions(self, z: Array) -> tuple[Array, Array]:
        x, log_det = jax.vmap(Chart.to_positions)(self.halves, halved(z))
        return rejoined(x, len(z)), rejoined(log_det, len(z))

    def to_standard(self, x: Array) -> Array:
        return rejoined(jax.vmap(Chart.to_standard)(self.halves, halved(x)), len(x))

    def log_density(self, x: Array) -> Array:
        return rejoined(jax.vmap(Chart.log_density)(self.halves, halved(x)), len(x))


def cross_fit(positions: Array, weights: Array, fallback: Array) -> tuple[CrossChart, Array]:
    """Also the standard deviations, which are ``fallback`` where the population has collapsed."""
    sd, order, widening = _survey(positions, weights, fallback)
    fit_half = jax.vmap(lambda x, w: _fit(x, jnp.where(w.sum() > 0, w, 1), order, widening, sd))
    return CrossChart(fit_half(halved(positions)[::-1], halved(weights)[::-1])), sd


def blank_chart(positions: Array) -> CrossChart:
    """Zeros in the shapes of ``cross_fit``'s chart, for a loop to start with."""
    n, dimension = positions.shape
    root = (dimension,) * (2 if _is_dense(n + n % 2, dimension) else 1)
    shapes = (dimension,), root, root, (dimension,), (2 + len(_KNOTS), dimension), (2,), ()
    return CrossChart(Chart(jnp.zeros((2, dimension), int), *(jnp.zeros((2, *shape)) for shape in shapes)))


def fit(positions: Array, weights: Array) -> Chart:
    sd, order, widening = _survey(positions, weights, jnp.ones(positions.shape[1]))
    return _fit(positions, weights, order, widening, sd)


def _survey(positions: Array, weights: Array, fallback: Array) -> tuple[Array, Array, Array]:
    """The standard deviations; an order that starts with the best predictor of the others' spread; and its sign."""
    w = weights / weights.sum()
    _, sd, standard = _standardised(positions, w, fallback)
    index = jnp.arange(len(sd))
    if not _is_dense(*positions.shape):
        return sd, index, jnp.ones(())
    spreads = _standardised(jnp.log(abs(standard) + 1e-3), w, jnp.ones_like(sd))[2]
    correlations = jnp.fill_diagonal((w[:, None] * standard).T @ spreads, 0, inplace=False)
    first = jnp.argmax(jnp.sum(correlations**2, 1))
    return sd, index.at[first].set(0).at[0].set(first), jnp.sign(correlations[first].sum())


def _fit(positions: Array, weights: Array, order: Array, widening: Array, fallback: Array) -> Chart:
    """Each row of the triangular map is the best of three: on its own, regressed, or regressed with a moving scale."""
    x, w = positions[:, order], weights / weights.sum()
    n, dimension = x.shape
    mean, sd, standard = _standardised(x, w, fallback[order])
    flat = jnp.zeros((2 + len(_KNOTS), dimension))
    span = jnp.stack([standard[:, 0].min() - 2, standard[:, 0].max() + 1])
    if not _is_dense(2 * n, dimension):
        return Chart(order, mean, sd, 1 / sd, jnp.zeros(dimension), flat, span, jnp.log(sd).sum())

    basis = _basis(standard[:, 0], span)
    turn, unturn, turn_log_det = _funnel_axes(standard, w, widening * standard[:, 0] < -0.7)
    precisions = w * jnp.exp(-2 * _common_log_scale(standard @ turn.T, w, standard[:, 0], basis))
    precisions /= precisions.sum()
    # The narrow end of a funnel fixes its axis most precisely, so the centre is weighted towards it.
    centre = _mean(x, precisions).at[0].set(mean[0])
    turn, unturn, turn_log_det = turn / sd, sd[:, None] * unturn, turn_log_det - jnp.log(sd).sum()
    centred = jnp.where(w[:, None] > 0, x - centre, 0) @ turn.T
    mean, sd, _ = _standardised(centred, w, jnp.ones(dimension))
    inverses, offsets = jax.vmap(_regress, (None, 0, 0))(centred, jnp.stack([w, precisions]), jnp.array([False, True]))
    residuals = centred @ inverses[1].T - offsets[1]
    curves = _log_scale_curves(residuals, w, basis)

    distinct = 1 + jnp.sum(jnp.any(x[1:] != x[:-1], 1) & (w[1:] > 0))
    count, regressors = jnp.minimum(distinct, 1 / jnp.sum(w**2)), jnp.arange(dimension)
    prices = _PRICE_OF_A_PARAMETER * jnp.stack([regressors, regressors + 2 * len(curves)]) / count
    log_precisions = jnp.log(jnp.diagonal(inverses, axis1=1, axis2=2)) - jnp.stack([0 * sd, w @ basis @ curves])
    is_usable = jnp.isfinite(log_precisions) & (regressors > 0) & (2 * regressors + 10 < count)
    scores = jnp.concatenate([-jnp.log(sd)[None], jnp.where(is_usable, log_precisions - prices, -np.inf)])
    choice = scores.argmax(0)

    # A regression fits new particles less well than its own.
    shrinkage = jnp.where(choice > 0, 1 - regressors / count, 1)
    inverse = shrinkage[:, None] * jax.lax.select_n(
        jnp.broadcast_to(choice[:, None], inverses.shape[1:]), jnp.diag(1 / sd), *inverses
    )
    offset = shrinkage * jax.lax.select_n(choice, mean / sd, *offsets)
    root = unturn @ solve_triangular(inverse, jnp.eye(dimension), lower=True)
    log_det = -turn_log_det - jnp.log(jnp.diagonal(inverse)).sum()
    return Chart(order, centre, root, inverse @ turn, offset, jnp.where(choice == 2, curves, 0), span, log_det)


def _funnel_axes(x: Array, w: Array, is_narrow: Array) -> tuple[Array, Array, Array]:
    """A map to the directions that narrow least, up to those that narrow most; its inverse; its log-determinant.

    It is the identity unless some directions narrow far more than others, as when data fix only some of them.
    """
    others, identity = x[:, 1:], jnp.eye(x.shape[1])
    narrow = w * is_narrow
    whitening, _ = _regress(others, w, jnp.asarray(False))
    white = others @ whitening.T
    residuals = white - _mean(white, narrow / narrow.sum())
    shrinkages, axes = jnp.linalg.eigh((narrow[:, None] * residuals).T @ residuals / narrow.sum())
    count = narrow.sum() ** 2 / jnp.sum(narrow**2) / 2  # half, for copies
    chance = ((1 + (ratio := jnp.sqrt(others.shape[1] / count))) / (1 - ratio)) ** 2
    is_uneven = (ratio < 1) & (shrinkages[-1] > chance * shrinkages[0]) & jnp.isfinite(whitening).all()
    axes = axes[:, ::-1]
    turn = identity.at[1:, 1:].set(axes.T @ whitening)
    unturn = identity.at[1:, 1:].set(solve_triangular(whitening, axes, lower=True))
    log_det = jnp.log(jnp.diagonal(whitening)).sum()
    return (
        jnp.where(is_uneven, turn, identity),
        jnp.where(is_uneven, unturn, identity),
        jnp.where(is_uneven, log_det, 0),
    )


def _common_log_scale(x: Array, w: Array, first: Array, basis: Array) -> Array:
    """The spread of the other coordinates at each particle, from differences of neighbours, which need no centre."""
    ranked = jnp.argsort(first)
    neighbours = jnp.zeros_like(ranked).at[ranked].set(jnp.concatenate([ranked[4:8], ranked[:-4]])[: len(ranked)])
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


def _standardised(x: Array, w: Array, fallback: Array) -> tuple[Array, Array, Array]:
    mean = _mean(x, w)
    residuals = jnp.where(w[:, None] > 0, x - mean, 0)
    sd = jnp.sqrt(w @ residuals**2)
    sd = jnp.where((sd > 0) & jnp.isfinite(sd), sd, fallback)
    return mean, sd, residuals / sd


def _mean(x: Array, w: Array) -> Array:
    origin = x[jnp.argmax(w)]  # makes the spread of copies exactly 0
    return origin + w @ jnp.where(w[:, None] > 0, x - origin, 0)


def _basis(first: Array, span: Array) -> Array:
    inside = jnp.clip(first, span[0], span[1])[:, None]
    return jnp.concatenate([jnp.ones_like(inside), inside, jnp.maximum(inside - _KNOTS, 0)], 1)


def _is_dense(n: int, dimension: int) -> bool:
    return dimension > 1 and n >= 4 * dimension + 20


def _apply(matrix: Array, rows: Array) -> Array:
    return rows * matrix if matrix.ndim == 1 else rows @ matrix.T


def halved(rows: Array) -> Array:
    padded = jnp.concatenate([rows, rows[-1:]]) if len(rows) % 2 else rows
    return padded.reshape(2, len(padded) // 2, *rows.shape[1:])


def rejoined(halves: Array, n: int) -> Array:
    return halves.reshape(2 * halves.shape[1], *halves.shape[2:])[:n]
