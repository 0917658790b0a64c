"""The loop of SMC2: step every parameter's filter, reweight, and perhaps resample and move the parameters.

An observation that would leave few parameter values is taken in by fractions, with moves between them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.model.traced import any_index, trace
from numpyro_gess.infer.results import History
from numpyro_gess.infer.runtime import batches, failures
from numpyro_gess.infer.state_space.learning.given_parameters import Filter, Filters, Latest, Notes
from numpyro_gess.infer.state_space.moments import Moments, weighted_moments
from numpyro_gess.infer.state_space.time_loop import Ancestry
from numpyro_gess.measures.weights import Weights
from numpyro_gess.smc import kernel, pseudo_marginal
from numpyro_gess.smc.criterion import Criterion, CriterionLike, decide
from numpyro_gess.smc.estimate import Estimate
from numpyro_gess.smc.genealogy import variance_term
from numpyro_gess.smc.population_fits import PopulationFits, Spread
from numpyro_gess.smc.pseudo_marginal import Moved, Tuning
from numpyro_gess.smc.resampling import Resampler
from numpyro_gess.smc.schedule import first_firing

NOISIEST = 2.5  # variance of the log-likelihood, beyond which more state particles are cheaper than more moves
_TOO_STEEP = Criterion("kish", 1 / 3)
_MOST_FRACTIONS = 100
_STATES_AT_ONCE = 2**14


class Particle(NamedTuple):
    position: Array
    log_prior: Array
    lineage: Array
    filter: Filter
    latest: Latest

    def log_density(self, fraction: Array) -> Array:
        """Not from the filter's total, in which a vague prior's increments of 1e10 would round the rest away."""
        return self.log_prior + self.latest.before + fraction * self.latest.increment


class Row(NamedTuple):
    """What is kept of one time."""

    history: History
    moments: Moments
    observed: dict[str, Array]


class Tally(NamedTuple):
    """``variance`` sums the resamplings' terms. ``stranded`` and the log-likelihood's ``noise`` are the latest moves'.

    ``collapsed`` is the largest share of the filters that one observation left collapsed. ``second`` is the latest
    moves' own estimate of the log-evidence, and ``first`` what the increments had summed to by then.
    """

    variance: Array
    memory: Array
    stranded: Array
    noise: Array
    wants_more: Array
    filter_runs: Array
    num_nan: Array
    rounding: Array
    collapsed: Array
    first: Array
    second: Estimate


class Run(NamedTuple):
    """After ``time`` observations. ``notes`` are the latest step's, but for alerts, which last."""

    time: Array
    state: kernel.State
    ancestry: Ancestry
    prior: Spread
    tuning: Tuning
    tally: Tally
    notes: Notes
    rows: Row


