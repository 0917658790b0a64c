"""A model at draws that were made elsewhere."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model import auxiliary_noise
from numpyro_gess.infer.model.density.enumeration import Enumeration
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Program, Record, Scope
from numpyro_gess.infer.model.traced import trace


class AtDraws:
    """For draws like ``example``, one at a time. Discrete latents that they lack are summed out."""

    def __init__(self, model: Program, example: Mapping[str, Any]) -> None:
        self._model = model
        trace(self._survey, dict(example))

    def _survey(self, draw: dict[str, Array]) -> None:
        reader = Reader(self._model, Scope(None, draw), sums_discrete=True)
        record = reader.run()
        reader.warn_of_surprises(is_whole_model=False)
        self.latents, self.hidden_noise = reader.latents, reader.hidden_noise
        self.has_deterministic_sites = bool(record.values.keys() - reader.latents.keys())
        self._enumeration = Enumeration.of(reader, [name for name in reader.latents if name not in draw])

    def record(self, draw: Mapping[str, Array]) -> Record:
        record = self._read(draw, None)
        return record if self._enumeration is None else self._enumeration.summed(record)

    def values(self, draw: Mapping[str, Array], stream: Stream) -> dict[str, Array]:
        """All sites, with what the draw lacks drawn given it."""
        if self._enumeration is not None:
            draw = {**draw, **self._enumeration.draw(stream.key(), self._read(draw, None))}
        return self._read(draw, stream).values

    def is_noisy(self, draw: Mapping[str, Array], key: Array, index: Array) -> Array:
        return auxiliary_noise.reaches_density(lambda stream: self._read(draw, stream), key, index)

    def _read(self, draw: Mapping[str, Array], stream: Stream | None) -> Record:
        return Reader(self._model, Scope(stream, draw), sums_discrete=True).run()
