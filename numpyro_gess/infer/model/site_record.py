"""What goes into a pass through a model, and what comes out."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.units import Panel


class Program(NamedTuple):
    """A model or a guide with its arguments, and the values of its ``param`` and ``mutable`` sites.

    With a ``panel``, a filter sees it as one of the units does.
    """

    fn: Callable[..., Any]
    args: tuple
    kwargs: Mapping[str, Any]
    params: Mapping[str, Any]
    is_guide: bool = False
    panel: Panel | None = None


class Record(NamedTuple):
    """What a pass found, by site name.

    The log joint density is the sum of ``log_prior`` (latents, unscaled) and ``log_likelihood``
    (observations, factors, and whatever ``scale`` adds to a latent). ``values`` holds latent and
    deterministic sites. ``inside`` says whether a given value lies in its support, and ``reach`` how far
    that extends. ``gaps`` marks an observation's missing entries, and ``num_gaps`` counts them.
    ``rounding`` is the square of the error that rounding may put into its density. ``is_point`` says of a proposed
    latent that it has no noise here, so that the proposal was not used.
    ``log_ratio`` is the part of ``log_likelihood`` that makes up for a latent whose draws do not follow its density;
    its ``log_prior`` is then the density of the draws. The keys of ``angles`` are the sites on the circle.
    """

    values: dict[str, Array]
    observed: dict[str, Array]
    log_prior: dict[str, Array]
    log_likelihood: dict[str, Array]
    inside: dict[str, Array]
    reach: dict[str, Array]
    gaps: dict[str, Array]
    num_gaps: dict[str, Array]
    rounding: dict[str, Array]
    unconstrained: dict[str, Array]
    log_jacobian: dict[str, Array]
    is_point: dict[str, Array]
    angles: dict[str, Any]
    log_ratio: dict[str, Array]

    @classmethod
    def empty(cls) -> Record:
        return cls(*({} for _ in cls._fields))

    def absorb(self, part: Record) -> None:
        for sites, new in zip(self, part, strict=True):
            for name in sites.keys() & new.keys():
                raise ValueError(f"the model has two sites named {name!r}")
            sites.update(new)

    def log_densities(self) -> dict[str, Array]:
        """Each site's term of the log joint density."""
        names = {**self.log_prior, **self.log_likelihood}
        return {name: jnp.add(self.log_prior.get(name, 0), self.log_likelihood.get(name, 0)) for name in names}


class Time(NamedTuple):
    """A step of a scan. NumPyro indexes values by ``iteration``, but masks and scales by ``position``."""

    iteration: Array
    position: Array
    length: int
    is_substep: bool = False


@dataclass(frozen=True)
class Scope:
    """Where in the model a pass is.

    Latents take their value from ``given``, else from ``stream``. A name in ``use_given`` takes the
    given value only where that flag is true.
    """

    stream: Stream | None
    given: Mapping[str, Array] = field(default_factory=dict)
    use_given: Mapping[str, Array] = field(default_factory=dict)
    time: Time | None = None
    record: Record = field(default_factory=Record.empty)


def total(terms: Mapping[str, Array]) -> Array:
    return sum(terms.values(), jnp.zeros(()))
