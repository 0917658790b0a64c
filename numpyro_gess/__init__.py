"""Generalised effective sample sizes, importance sampling and SMC for NumPyro and ArviZ."""

from numpyro_gess import measures, smc
from numpyro_gess.infer.importance import ImportanceSampler
from numpyro_gess.infer.particle_filter import ParticleFilter
from numpyro_gess.infer.results import from_samples
from numpyro_gess.infer.reweight import reweight
from numpyro_gess.infer.tempering import TemperedSMC
from numpyro_gess.measures import classify, default_threshold, register_measure
from numpyro_gess.measures.evaluate import array_gess as gess
from numpyro_gess.smc import Criterion

__version__ = "0.1.0"
