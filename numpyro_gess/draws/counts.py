"""Binomial, Poisson and multinomial variates: by inversion for a small mean, else by rejection (Hörmann, 1993).

The Poisson is treated as the binomial's limit at p = 0. A count may be too large for a float to hold, so the
arithmetic is on its distance from the mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream, Words
from numpyro_gess.draws.kernels import entrywise, polynomial
from numpyro_gess.draws.rejection import first_accepted, spare_uniform

_LARGE_MEAN = 10.0  # from here on Hörmann's hat covers the distribution
_PEAK = 0.401  # there, no probability exceeds this over the standard deviation
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def poisson(stream: Stream, rate: Array, shape: tuple[int, ...]) -> Array:
    """Integers, which stop at the largest of their type. 0 if the rate is negative or NaN."""
    return _poisson(stream.seeds(shape), jnp.asarray(rate, float))


def binomial(stream: Stream, n: Array, p: Array, q: Array, shape: tuple[int, ...]) -> Array:
    """Integers, unless ``n`` is a float. ``q`` is 1 - p, which the caller may know to more digits than that has.

    A ``p`` outside [0, 1] counts as the nearer end.
    """
    return _either_side(stream.seeds(shape), _as_count(n), p, q)


def multinomial(stream: Stream, n: Array, weights: Array, shape: tuple[int, ...]) -> Array:
    """Counts along the last axis of ``shape``: each category takes a binomial share of what the earlier ones left."""
    weights = jnp.moveaxis(jax.lax.stop_gradient(jnp.maximum(jnp.asarray(weights, float), 0)), -1, 0)
    _, later = jax.lax.scan(lambda total, w: (total + w, total), jnp.zeros_like(weights[0]), weights, reverse=True)

    def take_share(left: Array, category: tuple[Words, Array, Array]) -> tuple[Array, Array]:
        seeds, own, others = category
        count = _either_side(seeds, left, own / (own + others), others / (own + others))
        return left - count, count

    categories = stream.seeds((shape[-1] - 1, *shape[:-1])), weights[:-1], later[:-1]
    last, counts = jax.lax.scan(take_share, jnp.broadcast_to(_as_count(n), shape[:-1]), categories)
    return jnp.moveaxis(jnp.concatenate([counts, last[None]]), 0, -1)


def _as_count(n: Array) -> Array:
    return jax.lax.stop_gradient(jnp.asarray(n, float if jnp.issubdtype(jnp.result_type(n), np.floating) else int))


def _either_side(seeds: Words, n: Array, p: Array, q: Array) -> Array:
    rare = _binomial(seeds, n, jnp.minimum(p, q).astype(float))
    return jnp.where(p > q, n - rare, rare)


@entrywise
def _poisson(seeds: Words, rate: Array) -> Array:
    top = jnp.iinfo(jnp.result_type(int)).max
    rate = jnp.where(rate > 0, jnp.minimum(rate, 2.0 * top), 0)
    whole, offset = _by_size_of_mean(poisson_by_inversion, poisson_attempt, seeds, rate)
    count = whole.astype(int) + offset.astype(int)
    return jnp.where((whole >= float(top)) | (count < 0), top, count)


@entrywise
def _binomial(seeds: Words, total: Array, p: Array) -> Array:
    n = jnp.floor(total.astype(p.dtype))
    mean = jnp.where((n > 0) & (n < np.inf) & (p > 0), n * jnp.minimum(p, 0.5), 0)
    whole, offset = _by_size_of_mean(binomial_by_inversion, binomial_attempt, seeds, mean, n)
    return whole.astype(total.dtype) + offset.astype(total.dtype)


def _by_size_of_mean(
    invert: Callable[..., Array], attempt: Callable[..., Array], seeds: Words, mean: Array, *more: Array
) -> tuple[Array, Array]:
    """Two whole numbers whose sum is the count. A method that no entry needs is skipped."""

    def attempt_if_large(u: Array, v: Array, mean: Array, *more: Array) -> Array:
        return jnp.where(mean >= _LARGE_MEAN, attempt(u, v, mean, *more), 0)

    is_large = mean >= _LARGE_MEAN
    num_large = is_large.sum()
    small = jax.lax.cond(
        num_large < len(mean), lambda: invert(spare_uniform(seeds, mean.dtype), mean, *more), lambda: mean
    )
    large = jax.lax.cond(num_large > 0, lambda: first_accepted(attempt_if_large, seeds, mean, *more), lambda: mean)
    return jnp.where(is_large, jnp.floor(mean), 0), jnp.where(is_large, large, small)


def poisson_by_inversion(u: Array, rate: Array) -> Array:
    return _tails_above(u, -rate, lambda k: rate * (1 / k))


def binomial_by_inversion(u: Array, mean: Array, n: Array) -> Array:
    odds = mean / (n - mean)
    count = _tails_above(u, -n * jnp.log1p(odds), lambda k: (n - (k - 1)) * odds * (1 / k))
    return jnp.where(mean > 0, count, 0)


def _tails_above(u: Array, log_mass_at_0: Array, ratio: Callable[[int], Array]) -> Array:
    """How many of P(X > 0), P(X > 1), ... exceed ``u``, where ``ratio(k)`` is P(k) / P(k - 1).

    Coming from above keeps the digits of a tiny P(X > 0). The sum stops where its terms drown in its own rounding.
    """
    mass, tail = jnp.exp(log_mass_at_0), -jnp.expm1(log_mass_at_0)
    negligible = tail * (jnp.finfo(u.dtype).eps / 16)
    excess, count = tail - u, jnp.zeros_like(u)
    for k in range(1, 48 if u.dtype == np.float64 else 33):  # by then a mean of 10 has only negligible terms
        mass *= ratio(k)
        count += (excess > 0) & (mass > negligible)
        excess -= mass
    return count


def poisson_attempt(u: Array, v: Array, rate: Array) -> Array:
    """The count less the rate's whole part, or NaN if it is rejected."""
    offset, hat = candidate(u, rate, 0.0)
    whole = jnp.floor(rate)
    k, distance = whole + offset, offset - (rate - whole)
    return jnp.where((k >= 0) & (v * hat < _poisson_mass(k, rate, distance)), offset, np.nan)


