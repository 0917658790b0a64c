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
from numpyro_gess.draws import counters
from numpyro_gess.infer.model import auxiliary_noise
from numpyro_gess.infer.model.site_record import total
from numpyro_gess.infer.results import FilterResult, criterion_fields, unnormalised
from numpyro_gess.infer.runtime import failures
from numpyro_gess.infer.runtime.harness import Outcome
from numpyro_gess.infer.state_space import assembly
from numpyro_gess.infer.state_space.collectors import of_first_particle
from numpyro_gess.infer.state_space.dynamics import Statics, terms_of
from numpyro_gess.infer.state_space.forecasting import Present
from numpyro_gess.infer.state_space.learning.appending import Arguments
from numpyro_gess.infer.state_space.learning.parameter_loop import Loop, Particle, Run
from numpyro_gess.infer.state_space.moments import Moments
from numpyro_gess.smc import kernel
from numpyro_gess.smc.estimate import Estimate
from numpyro_gess.smc.resampling import noise_of

_PRIOR_DRAWS, _FAR_RANK = 4000, 4


class SMC2State(NamedTuple):
    """What ``extend`` and ``forecast`` continue from. ``statics`` are each particle's latents before the scan."""

    run: Run
    statics: dict[str, Array]
    arguments: Arguments | None = None

    def present(self) -> Present:
        state = self.run.state
        lineage = jnp.arange(len(state.log_weights))
        return Present(Statics(self.statics, {}), lineage, state.particles.latest.carry, state.log_weights)


def outcome(key: Array, loop: Loop, run: Run) -> Outcome:
    state, tally, ending = run.state, run.tally, loop.model.ending()
    key, prior_key = jax.random.split(key)
    reads = ending.reads_outputs
    if late := [name for name, does in reads.log_likelihood.items() if does and name not in reads.values]:
        raise ValueError(
            f"{late} read the scan's stacked outputs, but SMC2 keeps no paths; observe in the step, or use PMMH"
        )

    def outside_the_scan(key: Array, particle: Particle) -> tuple[Any, ...]:
        model = loop.filters.dynamics(counters.key_of(particle.filter.key_data), particle.position).model
        lineage, carry = jax.tree.map(lambda leaf: leaf[None], (particle.latest.lineage, particle.latest.carry))
        statics, before = jax.tree.map(lambda leaf: leaf[lineage], (model.statics, model.before))
        after = model.ending().run(key, lineage, statics, carry, None)
        return model.shared, *of_first_particle((statics, before, after))

    parameters, statics, before, after = loop.each(outside_the_scan, jax.random.split(key, loop.n), state.particles)
    last = {name: x for name, x in after.values.items() if not any(jax.tree.leaves(reads.values[name]))}
    result = FilterResult(
        samples={**before.values, **state.particles.latest.values, **last},
        log_weights=state.log_weights - math.log(loop.n),
        log_evidence=jnp.where(tally.wants_more, np.nan, jnp.zeros(())),  # the scan's part is added below
        observed={**of_first_particle({**before.observed, **after.observed}), **run.rows.observed},
        method="smc2",
        dependence="genealogy",
        cures=("more particles", "more state particles", "a guide for the states", "priors on the scale of the data"),
        history=run.rows.history,
        lineage=state.particles.lineage,
        failed_step=jnp.where(state.failed_step < 0, -1, run.time - 1),
        num_steps=run.time,
        angles=(*loop.model.angles, *after.angles),
        filtered_mean=run.rows.moments[0],
        filtered_sd=run.rows.moments[1],
        state=SMC2State(run, {**parameters, **statics}),
        signals={
            "memory": tally.memory,
            "stranded": tally.stranded,
            "shift": _shift(run.rows.moments, loop.filters.parameters.sites, loop.model.angles),
            "log_likelihood_sd": jnp.sqrt(tally.noise),
            "collapsed_filters": jax.nn.softmax(state.log_weights) @ state.particles.filter.has_collapsed,
            "most_collapsed": tally.collapsed,
            "beyond_prior": _beyond_prior(prior_key, loop, state),
            "num_state_particles": jnp.asarray(loop.filters.n),
            "num_filter_runs": tally.filter_runs,
            "num_nan": tally.num_nan,
            "narrow_support": failures.any_applies(run.notes.alerts),
            "rounding_error": jnp.sqrt(
                tally.rounding + total(of_first_particle({**before.rounding, **after.rounding}))
            ),
        },
        **criterion_fields(loop.criterion, loop.n),
    )
    terms = {name: term for name, term in terms_of(after, {}).items() if not reads.log_likelihood[name]}
    result = assembly.with_last_weight(result, total(terms)) if terms else result
    weights, noise = jnp.exp(result.log_weights), noise_of(loop.resampler)
    result = assembly.with_errors(result, weights, run.ancestry.genealogy, run.ancestry.epoch, tally.variance, noise)
    lost = _lost_evidence(tally.first, tally.second, result.log_evidence_se)
    # Adding what was lost would cancel every digit of a first estimate of -1e10.
    corrected = tally.second.log + (state.log_evidence - tally.first)
    log_evidence = result.log_evidence + jnp.where(lost > 0, corrected, state.log_evidence)
    result = replace(
        result,
        log_evidence=log_evidence,
        log_evidence_se=jnp.maximum(result.log_evidence_se, (lost > 0) * jnp.sqrt(tally.second.variance)),
        log_weights=unnormalised(result.log_weights + math.log(loop.n), log_evidence),
        signals={**result.signals, "lost_evidence": lost},
        families=_with_collapsed_as_one(result.families, state.particles.filter.has_collapsed),
    )
    alerts = run.notes.alerts | auxiliary_noise.empty_sites(jax.tree.map(jnp.isnan, result.observed))
    return Outcome(result, (run.notes.faults, failures.site_faults(terms)), alerts)


