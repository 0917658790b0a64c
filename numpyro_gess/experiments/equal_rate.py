"""Reading a comparison at equal resampling rates, which is the fair way to compare measures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from numpyro_gess.stats.display.canvas import axes_or_new, plain

_BOOTSTRAP_DRAWS = 2000
_FILTER_RATES = (0.1, 0.2, 0.5)


def threshold_for_rate(comparison: xr.Dataset, measure: str, rate: float) -> float:
    """The threshold at which ``measure`` resamples at a share ``rate`` of the steps.

    comparison
        From :func:`compare_criteria`, between whose thresholds the answer is interpolated.
    measure
        The name of one of its measures.
    rate
        One outside those measured is an error. For tempering, it is the number of likelihood evaluations per particle.

    >>> rates = xr.DataArray([[0.0, 0.4, 1.0]], {"measure": ["kish"], "threshold": [0.0, 0.5, 1.0]})
    >>> threshold_for_rate(xr.Dataset({"resampling_rate": rates}), "kish", 0.4)
    0.5
    """
    rates = comparison[_cost_name(comparison)].values[_position(comparison, measure)]
    threshold = float(_interpolate(rates, comparison.threshold.values, np.asarray(rate, float)))
    if np.isnan(threshold):
        raise ValueError(
            f"rate {rate} is outside the rates measured for {measure!r}, {rates.min():.3g} to {rates.max():.3g}; "
            "widen the grid of thresholds"
        )
    return threshold


def at_equal_rate(
    comparison: xr.Dataset,
    rates: Sequence[float] | float = (0.1, 0.2, 0.5),
    *,
    score: str | None = None,
    baseline: str | None = None,
    ci_prob: float = 0.95,
) -> xr.Dataset:
    """Each measure's ``score`` over the ``baseline``'s, at equal resampling rates.

    The Dataset has dimensions (measure, rate) and holds ``threshold``, ``score``, ``ratio``, and the ``lower`` and
    ``upper`` ends of a bootstrap interval that resamples whole runs, so keeps their pairing. Log-scores are
    interpolated against log-rates; that error is not in the interval.

    comparison
        From :func:`compare_criteria`.
    rates
        Shares of the steps; those outside the measured ones give NaN. For tempering they are likelihood evaluations
        per particle: by default three that every measure reaches.
    score
        By default ``mse`` if there is one, else ``log_evidence_var``.
    baseline
        The name of a measure; by default the first.
    ci_prob
        The interval's mass.

    >>> import jax, numpyro_gess as ng
    >>> from numpyro_gess.experiments.models import volatility
    >>> comparison = ng.compare_criteria(volatility, jax.random.key(0), np.ones(20), num_particles=50, num_runs=4)
    >>> dict(at_equal_rate(comparison, [0.3, 0.6]).ratio.sizes)
    {'measure': 2, 'rate': 2}
    """
    if not 0 < ci_prob < 1:
        raise ValueError(f"ci_prob must lie between 0 and 1, got {ci_prob}")
    score = _score_name(comparison, score)
    base = 0 if baseline is None else _position(comparison, baseline)
    wanted = np.atleast_1d(np.asarray(rates, float))
    if (cost := _cost_name(comparison)) != "resampling_rate" and tuple(wanted) == _FILTER_RATES:
        ends = comparison[cost].min("threshold").max().item(), comparison[cost].max("threshold").min().item()
        wanted = np.geomspace(*ends, 5)[1:-1].round(1)
    runs = comparison.sizes["run"]
    shares = np.random.default_rng(0).multinomial(runs, np.full(runs, 1 / runs), _BOOTSTRAP_DRAWS) / runs
    shares = np.vstack([np.full(runs, 1 / runs), shares])
    rate_curves, score_curves = (
        np.tensordot(shares, comparison[f"{name}_by_run"].transpose("run", "measure", "threshold").values, 1)
        for name in (cost, score)
    )
    values = np.empty((*rate_curves.shape[:2], wanted.size))
    with np.errstate(divide="ignore", invalid="ignore"):
        for curve in np.ndindex(values.shape[:2]):
            logs = np.log(rate_curves[curve]), np.log(score_curves[curve]), np.log(wanted)
            values[curve] = np.exp(_interpolate(*logs))
    ratios = values / values[:, base, None]
    lower, upper = np.quantile(ratios[1:], [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0)
    thresholds = [_interpolate(curve, comparison.threshold.values, wanted) for curve in rate_curves[0]]
    columns = {"threshold": thresholds, "score": values[0], "ratio": ratios[0], "lower": lower, "upper": upper}
    return xr.Dataset(
        {name: (("measure", "rate"), column) for name, column in columns.items()},
        {"measure": comparison.measure.values, "rate": wanted},
        {"score": score, "baseline": str(comparison.measure.values[base]), "ci_prob": ci_prob},
    )


def plot_comparison(comparison: xr.Dataset, score: str | None = None, *, ax: Any = None) -> Any:
    """Plot ``score`` against the resampling rate for each measure, with a band of two standard errors.

    comparison, score
        As for :func:`at_equal_rate`. ``score="resampling_rate"`` plots the rate against the threshold instead.
    ax
        The matplotlib axes to draw on and return; by default new ones.

    >>> import jax, numpyro_gess as ng
    >>> from numpyro_gess.experiments.models import volatility
    >>> comparison = ng.compare_criteria(volatility, jax.random.key(0), np.ones(20), num_particles=50, num_runs=4)
    >>> ax = plot_comparison(comparison)
    >>> ax.get_ylabel(), [text.get_text() for text in ax.get_legend().get_texts()]
    ('log evidence var', ['kish', 'inv_max'])
    """
    score, ax = _score_name(comparison, score), axes_or_new(ax)
    cost = _cost_name(comparison)
    is_rate = score == cost
    lines = []
    for index in range(comparison.sizes["measure"]):
        curve = comparison.isel(measure=index)
        if not is_rate:  # a log axis has no place for a rate of 0
            curve = curve.isel(threshold=curve[cost].values > 0)
        x, y, error = (curve["threshold" if is_rate else cost], curve[score], 2 * curve[f"{score}_se"])
        lines += ax.plot(x, y, marker=".", markersize=4)
        ax.fill_between(x, y - error, y + error, color=lines[-1].get_color(), alpha=0.2, linewidth=0)
    ax.legend(lines, [plain(name) for name in comparison.measure.values])
    ax.set(xlabel="threshold", ylabel=score.replace("_", " "))
    if not is_rate:
        shown = np.concatenate([line.get_ydata() for line in lines])
        ax.set(yscale="log" if shown.size and 0 < 5 * shown.min() < shown.max() else "linear")
        log_rate_axis(ax)
        ax.set(xlabel=cost.replace("_", " "))
    return ax


def log_rate_axis(ax: Any) -> None:
    ax.set(xscale="log", xlabel="resampling rate")
    ticks = [tick for tick in (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1) if ax.get_xlim()[0] <= tick <= ax.get_xlim()[1]]
    if len(ticks) > 1:
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.tick_params(axis="x", which="minor", labelbottom=False)


def _interpolate(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """A monotone cubic through the first y at each distinct finite x; NaN outside."""
    from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

    distinct, first = np.unique(x, return_index=True)
    finite = np.isfinite(distinct) & np.isfinite(y[first])
    if finite.sum() < 2:
        return np.full(at.shape, np.nan)
    return PchipInterpolator(distinct[finite], y[first][finite], extrapolate=False)(at)


def _position(comparison: xr.Dataset, measure: str) -> int:
    names = [str(name).lower() for name in comparison.measure.values]
    if str(measure).lower() not in names:
        raise ValueError(f"the comparison has no measure {measure!r}, only {comparison.measure.values.tolist()}")
    return names.index(str(measure).lower())


def _cost_name(comparison: xr.Dataset) -> str:
    return "evaluations" if "evaluations" in comparison else "resampling_rate"


def _score_name(comparison: xr.Dataset, score: str | None) -> str:
    scores = [str(name) for name in comparison.data_vars if f"{name}_se" in comparison]
    score = score or ("mse" if "mse" in scores else "log_evidence_var")
    if score not in scores:
        raise ValueError(f"the comparison has no score {score!r}, only {scores}")
    return score
