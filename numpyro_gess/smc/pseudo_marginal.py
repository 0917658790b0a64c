"""Metropolis moves for a population whose density is known only through noisy, unbiased estimates.

A particle keeps the estimate that it was accepted with, which makes the moves exact (Andrieu and Roberts, 2009).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc.estimate import Estimate
from numpyro_gess.smc.kernel import State, where_rows
from numpyro_gess.smc.population_fits import PopulationFits, Spread

_STAY, _JUMP, _WALK = range(3)
_STAYING_SHARE = 0.1
_RARE = 0.05
_ENOUGH_MIXED, _CHANCE_DRIFT, _MOST_MOVES = 0.3, 2, 25


class Tuning(NamedTuple):
    """The share of proposals that are independent of the particle, and the step of the others."""

    jumping: Array
    step: Array

    @classmethod
    def start(cls, dimension: int) -> Tuning:
        return cls(jnp.asarray(0.7, float), jnp.asarray(min(2.4 / dimension**0.5, 1.5), float))


class Moved(NamedTuple):
    """``memory`` is the particles' largest correlation with their start, and ``drift`` how far the last move shifted
    their mean, in standard errors. ``tried`` and ``accepted`` count proposals that stay in place, that are independent,
    and that take a step. ``log_sums`` are of the independent ones' importance weights, and of their squares.

    ``stranded`` is the share of the particles whose own importance weight is below a twentieth of the mean one. In
    equilibrium that is at most a twentieth, whatever the proposal. More are in a mode that has less mass than another.
    """

    particles: Any
    tuning: Tuning
    memory: Array
    drift: Array
    stranded: Array
    tried: Array
    accepted: Array
    moves: Array
    log_sums: Array

    @property
    def acceptance_rate(self) -> Array:
        return self.accepted[1:].sum() / self.tried[1:].sum()

    def log_mass(self) -> Estimate:
        """The density's integral, by importance sampling from the independent proposals."""
        of_weights, of_squares = self.log_sums
        return Estimate(of_weights - jnp.log(self.tried[_JUMP]), jnp.exp(of_squares - 2 * of_weights))

    def noise(self, sigmas: float = 0) -> Array:
        """The variance of the log-density's estimate, less so many standard errors.

        A new estimate at the same place is accepted with probability 2 Phi(-sd / sqrt 2) if they are log-normal.
        """
        tried = self.tried[_STAY]
        rate = (self.accepted[_STAY] + 0.5) / (tried + 0.5)
        return 2 * ndtri(jnp.minimum(rate + sigmas * jnp.sqrt(0.2 / tried), 1) / 2) ** 2


