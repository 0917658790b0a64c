"""What goes into a pass through a model, and what comes out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream

PARTICLE_AXIS = "numpyro_gess_particle"


class Record(NamedTuple):
    """What a pass found, by site name.

    The log joint density is the sum of ``log_prior`` (latents, unscaled) and ``log_likelihood``
    (observations, factors, and whatever ``scale`` adds to a latent). ``values`` holds latent and
    deterministic sites. ``inside`` says whether a given value lies in its support.
    """

    values: dict[str, Array]
    observed: dict[str, Array]
    log_prior: dict[str, Array]
    log_likelihood: dict[str, Array]
    inside: dict[str, Array]
    has_missing: dict[str, Array]
    unconstrained: dict[str, Array]
    log_jacobian: dict[str, Array]

    @classmethod
    def empty(cls) -> Record:
        return cls(*({} for _ in cls._fields))


@dataclass(frozen=True)
class Scope:
    """Where in the model a pass is. ``time`` is (step, length) inside a scan.

    Latents take their value from ``given``, else from ``stream``. A name in ``use_given`` takes the
    given value only where that flag is true.
    """

    stream: Stream | None
    given: Mapping[str, Array] = field(default_factory=dict)
    use_given: Mapping[str, Array] = field(default_factory=dict)
    time: tuple[Array, int] | None = None
    record: Record = field(default_factory=Record.empty)


def total(terms: Mapping[str, Array]) -> Array:
    return sum(terms.values(), jnp.zeros(()))
