"""The loop that moves a population, in rounds.

In each round the two halves take turns: one is moved, with a tuning from the other. A particle's move thus never
depends on itself, which would bias the evidence. Sorted ancestors keep copies in one half.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from numpyro_gess._common import Array
from numpyro_gess.draws import counters
from numpyro_gess.smc.kernel import where_rows
from numpyro_gess.smc.mcmc.metropolis import Target, accept_or_reject, log_acceptance_ratio
from numpyro_gess.smc.mcmc.move import AdaptiveMove, Feedback
from numpyro_gess.smc.mcmc.stopping import Progress, Stopping, columns
from numpyro_gess.smc.proposals.fitting import standardised

_REFRESHING_SHARE = 0.1  # of the proposals on a noisy target stay in place; their acceptance measures the noise


class Adaptation(NamedTuple):
    """What one rejuvenation hands to the next: each half's tuning, stacked, and the length of a round."""

    tunings: Any
    length: Array

    @classmethod
    def start(cls, move: AdaptiveMove, positions: Array) -> Adaptation:
        tuning = move.start(*other_half(0, positions, jnp.zeros(len(positions))))
        return cls(jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), tuning), jnp.zeros((), int))


class Totals(NamedTuple):
    """Sums over the steps of both halves: of their mean acceptance probability, and of their cost.

    ``refreshed`` counts the particles that tried a new estimate in place, and ``renewed`` those that took it.
    """

    acceptance: Array
    cost: Array
    refreshed: Array
    renewed: Array

    def noise(self, sigmas: float = 0) -> Array:
        """The variance of the log-density's estimate, less so many standard errors.

        A new estimate at the same place is accepted with probability 2 Phi(-sd / sqrt 2) if they are log-normal.
        """
        rate = (self.renewed + 0.5) / (self.refreshed + 0.5)
        return 2 * ndtri(jnp.minimum(rate + sigmas * jnp.sqrt(0.2 / self.refreshed), 1) / 2) ** 2


class Moves(NamedTuple):
    """The moves so far, of particles whose columns were at ``origin``."""

    origin: Array
    adaptation: Adaptation
    progress: Progress
    totals: Totals

    @classmethod
    def start(cls, particles: Any, adaptation: Adaptation, stopping: Stopping) -> Moves:
        return cls(columns(particles), adaptation, stopping.start(adaptation.length), Totals(*jnp.zeros(4)))

    @property
    def acceptance_rate(self) -> Array:
        return jnp.minimum(self.totals.acceptance / (2 * self.progress.steps), 1)


@dataclass(frozen=True)
class Rejuvenation:
    """Metropolis steps of ``move`` that leave ``target`` at ``exponent`` invariant. The weights stay as they are."""

    target: Target
    exponent: Array
    move: AdaptiveMove
    stopping: Stopping

    def run(self, key: Array, particles: Any, log_weights: Array, adaptation: Adaptation) -> tuple[Any, Moves]:
        return jax.lax.while_loop(
            lambda state: self.stopping.goes_on(state[1].progress),
            lambda state: self.one_round(key, state[0], log_weights, state[1]),
            (particles, Moves.start(particles, adaptation, self.stopping)),
        )

    def one_round(self, key: Array, particles: Any, log_weights: Array, moves: Moves) -> tuple[Any, Moves]:
        turn = partial(self._turn, jax.random.fold_in(key, moves.progress.steps), log_weights, moves.progress.length)
        halves = jnp.arange(2), moves.adaptation.tunings
        (moved, totals), tunings = jax.lax.scan(turn, (particles, moves.totals), halves)
        weights = jax.nn.softmax(log_weights)
        progress = self.stopping.after(moves.progress, moves.origin, columns(particles), columns(moved), weights)
        return moved, Moves(moves.origin, Adaptation(tunings, progress.length), progress, totals)

    def _turn(self, key: Array, log_weights: Array, length: Array, carried: Any, half: tuple[Array, Any]) -> Any:
        (particles, totals), (number, tuning) = carried, half
        seen = particles.position, particles.log_density(self.exponent)
        (positions, log_densities), others = other_half(number, seen, log_weights)
        tuning = self.move.calibrate(positions, others, tuning, log_densities)
        own, own_log_weights = half_of(number, (particles, log_weights))
        weights, sd = jnp.nan_to_num(jax.nn.softmax(own_log_weights)), standardised(positions, jnp.exp(others))[1]

        def step(i: Array, state: Any) -> Any:
            return self._step(jax.random.fold_in(key, 2 * i + number), weights, sd, *state)

        own, tuning, totals = jax.lax.fori_loop(0, length, step, (own, tuning, totals))
        put_back = partial(jax.lax.dynamic_update_slice_in_dim, start_index=number * (len(log_weights) // 2), axis=0)
        return (jax.tree.map(put_back, particles, own), totals), tuning

    def _step(self, key: Array, weights: Array, sd: Array, old: Any, tuning: Any, totals: Totals) -> Any:
        def log_density(position: Array) -> Array:
            assert self.target.at is not None
            return self.target.at(position).log_density(self.exponent)

        def propose(key_data: Array, position: Array) -> tuple[Array, Array]:
            return self.move.propose(counters.key_of(key_data), position, log_density, tuning)

        # Each particle's key and its two uniforms, from one call of the generator.
        words = counters.words(key, jnp.arange(len(weights))[:, None], jnp.arange(3))
        coins, uniforms = counters.as_fine_uniform(words, weights.dtype)[:, 1:].T
        positions, log_correction = self.target.each(propose, jnp.stack(words, 1)[..., 0], old.position)
        refreshes = (self.target.at is None) & (coins < _REFRESHING_SHARE)
        is_usable = jnp.isfinite(positions).all(1)  # a model need not cope with NaN
        log_correction = jnp.where(refreshes, 0, jnp.where(is_usable, log_correction, -np.inf))
        positions = where_rows(refreshes | ~is_usable, old.position, positions)
        new = self.target.evaluate(jax.random.fold_in(key, 2**31), positions)
        log_ratio = log_acceptance_ratio(old.log_density(self.exponent), new.log_density(self.exponent), log_correction)
        kept, chance = accept_or_reject(uniforms, log_ratio, old, new)

        acceptance = jnp.nan_to_num((weights * ~refreshes) @ chance / (weights @ ~refreshes))
        gains = Totals(acceptance, self.move.cost(tuning), refreshes.sum(), chance @ refreshes)
        totals = jax.tree.map(jnp.add, totals, gains)
        # Noise caps every acceptance at that of a refreshment, so a move aims at a share of that cap.
        cap = (totals.renewed + 0.5) / (totals.refreshed + 0.5)
        jump = weights @ jnp.minimum(jnp.nan_to_num(jnp.mean(((kept.position - old.position) / sd) ** 2, 1)), 4)
        return kept, self.move.adapt(tuning, Feedback(jnp.minimum(acceptance / cap, 1), jump)), totals


def half_of(number: Array | int, tree: Any) -> Any:
    """Half 0 or 1 of the rows of each leaf. Of an odd number, the middle row is in both."""
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, number * (len(x) // 2), -(-len(x) // 2)), tree)


def other_half(number: Array | int, tree: Any, log_weights: Array) -> tuple[Any, Array]:
    """The rows outside a half, and their normalised log-weights, which are equal if they have no weight."""
    n = len(log_weights)
    rows, logs = half_of(1 - number, (tree, jnp.where(2 * jnp.arange(n) + 1 == n, -np.inf, log_weights)))
    return rows, jax.nn.log_softmax(jnp.where(logs.max() > -np.inf, logs, 0))
