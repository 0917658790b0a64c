"""A result as the installed ArviZ's own container."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

from numpyro_gess.stats import arviz_compat
from numpyro_gess.stats.groups import DRAW_DIMS, SCHEMA, as_dataset, by_run, result_groups


def to_arviz(result: Any, resampled: Mapping[str, Any], coords: Mapping | None, dims: Mapping | None) -> Any:
    if unknown := set(dims or {}) - {*result.samples, *result.observed}:
        raise ValueError(f"dims names {sorted(unknown)}, which the result does not have")
    posterior = as_dataset(by_run(result, dict(resampled)), DRAW_DIMS, coords, dims)
    groups = {"posterior": posterior, **result_groups(result, coords, dims)}
    attrs = {"gess_schema": SCHEMA, "inference_library": "numpyro_gess"}
    copies = {name: _without_slashes(group).copy(deep=True).assign_attrs(attrs) for name, group in groups.items()}
    return arviz_compat.container(copies, attrs)


def _without_slashes(dataset: xr.Dataset) -> xr.Dataset:
    """``handlers.scope`` puts "/" in names, which netCDF and DataTree read as a path."""
    return dataset.rename({name: str(name).replace("/", ".") for name in dataset.variables if "/" in str(name)})
