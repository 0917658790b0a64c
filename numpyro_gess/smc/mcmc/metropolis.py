"""The Metropolis-Hastings step, for a density that is known exactly or through unbiased estimates.

A particle keeps the estimate that it was accepted with, which makes the step exact (Andrieu and Roberts, 2009).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.smc.kernel import where_rows


class Target(NamedTuple):
    """A path of densities, by their exponent t.

    ``evaluate(key, positions)`` gives particles: a pytree with the fields ``position`` and ``log_ratio``, the slope in
    t of its ``log_density(t)``. ``at(position)`` gives one such particle, and is None if the density is an estimate.
    ``each`` is a ``vmap`` that bounds memory.
    """

    evaluate: Callable[[Array, Array], Any]
    at: Callable[[Array], Any] | None
    each: Callable[..., Any]


def log_acceptance_ratio(old: Array, new: Array, log_correction: Array) -> Array:
    """From two log-densities. A proposal without a finite one is rejected, and any other leaves a state without."""
    log_ratio = new - jnp.where(jnp.isnan(old), -np.inf, old) + log_correction
    return jnp.where(jnp.isfinite(new) & ~jnp.isnan(log_ratio), log_ratio, -np.inf)


def accept_or_reject(uniform: Array, log_ratio: Array, current: Any, proposed: Any) -> tuple[Any, Array]:
    """The next state, and the probability that it had of being the proposed one."""
    probability = jnp.exp(jnp.minimum(log_ratio, 0))
    return where_rows(uniform < probability, proposed, current), probability
