"""One result out of a filter's earlier result and its continuation, for ``extend``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import AnyArray, Array, warn
from numpyro_gess.infer.model.scan.resuming import refuse_overrun
from numpyro_gess.infer.model.traced import restructured
from numpyro_gess.infer.results import FilterResult
from numpyro_gess.infer.runtime.compilation.compiled import has_tracers, is_staging
from numpyro_gess.infer.runtime.growing import appended
from numpyro_gess.infer.state_space.assembly import LAG_SIGNALS, Joint, by_site
from numpyro_gess.smc.genealogy import effective_families
from numpyro_gess.stats.read.groups import SERIES


def joined(earlier: FilterResult, later: FilterResult, joint: Joint) -> FilterResult:
    """In NumPy where it can be, since JAX would compile, and keep, a program for each length."""
    is_traced = is_staging() or has_tracers((earlier, later))
    _check(earlier, later, joint)
    xp: Any = jnp if is_traced else np
    time_axis = later.log_weights.ndim - 1

    def join(old: Any, new: Any, axis: int = time_axis) -> Any:
        return jax.tree.map(
            lambda a, b: jnp.concatenate([a, b], axis) if is_traced else appended(a, b, axis),
            restructured(old, new),
            new,
        )

    history, own = earlier.history, xp.asarray(earlier.state.last_increment)[..., None]
    increments = xp.asarray(history.log_evidence_increment)
    # The sites after the scan now come after the new steps, so their weight leaves the old last step.
    if is_traced or not np.array_equal(increments[..., -1:], own):
        history = replace(history, log_evidence_increment=xp.concatenate([increments[..., :-1], own], -1))
    fields: dict[str, Any] = {
        "observed": {name: join(earlier.observed[name], later.observed[name], 0) for name in joint.step_data},
        "history": join(history, later.history),
        **{name: join(getattr(earlier, name), getattr(later, name)) for name in SERIES},
        "signals": {name: _together(xp, x, earlier.signals.get(name, 0)) for name, x in later.signals.items()},
    }
    if earlier.by_unit and later.by_unit:
        least = xp.minimum(earlier.by_unit["least_gess"], later.by_unit["least_gess"])
        fields["by_unit"] = later.by_unit | {"least_gess": least}
    else:
        fields["signals"] |= {name: later.signals[name] for name in LAG_SIGNALS}  # they cover the earlier steps already
    if counts := [run.signals["num_nan"] for run in (earlier, later) if "num_nan" in run.signals]:
        fields["signals"]["num_nan"] = xp.asarray(counts).max(0)
    if earlier.state.variance is None:  # a result of 0.1.0 has no variance to carry on, only its history's error
        fields["log_evidence_se"] = _together(xp, later.log_evidence_se, earlier.log_evidence_se)
    fields = fields if is_traced else jax.device_put(fields)
    fields["guided"] = tuple(dict.fromkeys(earlier.guided + later.guided))
    result = replace(later, **{**fields, "observed": later.observed | fields["observed"]})
    return result if joint.origin is None else _with_whole_paths(xp, earlier, result, xp.asarray(joint.origin))


def _check(earlier: FilterResult, later: FilterResult, joint: Joint) -> None:
    refuse_overrun(joint.overruns)
    if earlier.history.keys() != later.history.keys():
        raise ValueError('extend needs guide="auto" if and only if the result was twisted by it')
    for name in () if has_tracers((earlier.observed, later.observed)) else joint.first_data:
        if not np.array_equal(earlier.observed.get(name, ()), later.observed[name], equal_nan=True):
            raise ValueError(
                f"site {name!r} has new data, but extend skips all before the scan; observe it in the step"
            )
    for name in joint.step_data:
        old, new = (jax.tree.map(lambda x: x.shape[1:], result.observed.get(name)) for result in (earlier, later))
        if old != new:
            raise ValueError(f"extend got data of shape {new} for each step at site {name!r}, but so far it was {old}")
    # A latent that keeps its shape for data of another length has no entry per step. For the same length it may.
    if joint.series_like and earlier.history.gess.shape == later.history.gess.shape:
        if scanned := [name for name, is_scanned in joint.series_like.items() if is_scanned.any()]:
            raise ValueError(f"extend cannot renew {scanned}, drawn for all steps before the scan; draw in the step")
        warn(f"extend keeps the values of {list(joint.series_like)}; if they have an entry per step, draw in the step")


def _together(xp: Any, signal: Any, earlier: Any) -> AnyArray:
    """Errors add in squares. A flag stays set, and a hash changes."""
    combine = xp.hypot if signal.dtype.kind == "f" else xp.add
    return combine(xp.asarray(signal), xp.asarray(earlier, signal.dtype))


def _with_whole_paths(xp: Any, earlier: FilterResult, later: FilterResult, origin: AnyArray) -> FilterResult:
    """``origin`` is each particle's ancestor in ``earlier``."""
    rows = (origin,) if origin.ndim == 1 else (xp.arange(len(origin))[:, None], origin)

    def join(old: Any, new: Any) -> Any:
        return jax.tree.map(
            lambda a, b: xp.concatenate([xp.asarray(a)[rows], b], origin.ndim), restructured(old, new), new
        )

    old = earlier.state.path_ancestors
    if old is None:  # 0.1.0 kept the first ancestors only, which are the fewest
        old = xp.repeat(xp.asarray(earlier.lineage, np.int32)[..., None], earlier.history.gess.shape[-1], -1)
    ancestors = join(old, later.state.path_ancestors)
    paths = {name: join(earlier.samples[name], later.samples[name]) for name in later.filtered_mean}
    length = ancestors.shape[-1]
    padded = xp.pad(ancestors, [(0, 0)] * origin.ndim + [(0, 2 ** length.bit_length() - length)])  # to compile seldom
    counts = xp.asarray(_families_by_step(padded, later.log_weights))[..., :length]
    counts = {name: by_site(counts, path, origin.ndim - 1) for name, path in paths.items()}
    paths, counts, ancestors = jax.device_put((paths, counts, ancestors))
    return replace(
        later,
        samples=later.samples | paths,
        effective_draws=later.effective_draws | counts,
        state=later.state._replace(path_ancestors=ancestors),
    )


@jax.jit
def _families_by_step(ancestors: Array, log_weights: Array) -> Array:
    if log_weights.ndim > 1:
        return jax.vmap(_families_by_step)(ancestors, log_weights)
    return jax.vmap(effective_families, (1, None))(ancestors, jax.nn.softmax(log_weights))
