"""The G-ESS of leave-one-out weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from numpyro_gess._common import warn
from numpyro_gess.measures.base import MeasureLike
from numpyro_gess.stats.ess.labelled import gess
from numpyro_gess.stats.estimators import copies
from numpyro_gess.stats.read import arviz_compat
from numpyro_gess.stats.read.groups import ROOT
from numpyro_gess.stats.read.naming import NoWeightsError
from numpyro_gess.stats.read.sources import SampleDims, groups_of, in_groups, sample_dims_of

_FEW_REJECTIONS = 0.2


def loo_gess(
    data: Any,
    measure: MeasureLike | Iterable[MeasureLike] = "kish",
    *,
    smoothed: bool | None = None,
    relative: bool = False,
    var_name: str | None = None,
    sample_dims: SampleDims = None,
    reff: float = 1.0,
    log: bool | None = None,
) -> Any:
    """The G-ESS of each observation's leave-one-out weights, w / p(y_i | draw), where w is the draw's own weight.

    Copies of a draw count as one draw with the sum of their weights. The result keeps the observations' dimensions.
    It ignores MCMC autocorrelation, and with it a chain's occasional rejections.

    data
        A container with a ``log_likelihood`` group; such a DataArray; or a pointwise ``az.loo`` result of ArviZ 1.x,
        whose weights are already smoothed. A container's weights are found as in :func:`gess`; without any, w is 1.
        A plain array is refused, since it could be either the log-likelihood or the weights.
    smoothed, reff
        True applies ArviZ's PSIS, with relative efficiency ``reff``.
    var_name
        Which log-likelihood, if there are several.
    measure, relative, sample_dims, log
        As for :func:`gess`. ``log`` describes the draws' own weights.

    >>> log_likelihood = xr.DataArray(np.log([[[0.5, 0.1], [0.5, 0.3]]]), dims=("chain", "draw", "obs"))
    >>> loo_gess(log_likelihood).values.round(2)
    array([2. , 1.6])
    """
    groups = {ROOT: data.to_dataset(name=data.name or "y")} if isinstance(data, xr.DataArray) else groups_of(data)
    if groups is None:
        is_loo = hasattr(data, "elpd_loo") or (hasattr(data, "log_weights") and not hasattr(data, "__array__"))
        if not is_loo:
            raise TypeError(
                f"loo_gess needs to know the axes of a log-likelihood, which this {type(data).__name__} does not name; "
                "pass a DataArray with the dimensions chain and draw. For weights that are ready, use gess"
            )
        if smoothed is False:
            raise ValueError("a loo result has only smoothed weights; for raw ones pass the log_likelihood")
        _warn_of_copies(getattr(data, "log_weights", None), sample_dims)
        return gess(data, measure, relative=relative, sample_dims=sample_dims, log=log)
    ratios, labels = _ratios(groups, var_name, log, sample_dims)
    dims = sample_dims_of(ratios, sample_dims)
    if smoothed or labels is not None:
        gess(ratios, sample_dims=dims, log=True).compute()  # merging and PSIS would hide what is wrong with them
    if labels is not None:
        ratios = _by_row(_merged, dims, ratios, labels)
    if smoothed:
        ratios = _by_row(lambda row: _smoothed(row, reff), dims, ratios)
    return gess(ratios, measure, relative=relative, sample_dims=dims, log=True)


def _ratios(
    groups: dict[str, xr.Dataset], var_name: str | None, log: bool | None, sample_dims: SampleDims
) -> tuple[xr.DataArray, xr.DataArray | None]:
    """The log-ratios, and labels that are equal for copies if there are any."""
    is_resampled = {"posterior", "weighted_posterior"} <= groups.keys() and "weighted_log_likelihood" not in groups
    home = next((name for name in ("weighted_log_likelihood", "log_likelihood", ROOT) if name in groups), None)
    if home is None:
        raise ValueError(f"there is no log_likelihood group, only {list(groups)}; to_arviz(model=...) adds one")
    if groups[home].attrs.get("is_predictive"):
        raise ValueError("a filter's terms are one-step predictive densities, which need no leave-one-out weights")
    try:
        source = in_groups(groups, None, None, log)
    except NoWeightsError:
        if log is not None:
            raise ValueError("log= describes the draws' own weights, but these draws have none") from None
        source = None
    terms = _chosen(groups[home].drop_vars([source.weights.name] if source and source.group == home else []), var_name)
    dims = _all_sample_dims(terms, sample_dims)
    draws = groups.get("posterior" if is_resampled or "weighted_posterior" not in groups else "weighted_posterior")
    if draws is None or any(draws.sizes.get(dim) != terms.sizes[dim] for dim in dims):
        draws = _fingerprint(terms, dims)
    if source is None:
        labels = copies.labels_in(draws, dims)
        return -terms, None if labels is None or _are_rejections(labels) else labels
    weights = source.log_weights()
    if is_resampled:
        return -terms, copies.labels_in(draws, dims, are_known=bool(weights.min() < weights.max()))
    try:
        xr.align(terms, weights, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"the weights and the log-likelihood do not have the same coordinates: {error}") from None
    return (-terms + weights).where(weights != -np.inf, -np.inf), copies.labels_in(draws, dims)


def _chosen(dataset: xr.Dataset, var_name: str | None) -> xr.DataArray:
    names = [name for name in dataset.data_vars if var_name in (None, name)]
    if len(names) != 1:
        raise ValueError(f"choose one log-likelihood with var_name=, from {list(dataset.data_vars)}")
    return dataset[names[0]]


def _all_sample_dims(terms: xr.DataArray, sample_dims: SampleDims) -> tuple[Hashable, ...]:
    dims = sample_dims_of(terms, sample_dims)
    return ("chain", *dims) if "chain" in terms.dims and "chain" not in dims else dims


def _fingerprint(terms: xr.DataArray, dims: Sequence[Hashable]) -> xr.Dataset:
    """One number for each draw, which stands in for it."""
    shape = {dim: size for dim, size in terms.sizes.items() if dim not in dims}
    factors = xr.DataArray(np.random.default_rng(0).uniform(1, 2, tuple(shape.values())), dims=tuple(shape))
    return (terms * factors).sum(list(shape)).compute().to_dataset(name="fingerprint")


def _are_rejections(labels: xr.DataArray) -> bool:
    """Few repeats, each straight after its original: that is a Markov chain's autocorrelation."""
    repeats = labels.size - np.unique(labels).size
    return bool(np.sum(np.diff(labels.values) == 0) == repeats < _FEW_REJECTIONS * labels.size)