class Loop:
    """``n`` parameter particles over ``length`` steps. If it ``may_grow``, it stops when the filters are too noisy."""

    def __init__(
        self,
        filters: Filters,
        n: int,
        criterion: CriterionLike,
        resampler: str | Resampler,
        num_moves: int | None,
        omits_nan: bool,
        may_grow: bool,
    ) -> None:
        self.filters, self.n, self.criterion, self.resampler = filters, n, criterion, resampler
        self._num_moves, self._omits_nan, self._may_grow = num_moves, omits_nan, may_grow
        key, position, time = jax.random.key(0), filters.parameters.example, jnp.int32(0)
        self.model = filters.dynamics(key, position).model
        self._start = trace(filters.start, key, position)
        self._advance = trace(filters.advance, key, time, time, any_index(), position, self._start.shapes)

    def first(self, key: Array) -> Run:
        parameters = self.filters.parameters
        draw_key, start_key = jax.random.split(key)
        _, latest, notes = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self._advance.shapes)

        def particle(index: Array, key: Array) -> tuple[Particle, Array]:
            position = jnp.nan_to_num(drawn := parameters.draw(draw_key, index), posinf=np.inf, neginf=-np.inf)
            own = Particle(position, parameters.at(position)[1], index, self._start(key, position), latest)
            return own, jnp.where(jnp.isnan(drawn).any(), -np.inf, 0)

        particles, log_weights = self.each(particle, jnp.arange(self.n), jax.random.split(start_key, self.n))
        state, zero, no = kernel.start(particles, self.n), jnp.zeros(()), jnp.asarray(False)
        state = state._replace(log_weights=state.log_weights + log_weights)
        entry = History(zero, no, zero, jnp.int32(0), acceptance_rate=zero)
        row = Row(entry, self._moments(particles, jnp.zeros(self.n)), notes.observed)
        rows = jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape), leaf.dtype), row)
        prior = Spread.of(particles.position, jnp.ones(self.n))
        tally = Tally(zero, zero, zero, zero, no, jnp.int32(1), jnp.int32(0), zero, zero, zero, Estimate(zero, zero))
        tuning = Tuning.start(len(prior.mean))
        return Run(jnp.int32(0), state, Ancestry.start(self.n), prior, tuning, tally, notes, rows)

    def to_the_end(self, key: Array, run: Run, tick: Callable[[Array], None]) -> Run:
        length, types = self.model.length, jax.eval_shape(self.first, key)
        run = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), run, types)  # a new gap makes counts floats
        rows = jax.tree.map(
            lambda x: jnp.concatenate([x, jnp.zeros((length - len(x), *x.shape[1:]), x.dtype)]), run.rows
        )

        def step(run: Run) -> Run:
            tick(run.time)
            step_key, weigh_key = jax.random.split(jax.random.fold_in(key, run.time))
            return self._weighed(weigh_key, self._stepped(step_key, run))

        return jax.lax.while_loop(lambda run: (run.time < length) & _is_alive(run), step, run._replace(rows=rows))

    def each(self, fn: Callable[..., Any], *rows: Any) -> Any:
        """For all parameter particles, in equal batches that stay in the cache."""
        return batches.each(fn, *rows, most=max(_STATES_AT_ONCE // self.filters.n, 1))

    def _stepped(self, key: Array, run: Run) -> Run:
        old, is_alive = run.state.particles, run.state.log_weights > -np.inf
        advance = partial(self._advance, key, run.time, run.time + 1)
        filters, latest, notes = self.each(advance, jnp.arange(self.n), old.position, old.filter)
        faults = jax.tree.map(lambda shares: jnp.mean(shares, 0, where=is_alive[:, None]), notes.faults)
        has_nan = is_alive & (sum((shares[:, :2].sum(1) for shares in notes.faults.values()), jnp.zeros(self.n)) > 0)
        if not self._omits_nan:
            latest = latest._replace(increment=jnp.where(has_nan, np.nan, latest.increment))
        typical = jax.tree.map(lambda leaf: leaf[jnp.argmax(run.state.log_weights + latest.increment)], notes)
        alerts = jax.tree.map(lambda a, b: failures.first_alert(jnp.vstack([a, b])), run.notes.alerts, notes.alerts)
        return run._replace(
            state=run.state._replace(particles=old._replace(filter=filters, latest=latest)),
            tally=run.tally._replace(
                num_nan=jnp.maximum(run.tally.num_nan, has_nan.sum(dtype=np.int32)),
                rounding=run.tally.rounding + typical.rounding,
                collapsed=jnp.maximum(
                    run.tally.collapsed, jax.nn.softmax(run.state.log_weights) @ filters.has_collapsed
                ),
            ),
            notes=typical._replace(faults=faults, alerts=alerts),
        )

    def _weighed(self, key: Array, run: Run) -> Run:
        """Take in the latest observation, and keep the row of this time."""

        def take_in(carried: tuple[Run, Row, Array, Array]) -> tuple[Run, Row, Array, Array]:
            run, row, done, count = carried
            resample_key, move_key = jax.random.split(jax.random.fold_in(key, count))
            increments = run.state.particles.latest.increment
            fraction = jnp.where(count < _MOST_FRACTIONS, self._next_fraction(run.state, done), 1)
            state, info = kernel.update(
                resample_key,
                run.state,
                (fraction - done) * increments,
                criterion=self.criterion,
                resampler=self.resampler,
                force=fraction < 1,
            )
            # Mass that an earlier resampling lost may have grown since the last moves, so the run ends with some.
            is_last = (run.time == self.model.length - 1) & (fraction == 1) & (run.tally.filter_runs > 1)
            moved = jax.lax.cond(
                info.resampled | (is_last & (state.failed_step < 0)),
                lambda: self._moved(move_key, run, state, info.resampled, fraction),
                lambda: pseudo_marginal.unmoved(state.particles, run.tuning),
            )
            state = state._replace(particles=moved.particles._replace(lineage=state.particles.lineage))
            tally = self._tallied(run.tally, info, moved, state.log_evidence)
            run = run._replace(state=state, ancestry=run.ancestry.after(info), tuning=moved.tuning, tally=tally)
            shown = jax.tree.map(
                partial(jnp.where, is_last),
                (state.particles, jax.nn.softmax(state.log_weights)),
                (info.particles, info.weights),
            )
            row = Row(_merged(row.history, info, moved), self._moments(*shown), row.observed)
            return run, row, fraction, count + 1

        zero = jnp.zeros(())
        entry = History(zero + np.inf, jnp.asarray(False), zero, jnp.int32(self.n), acceptance_rate=zero + np.nan)
        row = Row(entry, jax.tree.map(lambda leaf: leaf[0], run.rows.moments), run.notes.observed)
        run, row, *_ = jax.lax.while_loop(
            lambda c: (c[2] < 1) & _is_alive(c[0]), take_in, (run, row, zero, jnp.int32(0))
        )
        return run._replace(time=run.time + 1, rows=jax.tree.map(lambda x, new: x.at[run.time].set(new), run.rows, row))

    def _next_fraction(self, state: kernel.State, done: Array) -> Array:
        def is_too_far(log_weights: Array) -> Array:
            return decide(self.criterion, Weights(log_weights))[1] & decide(_TOO_STEEP, Weights(log_weights))[1]

        increments = jnp.where(state.log_weights > -np.inf, state.particles.latest.increment, 0)
        return first_firing(is_too_far, state.log_weights, increments, done)

    def _moved(self, key: Array, run: Run, state: kernel.State, has_copies: Array, fraction: Array) -> Moved:
        def estimate(key: Array, positions: Array) -> Particle:
            start_key, steps_key = jax.random.split(key)

            def rerun(number: Array, position: Array) -> Particle:
                first = self._start(jax.random.fold_in(start_key, number), position)
                filter_, latest, _ = self._advance(steps_key, jnp.int32(0), run.time + 1, number, position, first)
                return Particle(position, self.filters.parameters.at(position)[1], number, filter_, latest)

            return self.each(rerun, jnp.arange(self.n), positions)

        floor = Spread.of(run.state.particles.position, jnp.ones(self.n)).covariance / 100
        return pseudo_marginal.move(
            key,
            state,
            has_copies,
            partial(
                PopulationFits.of, self.filters.parameters.bounds, self.filters.parameters.owners, run.prior, floor
            ),
            estimate,
            lambda particles: particles.log_density(fraction),
            run.tuning,
            self._num_moves,
            lambda moved: has_copies & self._wants_more(moved),
        )

    def _wants_more(self, moved: Moved) -> Array:
        return self._may_grow & (moved.noise(sigmas=1.5) > NOISIEST)

    def _tallied(self, tally: Tally, info: kernel.Info, moved: Moved, log_evidence: Array) -> Tally:
        second = moved.log_mass()
        is_known = jnp.isfinite(second.log)
        return tally._replace(
            first=jnp.where(is_known, log_evidence, tally.first),
            second=jax.tree.map(partial(jnp.where, is_known), second, tally.second),
            variance=tally.variance + jnp.where(info.resampled, variance_term(info.weights), 0),
            memory=jnp.maximum(tally.memory, moved.memory),
            stranded=jnp.where(moved.moves > 0, moved.stranded, tally.stranded),
            noise=jnp.where(info.resampled, moved.noise(), tally.noise),
            wants_more=info.resampled & self._wants_more(moved),
            filter_runs=tally.filter_runs + moved.moves,
        )

    def _moments(self, particles: Particle, weights: Array) -> Moments:
        values = jax.vmap(lambda position: self.filters.parameters.at(position)[0])(particles.position)
        means, sds = particles.latest.moments
        exact = dict.fromkeys(values, jnp.zeros(()))
        return weighted_moments(weights, self.model.angles, {**values, **means}, {**exact, **sds})


def _is_alive(run: Run) -> Array:
    return (run.state.failed_step < 0) & ~run.tally.wants_more


def _merged(entry: History, info: kernel.Info, moved: Moved) -> History:
    """A time's entry holds the least of its fractions."""
    return History(
        jnp.minimum(entry.gess, info.gess),
        entry.resampled | info.resampled,
        entry.log_evidence_increment + info.log_evidence_increment,
        jnp.minimum(entry.num_unique, info.num_unique),
        acceptance_rate=jnp.fmin(entry["acceptance_rate"], jnp.where(info.resampled, moved.acceptance_rate, np.nan)),
    )
