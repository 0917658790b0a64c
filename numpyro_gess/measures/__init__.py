"""Generalised effective sample sizes: log-weights in, a number out."""

from numpyro_gess.measures.base import Measure
from numpyro_gess.measures.conditions import Classification, classify
from numpyro_gess.measures.families import D, HugginsRoy, P, S, V
from numpyro_gess.measures.recipe import from_function
from numpyro_gess.measures.registry import DEFAULT_MEASURES, register_measure
from numpyro_gess.measures.thresholds import default_threshold

__all__ = [
    "DEFAULT_MEASURES",
    "Classification",
    "D",
    "HugginsRoy",
    "Measure",
    "P",
    "S",
    "V",
    "classify",
    "default_threshold",
    "from_function",
    "register_measure",
]
