"""Reusing one model's posterior draws for another model."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream, fixed_key
from numpyro_gess.infer.earlier.draws import Earlier
from numpyro_gess.infer.model import auxiliary_noise
from numpyro_gess.infer.model.density.given_draws import AtDraws
from numpyro_gess.infer.model.distributions import missing, rounding
from numpyro_gess.infer.model.guides import guide_checks
from numpyro_gess.infer.model.guides.weight_terms import weight_terms
from numpyro_gess.infer.model.site_record import total
from numpyro_gess.infer.model.survey import Survey
from numpyro_gess.infer.model.traced import Traced, any_index, one_row, trace
from numpyro_gess.infer.results import Result
from numpyro_gess.infer.runtime import batches, failures
from numpyro_gess.infer.runtime.compilation.compiled import has_tracers
from numpyro_gess.infer.runtime.harness import raise_alerts
from numpyro_gess.smc import genealogy
from numpyro_gess.stats.estimators import errors


class _Ratio(NamedTuple):
    """One draw under the target, the terms of its log-weight and of its density under the source, and its faults."""

    values: dict[str, Array]
    terms: dict[str, Array]
    densities: dict[str, Array]
    num_gaps: tuple[dict[str, Array], dict[str, Array]]
    rounding: Array
    is_noisy: Array
    alerts: dict[str, Array]


def reweight(samples: Any, source: Callable[[], Any], target: Callable[[], Any]) -> Result:
    """Weigh draws from the posterior of ``source`` to that of ``target``: w = p_target / p_source.

    It answers "can I reuse this fit for another prior, or for more data?". The result's ``log_evidence`` is that of
    ``samples`` (0 if they carry none) plus the log of the ratio of evidences, target over source.

    samples
        A fitted ``MCMC``; a dict of arrays ``(N, ...)`` or ``(chains, N, ...)``; an ArviZ container; or a result, or
        anything else that :func:`summary` takes, whose weights then multiply w. Chains and runs are pooled.
    source, target
        Models that take no arguments (bind the data with ``functools.partial``) and have the same latents. Discrete
        latents that the draws lack are summed out, and drawn under ``target``, where deterministic sites are
        recomputed too.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(b):
    ...     numpyro.sample("p", dist.Beta(1.0, b))
    >>> draws = {"p": jnp.array([0.2, 0.6])}
    >>> result = reweight(draws, lambda: model(1.0), lambda: model(2.0))
    >>> [round(weight, 3) for weight in jnp.exp(result.log_weights).tolist()]
    [1.6, 0.8]
    """
    earlier = Earlier.read(samples, source)
    programs = Survey.of(source, "source").program, Survey.of(target, "target").program
    draws = {name: x for name, x in earlier.draws.items() if hasattr(x, "shape")}  # no latent is a pytree
    before, after = (AtDraws(program, one_row(draws)) for program in programs)
    _check_latents(before, after)
    weigh = trace(partial(_weigh, before, after), any_index(), one_row(draws))
    continuous = [draws[name] for name, site in before.latents.items() if not site.is_discrete]
    result, ratios, terms = jax.jit(partial(_weigh_all, weigh))(draws, earlier.log_weights, continuous)
    result = _carried_on(earlier, result)
    if not has_tracers(result.log_evidence):
        if ratios.is_noisy.any():
            why = "and the draws hold no values for them; make them latent sites of both models"
            hidden = [*before.hidden_noise, *after.hidden_noise]
            raise auxiliary_noise.refusal(hidden, ratios.num_gaps[0] | ratios.num_gaps[1], why)
        for name, density in ratios.densities.items():
            if not np.isfinite(density).all():
                raise ValueError(f"site {name!r} has zero or NaN density under source, so the draws are not its own")
        if not np.isfinite(np.asarray(result.log_evidence)):
            raise failures.failure(failures.site_faults(terms), "")
        raise_alerts(ratios.alerts)
    return result


def _weigh(before: AtDraws, after: AtDraws, index: Array, draw: dict[str, Array]) -> tuple[_Ratio, Any]:
    key = fixed_key()
    old, new = before.record(draw), after.record(draw)
    densities = old.log_densities()  # site by site, so that the terms which the models share cancel exactly
    changed = [jnp.where(new.log_likelihood.get(k) == old.log_likelihood.get(k), 0, x) for k, x in new.rounding.items()]
    ratio = _Ratio(
        values=after.values(draw, Stream(key, index)),
        terms={**new.log_prior, **weight_terms(new, densities)},
        densities=densities,
        num_gaps=(old.num_gaps, new.num_gaps),
        rounding=sum(changed, jnp.zeros(())),
        is_noisy=before.is_noisy(draw, key, index) | after.is_noisy(draw, key, index),
        alerts=guide_checks.narrow_supports(old.reach, new.reach, "the source"),
    )
    return ratio, new


def _weigh_all(
    weigh: Traced, draws: dict[str, Array], own_log_weights: Array, continuous: list[Array]
) -> tuple[Result, _Ratio, Any]:
    n = len(next(iter(draws.values())))
    ratios = batches.each(lambda *row: weigh(*row)[0], jnp.arange(n), draws, most=batches.fitting_size(weigh))
    # A draw of zero weight may hold anything.
    is_alive = own_log_weights > -np.inf
    terms, densities = jax.tree.map(lambda x: jnp.where(is_alive, x, 0), (ratios.terms, ratios.densities))
    ratios = ratios._replace(terms=terms, densities=densities, is_noisy=ratios.is_noisy & is_alive)
    first = weigh(0, jax.tree.map(lambda leaf: leaf[0], draws))[1]
    terms = missing.unless_computed(missing.unless_computed(ratios.terms, ratios.num_gaps[0]), ratios.num_gaps[1])
    log_weights = jnp.where(ratios.is_noisy.any(), np.nan, own_log_weights + total(terms))
    copies = genealogy.copies_of(jnp.hstack([jnp.zeros((n, 0)), *(x.reshape(n, -1) for x in continuous)]))
    result = Result(
        samples=ratios.values,
        log_weights=log_weights,
        log_evidence=jax.nn.logsumexp(log_weights) - math.log(n),
        observed=first.observed,
        angles=tuple(first.angles),
        method="reweight",
        families=copies[None],
        signals={
            "rounding_error": rounding.at_heaviest(ratios.rounding, log_weights),
            "narrow_support": failures.any_applies(ratios.alerts),
        },
        cures=("ng.TemperedSMC(model).update(fit, source, key)", "ng.TemperedSMC(model)"),
    )
    return result, ratios._replace(values={}, alerts=ratios.alerts | auxiliary_noise.empty_sites(first.gaps)), terms


def _carried_on(earlier: Earlier, result: Result) -> Result:
    """``result``, which measures a ratio of evidences, with all that the earlier draws bring to it."""
    assert result.families is not None
    families = result.families if earlier.families is None else jnp.vstack([result.families, earlier.families])
    # Where the earlier evidence is the mean of the same weights, the new weights show the whole error.
    own = jnp.zeros_like(earlier.log_weights) if earlier.evidence_is_mean_weight else earlier.log_weights
    variance = _variance_of_ratio(result.log_weights, own, families, earlier.dependence == "serial")
    return replace(
        result,
        log_weights=result.log_weights + earlier.log_evidence,
        log_evidence=result.log_evidence + earlier.log_evidence,
        log_evidence_se=jnp.sqrt(variance + (0 if earlier.evidence_is_mean_weight else earlier.log_evidence_se**2)),
        dependence=earlier.dependence,
        families=families,
        effective_draws={name: x for name, x in earlier.effective_draws.items() if name in result.samples},
        signals=result.signals | {name: jnp.asarray(x) for name, x in earlier.signals().items()},
    )


@partial(jax.jit, static_argnums=3)
def _variance_of_ratio(log_weights: Array, own_log_weights: Array, families: Array, is_chain: bool) -> Array:
    gains = jax.nn.softmax(log_weights) - jax.nn.softmax(own_log_weights)
    within = jnp.maximum(
        genealogy.grouped_variance(gains, families[:1], 2), genealogy.grouped_variance(gains, families)
    )
    return jnp.maximum(within, errors.of_chain(gains)) if is_chain else within


def _check_latents(before: AtDraws, after: AtDraws) -> None:
    if differing := before.latents.keys() ^ after.latents.keys():
        raise ValueError(
            f"source and target must have the same latents, but only one has {sorted(differing)}; "
            "fit a source that includes them"
        )
    for name, site in after.latents.items():
        if not (site.is_discrete and before.latents[name].is_discrete):  # more data may bring more labels
            guide_checks.check_same_kind(name, before.latents[name], site, "the source")
        if site.is_reversed and before.has_deterministic_sites:
            raise ValueError(
                f"site {name!r} is in a reversed scan, whose draws NumPyro stores in another order once the model "
                "has deterministic sites; reverse the data instead"
            )
