"""ArviZ-style summary tables that honour the weights."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from numpyro_gess.measures.base import MeasureLike
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.measures.registry import DEFAULT_MEASURES, resolve_many
from numpyro_gess.stats import arviz_compat, weighted
from numpyro_gess.stats.rounding import rounded
from numpyro_gess.stats.selection import row_blocks, row_labels, select_variables
from numpyro_gess.stats.sources import SampleDims, Source, find_labelled, sample_dims_of
from numpyro_gess.stats.verdict import pareto_k


def summary(
    data: Any,
    var_names: str | Iterable[str] | None = None,
    *,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    sample_dims: SampleDims = None,
    ci_prob: float | None = None,
    ci_kind: str | None = None,
    measures: MeasureLike | Iterable[MeasureLike] = DEFAULT_MEASURES,
    round_to: int | str | None = "auto",
    kind: str = "all",
    group: str | None = None,
    var_name: str | None = None,
    log: bool = True,
) -> pd.DataFrame:
    """A table like ``az.summary``, with its selection arguments, row labels and rcParams, but weighted.

    ``kind="stats"`` gives the mean m = sum w h, the sd, sqrt(sum w (h - m)^2 / (1 - sum w^2)), and the
    interval. ``kind="diagnostics"`` gives ``mcse_mean``; ``ess_mean``, sum w (h - m)^2 / sum w^2 (h - m)^2
    (NaN for a constant); ``gess_<name>`` for each of ``measures``; and ``pareto_k``.

    For independent draws ``mcse_mean`` is sqrt(sum w^2 (h - m)^2). SMC particles are dependent: there it
    comes from the runs if there are several, else from the genealogy, and is NaN once fewer than ten
    effective families are left. Draws of zero weight have no effect. ``group``, ``var_name`` and ``log``
    locate the weights, as in :func:`gess`; ``round_to="none"`` keeps all digits.

    >>> from numpyro_gess import from_samples
    >>> table = summary(from_samples({"x": [0, 1]}, np.log([0.9, 0.1])), round_to=2, measures="kish")
    >>> table.loc["x", ["mean", "gess_kish"]].tolist()
    [0.1, 1.22]
    """
    ci_prob = arviz_compat.setting("stats.ci_prob", None) if ci_prob is None else ci_prob
    ci_kind = arviz_compat.setting("stats.ci_kind", "hdi") if ci_kind is None else ci_kind
    if kind not in ("all", "stats", "diagnostics"):
        raise ValueError(f"kind must be 'all', 'stats' or 'diagnostics', got {kind!r}")
    if ci_kind not in ("eti", "hdi") or not 0 < ci_prob <= 1:
        raise ValueError(f"ci_kind must be 'eti' or 'hdi' and ci_prob in (0, 1], got {ci_kind!r} and {ci_prob}")
    by_name = resolve_many(measures)
    source = find_labelled(data, group, var_name, log)
    dims = sample_dims_of(source.weights, sample_dims)
    source, draws = _restricted(source, coords or {}, dims)
    log_weights = source.log_vector(dims)
    weights = np.exp(log_weights - log_weights.max())
    alive = weights > 0
    families, fewest = _families(source, dims)

    interval_names = arviz_compat.interval_names(ci_kind, ci_prob)
    stats, errors = ["mean", "sd", *interval_names], ["mcse_mean", "ess_mean"]
    columns = {"all": stats + errors, "stats": stats, "diagnostics": errors}[kind]
    labels, blocks = [], [np.empty((0, len(columns)))]
    for name in select_variables([str(name) for name in draws.data_vars], var_names, filter_vars):
        labels += row_labels(draws[name], dims)
        for block in row_blocks(draws[name], dims):
            rows = block if alive.all() else block.compress(alive, axis=1)
            with np.errstate(all="ignore"):
                cells = weighted.moments(rows, weights[alive], None if families is None else families[alive], fewest)
                if kind != "diagnostics":
                    ends = weighted.interval(rows, weights[alive], ci_kind, ci_prob)
                    cells.update(zip(interval_names, ends.T, strict=True))
            blocks.append(np.column_stack([cells[column] for column in columns]))
    table = pd.DataFrame(np.vstack(blocks), labels, columns)
    if kind != "stats":
        sizes = array_gess(log_weights - log_weights.max(), by_name)
        table = table.assign(**{f"gess_{label}": size for label, size in sizes.items()})
        table["pareto_k"] = pareto_k(log_weights)
    return rounded(table, round_to)


def _restricted(source: Source, coords: Mapping[str, Any], dims: Sequence[Hashable]) -> tuple[Source, xr.Dataset]:
    draws, weights = source.draws(), source.weights
    if unknown := [name for name in coords if name not in {*draws.dims, *draws.coords, *weights.dims}]:
        raise KeyError(f"coords {unknown} are not among the dimensions {list(draws.dims)}")
    # One chain stays a dimension of length one.
    picks = {name: [pick] if name in dims and np.isscalar(pick) else pick for name, pick in coords.items()}
    draws = draws.sel({name: pick for name, pick in picks.items() if name in {*draws.dims, *draws.coords}})
    weights = weights.sel({name: pick for name, pick in picks.items() if name in {*weights.dims, *weights.coords}})
    try:
        xr.align(draws, weights, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"the weights and the draws do not have the same coordinates: {error}") from None
    return source._replace(weights=weights), draws


def _families(source: Source, dims: Sequence[Hashable]) -> tuple[np.ndarray | None, float]:
    """Numbers for groups of draws that are independent of each other, and how many groups are needed."""
    weights, method = source.weights, source.method
    if method == "reweight":  # batch means, since MCMC draws are autocorrelated
        return np.arange(weights.size) // math.isqrt(weights.size), weighted.FEWEST_FAMILIES
    if method not in ("filter", "tempering"):
        return None, 0
    if "chain" in weights.coords and np.unique(weights["chain"]).size > 1:
        return weights["chain"].broadcast_like(weights).transpose(*dims, ...).values.ravel(), 0
    if "smc_stats" in source.groups:
        lineage = source.groups["smc_stats"]["lineage"].sel(chain=weights["chain"], draw=weights["draw"])
        return lineage.transpose(*dims, ...).values.ravel(), weighted.FEWEST_FAMILIES
    return np.zeros(weights.size, int), weighted.FEWEST_FAMILIES


def summary_columns(data: Any, var_names: str | Iterable[str] | None = None, **options: Any) -> pd.DataFrame:
    """:func:`summary` with column names that ArviZ does not use, for ``az.summary(data).join(...)``.

    Columns that ArviZ has too gain the prefix ``weighted_``. Nothing is rounded unless ``round_to`` says so.

    >>> from numpyro_gess import from_samples
    >>> list(summary_columns(from_samples([0, 1], np.log([0.9, 0.1])), kind="diagnostics", measures="gini"))
    ['weighted_mcse_mean', 'weighted_ess_mean', 'gess_gini', 'pareto_k']
    """
    table = summary(data, var_names, **{"round_to": "none", **options})
    return table.rename(columns=lambda name: name if name.startswith(("gess_", "pareto_")) else f"weighted_{name}")


def stat_funcs(data: Any, **options: Any) -> dict[str, Callable[[np.ndarray], float]]:
    """The columns of :func:`summary_columns`, for ``az.summary(data, stat_funcs=...)`` in ArviZ 0.x.

    ArviZ passes each function one flattened variable, which in ``posterior`` may be resampled and so must
    not be weighted again. The functions therefore recognise the draws and give their weighted row;
    draws that are not those of ``data``, or that two different rows share, give NaN.

    >>> from numpyro_gess import from_samples
    >>> funcs = stat_funcs(from_samples([0, 1], np.log([0.9, 0.1])).to_arviz())
    >>> round(float(funcs["weighted_mean"](np.array([0, 1]))), 2)
    0.1
    """
    table = summary_columns(data, **options)
    source = find_labelled(data, options.get("group"), options.get("var_name"), options.get("log", True))
    dims, originals = ("chain", "draw"), source.draws()
    by_label = dict(zip(table.index, table.to_numpy(), strict=True))
    unknown = np.full(table.shape[1], np.nan)
    rows: dict[bytes, np.ndarray] = {}
    for dataset in (originals, source.groups.get("posterior", originals)):
        for variable in dataset.data_vars.values():
            flattened = (draws for block in row_blocks(variable, dims) for draws in block)
            for label, draws in zip(row_labels(variable, dims), flattened, strict=True):
                row, fingerprint = by_label.get(label, unknown), _fingerprint(draws)
                is_same = np.allclose(rows.setdefault(fingerprint, row), row, rtol=1e-12, atol=0, equal_nan=True)
                rows[fingerprint] = row if is_same else unknown

    def column(index: int) -> Callable[[np.ndarray], float]:
        return lambda draws: rows.get(_fingerprint(draws), unknown)[index]

    return {name: column(index) for index, name in enumerate(table.columns)}


def _fingerprint(draws: np.ndarray) -> bytes:
    return hashlib.sha256(np.asarray(draws, float).tobytes()).digest()
