"""Moving a population until it has forgotten where it started."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc import mixture
from numpyro_gess.smc.chart import CrossChart, blank_chart, cross_fit
from numpyro_gess.smc.kernel import where_rows
from numpyro_gess.smc.moves import Move, Noise, Population, Target

_MIXED, _MIXED_AT_THE_END = 0.2, 0.03  # the correlation with the start that is left, beyond its noise
_PROGRESS = 0.04  # a round that forgets less has met something that these moves cannot cross
_CHANCE_SHIFT, _CALM_ROUNDS_AT_THE_END = 3.0, 3
_CALM_ROUNDS_IN_A_FUNNEL = 10  # a long neck fills too slowly for one round to show a shift
_MOST_ROUNDS = 40
_JUMPS = 3


class Density(NamedTuple):
    """``at(positions)`` gives the population; ``with_gradient(positions, t)`` adds the gradient of its log-density."""

    at: Callable[[Array], Population]
    with_gradient: Callable[[Array, Array], tuple[Population, Array]]


class Tuning(NamedTuple):
    """Each move's size and its progress per unit of cost, and the population's last usable standard deviations."""

    sizes: Array
    efficiencies: Array
    sd: Array

    @classmethod
    def start(cls, moves: Sequence[Move], dimension: int) -> Tuning:
        return cls(
            jnp.array([move.initial_size(dimension) for move in moves]), jnp.ones(len(moves)), jnp.ones(dimension)
        )


class Mixing(NamedTuple):
    """``memory`` is the largest correlation of a coordinate, or of the log-ratio, with its value before the moves.

    ``is_calm`` says that the last rounds no longer shifted the population.
    """

    population: Population
    tuning: Tuning
    uses: Array
    accepted: Array
    evaluations: Array
    memory: Array
    is_calm: Array
    chart: CrossChart
    mixture: mixture.CrossMixture | None

    @property
    def acceptance_rate(self) -> Array:
        return jnp.minimum(self.accepted / self.uses.sum(), 1)


def mix(
    key: Array,
    start: Population,
    log_weights: Array,
    density: Density,
    temperature: Array,
    tuning: Tuning,
    moves: Sequence[Move],
    num_moves: int | None,
) -> Mixing:
    """Make ``num_moves`` moves, or as many as it takes to mix, in rounds that each fit a new chart.

    Every move is tried once, and then used in proportion to what it achieves for its cost.
    """
    dimension = start.positions.shape[1]
    weights = jax.nn.softmax(log_weights)
    noise = jnp.sqrt(2 * np.log(2 * dimension + 2) * jnp.sum(weights**2))
    mixed = jnp.where(temperature < 1, _MIXED, _MIXED_AT_THE_END) + jnp.minimum(1.2 * noise, 0.25)
    round_length = 8 if len(moves) > 1 else 8 + 2 * dimension  # a random walk takes O(dimension) steps

    calm_rounds_needed = jnp.where(temperature < 1, 1, _CALM_ROUNDS_AT_THE_END)

    def one_round(previous: _Round) -> _Round:
        state, made_before = previous.state, previous.state.uses.sum()
        if state.mixture is not None:
            state = _jumped(Stream(key, previous.number).aside.key(), weights, density, temperature, state)
        chart, sd = cross_fit(state.population.positions, weights, state.tuning.sd)
        origin = _features(chart.to_standard(start.positions), start, weights)
        fewest = jnp.where(chart.is_funnel, round_length, len(moves))

        def one_move(state: Mixing) -> Mixing:
            move_key, uses = Stream(key, state.uses.sum()).key(), state.uses - previous.state.uses
            choice = jnp.argmax(jnp.where(uses == 0, np.inf, state.tuning.efficiencies / uses))
            state, z = _metropolis(move_key, state, weights, chart, density, temperature, moves, choice)
            return state._replace(memory=jnp.max(weights @ (origin * _features(z, state.population, weights))))

        def another_move(state: Mixing) -> Array:
            made = state.uses.sum() - made_before
            is_wanted = state.uses.sum() < num_moves if num_moves else (made < fewest) | (state.memory > mixed)
            return is_wanted & (made < round_length)

        after = jax.lax.while_loop(another_move, one_move, state._replace(tuning=state.tuning._replace(sd=sd)))
        is_calm = _shift(previous.state.population, after.population, weights, chart) < _CHANCE_SHIFT
        if state.mixture is not None:  # the first particle on a new peak is no shift yet, but others will follow it
            old, new = (
                mixture.heights_of(x.population.log_density(temperature), weights, dimension)
                for x in (previous.state, after)
            )
            is_calm &= ~(new.max() > jnp.maximum(old.max() + 1, 0))
        calm = jnp.where(is_calm, previous.calm + 1, 0)
        return _Round(
            after._replace(is_calm=calm >= calm_rounds_needed), previous.number + 1, calm, state.memory - after.memory
        )

    def another_round(latest: _Round) -> Array:
        if num_moves:
            return latest.state.uses.sum() < num_moves
        is_forgetting = (latest.state.memory > mixed) & (latest.progress > _PROGRESS)
        ends_in_a_funnel = (temperature >= 1) & (latest.state.chart.narrowing > 1)
        is_settling = latest.calm < jnp.where(ends_in_a_funnel, _CALM_ROUNDS_IN_A_FUNNEL, calm_rounds_needed)
        return (latest.number < _MOST_ROUNDS) & (is_forgetting | is_settling)

    zero, one, none = jnp.zeros(()), jnp.ones(()), jnp.zeros((), int)
    first = Mixing(
        start,
        tuning,
        jnp.zeros(len(moves), int),
        zero,
        none,
        one,
        jnp.asarray(False),
        blank_chart(start.positions),
        mixture.blank_mixture(start.positions) if jumps_between_modes(moves, num_moves) else None,
    )
    return jax.lax.while_loop(another_round, one_round, _Round(first, none, none, one)).state


def jumps_between_modes(moves: Sequence[Move], num_moves: int | None) -> bool:
    """Not where the user has fixed the number of moves, or asked for one kind."""
    return num_moves is None and len(moves) > 1


def _jumped(key: Array, weights: Array, density: Density, temperature: Array, state: Mixing) -> Mixing:
    """Independent proposals from a mixture. One chart for all would leave a small, narrow mode to lag and die out."""
    seen = state.population.positions, weights, state.population.log_density(temperature)

    def jump(fitted: mixture.CrossMixture, i: Array, current: Population) -> Population:
        noise = Noise.draw(jax.random.fold_in(key, i), *current.positions.shape)
        proposed = density.at(fitted.draw(noise, current.positions))
        old, new = jax.vmap(fitted.log_density)(jnp.stack([current.positions, proposed.positions]))
        gain = proposed.log_density(temperature) - current.log_density(temperature)
        accepted = jnp.isfinite(proposed.log_density(temperature)) & (jnp.log(noise.verdict[:, 0]) < gain + old - new)
        return where_rows(accepted, proposed, current)

    def jumps() -> Mixing:
        assert state.mixture is not None
        fitted = mixture.cross_fit(*seen, state.mixture)
        population = jax.lax.fori_loop(0, _JUMPS, partial(jump, fitted), state.population)
        return state._replace(population=population, evaluations=state.evaluations + _JUMPS, mixture=fitted)

    return jax.lax.cond(mixture.is_far_from_gaussian(*seen), jumps, lambda: state)


class _Round(NamedTuple):
    """``calm`` counts the latest rounds in a row that did not shift the population; ``progress`` is memory lost."""

    state: Mixing
    number: Array
    calm: Array
    progress: Array


def _shift(before: Population, after: Population, weights: Array, chart: CrossChart) -> Array:
    """The largest change, in standard errors, in the mean log-ratio or in the first coordinate's centre and tails."""

    def watched(population: Population) -> Array:
        first = population.positions[:, chart.halves.order[0, 0]]
        columns = jnp.stack([population.log_ratio, first], 1)
        return jnp.where((weights[:, None] > 0) & jnp.isfinite(columns), columns, 0)

    old, new = watched(before), watched(after)
    centre = old[jnp.argmax(weights)] + weights @ (old - old[jnp.argmax(weights)])
    old, new = ((x - centre) / (weights @ abs(old - centre)) for x in (old, new))
    old, new = (jnp.hstack([x, jnp.maximum(x - 2, 0), jnp.minimum(x + 2, 0)]) for x in (old, new))
    changes = weights[:, None] * (new - old)
    return jnp.max(jnp.nan_to_num(abs(changes.sum(0)) / jnp.linalg.norm(changes, axis=0)))


