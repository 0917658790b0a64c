"""The shape of a tail: Pareto k-hat of the weights, and of weight times variable."""

from __future__ import annotations

import math

import numpy as np

from numpyro_gess.stats.read import arviz_compat

_ROUNDING_NOISE = 1e-3
_FEWEST_DISTINCT = 100
MOST_K_HAT = 0.7  # beyond it no practical number of draws will do (Vehtari et al., 2024)


def limit_for(count: int) -> float:
    return min(1 - 1 / math.log10(count), MOST_K_HAT) if count > 1 else -math.inf


def pareto_k(log_weights: np.ndarray) -> float:
    """ArviZ's k-hat of the non-zero weights, or NaN where there is no tail to fit.

    Ties are no Pareto sample, and ArviZ's generations fail on them in different ways. They are counted once if
    that leaves enough.
    """
    alive = log_weights[log_weights > -np.inf]
    if has_tied_tail(alive):
        alive = np.unique(alive)
        if alive.size < _FEWEST_DISTINCT:
            return math.nan
    return arviz_compat.psis(alive)[1]


def has_tied_tail(log_weights: np.ndarray) -> bool:
    return bool(_is_tied(np.sort(log_weights)[None, -arviz_compat.tail_length(log_weights.size) - 1 :])[0])


def is_flat_on_top(log_weights: np.ndarray) -> bool:
    """Whether the whole tail lies within rounding of the largest weight, so that k-hat is fitted to noise."""
    near_the_top = np.sum(log_weights > log_weights.max() - _ROUNDING_NOISE)
    return bool(near_the_top >= max(arviz_compat.tail_length(log_weights.size), 5))


def pareto_k_of_rows(rows: np.ndarray) -> np.ndarray:
    """The larger k-hat of each row's two tails, leaving out one that is far shorter than the other.

    ArviZ fits one vector at a time, which is too slow for a table.
    """
    n = rows.shape[1]
    if (length := arviz_compat.tail_length(n)) < 5:
        return np.full(len(rows), np.nan)
    ends = np.partition(rows, (length, n - length - 1), axis=1)
    both = [np.sort(tail, axis=1) for tail in (ends[:, -length - 1 :], -ends[:, : length + 1])]
    spans = np.array([tail[:, -1] - tail[:, 0] for tail in both])
    shapes = np.where(3 * spans >= spans.max(0), [_shape_of(tail) for tail in both], np.nan)
    return np.where(np.isfinite(rows).all(1), np.fmax(*shapes), np.nan)


def _is_tied(ascending: np.ndarray) -> np.ndarray:
    return np.sum(np.diff(ascending, axis=1) == 0, axis=1) > ascending.shape[1] / 4


def _shape_of(ascending: np.ndarray) -> np.ndarray:
    """Zhang and Stephens' (2009) estimate for the excesses over each row's first entry, with PSIS's weak prior."""
    excess = ascending[:, 1:] - ascending[:, :1]
    n = excess.shape[1]
    count = 30 + math.isqrt(n)
    with np.errstate(all="ignore"):
        spacing = 1 - np.sqrt(count / (np.arange(count) + 0.5))
        grid = 1 / excess[:, -1:] + spacing / (3 * excess[:, int(n / 4 + 0.5) - 1, None])
        shapes = np.stack([np.log1p(-column[:, None] * excess).mean(1) for column in grid.T], axis=1)
        profile = n * (np.log(-grid / shapes) - shapes - 1)
        posterior = np.exp(profile - profile.max(1, keepdims=True))
        rate = (grid * posterior).sum(1) / posterior.sum(1)
        shape = np.log1p(-rate[:, None] * excess).mean(1)
    return np.where(_is_tied(ascending), np.nan, (n * shape + 5) / (n + 10))
