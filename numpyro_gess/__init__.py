"""Generalised effective sample sizes, importance sampling and SMC for NumPyro and ArviZ."""

from numpyro_gess import measures
from numpyro_gess.measures import classify, default_threshold, register_measure
from numpyro_gess.measures.evaluate import array_gess as gess

__version__ = "0.1.0"

__all__ = ["classify", "default_threshold", "gess", "measures", "register_measure"]
