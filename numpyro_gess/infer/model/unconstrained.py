"""A model as a density over one flat vector of unconstrained numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Program, Record, Scope
from numpyro_gess.infer.model.traced import any_index, trace

LatentGaps: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]  # by observed site, the flat indices of its gaps


class Unconstrained:
    """The vector holds the latents and the ``latent_gaps``: missing entries that the model goes on to read."""

    def __init__(self, model: Program, key: Array, latent_gaps: LatentGaps = ()) -> None:
        self._model, self._gaps = model, {name: np.array(indices, int) for name, indices in latent_gaps}
        self.draw = trace(lambda key, index: self._first_pass(Stream(key, index)), key, any_index())
        self.shapes: Record = self.draw.shapes
        if not self.shapes.unconstrained:
            raise ValueError("the model has no latent site, so there is nothing to temper")
        blank = {name: jnp.zeros(x.shape, x.dtype) for name, x in self.shapes.unconstrained.items()}
        position, self._unravel = ravel_pytree(self._packed(blank))
        self.record_at = trace(lambda position: self.read(position, None), position)

    def position_of(self, record: Record) -> Array:
        return ravel_pytree(self._packed(record.unconstrained))[0]

    def read(self, position: Array, stream: Stream | None) -> Record:
        """The model at ``position``. Only with a ``stream`` are its other gaps drawn."""
        given = self._unravel(position)
        for name, indices in self._gaps.items():
            like = self.shapes.unconstrained[name]
            given[name] = jnp.zeros(like.size, like.dtype).at[indices].set(given[name]).reshape(like.shape)
        return self._reader(Scope(stream, given)).run()

    def _first_pass(self, stream: Stream) -> Record:
        reader = self._reader(Scope(stream))
        record = reader.run()
        reader.warn_of_surprises()
        self.hidden_noise = reader.hidden_noise
        return record

    def _reader(self, scope: Scope) -> Reader:
        return Reader(self._model, scope, unconstrained=True, latent_gaps=self._gaps)

    def _packed(self, sites: Mapping[str, Array]) -> dict[str, Array]:
        return {name: x.ravel()[self._gaps[name]] if name in self._gaps else x for name, x in sites.items()}
