"""Weighted statistics of draws ``(variables, N)``. With equal weights each is ArviZ's own."""

from __future__ import annotations

import math

import numpy as np


def moments(draws: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, the sd and the residuals, for normalised weights."""
    origin = np.nan_to_num(draws[:, w.argmax(), None], posinf=0, neginf=0)  # makes a constant's spread exactly 0
    offsets = draws - origin
    shift = offsets @ w
    residuals = offsets - shift[:, None]
    return origin[:, 0] + shift, np.sqrt(residuals**2 @ w / one_minus_squares(w)), residuals


def one_minus_squares(w: np.ndarray) -> float:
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
