"""What a rule reports, and the limits and advice that rules share."""

from __future__ import annotations

from typing import Literal, NamedTuple

from numpyro_gess.stats.estimators.sample import WeightedSample

Verdict = Literal["reliable", "doubtful", "unreliable"]

TOO_FEW, FEW = 10, 100
MOST_ROWS_NAMED = 6
_ANY_PROPOSAL = ("a proposal with heavier tails or a closer fit",)


class Finding(NamedTuple):
    severity: Verdict
    problem: str
    advice: tuple[str, ...] = ()


def cures_for(sample: WeightedSample, *, more_draws: bool = True) -> tuple[str, ...]:
    own = sample.cures or _ANY_PROPOSAL
    more = "a longer chain" if sample.dependence == "serial" else "more draws"
    return (more, *own) if more_draws and sample.dependence != "genealogy" else own
