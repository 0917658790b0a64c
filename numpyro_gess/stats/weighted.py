"""Weighted statistics of draws ``(variables, N)``. With equal weights each is ArviZ's own."""

from __future__ import annotations

import math

import numpy as np

FEWEST_FAMILIES = 10  # a variance from fewer is uncertain by more than a half


def moments(
    draws: np.ndarray, weights: np.ndarray, families: np.ndarray | None, fewest: float
) -> dict[str, np.ndarray]:
    """Mean, sd, and the mean's error. Draws with the same number in ``families`` may be dependent."""
    w = weights / weights.sum()
    origin = np.nan_to_num(draws[:, w.argmax(), None], posinf=0, neginf=0)  # makes a constant's spread exactly 0
    offsets = draws - origin
    shift = offsets @ w
    residuals = offsets - shift[:, None]
    squares = residuals**2
    spread, error = squares @ w, squares @ w**2
    ess = spread / error
    if families is not None:
        order = np.argsort(families, kind="stable")
        starts = np.unique(families[order], return_index=True)[1]
        family_weights = np.add.reduceat(w[order], starts)
        sums = np.add.reduceat((residuals * w)[:, order], starts, axis=1)
        enough = 1 / np.sum(family_weights**2) >= fewest
        error = (sums**2).sum(1) / _one_minus_squares(family_weights) if enough else np.full(len(draws), np.nan)
    return {
        "mean": origin[:, 0] + shift,
        "sd": np.sqrt(spread / _one_minus_squares(w)),
        "mcse_mean": np.sqrt(error),
        "ess_mean": ess,
    }


def _one_minus_squares(w: np.ndarray) -> float:
    """1 - sum w^2, the weighted form of (N - 1) / N, without cancellation; NaN for a single weight."""
    rest = np.delete(w, w.argmax())
    return float(w.max() * rest.sum() + rest @ (1 - rest)) or math.nan


def interval(draws: np.ndarray, weights: np.ndarray, kind: str, prob: float) -> np.ndarray:
    """The ends ``(variables, 2)`` of the equal-tailed or the shortest interval. ``weights`` peak at 1."""
    order = np.argsort(draws, axis=1)
    ascending, cumulative = np.take_along_axis(draws, order, 1), np.cumsum(weights[order], axis=1)
    if kind == "eti":
        ends = np.stack([_quantile(ascending, cumulative, (1 + sign * prob) / 2) for sign in (-1, 1)], axis=1)
    else:
        mass = prob * weights.sum()
        mass = math.floor(mass) if weights.min() == 1 else mass  # whole numbers, as ArviZ counts them
        ends = np.array([_shortest(*row, mass) for row in zip(ascending, cumulative, strict=True)])
    return np.where(np.isnan(ascending[:, -1:]), np.nan, ends)


def _quantile(ascending: np.ndarray, cumulative: np.ndarray, p: float) -> np.ndarray:
    """The weighted quantile function averaged over a window of mass 1 / N: linear interpolation, if equal."""
    n = ascending.shape[1]
    passed = np.clip(cumulative * (n / cumulative[:, -1:]) - (n - 1) * p, 0, 1)
    shares = np.diff(passed, prepend=0)
    origin = np.take_along_axis(ascending, shares.argmax(1)[:, None], 1)
    return origin[:, 0] + np.sum(shares * np.where((shares > 0) & (ascending != origin), ascending - origin, 0), axis=1)


def _shortest(ascending: np.ndarray, cumulative: np.ndarray, mass: float) -> tuple[float, float]:
    """The shortest run of draws whose weight exceeds ``mass``."""
    last = np.searchsorted(cumulative, np.append(0, cumulative[:-1]) + mass, side="right")
    last = last[last < len(ascending)]
    if not last.size:
        return ascending[0], ascending[-1]
    first = np.argmin(ascending[last] - ascending[: last.size])
    return ascending[first], ascending[last[first]]