def _metropolis(
    key: Array,
    state: Mixing,
    weights: Array,
    chart: CrossChart,
    density: Density,
    temperature: Array,
    moves: Sequence[Move],
    choice: Array,
) -> tuple[Mixing, Array]:
    current, (sizes, efficiencies, sd) = state.population, state.tuning
    z = chart.to_standard(current.positions)
    rounded, log_det = chart.to_positions(z)
    target = _in_chart(chart, current.positions - rounded, density, temperature)

    noise = Noise.draw(key, *z.shape)
    proposal = jax.lax.switch(choice, [partial(move.propose, noise, z, target) for move in moves], sizes[choice])
    before = jnp.nan_to_num(current.log_density(temperature) + log_det, nan=-np.inf, neginf=-np.inf)
    chance = jnp.exp(jnp.minimum(proposal.log_density - before + proposal.log_correction, 0))
    chance = jnp.where(jnp.isfinite(proposal.log_density), jnp.nan_to_num(chance), 0)
    accepted = noise.verdict[:, 0] < chance
    population, moved = where_rows(accepted, (proposal.population, proposal.z), (current, z))

    rate, aim, cost = weights @ chance, *jnp.array([(move.acceptance, move.cost) for move in moves])[choice]
    jump = weights @ jnp.minimum(jnp.nan_to_num(jnp.mean((moved - z) ** 2, 1)), 4)
    tuning = Tuning(
        sizes.at[choice].set(jnp.clip(sizes[choice] * jnp.exp(1.5 * (rate - aim)), 1e-6, 2.5)),
        efficiencies.at[choice].set(jump / (cost * proposal.evaluations)),
        sd,
    )
    totals = state.uses.at[choice].add(1), state.accepted + rate, state.evaluations + proposal.evaluations
    return Mixing(population, tuning, *totals, state.memory, state.is_calm, chart, state.mixture), moved