def _warn_of_copies(log_weights: Any, sample_dims: SampleDims) -> None:
    if isinstance(log_weights, xr.DataArray):
        dims = _all_sample_dims(log_weights, sample_dims)
        first = log_weights.isel({dim: 0 for dim in log_weights.dims if dim not in dims}, drop=True)
        labels = copies.labels_in(first.to_dataset(name="first"), dims)
        if labels is not None and np.unique(labels).size < (1 - _FEW_REJECTIONS) * labels.size:
            warn("many of these draws are copies, which a loo result counts as new; pass the container instead")


def _by_row(function: Any, dims: Sequence[Hashable], *arrays: xr.DataArray) -> xr.DataArray:
    def on_flat(*blocks: np.ndarray) -> np.ndarray:
        return function(*(block.ravel() for block in blocks)).reshape(blocks[0].shape)

    loaded, core = [array.compute() for array in arrays], [list(dims)]
    return xr.apply_ufunc(on_flat, *loaded, input_core_dims=core * len(arrays), output_core_dims=core, vectorize=True)


def _merged(log_ratios: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each draw's copies summed into one entry. Zeros keep N as it was."""
    merged = np.full(log_ratios.size, -np.inf)
    np.logaddexp.at(merged, np.unique(labels, return_inverse=True)[1], log_ratios.astype(float))
    return merged


def _smoothed(log_ratios: np.ndarray, reff: float) -> np.ndarray:
    smooth, alive = log_ratios.astype(float), log_ratios > -np.inf
    smooth[alive] = arviz_compat.psis(smooth[alive], reff)[0]
    return smooth