def _lost_evidence(first: Array, second: Estimate, error: Any) -> Array:
    """Lag puts the evidence too low, with no sign in its error. The second estimate is seldom far too high."""
    gap = Estimate(second.log - first, second.variance + error**2)
    return jnp.where((gap.beyond_chance() > 0) & (gap.log > 0), gap.log, 0)


def _shift(moments: Moments, names: Collection[str], angles: Collection[str]) -> Array:
    """How far a parameter's last mean lies from an earlier one, at most, in the larger of their sds.

    If the model is true, its mean square is below 1. Times at which it still had its prior do not count.
    """

    def largest(name: str) -> Array:
        mean, sd = moments[0][name], moments[1][name]
        change = jnp.angle(jnp.exp(1j * (mean[-1] - mean))) if name in angles else mean[-1] - mean
        spread, is_informed = jnp.maximum(sd, sd[-1]), sd < 0.7 * jax.lax.cummax(sd)
        return jnp.max(abs(change) / spread, where=is_informed & (spread > 1e-5 * abs(mean)), initial=0)

    return jnp.nanmax(jnp.array([largest(name) for name in names]))


def _beyond_prior(key: Array, loop: Loop, state: kernel.State) -> Array:
    """The most weight that lies in the outer thousandth of the prior, on one side of one coordinate."""

    def both_sides(positions: Array) -> Array:
        return jnp.hstack([positions, -positions])

    draws = jax.vmap(lambda index: loop.filters.parameters.draw(key, index))(jnp.arange(_PRIOR_DRAWS))
    edges = jax.lax.top_k(both_sides(draws).T, _FAR_RANK)[0][:, -1]
    return jnp.max(jax.nn.softmax(state.log_weights) @ (both_sides(state.particles.position) > edges))


def _with_collapsed_as_one(families: Any, has_collapsed: Array) -> Array:
    """Collapsed filters were lucky, so their share may be off by as much as itself, like that of one family."""
    return jnp.vstack([families, jnp.where(has_collapsed, families[:, jnp.argmax(has_collapsed), None], families)])
