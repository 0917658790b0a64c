"""Telling copies of a draw from draws that are equal by chance."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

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


def _looks_continuous(distinct: np.ndarray) -> bool:
    """Enough values, which lie on no grid as counts and rounded numbers do."""
    gaps = np.diff(distinct[np.isfinite(distinct)].astype(float))
    if gaps.size < _FEWEST_VALUES:
        return False
    steps = gaps / gaps.min()
    return bool(np.mean(abs(steps - steps.round()) > 0.05) > 0.5)
