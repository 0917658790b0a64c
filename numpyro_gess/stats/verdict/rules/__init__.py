"""The rules of the verdict. Each reads what a sample holds, and is silent where that is absent.

docs/diagnostics.md gives their grounds, and benchmarks/calibration.py their record.
"""

from numpyro_gess.stats.verdict.rules.fits import bridge, chains
from numpyro_gess.stats.verdict.rules.general import dependence, model, several_runs, variables, weights
from numpyro_gess.stats.verdict.rules.smc import (
    evidence,
    fixed_lag,
    lag,
    likelihood,
    moves,
    states,
    steps,
    twist,
    units,
)

RULES = (
    weights,
    dependence,
    model,
    chains,
    bridge,
    several_runs,
    units,
    steps,
    twist,
    fixed_lag,
    lag,
    states,
    moves,
    likelihood,
    evidence,
    variables,
)
