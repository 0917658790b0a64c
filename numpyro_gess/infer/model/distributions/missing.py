"""Observations with missing entries: the density of what was seen, and a draw for what was not."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream, fixed_key
from numpyro_gess.infer.model.distributions import saddle_point, subclasses, validity, variates
from numpyro_gess.infer.model.distributions.introspection import (
    expanded,
    inherits,
    innermost,
    is_numpyros,
    mask_of,
    of_entries,
    parts_of,
)

_GAUSSIANS = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)
_CATEGORICALS = (dist.CategoricalProbs, dist.CategoricalLogits)


def as_data(value: Any, site: str | None = None) -> Any:
    """``value`` as a plain array or number, with NaN for whatever is masked, ``None`` or ``pandas.NA``."""
    if isinstance(value, jax.Array | int | float):
        return value
    if isinstance(value, list | tuple) and any(isinstance(item, jax.Array) for item in jax.tree.leaves(value)):
        return jnp.asarray(value)
    array = np.asarray(value)
    if np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, array)
    if array.dtype == object:
        array = np.array(np.where(pd.isna(array), np.nan, array).tolist())
    if array.dtype.kind in "OUSMm":
        raise TypeError(f"{f'site {site!r}' if site else 'the model'} needs numbers, but got {array.dtype} data")
    return array


def is_masked_integers(value: Any) -> bool:
    """Integers that ``as_data`` turns into floats."""
    is_nullable = np.ma.is_masked(value) or getattr(value, "hasnans", False) is True
    return is_nullable and value.dtype.kind in "iub"


def gaps_in(value: Any, past_the_end: Array | None) -> Array | None:
    """Which entries are missing; None where it is known by now that none is."""
    is_float = jnp.issubdtype(jnp.result_type(value), jnp.floating)
    if past_the_end is None and not (is_float and (isinstance(value, jax.core.Tracer) or np.isnan(value).any())):
        return None
    return jnp.isnan(value) | (False if past_the_end is None else past_the_end)


def in_type_of(fn: dist.Distribution, value: Any, was_integer: bool) -> Any:
    """Integers again, for data that had to be floats to hold NaN, or that ``fn`` will use as an index."""
    base = innermost(fn)
    wants_integers = isinstance(base, _CATEGORICALS) or (was_integer and of_entries(fn).is_discrete)
    if not wants_integers or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return value
    return jnp.where(value % 1 == 0, value, -1).astype(int)  # a fraction must stay outside the support


def unless_computed(terms: Mapping[str, Array], num_gaps: Mapping[str, Array], fewest: Any = None) -> dict[str, Array]:
    """A population's ``terms``, NaN where a particle has more gaps than another, as it must have computed them."""
    fewest = jax.tree.map(jnp.min, dict(num_gaps)) if fewest is None else fewest
    return {
        name: jnp.where(num_gaps[name] > fewest[name], np.nan, term) if name in num_gaps else term
        for name, term in terms.items()
    }


def log_likelihood(fn: dist.Distribution, value: Array, gaps: Array | None) -> Array:
    """The terms by which an observation weighs a draw."""
    scored = saddle_point.precise(fn)
    return scored.log_prob(value) if gaps is None else log_prob_of_present(scored, value, gaps)


def log_prob_of_present(fn: dist.Distribution, value: Array, gaps: Array) -> Array:
    """``fn.log_prob(value)`` with the ``gaps`` integrated out; NaN where that has no formula."""
    if inherits(fn, dist.MaskedDistribution, "log_prob"):
        mask = jnp.asarray(mask_of(fn))
        # As in NumPyro, what is masked out may hold anything.
        ignored = gaps | ~mask.reshape(*mask.shape, *[1] * fn.event_dim)
        return jnp.where(mask, log_prob_of_present(fn.base_dist, value, ignored), 0)
    if inherits(fn, dist.ExpandedDistribution, "log_prob"):
        return log_prob_of_present(fn.base_dist, value, gaps) + jnp.zeros(fn.batch_shape)
    if inherits(fn, dist.Independent, "log_prob"):
        axes = tuple(range(-fn.reinterpreted_batch_ndims, 0))
        return log_prob_of_present(fn.base_dist, value, gaps).sum(axes)
    if _is_gaussian(fn):

        def marginal() -> Array:
            residual = jnp.where(gaps, 0, value - fn.loc)
            return _present_part(fn, gaps).log_prob(residual) + gaps.sum(-1) * math.log(2 * math.pi) / 2

        whole = fn.log_prob(jnp.where(gaps, 0, value))
        return jax.lax.cond(gaps.any(), marginal, lambda: whole)  # spares a factorisation
    log_prob = fn.log_prob(jnp.where(gaps, _placeholder(fn, value), value))
    events = event_axes(fn, gaps, log_prob)
    return jnp.where(gaps.all(events), 0, jnp.where(gaps.any(events), jnp.nan, log_prob))


