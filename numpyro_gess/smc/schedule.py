"""The next temperature of an adaptive schedule."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.measures.weights import Weights
from numpyro_gess.smc.criterion import CriterionLike, decide


def first_firing(criterion: CriterionLike, log_weights: Array, log_likelihood: Array, current: Array) -> Array:
    """The temperature above ``current`` at which the criterion starts to fire, or 1 if it does not.

    Bisecting the bits of a positive float bisects its logarithm, so a step of 1e-20 is found as
    precisely as one of 0.5. The result always exceeds ``current``.
    """
    dtype = log_likelihood.dtype
    integer = np.dtype(f"int{8 * dtype.itemsize}")

    def fires(bits: Array) -> Array:
        increase = jax.lax.bitcast_convert_type(bits, dtype) - current
        return decide(criterion, Weights(log_weights + increase * log_likelihood))[1]

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + (high - low) // 2
        fired = fires(middle)
        return jnp.where(fired, low, middle), jnp.where(fired, middle, high)

    # Above this floor, neighbouring temperatures differ by a normal number, which is not flushed to 0.
    floor = np.finfo(dtype).tiny / np.finfo(dtype).eps
    low = jax.lax.bitcast_convert_type(jnp.maximum(current, floor).astype(dtype), integer)
    one = jax.lax.bitcast_convert_type(jnp.ones((), dtype), integer)
    _, high = jax.lax.while_loop(lambda b: b[1] - b[0] > 1, halve, (jnp.where(fires(one), low, one), one))
    return jax.lax.bitcast_convert_type(high, dtype)
