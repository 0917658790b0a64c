"""Log-densities that keep their digits in float32, in the saddle-point form of Loader (2000).

For a count or a shape parameter n, the usual formulas subtract terms of size n log n, and so lose a whole nat at a
million. Here nothing cancels. Below 1,000 the values are NumPyro's own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import expit, gammaln, xlogy

from numpyro_gess._common import Array
from numpyro_gess.draws.counts import deviance
from numpyro_gess.draws.kernels import anywhere
from numpyro_gess.infer.model.distributions.introspection import copied, innermost

LARGE = 1000


def covers(fn: dist.Distribution) -> bool:
    """In 64 bits the usual formulas will do."""
    base = innermost(fn)
    return type(base) in _FAMILIES and "log_prob" not in vars(base) and jnp.result_type(float) == np.float32


def precise(fn: dist.Distribution) -> dist.Distribution:
    """``fn`` with such a ``log_prob``, if its family has one."""
    if not covers(fn):
        return fn
    if innermost(fn) is not fn:
        return copied(fn, base_dist=precise(fn.base_dist))
    return copied(fn, log_prob=lambda value: _FAMILIES[type(fn)](fn, value, fn.log_prob(value)))


def where_large(size: Any, usual: Array, stable: Callable[[], Array]) -> Array:
    """``stable()`` in place of ``usual``, which keeps its derivatives and its say on what is impossible."""
    if usual.dtype != np.float32 or not (isinstance(size, jax.core.Tracer) or np.any(np.asarray(size) >= LARGE)):
        return usual
    fixed, is_large = jax.lax.stop_gradient(usual), jnp.asarray(size >= LARGE)

    def mended() -> Array:
        value = jax.lax.stop_gradient(stable()).astype(fixed.dtype)
        return jnp.where(is_large & jnp.isfinite(fixed + value), value, fixed)

    return _with_slope_of(usual, jax.lax.cond(anywhere(is_large), mended, lambda: fixed))


@jax.custom_jvp
def _with_slope_of(usual: Array, value: Array) -> Array:
    return value


_with_slope_of.defjvp(lambda primals, tangents: (_with_slope_of(*primals), tangents[0]))


@jax.jit
def log_poisson(count: Array, mean: Array, gap: Array | None = None) -> Array:
    """For any real ``count`` above -1. The caller may know ``gap = count - mean`` to more digits."""
    count, mean, gap = jax.lax.stop_gradient((1.0 * count, mean, count - mean if gap is None else gap))
    usual = xlogy(count, mean) - gammaln(count + 1) - mean
    return jnp.where(count >= LARGE, _log_peak(count) - deviance(count, mean, gap), usual)


@jax.jit
def log_binomial(successes: Array, failures: Array, p: Array, q: Array) -> Array:
    """The first of two Poisson counts, given their large sum. ``q`` is 1 - p."""
    total, gap = 1.0 * successes + failures, q * successes - p * failures
    return log_poisson(successes, total * p, gap) + log_poisson(failures, total * q, -gap) - _log_peak(total)


def _log_peak(count: Array) -> Array:
    """The Poisson's log-probability of a large count at that same mean, by Stirling's series."""
    return -jnp.log(2 * math.pi * count) / 2 - 1 / (12 * count)


def _poisson(fn: dist.Poisson, value: Array, usual: Array) -> Array:
    return where_large(value, usual, lambda: log_poisson(value, fn.rate))


def _binomial(fn: Any, value: Array, usual: Array) -> Array:
    def stable() -> Array:
        if isinstance(fn, dist.BinomialLogits):
            return log_binomial(value, fn.total_count - value, expit(1.0 * fn.logits), expit(-1.0 * fn.logits))
        p = jnp.clip(fn.probs, 0, 1)
        return log_binomial(value, fn.total_count - value, p, 1 - p)

    return where_large(fn.total_count, usual, stable)


def _gamma(fn: dist.Gamma, value: Array, usual: Array) -> Array:
    shape, rate = fn.concentration, fn.rate
    return where_large(shape, usual, lambda: log_poisson(shape - 1, rate * value) + jnp.log(rate))


def _beta(fn: dist.Beta, value: Array, usual: Array) -> Array:
    a, b = fn.concentration1, fn.concentration0
    return where_large(a + b, usual, lambda: log_binomial(a - 1, b - 1, value, 1 - value) + jnp.log(a + b - 1))


_FAMILIES: dict[type, Callable[[Any, Array, Array], Array]] = {
    dist.Poisson: _poisson,
    dist.BinomialProbs: _binomial,
    dist.BinomialLogits: _binomial,
    dist.Gamma: _gamma,
    dist.Chi2: _gamma,
    dist.Beta: _beta,
    dist.BetaProportion: _beta,
}
