"""Renyi entropy H and divergence K = log N - H, each accurate where it is small.

Every family is a function of these two. H vanishes at a vertex and K at equal weights, so
subtracting one from log N would lose the digits that the families multiply by N.
"""

from __future__ import annotations

import math

from numpyro_gess._common import AnyArray
from numpyro_gess.measures.weights import Weights

_HIGHEST_SERIES_ORDER = 4  # (N w)^r stays inside float32 for any N that fits in memory


def entropy(w: Weights, r: float) -> AnyArray:
    """log(sum w^r) / (1 - r), for 0 < r < inf."""
    xp = w.xp
    if r == 1:
        return w.log_total - w.sum(w.scaled * w.finite_shifted) / w.total
    excess = w.sum(_power_minus_identity(w, w.log_normalised, r))
    near_one = xp.log1p(xp.maximum(excess, -0.75)) / (1 - r)
    if r < 1:
        return near_one
    far_below_one = w.log_total + (w.log_total - xp.log(w.sum(xp.exp(r * w.shifted)))) / (r - 1)
    return xp.where(excess > -0.5, near_one, far_below_one)


def divergence(w: Weights, r: float, entropy: AnyArray) -> AnyArray:
    """log(mean (N w)^r) / (r - 1), for 0 < r < inf, given the entropy of the same order."""
    xp, log_u = w.xp, w.log_relative
    by_subtraction = math.log(w.n) - entropy
    if r > _HIGHEST_SERIES_ORDER:
        return xp.where(w.total == float(w.n), 0, by_subtraction)
    # u = N w has mean 1, so the tangent at u = 1 can be taken off each term; what is left has one sign.
    if r == 1:
        finite_log_u = xp.where(log_u == -math.inf, 0, log_u)
        return w.sum(xp.exp(log_u) * finite_log_u - xp.expm1(log_u)) / float(w.n)
    if r < 0.5:
        terms = xp.expm1(r * log_u) - r * xp.expm1(log_u)
    else:
        terms = _power_minus_identity(w, log_u, r) - (r - 1) * xp.expm1(log_u)
    excess = w.sum(terms) / float(w.n)
    return xp.where(excess > -0.5, xp.log1p(xp.maximum(excess, -0.75)) / (r - 1), by_subtraction)


def log_geometric_mean(w: Weights) -> AnyArray:
    """mean log(N w): the limit of -K / r as r falls to 0."""
    return w.sum(w.log_relative - w.xp.expm1(w.log_relative)) / float(w.n)


def _power_minus_identity(w: Weights, log_x: AnyArray, r: float) -> AnyArray:
    """x^r - x, without cancellation near r = 1 or overflow near x = 0."""
    return math.copysign(1, r - 1) * w.xp.exp(min(r, 1) * log_x) * w.xp.expm1(abs(r - 1) * log_x)
