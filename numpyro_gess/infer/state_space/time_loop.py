"""One run of a particle filter: the loop over time, its summaries, and the sites after the scan."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.model.site_record import total
from numpyro_gess.infer.results import FilterResult, History, criterion_fields
from numpyro_gess.infer.runtime import failures
from numpyro_gess.infer.state_space.dynamics import Dynamics, Statics
from numpyro_gess.smc import kernel
from numpyro_gess.smc.criterion import CriterionLike
from numpyro_gess.smc.kernel import take
from numpyro_gess.smc.resampling import Resampler


class FilterState(NamedTuple):
    """What a later run continues from: the kernel's state, without the sites after the scan."""

    kernel: kernel.State
    statics: Statics
    last_ancestors: Array
    last_increment: Array


class Run(NamedTuple):
    """``origin`` says which particle of the previous result each one descends from (with paths only)."""

    result: FilterResult
    step_data: dict[str, Array]
    origin: Array | None
    step_faults: dict[str, Array]
    ending_faults: dict[str, Array]
    static_survivors: dict[str, Array]


def run_filter(
    key: Array,
    dynamics: Dynamics,
    previous: FilterState | None,
    *,
    criterion: CriterionLike,
    resampler: str | Resampler,
    keep_paths: bool,
    diagnose: bool,
    tick: Callable[[Array], None],
) -> Run:
    model, n = dynamics.model, dynamics.n
    ending = model.ending()
    if ending.needs_outputs and (previous or not keep_paths):
        raise ValueError(
            "a site after the scan reads the scan's stacked outputs, which takes keep_paths=True "
            "and cannot be continued with extend"
        )
    steps_key, ending_key = jax.random.split(key)
    state = previous.kernel if previous else kernel.init(key, dynamics.feynman_kac, n)
    times = jnp.arange(model.length)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(steps_key, state.num_steps + times)

    def advance(carried: tuple[kernel.State, Any], inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        step_key, t = inputs
        state, info = kernel.step(
            step_key, carried[0], dynamics.feynman_kac, t, criterion=criterion, resampler=resampler
        )
        tick(t)
        fresh = info.particles.fresh
        record = {
            "history": History(info.gess, info.resampled, info.log_evidence_increment, info.num_unique),
            "moments": _moments(fresh.values, info.weights),
            "data": _first(fresh.observed),
            "paths": (info.ancestors, fresh.values, fresh.output if ending.needs_outputs else None)
            if keep_paths
            else None,
            "faults": failures.site_faults(fresh.terms) if diagnose else {},
        }
        last = _Last(info.particles.carry, info.particles.lineage, fresh.values, info.log_weights, info.ancestors)
        return (state._replace(particles=state.particles._replace(fresh=None)), last), record

    values = jax.tree.map(lambda leaf: jnp.zeros((n, *leaf.shape), leaf.dtype), model.one_step.record.values)
    blank = _Last(state.particles.carry, state.particles.lineage, values, state.log_weights, jnp.zeros(n, np.int32))
    (state, last), steps = jax.lax.scan(advance, (state, blank), (keys, times))

    values, outputs, origin = last.values, None, None
    if keep_paths:
        origin, (values, outputs) = _trace_back(*steps["paths"])
        origin = previous.last_ancestors[origin] if previous else None
    statics = jax.tree.map(lambda leaf: take(leaf, last.lineage), model.before.values)
    after = ending.run(ending_key, {name: statics[name] for name in model.static_latents}, last.carry, outputs)

    history: History = steps["history"]
    log_weights, log_evidence, failed_step = last.log_weights, state.log_evidence, state.failed_step
    increments = history.log_evidence_increment
    if after.log_likelihood:
        log_weights = kernel.reweighted(log_weights, total(after.log_likelihood))
        gain = jnp.where(failed_step < 0, jax.nn.logsumexp(log_weights), 0)
        gain = jnp.where(gain == np.inf, np.nan, gain)
        log_weights, log_evidence, increments = (log_weights - gain, log_evidence + gain, increments.at[-1].add(gain))
        failed_step = jnp.where(jnp.isfinite(gain), failed_step, state.num_steps)
    result = FilterResult(
        samples={**statics, **values, **after.values},
        log_weights=log_weights + (log_evidence + math.log(n)),
        log_evidence=log_evidence,
        observed=_first({**model.before.observed, **after.observed}),
        method="filter",
        history=History(history.gess, history.resampled, increments, history.num_unique),
        lineage=last.lineage,
        failed_step=failed_step,
        num_steps=state.num_steps,
        has_paths=keep_paths,
        filtered_mean=steps["moments"][0],
        filtered_sd=steps["moments"][1],
        state=FilterState(state, dynamics.statics, last.ancestors, history.log_evidence_increment[-1]),
        **criterion_fields(criterion, n),
    )
    survivors = {}
    if model.persistent:
        family_weights = jnp.zeros(n).at[last.lineage].add(jnp.exp(log_weights))
        survivors = dict.fromkeys(model.persistent, 1 / jnp.sum(family_weights**2))
    return Run(result, steps["data"], origin, steps["faults"], failures.site_faults(after.log_likelihood), survivors)


class _Last(NamedTuple):
    """The latest step before its resampling."""

    carry: Any
    lineage: Array
    values: dict[str, Array]
    log_weights: Array
    ancestors: Array


def _moments(values: dict[str, Array], weights: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    def average(terms: Array) -> Array:
        column = weights.reshape(-1, *[1] * (terms.ndim - 1))
        return jnp.sum(jnp.where(column == 0, 0, column * terms), axis=0)  # a dead particle may hold NaN

    mean = jax.tree.map(average, values)
    return mean, jax.tree.map(lambda x, centre: jnp.sqrt(average((x - centre) ** 2)), values, mean)


def _trace_back(ancestors: Array, *series: Any) -> tuple[Array, Any]:
    """Each final particle's index at the first step, and its path ``(N, T, ...)`` through ``series``."""
    identity = jnp.arange(ancestors.shape[1], dtype=ancestors.dtype)

    def earlier(index: Array, step: Any) -> tuple[Array, Any]:
        parents, values = step
        index = take(parents, index)
        return index, jax.tree.map(lambda leaf: take(leaf, index), values)

    origin, paths = jax.lax.scan(earlier, identity, (ancestors.at[-1].set(identity), series), reverse=True)
    return origin, jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), paths)


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)
