"""Plots of a filter's states and residuals over time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from numpyro_gess.stats.display.canvas import axes_or_new, plain
from numpyro_gess.stats.estimators import weighted
from numpyro_gess.stats.read.sources import groups_of


def plot_states(
    data: Any, var_name: str, *, index: Any = (), prob: float = 0.9, times: Any = None, ax: Any = None
) -> Any:
    """A site's mean over time, in a band.

    Whole paths, as from ``smooth``, give the smoothed mean and quantiles. Otherwise it is the filtered mean, and the
    band is that of a Gaussian with the filtered sd. Several runs are pooled by their evidence.

    data
        A :class:`FilterResult`, or its ``to_arviz()``.
    var_name, index
        A site of the step, and which of its entries if it has several.
    prob
        The probability that the band holds at each time.
    times
        The horizontal coordinates; by default the container's, or the steps' numbers.
    ax
        As for :func:`plot_profile`.

    >>> import jax, numpyro_gess as ng
    >>> from numpyro_gess.experiments.models import volatility
    >>> result = ng.ParticleFilter(volatility, num_particles=100).run(jax.random.key(0), np.ones(5))
    >>> plot_states(result, "x").lines[0].get_label()
    'filtered'
    """
    groups, tail = groups_of(data) or {}, _tail(prob)
    means, sds = (_series(groups, group, var_name, index) for group in ("filtered_mean", "filtered_sd"))
    draws = groups["weighted_posterior"]
    weights = special.softmax(draws[draws.attrs["log_weights_name"]].values.astype(float))
    if var_name in draws and draws[var_name].ndim > groups["filtered_mean"][var_name].ndim:
        paths = draws[var_name].values[:, :, :, *np.ravel(index).astype(int)][weights > 0].astype(float)
        label, mean = "smoothed", weights[weights > 0] @ paths
        low, high = weighted.interval(paths.T, weights[weights > 0] / weights.max(), "eti", prob).T
    else:
        shares = weights.sum(1)
        means, sds, shares = means.values[shares > 0], sds.values[shares > 0], shares[shares > 0]
        label, mean = "filtered", shares @ means
        low, high = mean + np.outer([1, -1], special.ndtri(tail) * np.sqrt(shares @ (sds**2 + (means - mean) ** 2)))
    times = _times(groups["filtered_mean"], times, ax := axes_or_new(ax))
    (line,) = ax.plot(times, mean, label=label)
    ax.fill_between(times, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(ylabel=_label(var_name, index))
    ax.legend()
    return ax


def plot_residuals(
    data: Any, var_name: str | None = None, *, index: Any = (), prob: float = 0.9, times: Any = None, ax: Any = None
) -> Any:
    """The Gaussian quantile of each observation's ``pit``. Under the model these are independent and standard.

    data
        A :class:`FilterResult` with ``keep_predictions``, or its ``to_arviz()``. Of several runs, the first is shown.
    var_name, index
        An observed site, if there are several, and which of its entries.
    prob
        The share of the points that the band should hold.
    times, ax
        As for :func:`plot_states`.

    >>> import jax, numpyro_gess as ng
    >>> from numpyro_gess.experiments.models import volatility
    >>> sampler = ng.ParticleFilter(volatility, num_particles=100, keep_predictions=True)
    >>> len(plot_residuals(sampler.run(jax.random.key(0), np.ones(5))).lines[0].get_ydata())
    5
    """
    groups, edge = groups_of(data) or {}, special.ndtri(_tail(prob))
    if "pit" not in groups:
        raise ValueError("plot_residuals needs the result of a filter or of SMC2 with keep_predictions=True")
    var_name = var_name or (str(next(iter(groups["pit"]))) if len(groups["pit"]) == 1 else None)
    residuals, ax = special.ndtri(_series(groups, "pit", var_name, index).values[0]), axes_or_new(ax)
    ax.plot(_times(groups["pit"], times, ax), residuals, ".")
    ax.axhspan(edge, -edge, color="0.5", alpha=0.15, linewidth=0)
    ax.axhline(0, color="0.5", linewidth=1)
    ax.set(ylabel=f"residual of {_label(var_name, index)}")
    return ax


def _series(groups: Mapping[str, xr.Dataset], group: str, name: str | None, index: Any) -> xr.DataArray:
    """One entry of a site, by (chain, step)."""
    if group not in groups:
        raise ValueError("this plot needs the result of a filter or of SMC2, or its to_arviz()")
    if name not in groups[group]:
        raise ValueError(f"var_name must be one of {list(groups[group])}, got {name!r}")
    site = groups[group][name]
    if np.size(index) != site.ndim - 2:
        raise ValueError(f"{name!r} has the shape {site.shape[2:]} at each step; choose one entry with index=")
    return site[:, :, *np.ravel(index).astype(int)]


def _times(group: xr.Dataset, given: Any, ax: Any) -> Any:
    """The horizontal coordinates. Whole numbers get whole ticks."""
    own = next((x for x in group.coords.values() if x.dims == ("step",) and x.name != "step"), group["step"])
    times = pd.Index(own.values if given is None else given)
    if len(times) != group.sizes["step"]:
        raise ValueError(f"times has {len(times)} entries, but there are {group.sizes['step']} steps")
    ax.set(xlabel=plain(own.name) if given is None else ax.get_xlabel())
    if pd.api.types.is_integer_dtype(times):
        ax.locator_params(axis="x", integer=True)
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    return list(map(plain, times)) if pd.api.types.is_string_dtype(times) else times.to_numpy()


def _tail(prob: float) -> float:
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, got {prob}")
    return (1 - prob) / 2


def _label(name: str | None, index: Any) -> str:
    return plain(f"{name}{np.ravel(index).tolist() or ''}")
