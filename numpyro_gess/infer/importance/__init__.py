"""Importance sampling, from a guide or from another model's posterior."""

from numpyro_gess.infer.importance.reweighting import reweight
from numpyro_gess.infer.importance.sampler import ImportanceSampler

__all__ = ["ImportanceSampler", "reweight"]
