"""Weights in pandas: a table of draws with a weight column, or anesthetic's, which has them in its index."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from numpyro_gess.stats.read import candidates, naming
from numpyro_gess.stats.read.columns import in_columns, no_weights
from numpyro_gess.stats.read.long_tables import refuse_long
from numpyro_gess.stats.read.unlabelled import Unlabelled, is_place

_NESTED_RECORDS = ("logL_birth", "nlive", "insertion")  # anesthetic's bookkeeping, which is no variable


def in_pandas(
    data: pd.Series | pd.DataFrame, var_name: str | None, log: bool | None, sites: Collection[str]
) -> Unlabelled:
    levels = {name: np.asarray(data.index.get_level_values(name)) for name in data.index.names if name is not None}
    places = {name: values for name, values in levels.items() if is_place(name)}
    indexed = {name: levels[name] for name in levels if name == var_name or naming.weights_among([name])}
    if isinstance(data, pd.Series) and not indexed:
        if var_name not in (None, "x" if data.name is None else data.name):
            raise ValueError(f"there is no column {var_name!r} among {[data.name]}")
        return Unlabelled(data, naming.is_log_array(data, log), places)
    columns = {name: _values(x) for name, (_, x) in zip(_names(data), pd.DataFrame(data).items(), strict=True)}
    unlabelled: Unlabelled | None
    if indexed and var_name in (None, *indexed):
        columns = {name: x for name, x in columns.items() if name not in _NESTED_RECORDS}
        rivals = () if hasattr(type(data), "get_weights") else columns.keys() - sites  # anesthetic has none
        unlabelled = _by_level(indexed, places | columns, var_name, log, rivals)
    else:
        unlabelled = in_columns(places | columns, var_name, log, sites)
    if unlabelled is None:
        is_named = any(not str(name).isdigit() for name in columns)
        return Unlabelled(data, log, unless_matrix=no_weights(list(columns)) if is_named else None)
    labels = {name or f"level {i}": data.index.get_level_values(i) for i, name in enumerate(data.index.names)}
    refuse_long(unlabelled.weights, labels | columns)
    if (names := _names(data)).has_duplicates:
        raise ValueError(f"the columns {list(names[names.duplicated()])} occur more than once")
    return unlabelled._replace(dependence="serial") if type(data).__name__ == "MCMCSamples" else unlabelled


def _by_level(
    levels: dict[Any, Any], columns: dict[Any, Any], var_name: str | None, log: bool | None, rivals: Collection[Any]
) -> Unlabelled:
    """Weights in the index come before the columns, of which ``rivals`` might hold weights too."""
    name = var_name or naming.ranked(levels)[0]
    if var_name is None:
        others = {other: (columns[other], naming.is_log(other, None)) for other in naming.ranked(rivals)}
        candidates.warn_of_rivals(name, levels[name], log, others)
    return Unlabelled(levels[name], naming.is_log(name, log), columns)


def _names(data: pd.Series | pd.DataFrame) -> pd.Index:
    if isinstance(data, pd.Series):
        return pd.Index(["x" if data.name is None else data.name])
    return data.columns.get_level_values(0) if "labels" in data.columns.names else data.columns


def _values(column: pd.Series) -> np.ndarray:
    has_gaps = column.dtype.kind in "fiub" and column.hasnans
    return column.to_numpy(float, na_value=np.nan) if has_gaps else column.to_numpy()
