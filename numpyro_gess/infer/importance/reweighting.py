"""Reusing one model's posterior draws for another model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream, as_key
from numpyro_gess.infer.model import guide_checks, missing, unseen
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Program, Record, Scope, total
from numpyro_gess.infer.model.traced import any_index, one_row, trace
from numpyro_gess.infer.model.weight_terms import weight_terms
from numpyro_gess.infer.results import Result, count_draws
from numpyro_gess.infer.runtime import failures
from numpyro_gess.infer.runtime.compiled import has_tracers
from numpyro_gess.infer.runtime.harness import raise_alerts

_BATCH_SIZE = 256


class _Ratio(NamedTuple):
    """One draw under the target, the terms of its log-weight and of its density under the source, and its faults."""

    values: dict[str, Array]
    terms: dict[str, Array]
    densities: dict[str, Array]
    num_gaps: tuple[dict[str, Array], dict[str, Array]]
    is_noisy: Array
    alerts: dict[str, Array]


def reweight(samples: MCMC | Mapping[str, Array], source: Callable[[], Any], target: Callable[[], Any]) -> Result:
    """Weigh draws from the posterior of ``source`` to that of ``target``: w = p_target / p_source.

    It answers "can I reuse this fit for another prior, or for more data?". ``samples`` is a fitted
    ``MCMC`` or a dict of arrays ``(N, ...)``. Both models take no arguments (bind the data with
    ``functools.partial``) and must have the same latents. Deterministic sites are recomputed under
    ``target``. The result's ``log_evidence`` is the log of the ratio of evidences, target over source.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(b):
    ...     numpyro.sample("p", dist.Beta(1.0, b))
    >>> draws = {"p": jnp.array([0.2, 0.6])}
    >>> result = reweight(draws, lambda: model(1.0), lambda: model(2.0))
    >>> [round(weight, 3) for weight in jnp.exp(result.log_weights).tolist()]
    [1.6, 0.8]
    """
    if isinstance(samples, MCMC):
        samples = samples.get_samples()
    if not isinstance(samples, Mapping):
        raise TypeError(f"samples must be a fitted MCMC or a dict of draws, got {type(samples).__name__}")
    draws = {name: jnp.asarray(values) for name, values in samples.items()}
    n = count_draws(draws)
    models, key = _Pair(Program(source, (), {}, {}), Program(target, (), {}, {})), as_key(jax.random.key(0))
    weigh = trace(lambda index, draw: models.weigh(key, index, draw), any_index(), one_row(draws))

    @jax.jit
    def weigh_all(draws: dict[str, Array]) -> tuple[_Ratio, dict[str, Array]]:
        ratios = jax.lax.map(lambda row: weigh(*row)[0], (jnp.arange(n), draws), batch_size=min(_BATCH_SIZE, n))
        return ratios, weigh(0, jax.tree.map(lambda leaf: leaf[0], draws))[1]

    ratios, observed = weigh_all(draws)
    terms = missing.unless_computed(missing.unless_computed(ratios.terms, ratios.num_gaps[0]), ratios.num_gaps[1])
    log_weights = jnp.where(ratios.is_noisy.any(), np.nan, jnp.broadcast_to(total(terms), (n,)))
    log_evidence = jax.nn.logsumexp(log_weights) - math.log(n)
    if not has_tracers(log_evidence):
        if ratios.is_noisy.any():
            why = "and the draws hold no values for them; make them latent sites of both models"
            raise unseen.refusal(models.hidden_noise, ratios.num_gaps[0] | ratios.num_gaps[1], why)
        for name, density in ratios.densities.items():
            if not np.isfinite(density).all():
                raise ValueError(f"site {name!r} has zero or NaN density under source, so the draws are not its own")
        if not np.isfinite(log_evidence):
            raise failures.failure(failures.site_faults(terms), "")
        raise_alerts(ratios.alerts)
    return Result(
        samples=ratios.values,
        log_weights=log_weights,
        log_evidence=log_evidence,
        observed=observed,
        method="reweight",
        dependence="serial",
        cures=("refitting the target model",),
    )


class _Pair:
    def __init__(self, source: Program, target: Program) -> None:
        self._programs = source, target
        self.hidden_noise: list[str] = []

    def weigh(self, key: Array, index: Array, draw: dict[str, Array]) -> tuple[_Ratio, dict[str, Array]]:
        before, after = readers = [Reader(program, Scope(None, draw)) for program in self._programs]
        old, _ = before.run(), after.run()
        self._check(before, after)
        self.hidden_noise = [*before.hidden_noise, *after.hidden_noise]
        for reader in readers:
            reader.warn_of_surprises(is_whole_model=False)

        def read(program: Program, stream: Stream) -> Record:
            return Reader(program, Scope(stream, draw)).run()

        is_noisy = [unseen.reaches_density(partial(read, program), key, index) for program in self._programs]
        new = read(after.program, Stream(key, index))
        # Site by site, so that the terms which the models share cancel exactly.
        densities = old.log_densities()
        alerts = guide_checks.narrow_supports(old.reach, new.reach, "the source") | unseen.empty_sites(new.gaps)
        gaps = old.num_gaps, new.num_gaps
        return _Ratio(
            new.values, weight_terms(new, densities), densities, gaps, is_noisy[0] | is_noisy[1], alerts
        ), new.observed

    def _check(self, before: Reader, after: Reader) -> None:
        if differing := before.latents.keys() ^ after.latents.keys():
            raise ValueError(
                f"source and target must have the same latents, but only one has {sorted(differing)}; "
                "fit a source that includes them"
            )
        for name, site in after.latents.items():
            guide_checks.check_same_kind(name, before.latents[name], site, "the source")
            if site.is_reversed and before.scope.record.values.keys() - before.latents.keys():
                raise ValueError(
                    f"site {name!r} is in a reversed scan, whose draws NumPyro stores in another order once the model "
                    "has deterministic sites; reverse the data instead"
                )
