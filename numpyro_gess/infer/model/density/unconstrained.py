"""A model as a density over one flat vector of unconstrained numbers."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.density.enumeration import Enumeration
from numpyro_gess.infer.model.distributions import free_space, introspection, missing, rounding, saddle_point
from numpyro_gess.infer.model.distributions.introspection import Latent
from numpyro_gess.infer.model.reader import Reader, undrawable
from numpyro_gess.infer.model.site_record import Program, Record, Scope
from numpyro_gess.infer.model.traced import any_index, trace

LatentGaps: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]  # by observed site, the flat indices of its gaps
_SPARE = ""  # a Gaussian coordinate that nothing reads, so that a model of discrete latents alone has one


class Unconstrained:
    """The vector holds the continuous latents, and the ``latent_gaps``: missing entries that the model goes on to read.

    Discrete latents are summed out. ``enter(key, index, given)`` is the record of a particle whose latents are
    ``given`` like ``example``, in their own support, or else drawn from the prior. ``record_at(position)`` is the
    record at a vector, in which ``log_jacobian`` takes the densities to unconstrained space.
    """

    def __init__(
        self, model: Program, key: Array, example: Mapping[str, Any] = {}, latent_gaps: LatentGaps = ()
    ) -> None:
        self._model, self._gaps = model, {name: np.array(indices, int) for name, indices in latent_gaps}
        self.enter = trace(self._enter, key, any_index(), dict(example))
        self.shapes: Record = self.enter.shapes
        if not self.latents:
            raise ValueError("the model has no latent site, so there is nothing to temper")
        blank = {name: jnp.zeros(x.shape, x.dtype) for name, x in self.shapes.unconstrained.items()}
        position, self._unravel = ravel_pytree(self._packed(blank))
        self.dimension = position.size
        self.record_at = trace(self._summed, position)

    def position_of(self, record: Record) -> Array:
        return ravel_pytree(self._packed(record.unconstrained))[0]

    def read(self, position: Array, stream: Stream | None, discrete: Mapping[str, Array] = {}) -> Record:
        """The model at ``position`` and one value of the discrete latents. With a ``stream``, other gaps are drawn."""
        given = self._unravel(position)
        for name, indices in self._gaps.items():
            like = self.shapes.unconstrained[name]
            given[name] = jnp.zeros(like.size, like.dtype).at[indices].set(given[name]).reshape(like.shape)
        return FreeReader(self._model, Scope(stream, {**given, **discrete}), self._gaps, is_entering=False).run()

    def read_at_likely_values(self, position: Array, key: Array) -> Record:
        """With the discrete latents drawn given the rest, since the data may be impossible at their first value."""
        record = self.read(position, None)
        return record if self.enumeration is None else self.read(position, None, self.enumeration.draw(key, record))

    def values_at(self, position: Array, stream: Stream) -> dict[str, Array]:
        """All sites, with the discrete latents and the gaps drawn given the rest."""
        if self.enumeration is None:
            return self.read(position, stream).values
        return self.read(position, stream, self.enumeration.draw(stream.key(), self.read(position, None))).values

    def _enter(self, key: Array, index: Array, given: dict[str, Array]) -> Record:
        reader = FreeReader(self._model, Scope(Stream(key, index), given), self._gaps, is_entering=True)
        record = reader.run()
        reader.warn_of_surprises()
        if reader.latents and not any(x.size for x in record.unconstrained.values()):
            record.unconstrained[_SPARE] = Stream(key, index).aside.normal(())
        self.latents, self.hidden_noise = reader.latents, reader.hidden_noise
        self.enumeration = Enumeration.of(reader, [name for name, site in self.latents.items() if site.is_discrete])
        if self.enumeration and self._gaps:
            raise ValueError(
                f"the model reads the missing entries of {list(self._gaps)} and has discrete latents, so "
                "tempering cannot sum those out; use ImportanceSampler or ParticleFilter"
            )
        return record

    def _summed(self, position: Array) -> Record:
        record = self.read(position, None)
        record = record if self.enumeration is None else self.enumeration.summed(record)
        if _SPARE in self.shapes.unconstrained:
            record.log_prior[_SPARE] = dist.Normal().log_prob(position[0])
        return record

    def _packed(self, sites: Mapping[str, Array]) -> dict[str, Array]:
        return {name: x.ravel()[self._gaps[name]] if name in self._gaps else x for name, x in sites.items()}


class FreeReader(Reader):
    """Given values are unconstrained, unless it ``is_entering``; it then records the unconstrained ones."""

    def __init__(self, model: Program, scope: Scope, latent_gaps: Collection[str], *, is_entering: bool) -> None:
        super().__init__(model, scope, sums_discrete=not is_entering)
        self.latent_gaps, self._is_entering = latent_gaps, is_entering

    def given_value(self, name: str, fn: dist.Distribution, site: Latent) -> Array:
        given, record = self.scope.given[name], self.scope.record
        if site.is_discrete:
            return given
        transform = _transform(name, fn, site)
        if self._is_entering:
            record.unconstrained[name] = transform.inv(jnp.asarray(given, float))
            return given
        value, prior = free_space.constrained(fn, given), free_space.free_prior(fn)
        if prior is None or site.is_improper:
            record.log_jacobian[name] = jnp.sum(_log_det(transform, given, value))
        else:
            log_prior = introspection.log_prob(saddle_point.precise(fn), value)
            record.log_jacobian[name] = jnp.sum(prior.log_prob(given)) - log_prior
        record.rounding[name] = rounding.of_latent(fn, value)
        return value

    def drawn_value(self, name: str, fn: dist.Distribution, site: Latent) -> tuple[Array, Any]:
        if site.is_improper:
            raise undrawable(name, "an improper prior")
        if site.is_discrete:
            return super().drawn_value(name, fn, site)
        if isinstance(introspection.innermost(fn), dist.HurdleProbs):
            raise ValueError(
                f"site {name!r} has a point mass at 0, which cannot be moved; write it as a Bernoulli times a positive "
                "latent, or use ImportanceSampler or ParticleFilter"
            )
        transform, prior = _transform(name, fn, site), free_space.free_prior(fn)
        if prior is None or self.scope.stream is None:
            value, intermediates = super().drawn_value(name, fn, site)
            self.scope.record.unconstrained[name] = transform.inv(value)
            return value, intermediates
        free = prior.draw(self.scope.stream, transform.inverse_shape(site.shape))
        self.scope.record.unconstrained[name] = free
        return free_space.constrained(fn, free), None

    def filled(self, name: str, fn: dist.Distribution, value: Array, gaps: Array) -> Array:
        """The prior of latent gaps is their distribution given the entries that are present."""
        value = super().filled(name, fn, value, gaps)
        if name not in self.latent_gaps:
            return value
        record, base, support = self.scope.record, introspection.innermost(fn), introspection.of_entries(fn)
        if support.is_discrete or support.event_dim:
            raise ValueError(
                f"the model reads the missing entries of {name!r}, which are not continuous one by one, so "
                "they cannot be moved; use ImportanceSampler or ParticleFilter"
            )
        transform = dist.biject_to(support)
        if self._is_entering:
            record.unconstrained[name] = transform.inv(value)
        else:
            free = self.scope.given[name]
            record.log_jacobian[name] = jnp.sum(_log_det(transform, free, transform(free)), where=gaps)
            value = jnp.where(gaps, transform(free), value)
        whole, present = (missing.log_likelihood(base, value, left_out) for left_out in (None, gaps))
        record.log_prior[name] = jnp.sum(whole - present)
        return value


def _log_det(transform: dist.transforms.Transform, free: Array, value: Array) -> Array:
    """TFP gives a Jacobian that is the same at every entry only once."""
    log_det = transform.log_abs_det_jacobian(free, value)
    is_by_entry = hasattr(transform, "bijector") and transform.codomain.event_dim == 0
    return jnp.broadcast_to(log_det, jnp.shape(value)) if is_by_entry else log_det


def _transform(name: str, fn: dist.Distribution, site: Latent) -> dist.transforms.Transform:
    if site.is_delta:
        raise ValueError(f"site {name!r} is a point mass (Delta), which cannot be moved; make it deterministic")
    try:
        return introspection.onto_support(fn)
    except NotImplementedError:
        raise ValueError(f"site {name!r} has a support with no map onto the real line; reparametrise it") from None
