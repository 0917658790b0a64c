"""Finding the weights, and the draws that they belong to, in labelled containers."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from numpyro_gess._common import warn
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.measures.inputs import as_real_array, log_of_linear
from numpyro_gess.stats.read import arviz_compat, candidates, naming
from numpyro_gess.stats.read.foreign import weights_in
from numpyro_gess.stats.read.groups import ROOT, SCHEMA, is_result, result_groups
from numpyro_gess.stats.read.long_tables import refuse_long
from numpyro_gess.stats.read.unlabelled import Unlabelled
from numpyro_gess.stats.read.upgrade import upgraded

SampleDims = str | Sequence[Hashable] | None

_WEIGHT_GROUPS = ("weighted_posterior", "sample_stats", "particle_diagnostics")
_SIGNS_OF_ARVIZ = {"arviz_version", "creation_library", "inference_library"}


class Source(NamedTuple):
    """Labelled weights, the group that held them, and all groups of their container.

    ``log`` is None if nothing settles it; they are then taken as logs.
    """

    weights: xr.DataArray
    log: bool | None
    group: str
    groups: dict[str, xr.Dataset]

    @classmethod
    def of(cls, unlabelled: Unlabelled) -> Source:
        weights, groups = unlabelled.labelled()
        return cls(weights, unlabelled.log, ROOT, groups)

    def draws(self) -> xr.Dataset:
        if not self.groups:
            raise ValueError("weights alone cannot be summarised; add the draws with from_samples")
        if self.group == "particle_diagnostics":
            raise ValueError("smcx's posterior is already resampled, so these weights are not its own; use az.summary")
        own = self.group in ("weighted_posterior", "posterior", "prior", ROOT)
        home = self.group if own else "prior" if self.group.endswith("_prior") else "posterior"
        if home not in self.groups:
            raise ValueError(f"found weights in {self.group!r}, but no {home!r} group with their draws")
        if misfits := self.groups[home].attrs.get("misfits"):
            raise ValueError(f"{misfits} do not have one entry for each of the {self.weights.size} weights")
        draws = self.groups[home].drop_vars([self.weights.name] if own else [], errors="ignore")
        try:
            xr.align(draws, self.weights, join="exact", copy=False)
        except ValueError as error:
            raise ValueError(f"the weights and the draws do not have the same coordinates: {error}") from None
        return draws

    def log_weights(self) -> xr.DataArray:
        """The checked weights as float64 logs, in their own scale."""
        values = np.asarray(as_real_array(self.weights.values)[0])
        array_gess(values.ravel(), log=self.log)
        with np.errstate(divide="ignore"):
            return self.weights.copy(data=np.log(values) if self.log is False else values)

    def log_vector(self, dims: Sequence[Hashable]) -> np.ndarray:
        """The checked log-weights, up to a constant, as one float64 vector in the order of ``dims``."""
        if extra := [dim for dim in self.weights.dims if dim not in dims and self.weights.sizes[dim] > 1]:
            raise ValueError(f"the weights also vary over {extra}; select with coords=, or add them to sample_dims=")
        values = as_real_array(self.weights.transpose(*dims, ...).values)[0].ravel()
        array_gess(values, log=self.log)
        return np.asarray(log_of_linear(values) if self.log is False else values)


def groups_of(data: Any) -> dict[str, xr.Dataset] | None:
    """The groups of a result, Dataset, DataTree or InferenceData; None for anything else."""
    if is_result(data):
        return upgraded(result_groups(data))
    if isinstance(data, xr.Dataset):
        groups = {ROOT: data}
    elif isinstance(data, xr.DataTree):
        groups = {name: node.to_dataset() for name, node in data.children.items()}
        groups |= {ROOT: data.to_dataset()} if data.data_vars or not groups else {}
    elif type(data).__name__ == "InferenceData":
        groups = {name: data[name] for name in data.groups()}
    else:
        return None
    for attrs in (data.attrs, *(group.attrs for group in groups.values())):
        if attrs.get("gess_schema", SCHEMA) > SCHEMA:
            raise ValueError(f"this data has gess_schema {attrs['gess_schema']}; upgrade numpyro-gess to read it")
    return upgraded(groups)


def find(
    data: Any, group: str | None, var_name: str | None, log: bool | None, sites: Collection[str] = ()
) -> Source | Unlabelled:
    """The one reader: a ``Source`` if the weights are labelled. The ``sites`` of a model are never the weights."""
    log = None if log is None else bool(log)
    if (groups := groups_of(data)) is not None:
        return in_groups(groups, group, var_name, log, sites)
    if group is not None:
        raise ValueError(f"group={group!r} needs an InferenceData or a DataTree, got {type(data).__name__}")
    if isinstance(data, xr.DataArray):
        if var_name not in (None, data.name):
            raise ValueError(f"var_name={var_name!r} is not the name of this DataArray, {data.name!r}")
        return Source(data, naming.is_log_array(data, log), ROOT, {})
    unlabelled = weights_in(data, var_name, log, sites)
    if not isinstance(unlabelled.weights, xr.DataArray):
        return unlabelled
    draws = {name: x for name, x in unlabelled.draws.items() if isinstance(x, xr.DataArray)}
    is_whole = draws and len(draws) == len(unlabelled.draws)
    return Source(
        unlabelled.weights.rename("_weights"), unlabelled.log, ROOT, {ROOT: xr.Dataset(draws)} if is_whole else {}
    )


def find_labelled(
    data: Any, group: str | None, var_name: str | None, log: bool | None, sites: Collection[str] = ()
) -> Source:
    found = find(data, group, var_name, log, sites)
    return Source.of(found) if isinstance(found, Unlabelled) else found


def in_groups(
    groups: dict[str, xr.Dataset],
    group: str | None,
    var_name: str | None,
    log: bool | None,
    sites: Collection[str] = (),
) -> Source:
    if group in ("log_likelihood", "weighted_log_likelihood"):
        raise ValueError("log-likelihoods are not log-weights; for leave-one-out weights use loo_gess")
    searched = [group] if group else [*_WEIGHT_GROUPS, ROOT, "posterior"]
    present = [name for name in searched if name in groups]
    for name in present:
        dataset = groups[name]
        variable = var_name or _weights_in(dataset, name, sites, logs_only=name == "posterior" and not group)
        if variable in dataset.data_vars:
            is_ours = variable == dataset.attrs.get("log_weights_name")
            if not is_ours and dataset[variable].ndim == 1:
                refuse_long(dataset[variable], dataset.data_vars)
            if not (is_ours or var_name):
                _warn_of_rivals({home: groups[home] for home in present}, name, variable, log, sites)
            return Source(
                dataset[variable], log is not False if is_ours else naming.is_log(variable, log), name, groups
            )
    raise naming.NoWeightsError(_no_weights(groups, group, var_name))


def _warn_of_rivals(
    groups: dict[str, xr.Dataset], group: str, variable: Hashable, log: bool | None, sites: Collection[str]
) -> None:
    """A linear name in another group's draws is a parameter's, and no rival."""
    others = {
        name if home == group else f"{home}/{name}": (dataset[name], naming.is_log(name, None))
        for home, dataset in groups.items()
        for name in naming.ranked(name for name in dataset.data_vars if name not in sites)
        if (home, name) != (group, variable) and (home in (group, *_WEIGHT_GROUPS) or naming.is_log(name, None))
    }
    candidates.warn_of_rivals(variable, groups[group][variable], log, others)


def _weights_in(dataset: xr.Dataset, group: str, sites: Collection[str], *, logs_only: bool) -> Hashable | None:
    if (own := dataset.attrs.get("log_weights_name")) is not None:
        return own
    name = naming.weights_among(name for name in dataset.data_vars if name not in sites)
    if name is None or group in _WEIGHT_GROUPS:
        return name
    if "gess_schema" in dataset.attrs:  # every variable there is a model's
        return None
    if naming.is_log(name, None):
        return name
    if logs_only:
        return None
    values = dataset[name]
    others = [dim for dim in values.dims if dim not in ("chain", "draw", "sample") and values.sizes[dim] > 1]
    is_vector = bool(others) and bool({"draw", "sample"} & set(values.dims))
    if is_vector and not values.chunks and np.allclose(values.sum(others[-1:]), 1):  # a mixture's
        return None
    if is_vector or group != ROOT or _SIGNS_OF_ARVIZ & dataset.attrs.keys():
        warn(f"{name!r} is read as the draws' weights, but may be a model's parameter; confirm it with var_name=")
    return name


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
    if not var_name and any("gess_schema" in x.attrs for name, x in groups.items() if group in (None, name)):
        return (
            "found no weights: to_arviz() keeps them in weighted_posterior, and its posterior is resampled. Pass the "
            f"whole container, or az.extract(data, group='weighted_posterior') with its weights. There is {contents}"
        )
    wanted = f"no weights{f' named {var_name!r}' if var_name else ''}{f' in group {group!r}' if group else ''}"
    hint = f"; {naming.CHAINS_HAVE_NONE}" if "posterior" in groups and not (var_name or group) else ""
    return f"found {wanted}; say where they are with group= and var_name=. There is {contents or 'nothing'}{hint}"
