"""One particle's draw from a NumPyro distribution: the common families read its stream, and any other gets a key."""

from __future__ import annotations

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.nn import sigmoid, softplus
from numpyro.distributions import constraints

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream, as_key, as_uniform
from numpyro_gess.draws.counts import binomial, multinomial, poisson
from numpyro_gess.draws.gamma import beta, dirichlet, gamma, log_gamma
from numpyro_gess.draws.student import student_t
from numpyro_gess.infer.model.distributions import validity
from numpyro_gess.infer.model.distributions.introspection import (
    SAMPLE_METHODS,
    copied,
    expanded,
    family_of,
    inherits,
    innermost,
    is_numpyros,
    of_entries,
    parts_of,
)

Shape: TypeAlias = tuple[int, ...]
Sampler: TypeAlias = Callable[[Any, Stream, Shape], Array]  # the shape is that of the whole draw

_GAUSSIANS = (dist.Normal, dist.MultivariateNormal, dist.GaussianRandomWalk)


def draw(fn: dist.Distribution, sample_shape: Shape, stream: Stream) -> tuple[Array, Any]:
    """A draw and its intermediates. With invalid parameters it means nothing, but it does return.

    Raises ``NotImplementedError`` if ``fn`` cannot be drawn.
    """
    base, shape = innermost(fn), fn.shape(sample_shape)
    if sampler := _sampler_of(base):
        return sampler(base, stream, shape), None
    if inherits(base, dist.TransformedDistribution, *SAMPLE_METHODS):
        value, intermediates = _of_part(base.base_dist, stream, shape[: len(shape) - base.event_dim]), []
        for transform in base.transforms:
            before, (value, own) = value, transform.call_with_intermediates(value)
            intermediates.append([before, own])
        reads_them = inherits(base, dist.TransformedDistribution, "log_prob")
        return jnp.asarray(value), intermediates if reads_them else None
    value, intermediates = _rerouted(fn).sample_with_intermediates(stream.key(), sample_shape)
    if jnp.shape(value) != shape:
        raise NotImplementedError(f"its sample method gives the shape {jnp.shape(value)} for {shape}")
    return jnp.asarray(value), intermediates


def count_of_normals(fn: dist.Distribution, shape: Shape) -> int:
    """How many standard Gaussians a draw of ``shape`` is a smooth function of; 0 if it is not."""
    base = innermost(fn)
    if inherits(base, dist.TransformedDistribution, *SAMPLE_METHODS) and not _sampler_of(base):
        return count_of_normals(base.base_dist, shape[: len(shape) - base.event_dim] + base.base_dist.event_shape)
    return math.prod(shape) * (_sampler_of(base) in map(_FAMILIES.get, _GAUSSIANS))


def from_normals(fn: dist.Distribution, shape: Shape, normals: Array) -> tuple[Array, Any]:
    """The draw that these standard Gaussians give, and its intermediates."""
    stream: Any = SimpleNamespace(normal=normals.reshape)
    return draw(fn, shape[: len(shape) - len(fn.shape())], stream)


def category_at(uniform: Array, weights: Array) -> Array:
    """The last category that starts below a uniform point. Rounding cannot pick one of weight 0."""
    ends = jnp.cumsum(weights, -1)
    is_below = ends[..., :-1] < uniform * ends[..., -1:]
    return jnp.max(jnp.where(is_below & (weights[..., 1:] > 0), jnp.arange(1, ends.shape[-1]), 0), -1, initial=0)


def _sampler_of(fn: dist.Distribution) -> Sampler | None:
    return _SAMPLERS.get(type(fn).sample) if is_numpyros(family_of(fn)) else None


def _of_part(part: dist.Distribution, stream: Stream, batch_shape: Shape) -> Array:
    return draw(expanded(part, batch_shape), (), stream)[0]


def _rerouted(fn: Any) -> Any:
    """A copy whose parts, such as a mixture's components, draw as below. NumPyro's binomial and hurdle can hang."""
    if not isinstance(fn, dist.Distribution):
        return type(fn)(map(_rerouted, fn)) if type(fn) in (list, tuple) else fn
    if _sampler_of(fn):
        return copied(
            fn, sample=lambda key, sample_shape=(): draw(fn, sample_shape, Stream(as_key(key), jnp.int32(0)))[0]
        )
    twin = copied(fn, **{name: _rerouted(part) for name, part in parts_of(fn).items()})
    for name, constraint in fn.arg_constraints.items():  # a user's own sample method may call NumPyro's binomial
        if constraint is constraints.unit_interval and vars(fn).get(name) is not None:
            vars(twin)[name] = _as_probability(vars(fn)[name])
    # A class of the user's may write either method, and inherit another that does not call it.
    written = () if is_numpyros(family := family_of(fn)) else vars(family).keys() & SAMPLE_METHODS
    if written == {"sample"}:
        return copied(twin, sample_with_intermediates=lambda *args, **kwargs: (twin.sample(*args, **kwargs), []))
    if written == {"sample_with_intermediates"}:
        return copied(twin, sample=lambda *args, **kwargs: twin.sample_with_intermediates(*args, **kwargs)[0])
    return twin


