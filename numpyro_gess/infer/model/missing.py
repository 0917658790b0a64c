"""Observations with NaN entries: the density of what was seen, and a draw for what was not."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpyro.distributions as dist

from numpyro_gess._common import Array
from numpyro_gess.infer.model.distributions import innermost, mask_of

_GAUSSIANS = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)


def log_prob_of_present(fn: dist.Distribution, value: Array, missing: Array) -> Array:
    """``fn.log_prob(value)`` with the ``missing`` entries integrated out; NaN where that has no formula."""
    if isinstance(fn, dist.MaskedDistribution):
        return jnp.where(mask_of(fn), log_prob_of_present(fn.base_dist, value, missing), 0)
    if isinstance(fn, dist.ExpandedDistribution):
        return log_prob_of_present(fn.base_dist, value, missing) + jnp.zeros(fn.batch_shape)
    if isinstance(fn, dist.Independent):
        axes = tuple(range(-fn.reinterpreted_batch_ndims, 0))
        return log_prob_of_present(fn.base_dist, value, missing).sum(axes)
    if isinstance(fn, _GAUSSIANS):
        marginal = _present_part(fn, missing).log_prob(jnp.where(missing, 0, value - fn.loc))
        return marginal + missing.sum(-1) * math.log(2 * math.pi) / 2
    events = tuple(range(-fn.event_dim, 0))
    log_prob = fn.log_prob(jnp.where(missing, _placeholder(fn, value), value))
    return jnp.where(missing.all(events), 0, jnp.where(missing.any(events), jnp.nan, log_prob))


def fill(fn: dist.Distribution, value: Array, missing: Array, draw: Array) -> Array:
    """``value`` with its missing entries drawn given the others, from an unconditional ``draw``."""
    base = innermost(fn)
    if isinstance(base, _GAUSSIANS):
        surprise = jnp.where(missing, 0, value - draw)[..., None]
        weights = _present_part(base, missing).precision_matrix @ surprise
        draw = draw + (base.covariance_matrix @ weights)[..., 0]
    return jnp.where(missing, draw, value)


def _present_part(fn: dist.Distribution, missing: Array) -> dist.MultivariateNormal:
    """The centred Gaussian with each missing coordinate replaced by an independent standard normal."""
    either = missing[..., :, None] | missing[..., None, :]
    covariance = jnp.where(either, jnp.eye(missing.shape[-1]), fn.covariance_matrix)
    factor = jnp.where(missing.any(-1)[..., None, None], jnp.linalg.cholesky(covariance), fn.scale_tril)
    return dist.MultivariateNormal(scale_tril=factor, validate_args=False)


def _placeholder(fn: dist.Distribution, value: Array) -> Array:
    """Any point of the support: a NaN that is masked afterwards would still spoil gradients."""
    try:
        return fn.support.feasible_like(value)
    except NotImplementedError:
        return jnp.zeros_like(value)
