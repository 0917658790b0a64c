"""A profile likelihood, and its Monte Carlo adjusted interval (Ionides, Breto, Park, Smith and King, 2017)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from numpyro_gess._common import warn
from numpyro_gess.infer.state_space.maximising.estimate import Estimate, by_entry, clear_gain
from numpyro_gess.stats.display.canvas import axes_or_new, plain

FEWEST_POINTS = 5
_SPAN, _POINTS_ON_THE_CURVE = 0.75, 1001
_WORST_MISS = 0.5  # of the curve at a point, beyond three errors
_FAR_BELOW = 6.0  # more than the cut-off. A point beyond that would only bend the curve where it matters


class _Curve(NamedTuple):
    """The smoothed profile at ``values``, and how far below its top the interval ends."""

    values: np.ndarray
    heights: np.ndarray
    cutoff: float


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The likelihood, maximised over all parameters but one, from :meth:`IF2.profile`.

    name, values
        That parameter, and where it was held, in increasing order.
    log_likelihood, log_likelihood_se
        At each value, as in an :class:`Estimate`.
    params
        A DataFrame of all parameters at each value.

    >>> values = np.linspace(-3, 3, 7)
    >>> profile = Profile("mean", values, -(values**2) / 2, np.zeros(7), pd.DataFrame())
    >>> [round(end, 2) for end in profile.interval(0.95)]
    [-1.96, 1.96]
    """

    name: str
    values: np.ndarray
    log_likelihood: np.ndarray
    log_likelihood_se: np.ndarray
    params: pd.DataFrame

    def __repr__(self) -> str:
        table = pd.DataFrame({"log_likelihood": self.log_likelihood, "se": self.log_likelihood_se}, self.values)
        (low, high), remarks = self._interval(0.95)
        lines = [f"Profile of {self.name}", table.round(2).to_string(), f"95% interval: {low:.4g} to {high:.4g}."]
        return "\n".join([*lines, *remarks])

    def interval(self, prob: float = 0.95) -> tuple[float, float]:
        """The least and the greatest value whose smoothed profile is within q (1 / 2 + a s^2) of its top.

        q is the chi-squared quantile, a the curvature's coefficient near the top, and s the Monte Carlo error of the
        top's place. An end that lies beyond the values is infinite. That is a warning, as are values too far apart.
        The class's example calls it.

        prob
            The confidence level.
        """
        ends, remarks = self._interval(prob)
        for remark in remarks:
            warn(remark)
        return ends

    def plot(self, prob: float = 0.95, *, ax: Any = None) -> Any:
        """Draw the points with their errors, the smoothed curve and the interval, and return the axes.

        prob
            As for :meth:`interval`.
        ax
            Matplotlib axes; by default new ones.

        >>> values = np.linspace(-3, 3, 7)
        >>> Profile("mean", values, -(values**2) / 2, np.zeros(7), pd.DataFrame()).plot().get_xlabel()
        'mean'
        """
        curve, ax, shown = self._curve(prob), axes_or_new(ax), np.isfinite(self.log_likelihood + self.log_likelihood_se)
        ax.errorbar(self.values[shown], self.log_likelihood[shown], self.log_likelihood_se[shown], fmt="o")
        ax.plot(curve.values, curve.heights)
        ax.axhline(curve.heights.max() - curve.cutoff, color="0.5", linewidth=1)
        ends = np.clip(self._interval(prob)[0], self.values[0], self.values[-1])
        ax.axvspan(*ends, color="0.5", alpha=0.15, linewidth=0)
        ax.set(xlabel=plain(self.name), ylabel="profile log-likelihood")
        return ax

    def _interval(self, prob: float) -> tuple[tuple[float, float], list[str]]:
        values, heights, cutoff = self._curve(prob)
        inside = np.flatnonzero(heights >= heights.max() - cutoff)
        low, high = float(values[inside[0]]), float(values[inside[-1]])
        is_within = (low <= self.values) & (self.values <= high)
        misses = abs(self.log_likelihood - np.interp(self.values, values, heights)) - 3 * self.log_likelihood_se
        is_near = is_within | (self.log_likelihood > self.log_likelihood.max() - cutoff)
        is_open = inside[0] == 0, inside[-1] == len(values) - 1
        remarks = {
            "The values are too far apart to place the interval; add more near it.": is_within.sum() < 3,
            "The curve does not follow the points; see plot(), and add values.": np.any(misses[is_near] > _WORST_MISS),
            f"The interval runs off the grid below {values[0]:.4g}; add lower values.": is_open[0],
            f"The interval runs off the grid above {values[-1]:.4g}; add higher values.": is_open[1],
            "The profile has several peaks, and the interval covers the valleys too.": np.ptp(inside) >= len(inside),
        }
        ends = -math.inf if is_open[0] else low, math.inf if is_open[1] else high
        return ends, [remark for remark, applies in remarks.items() if applies]

    def _curve(self, prob: float) -> _Curve:
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie between 0 and 1, got {prob}")
        quantile = special.chdtri(1, 1 - prob)
        x, y = _near_the_top(self.values, self.log_likelihood, quantile / 2 + _FAR_BELOW)
        is_logarithmic = x[0] > 0 and _left_out_error(np.log(x), y) < _left_out_error(x, y)
        x = np.log(x) if is_logarithmic else x
        grid = np.linspace(x[0], x[-1], _POINTS_ON_THE_CURVE)
        coefficients, covariances = _loess(x, y, grid)
        top = (heights := coefficients[:, 0]).argmax()
        (_, b, minus_a), covariance = coefficients[top], covariances[top]
        # By the delta method, for the top's place b / 2a. A top at the end of the grid has no such error.
        is_a_peak = minus_a < 0 and 0 < top < len(grid) - 1
        gradient = np.array([0, 1, -b / minus_a]) / (2 * minus_a) if is_a_peak else np.zeros(3)
        cutoff = quantile * (0.5 - minus_a * gradient @ covariance @ gradient)
        return _Curve(np.exp(grid) if is_logarithmic else grid, heights, cutoff)


