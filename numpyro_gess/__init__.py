"""Generalised effective sample sizes, importance sampling and SMC for NumPyro and ArviZ."""

# ArviZ 1.x loads NumPyro lazily. Were a submodule imported first, az.from_numpyro would not find its parts.
import numpyro  # noqa: F401

from numpyro_gess import _released, experiments, measures, smc, stats  # noqa: F401
from numpyro_gess.experiments import compare_criteria
from numpyro_gess.infer.importance.reweighting import reweight
from numpyro_gess.infer.importance.sampler import ImportanceSampler
from numpyro_gess.infer.loading import load
from numpyro_gess.infer.psis import pareto_smooth
from numpyro_gess.infer.refit.cross_validation import lfo, loo
from numpyro_gess.infer.refit.evidence import compare_evidence, evidence
from numpyro_gess.infer.results import FilterResult, History, Result, SMCResult
from numpyro_gess.infer.state_space.learning.pmmh import PMMH
from numpyro_gess.infer.state_space.learning.smc2 import SMC2
from numpyro_gess.infer.state_space.maximising.estimate import Estimate
from numpyro_gess.infer.state_space.maximising.if2 import IF2
from numpyro_gess.infer.state_space.maximising.profile import Profile
from numpyro_gess.infer.state_space.particle_filter import ParticleFilter
from numpyro_gess.infer.tempering.sampler import TemperedSMC
from numpyro_gess.infer.wrapping import from_samples
from numpyro_gess.measures import classify, default_threshold, register_measure
from numpyro_gess.smc import Criterion
from numpyro_gess.stats.arviz.tables import summary
from numpyro_gess.stats.display.plots import plot_growth, plot_history, plot_lorenz, plot_profile
from numpyro_gess.stats.display.series import plot_residuals, plot_states
from numpyro_gess.stats.ess.labelled import gess
from numpyro_gess.stats.ess.loo import loo_gess
from numpyro_gess.stats.verdict.diagnosis import diagnose

__version__ = "0.3.0"

__all__ = [
    "IF2",
    "PMMH",
    "SMC2",
    "Criterion",
    "Estimate",
    "FilterResult",
    "History",
    "ImportanceSampler",
    "ParticleFilter",
    "Profile",
    "Result",
    "SMCResult",
    "TemperedSMC",
    "classify",
    "compare_criteria",
    "compare_evidence",
    "default_threshold",
    "diagnose",
    "evidence",
    "experiments",
    "from_samples",
    "gess",
    "lfo",
    "load",
    "loo",
    "loo_gess",
    "measures",
    "pareto_smooth",
    "plot_growth",
    "plot_history",
    "plot_lorenz",
    "plot_profile",
    "plot_residuals",
    "plot_states",
    "register_measure",
    "reweight",
    "smc",
    "stats",
    "summary",
]
