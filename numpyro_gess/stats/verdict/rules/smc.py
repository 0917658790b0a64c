"""Rules on the evidence, and on the steps and moves of an SMC run."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from numpyro_gess.stats.estimators import runs
from numpyro_gess.stats.estimators.sample import WeightedSample
from numpyro_gess.stats.verdict.rules.findings import FEW, MOST_ROWS_NAMED, TOO_FEW, Finding, cures_for

_ENOUGH_ANCESTORS = 50
_MOST_LAG = 2.2
_MOST_ERROR = 0.5  # of a log-evidence
_MOST_SHIFT = 0.15  # in sds, root mean square over time; the worst time is then off by about twice that
_MOST_COLLAPSED = 0.05  # of the filters of SMC2
_FOR_A_CHANGE = "a model that allows for a change in the data"
_MORE_MOVES = ("a larger num_moves", "starting from a guide", "a parametrisation without funnels")


def evidence(sample: WeightedSample) -> Iterator[Finding]:
    error = pooled.error if (pooled := runs.pooled_evidence(sample)) else 0
    lost = sample.signal("lost_evidence").max(initial=0)
    if error > _MOST_ERROR:
        side = "" if lost > 0 else ", and more likely too low than too high"
        problem = f"The log-evidence is uncertain by {error:.1f}{side}."
        yield Finding("unreliable" if error > 1 else "doubtful", problem, cures_for(sample))
    gaps = abs(sample.signal("evidence_gap"))
    if lost > 0.5 and not gaps.size:  # a result of 0.2.0
        problem = (
            "The particles lagged, as behind a very vague prior or after a change in the data, which cost the "
            f"log-evidence {lost:.1f}. It was corrected from a second estimate, but they may also have lost mass."
        )
        yield Finding("doubtful", problem, ("priors on the scale of the data", "more particles"))
    if (excess := sample.signal("unexplained_gap").max(initial=0)) > 0.15:
        problem = f"Two estimates of the log-evidence differ by {gaps.max():.1f}, so the particles lagged or lost mass."
        yield Finding("unreliable" if excess > 2 else "doubtful", problem, (*_MORE_MOVES, "more particles"))
    elif gaps.max(initial=0) > 0.5:
        problem = f"The path's own log-evidence was off by {gaps.max():.1f}; the final particles give the better one."
        yield Finding("reliable", problem)


def steps(sample: WeightedSample) -> Iterator[Finding]:
    if "gess" not in (history := sample.group("smc_stats")):
        return
    lowest = history["gess"].min("chain")
    if (collapsed := int((lowest < TOO_FEW).sum())) > 0:
        problem = (
            f"At {collapsed} of {lowest.size} steps the G-ESS fell below {TOO_FEW} before resampling; "
            "the evidence, and estimates at those steps, rest on a few particles."
        )
        # New states let a filter recover. Along a path of temperatures, what is lost stays lost.
        yield Finding("unreliable" if "temperature" in history else "doubtful", problem, cures_for(sample))
    if "filtered_gess" in history:  # a twisted filter's moments rest on other weights than it resamples by
        lowest = lowest.clip(max=history["filtered_gess"].where(history["is_approximate"] == 0, np.inf).min("chain"))
    if sample.group("filtered_mean") and (thin := int((lowest < FEW).sum())):
        worst = [str(step) for step in np.argsort(lowest.values)[: min(thin, MOST_ROWS_NAMED)]]
        problem = (
            f"At {thin} of {lowest.size} steps the G-ESS fell below {FEW} (worst first: {', '.join(worst)}"
            f"{', ...' * (thin > len(worst))}); do not rely on filtered_mean and filtered_sd there, or soon after."
        )
        yield Finding("reliable", problem)


def twist(sample: WeightedSample) -> Iterator[Finding]:
    if sample.signal("unreached_mode").any():
        problem = "The states have a second mode, which the data are too sharp for any particle to have met."
        yield Finding(
            "unreliable", problem, ("a guide of your own that covers both", "a constraint that rules one out")
        )


def fixed_lag(sample: WeightedSample) -> Iterator[Finding]:
    if not (lags := sample.signal("smoothing_lag")).size:
        return
    steps, shift = int(lags[0]), float(sample.signal("lag_shift").mean())
    problem = (
        f"Each time is given only the data up to {steps} steps later. The last {steps - steps // 2} of those moved "
        f"the means by {shift:.2f} sd, and later data may move them as far again."
    )
    yield Finding("doubtful", problem, (f"lag={2 * steps}",)) if shift > _MOST_SHIFT else Finding("reliable", problem)


def lag(sample: WeightedSample) -> Iterator[Finding]:
    def typical(name: str) -> float:
        return float(np.median(values)) if (values := sample.signal(name)).size else math.nan

    def of_units(name: str) -> np.ndarray:
        return by_unit[name].median("chain").values

    number: Any = of_units if (by_unit := sample.group("unit_stats")) else typical
    overall = (number("lag") > _MOST_LAG) & (number("log_evidence_se") > 0.2)
    lags = overall | ((number("recent_lag") > _MOST_LAG) & (number("recent_families") < _ENOUGH_ANCESTORS))
    if np.any(lags):
        where = f" in {_named(by_unit['lag'], np.flatnonzero(lags))}" if by_unit else ""
        problem = (
            f"The data kept favouring the same few families of particles{where}, as after a shift that the state "
            "follows only slowly. The filter may lag behind it, and its errors are then far too small."
        )
        yield Finding(
            "doubtful", problem, (*_auto(sample), "larger or heavier-tailed steps in the model", "far more particles")
        )


def units(sample: WeightedSample) -> Iterator[Finding]:
    if not (by_unit := sample.group("unit_stats")):
        return
    least, error = by_unit["least_gess"].min("chain"), by_unit["log_evidence_se"].max("chain")
    worst_first = np.argsort(-error.values)
    if (failing := worst_first[((least < TOO_FEW) | (error > _MOST_ERROR)).values[worst_first]]).size:
        problem = (
            f"The filter failed in {_named(error, failing)}: few particles were left, or the evidence is uncertain."
        )
        yield Finding("doubtful", problem, cures_for(sample))


def _named(by_unit: xr.DataArray, places: np.ndarray) -> str:
    labels = ", ".join(map(str, np.atleast_1d(by_unit["unit"])[places[:MOST_ROWS_NAMED]]))
    return (
        f"{len(places)} units ({labels}, ...)"
        if len(places) > MOST_ROWS_NAMED
        else f"unit{'s' * (len(places) > 1)} {labels}"
    )


def states(sample: WeightedSample) -> Iterator[Finding]:
    spreads, history = sample.group("filtered_sd"), sample.group("smc_stats")
    if not spreads or "gess" not in history:
        return
    is_one = history["gess"].values >= sample.num_particles * (1 - 1e-5)
    for name in spreads:
        sd, mean = spreads[name].values, sample.group("filtered_mean")[name].values
        is_one = is_one & (sd <= 1e-5 * abs(mean)).reshape(*is_one.shape, -1).all(-1)
    # A state that is never left again may well be absorbing.
    is_left = np.logical_or.accumulate(~is_one[:, ::-1], axis=1)[:, ::-1]
    if (share := (is_one & is_left).mean()) > 0.1:
        problem = f"At {share:.0%} of the steps all particles were in one state, so a rare transition may be missed."
        yield Finding("doubtful", problem, cures_for(sample))


def moves(sample: WeightedSample) -> Iterator[Finding]:
    history = sample.group("smc_stats")
    is_tempering = "temperature" in history
    if "acceptance_rate" in history and (stuck := int((history["acceptance_rate"].min("chain") < 0.01).sum())):
        problem = f"At {stuck} stages hardly any move was accepted."
        from_prior = "starting from a guide", "checking the sample() of a prior of your own"
        of_move = ("checking your move for NaN and for steps that are too long",) * bool(
            sample.signal("move_mismatch").size
        )
        yield Finding("unreliable", problem, (of_move or from_prior) if is_tempering else cures_for(sample))
    if sample.signal("move_mismatch").any():
        problem = "The particles and the model's density disagree on a mean or a variance, by more than chance."
        yield Finding("doubtful", problem, ("checking your move's log q(back) - log q(forth)", _MORE_MOVES[0]))
    has_second_estimate = bool(sample.signal("evidence_gap").size)
    if (drift := sample.signal("drift").max(initial=0)) > 0.3 and not has_second_estimate:
        problem = f"The moves did not reach equilibrium: the log-likelihood was still drifting ({drift:.1f} sd)."
        start = ("more or better draws to start from",) * bool(sample.signal("doubtful_start").size)
        yield Finding("doubtful", problem, (*start, *_MORE_MOVES))
    if (memory := sample.signal("memory").max(initial=0)) > 0.6:
        problem = f"The moves did not mix: the particles kept a correlation of {memory:.2f} with their start."
        is_confirmed = is_tempering and has_second_estimate and bool(sample.signal("is_calm").all())
        if is_confirmed and min(partition.effective_size for partition in sample.families) >= _ENOUGH_ANCESTORS:
            yield Finding("reliable", f"{problem} They seem to keep to modes, whose shares rest on the weights.")
        else:
            cures = _MORE_MOVES if is_tempering else (_MORE_MOVES[0], *sample.cures)
            yield Finding("doubtful", problem, (*cures, "more particles"))
    if (share := sample.signal("stranded").max(initial=0)) > 0.15:
        problem = f"The last moves met a better mode, but {share:.0%} of the particles did not get there."
        yield Finding("unreliable", problem, ("more particles", _MORE_MOVES[0], _FOR_A_CHANGE))
    if "acceptance_rate" in history and not sample.signal("memory").size:
        problem = "The result does not record whether its moves mixed."
        yield Finding("doubtful", problem, ("running the sampler again",))


def likelihood(sample: WeightedSample) -> Iterator[Finding]:
    if (sd := sample.signal("log_likelihood_sd").max(initial=0)) > 2:
        problem = (
            f"The filters estimate the log-likelihood with an sd of {sd:.1f} or more, so luck selects the parameters."
        )
        yield Finding("doubtful", problem, (*_auto(sample), "more state particles", "a guide for the states"))
    elif (share := sample.signal("collapsed_filters").max(initial=0)) > _MOST_COLLAPSED:
        problem = (
            f"At {share:.0%} of the parameter values the filter was down to about one particle at some step. "
            "Values that are harder still to filter, with a sharper sensor or a rarer jump, get too little weight."
        )
        yield Finding("doubtful", problem, (*_auto(sample), "a guide for the states", "more state particles"))
    if all(sample.signal(name).max(initial=0) > 0.5 for name in ("beyond_prior", "most_collapsed")):
        problem = (
            "The posterior lies far out in the prior's tail, and most filters collapsed on the way there. "
            "The parameters went where filtering is easy, and may have missed a better explanation of the data."
        )
        yield Finding("doubtful", problem, ("priors on the scale of the data", "a guide for the states"))
    if (shift := sample.signal("shift").max(initial=0)) > 4:
        problem = (
            f"A parameter ended {shift:.0f} sds from where the earlier data put it, as when a series changes its "
            "behaviour. The particles follow such a change, but not to a separate mode that they had left."
        )
        yield Finding("doubtful", problem, (_FOR_A_CHANGE, "several chains of PMMH, to compare"))


def _auto(sample: WeightedSample) -> list[str]:
    """The advice to filter a panel's units apart, or to let the filter guide itself, where the sampler could."""
    return [cure for cure in sample.cures if cure.startswith(("panel=", "guide="))]
