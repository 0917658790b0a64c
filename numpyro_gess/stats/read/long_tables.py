"""Noticing a long table, whose row for each draw and variable would count every weight several times."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from numpyro_gess._common import warn
from numpyro_gess.stats.read import naming

_NAMES_OF_VARIABLES = ("variable", "parameter", "name", "key")


def refuse_long(weights: Any, columns: Mapping[Any, Any]) -> None:
    """Raises if a column of labels shows the table to be long, or warns if they are mere numbers."""
    weights = _vector(weights)
    if weights is None or weights.dtype.kind not in "fiu":
        return
    for name, column in columns.items():
        labels = _vector(column)
        if labels is None or labels.size != weights.size or labels.dtype.kind in "fc":
            continue
        is_text, groups = isinstance(labels[0], str), pd.factorize(labels, use_na_sentinel=False)[0]
        is_melted = is_text and naming.plain(name) in _NAMES_OF_VARIABLES and "value" in map(naming.plain, columns)
        advice = "pivot it to one row for each draw and one column for each variable"
        if naming.plain(name) == "draw" and _are_shared(weights, groups):
            raise ValueError(f"this looks like a long table, with several rows of the same chain and draw; {advice}")
        if groups.max() and (is_melted or _are_repeated(weights, groups)):
            message = f"this looks like a long table, which repeats each draw's weight for every {name!r}; {advice}"
            if is_text:
                raise ValueError(message)
            warn(message)  # a grid may have a variable that the weights ignore


def _vector(column: Any) -> np.ndarray | None:
    """The column's scalars, unless it is empty, lazy, JAX's, or of more dimensions."""
    is_table_like = isinstance(column, np.ndarray | list | pd.Series | pd.Index | xr.DataArray)
    if not is_table_like or getattr(column, "chunks", None) or getattr(column, "ndim", 1) != 1 or not len(column):
        return None
    values = pd.Series(column).to_numpy() if isinstance(column, list) else np.asarray(column)
    return values if pd.api.types.is_scalar(values[0]) else None


def _are_shared(weights: np.ndarray, groups: np.ndarray) -> bool:
    """Whether every group has several rows of one weight, which differs between groups."""
    one_each = weights[np.unique(groups, return_index=True)[1]]
    is_telling = np.bincount(groups).min() > 1 and np.unique(one_each).size > 2
    return bool(is_telling) and np.array_equal(one_each[groups], weights, equal_nan=True)


def _are_repeated(weights: np.ndarray, groups: np.ndarray) -> bool:
    """Whether every group has the same weights, in any order."""
    sizes = np.bincount(groups)
    if np.ptp(sizes):
        return False
    by_group = weights[np.lexsort((weights, groups))].reshape(sizes.size, -1)
    is_telling = np.unique(by_group[0]).size > 2  # a few values can fall evenly by chance
    return is_telling and np.array_equal(by_group[1:], by_group[:-1], equal_nan=True)
