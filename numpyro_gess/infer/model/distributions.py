"""Looking inside NumPyro distributions, and drawing from them for one particle."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream

_WRAPPERS = (dist.MaskedDistribution, dist.ExpandedDistribution, dist.Independent)


class Latent(NamedTuple):
    """What is known of a latent site before any number is computed. A bound is NaN if it is traced."""

    shape: tuple[int, ...]
    is_discrete: bool
    is_delta: bool
    is_improper: bool
    lower: float
    upper: float
    dimension: int


def describe(fn: dist.Distribution, sample_shape: tuple[int, ...]) -> Latent:
    base, shape = innermost(fn), fn.shape(sample_shape)
    support: Any = constraints.real if base.support is None else base.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    try:
        dimension = math.prod(dist.biject_to(support).inverse_shape(shape))
    except NotImplementedError:
        dimension = math.prod(shape)
    return Latent(
        shape=shape,
        is_discrete=bool(support.is_discrete),
        is_delta=isinstance(base, dist.Delta),
        is_improper=isinstance(base, dist.ImproperUniform) or _is_flat(fn),
        lower=_bound(getattr(support, "lower_bound", -math.inf), np.max),
        upper=_bound(getattr(support, "upper_bound", math.inf), np.min),
        dimension=dimension,
    )


def _bound(bound: Array, tightest: Any) -> float:
    return math.nan if isinstance(bound, jax.core.Tracer) else float(tightest(np.asarray(bound)))


def innermost(fn: dist.Distribution) -> dist.Distribution:
    """``fn`` without the wrappers that only mask, broadcast or regroup it."""
    while isinstance(fn, _WRAPPERS):
        fn = fn.base_dist
    return fn


def mask_of(fn: dist.MaskedDistribution) -> Array | bool:
    return fn._mask  # NumPyro gives the mask no public name


def _is_flat(fn: dist.Distribution) -> bool:
    """``.mask(False)`` is NumPyro's idiom for a flat prior."""
    if isinstance(fn, dist.MaskedDistribution) and mask_of(fn) is False:
        return True
    return isinstance(fn, _WRAPPERS) and _is_flat(fn.base_dist)


def latent_log_prob(fn: dist.Distribution, value: Array, intermediates: Any = None) -> Array:
    """The density that ``fn`` draws from, whatever its masks, summed over the site."""
    base = innermost(fn)
    return jnp.sum(base.log_prob(value, intermediates) if intermediates else base.log_prob(value))


def draw(fn: dist.Distribution, sample_shape: tuple[int, ...], stream: Stream) -> tuple[Array, Any]:
    """A draw and its intermediates. Gaussians read the stream directly, which spares them a key."""
    base, shape = innermost(fn), fn.shape(sample_shape)
    if type(base) is dist.Normal:
        return base.loc + base.scale * stream.normal(shape), None
    if type(base) is dist.MultivariateNormal:
        return base.loc + jnp.einsum("...ij,...j->...i", base.scale_tril, stream.normal(shape)), None
    value, intermediates = fn.sample_with_intermediates(stream.key(), sample_shape)
    return jnp.asarray(value), intermediates


def in_support(fn: dist.Distribution, value: Array) -> Array:
    """False only for a number outside the support; NaN is left to show as a NaN weight."""
    support = innermost(fn).support
    return jnp.asarray(True) if support is None else jnp.all(support(value)) | jnp.any(jnp.isnan(value))
