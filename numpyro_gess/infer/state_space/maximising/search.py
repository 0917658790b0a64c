"""One search of IF2: passes with ever smaller perturbations, and then plain filters at the estimate.

In a panel each unit has a swarm of its own parameters. The model takes one value of a shared parameter for all units,
so those form an outer swarm, each of whose particles carries such a swarm for every unit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.model.site_record import Program
from numpyro_gess.infer.model.units import each_unit
from numpyro_gess.infer.runtime.driving.loops import While
from numpyro_gess.infer.runtime.harness import Outcome
from numpyro_gess.infer.state_space.maximising.coordinates import Coordinates
from numpyro_gess.infer.state_space.maximising.passes import Blocks, Series
from numpyro_gess.infer.state_space.maximising.swarm import Swarm, Walk, selected
from numpyro_gess.smc import kernel

SHARED_PARTICLES = 16
_FIRST_SCALE = 6.0
_REPLICATES = 10
_WIDENING = 2.0  # of a swarm, over an eighth of the passes. Cooling narrows one that the data hold
_PENALTY = 50.0  # on the outer swarm's log-weight, for a step that no particle survives


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Search:
    """``params`` average the last quarter of the passes, and ``trace`` has each pass's own.

    ``replicates`` are log-likelihoods, ``(3, filters, units)``: at the average an eighth earlier, and then twice at
    ``params``. ``position`` and ``spread`` are unconstrained, and ``is_outside`` tells of starts by site.
    A coordinate ``is_flat`` if late in the search its walk was mostly as long as it may be, or its swarm kept widening.
    """

    params: dict[str, Any]
    trace: dict[str, Array]
    perturbed_log_likelihood: Array
    replicates: Any
    position: dict[str, Array]
    spread: dict[str, Array]
    is_flat: dict[str, Array]
    failed_step: Array
    is_outside: dict[str, Array]
    idle: tuple[str, ...] = field(metadata={"static": True})
    observed: dict[str, Array] = field(default_factory=dict)


class Progress(NamedTuple):
    """The ``outer`` swarm's cargo is a :class:`Series` for each unit. The arrays after it have a row for each pass."""

    number: Array
    block: Array
    outer: Swarm
    means: Array
    spreads: Array
    wanted_sds: Array
    log_likelihoods: Array
    failed_step: Array


