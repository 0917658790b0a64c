"""A log-evidence with its variance, and whether two of them disagree."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from numpyro_gess._common import Array

_CHANCE = 3  # standard errors


class Estimate(NamedTuple):
    log: Array
    variance: Array

    def beyond_chance(self) -> Array:
        """For the gap between two estimates: how much of it their errors do not explain."""
        return jnp.maximum(abs(self.log) - _CHANCE * jnp.sqrt(self.variance), 0)
