"""The particle filter's loop over time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.runtime.driving.loops import Scan
from numpyro_gess.infer.state_space.collectors import Collector
from numpyro_gess.infer.state_space.dynamics import Dynamics, Statics
from numpyro_gess.infer.state_space.forecasting import Present
from numpyro_gess.infer.state_space.predictions import Predictions
from numpyro_gess.smc import kernel
from numpyro_gess.smc.criterion import CriterionLike
from numpyro_gess.smc.genealogy import Epoch, Genealogy
from numpyro_gess.smc.resampling import Resampler


class Ancestry(NamedTuple):
    genealogy: Genealogy
    epoch: Epoch

    @classmethod
    def start(cls, n: int) -> Ancestry:
        return cls(Genealogy.start(n), Epoch.start(n))

    def after(self, info: kernel.Info) -> Ancestry:
        epoch = self.epoch.caught_up(self.genealogy)
        return Ancestry(self.genealogy.after(info.ancestors, info.resampled, epoch.folded), epoch)


class FilterState(NamedTuple):
    """What a later run continues from: the kernel's state, without the sites after the scan."""

    kernel: kernel.State
    statics: Statics
    last_ancestors: Array
    last_increment: Array
    ancestry: Ancestry | None = None
    variance: Array | None = None
    path_ancestors: Array | None = None

    def present(self) -> Present:
        particles = self.kernel.particles
        return Present(self.statics, particles.lineage, particles.carry, self.kernel.log_weights)


class LastStep(NamedTuple):
    """The latest step before its resampling."""

    carry: Any
    lineage: Array
    values: dict[str, Array]
    log_weights: Array
    ancestors: Array


class Filtered(NamedTuple):
    """The end of the loop, and what each collector kept of its steps."""

    state: kernel.State
    ancestry: Ancestry
    last: LastStep
    collected: dict[str, Any]


def over_time(
    key: Array,
    dynamics: Dynamics,
    state: kernel.State,
    ancestry: Ancestry,
    criterion: CriterionLike,
    resampler: str | Resampler,
    collectors: Mapping[str, Collector],
    finish: Callable[[Filtered], Any] = lambda filtered: filtered,
) -> Scan:
    """Move, reweight and perhaps resample, at each time."""

    def advance(carried: tuple[kernel.State, Ancestry, LastStep], inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        (state, ancestry, _), (key, t) = carried, inputs
        kept = {"predictions": predicted(key, dynamics, state, t)} if dynamics.predicts else {}
        move_key, resample_key = jax.random.split(key)
        state, last, info = one_step(move_key, resample_key, dynamics, state, t, criterion, resampler)
        kept |= {name: collect(info) for name, collect in {**collectors, **dynamics.collectors}.items()}
        return (state, ancestry.after(info), last), kept

    def ended(last: tuple[kernel.State, Ancestry, LastStep], collected: dict[str, Any]) -> Any:
        return finish(Filtered(*last, dynamics.untwisted(collected) if "moments" in collected else collected))

    times = jnp.arange(dynamics.model.length)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, state.num_steps + times)
    first = state, ancestry, blank_step(dynamics, state)
    return Scan(advance, first, (keys, times), ended)


def predicted(key: Array, dynamics: Dynamics, state: kernel.State, t: Array) -> Predictions:
    """For the step with this key, on random numbers that it does not use."""
    return Predictions.of(*dynamics.simulated(jax.random.fold_in(key, 2**31 - 3), t, state))


def one_step(
    move_key: Array,
    resample_key: Array,
    dynamics: Dynamics,
    state: kernel.State,
    t: Array,
    criterion: CriterionLike,
    resampler: str | Resampler,
) -> tuple[kernel.State, LastStep, kernel.Info]:
    was_alive = state.log_weights > -np.inf
    state, info = dynamics.propagate(move_key, resample_key, state, t, criterion, resampler)
    moved = info.particles
    terms = {name: jnp.where(was_alive, term, 0) for name, term in moved.fresh.terms.items()}  # the dead have no faults
    info = info._replace(particles=moved._replace(fresh=moved.fresh._replace(terms=terms)))
    last = LastStep(moved.carry, moved.lineage, moved.fresh.values, info.log_weights, info.ancestors)
    return state._replace(particles=state.particles._replace(fresh=None)), last, info


def blank_step(dynamics: Dynamics, state: kernel.State) -> LastStep:
    n, shapes = dynamics.n, dynamics.model.step_shapes.record.values
    values = jax.tree.map(lambda leaf: jnp.zeros((n, *leaf.shape), leaf.dtype), shapes)
    return LastStep(state.particles.carry, state.particles.lineage, values, state.log_weights, jnp.zeros(n, np.int32))
