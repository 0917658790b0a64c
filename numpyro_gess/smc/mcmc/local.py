"""Moves for a target that is roughly the standard Gaussian. Their tuning is a step size."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc.mcmc.move import AdaptiveMove, Feedback, LogDensity

_MOST_LEAPFROG_STEPS = 32


class RandomWalk(AdaptiveMove):
    """Gaussian steps, from the size of Roberts, Gelman and Gilks (1997) towards an acceptance of ``aim``."""

    aim = 0.3

    def start(self, positions: Array, log_weights: Array) -> Array:
        return jnp.asarray(2.38 / math.sqrt(positions.shape[1]), float)

    def propose(self, key: Array, position: Array, log_density: LogDensity, tuning: Array) -> tuple[Array, Array]:
        noise, u = _noise(key, position)
        return position + _jittered(tuning, u) * noise, jnp.zeros(())

    def adapt(self, tuning: Array, feedback: Feedback) -> Array:
        return jnp.clip(tuning * jnp.exp(1.5 * (feedback.acceptance - self.aim)), 1e-6, 2.5)


class AxisWalk(AdaptiveMove):
    """Steps along the first coordinate alone. That is a funnel's axis, so they fill a neck that no Gaussian reaches."""

    def propose(self, key: Array, position: Array, log_density: LogDensity, tuning: None) -> tuple[Array, Array]:
        return position.at[0].add(1.5 * Stream(key, jnp.int32(0)).normal(())), jnp.zeros(())


class CrankNicolson(RandomWalk):
    """Shrinks towards 0 and adds noise (Cotter et al., 2013), with no gradient. A step of 1 is a fresh draw."""

    def start(self, positions: Array, log_weights: Array) -> Array:
        return jnp.asarray(2.0, float)

    def propose(self, key: Array, position: Array, log_density: LogDensity, tuning: Array) -> tuple[Array, Array]:
        noise, u = _noise(key, position)
        step = jnp.minimum(_jittered(tuning, u), 1)
        end = jnp.sqrt(1 - step**2) * position + step * noise
        return end, jnp.sum(end**2 - position**2) / 2


class Hamiltonian(RandomWalk):
    """Leapfrog steps over an integration time of pi / 2, which in a Gaussian gives an independent draw (Neal, 2011)."""

    aim = 0.8

    def start(self, positions: Array, log_weights: Array) -> Array:
        return jnp.asarray(min(1.2 * positions.shape[1] ** -0.25, 0.9), float)

    def propose(self, key: Array, position: Array, log_density: LogDensity, tuning: Array) -> tuple[Array, Array]:
        momentum, u = _noise(key, position)
        step, length = _jittered(tuning, u), _leapfrog_steps(tuning)

        def leapfrog(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            z = state[0] + jnp.where(i > 0, step, 0) * state[1]
            gradient = jax.grad(log_density)(z)
            # Any force leaves the move valid. Where there is no gradient, the standard Gaussian's stands in.
            force = jnp.where(jnp.isfinite(gradient).all(), gradient, -z)
            return z, state[1] + jnp.where((i > 0) & (i < length), step, step / 2) * force

        end, last = jax.lax.fori_loop(0, length + 1, leapfrog, (position, momentum))
        return end, jnp.sum(momentum**2 - last**2) / 2

    def cost(self, tuning: Array) -> Array:
        return _leapfrog_steps(tuning) + 2.0


def _leapfrog_steps(size: Array) -> Array:
    return jnp.clip(jnp.round(math.pi / 2 / size), 1, _MOST_LEAPFROG_STEPS).astype(int)


def _noise(key: Array, position: Array) -> tuple[Array, Array]:
    """Draw a Gaussian vector and a uniform. One request compiles in half the time of two."""
    normals = Stream(key, jnp.int32(0)).normal((len(position) + 1,))
    return normals[1:], jax.scipy.special.ndtr(normals[0])


def _jittered(size: Array, u: Array) -> Array:
    """A quarter of the steps are up to a hundred times smaller, or particles would stick in a funnel's neck."""
    return size * jnp.where(u < 0.25, 0.75 * jnp.exp(18 * (u - 0.25)), 0.6 + 0.7 * u)
