"""MCMC moves for a whole population, made in a chart where it looks standard."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws import counters

_MOST_LEAPFROG_STEPS = 32
_SHARE_OF_LEAPS = 0.15  # fresh draws whatever the size, which are what crosses between modes
_COST_OF_A_GRADIENT = 2.5  # in evaluations of the density


class Population(NamedTuple):
    """Positions ``(N, D)`` on a path of densities base * ratio^t, with the logs of both."""

    positions: Array
    log_base: Array
    log_ratio: Array

    def log_density(self, temperature: Array | float) -> Array:
        return self.log_base + temperature * self.log_ratio


class Target(NamedTuple):
    """The density to move on, in standard coordinates z of shape ``(N, D)``.

    ``at(z)`` gives the population there and its log-density; ``with_gradient(z)`` gives that pair and the gradient.
    In a funnel, the first coordinate sets the scale of the others.
    """

    at: Callable[[Array], tuple[Population, Array]]
    with_gradient: Callable[[Array], tuple[tuple[Population, Array], Array]]
    is_funnel: Array


class Noise(NamedTuple):
    """The random numbers of one move: Gaussians ``(N, D)``, and three columns ``(N, 1)`` of uniforms."""

    gaussian: Array
    rank: Array
    coin: Array
    verdict: Array

    @classmethod
    def draw(cls, key: Array, n: int, dimension: int) -> Noise:
        rows = jnp.arange(n)
        uniforms = counters.uniform(key, rows[:, None], dimension + jnp.arange(3), jnp.result_type(float))
        return cls(jax.vmap(lambda row: counters.Stream(key, row).normal((dimension,)))(rows), *jnp.hsplit(uniforms, 3))


class Proposal(NamedTuple):
    """``log_correction`` is log q(back) - log q(forth), and ``evaluations`` counts calls of the density."""

    z: Array
    population: Population
    log_density: Array
    log_correction: Array
    evaluations: Array


class Move(Protocol):
    """A Metropolis-Hastings proposal whose ``size`` is tuned towards its ``acceptance``."""

    acceptance: float
    cost: float

    def initial_size(self, dimension: int) -> float: ...

    def propose(self, noise: Noise, z: Array, target: Target, size: Array) -> Proposal: ...


class Hamiltonian:
    """A quarter turn, which in a Gaussian gives an independent draw."""

    acceptance, cost = 0.8, _COST_OF_A_GRADIENT

    def initial_size(self, dimension: int) -> float:
        return min(1.2 * dimension**-0.25, 0.9)

    def propose(self, noise: Noise, z: Array, target: Target, size: Array) -> Proposal:
        momentum, steps = noise.gaussian, _steps(noise, size)
        length = jnp.clip(jnp.round(math.pi / 2 / size), 1, _MOST_LEAPFROG_STEPS).astype(int)

        def leapfrog(i: Array, state: tuple) -> tuple:
            z, momentum, _ = state
            z = z + jnp.where(i > 0, steps, 0) * momentum
            reached, gradient = target.with_gradient(z)
            # Any force leaves the move valid. Where there is no gradient, the chart's Gaussian stands in.
            force = jnp.where(jnp.isfinite(gradient).all(1, keepdims=True), gradient, -z)
            return z, momentum + jnp.where((i > 0) & (i < length), steps, steps / 2) * force, reached

        zeros = jnp.zeros(len(z))
        end, last, (population, log_density) = jax.lax.fori_loop(
            0, length + 1, leapfrog, (z, momentum, (Population(z, zeros, zeros), zeros))
        )
        return Proposal(end, population, log_density, jnp.sum(momentum**2 - last**2, 1) / 2, length + 1)


class CrankNicolson:
    """Shrinks towards the centre and adds noise, with no gradient. At size 1 it draws afresh from the chart.

    In a funnel, half of the particles slide along its axis instead, which fills a neck that no Gaussian reaches.
    """

    acceptance, cost = 0.3, 1.0

    def initial_size(self, dimension: int) -> float:
        return 2.0

    def propose(self, noise: Noise, z: Array, target: Target, size: Array) -> Proposal:
        steps = jnp.where(noise.rank > 1 - _SHARE_OF_LEAPS, 1, jnp.minimum(_steps(noise, size), 1))
        slides = target.is_funnel & (noise.coin < 0.5)
        slid = z + 1.5 * noise.gaussian * (np.arange(z.shape[1]) == 0)
        end = jnp.where(slides, slid, jnp.sqrt(1 - steps**2) * z + steps * noise.gaussian)
        log_correction = jnp.where(slides[:, 0], 0, jnp.sum(end**2 - z**2, 1) / 2)
        return Proposal(end, *target.at(end), log_correction, jnp.asarray(1))


class RandomWalk:
    acceptance, cost = 0.3, 1.0

    def initial_size(self, dimension: int) -> float:
        return 2.38 / math.sqrt(dimension)

    def propose(self, noise: Noise, z: Array, target: Target, size: Array) -> Proposal:
        end = z + _steps(noise, size) * noise.gaussian
        return Proposal(end, *target.at(end), jnp.zeros(len(z)), jnp.asarray(1))


def _steps(noise: Noise, size: Array) -> Array:
    """A step for each particle. A few are far smaller, for particles in narrow places."""
    return size * jnp.where(noise.rank < 0.08, 0.6 * jnp.exp(50 * (noise.rank - 0.08)), 0.6 + 0.7 * noise.rank)


MOVES: dict[str, tuple[Move, ...]] = {"hmc": (Hamiltonian(), CrankNicolson()), "random_walk": (RandomWalk(),)}
WITHOUT_GRADIENTS: tuple[Move, ...] = (RandomWalk(), CrankNicolson())
