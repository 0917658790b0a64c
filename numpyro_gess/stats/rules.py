"""The rules of the verdict. Each reads what a sample holds, and is silent where that is absent.

docs/diagnostics.md gives their grounds, and benchmarks/calibration.py their record.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.stats import runs, tails
from numpyro_gess.stats.sample import WeightedSample
from numpyro_gess.stats.selection import row_labels

Verdict = Literal["reliable", "doubtful", "unreliable"]

_TOO_FEW, _FEW = 10, 100
_TOLERATED_MISS, _TOLERATED_CHANCE = 0.3, 0.1  # of a mean, in sds; and that any mean misses by so much
_ENOUGH_ANCESTORS, _MOST_ROWS_NAMED = 50, 6
_MOST_LAG = 2.2
_MOST_COLLAPSED = 0.05  # of the filters of SMC2
_ANY_PROPOSAL = ("a proposal with heavier tails or a closer fit",)
_FOR_A_CHANGE = "a model that allows for a change in the data"
_MORE_MOVES = ("a larger num_moves", "starting from a guide", "a parametrisation without funnels")


class Finding(NamedTuple):
    severity: Verdict
    problem: str
    advice: tuple[str, ...] = ()


def _by_size(size: float) -> Verdict:
    return "unreliable" if size < _TOO_FEW else "doubtful"


def _cures(sample: WeightedSample, *, more_draws: bool = True) -> tuple[str, ...]:
    own = sample.cures or _ANY_PROPOSAL
    more = "a longer chain" if sample.dependence == "serial" else "more draws"
    return (more, *own) if more_draws and sample.dependence != "genealogy" else own


def _why_k_hat_is_void(sample: WeightedSample) -> str | None:
    if tails.is_flat_on_top(sample.log_weights):
        return "The largest weights are equal up to rounding, so k-hat does not apply."
    is_level = float(array_gess(sample.log_weights, "inv_max")) > max(sample.log_weights.size / 10, _FEW)
    if is_level and sample.signal("evidence_gap").size:  # as where modes differ in height
        return "No weight is ten times the mean and a second estimate checks them, so k-hat does not apply."
    return None


def weights(sample: WeightedSample) -> Iterator[Finding]:
    log_weights, k_hat = sample.log_weights, sample.pareto_k
    excuse, cures = _why_k_hat_is_void(sample), _cures(sample, more_draws=not k_hat > 0.7)
    if k_hat > tails.limit_for(int(np.sum(log_weights > -np.inf))):
        if excuse:
            yield Finding("reliable", excuse)
        else:
            problem = "The weights' tail is too heavy, so estimates and every G-ESS may change with the next draw."
            yield Finding("unreliable", problem, cures)
    kish = float(array_gess(log_weights))
    if kish < (_FEW if sample.draws is None else _FEW / 2):  # with draws, each variable is judged for itself
        yield Finding(_by_size(kish), f"The weights are worth about {kish:.0f} draws.", cures)
    elif math.isnan(k_hat) and not excuse and _has_lone_peak(log_weights):
        yield Finding("doubtful", "The weights' tail could not be fitted.", cures)


def _has_lone_peak(log_weights: np.ndarray) -> bool:
    """Under a tail with k = 0.5, the largest weight would hold about 1 / (2 sqrt N) of the sum."""
    is_heavy = float(array_gess(log_weights, "inv_max")) < max(2 * log_weights.size**0.5, _FEW)
    return is_heavy and np.sum(log_weights == 0) < _TOO_FEW


def dependence(sample: WeightedSample) -> Iterator[Finding]:
    if sample.dependence == "genealogy" and not (sample.group("smc_stats") or sample.signal("doubtful_start").size):
        yield Finding("doubtful", "These are SMC weights without their history.", ("passing the whole result",))
    elif sample.dependence not in ("independent", "serial", "genealogy"):
        problem = "The result does not say how its draws depend on each other, so they have no error bars."
        yield Finding("doubtful", problem, ("setting its dependence, or from_samples for independent draws",))
    elif not sample.has_errors:
        problem = "Too few first ancestors are left to check the variables, and the result records no later ones."
        yield Finding("doubtful", problem, ("running the sampler again",))


def variables(sample: WeightedSample) -> Iterator[Finding]:
    labels, rows = [], [np.empty((0, 5))]
    for name, variable in sample.draws.data_vars.items() if sample.draws is not None else ():
        if variable.dtype.kind in "fiub" and set(sample.dims) <= set(variable.dims):
            labels += row_labels(variable, sample.dims)
            rows.append(sample.errors_of(str(name)))
    _, ess, k_hat, contributors, mean = np.vstack(rows).T
    if (is_broken := ~np.isfinite(mean)).any():
        yield Finding("doubtful", f"{_rows(labels, is_broken)} on NaN or infinite values.", ("finding their cause",))
    chances = np.nan_to_num(2 * special.ndtr(-_TOLERATED_MISS * np.sqrt(ess)))
    is_news = float(array_gess(sample.log_weights)) >= _FEW / 2
    if chances.sum() > _TOLERATED_CHANCE and is_news:
        least = float(np.nanmin(ess))
        problem = f"{_rows(labels, ess < max(_FEW, 1.5 * least))} on few draws: ess_mean is as low as {least:.0f}."
        is_worn = bool(sample.group("effective_draws")) and not sample.signal("barred").size  # or smoothed already
        cure = ("SMC2 for static sites and smooth for paths, which resampling wears down",) if is_worn else ()
        yield Finding(_by_size(float(np.nanmax(ess))), problem, (*_cures(sample), *cure))
    if _why_k_hat_is_void(sample) or not sample.pareto_k > tails.limit_for(sample.w.size):
        yield from _heavy_tails(sample, labels, k_hat, contributors)


def _heavy_tails(
    sample: WeightedSample, labels: list[str], k_hat: np.ndarray, contributors: np.ndarray
) -> Iterator[Finding]:
    """Among many rows some k-hat is high by chance. In a tail that matters, a few draws also make up the variance."""
    if (heavy := (k_hat > 0.6) & (contributors < _TOO_FEW)).any():
        problem = f"{_rows(labels, heavy)} on a heavy tail: pareto_k_mean is up to {k_hat[heavy].max():.2f}."
        yield Finding(
            "doubtful", problem, (*_cures(sample, more_draws=False), "intervals, if the posterior itself has that tail")
        )
    elif (long := (k_hat > 0.4) & (contributors < 3 * _TOO_FEW)).any():
        problem = f"{_rows(labels, long, 'sd')} on a few draws in a long tail, and may be far off; prefer intervals."
        yield Finding("reliable", problem)


def _rows(labels: list[str], flagged: np.ndarray, moment: str = "mean") -> str:
    names = [labels[i] for i in np.flatnonzero(flagged)]
    if len(names) == 1:
        return f"The {moment} of {names[0]} rests"
    if len(names) > _MOST_ROWS_NAMED:
        names = [f"{len(names)} rows ({', '.join(names[: _MOST_ROWS_NAMED - 1])}, ..., {names[-1]})"]
    return f"The {moment}s of {', '.join(names)} rest"


def evidence(sample: WeightedSample) -> Iterator[Finding]:
    error = pooled.error if (pooled := runs.pooled_evidence(sample)) else 0
    lost = sample.signal("lost_evidence").max(initial=0)
    if error > 0.5:
        side = "" if lost > 0 else ", and more likely too low than too high"
        problem = f"The log-evidence is uncertain by {error:.1f}{side}."
        yield Finding("unreliable" if error > 1 else "doubtful", problem, _cures(sample))
    if lost > 0.5:
        problem = (
            "The particles lagged, as behind a very vague prior or after a change in the data, which cost the "
            f"log-evidence {lost:.1f}. It was corrected from a second estimate, but they may also have lost mass."
        )
        yield Finding("doubtful", problem, ("priors on the scale of the data", "more particles"))
    gaps = abs(sample.signal("evidence_gap"))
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
    if (collapsed := int((lowest < _TOO_FEW).sum())) > 0:
        problem = (
            f"At {collapsed} of {lowest.size} steps the G-ESS fell below {_TOO_FEW} before resampling; "
            "the evidence, and estimates at those steps, rest on a few particles."
        )
        # New states let a filter recover. Along a path of temperatures, what is lost stays lost.
        yield Finding("unreliable" if "temperature" in history else "doubtful", problem, _cures(sample))
    if sample.group("filtered_mean") and (thin := int((lowest < _FEW).sum())):
        worst = [str(step) for step in np.argsort(lowest.values)[: min(thin, _MOST_ROWS_NAMED)]]
        problem = (
            f"At {thin} of {lowest.size} steps the G-ESS fell below {_FEW} (worst first: {', '.join(worst)}"
            f"{', ...' * (thin > len(worst))}); do not rely on filtered_mean and filtered_sd there, or soon after."
        )
        yield Finding("reliable", problem)


def lag(sample: WeightedSample) -> Iterator[Finding]:
    def typical(name: str) -> float:
        return float(np.median(values)) if (values := sample.signal(name)).size else math.nan

    overall = typical("lag") > _MOST_LAG and typical("log_evidence_se") > 0.2
    if overall or (typical("recent_lag") > _MOST_LAG and typical("recent_families") < _ENOUGH_ANCESTORS):
        problem = (
            "The data kept favouring the same few families of particles, as after a shift that the state follows only "
            "slowly. The filter may lag behind it, and its errors are then far too small."
        )
        yield Finding("doubtful", problem, ("larger or heavier-tailed steps in the model", "far more particles"))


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
        yield Finding("doubtful", problem, _cures(sample))


def moves(sample: WeightedSample) -> Iterator[Finding]:
    history = sample.group("smc_stats")
    is_tempering = "temperature" in history
    if "acceptance_rate" in history and (stuck := int((history["acceptance_rate"].min("chain") < 0.01).sum())):
        problem = f"At {stuck} stages hardly any move was accepted."
        from_prior = "starting from a guide", "checking the sample() of a prior of your own"
        yield Finding("unreliable", problem, from_prior if is_tempering else _cures(sample))
    has_second_estimate = bool(sample.signal("evidence_gap").size)
    if (drift := sample.signal("drift").max(initial=0)) > 0.3 and not has_second_estimate:
        problem = f"The moves did not reach equilibrium: the log-likelihood was still drifting ({drift:.1f} sd)."
        start = ("more or better draws to start from",) * bool(sample.signal("doubtful_start").size)
        yield Finding("doubtful", problem, (*start, *_MORE_MOVES))
    if (memory := sample.signal("memory").max(initial=0)) > 0.6:
        problem = f"The moves did not mix: the particles kept a correlation of {memory:.2f} with their start."
        is_confirmed = has_second_estimate and bool(sample.signal("is_calm").all())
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
        yield Finding("doubtful", problem, ("more state particles", "a guide for the states"))
    elif (share := sample.signal("collapsed_filters").max(initial=0)) > _MOST_COLLAPSED:
        problem = (
            f"At {share:.0%} of the parameter values the filter was down to about one particle at some step. "
            "Values that are harder still to filter, with a sharper sensor or a rarer jump, get too little weight."
        )
        yield Finding("doubtful", problem, ("a guide for the states", "more state particles"))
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


def several_runs(sample: WeightedSample) -> Iterator[Finding]:
    count, dead = sample.shares.size, runs.dead_runs(sample)
    if count < 2:
        return
    if dead:
        listed = ", ".join(map(str, dead[:10])) + (", ..." if len(dead) > 10 else "")
        problem = f"{len(dead)} of {count} runs lost all their weight ({listed}); they count as an evidence of 0."
        yield Finding("doubtful", problem, _cures(sample))
    carrying = 1 / (sample.shares @ sample.shares)
    if carrying < 0.6 * (count - len(dead)) and sample.cures:
        problem = f"The runs disagree on the evidence, so about {carrying:.1f} of {count} carry the pooled weight."
        yield Finding("doubtful", problem, _cures(sample))


def model(sample: WeightedSample) -> Iterator[Finding]:
    if (error := sample.signal("rounding_error").max(initial=0)) > 0.1:
        problem = (
            f"Rounding may put the log-density off by {error:.2g}; numpyro.enable_x64() mends that, more draws do not."
        )
        if error > 0.8:
            yield Finding("unreliable" if error > 2 else "doubtful", problem, ("64-bit numbers", "centring the data"))
        else:
            yield Finding("reliable", problem)
    if (share := sample.signal("unresolved_share").max(initial=0)) > 0.01:
        problem = (
            f"At {share:.0%} of the particles a latent's scale is lost in the rounding of its value, as deep in a "
            "funnel's neck. The density is wrong there, and may trap them."
        )
        yield Finding("doubtful", problem, ("a non-centred parametrisation", "64-bit numbers"))
    elif share > 0:
        problem = (
            "A few particles are trapped where a latent's scale is lost in the rounding of its value; "
            "do not rely on the logarithm of that scale without 64-bit numbers."
        )
        yield Finding("reliable", problem)
    if sample.signal("narrow_support").any():
        problem = "The proposal leaves out part of the prior's support."
        yield Finding("doubtful", problem, ("starting from a guide or a source with the whole support",))
    if sample.signal("doubtful_start").any():
        problem = "The result that this one continues was itself not reliable."
        yield Finding("doubtful", problem, ("running on all the data at once",))
    if count := int(sample.signal("num_nan").sum()):
        is_common = count > 0.2 * sample.log_weights.size
        problem = f"{count} of {sample.log_weights.size} draws had a NaN likelihood, and were given zero weight."
        yield Finding("doubtful", problem, ("finding where it is NaN",)) if is_common else Finding("reliable", problem)


RULES = (weights, dependence, model, several_runs, steps, lag, states, moves, likelihood, evidence, variables)
