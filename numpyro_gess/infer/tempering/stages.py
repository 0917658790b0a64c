"""The loop of tempered SMC: choose a temperature, reweight, perhaps resample, and move."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.results import History
from numpyro_gess.smc import kernel
from numpyro_gess.smc.chart import CrossChart, blank_chart
from numpyro_gess.smc.criterion import CriterionLike
from numpyro_gess.smc.genealogy import Genealogy
from numpyro_gess.smc.mixing import Density, Mixing, Tuning, jumps_between_modes, mix
from numpyro_gess.smc.mixture import CrossMixture, blank_mixture
from numpyro_gess.smc.moves import Move, Population
from numpyro_gess.smc.resampling import Resampler
from numpyro_gess.smc.schedule import first_firing


class Tally(NamedTuple):
    """What the stages add up to, for the errors and the verdict.

    ``luck`` is, for each first particle, the share of the weight that its descendants have gained by reweighting;
    ``variance`` is what the evidence would have if no luck lasted beyond a stage. ``drift`` sums the shifts of the
    mean log-ratio under the moves, in its standard deviations, and ``drift_variance`` is that sum's in equilibrium.
    ``memory`` and ``is_calm`` are those of the latest stage.
    """

    luck: Array
    variance: Array
    drift: Array
    drift_variance: Array
    evaluations: Array
    memory: Array
    is_calm: Array


class Stage(NamedTuple):
    """``state.particles`` are the population and each one's first ancestor."""

    state: kernel.State
    temperature: Array
    tuning: Tuning
    genealogy: Genealogy
    history: History
    tally: Tally
    chart: CrossChart
    mixture: CrossMixture | None


@dataclass(frozen=True)
class Stages:
    """``schedule`` is None for an adaptive one of at most ``limit`` stages. ``tick`` hears of each rise."""

    density: Density
    criterion: CriterionLike
    resampler: str | Resampler
    schedule: np.ndarray | None
    limit: int
    moves: Sequence[Move]
    num_moves: int | None
    tick: Callable[[Array], None]

    def run(self, key: Array, population: Population) -> Stage:
        n, dimension = population.positions.shape
        padding = np.nan, False, 0.0, np.int32(n), 1.0, np.nan
        blank = History(*(jnp.full(self.limit, value, jnp.result_type(value)) for value in padding))
        zero = jnp.zeros(())
        first = Stage(
            kernel.start((population, jnp.arange(n)), n),
            zero,
            Tuning.start(self.moves, dimension),
            Genealogy.start(n),
            blank,
            Tally(jnp.zeros(n), zero, zero, zero, jnp.ones((), int), zero, jnp.asarray(False)),
            blank_chart(population.positions),
            blank_mixture(population.positions) if jumps_between_modes(self.moves, self.num_moves) else None,
        )
        return jax.lax.while_loop(self._unfinished, lambda stage: self._advance(key, stage), first)

    def _unfinished(self, stage: Stage) -> Array:
        return (stage.temperature < 1) & (stage.state.failed_step < 0) & (stage.state.num_steps < self.limit)

    def _advance(self, key: Array, stage: Stage) -> Stage:
        index, log_ratio = stage.state.num_steps, stage.state.particles[0].log_ratio
        stream = Stream(key, index)
        resample_key, move_key = stream.key(), stream.key()
        if self.schedule is None:
            temperature = first_firing(self.criterion, stage.state.log_weights, log_ratio, stage.temperature)
        else:
            temperature = jnp.asarray(self.schedule)[index]
        state, info = kernel.update(
            resample_key,
            stage.state,
            (temperature - stage.temperature) * log_ratio,
            criterion=self.criterion,
            resampler=self.resampler,
            force=(temperature < 1) & (self.schedule is None),  # the search has decided; rounding must not undo it
        )
        population, lineage = state.particles
        mixed = mix(
            move_key, population, state.log_weights, self.density, temperature, stage.tuning, self.moves, self.num_moves
        )
        self.tick(temperature - stage.temperature)

        # A failed run keeps its culprits, for the error.
        moved = jax.tree.map(lambda new, old: jnp.where(state.failed_step < 0, new, old), mixed.population, population)
        entry = History(
            info.gess, info.resampled, info.log_evidence_increment, info.num_unique, temperature, mixed.acceptance_rate
        )
        return Stage(
            state._replace(particles=(moved, lineage)),
            temperature,
            mixed.tuning,
            stage.genealogy.after(info.ancestors, info.resampled),
            jax.tree.map(lambda column, value: column.at[index].set(value), stage.history, entry),
            _tallied(stage, info, jax.nn.softmax(state.log_weights), mixed),
            mixed.chart,
            mixed.mixture,
        )


def _tallied(stage: Stage, info: kernel.Info, weights: Array, mixed: Mixing) -> Tally:
    tally, (population, lineage) = stage.tally, stage.state.particles
    gains = info.weights - jax.nn.softmax(stage.state.log_weights)

    def mean_and_variance(log_ratio: Array, weights: Array) -> tuple[Array, Array]:
        log_ratio = jnp.where(weights > 0, log_ratio - population.log_ratio[jnp.argmax(info.weights)], 0)
        return (mean := weights @ log_ratio), weights @ (log_ratio - mean) ** 2

    (before, first), (after, second) = (
        mean_and_variance(population.log_ratio, info.weights),
        mean_and_variance(mixed.population.log_ratio, weights),
    )
    return Tally(
        luck=tally.luck.at[lineage].add(gains),
        variance=tally.variance + jnp.sum(gains**2),
        drift=tally.drift + jnp.nan_to_num((after - before) / jnp.sqrt((first + second) / 2), posinf=0, neginf=0),
        drift_variance=tally.drift_variance + jnp.sum(info.weights**2) + jnp.sum(weights**2),
        evaluations=tally.evaluations + mixed.evaluations,
        memory=mixed.memory,
        is_calm=mixed.is_calm,
    )
