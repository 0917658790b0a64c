"""What SMC2 needs to know of a model before it compiles anything."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import fixed_key
from numpyro_gess.infer.model.scan.parameters import Parameters
from numpyro_gess.infer.model.scan.split_scan import take_apart
from numpyro_gess.infer.model.site_record import Program
from numpyro_gess.infer.state_space.twisting.dynamics import has_gaussian_latents, is_auto


class Survey(NamedTuple):
    """The scan's length, whether a filter has anything to draw, and whether padded steps would be harmless.

    ``is_twisted`` says that ``guide="auto"`` has Gaussian latents to fit.
    """

    length: int
    is_random: bool
    may_pad: bool
    is_twisted: bool

    @classmethod
    def from_sizes(cls, steps: Any, drawn: Any, unpaddable: Any, twisted: Any) -> Survey:
        return cls(len(steps), bool(drawn.size), not unpaddable.size + twisted.size, bool(twisted.size))


def sizes(program: Program, guide: Any) -> tuple[Array, ...]:
    """It answers in the shapes of its outputs, so it need only be traced."""
    parameters = Parameters(program)
    model = take_apart(program._replace(panel=None), fixed_key(), 1, {}, {}, parameters.at(parameters.example)[0])
    before = jax.tree.leaves((model.before.values, model.before.observed))
    after = jax.tree.leaves((model.ending.shapes.values, model.ending.shapes.log_likelihood))
    unpaddable = after + [x for x in before if model.length in x.shape[1:]]
    drawn = len(model.one_step.latents) + len(model.one_step.static_latents)
    is_twisted = is_auto(guide) and has_gaussian_latents(model)
    return tuple(map(jnp.zeros, (model.length, drawn, len(unpaddable), int(is_twisted))))
