"""Rules for results that start from an earlier fit: the health of its chains, and the bridge to its evidence."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from numpyro_gess.stats.estimators.sample import TOO_FEW, WeightedSample
from numpyro_gess.stats.verdict.rules.cures import cures_for
from numpyro_gess.stats.verdict.rules.findings import FEW, Finding, graded

_SIGNALS_OF_CHAINS = "divergent_share", "r_hat", "chain_ess", "doubtful_start"
_FROM_THE_PRIOR = "ng.TemperedSMC(model)"


def chains(sample: WeightedSample) -> Iterator[Finding]:
    signals = {name: float(x[0]) for name in _SIGNALS_OF_CHAINS if (x := sample.signal(name)).size}
    return of_chains(signals, sample.log_weights.size)


def of_chains(signals: Mapping[str, float], num_draws: int = 0) -> Iterator[Finding]:
    if share := signals.get("divergent_share", 0):
        message = (
            f"{share:.2%} of the fit's transitions diverged, so its chains may avoid a part of the posterior. If a "
            "higher target_accept_prob has not stopped that, reparameterise the model or use lighter-tailed priors."
        )
        yield Finding("divergences", graded(share, 0.001), message, ("target_accept_prob=0.99", _FROM_THE_PRIOR))
    longer = f"MCMC(kernel, num_warmup=2000, num_samples={max(num_draws, 2000)}, num_chains=4)"
    if (r_hat := signals.get("r_hat", 1)) > 1.05:
        message = f"The fit's chains disagree: r-hat is up to {r_hat:.2f}."
        yield Finding("unmixed-chains", "unreliable" if r_hat > 1.2 else "doubtful", message, (longer, _FROM_THE_PRIOR))
    elif (size := signals.get("chain_ess", FEW)) < FEW:
        message = f"The fit's chains are stuck, or slow: their ESS is as low as {size:.0f}."
        is_stuck = size < TOO_FEW
        cures = (_FROM_THE_PRIOR, longer) if is_stuck else (longer,)
        yield Finding("unmixed-chains", "unreliable" if is_stuck else "doubtful", message, cures)
    if signals.get("doubtful_start"):
        message = "The result that this one continues was itself not reliable."
        yield Finding("doubtful-start", "doubtful", message, (_FROM_THE_PRIOR,))


def bridge(sample: WeightedSample) -> Iterator[Finding]:
    if (overlap := sample.signal("overlap").min(initial=1)) < 0.02:
        message = "No reference overlaps the fit's draws enough, so the log-evidence may be further off than its error."
        yield Finding("poor-overlap", "doubtful" if overlap else "unreliable", message, cures_for(sample))
    if (is_of_move := sample.signal("move_mismatch").any()) or sample.signal("mismatch").any():
        message = "The draws and the model's density disagree on a mean or a variance, by more than chance. Check "
        message += "your move's log q(back) - log q(forth)." if is_of_move else "that the model is the fit's."
        yield Finding("density-mismatch", "doubtful", message, cures_for(sample))
    if (count := sample.signal("num_components").max(initial=1)) > 1:
        message = (
            f"The model is symmetric in {count:.0f} components. The evidence counts all their orders; "
            "the draws are in the chains' own, so do not rely on the components' means."
        )
        yield Finding("label-switching", "remark", message)
