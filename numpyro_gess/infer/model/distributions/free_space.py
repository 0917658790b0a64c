"""Priors in unconstrained coordinates, where they keep the mass that their own values round away.

Nine in ten draws of Gamma(0.001, 0.001) lie below the smallest float32, and four in ten of Beta(0.01, 0.01) round to 1.
Their logarithms and logits are ordinary numbers, so these families are drawn and scored there.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax.nn import log_sigmoid
from jax.scipy.special import betaln, expit, gammaln

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.draws.gamma import log_gamma
from numpyro_gess.infer.model.distributions.introspection import innermost, onto_support
from numpyro_gess.infer.model.distributions.saddle_point import log_binomial, log_poisson, where_large


class FreePrior(NamedTuple):
    """``draw(stream, shape)`` and ``log_prob(free)``, in the coordinates of ``biject_to(support)``."""

    draw: Callable[[Stream, tuple[int, ...]], Array]
    log_prob: Callable[[Array], Array]


def free_prior(fn: dist.Distribution) -> FreePrior | None:
    base = innermost(fn)
    if type(base) in (dist.Gamma, dist.Chi2):
        return _log_gamma(base.concentration, base.rate, 1)
    if type(base) is dist.InverseGamma:
        return _log_gamma(base.concentration, base.rate, -1)
    if type(base) in (dist.Beta, dist.BetaProportion):
        return _logit_beta(base.concentration1, base.concentration0, 0)
    if type(base) is dist.Dirichlet:  # breaking the stick gives independent Betas
        rest = jnp.cumsum(base.concentration[..., :0:-1], -1)[..., ::-1]
        return _logit_beta(base.concentration[..., :-1], rest, jnp.log(jnp.arange(rest.shape[-1], 0, -1)))
    if type(base) is dist.LogNormal:
        normal = dist.Normal(base.loc, base.scale)
        return FreePrior(lambda stream, shape: normal.loc + normal.scale * stream.normal(shape), normal.log_prob)
    return None


def constrained(fn: dist.Distribution, free: Array) -> Array:
    """The value at ``free``. For the families above it stays a number whose density is finite."""
    value = onto_support(fn)(free)
    if free_prior(fn) is None:
        return value
    tiny = jnp.finfo(value.dtype).tiny
    return jnp.clip(value, tiny**0.9, tiny**-0.9)


def _log_gamma(shape: Array, rate: Array, sign: int) -> FreePrior:
    def log_prob(free: Array) -> Array:
        standard = sign * free + jnp.log(rate)
        usual = shape * standard - jnp.exp(standard) - gammaln(shape)
        return where_large(shape, usual, lambda: log_poisson(shape, jnp.exp(standard)) + jnp.log(shape))

    return FreePrior(lambda stream, size: sign * (log_gamma(stream, shape, size) - jnp.log(rate)), log_prob)


def _logit_beta(a: Array, b: Array, shift: Array | float) -> FreePrior:
    def draw(stream: Stream, size: tuple[int, ...]) -> Array:
        logs = log_gamma(stream, jnp.stack([jnp.broadcast_to(x, size) for x in (a, b)]), (2, *size))
        return logs[0] - logs[1] + shift

    def log_prob(free: Array) -> Array:
        x = free - shift
        usual = a * log_sigmoid(x) + b * log_sigmoid(-x) - betaln(a, b)
        return where_large(a + b, usual, lambda: log_binomial(a, b, expit(x), expit(-x)) + jnp.log(a / (a + b) * b))

    return FreePrior(draw, log_prob)
