"""Finding the weights, and the draws that they belong to, in labelled containers."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.measures.inputs import as_real_array, log_of_linear
from numpyro_gess.stats import arviz_compat
from numpyro_gess.stats.foreign import LINEAR_NAMES, LOG_NAMES, foreign_weights
from numpyro_gess.stats.groups import SCHEMA, is_result, result_groups
from numpyro_gess.stats.upgrade import upgraded

SampleDims = str | Sequence[Hashable] | None

_WEIGHT_GROUPS = ("weighted_posterior", "sample_stats", "particle_diagnostics")
_ROOT = "/"


class Source(NamedTuple):
    """Labelled weights, the group that held them, and all groups of their container."""

    weights: xr.DataArray
    log: bool
    group: str
    groups: dict[str, xr.Dataset]

    def draws(self) -> xr.Dataset:
        if not self.groups:
            raise ValueError("weights alone cannot be summarised; add the draws with from_samples")
        if self.group == "particle_diagnostics":
            raise ValueError("smcx's posterior is already resampled, so these weights are not its own; use az.summary")
        own = self.group in ("weighted_posterior", "posterior", "prior", _ROOT)
        home = self.group if own else "prior" if self.group.endswith("_prior") else "posterior"
        if home not in self.groups:
            raise ValueError(f"found weights in {self.group!r}, but no {home!r} group with their draws")
        return self.groups[home].drop_vars([self.weights.name] if own else [])

    def aligned_draws(self, draws: xr.Dataset | None = None) -> xr.Dataset:
        draws = self.draws() if draws is None else draws
        try:
            xr.align(draws, self.weights, join="exact", copy=False)
        except ValueError as error:
            raise ValueError(f"the weights and the draws do not have the same coordinates: {error}") from None
        return draws

    def log_vector(self, dims: Sequence[Hashable]) -> np.ndarray:
        """The checked log-weights as one float64 vector, in the order of ``dims``."""
        if extra := [dim for dim in self.weights.dims if dim not in dims and self.weights.sizes[dim] > 1]:
            raise ValueError(f"the weights also vary over {extra}; select one set, or add these to sample_dims")
        values = as_real_array(self.weights.transpose(*dims, ...).values)[0].ravel()
        array_gess(values, log=self.log)
        return np.asarray(values if self.log else log_of_linear(values))


def groups_of(data: Any) -> dict[str, xr.Dataset] | None:
    """The groups of a result, Dataset, DataTree or InferenceData; None for anything else."""
    if is_result(data):
        return upgraded(result_groups(data))
    if isinstance(data, xr.Dataset):
        groups = {_ROOT: data}
    elif isinstance(data, xr.DataTree):
        groups = {name: node.to_dataset() for name, node in data.children.items()} or {_ROOT: data.to_dataset()}
    elif type(data).__name__ == "InferenceData":
        groups = {name: data[name] for name in data.groups()}
    else:
        return None
    for attrs in (data.attrs, *(group.attrs for group in groups.values())):
        if attrs.get("gess_schema", SCHEMA) > SCHEMA:
            raise ValueError(f"this data has gess_schema {attrs['gess_schema']}; upgrade numpyro-gess to read it")
    return upgraded(groups)


def find(data: Any, group: str | None, var_name: str | None, log: bool) -> Source | tuple[Any, bool]:
    """A ``Source`` if the weights in ``data`` are labelled, else the bare array and whether it holds logs."""
    groups = groups_of(data)
    if groups is None:
        if group is not None:
            raise ValueError(f"group={group!r} needs an InferenceData or a DataTree, got {type(data).__name__}")
        values, log = foreign_weights(data, var_name, log)
        return Source(values, log, _ROOT, {}) if isinstance(values, xr.DataArray) else (values, log)
    if group == "log_likelihood":
        raise ValueError("log-likelihoods are not log-weights; for leave-one-out weights use loo_gess")
    searched = [group] if group else [*_WEIGHT_GROUPS, _ROOT, *(["posterior"] if var_name else [])]
    for name in filter(groups.__contains__, searched):
        dataset = groups[name]
        known = (dataset.attrs.get("log_weights_name"), *LOG_NAMES, *LINEAR_NAMES)
        for variable in [var_name] if var_name else known:
            if variable in dataset.data_vars:
                return Source(dataset[variable], log and variable not in LINEAR_NAMES, name, groups)
    raise ValueError(_no_weights(groups, group, var_name))


def find_labelled(data: Any, group: str | None, var_name: str | None, log: bool) -> Source:
    """As ``find``, with a bare vector labelled as draws."""
    found = find(data, group, var_name, log)
    if isinstance(found, Source):
        return found
    values, log = found
    if np.ndim(values) != 1:
        raise ValueError(f"expected one vector of weights, got shape {np.shape(values)}; select a row")
    vector = values.compressed() if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    return Source(xr.DataArray(vector, dims="draw"), log, _ROOT, {})


def sample_dims_of(array: xr.DataArray, sample_dims: SampleDims) -> tuple[Hashable, ...]:
    if sample_dims is not None:
        dims = _as_tuple(sample_dims)
        if not dims or not set(dims) <= set(array.dims):
            raise ValueError(f"sample_dims {list(dims)} must be among the weights' dimensions {list(array.dims)}")
        return dims
    configured = _as_tuple(arviz_compat.setting_if_loaded("data.sample_dims", ("chain", "draw")))
    for dims in (configured, ("chain", "draw"), ("sample",), ("__sample__",), ("draw",), ("particle",)):
        if set(dims) <= set(array.dims):
            return dims
    if array.ndim == 1:
        return array.dims
    raise ValueError(f"cannot tell which of {list(array.dims)} index the draws; pass sample_dims=")


def _as_tuple(dims: str | Sequence[Hashable]) -> tuple[Hashable, ...]:
    return (dims,) if isinstance(dims, str) else tuple(dims)


def _no_weights(groups: dict[str, xr.Dataset], group: str | None, var_name: str | None) -> str:
    contents = "; ".join(f"{name}: {', '.join(map(str, dataset.data_vars))}" for name, dataset in groups.items())
    if {"beta", "log_marginal_likelihood"} <= set(groups.get("sample_stats", ())) and not var_name:
        return f"PyMC's sample_smc returns draws that are already resampled, so they carry no weights ({contents})"
    wanted = f"no weights{f' named {var_name!r}' if var_name else ''}{f' in group {group!r}' if group else ''}"
    return f"found {wanted}; say where they are with group= and var_name=. There is {contents or 'nothing'}"
