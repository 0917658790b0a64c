"""The Monte Carlo error of a weighted mean, for draws that may depend on each other."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from numpyro_gess.measures.weights import namespace
from numpyro_gess.stats.estimators.weighted import one_minus_squares

FEWEST_GROUPS = 10  # a variance from fewer is uncertain by more than a half
_ENOUGH_GROUPS = 50
_TWO_SIGMAS = special.ndtr(2)


class Partition(NamedTuple):
    """Groups of draws that may be dependent within, as a matrix (groups, N), and the weight of each."""

    members: sparse.csr_array
    weights: np.ndarray

    @classmethod
    def by(cls, labels: np.ndarray, w: np.ndarray) -> Partition:
        groups = np.unique(labels, return_inverse=True)[1]
        members = sparse.csr_array((np.ones(w.size), (groups, np.arange(w.size))))
        return cls(members, members @ w)

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights))


def of_independent(residuals: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared error and the effective size, for residuals ``(variables, N)`` and normalised weights."""
    squares, kish = residuals**2, 1 / (w @ w)
    spread, error = squares @ w, squares @ w**2
    if kish >= FEWEST_GROUPS:
        return error, spread / error
    # A draw that holds most of the weight has hardly any residual, so the formula would claim perfect precision.
    ess = np.minimum(spread / error, kish)
    return np.where(spread == 0, 0, spread / one_minus_squares(w) / ess), ess


def of_chain(terms: Any) -> Any:
    """The variance of the sum of a Markov chain's ``terms`` (last axis), by Geyer's initial positive sequence."""
    xp, n = namespace(terms), terms.shape[-1]
    covariances = xp.fft.irfft(abs(xp.fft.rfft(terms, 2 * n)) ** 2)[..., : n + n % 2]
    pairs = covariances[..., ::2] + covariances[..., 1::2]
    is_initial = xp.cumsum(pairs <= 0, axis=-1) == 0
    # Centring the terms hides the share of their variance that lies in the window.
    hidden = xp.minimum(4 * is_initial.sum(-1) / n, 0.75)
    return xp.maximum(
        (2 * xp.sum(pairs * is_initial, axis=-1) - covariances[..., 0]) / (1 - hidden), covariances[..., 0]
    )


def of_families(residuals: np.ndarray, w: np.ndarray, partitions: Iterable[Partition]) -> np.ndarray:
    """The squared error from the sums of groups, with ever coarser groups for as long as they show more of it.

    Fine groups miss the dependence between them, and a few coarse ones give a noisy estimate. So an estimate from
    few groups counts only if it is too large to be chance, and is then widened by Student's t.
    """
    error, terms = of_independent(residuals, w)[0], (residuals * w).T
    for partition in sorted(partitions, key=lambda partition: -partition.effective_size):
        if (freedom := partition.effective_size - 1) < 0.5:
            continue
        estimate = np.sum((partition.members @ terms) ** 2, axis=0) / one_minus_squares(partition.weights)
        # The fewer the groups, the more a false alarm costs, so the rarer it must be.
        chance = 1 if freedom >= _ENOUGH_GROUPS else special.chdtri(freedom, 0.05 * min(freedom / 10, 1) ** 2) / freedom
        widening = (special.stdtrit(max(freedom, 3), _TWO_SIGMAS) / 2) ** 2
        error = np.where(estimate > chance * error, estimate * widening, error)
    return error