def _in_chart(chart: CrossChart, rounding: Array, density: Density, temperature: Array) -> Target:
    """``rounding`` is what a trip through the chart and back takes from each position."""

    def at(z: Array) -> tuple[Population, Array]:
        positions, log_det = chart.to_positions(z)
        population = density.at(positions + rounding)
        return population, population.log_density(temperature) + log_det

    def with_gradient(z: Array) -> tuple[tuple[Population, Array], Array]:
        (positions, log_det), pull_back = jax.vjp(chart.to_positions, z)
        population, gradient = density.with_gradient(positions + rounding, temperature)
        (pulled,) = pull_back((gradient, jnp.ones_like(log_det)))
        return (population, population.log_density(temperature) + log_det), pulled

    return Target(at, with_gradient, chart.is_funnel)


def _features(z: Array, population: Population, weights: Array) -> Array:
    """The coordinates and the log-ratio, standardised with their outliers drawn in."""

    def standardised(columns: Array) -> Array:
        columns = jnp.where(jnp.isfinite(columns) & (weights[:, None] > 0), columns, 0)
        residuals = columns - columns[jnp.argmax(weights)]
        residuals -= weights @ residuals
        return jnp.nan_to_num(residuals / (weights @ abs(residuals)))

    tamed = jnp.tanh(standardised(jnp.concatenate([z, population.log_ratio[:, None]], 1)) / 4)
    tamed -= weights @ tamed
    return jnp.nan_to_num(tamed / jnp.sqrt(weights @ tamed**2))