def binomial_attempt(u: Array, v: Array, mean: Array, n: Array) -> Array:
    """As for the Poisson. The binomial is the first of two Poisson counts, given that they sum to ``n``."""
    offset, hat = candidate(u, mean, mean / n)
    whole = jnp.floor(mean)
    k, others, distance = whole + offset, (n - whole) - offset, offset - (mean - whole)
    over_mass_of_sum = math.sqrt(2 * math.pi) * jnp.sqrt(n) * jnp.exp(_stirling_error(n))
    mass = _poisson_mass(k, mean, distance) * (_poisson_mass(others, n - mean, -distance) * over_mass_of_sum)
    return jnp.where((k >= 0) & (others >= 0) & (v * hat < mass), offset, np.nan)


def candidate(u: Array, mean: Array, p: Array | float) -> tuple[Array, Array]:
    """Hörmann's transformation of ``u``, less the mean's whole part, and the height of the hat there."""
    b = 1.15 + 2.53 * jnp.sqrt(mean * (1 - p))
    a = 0.0248 * b + 0.01 * p - 0.0873
    steepness = 1 / jnp.minimum(u, 1 - u)
    offset = jnp.floor((2 * a * steepness + b) * (u - 0.5) + (mean - jnp.floor(mean) + 0.5))
    return offset, _PEAK * (2.83 + 5.1 / b) / (a * steepness**2 + b)


def _poisson_mass(k: Array, mean: Array, distance: Array) -> Array:
    """P(k), given ``distance = k - mean``, in the saddle-point form of Loader (2000), in which nothing cancels."""
    x = k + 1  # k! is Gamma(x)
    return jnp.sqrt(x / (2 * math.pi)) / mean * jnp.exp(-deviance(x, mean, distance + 1) - _stirling_error(x))


def deviance(x: Array, mean: Array, gap: Array) -> Array:
    """x log(x / mean) - gap, where ``gap = x - mean``. Near the mean it is a series, since the two terms cancel."""
    ratio = gap / (x + mean)
    num_terms = jnp.finfo(x.dtype).precision * 3 // 4 + 1
    series = ratio * (gap + 2 * x * ratio**2 * polynomial(ratio**2, [1 / (3 + 2 * i) for i in range(num_terms)]))
    return jnp.where(abs(ratio) < 0.2, series, x * jnp.log(x / mean) - gap)


def _stirling_error(x: Array) -> Array:
    """log Gamma(x) less Stirling's formula, for whole x from 1."""
    num_terms, series_from = (7, 10) if x.dtype == np.float64 else (4, 4)
    inverse = 1 / x
    error = inverse * polynomial(inverse**2, _STIRLING[:num_terms])
    for i in range(1, series_from):
        error = jnp.where(x == i, math.lgamma(i) - (i - 0.5) * math.log(i) + i - math.log(2 * math.pi) / 2, error)
    return error
