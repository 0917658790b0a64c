"""Weights out of containers: labelled G-ESS, summary tables, verdicts and plots."""

from numpyro_gess.stats.arviz.tables import stat_funcs, summary_columns
from numpyro_gess.stats.display import accessor  # noqa: F401  (importing it registers .gess)
from numpyro_gess.stats.verdict.diagnosis import Diagnosis
from numpyro_gess.stats.verdict.rules.findings import Finding

__all__ = ["Diagnosis", "Finding", "stat_funcs", "summary_columns"]
