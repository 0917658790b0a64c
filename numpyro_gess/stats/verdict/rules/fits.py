"""Rules for results that start from an earlier fit: the health of its chains, and the bridge to its evidence."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from numpyro_gess.stats.estimators.sample import WeightedSample
from numpyro_gess.stats.verdict.rules.findings import FEW, TOO_FEW, Finding

_SIGNALS_OF_CHAINS = "divergent_share", "r_hat", "chain_ess", "doubtful_start"


def chains(sample: WeightedSample) -> Iterator[Finding]:
    return of_chains({name: float(x[0]) for name in _SIGNALS_OF_CHAINS if (x := sample.signal(name)).size})


def of_chains(signals: Mapping[str, float]) -> Iterator[Finding]:
    if share := signals.get("divergent_share", 0):
        problem = f"{share:.2%} of the fit's transitions diverged, so its chains may avoid a part of the posterior."
        cures = "a non-centred parametrisation", "a higher target_accept_prob"
        yield Finding("doubtful", problem, cures) if share > 0.001 else Finding("reliable", problem)
    if (r_hat := signals.get("r_hat", 1)) > 1.05:
        problem = f"The fit's chains disagree: r-hat is up to {r_hat:.2f}."
        yield Finding("unreliable" if r_hat > 1.2 else "doubtful", problem, ("longer chains", "TemperedSMC, for modes"))
    elif (size := signals.get("chain_ess", FEW)) < FEW:
        problem = f"The fit's chains are worth as few as {size:.0f} draws."
        yield Finding("unreliable" if size < TOO_FEW else "doubtful", problem, ("longer chains",))
    if signals.get("doubtful_start"):
        problem = "The result that this one continues was itself not reliable."
        yield Finding("doubtful", problem, ("running on all the data at once",))


def bridge(sample: WeightedSample) -> Iterator[Finding]:
    if (overlap := sample.signal("overlap").min(initial=1)) < 0.02:
        problem = "No reference overlaps the fit's draws enough, so the log-evidence may be further off than its error."
        yield Finding("doubtful" if overlap else "unreliable", problem, (*sample.cures, "longer chains"))
    if sample.signal("mismatch").any():
        problem = "The fit's draws and the model's density disagree on a mean or a variance, by more than chance."
        yield Finding("doubtful", problem, ("checking the fit and its model", *sample.cures))
    if (count := sample.signal("num_components").max(initial=1)) > 1:
        problem = (
            f"The model is symmetric in {count:.0f} components. The evidence counts all their orders; "
            "the draws are in the chains' own, so do not rely on the components' means."
        )
        yield Finding("reliable", problem)
