"""From a filter's last state and its collections to a result, with the sites after the scan and the errors."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import AnyArray, Array
from numpyro_gess.infer.model import auxiliary_noise
from numpyro_gess.infer.model.site_record import total
from numpyro_gess.infer.results import FilterResult, criterion_fields, unnormalised
from numpyro_gess.infer.runtime import failures
from numpyro_gess.infer.runtime.harness import Outcome
from numpyro_gess.infer.state_space import smoothing
from numpyro_gess.infer.state_space.collectors import of_first_particle, trace_back
from numpyro_gess.infer.state_space.dynamics import Dynamics, terms_of
from numpyro_gess.infer.state_space.time_loop import Filtered, FilterState
from numpyro_gess.measures.weights import namespace
from numpyro_gess.smc import kernel
from numpyro_gess.smc.criterion import CriterionLike
from numpyro_gess.smc.genealogy import Epoch, Genealogy, effective_families, log_evidence_variance, variance_term
from numpyro_gess.smc.kernel import take

LAG_SIGNALS = ("lag", "recent_lag", "recent_families")
_RECENT, _ROW_OF_RECENT = 4, 2  # resamplings back, and where ``families`` has those ancestors


class Joint(NamedTuple):
    """What joins a run to the one before.

    ``origin`` is each particle's ancestor there (with paths). ``step_data`` names the step's observed sites and
    ``first_data`` those before the scan. ``series_like`` has the lasting static latents with an axis as long as
    the scan, and says whether the scan runs over them. ``overruns`` tells of a look-up past an array's end.
    ``barring`` has, for each part of the carry, the share of a smoother's candidates that it ruled out.
    """

    origin: Array | None
    step_data: dict[str, None]
    series_like: dict[str, Array]
    first_data: dict[str, None]
    overruns: Array | None
    barring: dict[str, Array]


def outcome(
    key: Array,
    dynamics: Dynamics,
    previous: FilterState | None,
    criterion: CriterionLike,
    resampling_noise: float,
    cures: tuple[str, ...],
    ended: Filtered,
    paths: smoothing.Paths | None = None,
) -> Outcome:
    state, ancestry, last, collected = ended
    model, has_paths = dynamics.model, "paths" in collected or paths is not None
    ending = model.ending
    if ending.needs_outputs and (previous or not has_paths):
        raise ValueError(
            "a site after the scan reads the scan's stacked outputs, which takes keep_paths=True "
            "and cannot be continued with extend"
        )
    path_ancestors, values, outputs, filtered = None, last.values, None, last
    if paths is not None:
        values, outputs, equal = paths.values, paths.outputs, jnp.full(dynamics.n, -math.log(dynamics.n))
        last = last._replace(carry=paths.carry, lineage=paths.lineage, log_weights=equal)
    elif has_paths:
        path_ancestors, (values, outputs) = trace_back(*collected["paths"])
    statics, before = jax.tree.map(lambda leaf: take(leaf, last.lineage), (model.statics, model.before.values))
    after = ending.run(key, last.lineage, statics, last.carry, outputs if ending.needs_outputs else None)
    ending_terms = terms_of(after, {})

    result = FilterResult(
        samples={**before, **values, **after.values},
        log_weights=last.log_weights,
        log_evidence=state.log_evidence,
        observed={**of_first_particle({**model.before.observed, **after.observed}), **collected["data"]},
        method="filter",
        dependence="genealogy",
        cures=cures,
        history=collected["history"],
        lineage=last.lineage,
        failed_step=state.failed_step,
        num_steps=state.num_steps,
        has_paths=has_paths,
        angles=(*model.angles, *after.angles),
        filtered_mean=collected["moments"][0],
        filtered_sd=collected["moments"][1],
        guided=dynamics.guided,
        **(
            collected["predictions"].as_fields(jax.random.fold_in(key, state.num_steps), dynamics.n)
            if dynamics.predicts
            else {}
        ),
        **criterion_fields(criterion, dynamics.n),
    )
    result = with_last_weight(result, dynamics.log_weights_of(ending_terms)) if ending_terms else result
    terms = jnp.where(result.history.resampled, collected["variance"], 0)
    variance = terms.sum() + (0 if previous is None or previous.variance is None else previous.variance)
    weights = jnp.exp((result if paths is None else filtered).log_weights)
    genealogy = ancestry.genealogy.before(result.history.resampled[-1])
    result = with_errors(result, weights, genealogy, ancestry.epoch, variance - terms[-1], resampling_noise)
    alerts = {**dynamics.alerts, **collected["alerts"]}
    outside = total(of_first_particle(model.before.rounding)) + total(of_first_particle(after.rounding))
    by_chance = variance - terms[-1] + resampling_noise * genealogy.resamplings / dynamics.n
    signals = {
        "narrow_support": failures.any_applies(alerts),
        "rounding_error": jnp.sqrt(collected["rounding"].sum() + outside),
        **_lags(result, *jax.lax.stop_gradient((weights, by_chance)), genealogy.resamplings),
        **dynamics.signals,
    }
    if dynamics.omits_nan:  # the most at any one step, as a sum would grow with the series
        at_the_end = jnp.sum(jnp.isnan(total(ending_terms)) & (last.log_weights > -np.inf))
        signals["num_nan"] = jnp.maximum(collected["num_nan"].max(), at_the_end)
    increment = collected["history"].log_evidence_increment[-1]
    result = replace(
        result,
        signals=signals,
        effective_draws=effective_draws(result, model.random_before, path_ancestors),
        state=FilterState(state, dynamics.statics, last.ancestors, increment, ancestry, variance, path_ancestors),
    )
    if paths is not None:
        result = smoothing.described(result, paths)
    alerts |= _worn_statics(model.persistent, result)
    if not previous:
        alerts |= auxiliary_noise.empty_sites(jax.tree.map(jnp.isnan, result.observed))
    sites = model.one_step.static_latents
    series_like = {n: jnp.asarray(n in model.scanned) for n in model.persistent if model.length in sites[n].shape}
    origin = None if previous is None or path_ancestors is None else previous.last_ancestors[path_ancestors[:, 0]]
    overruns = previous and model.overruns(previous.kernel.particles.carry)
    step_data, first_data = dict.fromkeys(collected["data"]), dict.fromkeys(model.before.observed)
    return Outcome(
        replace(result, log_weights=unnormalised(result.log_weights + math.log(dynamics.n), result.log_evidence)),
        (collected.get("faults"), failures.site_faults(ending_terms)),
        alerts,
        Joint(origin, step_data, series_like, first_data, overruns, paths.barring if paths else {}),
    )


def with_last_weight(result: FilterResult, log_factor: Array) -> FilterResult:
    """The weight of the sites after the scan joins the last step's. The log-weights stay normalised."""
    log_weights = kernel.reweighted(result.log_weights, log_factor)
    gain = jnp.where(result.failed_step < 0, jax.nn.logsumexp(log_weights), 0)
    gain = jnp.where(gain == np.inf, np.nan, gain)
    increments = result.history.log_evidence_increment.at[-1].add(gain)
    return replace(
        result,
        log_weights=log_weights - gain,
        log_evidence=result.log_evidence + gain,
        history=replace(result.history, log_evidence_increment=increments),
        failed_step=jnp.where(jnp.isfinite(gain), result.failed_step, result.num_steps),
    )


