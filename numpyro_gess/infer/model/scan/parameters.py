"""The parameters of a state-space model: its continuous latents before the scan, as one unconstrained vector."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream, fixed_key
from numpyro_gess.infer.model.control_flow import Loop
from numpyro_gess.infer.model.density.unconstrained import FreeReader
from numpyro_gess.infer.model.distributions.introspection import Latent, of_entries, onto_support
from numpyro_gess.infer.model.scan.readers import no_scan
from numpyro_gess.infer.model.site_record import Program, Record, Scope, total
from numpyro_gess.infer.model.traced import any_index, trace


class Parameters:
    """``draw(key, index)`` gives a vector from the prior; an improper one is drawn on many scales instead.
    It holds NaN for a draw outside the support, which has no weight.

    ``at(position)`` gives the latents by name, and the log-density of the vector under the prior. ``owners`` names each
    coordinate's site, ``bounds`` has that site's, and ``is_angle`` says if they meet on a circle. The latents of a
    panel's units are left to their filters.
    """

    def __init__(self, model: Program) -> None:
        self._model, key = model._replace(panel=None), fixed_key()
        self._of_units = model.panel.plated if model.panel else {}
        self._draw = trace(self._drawn, key, any_index())
        self.example, self._unravel = ravel_pytree(jax.tree.map(lambda x: jnp.zeros(x.shape), self._draw.shapes))
        if not self.example.size:
            outside = " and outside its panel" * bool(model.panel)
            raise ValueError(
                f"the model has no continuous latent before its scan{outside} to learn; use ParticleFilter"
            )
        owners = [name for name, x in sorted(self._draw.shapes.items()) for _ in range(x.size)]
        self.owners = np.array(owners)
        self.bounds = np.array([self.sites[name].bounds for name in owners])
        self.is_angle = jnp.array([name in self._angles for name in owners])
        self._at = trace(self._scored, self.example, key)
        values, terms = self._at.depends_on(argument=1)
        if noisy := [name for name in self.sites if values[name] or terms[name]]:
            raise ValueError(
                f"the prior of {noisy} depends on a discrete latent or on missing data, which the filters integrate "
                "out; sum that out by hand, as with a MixtureSameFamily prior"
            )

    def draw(self, key: Array, index: Array) -> Array:
        return self.position_of(self._draw(key, index))

    def draw_around(self, key: Array, index: Array, given: Mapping[str, Array]) -> Array:
        """As ``draw``, with some sites ``given`` in their own support."""
        return self.position_of(self._drawn(key, index, given))

    def by_site(self, position: Array) -> dict[str, Array]:
        return self._unravel(position)

    def position_of(self, free: Mapping[str, Any]) -> Array:
        shapes = {name: x.shape for name, x in self._draw.shapes.items()}
        if (given := {name: jnp.shape(value) for name, value in free.items()}) != shapes:
            raise ValueError(f"the unconstrained parameters have the shapes {shapes}, but got {given}")
        return ravel_pytree(dict(free))[0].astype(self.example.dtype)

    def at(self, position: Array) -> tuple[dict[str, Array], Array]:
        values, terms = self._at(position, fixed_key())
        return values, total(terms)

    def _drawn(self, key: Array, index: Array, given: Mapping[str, Array] = {}) -> dict[str, Array]:
        reader = _UpToScan(self._model, Scope(Stream(key, index), given), (), is_entering=True)
        record = reader.run()
        if reader.hidden_noise:
            raise ValueError(f"{reader.hidden_noise[0]} is random but no parameter; make it a latent site")
        self.sites = {name: reader.latents[name] for name in record.unconstrained if name not in self._of_units}
        self._angles = set(record.angles)
        return {
            name: jnp.where(record.inside.get(name, True), record.unconstrained[name], np.nan) for name in self.sites
        }

    def _scored(self, position: Array, key: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        reader = _UpToScan(
            self._model, Scope(Stream(key, jnp.int32(0)), self._unravel(position)), (), is_entering=False
        )
        reader.sums_discrete = False
        record = reader.run()
        terms = {name: record.log_prior[name] + record.log_jacobian[name] for name in self.sites}
        return {name: record.values[name] for name in self.sites}, terms


class _ScanReached(Exception):
    """Ends the pass: the rest of the model holds no parameter."""


class _UpToScan(FreeReader):
    def run(self) -> Record:
        with suppress(_ScanReached):
            super().run()
            raise no_scan(self.program)
        return self.scope.record

    def scan(self, loop: Loop) -> tuple[Any, Any]:
        raise _ScanReached

    def drawn_value(self, name: str, fn: dist.Distribution, site: Latent) -> tuple[Array, Any]:
        if not site.is_improper or site.is_discrete or self.scope.stream is None:
            return super().drawn_value(name, fn, site)
        transform = onto_support(fn)
        free = self.scope.stream.normal(transform.inverse_shape(site.shape))
        if of_entries(fn) is dist.constraints.real:
            free *= 10 ** (5 * self.scope.stream.uniform(site.shape) - 1)
        self.scope.record.unconstrained[name] = free
        return transform(free), None
