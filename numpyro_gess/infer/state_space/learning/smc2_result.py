"""From the end of an SMC2 loop to a result."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.model import auxiliary_noise
from numpyro_gess.infer.model.scan import panels
from numpyro_gess.infer.model.site_record import total
from numpyro_gess.infer.results import FilterResult, criterion_fields, unnormalised
from numpyro_gess.infer.runtime import failures
from numpyro_gess.infer.runtime.harness import Outcome
from numpyro_gess.infer.state_space import assembly
from numpyro_gess.infer.state_space.collectors import of_first_particle
from numpyro_gess.infer.state_space.dynamics import Statics, terms_of
from numpyro_gess.infer.state_space.forecasting import Present
from numpyro_gess.infer.state_space.learning.appending import Arguments
from numpyro_gess.infer.state_space.learning.panel_filters import PanelFilters
from numpyro_gess.infer.state_space.learning.smc2_loop import ParameterLoop
from numpyro_gess.infer.state_space.learning.smc2_state import LoopState, ParameterParticle
from numpyro_gess.infer.state_space.moments import Moments
from numpyro_gess.infer.state_space.twisting.dynamics import advice
from numpyro_gess.smc import kernel
from numpyro_gess.smc.evidence import bridge
from numpyro_gess.smc.evidence.estimate import Estimate, settled
from numpyro_gess.smc.genealogy import log_evidence_variance, variance_term
from numpyro_gess.smc.resampling import noise_of
from numpyro_gess.stats.read.groups import SERIES

_PRIOR_DRAWS, _FAR_RANK = 4000, 4


class SMC2State(NamedTuple):
    """What ``extend`` and ``forecast`` continue from. ``statics`` are each particle's latents before the scan."""

    run: LoopState
    statics: dict[str, Array]
    arguments: Arguments | None = None

    def present(self) -> Present:
        state = self.run.state
        lineage = jnp.arange(len(state.log_weights))
        return Present(Statics(self.statics, {}), lineage, state.particles.latest.carry, state.log_weights)


def outcome(key: Array, loop: ParameterLoop, run: LoopState) -> Outcome:
    key, prior_key, bridge_key, pit_key = jax.random.split(key, 4)
    run, evidence_variance, evidence_signals = _with_settled_evidence(bridge_key, loop, run)
    state, seen, ending = run.state, run.diagnostics, loop.model.ending
    reads = ending.reads_outputs
    if late := [name for name, does in reads.log_likelihood.items() if does and name not in reads.values]:
        raise ValueError(
            f"{late} read the scan's stacked outputs, but SMC2 keeps no paths; observe in the step, or use PMMH"
        )

    def outside_the_scan(key: Array, particle: ParameterParticle) -> tuple[Any, ...]:
        model = loop.filters.model_of(particle.filter, particle.position, particle.latest)
        lineage, carry = jax.tree.map(lambda leaf: leaf[None], (particle.latest.lineage, particle.latest.carry))
        statics, before = jax.tree.map(lambda leaf: leaf[lineage], (model.statics, model.before))
        after = model.ending.run(key, lineage, statics, carry, None)
        return model.shared, *of_first_particle((statics, before, after))

    parameters, statics, before, after = loop.each(outside_the_scan, jax.random.split(key, loop.n), state.particles)
    last = {name: x for name, x in after.values.items() if not any(jax.tree.leaves(reads.values[name]))}
    result = FilterResult(
        samples={**before.values, **state.particles.latest.values, **last},
        log_weights=state.log_weights - math.log(loop.n),
        log_evidence=jnp.zeros(()),  # the scan's part is added below
        observed={**of_first_particle({**before.observed, **after.observed}), **run.rows.observed},
        method="smc2",
        dependence="genealogy",
        cures=_cures(loop),
        history=run.rows.history,
        lineage=state.particles.lineage,
        failed_step=jnp.where(state.failed_step < 0, -1, run.time - 1),
        num_steps=run.time,
        angles=(*loop.model.angles, *after.angles),
        filtered_mean=run.rows.moments[0],
        filtered_sd=run.rows.moments[1],
        guided=tuple(run.notes.guided or ()),
        **(run.rows.predictions.as_fields(pit_key, loop.n * loop.filters.n) if run.rows.predictions else {}),
        state=SMC2State(run, {**parameters, **statics}),
        signals={
            **evidence_signals,
            "memory": seen.autocorrelation,
            "shift": _shift(run.rows.moments, run.time, loop.filters.parameters.sites, loop.model.angles),
            "log_likelihood_sd": jnp.sqrt(seen.noise),
            "collapsed_filters": jax.nn.softmax(state.log_weights) @ state.particles.filter.has_collapsed,
            "most_collapsed": seen.collapsed,
            "beyond_prior": _beyond_prior(prior_key, loop, state),
            "num_state_particles": jnp.asarray(loop.filters.n),
            "num_filter_runs": seen.filter_runs,
            "num_nan": seen.num_nan,
            "narrow_support": failures.any_applies(run.notes.alerts),
            "rounding_error": jnp.sqrt(seen.rounding + total(of_first_particle({**before.rounding, **after.rounding}))),
        },
        **criterion_fields(loop.criterion, loop.n),
    )
    terms = {name: term for name, term in terms_of(after, {}).items() if not reads.log_likelihood[name]}
    result = assembly.with_last_weight(result, total(terms)) if terms else result
    weights, noise = jnp.exp(result.log_weights), noise_of(loop.resampler)
    result = assembly.with_errors(result, weights, run.ancestry.genealogy, run.ancestry.epoch, seen.variance, noise)
    # The sites after the scan add to the variance as much as they add to that of the weights.
    added = jnp.maximum(variance_term(weights) - variance_term(jax.nn.softmax(state.log_weights)), 0)
    log_evidence = result.log_evidence + state.log_evidence
    result = replace(
        result,
        log_evidence=log_evidence,
        log_evidence_se=jnp.sqrt(evidence_variance + added),
        log_weights=unnormalised(result.log_weights + math.log(loop.n), log_evidence),
        families=_with_collapsed_as_one(result.families, state.particles.filter.has_collapsed),
    )
    gaps = jax.tree.map(jnp.isnan, result.observed)
    gaps |= {name: (gaps[name].T | (jnp.arange(loop.model.length) >= run.time)).T for name in run.rows.observed}
    alerts = run.notes.alerts | auxiliary_noise.empty_sites(gaps)
    return Outcome(result, (run.notes.faults, failures.site_faults(terms)), alerts)


