"""Gamma variates and their ratios, by the method of Marsaglia and Tsang (2000)."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream, Words, normal_quantile
from numpyro_gess.draws.rejection import entrywise, first_accepted, polynomial

_NO_SPREAD = 1e36  # a draw with a larger concentration rounds to its mean, also in float64


def gamma(stream: Stream, concentration: Array, rate: Array | float, shape: tuple[int, ...]) -> Array:
    body, log_factor = _in_parts(stream, concentration, shape)
    half = jnp.exp(log_factor / 2)  # the whole factor may underflow where the draw does not
    return body / rate * half * half


def log_gamma(stream: Stream, concentration: Array, shape: tuple[int, ...]) -> Array:
    """The logarithm of a draw of rate 1, which is finite where the draw itself would underflow."""
    body, log_factor = _in_parts(stream, concentration, shape)
    return jnp.log(body) + log_factor


def dirichlet(stream: Stream, concentration: Array, shape: tuple[int, ...]) -> Array:
    """Shares that sum to 1 along the last axis of ``shape``."""
    body, log_factor = _in_parts(stream, concentration, shape)
    weights = body * jnp.exp(log_factor - jax.lax.stop_gradient(log_factor).max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def _in_parts(stream: Stream, concentration: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """A draw as ``body * exp(log_factor)``: below 1, Gamma(a) is Gamma(a + 1) times U^(1/a). NaN if a is negative."""
    concentration = jnp.asarray(concentration, float)
    is_small, is_positive = concentration < 1, concentration > 0
    body = _from_one_up(stream.words(shape), concentration + (is_small & (concentration >= 0)))
    log_factor = jnp.where(is_small, -stream.exponential(shape) / jnp.where(is_positive, concentration, 1), 0)
    return body, jnp.where(is_positive, log_factor, -np.inf)


@jax.custom_jvp
def _from_one_up(seeds: Words, concentration: Array) -> Array:
    return _by_rejection(seeds, concentration)


@_from_one_up.defjvp
def _at_a_fixed_quantile(primals: tuple[Words, Array], tangents: tuple[Words, Array]) -> tuple[Array, Array]:
    value = _from_one_up(*primals)
    concentration = jnp.broadcast_to(primals[1], value.shape)
    is_usual = _is_usual(concentration)
    slope = jax.lax.random_gamma_grad(jnp.where(is_usual, concentration, 1), jnp.where(is_usual, value, 1))
    return value, jnp.where(is_usual, slope, 1) * tangents[1]


def _is_usual(concentration: Array) -> Array:
    return (concentration >= 1) & (concentration < _NO_SPREAD)


@entrywise
def _by_rejection(seeds: Words, concentration: Array) -> Array:
    is_usual = _is_usual(concentration)
    value = first_accepted(attempt, seeds, jnp.where(is_usual, concentration, 1))
    return jnp.where(is_usual, value, jnp.where(concentration > 1, concentration, np.nan))


def attempt(u: Array, v: Array, concentration: Array) -> Array:
    """The candidate is d (1 + t)^3 for a Gaussian t. NaN if it is rejected."""
    d = concentration - 1 / 3
    t = normal_quantile(u) / (3 * jnp.sqrt(d))
    # The log of the chance to accept is 3d times what is left of log(1 + t) after three terms of its series.
    # Written as in the paper it cancels, and in float32 has no digit left at d = 1e7.
    is_near = abs(t) < 0.1
    num_terms = jnp.finfo(t.dtype).precision + 1
    series = -((t * t) ** 2) * polynomial(-t, [1 / (4 + i) for i in range(num_terms)])
    left = jnp.where(is_near, series, jnp.log(1 + t) - t * (1 - t * (1 / 2 - t / 3)))
    value = jnp.where(is_near, d + d * t * (3 + t * (3 + t)), d * (1 + t) ** 3)
    return jnp.where((t > -1) & (v < jnp.exp(3 * d * left)), value, np.nan)
