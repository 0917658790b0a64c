"""The loop of tempered SMC: choose the next exponent, reweight, perhaps resample, and move."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.results import History
from numpyro_gess.smc import kernel
from numpyro_gess.smc.criterion import CriterionLike
from numpyro_gess.smc.genealogy import Genealogy
from numpyro_gess.smc.mcmc.metropolis import Target
from numpyro_gess.smc.mcmc.move import AdaptiveMove
from numpyro_gess.smc.mcmc.rejuvenation import Adaptation, Rejuvenated, Rejuvenation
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
    """``lineage`` holds each particle's first ancestor. The last two fields describe the latest moves."""

    state: kernel.State
    exponent: Array
    adaptation: Adaptation
    lineage: Array
    genealogy: Genealogy
    history: History
    sums: Sums
    autocorrelation: Array
    is_stationary: Array


@dataclass(frozen=True)
class Stages:
    """``schedule`` is None for an adaptive one of at most ``limit`` stages. ``tick`` hears of each rise."""

    criterion: CriterionLike
    resampler: str | Resampler
    schedule: np.ndarray | None
    limit: int
    num_moves: int | None
    longest_round: int
    tick: Callable[[Array], None]

    def run(self, key: Array, target: Target, move: AdaptiveMove, particles: Particle) -> Stage:
        n, zero = len(particles.position), jnp.zeros(())
        padding = np.nan, False, 0.0, np.int32(n), 1.0, np.nan
        history = History(*(jnp.full(self.limit, value, jnp.result_type(value)) for value in padding))
        start = kernel.start(particles, n), zero, Adaptation.start(move, particles.position), jnp.arange(n)
        sums = Sums(jnp.zeros(n), zero, zero, zero, zero, jnp.zeros((), int))
        first = Stage(*start, Genealogy.start(n), history, sums, zero, jnp.asarray(False))
        return jax.lax.while_loop(self._unfinished, lambda stage: self._advance(key, target, move, stage), first)

    def _unfinished(self, stage: Stage) -> Array:
        return (stage.exponent < 1) & (stage.state.failed_step < 0) & (stage.state.num_steps < self.limit)

    def _advance(self, key: Array, target: Target, move: AdaptiveMove, stage: Stage) -> Stage:
        index, log_ratio = stage.state.num_steps, stage.state.particles.log_ratio
        resample_key, move_key = jax.random.split(jax.random.fold_in(key, index))
        if self.schedule is None:
            exponent = first_firing(self.criterion, stage.state.log_weights, log_ratio, stage.exponent)
        else:
            exponent = jnp.asarray(self.schedule)[index]
        state, info = kernel.update(
            resample_key,
            stage.state,
            (exponent - stage.exponent) * log_ratio,
            criterion=self.criterion,
            resampler=in_order(self.resampler),
            force=(exponent < 1) & (self.schedule is None),  # the search has decided; rounding must not undo it
        )
        aim = jnp.where(exponent < 1, _AUTOCORRELATION, _LAST_AUTOCORRELATION)
        rounds = jnp.where(exponent < 1, 1, _LAST_STATIONARY_ROUNDS)
        most = self.num_moves or _MOST_ROUNDS * self.longest_round
        # The neck of a funnel fills too slowly for any test to see, so the last stage gets a quarter of all steps.
        least = self.num_moves or jnp.where(exponent < 1, 0, stage.sums.steps // 3)
        stopping = Stopping(aim, rounds, self.longest_round, most, least)
        moved = Rejuvenation(target, exponent, move, stopping).run(
            move_key, state.particles, state.log_weights, stage.adaptation, is_due=state.failed_step < 0
        )
        self.tick(exponent - stage.exponent)
        row = info.gess, info.resampled, info.log_evidence_increment, info.num_unique, exponent, moved.acceptance_rate
        return Stage(
            state._replace(particles=moved.particles),
            exponent,
            moved.adaptation,
            kernel.take(stage.lineage, info.ancestors),
            stage.genealogy.after(info.ancestors, info.resampled),
            jax.tree.map(lambda column, value: column.at[index].set(value), stage.history, History(*row)),
            _summed(stage, info, jax.nn.softmax(state.log_weights), moved),
            moved.progress.autocorrelation,
            moved.progress.stationary_rounds >= rounds,
        )


def _summed(stage: Stage, info: kernel.Info, weights: Array, moved: Rejuvenated) -> Sums:
    sums, gains = stage.sums, info.weights - jax.nn.softmax(stage.state.log_weights)
    before = Spread.of(stage.state.particles.log_ratio[:, None], info.weights)
    after = Spread.of(moved.particles.log_ratio[:, None], weights)
    shift = (after.mean - before.mean) / jnp.sqrt((before.covariance + after.covariance) / 2)
    return Sums(
        luck=sums.luck.at[stage.lineage].add(gains),
        variance=sums.variance + jnp.sum(gains**2),
        drift=sums.drift + jnp.nan_to_num(shift[0, 0], posinf=0, neginf=0),
        drift_variance=sums.drift_variance + jnp.sum(info.weights**2) + jnp.sum(weights**2),
        evaluations=sums.evaluations + moved.totals.cost / 2,
        steps=sums.steps + moved.progress.steps,
    )
