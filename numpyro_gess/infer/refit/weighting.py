"""Reaching a fold's posterior by weights alone: PSIS, and moment matching (Paananen et al., 2021)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from numpyro_gess.infer.refit.subsets import Ratio, Sample
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.smc.criterion import CriterionLike, measure_of
from numpyro_gess.stats.estimators import errors, tails
from numpyro_gess.stats.read import arviz_compat

LARGEST_ERROR = 0.1  # of a trusted fold, so that three errors are 0.3
_FEW_DRAWS, _KISH_OF_FEW = 2000, 600  # among fewer draws, k-hat too often misses a heavy tail
_MOST_STEPS, _LEAST_GAIN, _ENOUGH = 12, 1.05, 0.8


def weighed(log_ratios: np.ndarray, criterion: CriterionLike, method: str = "psis") -> Ratio:
    """Estimate the ratios' mean as ArviZ's ``loo`` does, and judge it by their G-ESS, k-hat and error."""
    n, alive = len(log_ratios), log_ratios[log_ratios > -np.inf]
    if not np.isfinite(log_sum := special.logsumexp(log_ratios)):
        return Ratio(math.nan, 0.0, math.inf, method, 0.0, math.inf, False)
    log_weights, log_mean = log_ratios - log_sum, log_sum - math.log(n)
    if method != "psis" or len(alive) < n or tails.has_tied_tail(log_weights):
        k_hat = tails.pareto_k(log_weights)
    else:
        smoothed, k_hat = arviz_compat.psis(log_weights)
        log_mean = special.logsumexp(smoothed) - special.logsumexp(smoothed - log_ratios)
    influences = np.exp(log_weights) - 1 / n
    is_heavy = k_hat > tails.limit_for(n) and not tails.is_flat_on_top(log_weights)
    is_heavy |= n < _FEW_DRAWS and _kish(log_ratios) < min(_KISH_OF_FEW, 0.9 * n)
    is_trusted = not (is_heavy or criterion(log_weights)) and errors.of_chain(influences) <= LARGEST_ERROR**2
    gess = float(array_gess(log_weights, measure_of(criterion)))
    return Ratio(float(log_mean), influences, 0.0, method, gess, k_hat, bool(is_trusted))


class Affine(NamedTuple):
    """x -> shift + x matrix, where ``matrix`` is upper triangular or, if it has one axis, diagonal."""

    shift: np.ndarray
    matrix: np.ndarray

    @classmethod
    def matching(cls, x: np.ndarray, moved: np.ndarray, w: np.ndarray, moments: int, before: Affine) -> Affine:
        """Give the points ``x`` the weighted mean of ``moved``; with more ``moments``, its variances or covariance."""
        mean, matrix = w @ moved, before.matrix
        if moments == 2:
            matrix = matrix * np.sqrt(w @ (moved - mean) ** 2) / moved.std(0)
        elif moments == 3:
            old, new = (linalg.cholesky(np.atleast_2d(c)) for c in (np.cov(x.T), np.cov(moved.T, aweights=w, ddof=0)))
            matrix = linalg.solve_triangular(old, new)
        return cls(mean - cls(0 * mean, matrix)(x.mean(0)), matrix)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.shift + (x * self.matrix if self.matrix.ndim == 1 else x @ self.matrix)

    @property
    def log_det(self) -> float:
        return float(np.log(self.matrix if self.matrix.ndim == 1 else np.diag(self.matrix)).sum())


def moment_matched(
    sample: Sample, kept: np.ndarray, criterion: CriterionLike, maps: list[Affine] | None = None
) -> tuple[Ratio, list[Affine]]:
    """Move the draws by affine maps until their own moments are their weighted ones, starting from any ``maps``.

    Each half of the draws finds a map, and is then weighed under the other's, which leaves the estimate unbiased.
    """
    x, halves = sample.positions.astype(float), (sample.is_in_first_half, ~sample.is_in_first_half)
    (n, dimension), parts = x.shape, [x[half] for half in halves]

    def log_ratios_under(maps: list[Affine]) -> np.ndarray:
        moved, log_dets = np.empty_like(sample.positions), np.empty(n)
        for half, part, affine in zip(halves, parts, maps, strict=True):
            moved[half], log_dets[half] = affine(part), affine.log_det
        log_ratios = sample.subsets.log_density(moved, kept) + log_dets - sample.log_densities
        return np.where(log_ratios < np.inf, log_ratios, -np.inf)

    def improved(maps: list[Affine], log_ratios: np.ndarray) -> tuple[list[Affine], np.ndarray] | None:
        weights = [special.softmax(log_ratios[half]) for half in halves]
        for moments in (1, 2, 3) if dimension**2 < n else (1, 2):
            try:
                new = [Affine.matching(p, m(p), w, moments, m) for p, m, w in zip(parts, maps, weights, strict=True)]
            except ValueError:  # a few draws hold all the weight
                continue
            if _kish(found := log_ratios_under(new)) > _LEAST_GAIN * _kish(log_ratios):
                return new, found
        return None

    with np.errstate(all="ignore"):
        identity = [Affine(np.zeros(dimension), np.ones(dimension))] * 2
        state = (maps, log_ratios_under(maps)) if maps else (identity, sample.log_ratios(kept))
        for _ in range(_MOST_STEPS):
            if _kish(state[1]) > _ENOUGH * n or (better := improved(*state)) is None:
                break
            state = better
        return weighed(log_ratios_under(state[0][::-1]), criterion, "moment matching"), state[0]


def _kish(log_ratios: np.ndarray) -> float:
    return float(np.nan_to_num(1 / np.sum(special.softmax(log_ratios) ** 2)))
