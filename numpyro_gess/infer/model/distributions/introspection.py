"""Looking inside NumPyro distributions."""

from __future__ import annotations

import math
from inspect import getattr_static
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from numpyro_gess._common import Array

SAMPLE_METHODS = ("sample", "sample_with_intermediates")
_WRAPPERS = (dist.MaskedDistribution, dist.ExpandedDistribution, dist.Independent)


class Latent(NamedTuple):
    """What is known of a latent site before any number is computed.

    ``categories`` are its values if they are known and few, and ``steps`` is 0 outside a scan. ``bounds`` counts the
    sides on which an entry is bounded. A filter notes if it ``is_gaussian`` or a map of one, and its noise's shape.
    A support ``is_joint`` if it ties entries together.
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
    is_gaussian: bool = False
    noise_shape: tuple[int, ...] = ()
    is_joint: bool = False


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
        is_joint=support.event_dim > 0,
        bounds=2 if support is constraints.simplex else sum(hasattr(support, f"{x}_bound") for x in ("lower", "upper")),
    )


def _categories(fn: dist.Distribution, support: Any) -> range:
    if not fn.has_enumerate_support or fn.event_dim:
        return range(0)
    if not hasattr(support, "upper_bound"):  # NumPyro sums from 0
        try:
            return range(len(innermost(fn).enumerate_support(False)))
        except (NotImplementedError, AttributeError, IndexError, TypeError):  # its wrapper of TFP's may fail to tell
            return range(0)
    bounds = getattr(support, "lower_bound", 0), support.upper_bound
    if any(isinstance(x, jax.core.Tracer) for x in bounds):
        return range(0)
    return range(0) if any(map(np.ptp, bounds)) else range(int(np.min(bounds[0])), int(np.max(bounds[1])) + 1)


def of_entries(fn: dist.Distribution) -> Any:
    """The constraint on each entry, or on each group of entries that it ties together."""
    base = innermost(fn)
    support: Any = base.support
    if is_tfp(base) and _is_discrete_in_tfp(base.tfp_dist):
        return constraints.integer_greater_than(-np.inf)
    if support is None or constraints.is_dependent(support):
        return constraints.real
    if is_tfp(base) and type(getattr(support, "bijector", None)).__name__ == "SoftmaxCentered":
        return constraints.simplex
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def _is_discrete_in_tfp(fn: Any) -> bool:
    """TFP maps the real line onto the support of each continuous family, but not onto that of a mixture."""
    for name in ("distribution", "components_distribution", "components"):
        if (parts := fn.parameters.get(name)) is not None and not hasattr(fn, "low"):  # one with bounds is quantised
            return _is_discrete_in_tfp(parts[0] if name == "components" else parts)
    return fn.experimental_default_event_space_bijector() is None


def onto_support(fn: dist.Distribution) -> dist.transforms.Transform:
    """The map from unconstrained numbers. Raises ``NotImplementedError`` if there is none."""
    base = innermost(fn)
    if is_tfp(base) and of_entries(base) is constraints.simplex:  # TFP's own Jacobian is off by a factor of sqrt(K)
        return dist.biject_to(constraints.independent(constraints.simplex, fn.event_dim - 1))
    transform = dist.biject_to(None if base.support is None else fn.support)  # a wrapper asserts that there is one
    if is_tfp(base) and tuple(transform.inverse_shape(fn.shape())) != fn.shape():
        raise NotImplementedError  # its Jacobian need not be for the same measure as the density
    return transform


def innermost(fn: dist.Distribution) -> dist.Distribution:
    """``fn`` without the wrappers that only mask, broadcast or regroup it."""
    while _is_wrapper(fn):
        fn = fn.base_dist
    return fn


def _is_wrapper(fn: dist.Distribution) -> bool:
    """A subclass that draws, scores or bounds in a way of its own is a distribution in its own right."""
    return any(inherits(fn, wrapper, "log_prob", "support", *SAMPLE_METHODS) for wrapper in _WRAPPERS)


def inherits(fn: dist.Distribution, family: type, *names: str) -> bool:
    """Whether ``fn`` is of ``family`` and has kept these of its attributes."""
    return isinstance(fn, family) and all(getattr_static(fn, name) is getattr_static(family, name) for name in names)


def family_of(fn: dist.Distribution) -> type:
    """The class that says how ``fn`` is drawn: the nearest that is NumPyro's or has a sample method of its own."""
    return next(cls for cls in type(fn).__mro__ if is_numpyros(cls) or vars(cls).keys() & SAMPLE_METHODS)


def is_numpyros(cls: type) -> bool:
    return cls.__module__.startswith("numpyro.distributions.")


def is_tfp(fn: dist.Distribution) -> bool:
    """Whether it is NumPyro's wrapper of a TensorFlow Probability distribution."""
    return "tfp_dist" in vars(fn)


def parts_of(fn: dist.Distribution) -> dict[str, Any]:
    """The attributes that hold a distribution, or a list of them."""
    return {
        name: x for name, x in vars(fn).items() if is_part(x) or (type(x) in (list, tuple) and any(map(is_part, x)))
    }


def is_part(x: Any) -> bool:
    return isinstance(x, dist.Distribution)


def is_numeric(x: Any) -> bool:
    return isinstance(x, jax.Array | np.ndarray | np.number | int | float)


def numbers_in(fn: dist.Distribution) -> list[Any]:
    """All its parameters. A class of the user's need not declare them as the leaves of a pytree."""
    own = fn if is_numpyros(type(fn)) else vars(fn)
    leaves = jax.tree.leaves(own, lambda x: is_part(x) and x is not fn)
    return [x for leaf in leaves for x in (numbers_in(leaf) if is_part(leaf) else [leaf]) if is_numeric(x)]


def copied(fn: dist.Distribution, cls: type | None = None, /, **changes: Any) -> Any:
    """A shallow copy, perhaps of another class. ``copy.copy`` never returns from a ``__getattr__`` like TFP's."""
    twin: Any = object.__new__(cls or type(fn))
    vars(twin).update(vars(fn), **changes)
    return twin


def expanded(fn: dist.Distribution, batch_shape: tuple[int, ...]) -> dist.Distribution:
    """As ``fn.expand``, which would turn a subclass of ``Independent`` into a plain one."""
    return fn if fn.batch_shape == batch_shape else dist.ExpandedDistribution(fn, batch_shape)


def mask_of(fn: dist.MaskedDistribution) -> Array | bool:
    return fn._mask  # NumPyro gives the mask no public name


def _is_flat(fn: dist.Distribution) -> bool:
    """``.mask(False)`` is NumPyro's idiom for a flat prior."""
    is_masked_out = isinstance(fn, dist.MaskedDistribution) and mask_of(fn) is False
    return _is_wrapper(fn) and (is_masked_out or _is_flat(fn.base_dist))


def log_prob(fn: dist.Distribution, value: Array, intermediates: Any = None, total: Any = jnp.sum) -> Array:
    """The density that ``fn`` draws from, whatever its masks, summed over the site."""
    base = innermost(fn)
    return total(base.log_prob(value, intermediates) if intermediates else base.log_prob(value))
