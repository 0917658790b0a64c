"""Looking inside NumPyro distributions."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from numpyro_gess._common import Array

_WRAPPERS = (dist.MaskedDistribution, dist.ExpandedDistribution, dist.Independent)


class Latent(NamedTuple):
    """What is known of a latent site before any number is computed.

    ``categories`` are its values if they are known and few, and ``steps`` is 0 outside a scan. ``bounds`` counts the
    sides on which an entry is bounded.
    """

    shape: tuple[int, ...]
    dimension: int
    is_discrete: bool
    is_delta: bool
    is_improper: bool
    categories: range
    bounds: int = 0
    steps: int = 0
    is_reversed: bool = False


def describe(fn: dist.Distribution, sample_shape: tuple[int, ...]) -> Latent:
    base, shape, support = innermost(fn), fn.shape(sample_shape), of_entries(fn)
    try:
        dimension = math.prod(dist.biject_to(support).inverse_shape(shape))
    except NotImplementedError:
        dimension = math.prod(shape)
    return Latent(
        shape=shape,
        dimension=dimension,
        is_discrete=bool(support.is_discrete),
        is_delta=isinstance(base, dist.Delta),
        is_improper=isinstance(base, dist.ImproperUniform) or _is_flat(fn),
        categories=_categories(fn, support),
        bounds=2 if support is constraints.simplex else sum(hasattr(support, f"{x}_bound") for x in ("lower", "upper")),
    )


def _categories(fn: dist.Distribution, support: Any) -> range:
    bounds = getattr(support, "lower_bound", 0), getattr(support, "upper_bound", 1)
    if not fn.has_enumerate_support or fn.event_dim or any(isinstance(x, jax.core.Tracer) for x in bounds):
        return range(0)
    return range(0) if any(map(np.ptp, bounds)) else range(int(np.min(bounds[0])), int(np.max(bounds[1])) + 1)


def of_entries(fn: dist.Distribution) -> Any:
    """The constraint on each entry, or on each group of entries that it ties together."""
    support: Any = innermost(fn).support or constraints.real
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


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


def log_prob(fn: dist.Distribution, value: Array, intermediates: Any = None) -> Array:
    """The density that ``fn`` draws from, whatever its masks, summed over the site."""
    base = innermost(fn)
    return jnp.sum(base.log_prob(value, intermediates) if intermediates else base.log_prob(value))
