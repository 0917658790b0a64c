"""Backward sampling: each path looks for another ancestor at each time, by Metropolis steps from its own.

A path's sampled sites are held fixed. If they lead from a candidate to another carry than before, the path's future
would change, so the candidate has probability 0. That one test makes the method valid for any model.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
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
_INHERITED = "what the step reads of the latents before the scan"


class Paths(NamedTuple):
    """``values`` and ``outputs`` are ``(N, T, ...)``; ``carry`` is the last one, and ``lineage`` the first ancestor.

    ``barring`` has the share of the candidates that each part of the carry ruled out.
    """

    values: dict[str, Array]
    outputs: Any
    carry: Any
    lineage: Array
    last_index: Array
    effective_draws: dict[str, Array]
    signals: dict[str, Array]
    barring: dict[str, Array]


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
                _by_name(carry) | {_INHERITED: model.inheritance(lineage)},
                log_density,
                (parents, record.values, output if keeps_outputs else None),
            )

        futures, log_density, outcomes = jax.vmap(step_from)(choices)
        agree = {name: _like_the_first(part, choices.shape) for name, part in futures.items()}
        is_open = reduce(operator.and_, agree.values())
        is_open &= not any(site.is_improper for site in model.one_step.latents.values())  # these have no density
        pick = backward.metropolis(jax.random.fold_in(key, t), jnp.where(is_open, log_density, -np.inf))
        # Deterministic sites may read the ancestor, so they are those of the one that was picked.
        parent, *kept = jax.tree.map(
            lambda leaf: jax.lax.select_n(jnp.broadcast_to(pick, leaf.shape[:0:-1]).T, *leaf), outcomes
        )
        barred = jax.tree.map(lambda flags: 1 - flags[1:].mean(), (is_open, agree))
        return parent, (kept, backward.collisions(index), barred)

    def paths(index: Array, backward_steps: Any) -> Paths:
        later, collisions, barred = jax.tree.map(lambda leaf: leaf[::-1], backward_steps)
        first = jax.tree.map(lambda leaf: take(leaf, index)[:, None], [at(0).values, at(0).output])
        values, outputs = jax.tree.map(lambda a, b: jnp.concatenate([a, jnp.swapaxes(b, 0, 1)], 1), first, later)
        collisions = jnp.append(backward.collisions(index), collisions)
        barred, barring = jax.tree.map(lambda shares: shares.sum() / max(len(shares), 1), barred)
        return Paths(
            values,
            outputs,
            jax.tree.map(lambda leaf: take(leaf, last_index), at(-1).carry),
            take(at(0).lineage, index),
            last_index,
            jax.tree.map(lambda x: backward.effective_draws(x, collisions), values),
            {"barred": barred, "fewest_ancestors": 1 / collisions.max()},
            barring,
        )

    last_index, times = backward.last_indices(key, at(-1).weights), jnp.arange(model.length - 1, 0, -1)
    return Scan(step_back, last_index, times, lambda *ended: finish(paths(*ended)), (FORWARD_SHARE, 1))


def _by_name(carry: Any) -> dict[str, Array]:
    return {f"carry{jax.tree_util.keystr(path)}": leaf for path, leaf in jax.tree.leaves_with_path(carry)}


def _like_the_first(tree: Any, shape: tuple[int, ...]) -> Array:
    """For leaves of ``shape`` (choices, paths) and more: which equal those of a path's first choice."""
    is_same = jnp.ones(shape, bool)
    for leaf in jax.tree.leaves(tree):
        rows = leaf.reshape(*shape, leaf[0, 0].size)
        is_same &= jnp.all((rows == rows[0]) | (jnp.isnan(rows) & jnp.isnan(rows[0])), -1)
    return is_same


def described(result: FilterResult, paths: Paths) -> FilterResult:
    """With what the errors and the verdict need to know of the paths."""
    return replace(
        result,
        method=METHOD,
        families=paths.last_index[None],
        effective_draws=result.effective_draws | paths.effective_draws,
        signals=result.signals | paths.signals,
    )


def refuse_if_stuck(result: FilterResult, barring: Mapping[str, Array]) -> None:
    barred, fewest = result.signals["barred"], result.signals["fewest_ancestors"]
    n = result.log_weights.shape[-1]
    if has_tracers(barred) or np.mean(barred) < 0.9 or np.sum(fewest) >= min(_FEWEST_DRAWS, n / 10):
        return
    parts = [name for name, share in barring.items() if np.mean(share) > 0.5] or ["the carry as a whole"]
    cures = [cure for cure in result.cures if "auto" in cure]
    raise ValueError(
        f"smooth cannot switch ancestors in this model, because of {' and '.join(parts)}. The next carry may depend on "
        "the last one only through sampled sites, which a non-centred state, a lag or a running total does not. The "
        f"filter's own paths are valid, but about {np.sum(fewest):.0f} of them are left. Give the filter "
        f"{' or '.join([*cures, 'lag=20, for fixed-lag smoothing'])}; or sample the state itself, as in "
        "x = sample('x', Normal(x, scale)), and pass parameters as arguments; or use far more particles"
    )
