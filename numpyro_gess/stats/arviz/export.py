"""A result as the installed ArviZ's own container."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from numpyro_gess.stats.arviz import model_groups
from numpyro_gess.stats.arviz.model_groups import Evaluation
from numpyro_gess.stats.read import arviz_compat
from numpyro_gess.stats.read.groups import DRAW_DIMS, SCHEMA, as_dataset, result_groups

_FIRST_SCHEMA = 1  # its readers would misread a log_likelihood, and nothing else


class _Axes(NamedTuple):
    """The names of each site's axes: whole, within one step, and as the result holds it. ``time`` is a filter's."""

    whole: dict[str, list]
    of_step: dict[str, list]
    stored: dict[str, list]
    time: str | None


def to_arviz(
    result: Any, resampled: Mapping[str, Any], coords: Mapping, dims: Mapping, evaluation: Evaluation | None
) -> Any:
    """``resampled`` holds arrays (chain, draw, ...)."""
    axes, present = _axes(result, dims, evaluation), {}
    if evaluation:
        result = replace(result, observed={**evaluation.observed, **_in_whole_shape(result.observed, evaluation)})
    own = result_groups(result, axes.stored, axes.of_step)
    groups = {"posterior": as_dataset(resampled, DRAW_DIMS, axes.stored)}
    groups |= {name: group.copy(deep=True) for name, group in own.items()}
    if evaluation:
        groups, present = groups | model_groups.model_groups(evaluation, axes.whole), evaluation.present
        if axes.time:
            groups["log_likelihood"], present = model_groups.one_step_terms(result, evaluation, axes.time)
    groups = _with_coords(groups, coords, axes.time)
    for name in groups.keys() & model_groups.LIKELIHOODS:
        groups[name] = model_groups.without_absent(groups[name], present)
    attrs = {
        "gess_schema": SCHEMA if "log_likelihood" in groups else _FIRST_SCHEMA,
        "inference_library": "numpyro_gess",
    }
    return arviz_compat.container({name: _without_slashes(x).assign_attrs(attrs) for name, x in groups.items()}, attrs)


def _in_whole_shape(observed: Mapping[str, Any], evaluation: Evaluation) -> dict[str, Any]:
    return {name: x for name, x in observed.items() if x.shape == evaluation.observed[name].shape}


def _axes(result: Any, given: Mapping[str, Any], evaluation: Evaluation | None) -> _Axes:
    of_model = evaluation.dims if evaluation else {}
    if unknown := set(given) - {*result.samples, *result.observed, *of_model}:
        raise ValueError(f"dims names {sorted(unknown)}, which the result does not have")
    given = {name: [names] if isinstance(names, str) else list(names) for name, names in given.items()}
    of_steps = list(getattr(result, "filtered_mean", ()))
    series = evaluation.series if evaluation else [*of_steps, *(result.observed if len(result.observed) == 1 else ())]
    series = [*series, *(getattr(result, "pit", None) or ())]
    last_only = [] if getattr(result, "has_paths", True) else of_steps
    time = None
    if hasattr(result, "filtered_mean"):
        time = next((given[name][0] for name in series if given.get(name) and name not in last_only), "step")
    whole = {name: [time, *names] if name in series else names for name, names in of_model.items()}
    for name, names in given.items():
        names = [time, *names] if name in last_only else names
        whole[name] = [*names, *whole.get(name, [])[len(names) :]]
    of_step = {name: whole[name][1:] for name in (*of_steps, *(getattr(result, "pit", None) or ())) if name in whole}
    return _Axes(whole, of_step, whole | {name: of_step[name] for name in last_only if name in of_step}, time)


def _with_coords(groups: dict[str, xr.Dataset], coords: Mapping, time: str | None) -> dict[str, xr.Dataset]:
    known = list(dict.fromkeys(str(dim) for group in groups.values() for dim in group.dims))
    if unknown := [dim for dim in coords if dim not in known]:
        raise ValueError(f"coords names {unknown}, but the dimensions are {known}; dims= or model= names more")

    def labelled(group: xr.Dataset) -> xr.Dataset:
        labels = {dim: x for dim, x in coords.items() if dim in group.dims}
        if "draw" in labels and group.sizes["draw"] < groups["posterior"].sizes["draw"]:
            labels["draw"] = labels["draw"][: group.sizes["draw"]]
        for dim, index in labels.items():
            if len(index) != group.sizes[dim]:
                raise ValueError(f"coords gives {dim!r} {len(index)} labels, but it has {group.sizes[dim]} entries")
        if time in coords and time not in group.dims and group.sizes.get("step") == len(coords[time]):
            group = group.assign_coords({time: ("step", np.asarray(coords[time]))})
        return group.assign_coords({dim: _along(dim, x) for dim, x in labels.items()})

    return {name: labelled(group) for name, group in groups.items()}


def _along(dim: str, labels: Any) -> Any:
    """Labels that have a name of their own would otherwise make a dimension of it."""
    return (
        labels
        if isinstance(labels, pd.MultiIndex)
        else (dim, labels if isinstance(labels, pd.Index) else np.asarray(labels))
    )


def _without_slashes(dataset: xr.Dataset) -> xr.Dataset:
    """``handlers.scope`` puts "/" in names, which netCDF and DataTree read as a path."""
    names = {*dataset.variables, *dataset.dims}
    return dataset.rename({name: str(name).replace("/", ".") for name in names if "/" in str(name)})
