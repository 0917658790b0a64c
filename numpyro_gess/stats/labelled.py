"""G-ESS of anything that holds weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from numpyro_gess.measures.base import Measure, MeasureLike
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.measures.registry import is_single, resolve_many
from numpyro_gess.stats import arviz_compat, chunked
from numpyro_gess.stats.groups import is_result
from numpyro_gess.stats.sources import SampleDims, Source, find, groups_of, sample_dims_of


def gess(
    data: Any,
    measure: MeasureLike | Iterable[MeasureLike] = "kish",
    *,
    log: bool = True,
    relative: bool = False,
    axis: int | Sequence[int] | None = -1,
    sample_dims: SampleDims = None,
    group: str | None = None,
    var_name: str | None = None,
    nan_policy: str = "raise",
) -> Any:
    """A generalised effective sample size of the weights in ``data``; by default 1 / sum(w^2).

    The value lies in [1, N], is exactly N for equal weights, and ignores a constant added to the
    log-weights. A weight is zero only where its log is -inf.

    data
        An array of log-weights (linear with ``log=False``), normalised or not; a result; a DataArray,
        Dataset, DataTree or InferenceData; or another sampler's state. Masked entries are left out.
    measure
        A name, a measure object, or a function of normalised log-weights. A list gives a mapping by name.
    relative
        Divide by N.
    axis
        The axes of a plain array to reduce. NumPy in gives float64 NumPy out; JAX in gives JAX out.
    sample_dims
        The dimensions of labelled data or a result to pool; by default chain and draw, or sample.
        ``"draw"`` gives one value per chain. Other dimensions and their coordinates are kept.
    group, var_name
        Where the weights are, if not in ``weighted_posterior`` or ``sample_stats`` under a usual name.
        A variable called ``weights``, ``weight`` or ``importance_weights`` is read as linear.
    nan_policy
        NaN, +inf and all-zero weights raise ``ValueError``, or give NaN with ``"propagate"`` and under
        ``jit``. ``"omit"`` leaves NaN out.

    >>> import numpy as np
    >>> log_weights = np.log([0.5, 0.3, 0.15, 0.05])
    >>> {name: round(float(value), 3) for name, value in gess(log_weights, ["kish", "inv_max"]).items()}
    {'kish': 2.74, 'inv_max': 2.0}
    """
    options: dict[str, Any] = {"relative": relative, "nan_policy": nan_policy}
    if is_result(data) and sample_dims is None and group is None and var_name is None:
        return array_gess(data.log_weights, measure, axis=None if axis == -1 else axis, **options)
    found = find(data, group, var_name, log)
    if not isinstance(found, Source):
        if sample_dims is not None:
            raise ValueError("sample_dims needs labelled data; for a plain array use axis=")
        return array_gess(found[0], measure, log=found[1], axis=axis, **options)
    if axis != -1:
        raise ValueError("labelled data is reduced by name: use sample_dims= instead of axis=")
    dims = sample_dims_of(found.weights, sample_dims)
    by_name = _reduce(found.weights, dims, resolve_many(measure), log=found.log, **options)
    return next(iter(by_name.values())) if is_single(measure) else xr.Dataset(by_name)


def _reduce(
    weights: xr.DataArray, dims: Sequence[Hashable], measures: Mapping[str, Measure], **options: Any
) -> dict[str, xr.DataArray]:
    kept = [dim for dim in weights.dims if dim not in dims]
    coords = weights.coords.to_dataset().drop_dims(dims, errors="ignore").coords
    axes = weights.get_axis_num(list(dims))
    if weights.chunks is None:
        values = array_gess(weights.values, measures, axis=axes, **options)
    else:
        values = {label: chunked.lazy_gess(weights.data, m, axes, **options) for label, m in measures.items()}
    return {label: xr.DataArray(value, coords, kept, name=label) for label, value in values.items()}


def loo_gess(
    data: Any,
    measure: MeasureLike | Iterable[MeasureLike] = "kish",
    *,
    smoothed: bool | None = None,
    relative: bool = False,
    var_name: str | None = None,
    sample_dims: SampleDims = None,
    reff: float = 1.0,
) -> Any:
    """The G-ESS of each observation's leave-one-out weights, w = 1 / p(y_i | draw).

    ``data`` has a ``log_likelihood`` group, or is such a DataArray, or is a pointwise ``az.loo`` result
    of ArviZ 1.x, whose weights are already smoothed. ``smoothed=True`` applies ArviZ's PSIS with relative
    efficiency ``reff``. The result keeps the observations' dimensions; it ignores MCMC autocorrelation.

    >>> import numpy as np
    >>> log_likelihood = xr.DataArray(np.log([[[0.5, 0.1], [0.5, 0.3]]]), dims=("chain", "draw", "obs"))
    >>> loo_gess(log_likelihood).values.round(2)
    array([2. , 1.6])
    """
    groups = groups_of(data)
    if groups is None and not isinstance(data, xr.DataArray):
        if smoothed is False:
            raise ValueError("a loo result has only smoothed weights; for raw ones pass the log_likelihood")
        return gess(data, measure, relative=relative, sample_dims=sample_dims)
    log_weights = -(data if groups is None else _log_likelihood(groups, var_name))
    if smoothed:
        dims = sample_dims_of(log_weights, sample_dims)
        gess(log_weights, sample_dims=dims)  # PSIS would hide what is wrong with them
        log_weights = xr.apply_ufunc(
            lambda values: arviz_compat.psis(values.ravel().astype(float), reff)[0].reshape(values.shape),
            log_weights.compute(),
            input_core_dims=[dims],
            output_core_dims=[dims],
            vectorize=True,
        )
    return gess(log_weights, measure, relative=relative, sample_dims=sample_dims)


def _log_likelihood(groups: Mapping[str, xr.Dataset], var_name: str | None) -> xr.DataArray:
    dataset = groups.get("log_likelihood", groups.get("/"))
    if dataset is None:
        raise ValueError(f"there is no log_likelihood group, only {list(groups)}")
    names = [name for name in dataset.data_vars if var_name in (None, name)]
    if len(names) != 1:
        raise ValueError(f"choose one log-likelihood with var_name=, from {list(dataset.data_vars)}")
    return dataset[names[0]]
