"""The loop of SMC2 (Chopin, Jacob and Papaspiliopoulos, 2013): step each filter, reweight, perhaps resample and move.

An observation that would leave few parameter values is tempered in, with moves between its exponents.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import fixed_key
from numpyro_gess.infer.model.traced import any_index, restructured, trace
from numpyro_gess.infer.runtime import batches, failures
from numpyro_gess.infer.runtime.driving.loops import While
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
from numpyro_gess.smc.mcmc.rejuvenation import Adaptation, Moves, Rejuvenation
from numpyro_gess.smc.mcmc.stopping import Stopping
from numpyro_gess.smc.proposals.fitting import Spread
from numpyro_gess.smc.resampling import Resampler, in_order
from numpyro_gess.smc.tempering import first_firing

_TOO_STEEP = Criterion("kish", 1 / 3)
_MOST_EXPONENTS = 100
_STATES_AT_ONCE = 2**14
_AUTOCORRELATION, _LONGEST_ROUND, _MOST_MOVES, _MOVES_OF_A_PILOT = 0.2, 4, 24, 2


class Stage(NamedTuple):
    """A ``run`` while its latest observation is tempered in: a ``number`` of stages have brought it to ``exponent``.

    ``row`` is what will be kept of this time. ``floor`` is the least covariance that the ``moves`` may fit.
    """

    run: LoopState
    row: Row
    number: Array
    exponent: Array
    resampled: Array
    floor: Array
    moves: Moves
    is_moving: Array


class ParameterLoop:
    """``n`` parameter particles over the first ``length`` steps of the model's scan; any others are padding.

    A pilot makes few moves, none of them for the end's sake, and stops if the filters are noisy.
    """

    def __init__(
        self,
        filters: Filters,
        n: int,
        criterion: CriterionLike,
        resampler: str | Resampler,
        num_moves: int | None,
        omits_nan: bool,
        is_pilot: Array,
        length: Array,
    ) -> None:
        self.filters, self.n, self.criterion, self.resampler = filters, n, criterion, resampler
        self._num_moves, self._omits_nan, self.is_pilot = num_moves, omits_nan, is_pilot
        key, position, time = fixed_key(), filters.parameters.example, jnp.int32(0)
        self.model = filters.model_at(key, position)
        self._length = jnp.minimum(length, self.model.length)
        self._start = trace(filters.start, key, position)
        self.filter_shapes = self._start.shapes
        self._advance = trace(filters.advance, key, time, time, any_index(), position, self.filter_shapes)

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
        row = Row.start(self.n, self._moments(particles, log_weights), notes)
        rows = jax.tree.map(lambda leaf: jnp.zeros((self.model.length, *leaf.shape), leaf.dtype), row)
        prior = Spread.of(particles.position, jax.nn.softmax(log_weights))
        return LoopState(jnp.int32(0), state, Ancestry.start(self.n), prior, Diagnostics.start(), notes, rows)

    def exchanged(self, key: Array, run: LoopState) -> LoopState:
        """The exchange step: filters of another size replace the old ones, and the weights make up for it."""
        old = run.state.particles
        new = self.target(run.time).evaluate(key, old.position)._replace(lineage=old.lineage)
        log_weights = kernel.reweighted(run.state.log_weights, new.log_density(1) - old.log_density(1))
        return run._replace(state=run.state._replace(particles=new, log_weights=log_weights))

    def resumed(self, run: LoopState) -> LoopState:
        """In this loop's own containers and types: a file has no user's classes, and a gap makes counts floats."""
        types = jax.eval_shape(self.first, fixed_key())
        return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), restructured(run, types), types)

    def loop(self, key: Array, run: LoopState, is_wanted: Array, finish: Callable[[LoopState], Any]) -> While:
        particles, no, floor = run.state.particles, jnp.asarray(False), self.floor(run)
        adaptation = Adaptation.start(self.proposals(run.prior, floor)[0], particles.position)
        moves = Moves.start(particles, adaptation, self._stopping(no))
        first = Stage(run, self._blank_row(run), jnp.int32(0), jnp.zeros(()), no, floor, moves, no)

        def share(stage: Stage) -> Array:
            """Moves grow rarer as they grow dearer, so the work rises about evenly with time, up to the last moves."""
            of_last = (stage.run.time == self._length - 1) * stage.moves.progress.steps / _MOST_MOVES
            return 0.85 * (stage.run.time - run.time) / (self._length - run.time) + 0.15 * of_last

        return While(
            first=first,
            goes_on=lambda stage: is_wanted & (stage.run.time < self._length) & self._goes_on(stage.run),
            step=partial(self._step, key),
            finish=lambda stage: finish(stage.run),
            share=share,
            cost=lambda stage: jnp.where(stage.is_moving, stage.moves.progress.length * (stage.run.time + 1), 1),
        )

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

    def floor(self, run: LoopState) -> Array:
        return Spread.of(run.state.particles.position, jnp.full(self.n, 1 / self.n)).covariance / 100

    def proposals(self, prior: Spread, floor: Array) -> tuple[AdaptiveMove, list[defaults.Fit]]:
        return defaults.for_noisy_target(self.filters.parameters.bounds, self.filters.parameters.owners, prior, floor)

    def each(self, fn: Callable[..., Any], *rows: Any) -> Any:
        """For all parameter particles, in equal batches that stay in the cache."""
        return batches.each(fn, *rows, most=max(_STATES_AT_ONCE // self.filters.n, 1))

    def _goes_on(self, run: LoopState) -> Array:
        return (run.state.failed_step < 0) & ~(self.is_pilot & run.diagnostics.is_too_noisy)

    def _step(self, key: Array, stage: Stage) -> Stage:
        """Make a round of moves, or begin the next stage if they are done; a time's first one steps the filters."""
        keys = jax.random.split(jax.random.fold_in(jax.random.fold_in(key, stage.run.time), stage.number))
        stage = jax.lax.cond(stage.number == 0, self._stepped, lambda _, stage: stage, keys[0], stage)
        stage = jax.lax.cond(stage.is_moving, self._moved, self._reweighted, keys[1], stage)
        run = stage.run
        is_over = ~stage.is_moving & ((stage.exponent == 1) | ~self._goes_on(run))
        rows = jax.tree.map(lambda column, new: column.at[run.time].set(new), run.rows, stage.row)
        return stage._replace(run=run._replace(time=run.time + is_over, rows=rows), number=stage.number * ~is_over)

    def _stepped(self, key: Array, stage: Stage) -> Stage:
        run = stage.run
        old, is_alive = run.state.particles, run.state.log_weights > -np.inf
        advance = partial(self._advance, key, run.time, run.time + 1)
        filters, latest, notes = self.each(advance, jnp.arange(self.n), old.position, old.filter)
        faults = jax.tree.map(lambda shares: jnp.mean(shares, 0, where=is_alive[:, None]), notes.faults)
        has_nan = is_alive & (sum((shares[:, :2].sum(1) for shares in notes.faults.values()), jnp.zeros(self.n)) > 0)
        if not self._omits_nan:
            latest = latest._replace(increment=jnp.where(has_nan, np.nan, latest.increment))
        typical = jax.tree.map(lambda leaf: leaf[jnp.argmax(run.state.log_weights + latest.increment)], notes)
        alerts = jax.tree.map(lambda a, b: failures.first_alert(jnp.vstack([a, b])), run.notes.alerts, notes.alerts)
        weights = jax.nn.softmax(run.state.log_weights)
        collapsed, predictions = weights @ filters.has_collapsed, notes.predictions and notes.predictions.mixed(weights)
        run = run._replace(
            state=run.state._replace(particles=old._replace(filter=filters, latest=latest)),
            diagnostics=run.diagnostics.after_step(has_nan, typical.rounding, collapsed),
            notes=typical._replace(faults=faults, alerts=alerts, predictions=predictions),
        )
        return stage._replace(run=run, row=self._blank_row(run), exponent=jnp.zeros(()))

    def _reweighted(self, key: Array, stage: Stage) -> Stage:
        run = stage.run
        exponent = jnp.where(stage.number < _MOST_EXPONENTS, self._next_exponent(run.state, stage.exponent), 1)
        state, info = kernel.update(
            key,
            run.state,
            (exponent - stage.exponent) * run.state.particles.log_ratio,
            criterion=self.criterion,
            resampler=in_order(self.resampler),
            force=exponent < 1,
        )
        # Mass that an earlier resampling lost may have grown since the last moves, so the run ends with some.
        is_due = self._is_last(run, exponent) & (run.diagnostics.filter_runs > 1) & (state.failed_step < 0)
        return Stage(
            run._replace(
                state=state, ancestry=run.ancestry.after(info), diagnostics=run.diagnostics.after_weighing(info)
            ),
            stage.row.after(info, self._moments(info.particles, info.weights)),
            stage.number + 1,
            exponent,
            info.resampled,
            self.floor(run),
            Moves.start(state.particles, stage.moves.adaptation, self._stopping(info.resampled)),
            info.resampled | (is_due & ~self.is_pilot),
        )

    def _moved(self, key: Array, stage: Stage) -> Stage:
        run, state, stopping = stage.run, stage.run.state, self._stopping(stage.resampled)
        move = self.proposals(run.prior, stage.floor)[0]
        rejuvenation = Rejuvenation(self.target(run.time + 1), stage.exponent, move, stopping)
        particles, moves = rejuvenation.one_round(key, state.particles, state.log_weights, stage.moves)
        is_moving = stopping.goes_on(moves.progress)
        seen = run.diagnostics._replace(
            filter_runs=run.diagnostics.filter_runs + jnp.int32(stage.moves.progress.length)
        )
        row, seen = _where(
            stage.resampled & ~is_moving, (stage.row.after_moves(moves), seen.after_moves(moves)), (stage.row, seen)
        )
        moments = self._moments(particles, jax.nn.softmax(state.log_weights))
        row = row._replace(moments=_where(self._is_last(run, stage.exponent), moments, row.moments))
        state = state._replace(particles=particles._replace(lineage=state.particles.lineage))
        return stage._replace(
            run=run._replace(state=state, diagnostics=seen), row=row, moves=moves, is_moving=is_moving
        )

    def _stopping(self, resampled: Array) -> Stopping:
        most = jnp.where(self.is_pilot, _MOVES_OF_A_PILOT, self._num_moves or _MOST_MOVES)
        aim = jnp.where(resampled, _AUTOCORRELATION, 1)
        # A step filters all the data, so rounds are short, and the test for a shift allows for two copies of each.
        return Stopping(aim, 1, _LONGEST_ROUND, most, self._num_moves or 0, shortest_round=1, margin=2**0.5)

    def _is_last(self, run: LoopState, exponent: Array) -> Array:
        return (run.time == self._length - 1) & (exponent == 1)

    def _blank_row(self, run: LoopState) -> Row:
        return Row.start(self.n, jax.tree.map(lambda leaf: leaf[0], run.rows.moments), run.notes)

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


def _where(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), new, old)
