"""A path of tempered densities base * ratio^t, and the next tempering exponent t along it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.measures.weights import Weights
from numpyro_gess.smc.criterion import CriterionLike, decide


class Particle(NamedTuple):
    """A position, with the logs of the densities at t = 0 and t = 1, and of their ratio.

    The ratio is kept too, since it is summed site by site, so that what both densities share cancels exactly.
    """

    position: Array
    log_base: Array
    log_end: Array
    log_ratio: Array

    def log_density(self, exponent: Array | float) -> Array:
        """As log_base + t log_ratio, a tiny base would cancel with its ratio and leave only rounding errors."""
        return jnp.where(exponent < 1, (1 - exponent) * self.log_base, 0) + jnp.where(
            exponent > 0, exponent * self.log_end, 0
        )


def first_firing(criterion: CriterionLike, log_weights: Array, log_ratio: Array, current: Array) -> Array:
    """The exponent above ``current`` at which the criterion starts to fire, or 1 if it does not.

    Bisecting the bits of a positive float bisects its logarithm, so a step of 1e-20 is found as
    precisely as one of 0.5. The result always exceeds ``current``.
    """
    dtype = log_ratio.dtype
    integer = np.dtype(f"int{8 * dtype.itemsize}")

    def fires(bits: Array) -> Array:
        increase = jax.lax.bitcast_convert_type(bits, dtype) - current
        return decide(criterion, Weights(log_weights + increase * log_ratio))[1]

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + (high - low) // 2
        fired = fires(middle)
        return jnp.where(fired, low, middle), jnp.where(fired, middle, high)

    # Above this floor, neighbouring exponents differ by a normal number, which is not flushed to 0.
    floor = np.finfo(dtype).tiny / np.finfo(dtype).eps
    low = jax.lax.bitcast_convert_type(jnp.maximum(current, floor).astype(dtype), integer)
    one = jax.lax.bitcast_convert_type(jnp.ones((), dtype), integer)
    _, high = jax.lax.while_loop(lambda b: b[1] - b[0] > 1, halve, (jnp.where(fires(one), low, one), one))
    return jax.lax.bitcast_convert_type(high, dtype)
