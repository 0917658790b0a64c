"""Sequential Monte Carlo on plain JAX: criteria, resamplers, the kernel, and hooks for other libraries."""

from numpyro_gess.smc.criterion import Criterion
from numpyro_gess.smc.hooks import for_blackjax, for_cuthbert, for_particles, for_smcx
from numpyro_gess.smc.kernel import FeynmanKac, Info, State, init, step
from numpyro_gess.smc.resampling import multinomial, residual, stratified, systematic

__all__ = [
    "Criterion",
    "FeynmanKac",
    "Info",
    "State",
    "for_blackjax",
    "for_cuthbert",
    "for_particles",
    "for_smcx",
    "init",
    "multinomial",
    "residual",
    "step",
    "stratified",
    "systematic",
]
