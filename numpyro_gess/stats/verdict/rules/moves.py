"""Rules on the moves of tempering and SMC2, and on the filters under SMC2's parameters."""

from __future__ import annotations

from collections.abc import Iterator

from numpyro_gess.stats.estimators.sample import WeightedSample
from numpyro_gess.stats.verdict.rules.cures import cures_for
from numpyro_gess.stats.verdict.rules.findings import ENOUGH_FAMILIES, MOST_COLLAPSED, Finding

_MOST_PATH_LAG = 3  # more than a filter is allowed, since regressions of 30 columns with vague priors come near it


def moves(sample: WeightedSample) -> Iterator[Finding]:
    history, cures = sample.group("smc_stats"), cures_for(sample)
    has_second_estimate = bool(sample.signal("evidence_gap").size)
    if (drift := sample.signal("drift").max(initial=0)) > 0.3 and not has_second_estimate:
        message = f"The moves did not reach equilibrium: the log-likelihood was still drifting ({drift:.1f} sd)."
        yield Finding("drift", "doubtful", message, cures)
    if sample.typical("path_lag") > _MOST_PATH_LAG and (families := sample.typical("first_families")) < ENOUGH_FAMILIES:
        message = (
            f"Each stage favoured the descendants of the same few first particles, in effect {families:.0f}. The moves "
            "may not cross between parts of the posterior; if one is lost, the errors are far larger than stated."
        )
        yield Finding("unmixed-moves", "doubtful", message, cures)
    # Tempering reports that of its last stage, which aims far lower than any of SMC2's.
    elif (memory := sample.signal("memory").max(initial=0)) > (0.5 if "temperature" in history else 0.6):
        message = f"The moves did not mix: the particles kept a correlation of {memory:.2f} with their start."
        is_confirmed = "temperature" in history and has_second_estimate and bool(sample.signal("is_calm").all())
        if is_confirmed and min(partition.effective_size for partition in sample.families) >= ENOUGH_FAMILIES:
            message += " They seem to keep to modes, whose shares rest on the weights."
            yield Finding("unmixed-moves", "remark", message, cures)
        else:
            yield Finding("unmixed-moves", "doubtful", message, cures)
    if (share := sample.signal("stranded").max(initial=0)) > 0.15:
        message = f"The last moves met a better mode, but {share:.0%} of the particles did not get there."
        yield Finding("stranded", "unreliable", message, cures)


def likelihood(sample: WeightedSample) -> Iterator[Finding]:
    cures = cures_for(sample, "panel", "guide", "num_state_particles")
    if (sd := sample.signal("log_likelihood_sd").max(initial=0)) > 2.5:
        message = (
            f"The filters estimate the log-likelihood with an sd of {sd:.1f} or more, so luck selects the parameters."
        )
        yield Finding("noisy-likelihood", "doubtful", message, cures)
    elif (share := sample.signal("collapsed_filters").max(initial=0)) > MOST_COLLAPSED:
        message = (
            f"At {share:.0%} of the parameter values the filter was down to about one particle at some step. "
            "Values that are harder still to filter, with a sharper sensor or a rarer jump, get too little weight."
        )
        yield Finding("collapsed-filters", "doubtful", message, cures)
    if all(sample.signal(name).max(initial=0) > 0.5 for name in ("beyond_prior", "most_collapsed")):
        message = (
            "The posterior lies far out in the prior's tail, and most filters collapsed on the way there, so a better "
            "explanation of the data may have been missed. Put the priors on the scale of the data."
        )
        yield Finding("beyond-prior", "doubtful", message, cures)
    if (shift := sample.signal("shift").max(initial=0)) > 4:
        message = (
            f"A parameter ended {shift:.0f} sds from where the earlier data put it, as when a series changes its "
            "behaviour. The particles follow such a change, but not to a separate mode that they had left."
        )
        chains = "MCMC(ng.PMMH(model), num_warmup=2000, num_samples=5000, num_chains=4)"
        yield Finding("parameter-shift", "doubtful", message, (*cures_for(sample)[:1], chains))