def with_errors(
    result: FilterResult, weights: Array, genealogy: Genealogy, epoch: Epoch, single: Array, noise: float
) -> FilterResult:
    variance = log_evidence_variance(weights, genealogy, epoch, single, noise)
    families = jnp.vstack([genealogy.families(), epoch.founders_now(genealogy)])
    return replace(result, families=families, log_evidence_se=jnp.sqrt(jax.lax.stop_gradient(variance)))


def _lags(result: FilterResult, weights: Array, by_chance: Array, resamplings: Array) -> dict[str, Array]:
    """The evidence's error by the genealogy, over what it would be if each step favoured other particles than the last.

    The same for the last few resamplings, where a long series would hide it, and the families that those have left.
    """
    assert result.families is not None
    families, now = effective_families(result.families[_ROW_OF_RECENT], weights), variance_term(weights) + 1e-8
    recent = jnp.maximum(1 / families - 1 / len(weights), 0) / (now + by_chance / jnp.maximum(resamplings / _RECENT, 1))
    values = result.log_evidence_se / jnp.sqrt(by_chance + now), jnp.sqrt(recent), families
    return dict(zip(LAG_SIGNALS, values, strict=True))


def effective_draws(result: FilterResult, statics: Iterable[str], path_ancestors: Array | None) -> dict[str, Any]:
    """A site has no more values than the particles have ancestors at its time."""
    weights = jax.nn.softmax(result.log_weights)
    counts = dict.fromkeys(statics, effective_families(result.lineage, weights))
    if path_ancestors is not None:
        counts |= dict.fromkeys(result.filtered_mean, jax.vmap(effective_families, (1, None))(path_ancestors, weights))
    return {name: by_site(count, result.samples[name]) for name, count in counts.items()}


def by_site(count: AnyArray, values: Any, particle_axis: int = 0) -> Any:
    """``count``, one in all or one for each step, in the shape of one particle's ``values``."""

    def like(x: AnyArray) -> AnyArray:
        shape = x.shape[:particle_axis] + x.shape[particle_axis + 1 :]
        return namespace(count).broadcast_to(count.T, shape[::-1]).T

    return jax.tree.map(like, values)


def _worn_statics(names: tuple[str, ...], result: FilterResult) -> dict[str, Array]:
    if not names:
        return {}
    n = len(result.lineage)
    survivors = effective_families(result.lineage, jnp.exp(result.log_weights))
    text = (
        f"the static latents {str(list(names)).replace('%', '%%')} have degenerated: resampling has left about %.0f "
        f"effective values of {n}, and a filter never renews them. Use SMC2 to infer them, or pass them to "
        "the model as arguments"
    )
    return {text: jnp.stack([survivors < min(n / 10, 100), survivors])}
