"""Simulating states and observations beyond the data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array, warn
from numpyro_gess.draws.counters import as_key
from numpyro_gess.infer.model.distributions import subclasses
from numpyro_gess.infer.model.scan import resuming
from numpyro_gess.infer.model.scan.split_scan import take_apart
from numpyro_gess.infer.model.site_record import Program
from numpyro_gess.infer.model.traced import restructured
from numpyro_gess.infer.results import FilterResult, require_same_precision
from numpyro_gess.infer.runtime import memory
from numpyro_gess.infer.runtime.compilation.compiled import Compiled, has_tracers
from numpyro_gess.infer.state_space.dynamics import Statics
from numpyro_gess.infer.state_space.restarts import RestartCheck
from numpyro_gess.smc.kernel import take
from numpyro_gess.smc.resampling import systematic
from numpyro_gess.stats.read.groups import refuse_to_pool

_LONG_PAST = 2**31
_OTHER_DATA = (
    "the model is conditioned on {} steps, as many as were fitted, so the forecast starts after them. They are not the "
    "fitted data, and have no effect; to take in new data, use extend"
)
_DATA_IN_FRONT = (
    "the arguments start with data, which have no effect: all {} steps of the forecast come after the {} that were "
    "fitted. Pass the future only, or condition a longer scan on the whole fitted series"
)


class Present(NamedTuple):
    """Weighted particles after the last observation. ``lineage`` indexes the ``statics``."""

    statics: Statics
    lineage: Array
    carry: Any
    log_weights: Array


class Simulated(NamedTuple):
    """``steps`` are those of the scan that were simulated, and ``data`` is what the arguments give its first ones.

    ``log_ratios`` has the largest weight that a site's draws would have needed. The keys of ``undrawn`` name the
    observations that cannot be drawn. ``ends_early`` says that conditioned data stop partway through the scan.
    """

    draws: dict[str, Array]
    overruns: Array | None
    steps: Array
    data: dict[str, Array]
    log_ratios: dict[str, Array]
    undrawn: dict[str, None]
    ends_early: Array


class Forecaster:
    """A sampler's ``forecast``, with what it has compiled."""

    def __init__(self, compile_: Callable[..., Compiled], model: Callable[..., Any], params: Any) -> None:
        self._simulate = compile_(partial(simulate, model, dict(params or {})))
        self._check_restarts = RestartCheck(model, params, draws_observations=True)

    def __call__(self, result: FilterResult, key: Array, args: tuple, kwargs: dict) -> dict[str, Array]:
        if isinstance(result, FilterResult) and result.state is None:
            raise ValueError("forecast needs the filter's state, which result.save keeps and to_arviz() does not")
        if not isinstance(result, FilterResult) or not hasattr(result.state, "present"):
            raise TypeError(f"forecast needs the result of a filter or of SMC2, got {type(result).__name__}")
        refuse_to_pool(result)
        require_same_precision(result)
        has_runs = result.log_weights.ndim > 1
        present = jax.vmap(type(result.state).present)(result.state) if has_runs else result.state.present()
        inputs, past = (as_key(key), present, result.log_evidence), result.history.gess.shape[-1]
        with resuming.explaining_invalid_priors():
            # Any past that is longer than the scan gives the same program, which so serves after each extend.
            simulate = self._simulate.bound(inputs, args, kwargs, past=_LONG_PAST)
            is_long = past > simulate.shapes.steps.shape[-1]
            future = simulate(inputs) if is_long else self._simulate(inputs, args, kwargs, past=past)
        resuming.refuse_overrun(future.overruns)
        if wrong := [
            name for name, x in future.log_ratios.items() if has_tracers(x) or subclasses.needs_weights(x).any()
        ]:
            raise ValueError(f"forecast cannot draw {wrong}: give its class a sample method that follows its log_prob")
        if future.undrawn:
            warn(f"{list(future.undrawn)} cannot be drawn, so the forecast leaves it out")
        if has_tracers(future):
            return future.draws
        data = {name: np.asarray(x)[0 if has_runs else ...] for name, x in future.data.items()}
        horizon = future.steps.shape[-1]
        if np.min(future.steps) > 0:
            if not _starts_with(data, result.observed, past):
                warn(_OTHER_DATA.format(past))
        elif np.any(future.ends_early) or (horizon > past and _starts_with(data, result.observed, past)):
            warn(_DATA_IN_FRONT.format(horizon, past))
        else:
            self._check_restarts(args, kwargs, horizon, past)
        _refuse_nan(future.draws, time_axis=1 + has_runs)
        return future.draws


def _starts_with(data: Mapping[str, np.ndarray], fitted: Mapping[str, Any], past: int) -> bool:
    """Whether some site is given the data that it was fitted to, in its first ``past`` steps."""
    pairs = [(x[:past], np.asarray(fitted[name])) for name, x in data.items() if name in fitted]
    return any(np.array_equal(new, old, equal_nan=True) and not np.isnan(old).all() for new, old in pairs)


def _refuse_nan(draws: Mapping[str, Any], time_axis: int) -> None:
    for name, series in draws.items():
        for leaf in jax.tree.leaves(series):
            if np.isnan(leaf).any():
                step = np.nonzero(np.isnan(leaf))[time_axis].min()
                raise ValueError(
                    f"the forecast of {name!r} is NaN at step {step} of the future: a covariate is missing, or a "
                    "parameter is invalid, as for the root of a state below 0, which the model must then clip. To feed "
                    "an observation back, use the value that numpyro.sample returns"
                )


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
    # NumPyro's idiom conditions a longer scan on the fitted series. The particles have taken those steps already.
    first = past if past in model.one_step.short_series else 0
    horizon = model.length - first
    size = n * horizon * memory.size_of(model.step_shapes.record.values)
    memory.require_memory(size, f"{n:,} forecasts of {horizon:,} steps", "forecast fewer steps")
    present = present._replace(carry=restructured(present.carry, model.carry))
    if jax.tree.map(jnp.shape, model.carry) != jax.tree.map(jnp.shape, present.carry):
        raise ValueError("the model's carry has another shape with these arguments than in the result")
    chosen = jax.random.permutation(shuffle, systematic(choose, present.log_weights))
    lineage = take(present.lineage, chosen)
    start = model.typed(jax.tree.map(lambda leaf: take(leaf, chosen), present.carry))

    def advance(carry: Any, t: Array) -> tuple[Any, Any]:
        carry, _, record = model.step(jax.random.fold_in(noise, t - first), t, carry, lineage)
        return carry, (record.values, record.log_ratio)

    def data_at(t: Array) -> dict[str, Array]:
        one = jax.tree.map(lambda leaf: leaf[:1], (start, lineage))
        return jax.tree.map(lambda leaf: leaf[0], model.step(noise, t, *one).record.observed)

    draws, log_ratios = jax.lax.scan(advance, start, steps := jnp.arange(first, model.length))[1]
    return Simulated(
        draws=jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), draws),
        overruns=resuming.overruns(model.one_step.traced, start, horizon),
        steps=steps,
        data=jax.lax.map(data_at, jnp.arange(min(past, model.length))),
        log_ratios=jax.tree.map(lambda x: abs(x).max(), log_ratios),
        undrawn=dict.fromkeys(model.one_step.undrawn),
        ends_early=jnp.asarray(any(model.one_step.short_series)),
    )
