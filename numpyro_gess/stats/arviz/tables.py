"""ArviZ-style summary tables that honour the weights."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from numpyro_gess.measures.base import MeasureLike
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.measures.registry import DEFAULT_MEASURES, resolve_many
from numpyro_gess.stats.arviz import shifts
from numpyro_gess.stats.arviz.rounding import rounded
from numpyro_gess.stats.estimators import angles, weighted
from numpyro_gess.stats.estimators.reading import read_sample
from numpyro_gess.stats.estimators.sample import WeightedSample
from numpyro_gess.stats.estimators.selection import row_blocks, row_labels, select_variables
from numpyro_gess.stats.read import arviz_compat
from numpyro_gess.stats.read.naming import log_follows_name
from numpyro_gess.stats.read.sources import SampleDims, find_labelled


@log_follows_name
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
    log: bool | None = True,
    nan_policy: str = "raise",
    dependence: str | None = None,
) -> pd.DataFrame:
    """A table like ``az.summary``, with its selection arguments, row labels and rcParams, but weighted.

    For independent draws ``mcse_mean`` is sqrt(sum w^2 (h - m)^2), and ``ess_mean`` is sum w (h - m)^2 over its
    square (NaN for a constant). Where draws are relatives, copies or steps of a chain, the sum runs over groups
    of them, and ``ess_mean`` is (sd / mcse_mean)^2. Draws of zero weight have no effect.

    data
        Whatever holds draws with weights: a result, a container, a dict, a DataFrame or another sampler's output.
    var_names, filter_vars
        The variables to show; ``"~name"`` leaves one out. With "like" or "regex" the names are patterns.
    coords
        Labels to select, by dimension.
    ci_prob, ci_kind
        The interval's mass, and "eti" or "hdi"; by default ArviZ's.
    measures
        Each gives a column ``gess_<name>``.
    round_to
        Decimals, significant digits such as "3g", or "none" for all digits. "auto" rounds as the installed ArviZ does.
    kind
        "stats" gives the mean m = sum w h, the sd, sqrt(sum w (h - m)^2 / (1 - sum w^2)), and the interval.
        "diagnostics" gives ``mcse_mean`` and ``ess_mean``; the measures; ``pareto_k`` of the weights; and
        ``pareto_k_mean``, the same for weight times variable. "all" gives both. "shift" gives each mean and sd without
        and with the weights; their ``shift``, in unweighted sds, with its error; their ``sd_ratio``; and ``pareto_k``.
    sample_dims, group, var_name, log
        Locate the weights, as for :func:`gess`.
    nan_policy
        "omit" leaves out draws of NaN weight.
    dependence
        "independent", or "serial" for the steps of a Markov chain in their order, whose errors allow for
        autocorrelation. By default it is what the data say of themselves; failing that, "serial" for weights that
        count repeats or come with the records of MCMC, and for autocorrelated draws. Copies and recorded relatives
        count either way.

    >>> from numpyro_gess import from_samples
    >>> table = summary(from_samples({"x": [0, 1]}, np.log([0.9, 0.1])), round_to=2, measures="kish")
    >>> table.loc["x", ["mean", "gess_kish"]].tolist()
    [0.1, 1.22]
    """
    where: dict[str, Any] = {"coords": coords, "sample_dims": sample_dims, "group": group, "var_name": var_name}
    sample = read_sample(data, **where, log=log, nan_policy=nan_policy, dependence=dependence)
    table = tabulate(sample, var_names, filter_vars, ci_prob, ci_kind, kind)
    if kind == "shift":
        table["pareto_k"] = sample.pareto_k
    elif kind != "stats":
        sizes = array_gess(sample.log_weights, resolve_many(measures))
        shared = {**{f"gess_{label}": size for label, size in sizes.items()}, "pareto_k": sample.pareto_k}
        table = table.drop(columns="pareto_k_mean").assign(**shared, pareto_k_mean=table["pareto_k_mean"])
    return rounded(table, round_to)


def tabulate(
    sample: WeightedSample,
    var_names: str | Iterable[str] | None = None,
    filter_vars: str | None = None,
    ci_prob: float | None = None,
    ci_kind: str | None = None,
    kind: str = "all",
) -> pd.DataFrame:
    """The columns that differ between rows."""
    ci_prob = arviz_compat.setting("stats.ci_prob", None) if ci_prob is None else ci_prob
    ci_kind = arviz_compat.setting("stats.ci_kind", "hdi") if ci_kind is None else ci_kind
    if kind not in ("all", "stats", "diagnostics", "shift"):
        raise ValueError(f"kind must be 'all', 'stats', 'diagnostics' or 'shift', got {kind!r}")
    assert sample.draws is not None
    names = select_variables([str(name) for name in sample.draws.data_vars], var_names, filter_vars)
    if kind == "shift":
        return shifts.tabulate(sample, names)
    if ci_kind not in ("eti", "hdi") or not 0 < ci_prob <= 1:
        raise ValueError(f"ci_kind must be 'eti' or 'hdi' and ci_prob in (0, 1], got {ci_kind!r} and {ci_prob}")
    interval_names = arviz_compat.interval_names(ci_kind, ci_prob)
    stats, errors = ["mean", "sd", *interval_names], ["mcse_mean", "ess_mean", "pareto_k_mean"]
    columns = {"all": stats + errors, "stats": stats, "diagnostics": errors}[kind]

    def stats_of(name: str, rows: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            ends = weighted.interval(rows, sample.scaled, ci_kind, ci_prob)
            if sample.is_angle(name):
                return np.column_stack([*angles.moments(rows, sample.w), angles.wrapped(ends)])
            return np.column_stack([*weighted.moments(rows, sample.w)[:2], ends])

    labels, blocks = [], [np.empty((0, len(columns)))]
    for name in names:
        labels += row_labels(sample.draws[name], sample.dims)
        rows = (stats_of(name, block) for block in sample.rows(name))
        parts = [] if kind == "diagnostics" else [np.vstack([np.empty((0, 4)), *rows])]
        parts += [] if kind == "stats" else [sample.errors_of(name)[:, :3]]
        blocks.append(np.hstack(parts))
    return pd.DataFrame(np.vstack(blocks), labels, columns)


def summary_columns(data: Any, var_names: str | Iterable[str] | None = None, **options: Any) -> pd.DataFrame:
    """:func:`summary` with column names that ArviZ does not use, for ``az.summary(data).join(...)``.

    Columns that ArviZ has too gain the prefix ``weighted_``. Nothing is rounded unless ``round_to`` says so.

    data, var_names, options
        As for :func:`summary`.

    >>> from numpyro_gess import from_samples
    >>> list(summary_columns(from_samples([0, 1], np.log([0.9, 0.1])), kind="diagnostics", measures="gini"))
    ['weighted_mcse_mean', 'weighted_ess_mean', 'gess_gini', 'pareto_k', 'pareto_k_mean']
    """
    table = summary(data, var_names, **{"round_to": "none", **options})
    return table.rename(columns=lambda name: name if name.startswith(("gess_", "pareto_")) else f"weighted_{name}")


def stat_funcs(data: Any, **options: Any) -> dict[str, Callable[[np.ndarray], float]]:
    """The columns of :func:`summary_columns`, for ``az.summary(data, stat_funcs=...)`` in ArviZ 0.x.

    ArviZ passes each function one flattened variable, which in ``posterior`` may be resampled and so must
    not be weighted again. The functions therefore recognise the draws and give their weighted row;
    draws that are not those of ``data``, or that two different rows share, give NaN.

    data
        The container that ``az.summary`` is given.
    options
        As for :func:`summary`.

    >>> from numpyro_gess import from_samples
    >>> funcs = stat_funcs(from_samples([0, 1], np.log([0.9, 0.1])).to_arviz())
    >>> round(float(funcs["weighted_mean"](np.array([0, 1]))), 2)
    0.1
    """
    table = summary_columns(data, **options)
    source = find_labelled(data, options.get("group"), options.get("var_name"), options.get("log"))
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
