"""Rules for the draws of any sampler: their model, weights, runs, evidence and variables."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

import numpy as np
from scipy import special

from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.stats.estimators import runs
from numpyro_gess.stats.estimators.sample import TOO_FEW, WeightedSample
from numpyro_gess.stats.estimators.selection import row_labels
from numpyro_gess.stats.verdict.rules.cures import cures_for, draws_needed
from numpyro_gess.stats.verdict.rules.findings import FEW, FOR_ONE_MEAN, Finding, Severity, graded, listed

MOST_ERROR = 0.5  # of a log-evidence, so that a miss of 1 is two standard errors
_TOLERATED_MISS, _TOLERATED_CHANCE = 0.3, 0.1  # of a mean, in sds; and that any mean misses by so much
_FINITE_VARIANCE = 0.5  # the k-hat up to which weights have one
_HEAVY = 0.6  # the same for one variable among many, with room for chance
_IN_64_BITS = ("numpyro.enable_x64()",)


def model(sample: WeightedSample) -> Iterator[Finding]:
    if (error := sample.signal("rounding_error").max(initial=0)) > 0.1:
        message = f"Rounding may put the log-density off by {error:.2g}; numpyro.enable_x64() mends that."
        yield Finding("rounding", graded(error, MOST_ERROR, 2), message, _IN_64_BITS)
    if share := sample.signal("unresolved_share").max(initial=0):
        message = (
            f"{share:.1%} of the particles are so deep in a funnel's neck that rounding hides a latent's scale, and "
            "traps them. Do not rely on the logarithm of that scale; a non-centred model has no such neck."
        )
        yield Finding("funnel-neck", graded(share, 0.01), message, _IN_64_BITS)
    if sample.signal("narrow_support").any():
        cure = "guide=None" if sample.group("filtered_mean") else "ng.TemperedSMC(model)"
        yield Finding("narrow-support", "doubtful", "The proposal leaves out part of the prior's support.", (cure,))
    if count := int(sample.signal("num_nan").sum()):
        message = f"{count} of {sample.log_weights.size} draws had a NaN likelihood, and were given zero weight."
        yield Finding("nan-likelihood", graded(count / sample.log_weights.size, 0.2), message)


def records(sample: WeightedSample) -> Iterator[Finding]:
    history = sample.group("smc_stats")
    if sample.dependence == "genealogy" and not (history or sample.signal("doubtful_start").size):
        message = "These are SMC weights without their history; pass the whole result."
    elif sample.dependence not in ("independent", "serial", "genealogy"):
        message = "The result does not say how its draws depend on each other; state its dependence, for error bars."
    elif not sample.has_errors:
        message = "Too few first ancestors are left to check the variables, and no later ones are on record; run again."
    elif "acceptance_rate" in history and not sample.signal("memory").size:
        message = "The result does not record whether its moves mixed; run again."
    else:
        return
    yield Finding("unchecked", "doubtful", message)


def why_k_hat_is_void(sample: WeightedSample) -> str | None:
    if sample.is_flat_on_top:
        return "the largest weights are equal up to rounding"
    inv_max = float(array_gess(sample.log_weights, "inv_max"))
    is_light, is_level = inv_max > FEW, inv_max > max(sample.log_weights.size / 10, FEW)
    if is_level and sample.signal("evidence_gap").size:  # as where modes differ in height
        return "no weight is ten times the mean, and a second estimate checks them"
    if is_light and sample.group("filtered_mean"):  # discrete states give a few levels of weight, and no tail
        return "no particle has 1% of the weight, and a filter's steps are judged by their G-ESS"
    return None


def has_draws_to_judge(sample: WeightedSample) -> bool:
    """With fewer, the finding on the weights covers every variable and every step."""
    return sample.kish >= FEW / 2


def _has_tail_beyond(sample: WeightedSample, k_hat: float) -> bool:
    return sample.pareto_k > k_hat and not why_k_hat_is_void(sample)


def weights(sample: WeightedSample) -> Iterator[Finding]:
    is_heavy, cures = _has_tail_beyond(sample, sample.pareto_k_limit), cures_for(sample)
    if is_heavy:
        message = "The weights' tail is too heavy, so estimates and every G-ESS may change with the next draw."
        yield Finding("heavy-tail", "unreliable", message + _what_it_would_take(sample), cures)
    has_enough = sample.kish >= FEW if sample.draws is None else has_draws_to_judge(sample)
    if not has_enough:  # with draws, each variable is judged for itself
        message = f"The weights are worth about {sample.kish:.0f} draws." + _what_it_would_take(sample) * (not is_heavy)
        yield Finding("few-draws", _by_size(sample.kish), message, cures)
    elif math.isnan(sample.pareto_k) and not why_k_hat_is_void(sample) and _has_lone_peak(sample.log_weights):
        yield Finding("unfitted-tail", "doubtful", "One weight stands out, and too few differ to fit a tail.", cures)


def _by_size(size: float) -> Severity:
    return "unreliable" if size < TOO_FEW else "doubtful"


def _what_it_would_take(sample: WeightedSample) -> str:
    if sample.dependence == "genealogy":
        return ""
    if (needed := draws_needed(sample)) == math.inf:
        return f" If the tail goes on like this, no {'practical ' * (sample.pareto_k < 1)}number of draws will do."
    return f" It would take {'at least' if sample.kish < TOO_FEW else 'about'} {needed:,.0f} draws."


def _has_lone_peak(log_weights: np.ndarray) -> bool:
    """Under a tail with k = 0.5, the largest weight would hold about 1 / (2 sqrt N) of the sum."""
    is_heavy = float(array_gess(log_weights, "inv_max")) < max(2 * log_weights.size**0.5, FEW)
    return is_heavy and np.sum(log_weights == 0) < TOO_FEW


def several_runs(sample: WeightedSample) -> Iterator[Finding]:
    count, dead = sample.shares.size, tuple(map(str, runs.dead_runs(sample)))
    if dead:
        message = f"{len(dead)} of {count} runs lost all their weight ({listed(dead)}); their evidence counts as 0."
        yield Finding("dead-runs", "doubtful", message, cures_for(sample), dead)


def evidence(sample: WeightedSample) -> Iterator[Finding]:
    error = pooled.error if (pooled := runs.pooled_evidence(sample)) else 0
    if error > MOST_ERROR:
        message = (
            "The log-evidence may be off by far more than log_evidence_se, most likely too low."
            if runs.has_collapsed(sample)
            else f"The log-evidence is uncertain by {error:.1f}."
        )
        yield Finding("uncertain-evidence", graded(error, MOST_ERROR, 2 * MOST_ERROR), message, cures_for(sample))
    gaps, excess = abs(sample.signal("evidence_gap")), sample.signal("unexplained_gap").max(initial=0)
    corrected = 0 if gaps.size else sample.signal("lost_evidence").max(initial=0)  # in a result of 0.2.0
    if excess > 0.15 or corrected > MOST_ERROR:
        gap = gaps.max(initial=corrected)
        message = f"Two estimates of the log-evidence differ by {gap:.1f}, so the particles lagged or lost mass."
        yield Finding("evidence-gap", "unreliable" if excess > 2 else "doubtful", message, cures_for(sample))


def variables(sample: WeightedSample, names: Collection[str]) -> Iterator[Finding]:
    if sample.signal("num_components").max(initial=1) > 1:  # r-hat has judged them, once relabelled
        return
    labels, rows = [], [np.empty((0, 5))]
    for name, variable in sample.draws.data_vars.items() if sample.draws is not None else ():
        if str(name) in names and variable.dtype.kind in "fiub" and {*sample.dims} <= {*variable.dims}:
            labels += row_labels(variable, sample.dims)
            rows.append(sample.errors_of(str(name)))
    _, ess, k_hat, contributors, mean = np.vstack(rows).T

    def finding(code: str, severity: Severity, flagged: np.ndarray, message: str, cures: tuple = ()) -> Finding:
        concerned = tuple(labels[i] for i in np.flatnonzero(flagged))
        return Finding(code, severity, f"For {listed(concerned)}, {message}.", cures, concerned)

    if (is_broken := ~np.isfinite(mean)).any():
        yield finding("not-finite", "doubtful", is_broken, "some draws are NaN or infinite")
    chances = np.nan_to_num(2 * special.ndtr(-_TOLERATED_MISS * np.sqrt(ess)))
    # The worth of a path's row is a rough figure. At the usual limit, 3 in 10 of the smoothers just within were wrong.
    is_noisy = chances.sum() > _TOLERATED_CHANCE / (2 if sample.group("effective_draws") else 1)
    if is_noisy and has_draws_to_judge(sample):
        least = float(np.nanmin(ess))
        message = f"the mean rests on few draws: ess_mean is as low as {least:.0f}"
        cures = cures_for(sample, "smooth", "SMC2")
        yield finding("noisy-mean", _by_size(float(np.nanmax(ess))), ess < max(FEW, 1.5 * least), message, cures)
    if _has_tail_beyond(sample, sample.pareto_k_limit):
        return
    is_thin, is_judged = contributors < FOR_ONE_MEAN, has_draws_to_judge(sample) and not is_noisy
    cures = () if sample.is_flat_on_top else cures_for(sample, more_draws=False)  # equal weights are not to blame
    if is_judged and is_thin.any() and _has_tail_beyond(sample, _FINITE_VARIANCE):
        message = (
            "mcse_mean, the sd and the intervals are probably too small. They rest on a few large weights, whose "
            f"variance may be infinite: k-hat is {sample.pareto_k:.2f}, over {_FINITE_VARIANCE}"
        )
        yield finding("long-tail", "doubtful", is_thin, message, cures)
    # Among many rows some k-hat is high by chance. In a tail that matters, a few draws also make up the variance.
    elif (heavy := (k_hat > _HEAVY) & (contributors < TOO_FEW)).any():
        message = (
            f"the mean rests on a heavy tail: pareto_k_mean is up to {k_hat[heavy].max():.2f}, over {_HEAVY}. "
            + "The proposal may be too narrow there. " * bool(cures)
            + "If the posterior itself has that tail, report an interval, and leave the variable out: var_names='~name'"
        )
        yield finding("long-tail", "doubtful", heavy, message, cures)
    elif is_judged and (long := is_thin & (k_hat > 0.4)).any():
        yield finding("long-tail", "remark", long, "the sd and mcse_mean rest on a few draws, and may be far too small")
