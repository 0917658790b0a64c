"""Families of problems, whose sizes, scales and data are drawn from a seed. No rule may be set on a quoted seed."""

from benchmarks.problems.base import Problem, problem
from benchmarks.problems.held_out import filtering, importance, pmmh, reweighting, smc2, smoothing, tempering
from benchmarks.problems.held_out.helpers import Variation

FAMILIES = {
    "importance": importance.FAMILIES,
    "reweight": reweighting.FAMILIES,
    "tempering": tempering.FAMILIES,
    "filter": filtering.FAMILIES,
    "smoother": smoothing.FAMILIES,
    "smc2": smc2.FAMILIES,
    "pmmh": pmmh.FAMILIES,
    "twisted filter": filtering.TWISTED_FAMILIES,
    "panel": filtering.PANEL_FAMILIES,
    "evidence": reweighting.EVIDENCE_FAMILIES,
}


def problems(seed: int) -> tuple[Problem, ...]:
    return tuple(
        problem(sampler, family.__name__, family(Variation(seed, family.__name__)))
        for sampler, families in FAMILIES.items()
        for family in families
    )
