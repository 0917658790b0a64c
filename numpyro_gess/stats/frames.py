"""Weights in pandas: a table of draws with a weight column, or anesthetic's, which has them in its index."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from numpyro_gess.stats import naming
from numpyro_gess.stats.groups import DRAW_DIMS
from numpyro_gess.stats.held import Held

_NESTED_RECORDS = ("logL_birth", "nlive", "insertion")  # anesthetic's bookkeeping, which is no variable


def in_pandas(data: pd.Series | pd.DataFrame, var_name: str | None, log: bool | None, sites: Collection[str]) -> Held:
    levels = {name: np.asarray(data.index.get_level_values(name)) for name in data.index.names if name is not None}
    columns = _columns(data)
    name = var_name or naming.weights_among(levels) or naming.weights_among(c for c in columns if c not in sites)
    if name is not None and name not in {**levels, **columns}:
        raise ValueError(f"there is no column {name!r} among {list(columns)}")
    places = {level: values for level, values in levels.items() if naming.plain(level) in DRAW_DIMS}
    if isinstance(data, pd.Series) and name not in levels:
        return Held(data, naming.is_log_array(data, log), places)
    if name is None:
        return Held(data, log)
    weights = columns.pop(name) if name in columns else levels[name]
    draws = {label: x for label, x in columns.items() if not (name in levels and label in _NESTED_RECORDS)}
    dependence = "serial" if type(data).__name__ == "MCMCSamples" else "independent"
    return Held(weights, naming.is_log(name, log), places | draws, dependence=dependence)


def _columns(data: pd.Series | pd.DataFrame) -> dict[Hashable, Any]:
    if isinstance(data, pd.Series):
        return {"x" if data.name is None else data.name: _values(data)}
    names = data.columns.get_level_values(0) if "labels" in data.columns.names else data.columns
    if names.has_duplicates and naming.weights_among(dict.fromkeys([*names, *data.index.names])) is not None:
        raise ValueError(f"the columns {list(names[names.duplicated()])} occur more than once")
    return {name: _values(column) for name, (_, column) in zip(names, pd.DataFrame(data).items(), strict=True)}


def _values(column: pd.Series) -> np.ndarray:
    has_gaps = column.dtype.kind in "fiub" and column.hasnans
    return column.to_numpy(float, na_value=np.nan) if has_gaps else column.to_numpy()
