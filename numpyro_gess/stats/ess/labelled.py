"""G-ESS of anything that holds weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from numpyro_gess._common import warn
from numpyro_gess.measures.base import Measure, MeasureLike
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.measures.registry import is_single, resolve_many
from numpyro_gess.stats.ess import chunked
from numpyro_gess.stats.read.groups import is_result
from numpyro_gess.stats.read.naming import log_follows_name
from numpyro_gess.stats.read.sources import SampleDims, Source, find, sample_dims_of
from numpyro_gess.stats.read.unlabelled import Unlabelled


@log_follows_name
def gess(
    data: Any,
    measure: MeasureLike | Iterable[MeasureLike] = "kish",
    *,
    log: bool | None = True,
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
        An array of weights, normalised or not; a result; a DataArray, Dataset, DataTree or InferenceData; a dict or
        a table with a weight column; ``(draws, log_weights)``; or another sampler's output. Masked entries are left
        out. Named columns without weights, or a tuple of two arrays of one shape, are a matrix, with a warning.
    log
        Whether the weights are logs. If it is not given their name decides: ``weights``, ``weight`` and
        ``importance_weights`` are linear. Weights without a telling name are logs, with a warning if they look linear.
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
        return array_gess(data.log_weights, measure, log=log is not False, axis=None if axis == -1 else axis, **options)
    found = find(data, group, var_name, log)
    if isinstance(found, Unlabelled):
        if found.unless_matrix and sample_dims is None:
            if axis == -1:
                warn(f"{found.unless_matrix}. It is read as a matrix of weights; an axis= other than -1 confirms that")
            found = Unlabelled(data, log)
        if isinstance(data, pd.DataFrame) and found.weights is not data and axis != -1:
            raise ValueError("a table of draws has one vector of weights: use sample_dims= instead of axis=")
        if sample_dims is None:
            return array_gess(found.weights, measure, log=found.log, axis=axis, **options)
        if not found.draws:
            raise ValueError("sample_dims needs labelled data; for a plain array use axis=")
        found = Source.of(found)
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
