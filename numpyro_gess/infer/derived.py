"""More variables for each draw of a result: functions of it, and predictions from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from numpyro_gess._common import Array, warn
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.distributions import subclasses
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Scope
from numpyro_gess.infer.model.survey import Survey
from numpyro_gess.infer.model.traced import Traced, any_index, one_row, trace
from numpyro_gess.infer.runtime import batches, memory
from numpyro_gess.infer.runtime.compilation.compiled import has_tracers


def mapped(result: Any, fn: Callable[[dict[str, Any]], Mapping[str, Any]]) -> Any:
    draws = _pooled(result)

    def of_draw(draw: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(new := fn(dict(draw)), Mapping) or not all(isinstance(name, str) for name in new):
            raise TypeError(f'fn must return variables by name, such as {{"positive": draw["b"] > 0}}; got {new!r}')
        if taken := [name for name in new if name in draw and new[name] is not draw[name]]:
            raise ValueError(f"the result already has {taken}; give the new variables other names")
        return {name: _as_array(x) for name, x in new.items() if name not in draw}

    if traced := _traced_if_possible(of_draw, draws):
        new = batches.each(traced, draws, most=batches.fitting_size(traced))
        return _with(result, new, {name: traced.reached_from(traced.inputs[0][name]) for name in draws}, traced.outputs)
    draws, count = jax.device_get(draws), result.log_weights.size
    rows = [of_draw(jax.tree.map(lambda x, i=i: x[i], draws)) for i in range(count)]
    return _with(result, jax.tree.map(lambda *values: np.stack(values), *rows))


def _as_array(x: Any) -> Any:
    if isinstance(x, Mapping):
        return {name: _as_array(part) for name, part in x.items()}
    return jnp.asarray(x) if has_tracers(x) else np.asarray(x)


def _traced_if_possible(fn: Callable[[Any], Any], draws: dict[str, Any]) -> Traced | None:
    """JAX would round 64-bit draws, and cannot follow NumPy, SciPy or an ``if``."""
    if has_tracers(draws):
        return trace(fn, one_row(draws))
    if any(x.dtype != jax.dtypes.canonicalize_dtype(x.dtype) for x in jax.tree.leaves(draws) if x.dtype.kind == "f"):
        return None
    try:
        return trace(fn, one_row(draws))
    except Exception:  # a real mistake raises again in the loop
        return None


def predicted(result: Any, key: Array, model: Callable[[], Any]) -> Any:
    survey, draws = Survey.of(model, "model"), _pooled(result)
    given = {name: draws[name] for name in survey.latents if name in draws and name not in result.observed}
    if not given:
        raise ValueError(f"none of the model's latents {list(survey.latents)} is among the draws, {list(draws)}")
    for name in [name for name, x in given.items() if x.shape[1:] != survey.shape_of(name)]:
        if not survey.latents[name].is_discrete:
            raise ValueError(
                f"site {name!r} has shape {survey.shape_of(name)} in the model, and {given[name].shape[1:]} in a draw. "
                "Give new groups or times a site of their own; for a filter's future, use ParticleFilter.forecast"
            )
        del given[name]  # the labels of other rows

    def predict(index: Array, draw: dict[str, Array]) -> tuple[Any, ...]:
        reader = _Predictor(survey.program, Scope(Stream(key, index), draw))
        record = reader.run()
        new = {name: x for name, x in record.values.items() if name not in draw}
        filled = {name: record.observed[name + _FILLED] for name in record.gaps}
        return new, filled, record.num_gaps, record.log_ratio, reader.densities_of_data()

    traced, count = trace(predict, any_index(), one_row(given)), result.log_weights.size
    memory.require_memory(
        count * memory.size_of(traced.shapes), f"predictions at {count:,} draws", "predict fewer rows"
    )

    def run(constants: list[Array], index: Array, rows: dict[str, Array]) -> Any:
        return batches.each(lambda *row: traced.with_constants(constants, *row), index, rows, most=most)

    most, batched = batches.fitting_size(traced), jax.jit(run)
    new, filled, num_gaps, log_ratios, densities = batched(traced.constants, np.arange(count), given)
    if has_tracers(densities) or has_tracers(new):
        return _with(result, new | filled)
    if wrong := [name for name, x in log_ratios.items() if name not in given and subclasses.needs_weights(x).any()]:
        raise ValueError(f"the sample method of {wrong} does not draw from its log_prob, so it cannot predict")
    new |= {name: x for name, x in filled.items() if num_gaps[name].any()}
    if not new:
        raise ValueError("the model leaves no site unobserved; bind the new covariates, and None for the response")
    again = batched(traced.constants, np.arange(count) + count, given)[-1] if densities else {}
    if blind := [name for name, x in again.items() if not np.allclose(x, densities[name], 1e-5, 1e-4, equal_nan=True)]:
        warn(f"the data at {blind} depend on what predict draws, and those draws do not take them into account")
    return _with(result, new)


_FILLED = "\0filled"


class _Predictor(Reader):
    """Also keeps observations with their gaps filled. They travel among the observed, which a scan stacks by time."""

    def filled(self, name: str, fn: dist.Distribution, value: Array, gaps: Array) -> Array:
        whole = self.scope.record.observed[name + _FILLED] = super().filled(name, fn, value, gaps)
        return whole

    def densities_of_data(self) -> dict[str, Array]:
        return {name: x for name, x in self.scope.record.log_likelihood.items() if name not in self.latents}


def _pooled(result: Any) -> dict[str, Any]:
    axes, count = result.log_weights.ndim, result.log_weights.size
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[axes:]), dict(result.samples))


def _with(result: Any, new: dict[str, Any], reach: Mapping[str, set[int]] | None = None, outputs: Any = None) -> Any:
    """A new variable holds no more independent values than the most worn site that may ``reach`` its output."""
    shape, counts = result.log_weights.shape, dict(result.effective_draws)
    for name, x in new.items():
        own = set() if reach is None else set(map(id, jax.tree.leaves(outputs[name])))
        sources = [n for site, n in result.effective_draws.items() if reach is None or reach.get(site, set()) & own]
        counts.pop(name, None)
        if sources and hasattr(x, "shape"):
            least = jnp.hstack([jnp.reshape(n, (math.prod(shape[:-1]), -1)) for n in sources]).min(1)
            counts[name] = jnp.broadcast_to(least.reshape(shape[:-1] + (1,) * (x.ndim - 1)), shape[:-1] + x.shape[1:])
    new = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), new)
    return replace(result, samples={**result.samples, **new}, effective_draws=counts)
