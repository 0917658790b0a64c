"""One result out of a filter's earlier result and its continuation, for ``extend``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array, warn
from numpyro_gess.infer.results import FilterResult
from numpyro_gess.infer.runtime.compiled import has_tracers
from numpyro_gess.infer.state_space.assembly import Joint, effective_draws
from numpyro_gess.smc.kernel import take


def joined(earlier: FilterResult, later: FilterResult, joint: Joint) -> FilterResult:
    time_axis = later.log_weights.ndim - 1
    for name in () if has_tracers((earlier.observed, later.observed)) else joint.first_data:
        if not np.array_equal(earlier.observed.get(name, ()), later.observed[name], equal_nan=True):
            raise ValueError(
                f"site {name!r} has new data, but extend skips all before the scan; observe it in the step"
            )
    # A latent that keeps its shape for data of another length has no entry per step. For the same length it may.
    if joint.series_like and earlier.history.gess.shape == later.history.gess.shape:
        if scanned := [name for name, is_scanned in joint.series_like.items() if is_scanned.any()]:
            raise ValueError(f"extend cannot renew {scanned}, drawn for all steps before the scan; draw in the step")
        warn(f"extend keeps the values of {list(joint.series_like)}; if they have an entry per step, draw in the step")

    def join(old: Any, new: Any, axis: int = time_axis) -> Any:
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis), old, new)

    # The sites after the scan now come after the new steps, so their weight leaves the old last step.
    increments = jnp.asarray(earlier.history.log_evidence_increment).at[..., -1].set(earlier.state.last_increment)
    data = {name: join(earlier.observed[name], later.observed[name], 0) for name in joint.step_data}
    signals = {name: _together(x, earlier.signals.get(name, 0)) for name, x in later.signals.items()}
    # A result of 0.1.0 has no variance to carry on, only the error that its history gives.
    earlier_error = earlier.log_evidence_se if earlier.state.variance is None else 0
    result = replace(
        later,
        observed={**later.observed, **data},
        history=join(replace(earlier.history, log_evidence_increment=increments), later.history),
        filtered_mean=join(earlier.filtered_mean, later.filtered_mean),
        filtered_sd=join(earlier.filtered_sd, later.filtered_sd),
        log_evidence_se=jnp.hypot(later.log_evidence_se, earlier_error),
        signals=signals,
    )
    if joint.origin is None:
        return result
    with_paths = jax.vmap(_with_whole_paths) if time_axis else _with_whole_paths
    whole = with_paths(replace(earlier, observed={}), replace(result, observed={}), joint.origin)
    return replace(whole, observed=result.observed)


def _together(signal: Array, earlier: Any) -> Array:
    """Errors add in squares. A flag stays set, and a hash changes."""
    return (
        jnp.hypot(signal, earlier)
        if jnp.issubdtype(signal.dtype, np.floating)
        else signal + jnp.asarray(earlier, signal.dtype)
    )


def _with_whole_paths(earlier: FilterResult, later: FilterResult, origin: Array) -> FilterResult:
    def join(old: Any, new: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.concatenate([take(a, origin), b], 1), old, new)

    old = earlier.state.path_ancestors
    if old is None:  # 0.1.0 kept the first ancestors only, which are the fewest
        old = jnp.broadcast_to(earlier.lineage[:, None], (len(origin), len(earlier.history.gess))).astype(np.int32)
    ancestors = join(old, later.state.path_ancestors)
    paths = {name: join(earlier.samples[name], later.samples[name]) for name in later.filtered_mean}
    whole = replace(later, samples={**later.samples, **paths}, state=later.state._replace(path_ancestors=ancestors))
    return replace(whole, effective_draws={**later.effective_draws, **effective_draws(whole, (), ancestors)})
