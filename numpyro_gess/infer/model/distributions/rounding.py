"""How far rounding may put a site's log-density off."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from numpyro_gess._common import Array
from numpyro_gess.draws.kernels import anywhere
from numpyro_gess.infer.model.distributions import saddle_point
from numpyro_gess.infer.model.distributions.introspection import innermost, is_numeric, is_numpyros, of_entries
from numpyro_gess.infer.model.distributions.missing import event_axes

_SHAPES = ("df", "concentration", "concentration0", "concentration1")


def squared_error(fn: dist.Distribution, value: Any, log_prob: Array) -> Array:
    """The sum over entries of (eps * size)^2, where size is that of the largest terms that cancel in the density."""
    magnitude = jnp.abs(jnp.asarray(value, float))
    size = _size(base := innermost(fn), magnitude)

    def summed(size: Array) -> Array:
        errors = jnp.finfo(magnitude.dtype).eps / 2 * size
        squares = jnp.where(jnp.isfinite(errors) & ~jnp.isnan(magnitude), errors, 0) ** 2
        if (events := event_axes(fn, squares, log_prob)) is None:
            return jnp.where(jnp.any(log_prob != 0), squares.sum(), 0)
        return jnp.sum(jnp.where(log_prob != 0, squares.sum(events), 0))  # neither masked nor missing

    def of_the_mean_alone() -> Array:
        """Nothing cancels, but the mean is rounded, and as a rule its logarithm or its logit was too."""
        in_counts, log = base.mean / base.variance, jnp.log1p(size)
        slope = jnp.maximum(in_counts, log) if of_entries(base).is_discrete else in_counts * log
        return summed(jnp.fmin(size, abs(magnitude - base.mean) * slope))

    if not saddle_point.covers(base):
        return summed(size)
    return jax.lax.cond(anywhere(size > _log_factorial(saddle_point.LARGE)), of_the_mean_alone, lambda: summed(size))


def of_latent(fn: dist.Distribution, value: Array) -> Array:
    """The same for a latent with a location and a scale, which in a funnel's neck may be below its last digit."""
    has_scale = _scale(innermost(fn)) is not None
    return squared_error(fn, value, jnp.ones(())) if has_scale else jnp.zeros(())


def _size(fn: dist.Distribution, magnitude: Array) -> Array:
    """For a count or a shape parameter n the terms are n log n. A value is rounded before a location is taken off."""
    sizes = [jnp.zeros_like(magnitude)]
    if of_entries(fn).is_discrete:
        total = jnp.max(jnp.asarray(getattr(fn, "total_count", 0))) / math.prod(fn.event_shape) ** 0.5
        sizes.append(_log_factorial(jnp.maximum(magnitude, total)))
    is_known = is_numpyros(type(fn))  # others' attributes may have any shape
    if is_known and (fn.event_dim == 0 or isinstance(fn, dist.Dirichlet | dist.DirichletMultinomial)):
        sizes += [_log_factorial(getattr(fn, name)) for name in _SHAPES if name in fn.arg_constraints]
    if (scale := _scale(fn)) is not None:  # a mixture's narrow component at 0 does no harm to a value far away
        scale = scale if is_known or jnp.shape(scale) == magnitude.shape else jnp.max(scale, initial=0)
        sizes.append((jnp.minimum(magnitude, 2 * jnp.abs(fn.loc)) if is_known else magnitude) / scale / 2)
    elif isinstance(fn, dist.MixtureSameFamily):
        axis = -1 - fn.event_dim
        sizes.append(_size(innermost(fn.component_distribution), jnp.expand_dims(magnitude, axis)).max(axis))
    elif isinstance(fn, dist.MixtureGeneral):
        sizes += [_size(innermost(part), magnitude) for part in fn.component_distributions]
    elif is_known and hasattr(fn, "base_dist") and not hasattr(fn, "transforms") and fn.event_dim == 0:
        sizes.append(_size(innermost(fn.base_dist), magnitude))  # truncated, censored or inflated
    return functools.reduce(jnp.maximum, sizes)


def _log_factorial(n: Any) -> Array:
    return n * jnp.log1p(n)


def _scale(fn: dist.Distribution) -> Array | None:
    if isinstance(fn, dist.MultivariateNormal | dist.MultivariateStudentT):
        return jnp.diagonal(fn.scale_tril, axis1=-2, axis2=-1)
    if isinstance(fn, dist.LowRankMultivariateNormal):
        return jnp.sqrt(fn.cov_diag)
    is_plain = fn.event_dim == 0 and not hasattr(fn, "transforms")
    scale = getattr(fn, "scale", None) if is_plain and {"loc", "scale"} <= fn.arg_constraints.keys() else None
    return jnp.asarray(scale) if is_numeric(scale) else None


def at_heaviest(squared_errors: Array, log_weights: Array) -> Array:
    """The error of the heaviest draw along the last axis."""
    heaviest = jnp.argmax(log_weights, -1, keepdims=True)
    return total_error(*(jnp.take_along_axis(x, heaviest, -1)[..., 0] for x in (squared_errors, log_weights)))


def total_error(squared_errors: Array, log_likelihood: Array) -> Array:
    """With the rounding of the sum itself."""
    return jnp.sqrt(squared_errors + (jnp.finfo(log_likelihood.dtype).eps * log_likelihood) ** 2)
