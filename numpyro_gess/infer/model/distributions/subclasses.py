"""Distributions whose ``sample`` does not draw from their ``log_prob``, as when a subclass rewrites only the latter.

They are drawn from the family that wrote ``sample``, and weighted by the ratio of the two densities.
"""

from __future__ import annotations

import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from numpyro_gess._common import Array, warn
from numpyro_gess.infer.model.distributions import supports
from numpyro_gess.infer.model.distributions.introspection import (
    copied,
    expanded,
    family_of,
    innermost,
    is_numpyros,
    is_tfp,
    of_entries,
    parts_of,
)

_CENSORED = (dist.LeftCensoredDistribution, dist.RightCensoredDistribution)  # NumPyro draws them uncensored
_SAME_DENSITY = 0.01  # log-densities that differ by less than this differ by rounding


def as_drawn(fn: Any) -> Any:
    """The distribution to draw from in place of ``fn``: ``fn`` itself, unless it or a part of it needs weights.

    Raises ``NotImplementedError`` if those draws might leave out part of its support.
    """
    if type(fn) in (list, tuple):
        drawn = type(fn)(map(as_drawn, fn))
        return fn if all(new is old for new, old in zip(drawn, fn, strict=True)) else drawn
    if not isinstance(fn, dist.Distribution):
        return fn
    if family_of(fn) in _CENSORED:
        return expanded(as_drawn(fn.base_dist), fn.batch_shape)
    if type(fn) is dist.TruncatedPolyaGamma:  # NumPyro draws only the first terms of its series
        return dist.LogNormal(-1.67, 0.76).expand(fn.batch_shape)
    if type(fn) is dist.Delta and (isinstance(fn.log_density, jax.core.Tracer) or np.any(fn.log_density)):
        return dist.Delta(fn.v, event_dim=fn.event_dim)
    parts = {name: drawn for name, part in parts_of(fn).items() if (drawn := as_drawn(part)) is not part}
    twin = _as_its_family(fn)
    return copied(twin, **parts) if parts else twin


def log_ratio(fn: dist.Distribution, drawn: dist.Distribution, value: Array, over: Any = jnp) -> Array:
    """The log-weight of a ``value`` that was ``drawn`` in place of ``fn``. ``over`` has the site's sum and all."""
    own, proposed = over.sum(fn.log_prob(value)), over.sum(drawn.log_prob(value))
    return jnp.where(supports.contains(fn, value, over.all), jnp.where(own == proposed, 0, own - proposed), -np.inf)


def uncensored(fn: dist.Distribution) -> dist.Distribution:
    """What a new value of the observation ``fn`` follows: it is neither masked nor censored."""
    base = innermost(fn)
    return base.base_dist if type(base) in _CENSORED else base


def needs_weights(log_ratios: Any) -> Any:
    """Whether draws with these ``log_ratios`` would be wrong if they were left unweighted."""
    return ~(abs(log_ratios) < _SAME_DENSITY)


def warn_if_only_redrawn(name: str, fn: dist.Distribution) -> None:
    """Draws of the user's own have no known density, so they can be neither weighted nor checked."""
    base = innermost(fn)
    scorer = next(cls for cls in type(base).__mro__ if "log_prob" in vars(cls))
    if is_numpyros(scorer) and scorer is not dist.Distribution and not is_numpyros(family_of(base)):
        warn(
            f"site {name!r} has a sample method of its own, but the log_prob of {scorer.__name__}. The result is wrong "
            "unless its draws follow that density; to say that they do, define log_prob in the same class"
        )


def _as_its_family(fn: dist.Distribution) -> dist.Distribution:
    """Undo what a subclass has changed. Its other methods go too, since ``sample`` may call them."""
    family: Any = dist.ImproperUniform if isinstance(fn, dist.ImproperUniform) else family_of(fn)
    if not issubclass(family, dist.Distribution) or family is dist.Distribution or is_tfp(fn):
        return fn
    has_own_density = inspect.getattr_static(fn, "log_prob") is not inspect.getattr_static(family, "log_prob")
    inherited = inspect.getattr_static(family, "support")
    is_fixed = isinstance(inherited, constraints.Constraint) and not constraints.is_dependent(inherited)
    # A family without a fixed support may itself set one on each instance.
    has_own_support = inspect.getattr_static(fn if is_fixed else type(fn), "support") is not inherited
    if not (has_own_density or has_own_support):
        return fn
    computed = {name: getattr(fn, name) for name in family.arg_constraints if not hasattr(family, name)}
    twin = copied(fn, family, **computed)
    vars(twin).pop("log_prob", None)
    if is_fixed:
        vars(twin).pop("support", None)
    if not _has_density(twin) or (not has_own_density and of_entries(twin) is of_entries(fn)):
        return fn
    if has_own_density and has_own_support and not _covers(of_entries(twin), of_entries(fn)):
        raise NotImplementedError(f"the sample method of {family.__name__} may not reach all of its support")
    return twin


def _has_density(fn: dist.Distribution) -> bool:
    """A family without one, such as an abstract class or a map that folds, leaves the density to its subclass."""
    try:
        with warnings.catch_warnings(action="ignore"):  # 0 may lie outside the support
            fn.log_prob(jnp.zeros(fn.shape(), int if of_entries(fn).is_discrete else float))
    except NotImplementedError:
        return False
    return True


def _covers(wide: Any, narrow: Any) -> bool:
    """Whether one constraint certainly holds another of the same dimension."""
    if wide is narrow:
        return True
    if wide.is_discrete != narrow.is_discrete or wide.event_dim:
        return False
    if wide is constraints.real:
        return narrow.event_dim == 0 or narrow in (constraints.ordered_vector, constraints.positive_ordered_vector)
    (low, high), (own_low, own_high) = bounds = supports.declared_bounds(wide), supports.declared_bounds(narrow)
    is_known = not any(isinstance(bound, jax.core.Tracer) for bound in jax.tree.leaves(bounds))
    return is_known and bool(np.all(np.less_equal(low, own_low) & np.less_equal(own_high, high)))
