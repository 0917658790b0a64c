"""The rules of the verdict. Each reads what a sample holds, and is silent where that is absent.

docs/findings.md gives their grounds, and benchmarks/calibration.py their record.
"""

from numpyro_gess.stats.verdict.rules import filters, fits, general, moves

# Causes come before their symptoms, since the cures are offered in this order. The variables are judged last.
RULES = (
    general.model,
    general.records,
    fits.chains,
    fits.bridge,
    filters.twist,
    moves.likelihood,
    moves.moves,
    filters.units,
    filters.steps,
    filters.lag,
    filters.states,
    filters.fixed_lag,
    general.weights,
    general.several_runs,
    general.evidence,
)
