"""How far rounding may put an observation's log-density off."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist

from numpyro_gess._common import Array
from numpyro_gess.infer.model.distributions import innermost, of_entries


def squared_error(fn: dist.Distribution, value: Any, log_prob: Array) -> Array:
    """The sum over entries of (eps * size)^2, where size is that of the largest terms that cancel in the density.

    For a count n these are n log n. For a location and a scale, the value is rounded before the two are subtracted.
    """
    base, magnitude = innermost(fn), jnp.abs(jnp.asarray(value, float))
    if of_entries(fn).is_discrete:
        count = jnp.maximum(magnitude, jnp.max(jnp.asarray(getattr(base, "total_count", 0))))
        size = count * jnp.log1p(count)
    elif base.event_dim == 0 and {"loc", "scale"} <= base.arg_constraints.keys() and not hasattr(base, "transforms"):
        size = magnitude / base.scale / 2
    else:
        size = jnp.zeros_like(magnitude)
    size = size.max(tuple(range(-fn.event_dim, 0)), initial=0) if size.ndim >= fn.event_dim else size
    counts = (log_prob != 0) & jnp.isfinite(size)  # neither masked nor missing
    return jnp.sum(jnp.where(counts, jnp.finfo(magnitude.dtype).eps / 2 * size, 0) ** 2)


def at_heaviest(squared_errors: Array, log_weights: Array) -> Array:
    """The error of the heaviest draw along the last axis."""
    heaviest = jnp.argmax(log_weights, -1, keepdims=True)
    return total_error(*(jnp.take_along_axis(x, heaviest, -1)[..., 0] for x in (squared_errors, log_weights)))


def total_error(squared_errors: Array, log_likelihood: Array) -> Array:
    """With the rounding of the sum itself."""
    return jnp.sqrt(squared_errors + (jnp.finfo(log_likelihood.dtype).eps * log_likelihood) ** 2)
