"""The differences between ArviZ 0.x and 1.x. ArviZ is loaded only by these calls."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr


def arviz() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)  # 0.23 announces 1.0
        import arviz

    return arviz


def is_legacy() -> bool:
    return arviz().__version__.startswith("0.")


def setting(name: str, default: Any) -> Any:
    """An entry of ``rcParams``, or ``default`` where this generation has none."""
    return arviz().rcParams.get(name, default)


def setting_if_loaded(name: str, default: Any) -> Any:
    """The same, without loading ArviZ: nobody can have changed a setting before it is loaded."""
    return setting(name, default) if sys.modules.keys() & {"arviz", "arviz_base"} else default


def container(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Any:
    if is_legacy():
        return arviz().InferenceData(attrs=attrs, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def interval_names(kind: str, prob: float) -> list[str]:
    if is_legacy():
        return [f"{kind}_{100 * tail:g}%" for tail in ((1 - prob) / 2, 1 - (1 - prob) / 2)]
    return [f"{kind}{int(prob * 100)}_{end}" for end in ("lb", "ub")]


def tail_length(count: int, reff: float = 1.0) -> int:
    return int(min(count / 5, 3 * (count / reff) ** 0.5))


def psis(log_weights: np.ndarray, reff: float = 1.0) -> tuple[np.ndarray, float]:
    """Pareto-smoothed log-weights and k-hat, for one vector. k-hat is NaN where there is no tail to fit."""
    ascending = np.sort(log_weights)
    tail = tail_length(len(ascending), reff)
    if tail < 5 or ascending[-1] == ascending[-tail]:
        return log_weights, np.nan
    # 1.x takes log-likelihoods and negates them, without promising to. The wrong sign turns the order round.
    for sign in (1, -1) if is_legacy() else (-1, 1):
        smoothed, k_hat = _psislw(sign * np.array(log_weights, float), reff)
        if not smoothed[np.argmax(log_weights)] < smoothed[np.argmin(log_weights)]:
            return smoothed, k_hat
    raise RuntimeError(f"the PSIS of ArviZ {arviz().__version__} does not keep the order of the weights")


def _psislw(values: np.ndarray, reff: float) -> tuple[np.ndarray, float]:
    with np.errstate(all="ignore"):
        if is_legacy():
            smoothed, k_hat = arviz().psislw(values, reff)
        else:
            smoothed, k_hat = xr.DataArray(values, dims="draw").azstats.psislw(dim="draw", r_eff=reff)
    return np.asarray(smoothed), float(k_hat)
