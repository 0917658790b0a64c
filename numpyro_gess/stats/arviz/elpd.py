"""A table of folds as the installed ArviZ's own ``ELPDData``."""

from __future__ import annotations

import importlib
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from numpyro_gess.stats.arviz.rounding import Table
from numpyro_gess.stats.estimators import tails
from numpyro_gess.stats.read import arviz_compat


def as_elpd_data(table: pd.DataFrame, num_draws: int, **lfo_settings: int) -> Any:
    """``table`` has a row for each fold. Its ``lpd`` is the fold's log predictive density under the whole fit.

    ArviZ judges folds by k-hat alone. So that of a tempered fold is 0, as after ``az.reloo``, and that of a fold that
    cannot be trusted is at least 1.
    """
    scores, good_k, is_trusted = table["elpd"], tails.limit_for(num_draws), table["trusted"]
    final = table.pop("final_pareto_k").fillna(0).clip(upper=good_k)
    pareto_k = _labelled(final.where(is_trusted, np.fmax(table["pareto_k"], 1)).rename("pareto_k"))
    total, error = float(scores.sum(skipna=False)), math.sqrt(len(scores) * scores.var(ddof=0, skipna=False))
    penalty = float(table.pop("lpd").sum()) - total
    sizes = {"n_samples": num_draws, "n_data_points": len(table), "warning": not is_trusted.all()}
    rest = {"pareto_k": pareto_k, "scale": "log", "good_k": good_k}
    if arviz_compat.is_legacy():  # which knows no leave-future-out, and reads its fields in this order
        fields = {"elpd_loo": total, "se": error, "p_loo": penalty, **sizes, "loo_i": _labelled(scores.rename("loo_i"))}
        fields |= {**rest, **lfo_settings, "folds": Table(table)}
        return arviz_compat.arviz().ELPDData(list(fields.values()), list(fields))
    fields = {"elpd": total, "se": error, "p": penalty, **sizes, "elpd_i": _labelled(scores), **rest}
    classes = importlib.import_module("arviz_stats.utils")
    kind = getattr(classes, "ELPDDataLFO" if lfo_settings else "ELPDDataLOO", None)
    if kind is None:  # before 1.3 one class served all kinds
        data = classes.ELPDData(kind="loo", **fields)
    elif lfo_settings:
        tempered = table.index[table["method"] == "tempering"].to_numpy()
        data = kind(**fields, **lfo_settings, refits=tempered, n_refits=len(tempered))
    else:
        data = kind(**fields)
    data.folds = Table(table)
    return data


def _labelled(column: pd.Series) -> xr.DataArray:
    """Several axes stay apart unless some of their entries are missing."""
    index = column.index
    if isinstance(index, pd.MultiIndex) and len(index) == math.prod(index.levshape):
        return xr.DataArray.from_series(column)
    labels = pd.Index(map(str, index), name="observation") if isinstance(index, pd.MultiIndex) else index
    return xr.DataArray(column.to_numpy(float), {labels.name: labels.to_numpy()}, labels.name, name=column.name)
