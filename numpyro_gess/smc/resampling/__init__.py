"""Choosing ancestors in proportion to their weights."""

from numpyro_gess.smc.resampling.schemes import (
    Resampler,
    Systematic,
    in_order,
    multinomial,
    noise_of,
    residual,
    resolve_resampler,
    stratified,
    systematic,
)

__all__ = [
    "Resampler",
    "Systematic",
    "in_order",
    "multinomial",
    "noise_of",
    "residual",
    "resolve_resampler",
    "stratified",
    "systematic",
]
