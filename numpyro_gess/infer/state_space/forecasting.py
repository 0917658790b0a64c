"""Simulating states and observations beyond the data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import as_key
from numpyro_gess.infer.model import resuming
from numpyro_gess.infer.model.site_record import Program
from numpyro_gess.infer.model.split_scan import take_apart
from numpyro_gess.infer.results import FilterResult
from numpyro_gess.infer.runtime import memory
from numpyro_gess.infer.runtime.compiled import Compiled, has_tracers
from numpyro_gess.infer.state_space.dynamics import Statics
from numpyro_gess.infer.state_space.restarts import RestartCheck
from numpyro_gess.smc.kernel import take
from numpyro_gess.smc.resampling import systematic
from numpyro_gess.stats.groups import refuse_to_pool


class Present(NamedTuple):
    """Weighted particles after the last observation. ``lineage`` indexes the ``statics``."""

    statics: Statics
    lineage: Array
    carry: Any
    log_weights: Array


class Simulated(NamedTuple):
    draws: dict[str, Array]
    overruns: Array | None
    steps: Array


class Forecaster:
    """A sampler's ``forecast``, with what it has compiled."""

    def __init__(self, compile_: Callable[..., Compiled], model: Callable[..., Any], params: Any) -> None:
        self._simulate = compile_(partial(simulate, model, dict(params or {})))
        self._check_restarts = RestartCheck(model, params, draws_observations=True)

    def __call__(self, result: FilterResult, key: Array, args: tuple, kwargs: dict) -> dict[str, Array]:
        if not isinstance(result, FilterResult) or not hasattr(result.state, "present"):
            raise TypeError(f"forecast needs the result of a filter or of SMC2, got {type(result).__name__}")
        refuse_to_pool(result)
        has_runs = result.log_weights.ndim > 1
        present = jax.vmap(type(result.state).present)(result.state) if has_runs else result.state.present()
        inputs, past = (as_key(key), present, result.log_evidence), result.history.gess.shape[-1]
        with resuming.explaining_invalid_priors():
            draws, overruns, steps = self._simulate(inputs, args, kwargs, past=past)
        resuming.refuse_overrun(overruns)
        self._check_restarts(args, kwargs, steps.shape[-1], past)
        for name, series in () if has_tracers(draws) else draws.items():
            for leaf in jax.tree.leaves(series):
                if np.isnan(leaf).any():
                    step = np.nonzero(np.isnan(leaf))[1 + has_runs].min()
                    raise ValueError(
                        f"the forecast of {name!r} is NaN at step {step} of the future: a covariate is missing, or a "
                        "parameter invalid. To feed an observation back, use the value that numpyro.sample returns"
                    )
        return draws


def simulate(
    model: Callable[..., Any],
    params: Mapping[str, Any],
    inputs: tuple[Array, Present, Array],
    args: tuple,
    kwargs: dict,
    past: int,
) -> Simulated:
    (key, present, log_evidence), program = inputs, Program(model, args, kwargs, params)
    if log_evidence.ndim == 0:
        return _simulate_run(program, past, key, present)
    # Runs are drawn in proportion to their evidence, so that all draws together are equally weighted.
    choose, key = jax.random.split(key)
    runs = jax.tree.map(lambda leaf: take(leaf, systematic(choose, log_evidence)), present)
    return jax.lax.map(lambda row: _simulate_run(program, past, *row), (jax.random.split(key, len(log_evidence)), runs))


def _simulate_run(program: Program, past: int, key: Array, present: Present) -> Simulated:
    choose, shuffle, noise = jax.random.split(key, 3)
    n, statics = len(present.log_weights), present.statics
    model = take_apart(program, jax.random.split(statics.key_or(noise))[0], n, statics.model, draws_observations=True)
    # For any other horizon, such a latent no longer fits its site.
    if used := [name for name in model.scanned if model.length == past and past in statics.model[name].shape[1:]]:
        raise ValueError(f"forecast cannot renew {used}, drawn for all steps before the scan; draw in the step")
    size = n * model.length * memory.size_of(model.step_shapes.record.values)
    memory.require_memory(size, f"{n:,} forecasts of {model.length:,} steps", "forecast fewer steps")
    if jax.tree.map(jnp.shape, model.carry) != jax.tree.map(jnp.shape, present.carry):
        raise ValueError("the model's carry has another shape with these arguments than in the result")
    chosen = jax.random.permutation(shuffle, systematic(choose, present.log_weights))
    lineage = take(present.lineage, chosen)
    start = jax.tree.map(lambda leaf, like: take(leaf, chosen).astype(like.dtype), present.carry, model.carry)

    def advance(carry: Any, t: Array) -> tuple[Any, dict[str, Array]]:
        stepped = model.step(jax.random.fold_in(noise, t), t, carry, lineage)
        return stepped.carry, stepped.record.values

    draws = jax.lax.scan(advance, start, steps := jnp.arange(model.length))[1]
    return Simulated(jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), draws), model.overruns(start), steps)
