"""The loop of tempered SMC: choose the next exponent, reweight, perhaps resample, and move."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.results import History
from numpyro_gess.smc import kernel
from numpyro_gess.smc.criterion import CriterionLike
from numpyro_gess.smc.genealogy import Genealogy
from numpyro_gess.smc.mcmc.defaults import has_met_a_funnel
from numpyro_gess.smc.mcmc.metropolis import Target
from numpyro_gess.smc.mcmc.move import AdaptiveMove
from numpyro_gess.smc.mcmc.rejuvenation import Adaptation, Moves, Rejuvenation
from numpyro_gess.smc.mcmc.stopping import Stopping
from numpyro_gess.smc.proposals.fitting import Spread
from numpyro_gess.smc.resampling import Resampler, in_order
from numpyro_gess.smc.tempering import Particle, first_firing

_AUTOCORRELATION, _LAST_AUTOCORRELATION = 0.2, 0.03
_LAST_STATIONARY_ROUNDS, _MOST_ROUNDS = 3, 40


class Sums(NamedTuple):
    """What the stages add up to, for the errors and the verdict.

    ``luck`` is, for each first particle, the share of the weight that its descendants have gained by reweighting;
    ``variance`` is what the evidence would have if no luck lasted beyond a stage. ``drift`` sums the shifts of the
    mean log-ratio under the moves, in its standard deviations, and ``drift_variance`` is that sum's in equilibrium.
    """

    luck: Array
    variance: Array
    drift: Array
    drift_variance: Array
    evaluations: Array
    steps: Array


class Stage(NamedTuple):
    """``lineage`` holds each particle's first ancestor. ``before`` is the log-ratio's spread before the ``moves``."""

    state: kernel.State
    exponent: Array
    lineage: Array
    genealogy: Genealogy
    history: History
    sums: Sums
    before: Spread
    moves: Moves
    is_moving: Array

    @property
    def is_stationary(self) -> Array:
        return self.moves.progress.stationary_rounds >= _stationary_rounds(self.exponent)


@dataclass(frozen=True)
class Stages:
    """``schedule`` is None for an adaptive one of at most ``limit`` stages."""

    criterion: CriterionLike
    resampler: str | Resampler
    schedule: np.ndarray | None
    limit: int
    num_moves: int | None
    longest_round: int

    def first(self, move: AdaptiveMove, particles: Particle) -> Stage:
        n, zero = len(particles.position), jnp.zeros(())
        padding = np.nan, False, 0.0, np.int32(n), 1.0, np.nan
        history = History(*(jnp.full(self.limit, value, jnp.result_type(value)) for value in padding))
        sums = Sums(jnp.zeros(n), zero, zero, zero, zero, jnp.zeros((), int))
        adaptation = Adaptation.start(move, particles.position)
        moves = Moves.start(particles, adaptation, self._stopping(zero, sums, adaptation))
        start = kernel.start(particles, n), zero, jnp.arange(n), Genealogy.start(n), history, sums
        return Stage(*start, Spread(jnp.zeros(1), jnp.zeros((1, 1))), moves, jnp.asarray(False))

    def goes_on(self, stage: Stage) -> Array:
        state = stage.state
        return stage.is_moving | ((stage.exponent < 1) & (state.failed_step < 0) & (state.num_steps < self.limit))

    def step(self, key: Array, target: Target, move: AdaptiveMove, stage: Stage) -> Stage:
        """Make a round of moves, or begin the next stage if they are done."""
        key = jax.random.fold_in(key, 2 * stage.state.num_steps + stage.is_moving)
        return jax.lax.cond(stage.is_moving, partial(self._moved, target, move), self._reweighted, key, stage)

    def share(self, stage: Stage) -> Array:
        """Of the work that is done. For a Gaussian likelihood the exponent's rises grow by a constant factor."""
        count, exponents = stage.state.num_steps, stage.history["temperature"]
        rise = stage.exponent - jnp.where(count > 1, exponents[count - 2], 0)
        log_growth = jnp.maximum(jnp.log(rise / exponents[0]) / jnp.maximum(count - 1, 1), 0.01)
        left = jnp.log1p((1 - stage.exponent) / rise * -jnp.expm1(-log_growth)) / log_growth
        stages = count + left if self.schedule is None else self.limit
        expected = _steps_of_last_stage(stage.sums, stage.moves.adaptation) + self.longest_round
        of_last = jnp.minimum(stage.moves.progress.steps / expected, 1)
        return jnp.nan_to_num(0.7 * (count - stage.is_moving) / stages + 0.3 * (stage.exponent == 1) * of_last)

    def _stopping(self, exponent: Array, sums: Sums, adaptation: Adaptation) -> Stopping:
        aim = jnp.where(exponent < 1, _AUTOCORRELATION, _LAST_AUTOCORRELATION)
        most = self.num_moves or _MOST_ROUNDS * self.longest_round
        least = self.num_moves or jnp.where(exponent < 1, 0, _steps_of_last_stage(sums, adaptation))
        return Stopping(aim, _stationary_rounds(exponent), self.longest_round, most, least)

    def _reweighted(self, key: Array, stage: Stage) -> Stage:
        index, log_ratio, sums = stage.state.num_steps, stage.state.particles.log_ratio, stage.sums
        if self.schedule is None:
            exponent = first_firing(self.criterion, stage.state.log_weights, log_ratio, stage.exponent)
        else:
            exponent = jnp.asarray(self.schedule)[index]
        state, info = kernel.update(
            key,
            stage.state,
            (exponent - stage.exponent) * log_ratio,
            criterion=self.criterion,
            resampler=in_order(self.resampler),
            force=(exponent < 1) & (self.schedule is None),  # the search has decided; rounding must not undo it
        )
        row = History(info.gess, info.resampled, info.log_evidence_increment, info.num_unique, exponent, np.nan)  # type: ignore[arg-type]
        gains = info.weights - jax.nn.softmax(stage.state.log_weights)
        return Stage(
            state,
            exponent,
            kernel.take(stage.lineage, info.ancestors),
            stage.genealogy.after(info.ancestors, info.resampled),
            jax.tree.map(lambda column, value: column.at[index].set(value), stage.history, row),
            sums._replace(
                luck=sums.luck.at[stage.lineage].add(gains),
                variance=sums.variance + jnp.sum(gains**2),
                drift_variance=sums.drift_variance + jnp.sum(info.weights**2 + jax.nn.softmax(state.log_weights) ** 2),
            ),
            Spread.of(log_ratio[:, None], info.weights),
            Moves.start(
                state.particles, stage.moves.adaptation, self._stopping(exponent, sums, stage.moves.adaptation)
            ),
            state.failed_step < 0,
        )

    def _moved(self, target: Target, move: AdaptiveMove, key: Array, stage: Stage) -> Stage:
        state, sums = stage.state, stage.sums
        stopping = self._stopping(stage.exponent, sums, stage.moves.adaptation)
        rejuvenation = Rejuvenation(target, stage.exponent, move, stopping)
        particles, moves = rejuvenation.one_round(key, state.particles, state.log_weights, stage.moves)
        is_done = ~stopping.goes_on(moves.progress)
        after = Spread.of(particles.log_ratio[:, None], jax.nn.softmax(state.log_weights))
        shift = (after.mean - stage.before.mean) / jnp.sqrt((stage.before.covariance + after.covariance) / 2)
        rates = stage.history["acceptance_rate"].at[state.num_steps - 1].set(moves.acceptance_rate)
        return stage._replace(
            state=state._replace(particles=particles),
            history=replace(stage.history, acceptance_rate=rates),
            sums=sums._replace(
                drift=sums.drift + is_done * jnp.nan_to_num(shift[0, 0], posinf=0, neginf=0),
                evaluations=sums.evaluations + is_done * moves.totals.cost / 2,
                steps=sums.steps + is_done * moves.progress.steps,
            ),
            moves=moves,
            is_moving=~is_done,
        )


def _steps_of_last_stage(sums: Sums, adaptation: Adaptation) -> Array:
    """A quarter of all steps, and half in a funnel, whose neck fills too slowly for any test to see."""
    return jnp.where(has_met_a_funnel(adaptation.tunings), sums.steps, sums.steps // 3)


def _stationary_rounds(exponent: Array) -> Array:
    return jnp.where(exponent < 1, 1, _LAST_STATIONARY_ROUNDS)
