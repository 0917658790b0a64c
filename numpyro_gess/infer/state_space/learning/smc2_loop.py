"""The loop of SMC2 (Chopin, Jacob and Papaspiliopoulos, 2013): step each filter, reweight, perhaps resample and move.

An observation that would leave few parameter values is tempered in, with moves between its exponents.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.model.traced import any_index, trace
from numpyro_gess.infer.runtime import batches, failures
from numpyro_gess.infer.state_space.learning.given_parameters import Filters
from numpyro_gess.infer.state_space.learning.smc2_state import Diagnostics, LoopState, ParameterParticle, Row
from numpyro_gess.infer.state_space.moments import Moments, weighted_moments
from numpyro_gess.infer.state_space.time_loop import Ancestry
from numpyro_gess.measures.weights import Weights
from numpyro_gess.smc import kernel
from numpyro_gess.smc.criterion import Criterion, CriterionLike, decide
from numpyro_gess.smc.mcmc import defaults
from numpyro_gess.smc.mcmc.metropolis import Target
from numpyro_gess.smc.mcmc.move import AdaptiveMove
from numpyro_gess.smc.mcmc.rejuvenation import Adaptation, Rejuvenation
from numpyro_gess.smc.mcmc.stopping import Stopping
from numpyro_gess.smc.proposals.fitting import Spread
from numpyro_gess.smc.resampling import Resampler, in_order
from numpyro_gess.smc.tempering import first_firing

_TOO_STEEP = Criterion("kish", 1 / 3)
_MOST_EXPONENTS = 100
_STATES_AT_ONCE = 2**14
_AUTOCORRELATION, _LONGEST_ROUND, _MOST_MOVES, _MOVES_OF_A_PILOT = 0.2, 4, 24, 2


class ParameterLoop:
    """``n`` parameter particles over the whole series. A pilot makes few moves, and stops if the filters are noisy."""

    def __init__(
        self,
        filters: Filters,
        n: int,
        criterion: CriterionLike,
        resampler: str | Resampler,
        num_moves: int | None,
        omits_nan: bool,
        is_pilot: Array,
    ) -> None:
        self.filters, self.n, self.criterion, self.resampler = filters, n, criterion, resampler
        self._num_moves, self._omits_nan, self._is_pilot = num_moves, omits_nan, is_pilot
        key, position, time = jax.random.key(0), filters.parameters.example, jnp.int32(0)
        self.model = filters.dynamics(key, position).model
        self._start = trace(filters.start, key, position)
        self._advance = trace(filters.advance, key, time, time, any_index(), position, self._start.shapes)

    def first(self, key: Array) -> LoopState:
        parameters = self.filters.parameters
        draw_key, start_key = jax.random.split(key)
        _, latest, notes = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self._advance.shapes)

        def particle(index: Array, key: Array) -> tuple[ParameterParticle, Array]:
            position = jnp.nan_to_num(drawn := parameters.draw(draw_key, index), posinf=np.inf, neginf=-np.inf)
            own = ParameterParticle(position, parameters.at(position)[1], index, self._start(key, position), latest)
            return own, jnp.where(jnp.isnan(drawn).any(), -np.inf, jnp.zeros(()))

        particles, log_weights = self.each(particle, jnp.arange(self.n), jax.random.split(start_key, self.n))
        state = kernel.start(particles, self.n)._replace(log_weights=log_weights)
        row = Row.start(self.n, self._moments(particles, log_weights), notes.observed)
        rows = jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape), leaf.dtype), row)
        prior = Spread.of(particles.position, jax.nn.softmax(log_weights))
        return LoopState(jnp.int32(0), state, Ancestry.start(self.n), prior, Diagnostics.start(), notes, rows)

    def exchanged(self, key: Array, run: LoopState) -> LoopState:
        """The exchange step: filters of another size replace the old ones, and the weights make up for it."""
        old = run.state.particles
        new = self.target(run.time).evaluate(key, old.position)._replace(lineage=old.lineage)
        log_weights = kernel.reweighted(run.state.log_weights, new.log_density(1) - old.log_density(1))
        return run._replace(state=run.state._replace(particles=new, log_weights=log_weights))

    def to_the_end(self, key: Array, run: LoopState, is_wanted: Array, tick: Callable[[Array], None]) -> LoopState:
        length, types = self.model.length, jax.eval_shape(self.first, key)
        run = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), run, types)  # a new gap makes counts floats
        rows = jax.tree.map(
            lambda x: jnp.concatenate([x, jnp.zeros((length - len(x), *x.shape[1:]), x.dtype)]), run.rows
        )

        def step(run: LoopState, adaptation: Adaptation) -> tuple[LoopState, Adaptation]:
            tick(run.time)
            step_key, weigh_key = jax.random.split(jax.random.fold_in(key, run.time))
            return self._weighed(weigh_key, self._stepped(step_key, run), adaptation)

        first = run._replace(rows=rows), Adaptation.start(self.proposals(run)[0], run.state.particles.position)
        return jax.lax.while_loop(
            lambda x: is_wanted & (x[0].time < length) & self._goes_on(x[0]), lambda x: step(*x), first
        )[0]

    def target(self, time: Array) -> Target:
        """The posterior given the observations before ``time``. The exponent is that of the last."""

        def evaluate(key: Array, positions: Array) -> ParameterParticle:
            start_key, steps_key = jax.random.split(key)

            def filtered(number: Array, position: Array) -> ParameterParticle:
                first = self._start(jax.random.fold_in(start_key, number), position)
                filter_, latest, _ = self._advance(steps_key, jnp.int32(0), time, number, position, first)
                return ParameterParticle(position, self.filters.parameters.at(position)[1], number, filter_, latest)

            return self.each(filtered, jnp.arange(len(positions)), positions)

        return Target(evaluate, None, partial(batches.each, most=None))

    def proposals(self, run: LoopState) -> tuple[AdaptiveMove, list[defaults.Fit]]:
        floor = Spread.of(run.state.particles.position, jnp.full(self.n, 1 / self.n)).covariance / 100
        return defaults.for_noisy_target(
            self.filters.parameters.bounds, self.filters.parameters.owners, run.prior, floor
        )

    def each(self, fn: Callable[..., Any], *rows: Any) -> Any:
        """For all parameter particles, in equal batches that stay in the cache."""
        return batches.each(fn, *rows, most=max(_STATES_AT_ONCE // self.filters.n, 1))

    def _goes_on(self, run: LoopState) -> Array:
        return (run.state.failed_step < 0) & ~(self._is_pilot & run.diagnostics.is_too_noisy)

    def _stepped(self, key: Array, run: LoopState) -> LoopState:
        old, is_alive = run.state.particles, run.state.log_weights > -np.inf
        advance = partial(self._advance, key, run.time, run.time + 1)
        filters, latest, notes = self.each(advance, jnp.arange(self.n), old.position, old.filter)
        faults = jax.tree.map(lambda shares: jnp.mean(shares, 0, where=is_alive[:, None]), notes.faults)
        has_nan = is_alive & (sum((shares[:, :2].sum(1) for shares in notes.faults.values()), jnp.zeros(self.n)) > 0)
        if not self._omits_nan:
            latest = latest._replace(increment=jnp.where(has_nan, np.nan, latest.increment))
        typical = jax.tree.map(lambda leaf: leaf[jnp.argmax(run.state.log_weights + latest.increment)], notes)
        alerts = jax.tree.map(lambda a, b: failures.first_alert(jnp.vstack([a, b])), run.notes.alerts, notes.alerts)
        collapsed = jax.nn.softmax(run.state.log_weights) @ filters.has_collapsed
        return run._replace(
            state=run.state._replace(particles=old._replace(filter=filters, latest=latest)),
            diagnostics=run.diagnostics.after_step(has_nan, typical.rounding, collapsed),
            notes=typical._replace(faults=faults, alerts=alerts),
        )

    def _weighed(self, key: Array, run: LoopState, adaptation: Adaptation) -> tuple[LoopState, Adaptation]:
        """Temper the latest observation in, and keep the row of this time."""

        def stage(run: LoopState, adaptation: Adaptation, row: Row, done: Array, count: Array) -> tuple[Any, ...]:
            resample_key, move_key = jax.random.split(jax.random.fold_in(key, count))
            exponent = jnp.where(count < _MOST_EXPONENTS, self._next_exponent(run.state, done), 1)
            state, info = kernel.update(
                resample_key,
                run.state,
                (exponent - done) * run.state.particles.log_ratio,
                criterion=self.criterion,
                resampler=in_order(self.resampler),
                force=exponent < 1,
            )
            # Mass that an earlier resampling lost may have grown since the last moves, so the run ends with some.
            is_last = (run.time == self.model.length - 1) & (exponent == 1) & (run.diagnostics.filter_runs > 1)
            most = jnp.where(self._is_pilot, _MOVES_OF_A_PILOT, self._num_moves or _MOST_MOVES)
            aim = jnp.where(info.resampled, _AUTOCORRELATION, 1)
            stopping = Stopping(aim, 1, _LONGEST_ROUND, most, self._num_moves or 0)
            moved = Rejuvenation(self.target(run.time + 1), exponent, self.proposals(run)[0], stopping).run(
                move_key,
                state.particles,
                state.log_weights,
                adaptation,
                info.resampled | (is_last & (state.failed_step < 0)),
            )
            state = state._replace(particles=moved.particles._replace(lineage=state.particles.lineage))
            now, before = (state.particles, jax.nn.softmax(state.log_weights)), (info.particles, info.weights)
            row = row.after(info, moved, self._moments(*jax.tree.map(partial(jnp.where, is_last), now, before)))
            run = run._replace(
                state=state, ancestry=run.ancestry.after(info), diagnostics=run.diagnostics.after_moves(info, moved)
            )
            return run, moved.adaptation, row, exponent, count + 1

        row = Row.start(self.n, jax.tree.map(lambda leaf: leaf[0], run.rows.moments), run.notes.observed)
        first = run, adaptation, row, jnp.zeros(()), jnp.int32(0)
        run, adaptation, row, *_ = jax.lax.while_loop(
            lambda x: (x[3] < 1) & self._goes_on(x[0]), lambda x: stage(*x), first
        )
        rows = jax.tree.map(lambda column, new: column.at[run.time].set(new), run.rows, row)
        return run._replace(time=run.time + 1, rows=rows), adaptation

    def _next_exponent(self, state: kernel.State, done: Array) -> Array:
        def is_too_far(log_weights: Array) -> Array:
            return decide(self.criterion, Weights(log_weights))[1] & decide(_TOO_STEEP, Weights(log_weights))[1]

        log_ratio = jnp.where(state.log_weights > -np.inf, state.particles.log_ratio, 0)
        return first_firing(is_too_far, state.log_weights, log_ratio, done)

    def _moments(self, particles: ParameterParticle, weights: Array) -> Moments:
        values = jax.vmap(lambda position: self.filters.parameters.at(position)[0])(particles.position)
        means, sds = particles.latest.moments
        exact = dict.fromkeys(values, jnp.zeros(()))
        return weighted_moments(weights, self.model.angles, {**values, **means}, {**exact, **sds})