class Searcher:
    def __init__(
        self,
        model: Program,
        coordinates: Coordinates,
        n: int,
        iterations: int,
        cooling: float,
        step_size: Any,
        **resampling: Any,
    ) -> None:
        self._coordinates, self._n, self._iterations, self._cooling = coordinates, n, iterations, cooling
        self._blocks, self._resampling = Blocks(model, coordinates, **resampling), resampling
        self._groups = SHARED_PARTICLES if coordinates.shared.size else 1
        self._passes_in_a_set = -(-_REPLICATES // self._groups)
        self._passes, self._quarter = iterations + 3 * self._passes_in_a_set, -(-iterations // 4)
        self._walk = walk = coordinates.walk(step_size)
        self._shared_walk = jax.tree.map(lambda x: x[coordinates.shared], walk)
        self._is_initial, *self._unit_walks = jax.tree.map(lambda x: x[coordinates.of_units], walk)

    def loop(self, key: Array) -> While:
        start_key, key = jax.random.split(key)
        coordinates, count = self._coordinates, self._blocks.count
        positions = coordinates.first_positions(start_key, max(self._n, self._groups))
        is_outside = jax.tree.map(lambda x: jnp.isnan(x).any(), coordinates.parameters.by_site(positions[0]))
        may_start = ~jnp.isnan(positions[0]).any()

        def start(walk: Walk, _: Array, shared: Array, own: Array) -> Series:
            swarm = Swarm.start(own, self._blocks.blank_cargo(key, shared, own), walk)
            return Series.start(swarm)

        shared, own = positions[: self._groups, coordinates.shared], positions[: self._n, coordinates.of_units]
        own = jnp.broadcast_to(own.swapaxes(0, 1), (self._groups, len(coordinates.of_units), self._n, own.shape[-1]))
        outer = Swarm.start(shared, self._each(start, shared, own), self._shared_walk)
        rows, logs = jnp.zeros((self._iterations, positions.shape[1])), jnp.zeros((self._passes, *own.shape[:2]))
        return While(
            first=Progress(jnp.int32(0), jnp.int32(0), outer, rows, rows, rows, logs, jnp.int32(-1)),
            goes_on=lambda progress: may_start & (progress.number < self._passes),
            step=partial(self._block, key),
            finish=partial(self._outcome, is_outside),
            share=lambda progress: (progress.number + progress.block / count) / self._passes,
        )

    def _each(self, fn: Callable[..., Any], shared: Array, *by_unit: Any) -> Any:
        """``fn(walk, number, shared, *own)`` for each particle of the outer swarm, and within that for each unit."""

        def of_unit(number: Array, shared: Array, walk: Any, *own: Any) -> Any:
            return fn(Walk(self._is_initial[0], *walk), number, shared, *own)

        def of_group(number: Array, shared: Array, *by_unit: Any) -> Any:
            unit, inputs = partial(of_unit, number, shared), (self._unit_walks, *by_unit)
            return each_unit(panel, unit, *inputs) if (panel := self._coordinates.panel) else _alone(unit, *inputs)

        inputs = jnp.arange(self._groups), shared, *by_unit
        return jax.lax.map(lambda row: of_group(*row), inputs) if self._groups > 1 else _alone(of_group, *inputs)

    def _block(self, key: Array, progress: Progress) -> Progress:
        (number, block, outer, *_), count = progress, self._blocks.count
        pass_key, key = jax.random.split(jax.random.fold_in(key, number))
        outer_key, inner_key, resample_key = jax.random.split(jax.random.fold_in(key, block), 3)
        keys = jax.random.split(inner_key, outer.cargo.log_likelihood.shape)

        def advanced(walk: Walk, number: Array, shared: Array, series: Series, key: Array) -> Series:
            series = series._replace(swarm=series.swarm.perturbed(key, walk, block == 0, count))
            return self._blocks.filtered(pass_key, number, block, shared, series, walk)

        outer = outer.perturbed(outer_key, self._shared_walk, block == 0, count)
        old, new = outer.cargo, self._each(advanced, outer.positions, outer.cargo, keys)
        outer = outer._replace(cargo=new)
        if self._groups > 1:
            gain = (new.log_likelihood - old.log_likelihood - _PENALTY * (new.failures - old.failures)).sum(1)
            select = partial(self._selected, resample_key, gain)
            outer = jax.lax.cond(number < self._iterations, select, lambda same: same, outer)
        progress = progress._replace(block=block + 1, outer=outer)
        return jax.lax.cond(block + 1 == count, self._next_pass, lambda same: same, progress)

    def _selected(self, key: Array, gain: Array, outer: Swarm) -> Swarm:
        state = kernel.start((outer.positions, outer.cargo), self._groups)._replace(log_weights=outer.log_weights)
        ((positions, cargo), log_weights, *_), drift, _ = selected(key, state, gain, **self._resampling)
        outer = outer._replace(positions=positions, cargo=cargo, log_weights=log_weights)
        return outer.noted(self._shared_walk, drift, self._blocks.count)

    def _next_pass(self, progress: Progress) -> Progress:
        (number, _, outer, means, *_), coordinates = progress, self._coordinates
        series, weights = outer.cargo, jax.nn.softmax(outer.log_weights)

        def whole(of: Callable[[Swarm], Array]) -> Array:
            return coordinates.position(of(outer), jnp.tensordot(weights, of(series.swarm), 1))

        cooling = self._cooling ** ((number + 1) / max(self._iterations - 1, 1))
        means = means.at[number].set(whole(lambda swarm: swarm.mean), mode="drop")
        wanted = whole(lambda swarm: jnp.diagonal(swarm.wanted(_FIRST_SCALE * cooling), 0, -2, -1)) ** 0.5
        spread = whole(lambda swarm: jnp.diagonal(swarm.covariance, 0, -2, -1)) ** 0.5
        log_likelihoods = jnp.where(series.failures > 0, -np.inf, series.log_likelihood)
        estimate = self._average(means, number + 1 < self._iterations + self._passes_in_a_set)

        def following(swarm: Swarm, walk: Walk, position: Array) -> Swarm:
            swarm = swarm.renewed(walk, _FIRST_SCALE * cooling, cooling)
            return jax.tree.map(partial(jnp.where, number + 1 < self._iterations), swarm, swarm.frozen(position))

        def of_unit(walk: Walk, _: Array, __: Array, series: Series, position: Array) -> Series:
            return Series.start(following(series.swarm, walk, position))

        own = jnp.broadcast_to(estimate[coordinates.of_units], series.swarm.mean.shape)
        outer = following(outer._replace(cargo=None), self._shared_walk, estimate[coordinates.shared])
        return Progress(
            number + 1,
            jnp.int32(0),
            outer._replace(cargo=self._each(of_unit, outer.positions, series, own)),
            means,
            progress.spreads.at[number].set(spread, mode="drop"),
            progress.wanted_sds.at[number].set(wanted, mode="drop"),
            progress.log_likelihoods.at[number].set(log_likelihoods),
            series.failed_step.max(),
        )

    def _average(self, means: Array, is_earlier: Array | bool) -> Array:
        start = jnp.maximum(self._iterations - self._quarter - is_earlier * -(-self._quarter // 2), 0)
        return jax.lax.dynamic_slice_in_dim(means, start, self._quarter).mean(0)

    def _is_flat(self, progress: Progress) -> Array:
        walk, late = self._walk, slice(-self._quarter, None)
        is_limited = jnp.mean(progress.wanted_sds[late] > walk.limit(progress.means[late]), 0) > 0.5
        earlier, later = (x.mean(0) for x in jnp.array_split(jnp.log(progress.spreads[late]), 2))
        return (is_limited | (later - earlier > np.log(_WIDENING))) & jnp.isnan(walk.given_sd) & ~walk.is_held

    def _outcome(self, is_outside: dict[str, Array], progress: Progress) -> Outcome:
        coordinates, estimate = self._coordinates, self._average(progress.means, False)
        perturbed, plain = jnp.split(progress.log_likelihoods, [self._iterations])
        search = Search(
            params=coordinates.values(estimate),
            trace=jax.vmap(coordinates.values)(progress.means),
            perturbed_log_likelihood=jax.nn.logsumexp(perturbed.sum(2), 1, b=1 / self._groups),
            replicates=plain.reshape(3, -1, plain.shape[-1]),
            position=coordinates.parameters.by_site(estimate),
            spread=coordinates.parameters.by_site(progress.spreads[-1]),
            is_flat=coordinates.parameters.by_site(1.0 * self._is_flat(progress)),
            failed_step=progress.failed_step,
            is_outside=is_outside,
            idle=coordinates.idle,
        )
        return Outcome(search, {}, {})


def _alone(fn: Callable[..., Any], *rows: Any) -> Any:
    """As ``vmap`` over one row, under which a resampling would be computed at every step."""
    return jax.tree.map(lambda x: x[None], fn(*jax.tree.map(lambda x: x[0], rows)))
