"""A result as labelled groups. docs/arviz.md describes them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from numpyro_gess.stats.read import arviz_compat

SCHEMA = 2
ROOT = "/"
INPUTS = "inputs_hash"  # the signal by which runs show that they answer one question
DRAW_DIMS = ("chain", "draw")
SERIES = (
    "filtered_mean",
    "filtered_sd",
    "predicted_mean",
    "predicted_sd",
    "pit",
)  # a filter's fields, by site and step


def is_result(data: Any) -> bool:
    """Results live a floor above, so they are known by their fields."""
    return all(hasattr(type(data), name) for name in ("to_arviz", "resample", "method"))


def result_groups(result: Any, dims: Mapping = {}, step_dims: Mapping = {}) -> dict[str, xr.Dataset]:
    """Every group of a result but the resampled ``posterior``. They share its memory.

    ``dims`` names the axes of the samples and the data, and ``step_dims`` those of one step of a filter.
    """
    refuse_to_pool(result)
    weighted = as_dataset(by_run(result, result.samples), DRAW_DIMS, dims)
    for name in set(result.angles) & set(weighted.data_vars):
        weighted[name].attrs["circular"] = 1
    count = {"num_draws": np.shape(result.log_weights)[-1]}
    weights_name = "log_weights"
    while weights_name in weighted:  # a model may have a site of that name
        weights_name += "_"
    weighted[weights_name] = DRAW_DIMS, by_run(result, result.log_weights)
    attrs = {"method": result.method, "dependence": result.dependence or "unknown", "cures": json.dumps(result.cures)}
    attrs |= {"guided": json.dumps(guided)} if (guided := getattr(result, "guided", ())) else {}
    groups = {
        "weighted_posterior": _with_index(weighted, DRAW_DIMS).assign_attrs(
            attrs, log_weights_name=weights_name, **count
        ),
        "run_stats": _run_stats(result),
    }
    if result.observed:
        groups["observed_data"] = as_dataset(jax.tree.map(np.atleast_1d, result.observed), (), dims)
    if result.effective_draws:
        groups["effective_draws"] = as_dataset(by_run(result, result.effective_draws), ("chain",), dims)
    if hasattr(result, "history"):
        stats = as_dataset(by_run(result, dict(result.history)), ("chain", "step"), {})
        stats["lineage"] = DRAW_DIMS, by_run(result, result.lineage)
        for name in ("log_evidence", "threshold", "num_steps", "failed_step"):
            stats[name] = "chain", by_run(result, getattr(result, name))
        groups["smc_stats"] = _with_index(stats, DRAW_DIMS).assign_attrs(measure=result.measure, **count)
    if by_unit := getattr(result, "by_unit", None):
        groups["unit_stats"] = as_dataset(by_run(result, by_unit), ("chain", "unit"), {})
    for name in SERIES:
        if moments := getattr(result, name, None):
            groups[name] = as_dataset(by_run(result, moments), ("chain", "step"), step_dims)
    return groups


def refuse_to_pool(result: Any) -> None:
    hashes = result.signals.get(INPUTS, 0)
    if not isinstance(hashes, jax.core.Tracer) and np.ptp(np.asarray(hashes)):
        raise ValueError(
            "this result was vmapped over different data or arguments, so its rows are no runs to pool; "
            "take one of them with jax.tree.map(lambda leaf: leaf[i], result)"
        )


def _run_stats(result: Any) -> xr.Dataset:
    runs = np.shape(result.log_weights)[:-1]
    numbers = {"log_evidence": result.log_evidence, "log_evidence_se": result.log_evidence_se, **result.signals}
    stats = xr.Dataset({name: ("chain", np.broadcast_to(x, runs).reshape(-1)) for name, x in numbers.items()})
    if result.families is not None:
        stats["families"] = ("chain", "level", "draw"), by_run(result, result.families)
    return _with_index(stats, stats.dims)


def by_run(result: Any, tree: Any) -> Any:
    single = np.ndim(result.log_weights) == 1
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None] if single else np.asarray(leaf), tree)


def as_dataset(sites: Mapping[str, Any], leading: tuple[str, ...], dims: Mapping) -> xr.Dataset:
    """``dims`` lists a site's first axes after the ``leading`` ones. The rest, and any None, get ArviZ's names."""
    variables: dict[str, Any] = {}
    for path, values in jax.tree.leaves_with_path(dict(sites)):  # a deterministic site may be a pytree
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if name in leading:
            raise ValueError(f"the site {name!r} has the name of an ArviZ dimension; rename it")
        if name in variables:
            raise ValueError(f"two sites are called {name!r} once nested names are joined by dots; rename one")
        named, extra = list(dims.get(name, ())), values.ndim - len(leading)
        if len(named) > extra:
            raise ValueError(f"dims gives {name!r} the dimensions {named}, but it has {extra}")
        named += [None] * (extra - len(named))
        variables[name] = (
            (*leading, *(f"{name}_dim_{i}" if dim is None else dim for i, dim in enumerate(named))),
            values,
        )
    if leading and (clashes := variables.keys() & {dim for axes, _ in variables.values() for dim in axes}):
        raise ValueError(f"the site {min(clashes)!r} has the name of a site's dimension; rename it")
    dataset = xr.Dataset(variables)
    return _with_index(dataset, dataset.dims)


def _with_index(dataset: xr.Dataset, dims: Any) -> xr.Dataset:
    origin = arviz_compat.setting_if_loaded("data.index_origin", 0)
    return dataset.assign_coords({d: np.arange(dataset.sizes[d]) + origin for d in dims if d not in dataset.coords})
