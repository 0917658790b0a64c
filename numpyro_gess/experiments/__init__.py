"""Comparing criteria on your own model, and the paper's studies."""

from numpyro_gess.experiments.compare import compare_criteria
from numpyro_gess.experiments.equal_rate import at_equal_rate, plot_comparison, threshold_for_rate
from numpyro_gess.experiments.theory import theoretical_ess

__all__ = ["at_equal_rate", "compare_criteria", "plot_comparison", "theoretical_ess", "threshold_for_rate"]
