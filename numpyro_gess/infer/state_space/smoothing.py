"""Backward sampling: each path looks for another ancestor at each time, by Metropolis steps from its own.

A path's sampled sites are held fixed. If they lead from a candidate to another carry than before, the path's future
would change, so the candidate has probability 0. That one test makes the method valid for any model.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.model.site_record import total
from numpyro_gess.infer.results import FilterResult
from numpyro_gess.infer.runtime.compilation.compiled import has_tracers
from numpyro_gess.infer.runtime.driving.loops import Scan
from numpyro_gess.infer.state_space.collectors import Population
from numpyro_gess.infer.state_space.dynamics import Dynamics
from numpyro_gess.smc import backward
from numpyro_gess.smc.kernel import take

METHOD = "smoother"
FORWARD_SHARE = 0.4  # of the time
_FEWEST_DRAWS = 100


class Paths(NamedTuple):
    """``values`` and ``outputs`` are ``(N, T, ...)``; ``carry`` is the last one, and ``lineage`` the first ancestor.

    By step: the chance that two paths share a particle, and the share of candidates that were ``barred``.
    """

    values: dict[str, Array]
    outputs: Any
    carry: Any
    lineage: Array
    last_index: Array
    collisions: Array
    barred: Array


def backwards(
    key: Array, steps_key: Array, dynamics: Dynamics, populations: Population, finish: Callable[[Paths], Any]
) -> Scan:
    model, n, keeps_outputs = dynamics.scorer, dynamics.n, dynamics.model.ending.needs_outputs
    key = jax.random.fold_in(key, 2**31 - 1)

    def at(t: Array | int) -> Population:
        return jax.tree.map(lambda leaf: leaf[t], populations)

    def step_back(index: Array, t: Array) -> tuple[Array, Any]:
        before, now = at(t - 1), at(t)
        choices = backward.candidates(jax.random.fold_in(key, t), before.weights, take(before.ancestors, index))
        given = {name: take(now.values[name], index) for name in model.one_step.latents}
        noise_key = dynamics.noise_key(jax.random.fold_in(steps_key, t))

        def step_from(parents: Array) -> tuple[Any, Array, Any]:
            carry, lineage = jax.tree.map(lambda leaf: take(leaf, parents), (before.carry, before.lineage))
            carry, output, record = model.step(noise_key, t, carry, lineage, given, rows=index)
            is_inside = reduce(operator.and_, record.inside.values(), jnp.ones(n, bool))
            log_density = jnp.where(is_inside, total(record.log_densities()), -np.inf)
            return (
                (carry, model.inheritance(lineage)),
                log_density,
                (parents, record.values, output if keeps_outputs else None),
            )

        futures, log_density, outcomes = jax.vmap(step_from)(choices)
        is_open = _like_the_first(futures, choices.shape)
        is_open &= not any(site.is_improper for site in model.one_step.latents.values())  # these have no density
        pick = backward.metropolis(jax.random.fold_in(key, t), jnp.where(is_open, log_density, -np.inf))
        # Deterministic sites may read the ancestor, so they are those of the one that was picked.
        parent, *kept = jax.tree.map(
            lambda leaf: jax.lax.select_n(jnp.broadcast_to(pick, leaf.shape[:0:-1]).T, *leaf), outcomes
        )
        return parent, (kept, (backward.collisions(index), 1 - is_open[1:].mean()))

    def paths(index: Array, backward_steps: Any) -> Paths:
        later, counts = jax.tree.map(lambda leaf: leaf[::-1], backward_steps)
        first = jax.tree.map(lambda leaf: take(leaf, index)[:, None], [at(0).values, at(0).output])
        values, outputs = jax.tree.map(lambda a, b: jnp.concatenate([a, jnp.swapaxes(b, 0, 1)], 1), first, later)
        return Paths(
            values,
            outputs,
            jax.tree.map(lambda leaf: take(leaf, last_index), at(-1).carry),
            take(at(0).lineage, index),
            last_index,
            *map(jnp.append, jnp.array([backward.collisions(index), 0]), counts),
        )

    last_index, times = backward.last_indices(key, at(-1).weights), jnp.arange(model.length - 1, 0, -1)
    return Scan(step_back, last_index, times, lambda *ended: finish(paths(*ended)), (FORWARD_SHARE, 1))


def _like_the_first(tree: Any, shape: tuple[int, ...]) -> Array:
    """For leaves of ``shape`` (choices, paths) and more: which equal those of a path's first choice."""
    is_same = jnp.ones(shape, bool)
    for leaf in jax.tree.leaves(tree):
        rows = leaf.reshape(*shape, leaf[0, 0].size)
        is_same &= jnp.all((rows == rows[0]) | (jnp.isnan(rows) & jnp.isnan(rows[0])), -1)
    return is_same


def described(result: FilterResult, paths: Paths) -> FilterResult:
    """With what the errors and the verdict need to know of the paths."""
    counts = jax.tree.map(lambda x: backward.effective_draws(x, paths.collisions), paths.values)
    return replace(
        result,
        method=METHOD,
        families=paths.last_index[None],
        effective_draws={**result.effective_draws, **counts},
        signals={
            **result.signals,
            "barred": paths.barred.sum() / max(len(paths.barred) - 1, 1),
            "fewest_ancestors": 1 / paths.collisions.max(),
        },
    )


def refuse_if_stuck(result: FilterResult) -> None:
    barred, fewest = result.signals["barred"], result.signals["fewest_ancestors"]
    n = result.log_weights.shape[-1]
    if has_tracers(barred) or np.mean(barred) < 0.9 or np.sum(fewest) >= min(_FEWEST_DRAWS, n / 10):
        return
    raise ValueError(
        "smooth cannot switch ancestors in this model: the step reads a latent from before the scan, or its next carry "
        "depends on the last one other than through sampled sites (a non-centred state, a lag, a running total). The "
        f"filter's own paths are valid, but about {np.sum(fewest):.0f} of them are left. Sample the state itself, "
        "as in x = sample('x', Normal(x, scale)), and pass parameters as arguments; or use far more particles, or PMMH"
    )
