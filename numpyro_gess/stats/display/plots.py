"""Plots of weights. Each takes what :func:`gess` takes, draws on ``ax`` in the user's style, and returns it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from numpyro_gess.measures import HugginsRoy
from numpyro_gess.measures.base import MeasureLike
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.measures.registry import resolve_many
from numpyro_gess.stats.display.canvas import axes_or_new, plain
from numpyro_gess.stats.estimators.reading import read_sample
from numpyro_gess.stats.estimators.reshaped import by_chain
from numpyro_gess.stats.read.sources import groups_of

_LANDMARKS = {0: "nonzero", 0.5: "sqrt", 1: "perplexity", 2: "kish", math.inf: "inv_max"}


def plot_profile(data: Any, *, label: str | None = None, ax: Any = None, **where: Any) -> Any:
    """The Huggins-Roy G-ESS over its order r, from 0 to inf. A steep fall means that a few weights dominate.

    The horizontal axis is r / (1 + r). The vertical one spans all that a G-ESS can be, 1 to N.

    data
        Weights, in any form that :func:`gess` takes.
    label
        The curve's name in a legend.
    ax
        The matplotlib axes to draw on and return; by default new ones.
    where
        ``coords``, ``sample_dims``, ``group``, ``var_name``, ``log`` and ``nan_policy``, as for :func:`summary`.

    >>> plot_profile(np.log([0.5, 0.3, 0.2])).lines[0].get_ydata()[[0, -1]]
    array([3., 2.])
    """
    log_weights, ax = _log_weights(data, **where), axes_or_new(ax)
    sixtieths = range(61)
    orders = [step / (60 - step) if step < 60 else math.inf for step in sixtieths]
    sizes = list(array_gess(log_weights, [HugginsRoy(order) for order in orders]).values())
    marks = [orders.index(order) for order in _LANDMARKS]
    (line,) = ax.plot(np.array(sixtieths) / 60, sizes, marker="o", markevery=marks)
    ax.set_xticks([mark / 60 for mark in marks], [f"{order:g}\n{name}" for order, name in _LANDMARKS.items()])
    ax.set(xlabel="order r", ylabel="G-ESS", yscale="log")
    ax.update_datalim([(0, 1), (0, log_weights.size)])  # or nearly equal weights would fill the height
    ax.autoscale_view()
    return _labelled(ax, line, label)


def plot_lorenz(data: Any, *, label: str | None = None, ax: Any = None, **where: Any) -> Any:
    """The share of the weight held by the lightest draws. Twice the area under it is ``gini`` / N.

    data, label, ax, where
        As for :func:`plot_profile`.

    >>> plot_lorenz(np.log([0.75, 0.25])).lines[0].get_ydata()
    array([0.  , 0.25, 1.  ])
    """
    log_weights, ax = _log_weights(data, **where), axes_or_new(ax)
    held = np.append(0, np.cumsum(np.sort(np.exp(log_weights))))
    (line,) = ax.plot(np.linspace(0, 1, held.size), held / held[-1])
    ax.plot([0, 1], [0, 1], color="0.5", linestyle=":", linewidth=1)
    ax.set(xlabel="share of the draws, lightest first", ylabel="share of the weight")
    return _labelled(ax, line, label)


def plot_growth(
    data: Any, measures: MeasureLike | Iterable[MeasureLike] = ("kish", "inv_max"), *, ax: Any = None, **where: Any
) -> Any:
    """G-ESS of the first n draws, in a fixed shuffled order.

    More draws help where a curve rises parallel to the dotted line; a saw-tooth that stays level shows a
    heavy tail, where they do not.

    measures
        One curve for each.
    data, ax, where
        As for :func:`plot_profile`.

    >>> plot_growth(np.zeros(3), "kish").lines[0].get_ydata()
    array([1., 2., 3.])
    """
    log_weights, ax = np.random.default_rng(0).permutation(_log_weights(data, **where)), axes_or_new(ax)
    first = int(np.argmax(log_weights > -np.inf)) + 1
    counts = np.unique(np.geomspace(first, log_weights.size, 200).round().astype(int))
    for name, measure in resolve_many(measures).items():
        sizes = [array_gess(log_weights[:count], measure) for count in counts]
        _labelled(ax, ax.plot(counts, sizes)[0], name)
    ax.plot(counts, counts, color="0.5", linestyle=":", linewidth=1)
    ax.set(xlabel="number of draws", ylabel="G-ESS", xscale="log", yscale="log")
    return ax


def plot_history(data: Any, *, run: int = 0, ax: Any = None) -> Any:
    """An SMC run's G-ESS before resampling, step by step, with its threshold and marks where it resampled.

    Tempering chooses its steps to hold the G-ESS level, so its temperatures are drawn too, on a second axis.

    data
        An :class:`SMCResult`, or its ``to_arviz()``.
    run
        Which of several runs, from 0.
    ax
        As for :func:`plot_profile`.

    >>> import jax, numpyro_gess as ng
    >>> from numpyro_gess.experiments.models import volatility
    >>> result = ng.ParticleFilter(volatility, num_particles=100).run(jax.random.key(0), np.ones(5))
    >>> [line.get_label() for line in plot_history(result).lines]
    ['kish', 'resampled', 'threshold']
    """
    groups = groups_of(data) or {}
    if "smc_stats" not in groups:
        raise ValueError("plot_history needs the result of an SMC sampler, or its to_arviz()")
    runs = by_chain(groups["smc_stats"])
    if not -runs.sizes["chain"] <= run < runs.sizes["chain"]:
        raise IndexError(f"run={run}, but the runs are numbered from 0 to {runs.sizes['chain'] - 1}")
    history, ax = runs.isel(chain=run), axes_or_new(ax)
    used = history.isel(step=slice(int(history["num_steps"])))
    steps, sizes, resampled = (used[name].values for name in ("step", "gess", "resampled"))
    steps = np.array(list(map(plain, steps))) if steps.dtype.kind in "OU" and isinstance(steps[0], str) else steps
    if isinstance(index := used.get_index("step"), pd.PeriodIndex | pd.DatetimeIndex):
        steps = (index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)).to_numpy()
        ax.tick_params(axis="x", labelrotation=30)
    n = history.attrs.get("num_draws") or max(history.sizes["draw"], int(history["num_unique"].max()))
    (line,) = ax.plot(steps, sizes, linewidth=1)
    ax.plot(steps[resampled.astype(bool)], sizes[resampled.astype(bool)], "v", markersize=4, label="resampled")
    if not np.isnan(history["threshold"]):
        ax.axhline(float(history["threshold"]) * n, color="0.5", linestyle="--", linewidth=1, label="threshold")
    ax.set(xlabel="step", ylabel="G-ESS before resampling", ylim=(0, 1.05 * n))
    if steps.dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True)
    _labelled(ax, line, history.attrs["measure"])
    if "temperature" in used:
        _add_temperatures(ax, steps, used["temperature"].values)
    return ax


def _add_temperatures(ax: Any, steps: np.ndarray, temperatures: np.ndarray) -> None:
    right = ax.twinx()
    right.plot(steps, temperatures, "o-", color="C2", markersize=3, linewidth=1, label="temperature")
    right.set(ylabel="temperature", yscale="log", ylim=(min(temperatures.min(), 0.1) / 1.5, 1.5))
    right.grid(False)
    ax.legend(handles=[*ax.get_legend_handles_labels()[0], *right.lines], loc="lower right")


def _log_weights(data: Any, **where: Any) -> np.ndarray:
    return read_sample(data, needs_draws=False, **where).log_weights


def _labelled(ax: Any, line: Any, label: str | None) -> Any:
    if label is not None:
        text = plain(label)
        line.set_label(f" {text}" if text.startswith("_") else text)  # a legend skips "_names"
        ax.legend()
    return ax
