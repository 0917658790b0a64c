"""A block of steps of IF2's filter, in which every particle has parameters of its own."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.model.scan.split_scan import StateSpace, take_apart
from numpyro_gess.infer.model.site_record import Program, total
from numpyro_gess.infer.model.units import unit_key
from numpyro_gess.infer.state_space.dynamics import terms_of
from numpyro_gess.infer.state_space.maximising.coordinates import Coordinates
from numpyro_gess.infer.state_space.maximising.swarm import Swarm, Walk, selected
from numpyro_gess.smc import kernel

_MOST_BLOCKS = 32  # a perturbation reads the model before its scan again, which may cost more than a step


class Series(NamedTuple):
    """One unit's swarm, whose cargo is the carry and the first ancestor, and its log-likelihood so far in this pass.

    That leaves out the ``failures``, at which all particles were impossible. ``failed_step`` is the first of them.
    """

    swarm: Swarm
    log_likelihood: Array
    failures: Array
    failed_step: Array

    @classmethod
    def start(cls, swarm: Swarm) -> Series:
        return cls(swarm, jnp.zeros(()), jnp.int32(0), jnp.int32(-1))


class _Running(NamedTuple):
    """Within a block. The particles are the carry and the lineage, so the parameters need not be copied."""

    state: kernel.State
    drift: Array
    failures: Array
    failed_step: Array


class Blocks:
    def __init__(self, model: Program, coordinates: Coordinates, **resampling: Any) -> None:
        self._program, self._coordinates, self._resampling = model, coordinates, resampling
        self._length = coordinates.survey.length
        self._size = -(-self._length // _MOST_BLOCKS)
        self.count = -(-self._length // self._size)

    def blank_cargo(self, key: Array, shared: Array, positions: Array) -> Any:
        return self._model(key, shared, positions, None).carry, jnp.arange(len(positions))

    def filtered(self, key: Array, number: Array, block: Array, shared: Array, series: Series, walk: Walk) -> Series:
        """With the pass's ``key``. Filters that share it differ in their ``number``."""
        swarm, (carry, origin), is_first = series.swarm, series.swarm.cargo, block == 0
        start_key, steps_key, ending_key, key = jax.random.split(unit_key(key) if self._program.panel else key, 4)
        n, weighed = len(origin), partial(self._weighed, jax.random.fold_in(key, number))
        rows = number * n + jnp.arange(n)
        origin = jnp.where(is_first, rows, origin)
        model = self._model(start_key, shared, swarm.positions, origin)
        carry = jax.tree.map(lambda same, *both: jnp.where(is_first | same, *both), model.passed_on, model.carry, carry)
        start, stop = block * self._size, jnp.minimum((block + 1) * self._size, self._length)
        entry = self._log_weights_before(model, is_first)

        def step(t: Array, run: _Running) -> _Running:
            carry, lineage = run.state.particles
            carry, _, record = model.step(jax.random.fold_in(steps_key, t), t, carry, lineage, rows=rows)
            moved = run._replace(state=run.state._replace(particles=(carry, lineage)))
            return weighed(t, moved, total(terms_of(record, {})) + jnp.where(t == start, entry, 0))

        def ended(run: _Running) -> _Running:
            carry, lineage = run.state.particles
            origins, statics = jax.tree.map(lambda x: kernel.take(x, lineage), (origin, model.statics))
            terms = terms_of(model.ending.run(ending_key, origins, statics, carry, None), {})
            return weighed(stop, run, total({name: terms[name] for name in self._coordinates.last_data}))

        state = kernel.start((carry, jnp.arange(n)), n)._replace(log_weights=swarm.log_weights)
        run = jax.lax.fori_loop(start, stop, step, _Running(state, jnp.zeros(()), series.failures, series.failed_step))
        if self._coordinates.last_data:
            run = jax.lax.cond(stop == self._length, ended, lambda same: same, run)
        (carry, lineage), log_weights = run.state.particles, run.state.log_weights
        positions, origin = kernel.take(swarm.positions, lineage), kernel.take(origin, lineage)
        swarm = swarm._replace(positions=positions, cargo=(carry, origin), log_weights=log_weights)
        swarm = swarm.noted(walk, run.drift, self.count)
        return Series(swarm, series.log_likelihood + run.state.log_evidence, run.failures, run.failed_step)

    def _model(self, key: Array, shared: Array, positions: Array, origin: Array | None) -> StateSpace:
        """A latent before the scan that is no parameter keeps the random numbers of the first ancestor."""
        values = jax.vmap(partial(self._coordinates.own_values, shared))(positions)
        model = take_apart(self._program, key, len(positions), values, {}, self._coordinates.shared_values(shared))
        return model.with_statics(len(positions), values, origin)

    def _log_weights_before(self, model: StateSpace, is_first: Array) -> Array:
        """Data before the scan count once. Of a parameter's prior, only the support counts."""
        sites = self._coordinates.parameters.sites
        data = total({name: term for name, term in terms_of(model.before, {}).items() if name not in sites})
        supports = total({name: jnp.where(flags, 0, -np.inf) for name, flags in model.before.inside.items()})
        return jnp.where(is_first, data, 0) + supports + jnp.zeros(model.n)

    def _weighed(self, key: Array, t: Array, run: _Running, log_potential: Array) -> _Running:
        state, drift, has_failed = selected(jax.random.fold_in(key, t), run.state, log_potential, **self._resampling)
        first = jnp.where(has_failed & (run.failures == 0), t, run.failed_step).astype(np.int32)
        return _Running(state, run.drift + drift, run.failures + has_failed, first)
