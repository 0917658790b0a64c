"""Tempered SMC for static models."""

from numpyro_gess.infer.tempering.sampler import TemperedSMC

__all__ = ["TemperedSMC"]
