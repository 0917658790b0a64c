"""The ``.gess`` accessor of DataArray, Dataset and DataTree."""

from __future__ import annotations

from typing import Any

import pandas as pd
import xarray as xr

from numpyro_gess.stats.arviz import tables
from numpyro_gess.stats.ess import labelled
from numpyro_gess.stats.verdict import diagnosis


class GessAccessor:
    """``data.gess(...)``, ``data.gess.summary(...)`` and ``data.gess.diagnose(...)``: the functions as methods.

    >>> xr.DataArray([0.0, 0.0, -float("inf")], dims="draw").gess("inv_max").item()
    2.0
    """

    def __init__(self, data: Any) -> None:
        self._data = data

    def gess(self, *args: Any, **options: Any) -> Any:
        return labelled.gess(self._data, *args, **options)

    __call__ = gess

    def summary(self, *args: Any, **options: Any) -> pd.DataFrame:
        return tables.summary(self._data, *args, **options)

    def diagnose(self, **options: Any) -> diagnosis.Diagnosis:
        return diagnosis.diagnose(self._data, **options)


def _accessor_or_variable(data: Any) -> Any:
    """A variable called "gess", as in ``smc_stats``, keeps its attribute."""
    return data["gess"] if "gess" in getattr(data, "data_vars", ()) else GessAccessor(data)


for _register in (xr.register_dataarray_accessor, xr.register_dataset_accessor, xr.register_datatree_accessor):
    _register("gess")(_accessor_or_variable)
