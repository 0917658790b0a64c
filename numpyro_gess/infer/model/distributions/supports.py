"""Where a distribution can put its draws, and whether a proposal reaches all that its target does."""

from __future__ import annotations

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from numpyro_gess._common import Array
from numpyro_gess.infer.model.distributions.introspection import inherits, innermost, is_numeric, of_entries

_MONOTONE = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.PowerTransform,
    transforms.SigmoidTransform,
    transforms.SoftplusTransform,
)
_ROUNDING = 1e-5


def contains(fn: dist.Distribution, value: Array, every: Any = jnp.all) -> Array:
    """False only for a number outside the support; NaN is left to show as a NaN weight."""
    base = innermost(fn)
    if base.support is None or constraints.is_dependent(base.support):
        return jnp.asarray(True)
    # NumPyro only guesses at the support of a TFP distribution, but knows the map onto it.
    support: Any = base.support
    is_inside = ~jnp.isnan(support.bijector.inverse(value)) if hasattr(support, "bijector") else support(value)
    return every(jnp.asarray(is_inside)) | ~every(~jnp.isnan(value))


def has_no_spread(fn: dist.Distribution) -> Array:
    """Whether a scale of 0 leaves some entry without a density."""
    base = innermost(fn)
    if isinstance(base, dist.MultivariateNormal):
        return jnp.any(jnp.diagonal(base.scale_tril, axis1=-2, axis2=-1) == 0)
    scale = getattr(base, "scale", 1) if "scale" in base.arg_constraints else 1
    return jnp.any(jnp.asarray(scale if is_numeric(scale) else 1) == 0)


def is_angle(fn: dist.Distribution) -> bool:
    return isinstance(of_entries(fn), type(constraints.circular))


def reach(fn: dist.Distribution, shape: tuple[int, ...]) -> Array:
    """For each entry, ``(*shape, 4)``: its two bounds, its number of possible categories, and a code for any
    constraint that ties it to other entries, such as an order.
    """
    base = innermost(fn)
    categories: Array | float = np.inf
    if inherits(base, dist.CategoricalProbs, "log_prob"):
        categories = jnp.sum(base.probs > 0, -1)
    elif inherits(base, dist.CategoricalLogits, "log_prob"):
        categories = jnp.sum(base.logits > -np.inf, -1)
    elif inherits(base, dist.BernoulliProbs, "log_prob"):
        categories = 1 + ((base.probs > 0) & (base.probs < 1))
    return _stacked(shape, *_bounds(base), categories, _joint_constraint(base))


def declared_reach(fn: dist.Distribution, shape: tuple[int, ...]) -> Array:
    """The reach of whatever is mapped onto ``fn.support``."""
    return _stacked(shape, *declared_bounds(of_entries(fn)), np.inf, _joint_constraint(fn))


def _joint_constraint(fn: dist.Distribution) -> int:
    support = of_entries(fn)
    return 1 + zlib.crc32(type(support).__name__.encode()) % 2**20 if support.event_dim else 0


def _stacked(shape: tuple[int, ...], *columns: Any) -> Array:
    return jnp.stack([jnp.broadcast_to(jnp.asarray(column, float), shape) for column in columns], -1)


def _bounds(fn: dist.Distribution) -> tuple[Any, Any]:
    # NumPyro declares only the last transform's range, though the base may leave much of it empty.
    is_mapped = type(fn) is dist.TransformedDistribution and not of_entries(fn.base_dist).event_dim
    if is_mapped and all(isinstance(transform, _MONOTONE) for transform in fn.transforms):
        ends = _bounds(innermost(fn.base_dist))
        for transform in fn.transforms:
            ends = _image(transform, ends[0]), _image(transform, ends[1])
        return jnp.minimum(*ends), jnp.maximum(*ends)
    return declared_bounds(of_entries(fn))


def declared_bounds(support: Any) -> tuple[Any, Any]:
    """The least and the greatest value of each entry."""
    if support is constraints.boolean or support is constraints.simplex:
        return 0, 1
    if support.event_dim:
        return -np.inf, np.inf
    if hasattr(support, "bijector"):  # TFP's
        ends = [support.bijector.forward(jnp.asarray(end)) for end in (-np.inf, np.inf)]
        return jnp.minimum(*ends), jnp.maximum(*ends)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _image(transform: transforms.Transform, bound: Any) -> Array:
    if isinstance(transform, transforms.SigmoidTransform):  # NumPyro's own stops short of 0 and 1
        return jax.nn.sigmoid(jnp.asarray(bound, float))
    return transform(jnp.asarray(bound, float))


def shortfall(proposal: Array, target: Array, categories: bool) -> Array:
    """Whether one reach leaves out part of another, then the bounds of both at an entry where it does."""
    proposal, target = (rows.reshape(-1, 4) for rows in jnp.broadcast_arrays(proposal, target))
    if not proposal.size:
        return jnp.zeros(5)
    slack = _ROUNDING * jnp.nan_to_num(abs(target[:, :2]), posinf=0).max(1) + 1e-30
    is_short = (proposal[:, 0] > target[:, 0] + slack) | (proposal[:, 1] < target[:, 1] - slack)
    is_short |= (proposal[:, 3] > 0) & (proposal[:, 3] != target[:, 3])
    if categories:
        is_short |= (proposal[:, 2] < target[:, 2]) & (target[:, 2] < np.inf)
    first = is_short.argmax()
    return jnp.concatenate([is_short[first, None], proposal[first, :2], target[first, :2]])
