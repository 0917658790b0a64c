"""Rules on the steps of an SMC run, and on the states of a filter."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from numpyro_gess.stats.estimators.sample import TOO_FEW_AT_A_STEP, WeightedSample
from numpyro_gess.stats.verdict.rules.cures import cures_for
from numpyro_gess.stats.verdict.rules.findings import ENOUGH_FAMILIES, FOR_ONE_MEAN, Finding, graded, listed
from numpyro_gess.stats.verdict.rules.general import MOST_ERROR, has_draws_to_judge

_MOST_LAG = 2.2
_MOST_SHIFT = 0.15  # in sds, root mean square over time; the worst time is then off by about twice that


def steps(sample: WeightedSample) -> Iterator[Finding]:
    if "gess" not in (history := sample.group("smc_stats")):
        return
    lowest = history["gess"].min("chain")
    if collapsed := _lowest_first(lowest, TOO_FEW_AT_A_STEP):
        message = (
            f"At {len(collapsed)} of {lowest.size} steps the G-ESS fell below {TOO_FEW_AT_A_STEP} before resampling "
            f"(worst first: {listed(collapsed)}); the evidence, and estimates at those steps, rest on a few particles."
        )
        # New states let a filter recover. Along a path of temperatures, what is lost stays lost.
        is_lost = "temperature" in history
        yield Finding("collapse", "unreliable" if is_lost else "doubtful", message, cures_for(sample), collapsed)
        return
    if "filtered_gess" in history:  # a twisted filter's moments rest on other weights than it resamples by
        lowest = lowest.clip(max=history["filtered_gess"].where(history["is_approximate"] == 0, np.inf).min("chain"))
    if sample.group("filtered_mean") and has_draws_to_judge(sample) and (thin := _lowest_first(lowest, FOR_ONE_MEAN)):
        message = (
            f"At {len(thin)} of {lowest.size} steps the G-ESS fell below {FOR_ONE_MEAN} (worst first: {listed(thin)}); "
            "do not rely on filtered_mean and filtered_sd there, or soon after."
        )
        yield Finding("thin-steps", "remark", message, cures_for(sample), thin)


def _lowest_first(sizes: xr.DataArray, limit: float) -> tuple[str, ...]:
    return tuple(str(step) for step in np.argsort(sizes.values)[: int((sizes < limit).sum())])


def twist(sample: WeightedSample) -> Iterator[Finding]:
    if sample.signal("unreached_mode").any():
        message = (
            "The states have a second mode, which the data are too sharp for any particle to have met. "
            "Rule one out by a constraint, or write a guide that covers both."
        )
        yield Finding("second-mode", "unreliable", message)


def fixed_lag(sample: WeightedSample) -> Iterator[Finding]:
    if (lags := sample.signal("smoothing_lag")).size:
        steps, shift = int(lags[0]), float(sample.signal("lag_shift").mean())
        message = (
            f"Each time is given only the data up to {steps} steps later. The last {steps - steps // 2} of those moved "
            f"the means by {shift:.2f} sd, and later data may move them as far again."
        )
        yield Finding("short-lag", graded(shift, _MOST_SHIFT), message, (f"lag={2 * steps}",))


def lag(sample: WeightedSample) -> Iterator[Finding]:
    def of_units(name: str) -> np.ndarray:
        return by_unit[name].median("chain").values

    number: Any = of_units if (by_unit := sample.group("unit_stats")) else sample.typical
    overall = (number("lag") > _MOST_LAG) & (number("log_evidence_se") > 0.3)
    lags = overall | ((number("recent_lag") > _MOST_LAG) & (number("recent_families") < ENOUGH_FAMILIES))
    if np.any(lags):
        rows = _labels(by_unit["lag"], np.flatnonzero(lags)) if by_unit else ()
        message = (
            f"The data kept favouring the same few families of particles{f' in {_named(rows)}' if rows else ''}, as "
            "after a shift that the state follows only slowly. The filter may lag behind it, and its errors are then "
            "far too small."
        )
        yield Finding("lagging-filter", "doubtful", message, cures_for(sample), rows)


def units(sample: WeightedSample) -> Iterator[Finding]:
    if not (by_unit := sample.group("unit_stats")):
        return
    least, error = by_unit["least_gess"].min("chain"), by_unit["log_evidence_se"].max("chain")
    worst_first, has_failed = np.argsort(-error.values), (least < TOO_FEW_AT_A_STEP) | (error > MOST_ERROR)
    if rows := _labels(error, worst_first[has_failed.values[worst_first]]):
        message = f"The filter failed in {_named(rows)}: few particles were left, or the evidence is uncertain."
        yield Finding("failed-units", "doubtful", message, cures_for(sample), rows)


def _labels(by_unit: xr.DataArray, places: np.ndarray) -> tuple[str, ...]:
    return tuple(map(str, np.atleast_1d(by_unit["unit"])[places]))


def _named(units: tuple[str, ...]) -> str:
    return f"unit{'s' * (len(units) > 1)} {listed(units)}"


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
        message = f"At {share:.0%} of the steps all particles were in one state, so a rare transition may be missed."
        yield Finding("one-state", "doubtful", message, cures_for(sample, "num_particles"))