def _as_probability(p: Array) -> Array:
    return jnp.where(p < 0, 0, jnp.where(p > 1, 1, p))  # clip would halve the gradient at either end


def _located(quantile: Callable[[Array], Array]) -> Sampler:
    def sampler(fn: Any, stream: Stream, shape: Shape) -> Array:
        return fn.loc + fn.scale * stream.noise(shape, lambda bits, dtype: quantile(as_uniform(bits, dtype)))

    return sampler


def _correlated(fn: Any, noise: Array) -> Array:
    return fn.loc + jnp.einsum("...ij,...j->...i", fn.scale_tril, noise)


def _student(fn: Any, stream: Stream, shape: Shape) -> Array:
    return fn.loc + fn.scale * student_t(stream, fn.df, shape)


def _multivariate_student(fn: Any, stream: Stream, shape: Shape) -> Array:
    scale = jnp.exp((jnp.log(fn.df / 2) - log_gamma(stream, fn.df / 2, shape[:-1])) / 2)
    return _correlated(fn, stream.normal(shape) * scale[..., None])


def _off_the_ends(share: Array) -> Array:
    """As in NumPyro, so that the density of the draw is finite."""
    return jnp.clip(share, jnp.finfo(share.dtype).tiny, 1 - jnp.finfo(share.dtype).eps)


def _beta_and_rest(fn: Any, stream: Stream, shape: Shape) -> tuple[Array, Array]:
    return beta(stream, fn.concentration1, fn.concentration0, shape)


def _bernoulli(p: Array, stream: Stream, shape: Shape) -> Array:
    return stream.uniform(shape) < p


def _geometric(log_failure: Array, stream: Stream, shape: Shape) -> Array:
    return jnp.floor(stream.exponential(shape) / abs(log_failure)).astype(jnp.result_type(log_failure))


def _weights(logits: Array) -> Array:
    top = jnp.max(logits, -1, keepdims=True)
    return jnp.where(logits == top, 1, jnp.exp(logits - top))


def _categorical(weights: Array, stream: Stream, shape: Shape) -> Array:
    return category_at(stream.uniform((*shape, 1)), weights)


def _multinomial(fn: Any, weights: Array, stream: Stream, shape: Shape) -> Array:
    counts = multinomial(stream, fn.total_count, weights, shape)
    return counts.astype(float if fn.batch_shape or jnp.ndim(weights) > 1 else int)  # NumPyro's types


def _beta_negative_binomial(fn: Any, stream: Stream, shape: Shape) -> Array:
    p, q = _beta_and_rest(fn, stream, shape)
    return poisson(stream, gamma(stream, fn.n, q / p, shape), shape)


def _zero_inflated(fn: Any, stream: Stream, shape: Shape) -> Array:
    return jnp.where(_bernoulli(fn.gate, stream, shape), 0, _of_part(fn.base_dist, stream, shape))


def _hurdle(fn: Any, stream: Stream, shape: Shape) -> Array:
    if not of_entries(fn.base_dist).is_discrete:
        return _zero_inflated(fn, stream, shape)
    if validity.redraws_zeros(fn):
        above = _redrawn_until_positive(fn, stream, shape)
    else:
        above = 1 + poisson(stream, _rate_after_first_event(innermost(fn.base_dist), stream, shape), shape)
    return jnp.where(_bernoulli(fn.gate, stream, shape), 0, above)


def _rate_after_first_event(fn: Any, stream: Stream, shape: Shape) -> Array:
    """Take a Poisson or Gamma-Poisson count as events in a unit of time, and draw when the first one falls."""
    u = stream.uniform(shape)
    if isinstance(fn, dist.Poisson):
        return fn.rate + jnp.log1p(u * jnp.expm1(-fn.rate))
    log_none = -fn.concentration * jnp.log1p(1 / fn.rate)
    time = fn.rate * jnp.expm1(-jnp.log1p(u * jnp.expm1(log_none)) / fn.concentration)
    return (1 - time) * gamma(stream, fn.concentration + 1, fn.rate + time, shape)


