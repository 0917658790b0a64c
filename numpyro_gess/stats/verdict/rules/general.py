"""Rules for the draws of any sampler: their weights, variables, runs and model."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.stats.estimators import runs, tails
from numpyro_gess.stats.estimators.sample import WeightedSample
from numpyro_gess.stats.estimators.selection import row_labels
from numpyro_gess.stats.verdict.rules.findings import FEW, MOST_ROWS_NAMED, TOO_FEW, Finding, Verdict, cures_for

_TOLERATED_MISS, _TOLERATED_CHANCE = 0.3, 0.1  # of a mean, in sds; and that any mean misses by so much


def _by_size(size: float) -> Verdict:
    return "unreliable" if size < TOO_FEW else "doubtful"


def _why_k_hat_is_void(sample: WeightedSample) -> str | None:
    if tails.is_flat_on_top(sample.log_weights):
        return "The largest weights are equal up to rounding, so k-hat does not apply."
    is_level = float(array_gess(sample.log_weights, "inv_max")) > max(sample.log_weights.size / 10, FEW)
    if is_level and sample.signal("evidence_gap").size:  # as where modes differ in height
        return "No weight is ten times the mean and a second estimate checks them, so k-hat does not apply."
    return None


def weights(sample: WeightedSample) -> Iterator[Finding]:
    log_weights, k_hat = sample.log_weights, sample.pareto_k
    excuse, cures = _why_k_hat_is_void(sample), cures_for(sample, more_draws=not k_hat > 0.7)
    is_heavy, kish = k_hat > tails.limit_for(int(np.sum(log_weights > -np.inf))), float(array_gess(log_weights))
    is_few = kish < (FEW if sample.draws is None else FEW / 2)  # with draws, each variable is judged for itself
    if is_heavy and excuse:
        yield Finding("reliable", excuse)
    elif is_heavy:
        problem = "The weights' tail is too heavy, so estimates and every G-ESS may change with the next draw."
        yield Finding("unreliable", problem, cures)
    if is_few:
        yield Finding(_by_size(kish), f"The weights are worth about {kish:.0f} draws.", cures)
    elif math.isnan(k_hat) and not excuse and _has_lone_peak(log_weights):
        yield Finding("doubtful", "The weights' tail could not be fitted.", cures)
    if (is_few or (is_heavy and not excuse)) and sample.dependence != "genealogy":
        yield Finding("reliable", _draws_needed(log_weights.size, kish, math.nan if excuse else k_hat))


def _draws_needed(count: int, kish: float, k_hat: float) -> str:
    """For a G-ESS of twice ``FEW``, and for k-hat to be within its limit (Vehtari et al., 2024)."""
    if k_hat > 0.7:
        return f"If the tail goes on like this, no {'practical ' * (k_hat < 1)}number of draws will do."
    needed = max(2 * FEW * count / kish, 2 * 10 ** (1 / (1 - k_hat)) if k_hat > 0 else 0)
    return f"It would take {'at least' if kish < TOO_FEW else 'about'} {float(f'{needed:.1g}'):,.0f} draws."


def _has_lone_peak(log_weights: np.ndarray) -> bool:
    """Under a tail with k = 0.5, the largest weight would hold about 1 / (2 sqrt N) of the sum."""
    is_heavy = float(array_gess(log_weights, "inv_max")) < max(2 * log_weights.size**0.5, FEW)
    return is_heavy and np.sum(log_weights == 0) < TOO_FEW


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
    if sample.signal("num_components").max(initial=1) > 1:  # r-hat has judged them, once relabelled
        return
    labels, rows = [], [np.empty((0, 5))]
    for name, variable in sample.draws.data_vars.items() if sample.draws is not None else ():
        if variable.dtype.kind in "fiub" and set(sample.dims) <= set(variable.dims):
            labels += row_labels(variable, sample.dims)
            rows.append(sample.errors_of(str(name)))
    _, ess, k_hat, contributors, mean = np.vstack(rows).T
    if (is_broken := ~np.isfinite(mean)).any():
        yield Finding("doubtful", f"{_rows(labels, is_broken)} on NaN or infinite values.", ("finding their cause",))
    chances = np.nan_to_num(2 * special.ndtr(-_TOLERATED_MISS * np.sqrt(ess)))
    is_news = float(array_gess(sample.log_weights)) >= FEW / 2
    if chances.sum() > _TOLERATED_CHANCE and is_news:
        least = float(np.nanmin(ess))
        problem = f"{_rows(labels, ess < max(FEW, 1.5 * least))} on few draws: ess_mean is as low as {least:.0f}."
        is_smoothed = sample.signal("barred").size or sample.signal("smoothing_lag").size
        is_worn = bool(sample.group("effective_draws")) and not is_smoothed
        cure = ("SMC2 for static sites and smooth for paths, which resampling wears down",) if is_worn else ()
        yield Finding(_by_size(float(np.nanmax(ess))), problem, (*cures_for(sample), *cure))
    if _why_k_hat_is_void(sample) or not sample.pareto_k > tails.limit_for(sample.w.size):
        yield from _heavy_tails(sample, labels, k_hat, contributors)


def _heavy_tails(
    sample: WeightedSample, labels: list[str], k_hat: np.ndarray, contributors: np.ndarray
) -> Iterator[Finding]:
    """Among many rows some k-hat is high by chance. In a tail that matters, a few draws also make up the variance."""
    if (heavy := (k_hat > 0.6) & (contributors < TOO_FEW)).any():
        problem = f"{_rows(labels, heavy)} on a heavy tail: pareto_k_mean is up to {k_hat[heavy].max():.2f}."
        yield Finding(
            "doubtful",
            problem,
            (*cures_for(sample, more_draws=False), "intervals, if the posterior itself has that tail"),
        )
    elif (long := (k_hat > 0.4) & (contributors < 3 * TOO_FEW)).any():
        problem = f"{_rows(labels, long, 'sd')} on a few draws in a long tail, and may be far off; prefer intervals."
        yield Finding("reliable", problem)


def _rows(labels: list[str], flagged: np.ndarray, moment: str = "mean") -> str:
    names = [labels[i] for i in np.flatnonzero(flagged)]
    if len(names) == 1:
        return f"The {moment} of {names[0]} rests"
    if len(names) > MOST_ROWS_NAMED:
        names = [f"{len(names)} rows ({', '.join(names[: MOST_ROWS_NAMED - 1])}, ..., {names[-1]})"]
    return f"The {moment}s of {', '.join(names)} rest"


def several_runs(sample: WeightedSample) -> Iterator[Finding]:
    count, dead = sample.shares.size, runs.dead_runs(sample)
    if count < 2:
        return
    if dead:
        listed = ", ".join(map(str, dead[:10])) + (", ..." if len(dead) > 10 else "")
        problem = f"{len(dead)} of {count} runs lost all their weight ({listed}); they count as an evidence of 0."
        yield Finding("doubtful", problem, cures_for(sample))
    carrying = 1 / (sample.shares @ sample.shares)
    if carrying < 0.6 * (count - len(dead)) and sample.cures:
        problem = f"The runs disagree on the evidence, so about {carrying:.1f} of {count} carry the pooled weight."
        yield Finding("doubtful", problem, cures_for(sample))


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
    if count := int(sample.signal("num_nan").sum()):
        is_common = count > 0.2 * sample.log_weights.size
        problem = f"{count} of {sample.log_weights.size} draws had a NaN likelihood, and were given zero weight."
        yield Finding("doubtful", problem, ("finding where it is NaN",)) if is_common else Finding("reliable", problem)
