"""Sequential Monte Carlo on plain JAX: criteria, resamplers, the kernel, moves, and hooks for other libraries."""

from numpyro_gess.smc.criterion import Criterion
from numpyro_gess.smc.hooks import for_blackjax, for_cuthbert, for_particles, for_smcx
from numpyro_gess.smc.kernel import FeynmanKac, Info, State, init, step
from numpyro_gess.smc.mcmc.move import Move
from numpyro_gess.smc.resampling import multinomial, residual, stratified, systematic

__all__ = [
    "Criterion",
    "FeynmanKac",
    "Info",
    "Move",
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