def _redrawn_until_positive(fn: Any, stream: Stream, shape: Shape) -> Array:
    key, is_valid = stream.key(), validity.valid_entries(fn)

    def redraw(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, value = state
        return tries + 1, jnp.where(value == 0, _of_part(fn.base_dist, Stream(key, tries), shape), value)

    first = jnp.int32(0), _of_part(fn.base_dist, stream, shape)
    return jax.lax.stop_gradient(
        jax.lax.while_loop(lambda state: jnp.any((state[1] == 0) & is_valid), redraw, first)[1]
    )


_FAMILIES: dict[Any, Sampler] = {
    dist.Normal: lambda fn, stream, shape: fn.loc + fn.scale * stream.normal(shape),
    dist.HalfNormal: lambda fn, stream, shape: fn.scale * abs(stream.normal(shape)),
    dist.MultivariateNormal: lambda fn, stream, shape: _correlated(fn, stream.normal(shape)),
    dist.GaussianRandomWalk: lambda fn, stream, shape: jnp.expand_dims(fn.scale, -1) * stream.normal(shape).cumsum(-1),
    dist.Uniform: lambda fn, stream, shape: fn.low + (fn.high - fn.low) * stream.noise(shape, as_uniform),
    dist.Exponential: lambda fn, stream, shape: stream.exponential(shape) / fn.rate,
    dist.Weibull: lambda fn, stream, shape: fn.scale * stream.exponential(shape) ** (1 / fn.concentration),
    dist.Cauchy: lambda fn, stream, shape: fn.loc + fn.scale * stream.normal(shape) / stream.normal(shape),
    dist.HalfCauchy: lambda fn, stream, shape: fn.scale * abs(stream.normal(shape) / stream.normal(shape)),
    dist.Gumbel: _located(lambda u: -jnp.log(-jnp.log(u))),
    dist.Laplace: _located(lambda u: jnp.sign(0.5 - u) * jnp.log(2 * jnp.minimum(u, 1 - u))),
    dist.Logistic: _located(lambda u: jnp.log(u / (1 - u))),
    dist.Gamma: lambda fn, stream, shape: gamma(stream, fn.concentration, fn.rate, shape),
    dist.Beta: lambda fn, stream, shape: _off_the_ends(_beta_and_rest(fn, stream, shape)[0]),
    dist.Dirichlet: lambda fn, stream, shape: _off_the_ends(dirichlet(stream, fn.concentration, shape)),
    dist.StudentT: _student,
    dist.MultivariateStudentT: _multivariate_student,
    dist.BernoulliProbs: lambda fn, stream, shape: _bernoulli(fn.probs, stream, shape).astype(int),
    dist.BernoulliLogits: lambda fn, stream, shape: (
        _bernoulli(sigmoid(-abs(fn.logits) * 1.0), stream, shape) ^ (fn.logits > 0)
    ).astype(int),
    dist.CategoricalProbs: lambda fn, stream, shape: _categorical(fn.probs, stream, shape),
    dist.CategoricalLogits: lambda fn, stream, shape: _categorical(_weights(fn.logits), stream, shape),
    dist.GeometricProbs: lambda fn, stream, shape: _geometric(jnp.log1p(-_as_probability(fn.probs)), stream, shape),
    dist.GeometricLogits: lambda fn, stream, shape: _geometric(-softplus(fn.logits), stream, shape),
    dist.Poisson: lambda fn, stream, shape: poisson(stream, fn.rate, shape),
    dist.BinomialProbs: lambda fn, stream, shape: binomial(stream, fn.total_count, fn.probs, 1 - fn.probs, shape),
    dist.BinomialLogits: lambda fn, stream, shape: binomial(
        stream, fn.total_count, sigmoid(1.0 * fn.logits), sigmoid(-1.0 * fn.logits), shape
    ),
    dist.MultinomialProbs: lambda fn, stream, shape: _multinomial(fn, fn.probs, stream, shape),
    dist.MultinomialLogits: lambda fn, stream, shape: _multinomial(fn, _weights(fn.logits), stream, shape),
    dist.GammaPoisson: lambda fn, stream, shape: poisson(
        stream, gamma(stream, fn.concentration, fn.rate, shape), shape
    ),
    dist.BetaBinomial: lambda fn, stream, shape: binomial(
        stream, fn.total_count, *_beta_and_rest(fn, stream, shape), shape
    ),
    dist.BetaNegativeBinomial: _beta_negative_binomial,
    dist.DirichletMultinomial: lambda fn, stream, shape: _multinomial(
        fn, dirichlet(stream, fn.concentration, shape), stream, shape
    ),
    dist.ZeroInflatedProbs: _zero_inflated,
    dist.HurdleProbs: _hurdle,
}
# By method, so that a subclass is included unless it draws in a way of its own.
_SAMPLERS = {family.sample: sampler for family, sampler in _FAMILIES.items()}
