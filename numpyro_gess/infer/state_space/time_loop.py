"""The particle filter's loop over time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.state_space.collectors import Collector
from numpyro_gess.infer.state_space.dynamics import Dynamics, Statics
from numpyro_gess.smc import kernel
from numpyro_gess.smc.criterion import CriterionLike
from numpyro_gess.smc.genealogy import Genealogy, Variances
from numpyro_gess.smc.resampling import Resampler


class FilterState(NamedTuple):
    """What a later run continues from: the kernel's state, without the sites after the scan."""

    kernel: kernel.State
    statics: Statics
    last_ancestors: Array
    last_increment: Array
    genealogy: Genealogy | None = None
    variances: Variances | None = None
    path_ancestors: Array | None = None


class LastStep(NamedTuple):
    """The latest step before its resampling."""

    carry: Any
    lineage: Array
    values: dict[str, Array]
    log_weights: Array
    ancestors: Array


def run_filter(
    key: Array,
    dynamics: Dynamics,
    state: kernel.State,
    genealogy: Genealogy,
    criterion: CriterionLike,
    resampler: str | Resampler,
    collectors: Mapping[str, Collector],
    tick: Callable[[Array], None],
) -> tuple[kernel.State, Genealogy, LastStep, dict[str, Any]]:
    """Move, reweight and perhaps resample, at each time. Also gives what each collector kept."""

    def advance(carried: tuple[kernel.State, Genealogy, LastStep], inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        (state, genealogy, _), (key, t) = carried, inputs
        state, info = kernel.step(key, state, dynamics.feynman_kac, t, criterion=criterion, resampler=resampler)
        tick(t)
        moved = info.particles
        last = LastStep(moved.carry, moved.lineage, moved.fresh.values, info.log_weights, info.ancestors)
        state = state._replace(particles=state.particles._replace(fresh=None))
        genealogy = genealogy.after(info.ancestors, info.resampled)
        return (state, genealogy, last), {name: collect(info, genealogy) for name, collect in collectors.items()}

    times = jnp.arange(dynamics.model.length)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, state.num_steps + times)
    carried, collected = jax.lax.scan(advance, (state, genealogy, _blank(dynamics, state)), (keys, times))
    return *carried, collected


def _blank(dynamics: Dynamics, state: kernel.State) -> LastStep:
    n, shapes = dynamics.n, dynamics.model.step_shapes.record.values
    values = jax.tree.map(lambda leaf: jnp.zeros((n, *leaf.shape), leaf.dtype), shapes)
    return LastStep(state.particles.carry, state.particles.lineage, values, state.log_weights, jnp.zeros(n, np.int32))
