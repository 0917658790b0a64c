"""Whether a distribution's parameters define one. NumPyro checks only those that are known while tracing.

Its constraints are too strict for this: the end of a range, such as a scale of 0, is a limit that can be drawn.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from numpyro_gess._common import AnyArray
from numpyro_gess.infer.model.distributions.introspection import (
    SAMPLE_METHODS,
    family_of,
    inherits,
    innermost,
    is_numeric,
    is_numpyros,
    is_part,
    is_tfp,
    mask_of,
    of_entries,
    parts_of,
)

_ROUNDING = 4  # by so many epsilons a probability may miss [0, 1]
_LEAST_ABOVE_HURDLE = 1e-4  # a hurdle that redraws its zeros would otherwise take too long


def valid_entries(fn: dist.Distribution) -> AnyArray:
    """Flags that broadcast to the batch shape. What is masked out may hold anything.

    Parameters that are known while tracing give NumPy flags.
    """
    if inherits(fn, dist.MaskedDistribution, "log_prob"):
        return valid_entries(fn.base_dist) | ~_as_array(mask_of(fn)).astype(bool)
    if isinstance(fn, dist.Independent):
        return _over_last(valid_entries(fn.base_dist), fn.reinterpreted_batch_ndims)
    flags = [flag if _fits(flag.shape, fn.batch_shape) else flag.all() for flag in _conditions(fn)]
    return functools.reduce(operator.and_, flags, np.asarray(True))


def redraws_zeros(fn: dist.Distribution) -> bool:
    """A hurdle over counts that have no formula for a draw above zero."""
    if not isinstance(fn, dist.HurdleProbs) or not of_entries(fn.base_dist).is_discrete:
        return False
    return not any(inherits(innermost(fn.base_dist), x, *SAMPLE_METHODS) for x in (dist.Poisson, dist.GammaPoisson))


def _conditions(fn: dist.Distribution) -> Iterator[Any]:
    family: Any = family_of(fn)  # a subclass may name other parameters than those that its draws are made from
    declared = {**(family.arg_constraints if is_numpyros(family) else {}), **fn.arg_constraints}
    held = fn.tfp_dist.parameters if is_tfp(fn) else vars(fn)
    given = {name: _as_array(x) for name in declared if is_numeric(x := held.get(name))}
    for name, value in given.items():
        yield _within(declared[name], value)
    for part in filter(is_part, jax.tree.leaves(parts_of(fn), is_leaf=is_part)):
        flags = valid_entries(part)
        yield flags if part.batch_shape == fn.batch_shape or isinstance(fn, dist.ExpandedDistribution) else flags.all()
    if "low" in given and "high" in given:
        yield given["low"] <= given["high"]
    if not is_numpyros(family):
        return
    if isinstance(fn, dist.Dirichlet):
        yield _within(constraints.simplex, _as_array(fn.concentration))
    if isinstance(fn, dist.GammaPoisson):
        yield _as_array(fn.concentration) < np.inf
    if isinstance(fn, dist.StudentT | dist.MultivariateStudentT):
        yield (_as_array(fn.df) > 0) & (_as_array(fn.df) < np.inf)
    if isinstance(fn, dist.CategoricalLogits | dist.MultinomialLogits):
        yield (_as_array(fn.logits) > -np.inf).any(-1)
    if redraws_zeros(fn):
        yield jnp.asarray(fn.base_dist.log_prob(jnp.zeros((), int))) < -_LEAST_ABOVE_HURDLE


def _within(constraint: Any, value: AnyArray) -> AnyArray:
    """Inside the closure of the constraint's bounds. A matrix is only checked for NaN."""
    if isinstance(constraint, constraints.independent):
        return _over_last(_within(constraint.base_constraint, value), constraint.reinterpreted_batch_ndims)
    is_float = jnp.issubdtype(value.dtype, np.floating)
    slack = _ROUNDING * float(jnp.finfo(value.dtype).eps) if is_float else 0
    if constraint is constraints.simplex:  # NumPyro draws from weights of any sum
        return ((value >= -slack) & (value < np.inf)).all(-1) & (value > 0).any(-1)
    if constraint is constraints.unit_interval:
        return (value >= -slack) & (value <= 1 + slack)
    flags = value == value  # not NaN
    if constraint is not constraints.circular:  # an angle wraps around
        flags = flags & (value >= constraint.lower_bound) if hasattr(constraint, "lower_bound") else flags
        flags = flags & (value <= constraint.upper_bound) if hasattr(constraint, "upper_bound") else flags
    if constraints.is_dependent(constraint):
        return flags
    if constraint.is_discrete and is_float:
        flags = flags & (value == value.round()) & (value < np.inf)
    return _over_last(flags, constraint.event_dim)


def _over_last(flags: AnyArray, num_axes: int) -> AnyArray:
    return flags.all(tuple(range(-min(num_axes, flags.ndim), 0)))


def _fits(shape: tuple[int, ...], batch_shape: tuple[int, ...]) -> bool:
    extra = len(batch_shape) - len(shape)
    return extra >= 0 and all(size in (1, full) for size, full in zip(shape, batch_shape[extra:], strict=True))


def _as_array(x: Any) -> Any:
    return x if isinstance(x, jax.core.Tracer) else np.asarray(x)
