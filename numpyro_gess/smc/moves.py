"""MCMC moves for tempering, tuned from the population."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpyro.infer.hmc_util import IntegratorState, euclidean_kinetic_energy, velocity_verlet

from numpyro_gess._common import Array

_TARGET_ACCEPTANCE = {"hmc": 0.8, "random_walk": 0.3}
_MOST_LEAPFROG_STEPS = 32
_PARTICLES_PER_DIMENSION_FOR_DENSE_MASS = 10


class Tuning(NamedTuple):
    """``scale`` is the population's last usable standard deviation; steps are in units of it."""

    step_size: Array
    scale: Array


def initial_tuning(move: str, dimension: int) -> Tuning:
    step_size = dimension**-0.25 if move == "hmc" else 2.38 / math.sqrt(dimension)
    return Tuning(jnp.asarray(step_size, float), jnp.ones(dimension))


def default_num_moves(move: str, dimension: int) -> int:
    return 4 if move == "hmc" else 20 + 5 * dimension  # a random walk mixes in O(dimension) steps


def mutate(
    key: Array,
    positions: Array,
    log_weights: Array,
    potential: Callable[[Array], Array],
    tuning: Tuning,
    *,
    move: str,
    num_moves: int,
    batch_size: int | None,
) -> tuple[Array, Tuning, Array]:
    """Move positions ``(N, D)``, leaving exp(-potential) invariant. Also gives the mean acceptance."""
    n = positions.shape[0]
    weights = jax.nn.softmax(log_weights)
    # Tuning a particle's move on itself biases the evidence, so each half is tuned on the
    # other. Resampling keeps relatives adjacent, which makes the halves nearly independent.
    in_first_half = jnp.arange(n) < n // 2
    scale = _spread(positions, weights, tuning.scale)[0]
    factors = [_factor(positions, jnp.where(in_first_half == h, weights, 0), scale) for h in (False, True)]

    def stretch(x: Array, first: Array) -> Array:
        a, b = (f * x if f.ndim == 1 else f @ x for f in factors)
        return jnp.where(first, a, b)

    def each(fn: Callable[..., tuple], *arrays: Array) -> tuple:
        return jax.lax.map(lambda row: fn(*row), arrays, batch_size=min(batch_size or n, n))

    def one_move(carried: tuple, key: Array) -> tuple[tuple, Array]:
        current, step_size = carried
        noise_key, jitter_key, accept_key = jax.random.split(key, 3)
        noise = jax.random.normal(noise_key, positions.shape)
        steps = step_size * jax.random.uniform(jitter_key, (n,), minval=0.5, maxval=1.5)
        # A quarter turn in a Gaussian gives an independent draw.
        length = jnp.clip(jnp.round(math.pi / 2 / step_size), 1, _MOST_LEAPFROG_STEPS).astype(int)

        def propose(state: tuple, noise: Array, step: Array, first: Array) -> tuple[tuple, Array]:
            if move == "hmc":
                return _trajectory(potential, lambda x: stretch(x, first), state, noise, step, length)
            position = state[0] + step * stretch(noise, first)
            energy = potential(position)
            return (position, energy), state[1] - energy

        proposed, log_ratio = each(propose, current, noise, steps, in_first_half)
        acceptance = jnp.where(jnp.isfinite(proposed[1]), jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0))), 0)
        accepted = jax.random.uniform(accept_key, (n,)) < acceptance
        current = jax.tree.map(lambda new, old: jnp.where(accepted, new.T, old.T).T, proposed, current)
        rate = jnp.sum(weights * acceptance)
        step_size = jnp.minimum(step_size * jnp.exp(1.5 * (rate - _TARGET_ACCEPTANCE[move])), 10)
        return (current, step_size), rate

    def evaluate(position: Array, first: Array) -> tuple:
        if move != "hmc":
            return (potential(position),)
        return jax.value_and_grad(lambda z: potential(position + stretch(z, first)))(jnp.zeros_like(position))

    start = (positions, *each(evaluate, positions, in_first_half))
    (end, step_size), rates = jax.lax.scan(one_move, (start, tuning.step_size), jax.random.split(key, num_moves))
    return end[0], Tuning(step_size, scale), jnp.minimum(rates.mean(), 1)


def _trajectory(
    potential: Callable[[Array], Array],
    stretch: Callable[[Array], Array],
    state: tuple,
    momentum: Array,
    step: Array,
    length: Array,
) -> tuple[tuple, Array]:
    """Leapfrog in whitened coordinates, from (position, energy, gradient); also the log acceptance ratio."""
    position, energy, gradient = state
    unit_mass = jnp.ones_like(position)
    _, leapfrog = velocity_verlet(lambda z: potential(position + stretch(z)), euclidean_kinetic_energy)
    start = IntegratorState(jnp.zeros_like(position), momentum, energy, gradient)
    end = jax.lax.fori_loop(0, length, lambda _, s: leapfrog(step, unit_mass, s), start)
    gain = (energy - end.potential_energy) + (jnp.sum(momentum**2) - jnp.sum(end.r**2)) / 2
    return (position + stretch(end.z), end.potential_energy, end.z_grad), gain


def _spread(positions: Array, weights: Array, fallback: Array) -> tuple[Array, Array, Array]:
    """Standard deviations (``fallback`` where the population has collapsed), residuals and weights."""
    weights = (weights / jnp.sum(weights))[:, None]
    offsets = jnp.where(weights > 0, positions - positions[jnp.argmax(weights)], 0)
    residuals = offsets - jnp.sum(weights * offsets, axis=0)
    scale = jnp.sqrt(jnp.sum(weights * residuals**2, axis=0))
    return jnp.where((scale > 0) & jnp.isfinite(scale), scale, fallback), residuals, weights


def _factor(positions: Array, weights: Array, fallback: Array) -> Array:
    """A square root of the covariance: a matrix, or its diagonal when particles are few."""
    n, dimension = positions.shape
    scale, residuals, weights = _spread(positions, weights, fallback)
    if dimension == 1 or n < _PARTICLES_PER_DIMENSION_FOR_DENSE_MASS * dimension:
        return scale
    standard = residuals / scale
    correlation = jnp.fill_diagonal((weights * standard).T @ standard, 1, inplace=False)
    root = jnp.linalg.cholesky(correlation + 1e-4 * jnp.eye(dimension))
    return scale[:, None] * jnp.where(jnp.isfinite(root).all(), root, jnp.eye(dimension))
