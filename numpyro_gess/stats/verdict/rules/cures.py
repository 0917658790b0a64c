"""Choosing among the cures that a result's sampler offers."""

from __future__ import annotations

import math

from numpyro_gess.stats.estimators import tails
from numpyro_gess.stats.estimators.sample import TOO_FEW, WeightedSample
from numpyro_gess.stats.verdict.rules.findings import FEW

_SELDOM = 0.02  # a threshold at which weights collapse before they are resampled
_SMALL_RUN = 1000  # in a larger one, collapsed weights do not tell how many draws would do


def draws_needed(sample: WeightedSample) -> float:
    """For a G-ESS of twice ``FEW``, and for k-hat to be within its limit (Vehtari et al., 2024)."""
    k_hat = 0 if sample.is_flat_on_top else sample.pareto_k
    if k_hat > tails.MOST_K_HAT:
        return math.inf
    needed = max(2 * FEW * sample.log_weights.size / sample.kish, 2 * 10 ** (1 / (1 - k_hat)) if k_hat > 0 else 0)
    return float(f"{needed:.1g}")


def cures_for(sample: WeightedSample, *first: str, more_draws: bool = True) -> tuple[str, ...]:
    """The sampler's own in its order, but led by those that mention one of the words in ``first``."""
    cures = list(sample.cures or ["more draws", "a proposal with heavier tails or a closer fit"])
    if "threshold" in (history := sample.group("smc_stats")) and (history["threshold"] < _SELDOM).any():
        cures.insert(0, "criterion=ng.Criterion()")
    if sample.dependence != "genealogy":
        size = sample.log_weights.size
        needed = max(draws_needed(sample), 10 * size)
        if more_draws and needed < math.inf and (sample.kish >= TOO_FEW or size < _SMALL_RUN):
            resized = {"num_samples": f"num_samples={needed // sample.shares.size:.0f}"}
            resized["more draws"] = f"{needed:,.0f} draws"
            cures = [resized.get(cure.partition("=")[0], cure) for cure in cures]
        else:
            cures = [cure for cure in cures if not cure.startswith(("num_samples=", "more draws"))]
    return tuple(sorted(cures, key=lambda cure: not any(word in cure for word in first)))
