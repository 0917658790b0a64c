"""The weights among named columns, be they a dict's, a DataFrame's or a structured array's."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from numpyro_gess._common import warn
from numpyro_gess.stats.read import candidates, naming
from numpyro_gess.stats.read.unlabelled import Unlabelled

# The log-densities of the target and of the approximation: by ADVI, Laplace and Pathfinder.
_STAN_PAIRS = (("log_p__", "log_g__"), ("log_p__", "log_q__"), ("lp__", "lp_approx__"))
_STAN_RATIOS = {f"{target} - {proposal}": (target, proposal) for target, proposal in _STAN_PAIRS}
_STAN_RECORDS = {"path__", *(name for pair in _STAN_PAIRS for name in pair)}
_ULTRANEST_RECORDS = ("logw", "upoints", "bootstrapped_weights")


def in_columns(
    columns: Mapping[Any, Any], var_name: Hashable | None, log: bool | None, sites: Collection[str] = ()
) -> Unlabelled | None:
    """One column as the weights and the others as their draws; None if no column has a name for weights."""
    if var_name is None:
        columns = {str(name).lower() if str(name).lower() in _STAN_RECORDS else name: x for name, x in columns.items()}
    ratios = {name: np.subtract(columns[p], columns[q]) for name, (p, q) in _STAN_RATIOS.items() if _has(columns, p, q)}
    if var_name is not None and var_name not in {**columns, **ratios}:
        raise ValueError(f"there is no column {var_name!r} among {list(columns)}")
    if var_name is None and _is_of_ultranest(columns):
        columns, var_name = {name: x for name, x in columns.items() if name not in _ULTRANEST_RECORDS}, "weights"
    named = naming.ranked(name for name in columns if name not in sites)
    linear = [name for name in named if not naming.is_log(name, None)]
    preferred = [*(name for name in named if name not in linear), *ratios, *linear]
    name = var_name or candidates.choose({**columns, **ratios}, preferred, log)
    if name is None:
        return None
    if name in ratios:
        return _of_stan(columns, ratios[name], _STAN_RATIOS[str(name)])
    if var_name is None and name in linear and "lp__" in columns:
        warn(f"{name!r} is read as the draws' weights, but may be a model's parameter; confirm it with var_name=")
    return Unlabelled(columns[name], naming.is_log(name, log), {key: x for key, x in columns.items() if key != name})


def no_weights(names: Collection[Hashable]) -> str:
    listed = ", ".join(map(repr, list(names)[:30])) + (", ..." if len(names) > 30 else "")
    hint = (
        "Stan's MCMC draws have none"
        if "accept_stat__" in names
        else "say which holds them with var_name=, and if they are logs with log=. "
        "Equally weighted draws, such as a forecast's, need only NumPy or az.summary"
    )
    return f"found no weights among the columns {listed}; {hint}"


def _has(columns: Mapping[Any, Any], *names: str) -> bool:
    return all(name in columns for name in names)


def _is_of_ultranest(columns: Mapping[Any, Any]) -> bool:
    """Its ``logw`` is the prior volume, which ``weights`` multiplies by the likelihood."""
    if not _has(columns, "weights", "logw", "logl"):
        return False
    weights, volume, likelihood = (columns[name] for name in ("weights", "logw", "logl"))
    is_aligned = np.shape(weights) == np.shape(volume) == np.shape(likelihood)
    return is_aligned and not candidates.disagree(weights, False, np.add(volume, likelihood), True)


def _of_stan(columns: Mapping[Any, Any], log_ratios: Any, pair: tuple[str, str]) -> Unlabelled:
    draws = {name: x for name, x in columns.items() if name not in _STAN_RECORDS}
    target, proposal = (np.asarray(columns[name]) for name in pair)
    if "lp_approx__" in pair:
        _refuse_resampled([x.ravel() for x in map(np.asarray, (target, proposal, *draws.values()))])
    is_mean = (target == 0) & (proposal == 0)  # ADVI's first row, which is no draw
    return Unlabelled(np.ma.masked_array(log_ratios, is_mean) if is_mean.any() else log_ratios, True, draws)


def _refuse_resampled(columns: list[np.ndarray]) -> None:
    """Pathfinder keeps the log-densities of the draws that it has resampled. Only their copies show that it has."""
    rows = pd.DataFrame({place: x for place, x in enumerate(columns) if x.size == columns[0].size})
    copies = int(rows.duplicated().sum())
    advice = "weighting them again would be wrong; run Pathfinder with psis_resample=false"
    if copies > 0.02 * len(rows):
        raise ValueError(f"{copies} of these {len(rows)} draws are copies, so they are already resampled, and {advice}")
    if copies or len(rows) < 500:  # rounding makes a few, and a short resample may have none
        warn(f"if these draws are resampled, as Pathfinder's are by default, {advice}")
