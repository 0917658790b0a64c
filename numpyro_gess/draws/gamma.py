"""Gamma variates and their ratios, by the method of Marsaglia and Tsang (2000)."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream, Words, normal_quantile
from numpyro_gess.draws.kernels import entrywise, polynomial
from numpyro_gess.draws.rejection import first_accepted, spare_uniform

_NO_SPREAD = 1e36  # a draw with a larger concentration rounds to its mean, also in float64


def gamma(stream: Stream, concentration: Array, rate: Array | float, shape: tuple[int, ...]) -> Array:
    body, log_factor = _in_parts(stream.seeds(shape), concentration)
    half = jnp.exp(log_factor / 2)  # the whole factor may underflow where the draw does not
    return body / rate * half * half


def log_gamma(stream: Stream, concentration: Array, shape: tuple[int, ...]) -> Array:
    """The logarithm of a draw of rate 1, which is finite where the draw itself would underflow."""
    body, log_factor = _in_parts(stream.seeds(shape), concentration)
    return jnp.log(body) + log_factor


def beta(stream: Stream, a: Array, b: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """A draw and 1 less the draw, each to its own last digit."""
    (first, first_log), (second, second_log) = (_in_parts(stream.seeds(shape), x) for x in (a, b))
    lead = first_log - second_log
    factor = jnp.exp(jnp.where(lead > 0, -lead, lead))
    first, second = jnp.where(lead > 0, first, first * factor), jnp.where(lead > 0, second * factor, second)
    return first / (first + second), second / (first + second)


def dirichlet(stream: Stream, concentration: Array, shape: tuple[int, ...]) -> Array:
    """Shares that sum to 1 along the last axis of ``shape``."""
    categories = stream.seeds((shape[-1], *shape[:-1])), jnp.moveaxis(jnp.asarray(concentration), -1, 0)
    # One at a time, which leaves the particles on the last axis, where XLA vectorises.
    body, log_factor = jax.lax.map(lambda category: _in_parts(*category), categories)
    weights = body * jnp.exp(log_factor - jax.lax.stop_gradient(log_factor).max(0))
    return jnp.moveaxis(weights / weights.sum(0), 0, -1)


def _in_parts(seeds: Words, concentration: Array) -> tuple[Array, Array]:
    """A draw as ``body * exp(log_factor)``: below 1, Gamma(a) is Gamma(a + 1) times U^(1/a). NaN if a is negative."""
    concentration = jnp.asarray(concentration, float)
    is_small, is_positive = (concentration >= 0) & (concentration < 1), concentration > 0
    log_factor = _log_uniform_if(is_small, seeds) / jnp.where(is_positive, concentration, 1)
    return _from_one_up(seeds, concentration + is_small), jnp.where(is_positive, log_factor, -np.inf)


@entrywise
def _log_uniform_if(is_needed: Array, seeds: Words) -> Array:
    zeros = jnp.zeros(len(is_needed))
    return jax.lax.cond(
        is_needed.any(), lambda: jnp.where(is_needed, jnp.log(spare_uniform(seeds, zeros.dtype)), 0), lambda: zeros
    )


@jax.custom_jvp
def _from_one_up(seeds: Words, concentration: Array) -> Array:
    return _by_rejection(seeds, concentration)


@_from_one_up.defjvp
def _at_a_fixed_quantile(primals: tuple[Words, Array], tangents: tuple[Words, Array]) -> tuple[Array, Array]:
    value = _from_one_up(*primals)
    is_usual = jnp.broadcast_to(_is_usual(primals[1]), value.shape)
    slope = jax.lax.random_gamma_grad(jnp.where(is_usual, primals[1], 1), jnp.where(is_usual, value, 1))
    return value, jnp.where(is_usual, slope, 1) * tangents[1]


def _is_usual(concentration: Array) -> Array:
    return (concentration >= 1) & (concentration < _NO_SPREAD)


@entrywise
def _by_rejection(seeds: Words, concentration: Array) -> Array:
    def attempt_if_usual(u: Array, v: Array, concentration: Array) -> Array:
        return jnp.where(_is_usual(concentration), attempt(u, v, concentration), jnp.fmax(concentration, 0))

    return jnp.where(concentration >= 1, first_accepted(attempt_if_usual, seeds, concentration), np.nan)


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