def masked_out(fn: dist.Distribution) -> Array:
    """Flags that broadcast to the shape of a value."""
    if innermost(fn) is fn:
        return jnp.asarray(False)
    mask = jnp.asarray(mask_of(fn) if isinstance(fn, dist.MaskedDistribution) else True, bool)
    return masked_out(fn.base_dist) | ~mask.reshape(*mask.shape, *[1] * fn.event_dim)


def event_axes(fn: dist.Distribution, value: Any, log_prob: Array) -> tuple[int, ...] | None:
    """The axes of ``value`` that one term of ``log_prob`` covers: all, if ``fn`` has not declared its events."""
    batch_shape = jnp.shape(value)[: max(jnp.ndim(value) - fn.event_dim, 0)]
    sizes = itertools.zip_longest(batch_shape[::-1], jnp.shape(log_prob)[::-1], fillvalue=1)
    has_a_term_each = all(size in (1, terms) for size, terms in sizes)
    is_as_declared = has_a_term_each and jnp.ndim(log_prob) <= max(len(batch_shape), len(fn.batch_shape))
    return tuple(range(-min(fn.event_dim, jnp.ndim(value)), 0)) if is_as_declared else None


def new_value(fn: dist.Distribution, shape: tuple[int, ...], stream: Stream) -> tuple[Array | None, Array | None]:
    """A draw of an observation with data of ``shape``, and its log-weight if it may need one.

    A likelihood needs only a density, so there may be no draw.
    """
    try:
        shape, target = jnp.broadcast_shapes(fn.shape(), shape), subclasses.uncensored(fn)
        drawn = subclasses.as_drawn(target)
        value, _ = variates.draw(expanded(drawn, shape[: len(shape) - drawn.event_dim]), (), stream)
    except Exception:  # a sample method that NUTS never calls can fail in any way
        return None, None
    return value, None if drawn is target else subclasses.log_ratio(target, drawn, value)


def filled(fn: dist.Distribution, value: Array, gaps: Array, stream: Stream | None) -> Array:
    """``value`` with its gaps drawn given the rest, for models that read it. Unused, it is compiled away.

    A gap stays NaN if its distribution has invalid parameters, or if no draw follows its density.
    """
    base = innermost(fn)
    if math.prod(fn.shape()) > jnp.size(value) or len(fn.shape()) > jnp.ndim(value):  # several draws for one entry
        return value
    if stream is None and is_numpyros(type(base)) and not parts_of(base):  # spares tracing a draw
        return jnp.where(gaps, _placeholder(fn, value), value)
    draw, log_ratio = new_value(fn, jnp.shape(value), stream or Stream(fixed_key(), jnp.int32(0)))
    if draw is None or draw.shape != jnp.shape(value):
        return jnp.where(gaps, np.nan, value)
    if stream is None:
        draw = _placeholder(fn, value)
    elif _is_gaussian(base):
        surprise = jnp.where(gaps, 0, value - draw)[..., None]
        weights = _present_part(base, gaps).precision_matrix @ surprise
        draw = draw + (base.covariance_matrix @ weights)[..., 0]
    if stream is not None and jnp.issubdtype(jnp.result_type(value), jnp.floating):
        is_valid = jnp.asarray(validity.valid_entries(base))
        draw = jnp.where(is_valid.reshape(*is_valid.shape, *[1] * base.event_dim), draw, np.nan)
    value = jnp.where(gaps, draw, value).astype(jnp.result_type(value))
    return value if log_ratio is None else jnp.where(gaps & subclasses.needs_weights(log_ratio), np.nan, value)


def _is_gaussian(fn: dist.Distribution) -> bool:
    return any(inherits(fn, family, "log_prob") for family in _GAUSSIANS)


def _present_part(fn: dist.Distribution, gaps: Array) -> dist.MultivariateNormal:
    """The centred Gaussian with each missing coordinate replaced by an independent standard normal."""
    either = gaps[..., :, None] | gaps[..., None, :]
    covariance = jnp.where(either, jnp.eye(gaps.shape[-1]), fn.covariance_matrix)
    factor = jnp.where(gaps.any(-1)[..., None, None], jnp.linalg.cholesky(covariance), fn.scale_tril)
    return dist.MultivariateNormal(scale_tril=factor, validate_args=False)


def _placeholder(fn: dist.Distribution, value: Array) -> Array:
    """Any point of the support: a NaN that is masked afterwards would still spoil gradients."""
    try:
        point = innermost(fn).support.feasible_like(jnp.asarray(value))
    except (AttributeError, NotImplementedError, ValueError):  # none is known, or the bounds outgrow the data
        point = jnp.full(jnp.shape(value), 0 if of_entries(fn).is_discrete else 0.5)
    return jnp.asarray(point).astype(jnp.result_type(value))