def _cures(loop: ParameterLoop) -> tuple[str, ...]:
    is_panel = isinstance(loop.filters, PanelFilters)
    automatic = advice(loop.model) if loop.filters.guide is None else ()
    apart, more_states = () if is_panel else panels.advice(loop.model), f"num_state_particles={4 * loop.filters.n}"
    return f"num_particles={max(4 * loop.n, 4000)}", *apart, *automatic, more_states


def with_length(series: Any, length: int, axis: int) -> Any:
    """Cut, or padded with zeros. In NumPy, since JAX would compile for each length."""

    def fitted(leaf: Array) -> np.ndarray:
        kept = np.asarray(leaf)[(slice(None),) * axis + (slice(length),)]
        return np.pad(kept, [(0, length - size if i == axis else 0) for i, size in enumerate(kept.shape)])

    return jax.device_put(jax.tree.map(fitted, series))


def trimmed(result: FilterResult, length: int) -> FilterResult:
    """Without the rows of padded steps."""
    run, axis = result.state.run, result.log_weights.ndim - 1
    rows = with_length(run.rows, length, axis)
    return replace(
        result,
        observed=result.observed | with_length({name: result.observed[name] for name in rows.observed}, length, 0),
        history=with_length(result.history, length, axis),
        **with_length({name: getattr(result, name) for name in SERIES}, length, axis),
        state=result.state._replace(run=run._replace(rows=rows)),
    )


def _with_settled_evidence(
    key: Array, loop: ParameterLoop, run: LoopState
) -> tuple[LoopState, Array, dict[str, Array]]:
    """Check the sum of the increments by a bridge. Any change joins the last one, so that they still add up."""
    state, seen, (genealogy, epoch) = run.state, run.diagnostics, run.ancestry
    variance = log_evidence_variance(
        jax.nn.softmax(state.log_weights), genealogy, epoch, seen.variance, noise_of(loop.resampler)
    )
    families = _with_collapsed_as_one(genealogy.families(), state.particles.filter.has_collapsed)
    second = bridge.from_population(
        key,
        loop.target(jnp.where(loop.is_pilot, 0, run.time)),  # nobody reads a pilot's evidence
        1,
        state.particles,
        state.log_weights,
        families,
        loop.proposals(run.prior, loop.floor(run))[1],
    )
    estimate, signals = settled(Estimate(state.log_evidence, variance), second.estimate, seen.autocorrelation)
    history, change = run.rows.history, jnp.nan_to_num(estimate.log - state.log_evidence)
    history = replace(history, log_evidence_increment=history.log_evidence_increment.at[run.time - 1].add(change))
    signals |= {
        "path_log_evidence": state.log_evidence,
        "lost_evidence": jnp.where(signals["unexplained_gap"] > 0, jnp.maximum(signals["evidence_gap"], 0), 0),
        "stranded": second.stranded,
    }
    run = run._replace(state=state._replace(log_evidence=estimate.log), rows=run.rows._replace(history=history))
    return run, estimate.variance, signals


def _shift(moments: Moments, time: Array, names: Collection[str], angles: Collection[str]) -> Array:
    """How far a parameter's last mean lies from an earlier one, at most, in the larger of their sds.

    If the model is true, its mean square is below 1. Times at which it still had its prior do not count.
    """

    def largest(name: str) -> Array:
        mean, sd = moments[0][name], moments[1][name]
        change = jnp.angle(jnp.exp(1j * (mean[time - 1] - mean))) if name in angles else mean[time - 1] - mean
        spread = jnp.maximum(sd, sd[time - 1])
        is_informed = ((sd < 0.7 * jax.lax.cummax(sd)).T & (jnp.arange(len(sd)) < time)).T
        return jnp.max(abs(change) / spread, where=is_informed & (spread > 1e-5 * abs(mean)), initial=0)

    return jnp.nanmax(jnp.array([largest(name) for name in names]))


def _beyond_prior(key: Array, loop: ParameterLoop, state: kernel.State) -> Array:
    """The most weight that lies in the outer thousandth of the prior, on one side of one coordinate."""

    def both_sides(positions: Array) -> Array:
        return jnp.hstack([positions, -positions])

    draws = jax.vmap(lambda index: loop.filters.parameters.draw(key, index))(jnp.arange(_PRIOR_DRAWS))
    edges = jax.lax.top_k(both_sides(draws).T, _FAR_RANK)[0][:, -1]
    return jnp.max(jax.nn.softmax(state.log_weights) @ (both_sides(state.particles.position) > edges))


def _with_collapsed_as_one(families: Any, has_collapsed: Array) -> Array:
    """Collapsed filters were lucky, so their share may be off by as much as itself, like that of one family."""
    return jnp.vstack([families, jnp.where(has_collapsed, families[:, jnp.argmax(has_collapsed), None], families)])
