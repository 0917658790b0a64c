"""What the runs behind a sample say together: their evidence, their losses and their history."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from numpyro_gess.stats.estimators import tails
from numpyro_gess.stats.estimators.sample import TOO_FEW, TOO_FEW_AT_A_STEP, WeightedSample

_LINEAR_GAUSSIAN = 0.02  # the sd of the error in a step's log-density


class Evidence(NamedTuple):
    log: float
    error: float


def pooled_evidence(sample: WeightedSample) -> Evidence | None:
    """The log of the runs' mean evidence. Its error is from within them, or from their scatter if that is more."""
    stats, history = sample.group("run_stats"), sample.group("smc_stats")
    if "log_evidence" not in (holder := stats or history):
        return None
    logs = np.asarray(holder["log_evidence"], float)
    errors = np.asarray(stats["log_evidence_se"], float) if stats else np.full(logs.size, np.nan)
    if np.isnan(errors).all() and "gess" in history:
        errors = errors_from_history(history["gess"].values, history["resampled"].values, sample.num_particles)
    shares = special.softmax(logs)
    variance = float(np.sum((shares * errors)[shares > 0] ** 2))
    if logs.size > 1:
        freedom = logs.size - 1
        scatter = float(np.var(shares * logs.size, ddof=1)) / logs.size
        if not scatter < variance * special.chdtri(freedom, 0.05) / freedom:
            variance = scatter
    return Evidence(float(special.logsumexp(logs)) - math.log(logs.size), math.sqrt(variance))


def is_ratio(sample: WeightedSample) -> bool:
    """Whether the draws started without an evidence. Weights that are all exactly 1 are no estimate of one."""
    return bool(sample.signal("is_ratio").any()) or pooled_evidence(sample) == (0, 0)


def errors_from_history(gess: np.ndarray, resampled: np.ndarray, n: int) -> np.ndarray:
    """Each run's error, for a result that has none: the root of the sum of 1 / G-ESS - 1 / N over its resamplings."""
    counts = resampled | (np.arange(gess.shape[-1]) == gess.shape[-1] - 1)
    return np.sqrt(np.nansum(np.where(counts, np.maximum(1 / gess - 1 / n, 0), 0), axis=-1))


def has_collapsed(sample: WeightedSample) -> bool:
    """Whether a few draws held the weight at some time. Their spread then says nothing of the evidence's error."""
    if sample.kish < TOO_FEW:
        return True
    if "gess" in (history := sample.group("smc_stats")):
        return bool((history["gess"] < TOO_FEW_AT_A_STEP).any())
    return sample.pareto_k > tails.MOST_K_HAT and not sample.is_flat_on_top


def dead_runs(sample: WeightedSample) -> list[Any]:
    return np.setdiff1d(sample.chains, sample.chains[sample.log_weights > -np.inf]).tolist()


def describe(sample: WeightedSample) -> Iterator[str]:
    if sample.sign_of_chain:
        yield f"{sample.sign_of_chain}, so the errors are a Markov chain's. If that is wrong, state the dependence."
    if sample.log_weights.size < (made := sample.num_made * sample.shares.size):
        yield f"These are {sample.log_weights.size} of {made} draws; any history and evidence are those of all."
    if sample.num_made and not sample.group("run_stats"):
        yield "The log-evidence and the sampler's own checks are in the container's other groups, which are not here."
    if "gess" in (history := sample.group("smc_stats")):
        lowest, lineage = history["gess"].min("chain"), history["lineage"]
        steps = int(np.minimum(history["num_steps"], lowest.size).sum())
        measure = sample.source.groups["smc_stats"].attrs["measure"]
        yield (
            f"Resampled at {int(history['resampled'].sum())} of {steps} steps. Before "
            f"resampling, {measure} was lowest at step {lowest.get_index('step')[np.nanargmin(lowest)]}: "
            f"{float(lowest.min()):.1f} of {sample.num_particles}."
        )
        origins = min(np.unique(row).size for row in lineage.values)
        yield f"Distinct ancestors: at least {int(history['num_unique'].min())} per step, and {origins} from the start."
    if sample.guided:
        is_poor = sample.signal("is_defensive").any()
        defence = " The Gaussian fit was poor, so half of the particles followed the model." * bool(is_poor)
        yield f"Guided: {', '.join(sample.guided)}.{defence}"
    if "is_approximate" in history and (count := int(history["is_approximate"].any("chain").sum())):
        is_linear = sample.signal("misfit").size and sample.signal("misfit").max() < _LINEAR_GAUSSIAN
        quality = "fits this model closely" if is_linear else "can be far off where the law of a state is skewed"
        yield (
            f"At {count} of {history['is_approximate'].sizes.get('step', 1)} steps the filtered moments, increments "
            f"and predictions are a Gaussian approximation, which {quality}. The verdict does not cover those; the "
            "draws and the log-evidence do not rest on it."
        )
    yield from describe_evidence(sample)


def describe_evidence(sample: WeightedSample) -> Iterator[str]:
    if pooled := pooled_evidence(sample):
        decimals = min(max(1 - math.floor(math.log10(pooled.error)), 2), 4) if 0 < pooled.error < math.inf else 2
        error = f" +- {pooled.error:.{decimals}f}" if math.isfinite(pooled.error) else ""
        if pooled.error > 0 and has_collapsed(sample):
            error = " (too few draws carry it to tell its error)"
        over = f", pooled over {sample.shares.size} runs" if sample.shares.size > 1 else ""
        number = f"{pooled.log:.{decimals}f}{error}{over}"
        ratio = f"Log of the ratio of two evidences {number}. For an evidence itself, start from evidence(fit)."
        yield ratio if is_ratio(sample) else f"Log-evidence {number}."
