"""The evidence from a final population alone, by bridge sampling (Meng and Wong, 1996)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc.evidence.estimate import Estimate
from numpyro_gess.smc.genealogy import grouped_variance
from numpyro_gess.smc.mcmc.metropolis import Target
from numpyro_gess.smc.mcmc.rejuvenation import half_of, other_half
from numpyro_gess.smc.proposals.fitting import Reference, standardised

_ITERATIONS = 40
_CHANCE = 4  # standard errors
_FAR_BETTER = 10  # in variance
_DRAWS_PER_PARTICLE = 4  # for an exact target: a draw costs one evaluation, and a particle has cost a hundred
RARE = 0.05


class Bridged(NamedTuple):
    """``nan_share`` is that of the reference's draws at which the density is NaN.

    ``stranded`` is the share of the particles whose importance weight is below a twentieth of the draws' mean one. In
    equilibrium that is at most a twentieth, whatever the reference. More are in a mode with less mass than another.
    ``mismatch`` is how far, in sds and beyond chance, their means or mean squares are from the target's.
    """

    estimate: Estimate
    nan_share: Array
    stranded: Array
    mismatch: Array


def from_population(
    key: Array,
    target: Target,
    exponent: Array | float,
    particles: Any,
    log_weights: Array,
    families: Array,
    fits: Sequence[Callable[[Array, Array, Array], Reference]],
    fitted: Sequence[Reference] = (),
) -> Bridged:
    """Bridge each half of the particles to a reference that is fitted to the other half.

    A later one of the ``fits`` replaces the first only where both work and it is far better, since a flexible fit
    would also hug a population that has not reached its target. If the moves have ``fitted`` the same references,
    stacked by half, those serve, which spares a fifth of the compilation.
    """
    n, weights, log_densities = len(log_weights), jax.nn.softmax(log_weights), particles.log_density(exponent)
    (draw_key, evaluate_key), multiple = jax.random.split(key), _DRAWS_PER_PARTICLE if target.at else 1

    def of_half(number: Array) -> list[Array]:
        (positions, seen), others = other_half(number, (particles.position, log_densities), log_weights)
        own = half_of(number, particles.position)
        rows = number * multiple * len(own) + jnp.arange(multiple * len(own))

        def with_reference(fit: Reference) -> tuple[Array, ...]:
            draws = jax.vmap(lambda row: fit.draw(Stream(draw_key, row)))(rows)
            at_own, at_draws = jnp.split(jax.vmap(fit.log_density)(jnp.vstack([own, draws])), [len(own)])
            is_usable = jnp.isfinite(draws).all(1)
            return jnp.where(is_usable[:, None], draws, own[0]), at_own, jnp.where(is_usable, at_draws, np.inf)

        ready = jax.tree.map(lambda leaf: leaf[number], list(fitted))
        found = [*map(with_reference, ready or [fit(positions, jnp.exp(others), seen) for fit in fits])]
        return [jnp.stack(parts) for parts in zip(*found, strict=True)]

    def against(reference: list[Array]) -> tuple[Bridged, Array]:
        draws, of_particles, of_draws = reference
        found = target.evaluate(evaluate_key, draws).log_density(exponent)
        at_particles, at_draws = log_densities - of_particles, jnp.where(found < np.inf, found - of_draws, -np.inf)
        plain = jax.nn.logsumexp(at_draws, b=1 / len(draws), where=~jnp.isnan(at_draws))
        stranded = weights @ (at_particles < plain + math.log(RARE))
        solution = solve(at_particles, weights, at_draws)
        mismatch = _mismatch(particles.position, weights, draws, solution)
        return Bridged(estimate_of(solution, weights, families), jnp.isnan(found).mean(), stranded, mismatch), plain

    halves = zip(jax.lax.map(of_half, jnp.arange(2)), (multiple, 1, multiple), strict=True)
    references = [jnp.concatenate([x[0], x[1][:, n % 2 * each :]], 1) for x, each in halves]
    ((logs, variances), *checks), plain = jax.lax.map(against, references)
    # Wrong shares of modes bias a bridge, but not plain importance sampling from the same draws.
    refined = variances[-1] + (logs[-1] - plain[-1]) ** 2
    is_better = jnp.isfinite(variances[0]) & (refined < variances[0] / _FAR_BETTER)
    estimate = Estimate(jnp.where(is_better, logs[-1], logs[0]), jnp.where(is_better, refined, variances[0]))
    return Bridged(estimate, *(check[0] for check in checks))


class Solution(NamedTuple):
    """The log of the constant, each point's share of its side of the bridge, and whether enough points have one."""

    log: Array
    of_particles: Array
    of_draws: Array
    overlaps: Array


def estimate_of(solution: Solution, weights: Array, families: Array) -> Estimate:
    """With a variance, which is infinite without overlap. ``families`` label dependent particles."""
    log, of_particles, of_draws, overlaps = solution
    variance = jnp.sum((of_draws - 1 / len(of_draws)) ** 2) + grouped_variance(of_particles - weights, families)
    is_usable = overlaps & jnp.isfinite(log + variance)
    return Estimate(jnp.where(is_usable, log, 0), jnp.where(is_usable, variance, np.inf))


def _mismatch(positions: Array, weights: Array, draws: Array, solution: Solution) -> Array:
    """Under the bridge's weights, both sets of points stand for one density, so their moments must agree."""
    mean, sd, _ = standardised(positions, weights)

    def moments(points: Array, shares: Array) -> Array:
        z = jnp.clip(jnp.nan_to_num((points - mean) / sd), -4, 4)
        return shares @ jnp.hstack([z, z**2 / 2])

    gaps = abs(moments(positions, solution.of_particles) - moments(draws, solution.of_draws))
    chance = _CHANCE * jnp.sqrt(jnp.sum(solution.of_particles**2) + jnp.sum(solution.of_draws**2))
    return jnp.where(solution.overlaps, jnp.max(gaps - chance, initial=0), 0)


def solve(at_particles: Array, weights: Array, at_draws: Array) -> Solution:
    """Find the target's normalising constant over the reference's.

    Both ``at_`` arrays hold log target - log reference: at the target's particles, and at the reference's draws.
    """
    at_particles = jnp.where(weights > 0, at_particles, 0)
    at_draws = jnp.where(jnp.isnan(at_draws), -np.inf, at_draws)
    shift = at_particles[jnp.argmax(weights)]
    at_particles, at_draws = at_particles - shift, at_draws - shift

    def terms(log_constant: Array) -> tuple[Array, Array]:
        middle = log_constant + math.log(len(at_draws) / len(weights))
        return jax.nn.log_sigmoid(at_draws - middle), jax.nn.log_sigmoid(middle - at_particles)

    def improve(_: Array, log_constant: Array) -> Array:
        from_draws, from_particles = terms(log_constant)
        gain = jax.nn.logsumexp(from_draws) - jax.nn.logsumexp(from_particles + jnp.log(weights))
        return log_constant + gain - math.log(len(weights))

    log_constant = jax.lax.fori_loop(0, _ITERATIONS, improve, jnp.zeros(()))
    from_draws, from_particles = terms(log_constant)
    of_draws, of_particles = jax.nn.softmax(from_draws), jax.nn.softmax(from_particles + jnp.log(weights))
    overlaps = jnp.maximum(jnp.sum(of_draws**2), jnp.sum(of_particles**2)) < 1 / 20
    return Solution(log_constant + shift, of_particles, of_draws, overlaps)
