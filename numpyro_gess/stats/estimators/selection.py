"""ArviZ's rules for choosing variables and labelling their rows."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np
import xarray as xr

from numpyro_gess._common import warn

_VALUES_AT_A_TIME = 2**18


def select_variables(names: list[str], var_names: str | Iterable[str] | None, filter_vars: str | None) -> list[str]:
    """``filter_vars`` is None, "like" or "regex". A leading "~" excludes, and then keeps all the rest."""
    if filter_vars not in (None, "like", "regex"):
        raise ValueError(f"filter_vars must be None, 'like' or 'regex', got {filter_vars!r}")
    if var_names is None:
        return names
    patterns = [var_names] if isinstance(var_names, str) else list(var_names)

    def matches(pattern: str, name: str) -> bool:
        if filter_vars == "regex":
            return re.search(pattern, name) is not None
        return pattern in name if filter_vars == "like" else pattern == name

    if excluded := [pattern[1:] for pattern in patterns if pattern.startswith("~") and pattern not in names]:
        if idle := [pattern for pattern in excluded if not any(matches(pattern, name) for name in names)]:
            warn(f"no variable matches {idle}, so nothing is excluded for it")
        return [name for name in names if not any(matches(pattern, name) for pattern in excluded)]
    if filter_vars:
        return [name for name in names if any(matches(pattern, name) for pattern in patterns)]
    if missing := [pattern for pattern in patterns if pattern not in names]:
        raise KeyError(f"var_names {missing} are not among {names}")
    return list(dict.fromkeys(patterns))


def row_labels(variable: xr.DataArray, sample_dims: Sequence[Hashable]) -> list[str]:
    labels = [variable[dim].values for dim in variable.dims if dim not in sample_dims]
    if not labels:
        return [str(variable.name)]
    return [f"{variable.name}[{', '.join(f'{label}' for label in cell)}]" for cell in itertools.product(*labels)]


def row_blocks(variable: xr.DataArray, sample_dims: Sequence[Hashable]) -> Iterator[np.ndarray]:
    """The variable's scalars as float64 rows ``(k, N)``, in label order, a bounded number at a time."""
    if variable.dtype.kind not in "fiub":
        raise ValueError(f"variable {variable.name!r} holds {variable.dtype}, not numbers; leave it out with var_names")
    if not set(sample_dims) <= set(variable.dims):
        raise ValueError(f"variable {variable.name!r} lacks the weights' dimensions {list(sample_dims)}")
    n = int(np.prod([variable.sizes[dim] for dim in sample_dims]))
    ordered, step = variable.transpose(..., *sample_dims), max(_VALUES_AT_A_TIME // n, 1)
    pieces: Iterable[xr.DataArray] = [ordered]
    if ordered.chunks and ordered.ndim > len(sample_dims) and ordered.size:  # Dask: load a slab at a time
        slab = max(16 * _VALUES_AT_A_TIME * len(ordered) // ordered.size, 1)
        pieces = (ordered[start : start + slab] for start in range(0, len(ordered), slab))
    for piece in pieces:
        rows = piece.values.reshape(-1, n)
        for start in range(0, len(rows), step):
            yield np.ascontiguousarray(rows[start : start + step], float)
