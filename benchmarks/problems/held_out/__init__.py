"""The problems to quote. They were written without sight of a verdict, and no rule may be set on them."""

from benchmarks.problems.held_out import filtering, importance, pmmh, reweighting, smc2, smoothing, tempering

PROBLEMS = tuple(
    problem
    for module in (importance, reweighting, tempering, filtering, smoothing, smc2, pmmh)
    for problem in module.PROBLEMS
)
