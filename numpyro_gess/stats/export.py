"""A result as labelled groups, and as the installed ArviZ's own container."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from numpyro_gess.stats import arviz_compat

SCHEMA = 1
_DRAW_DIMS = ("chain", "draw")


def is_result(data: Any) -> bool:
    """Results live a floor above, so they are known by their fields."""
    return all(hasattr(type(data), name) for name in ("to_arviz", "resample", "method"))


def result_groups(result: Any, coords: Mapping | None = None, dims: Mapping | None = None) -> dict[str, xr.Dataset]:
    """Every group of a result but the resampled ``posterior``."""
    weighted = _dataset(_by_run(result, result.samples), _DRAW_DIMS, coords, dims)
    weights_name = "log_weights"
    while weights_name in weighted:  # a model may have a site of that name
        weights_name += "_"
    weighted[weights_name] = _DRAW_DIMS, _by_run(result, result.log_weights)
    weighted = _with_index(weighted, _DRAW_DIMS).assign_attrs(method=result.method, log_weights_name=weights_name)
    groups = {"weighted_posterior": weighted}
    if result.observed:
        groups["observed_data"] = _dataset(jax.tree.map(np.atleast_1d, result.observed), (), coords, dims)
    if hasattr(result, "history"):
        stats = _dataset(_by_run(result, dict(result.history)), ("chain", "step"), None, None)
        stats["lineage"] = _DRAW_DIMS, _by_run(result, result.lineage)
        for name in ("log_evidence", "threshold", "num_steps", "failed_step"):
            stats[name] = "chain", _by_run(result, getattr(result, name))
        groups["smc_stats"] = _with_index(stats, _DRAW_DIMS).assign_attrs(measure=result.measure)
    for name in ("filtered_mean", "filtered_sd"):
        if moments := getattr(result, name, None):
            step_dims = {site: names[1:] if result.has_paths else names for site, names in (dims or {}).items()}
            groups[name] = _dataset(_by_run(result, moments), ("chain", "step"), coords, step_dims)
    return groups


def to_arviz(result: Any, resampled: Mapping[str, Any], coords: Mapping | None, dims: Mapping | None) -> Any:
    if unknown := set(dims or {}) - {*result.samples, *result.observed}:
        raise ValueError(f"dims names {sorted(unknown)}, which the result does not have")
    posterior = _dataset(_by_run(result, dict(resampled)), _DRAW_DIMS, coords, dims)
    groups = {"posterior": posterior, **result_groups(result, coords, dims)}
    attrs = {"gess_schema": SCHEMA, "inference_library": "numpyro_gess"}
    return arviz_compat.container({name: _without_slashes(g).assign_attrs(attrs) for name, g in groups.items()}, attrs)


def _by_run(result: Any, tree: Any) -> Any:
    single = np.ndim(result.log_weights) == 1
    return jax.tree.map(lambda leaf: np.array(leaf)[None] if single else np.array(leaf), tree)


def _dataset(
    sites: Mapping[str, Any], leading: tuple[str, ...], coords: Mapping | None, dims: Mapping | None
) -> xr.Dataset:
    variables = {}
    for path, values in jax.tree.leaves_with_path(dict(sites)):  # a deterministic site may be a pytree
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if name in leading:
            raise ValueError(f"the site {name!r} has the name of an ArviZ dimension; rename it")
        named, extra = list((dims or {}).get(name, ())), values.ndim - len(leading)
        if len(named) > extra:
            raise ValueError(f"dims gives {name!r} the dimensions {named}, but it has {extra}")
        variables[name] = (*leading, *named, *(f"{name}_dim_{i}" for i in range(len(named), extra))), values
    dataset = xr.Dataset(variables)
    dataset = dataset.assign_coords({dim: labels for dim, labels in (coords or {}).items() if dim in dataset.dims})
    return _with_index(dataset, dataset.dims)


def _with_index(dataset: xr.Dataset, dims: Any) -> xr.Dataset:
    origin = arviz_compat.setting_if_loaded("data.index_origin", 0)
    return dataset.assign_coords({d: np.arange(dataset.sizes[d]) + origin for d in dims if d not in dataset.coords})


def _without_slashes(dataset: xr.Dataset) -> xr.Dataset:
    """``handlers.scope`` puts "/" in names, which netCDF and DataTree read as a path."""
    return dataset.rename({name: str(name).replace("/", ".") for name in dataset.variables if "/" in str(name)})