def profile_of(fit: Estimate, name: str, values: np.ndarray, points: list[Estimate]) -> Profile:
    logs, errors = np.array([(point.log_likelihood, point.log_likelihood_se) for point in points]).T
    if (gain := clear_gain((logs, errors), (fit.log_likelihood, fit.log_likelihood_se)).max()) > 0:
        warn(f"the profile rises {gain:.1f} above the fit, which so missed the maximum; start again from there")
    matters = logs > logs.max() - _FAR_BELOW
    doubts = [
        (x, text)
        for x, point in zip(values[matters], compress(points, matters), strict=True)
        for text in point.problems
    ]
    if doubts := [doubt for doubt in doubts if doubt[1] not in fit.problems]:
        warn("with {} held at {:.4g}: {}".format(name, *doubts[0]))
    return Profile(name, values, logs, errors, pd.DataFrame([by_entry(point.params) for point in points]))


def _near_the_top(x: np.ndarray, y: np.ndarray, depth: float) -> tuple[np.ndarray, np.ndarray]:
    """The points down to this ``depth``, and the next on each side."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    if len(y) < FEWEST_POINTS:
        raise ValueError(f"a profile needs {FEWEST_POINTS} values at which the data are possible; it has {len(y)}")
    first, last = np.flatnonzero(y > y.max() - depth)[[0, -1]]
    slices = (slice(max(first - extra, 0), last + extra + 1) for extra in range(1, len(y)))
    kept = next(part for part in slices if len(y[part]) >= FEWEST_POINTS)
    return x[kept], y[kept]


def _left_out_error(x: np.ndarray, y: np.ndarray) -> float:
    """Of each inner point, by the curve through the others. It tells which scale suits the smoother."""
    guesses = [_loess(np.delete(x, i), np.delete(y, i), x[i, None])[0][0, 0] for i in range(1, len(x) - 1)]
    return float(np.sum((guesses - y[1:-1]) ** 2))


def _loess(x: np.ndarray, y: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of a local quadratic around each centre, and their covariance."""
    offsets, count = x - centres[:, None], min(max(math.ceil(_SPAN * len(x)), FEWEST_POINTS), len(x))
    reach = 1.1 * np.sort(abs(offsets))[:, count - 1, None]  # so that the farthest neighbour still counts
    weights, powers = np.maximum(1 - abs(offsets / reach) ** 3, 0) ** 3, np.arange(3)
    design = (offsets / reach)[..., None] ** powers
    weighted = design.swapaxes(1, 2) * weights[:, None]
    solve = np.linalg.pinv(weighted @ design) @ weighted
    leftover = np.eye(len(x)) - design @ solve
    variance = np.sum(weights * (leftover @ y) ** 2, 1) / np.sum(weights * (leftover**2).sum(2), 1)
    solve /= (reach**powers)[..., None]
    return solve @ y, variance[:, None, None] * solve @ solve.swapaxes(1, 2)
