"""The evidence from a final population alone, by bridge sampling (Meng and Wong, 1996)."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.smc.estimate import Estimate
from numpyro_gess.smc.genealogy import grouped_variance

_ITERATIONS = 40


def bridge(at_particles: Array, weights: Array, families: Array, at_draws: Array) -> Estimate:
    """The log of the target's normalising constant and its variance, which is infinite without enough overlap.

    Both ``at_`` arrays hold log target - log reference: at the weighted particles, and at independent draws from
    the normalised reference. ``families`` has rows of labels for particles that may be dependent.
    """
    at_particles = jnp.where(weights > 0, at_particles, 0)
    at_draws = jnp.where(jnp.isnan(at_draws), -np.inf, at_draws)
    shift = at_particles[jnp.argmax(weights)]
    at_particles, at_draws = at_particles - shift, at_draws - shift

    def terms(log_constant: Array) -> tuple[Array, Array]:
        return jax.nn.log_sigmoid(at_draws - log_constant), jax.nn.log_sigmoid(log_constant - at_particles)

    def improve(_: Array, log_constant: Array) -> Array:
        from_draws, from_particles = terms(log_constant)
        gain = jax.nn.logsumexp(from_draws) - jax.nn.logsumexp(from_particles + jnp.log(weights))
        return log_constant + gain - math.log(len(at_draws))

    log_constant = jax.lax.fori_loop(0, _ITERATIONS, improve, jnp.zeros(()))
    from_draws, from_particles = terms(log_constant)
    of_draws, of_particles = jax.nn.softmax(from_draws), jax.nn.softmax(from_particles + jnp.log(weights))
    variance = jnp.sum((of_draws - 1 / len(at_draws)) ** 2) + grouped_variance(of_particles - weights, families)
    overlaps = jnp.maximum(jnp.sum(of_draws**2), jnp.sum(of_particles**2)) < 1 / 20
    is_usable = overlaps & jnp.isfinite(log_constant + variance)
    return Estimate(jnp.where(is_usable, log_constant + shift, 0), jnp.where(is_usable, variance, np.inf))
