"""Telling copies of a draw from draws that are equal by chance."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import special

_FEWEST_VALUES = 10


def families_of(samples: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray | None:
    """Labels ``(..., 1, N)`` of equal draws, if a continuous variable shows them to be copies."""
    if not samples or any(isinstance(values, jax.core.Tracer) for values in samples.values()):
        return None
    arrays = [np.asarray(values) for values in samples.values()]
    dims = [f"axis {axis}" for axis in range(len(shape))]
    draws = xr.Dataset(
        {i: ([*dims, *(f"{i} {j}" for j in range(x.ndim - len(dims)))], x) for i, x in enumerate(arrays)}
    )
    labels = labels_in(draws, dims)
    return None if labels is None else labels.values[..., None, :]


def error_of_mean_weight(log_weights: np.ndarray, families: np.ndarray) -> np.ndarray:
    """Relative to that mean, for each row, where copies count as one draw."""
    n = log_weights.shape[-1]
    terms, errors = special.softmax(log_weights, -1).reshape(-1, n) - 1 / n, []
    for labels, row in zip(families.reshape(-1, n), terms, strict=True):
        spread = 1 - np.sum((np.bincount(labels) / n) ** 2)
        errors.append(math.sqrt(np.sum(np.bincount(labels, row) ** 2) / spread) if spread > 0 else math.nan)
    return np.reshape(errors, log_weights.shape[:-1]).astype(log_weights.dtype)


def labels_in(draws: xr.Dataset, dims: Sequence[Hashable], *, are_known: bool = False) -> xr.DataArray | None:
    """The same along ``dims`` of labelled draws. With ``are_known``, any equal draws are copies."""
    usable = (x for x in draws.data_vars.values() if x.dtype.kind in "fiub" and x.size and set(dims) <= set(x.dims))
    variables = [x.variable.transpose(*dims, ...) for x in usable]
    if not variables:
        return None
    shape = variables[0].shape[: len(dims)]
    size = int(np.prod(shape))
    if not are_known:
        firsts = (x.isel(dict.fromkeys(x.dims[len(dims) :], 0)) for x in variables if x.dtype.kind == "f")
        distinct = [np.unique(first.values) for first in firsts]
        if not any(map(_looks_continuous, distinct)) or max(map(len, distinct)) > 0.95 * size:
            return None
    labels = np.zeros(size, int)
    for variable in variables:
        rows = np.column_stack([labels, variable.values.reshape(size, -1)]).astype(float) + 0.0  # -0.0 is 0.0
        as_bytes = np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}")[:, 0]
        labels = np.unique(as_bytes, return_inverse=True)[1]
    return xr.DataArray(labels.reshape(shape), dims=dims)


def _are_long(numbers: np.ndarray) -> bool:
    return bool(np.mean([not math.isclose(x, float(f"{x:.4g}"), rel_tol=2e-6) for x in numbers]) >= 0.5)


def _looks_continuous(distinct: np.ndarray) -> bool:
    """Values that lie on no grid, as counts and rounded numbers do. A few must also be too long to have been typed."""
    values = distinct[np.isfinite(distinct)].astype(float)
    gaps = np.diff(values)
    if gaps.size < _FEWEST_VALUES:
        return gaps.size > 1 and _are_long(values) and _are_long(gaps / gaps.min())
    steps = gaps / gaps.min()
    return bool(np.mean(abs(steps - steps.round()) > 0.05) > 0.5)
