"""Comparing resampling criteria on a user's model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax.experimental import multihost_utils

from numpyro_gess._common import Array, enable_x64
from numpyro_gess.draws.counters import as_key
from numpyro_gess.experiments.sweep import Scores, Sites, Sweep, sorted_thresholds
from numpyro_gess.infer.runtime.driving.progress import Bar
from numpyro_gess.infer.runtime.harness import check_counts
from numpyro_gess.infer.state_space.particle_filter import ParticleFilter
from numpyro_gess.infer.tempering import TemperedSMC
from numpyro_gess.measures.base import MeasureLike
from numpyro_gess.measures.registry import resolve_many
from numpyro_gess.stats.read.groups import SCHEMA

DEFAULT_THRESHOLDS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_TEMPERING_THRESHOLDS = (0.05, 0.15, 0.3, 0.5, 0.7)  # above these, inv_max takes hundreds of stages
_SAMPLERS: dict[str, Any] = {"filter": ParticleFilter, "tempering": TemperedSMC}


def compare_criteria(
    model: Callable[..., Any],
    key: Array,
    *model_args: Any,
    num_particles: int,
    measures: MeasureLike | Iterable[MeasureLike] = ("kish", "inv_max"),
    thresholds: Sequence[float] | Array = DEFAULT_THRESHOLDS,
    num_runs: int = 50,
    truth: Sites | None = None,
    simulator: Callable[[Array], tuple[tuple, Sites | None]] | None = None,
    exact: Callable[..., tuple[float, Sites]] | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
    progress_bar: bool | None = None,
    sampler: str = "filter",
    **filter_options: Any,
) -> xr.Dataset:
    """Run ``num_runs`` particle filters for every measure and threshold, on common random numbers.

    The Dataset has dimensions (measure, threshold), and for each score its mean, ``<score>_se`` and
    ``<score>_by_run``: ``resampling_rate``; ``log_evidence_var``; ``mse`` of the filtering mean against
    the truth; and with ``exact``, ``mse_to_exact`` and ``log_evidence_mse``.
    Read it with :func:`at_equal_rate`, :func:`threshold_for_rate` and :func:`plot_comparison`.

    model, key, num_particles, progress_bar
        As for :class:`ParticleFilter` and its ``run``.
    model_args, model_kwargs
        The data.
    measures, thresholds
        Each pair of them is one :class:`Criterion`.
    num_runs
        For each criterion; at least 2.
    truth
        The true states, ``{site: (T, ...)}``, if known.
    simulator
        ``simulator(key) -> (model_args, truth)`` gives each run new data instead. Each data set is filtered twice,
        so that ``log_evidence_var`` leaves out the variation between data sets.
    exact
        ``exact(*model_args) -> (log_evidence, {site: filtering means})`` adds sharper scores.
    sampler
        "tempering" runs :class:`TemperedSMC` instead, by default at five thresholds below 1. Means are then the
        posterior's, and the cost is ``evaluations``, of the likelihood per particle, in ``stages`` stages. The
        ``path_log_evidence_`` scores leave out bridge sampling, which hides most of what the criterion does.
    filter_options
        Go to the sampler: ``resampler``, ``guide``, ``look_ahead``, ``params``.

    >>> from numpyro_gess.experiments.models import volatility
    >>> y = np.array([0.3, -2.0, 0.1, 1.5])
    >>> table = compare_criteria(
    ...     volatility, jax.random.key(0), y, num_particles=100, measures="gini", thresholds=[0, 1], num_runs=4
    ... )
    >>> table.resampling_rate.sel(measure="gini").values.tolist()
    [0.0, 1.0]
    """
    check_counts(num_runs=num_runs)
    if num_runs < 2:
        raise ValueError("num_runs must be at least 2, for standard errors")
    if simulator is not None and (model_args or truth is not None):
        raise ValueError("give either the data (and its truth) or a simulator, not both")
    if "criterion" in filter_options:
        raise TypeError("compare_criteria builds the criteria itself, from measures= and thresholds=")
    if sampler not in _SAMPLERS:
        raise ValueError(f"sampler must be one of {list(_SAMPLERS)}, got {sampler!r}")
    if sampler == "tempering":
        thresholds = _TEMPERING_THRESHOLDS if thresholds is DEFAULT_THRESHOLDS else thresholds
        if filter_options.get("schedule") is None and sorted_thresholds(thresholds)[-1] == 1:
            raise ValueError("tempering needs thresholds below 1, at which the temperature would never rise")
    answer = exact(*model_args) if exact and simulator is None else None
    sweep = Sweep(
        key=as_key(key),
        template=_SAMPLERS[sampler](model, num_particles=num_particles, **filter_options),
        measures=resolve_many(measures),
        thresholds=sorted_thresholds(thresholds),
        case=simulator or (lambda key: (model_args, truth)),
        exact=exact if answer is None else lambda *args: answer,
        replicates=1 if simulator is None else 2,
        model_kwargs=model_kwargs or {},
    )
    processes = jax.process_count()
    share = -(-num_runs // processes)
    mine = np.minimum(jax.process_index() * share + np.arange(share), num_runs - 1).tolist()
    runs = []
    with Bar(progress_bar, "comparing criteria") as bar:
        bar.say("compiling")
        for scores in sweep.runs(mine):
            runs.append(scores)
            bar.say("")
            bar.reach(len(runs) / share)
    stacked = stack_runs(runs)
    if processes > 1:
        with enable_x64(True):
            stacked = multihost_utils.process_allgather(stacked, tiled=True)
    return tabulate(sweep, {name: values[:num_runs] for name, values in stacked.items()}, simulator is None)


def stack_runs(runs: Sequence[Scores]) -> Scores:
    return {name: np.stack([run[name] for run in runs]) for name in runs[0]}


def tabulate(sweep: Sweep, scores: Scores, same_data: bool) -> xr.Dataset:
    """The Dataset for scores of shape (run, measure, threshold, replicate)."""
    runs, by_run = len(scores["log_evidence"]), {}
    for name, values in scores.items():
        if not name.endswith("log_evidence"):
            by_run[name] = values.mean(-1)
        elif same_data:
            by_run[f"{name}_var"] = (values - values.mean(0))[..., 0] ** 2 * runs / (runs - 1)
        elif sweep.replicates > 1:
            by_run[f"{name}_var"] = values.var(-1, ddof=1)
    variables: dict[str, Any] = {}
    dims = ("measure", "threshold")
    for name in sorted(by_run):
        variables[name] = dims, by_run[name].mean(0)
        variables[f"{name}_se"] = dims, by_run[name].std(0, ddof=1) / np.sqrt(runs)
        variables[f"{name}_by_run"] = ("run", *dims), by_run[name]
    coords = {"measure": list(sweep.measures), "threshold": sweep.thresholds}
    return xr.Dataset(variables, coords, {"gess_schema": SCHEMA, "num_particles": sweep.template.num_particles})
