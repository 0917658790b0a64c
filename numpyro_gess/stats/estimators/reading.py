"""From whatever holds weights to one sample, in the same way for tables, verdicts and plots."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from numpyro_gess.stats.estimators.chains import check_dependence
from numpyro_gess.stats.estimators.sample import WeightedSample
from numpyro_gess.stats.read.sources import SampleDims, find_labelled, sample_dims_of
from numpyro_gess.stats.read.unlabelled import only

OPTIONS = ("coords", "sample_dims", "group", "var_name", "log", "nan_policy", "dependence")


def read_sample(
    data: Any,
    *,
    coords: Mapping[str, Any] | None = None,
    sample_dims: SampleDims = None,
    group: str | None = None,
    var_name: str | None = None,
    log: bool | None = None,
    nan_policy: str = "raise",
    dependence: str | None = None,
    needs_draws: bool = True,
    sites: Collection[str] = (),
) -> WeightedSample:
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', got {nan_policy!r}")
    check_dependence(dependence)
    source = find_labelled(data, group, var_name, log, sites)
    weights, dims = source.weights, sample_dims_of(source.weights, sample_dims)
    try:
        draws = source.draws()
    except ValueError:
        if needs_draws:
            raise
        draws = None
    both = _selected([weights] if draws is None else [weights, draws], dims, coords or {})
    if nan_policy == "omit" and both[0].isnull().any():
        kept = both[0].notnull().all([dim for dim in both[0].dims if dim not in dims])
        both, dims = [only(part, kept, dims) for part in both], dims if len(dims) == 1 else ("sample",)
    if (order := _order_of_stacked(both[0], dims)) is not None:
        both = [part.isel({dims[0]: order}) for part in both]
    return WeightedSample(source._replace(weights=both[0]), dims, None if draws is None else both[1], dependence)


def _selected(parts: list[Any], dims: tuple[Hashable, ...], coords: Mapping[str, Any]) -> list[Any]:
    known = [{*part.dims, *part.coords} for part in parts]
    if unknown := [name for name in coords if name not in set.union(*known)]:
        raise KeyError(f"coords {unknown} are not among the dimensions {list(parts[-1].dims)}")
    for name, pick in coords.items():
        # One chain stays a dimension of length one.
        picks = [pick] if name in dims and np.isscalar(pick) else pick
        parts = [_pick(part, name, picks) if name in names else part for part, names in zip(parts, known, strict=True)]
    return parts


def _pick(part: Any, name: str, picks: Any) -> Any:
    if name in part.dims or part[name].ndim != 1 or isinstance(picks, slice):
        return part.sel({name: picks})
    if not (is_picked := np.isin(part[name], picks)).any():  # such as the chains of stacked draws
        raise KeyError(f"{name} has no label {picks!r}")
    return part.isel({part[name].dims[0]: is_picked})


def _order_of_stacked(weights: xr.DataArray, dims: tuple[Hashable, ...]) -> np.ndarray | None:
    """Errors along a Markov chain need its draws in order, and ``az.extract`` may shuffle them."""
    if not all(name in weights.coords and weights[name].dims == dims for name in ("chain", "draw")):
        return None
    order = np.lexsort((weights["draw"].values, np.unique(weights["chain"], return_inverse=True)[1]))
    return order if (np.diff(order) != 1).any() else None