def move(
    key: Array,
    state: State,
    has_copies: Array,
    fit: Callable[[Array, Array], PopulationFits],
    estimate: Callable[[Array, Array], Any],
    log_density: Callable[[Any], Array],
    tuning: Tuning,
    num_moves: int | None,
    gives_up: Callable[[Moved], Array],
) -> Moved:
    """Move the particles until any copies have parted and they have settled, or ``num_moves`` times.

    They keep their weights. ``fit(positions, weights)`` makes the proposals, and ``estimate(key, positions)`` makes
    particles, with a field ``position``. The moves end early if it ``gives_up``.
    """
    particles, weights = state.particles, jax.nn.softmax(state.log_weights)
    start = particles.position
    n, half = len(start), len(start) // 2

    def sweep(moved: Moved) -> Moved:
        propose_key, estimate_key, coin_key = jax.random.split(jax.random.fold_in(key, moved.moves), 3)
        old, (jumping, step) = moved.particles, moved.tuning
        coins = jax.random.uniform(coin_key, (3, n))
        kind = jnp.where(coins[0] < _STAYING_SHARE, _STAY, jnp.where(coins[0] > 1 - jumping, _JUMP, _WALK))
        # Each half proposes from the fit to the other, since tuning a particle on itself biases the evidence.
        fits = jax.vmap(fit)(*(jnp.stack([x[n - half :], x[:half]]) for x in (old.position, weights)))

        def propose(i: Array, coin: Array, x: Array, kind: Array) -> tuple[Array, ...]:
            own = jax.tree.map(lambda pair: jnp.where(i < half, *pair), fits)
            new, correction = own.propose(Stream(propose_key, i), coin, x, kind == _JUMP, step * (kind == _WALK))
            return new, correction, jax.vmap(own.log_density)(jnp.stack([x, new]))

        positions, correction, log_proposal = jax.vmap(propose)(jnp.arange(n), coins[2], old.position, kind)
        new = estimate(estimate_key, positions)
        log_target = jnp.stack([log_density(old), log_density(new)])
        accepts = jnp.log(coins[1]) < log_target[1] - log_target[0] + correction
        kept = where_rows(accepts, new, old)
        old_log_weights, log_weights = log_target - log_proposal.T
        counts = (kind == _JUMP) & (correction > -np.inf) & jnp.isfinite(log_weights)
        log_sums = jnp.logaddexp(
            moved.log_sums, jax.nn.logsumexp(jnp.outer(np.array([1, 2]), log_weights), 1, where=counts)
        )

        is_kind = jax.nn.one_hot(kind, 3)
        tried, accepted = moved.tried + is_kind.sum(0), moved.accepted + accepts @ is_kind
        steps = kept.position - old.position
        distance = jnp.nan_to_num(steps**2 / (old.position.var(0) + kept.position.var(0))).mean(1)
        tuned = _tuned(
            step, (accepts @ is_kind + 0.5) / (is_kind.sum(0) + 1), distance @ is_kind / (is_kind.sum(0) + 1)
        )
        memory, drift = has_copies * _memory(start, kept.position, weights), _drift(steps, weights)
        moved = Moved(kept, tuned, memory, drift, moved.stranded, tried, accepted, moved.moves + 1, log_sums)
        is_stranded = jnp.where(accepts, log_weights, old_log_weights) < moved.log_mass().log + np.log(_RARE)
        return moved._replace(stranded=weights @ is_stranded)

    def goes_on(moved: Moved) -> Array:
        is_unsettled = (moved.drift > _CHANCE_DRIFT) | (moved.stranded > _RARE)
        needs_more = ((moved.memory > _ENOUGH_MIXED) | is_unsettled) & (moved.moves < _MOST_MOVES)
        wanted = needs_more if num_moves is None else moved.moves < num_moves
        return wanted & ~gives_up(moved)

    return jax.lax.while_loop(goes_on, sweep, unmoved(particles, tuning)._replace(drift=jnp.full((), np.inf)))


def unmoved(particles: Any, tuning: Tuning) -> Moved:
    zero, none = jnp.zeros(()), jnp.zeros(3)
    return Moved(particles, tuning, zero, zero, zero, none, none, jnp.int32(0), jnp.full(2, -np.inf, float))


def _tuned(step: Array, acceptance: Array, distance: Array) -> Tuning:
    """Each kind in proportion to how far it goes. Noise caps all acceptance, so steps aim at a share of that cap."""
    advantage = (distance[_JUMP] ** 2 + 1e-8) / (distance[_JUMP] ** 2 + distance[_WALK] ** 2 + 2e-8)
    change = jnp.clip(acceptance[_WALK] / acceptance[_STAY] / 0.35, 0.25, 2) ** 0.5
    return Tuning(jnp.clip(advantage, 0.15, 0.8), jnp.clip(step * change, 1e-3, 2))


def _memory(start: Array, now: Array, weights: Array) -> Array:
    covariance = jax.vmap(lambda *pair: Spread.of(jnp.stack(pair, 1), weights).covariance, 1)(start, now)
    correlation = covariance[:, 0, 1] / jnp.sqrt(covariance[:, 0, 0] * covariance[:, 1, 1])
    return jnp.max(jnp.where(jnp.isnan(correlation), np.float32(1), correlation))


def _drift(steps: Array, weights: Array) -> Array:
    """In equilibrium each step is as likely as its reverse."""
    terms = jnp.nan_to_num(weights[:, None] * steps)
    return jnp.nan_to_num(abs(terms.sum(0)) / jnp.linalg.norm(terms, axis=0)).max()
