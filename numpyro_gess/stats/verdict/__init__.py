"""The verdict on weighted draws, and its rules."""

from numpyro_gess.stats.verdict.diagnosis import Diagnosis

__all__ = ["Diagnosis"]  # released pickles name it here
