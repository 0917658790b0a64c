"""Reusing one model's posterior draws for another model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC

from numpyro_gess._common import Array
from numpyro_gess.infer.model import weight_terms
from numpyro_gess.infer.model.handler import Pass
from numpyro_gess.infer.model.site_record import Scope, total
from numpyro_gess.infer.results import Result, count_draws
from numpyro_gess.infer.runtime import failures, running

_BATCH_SIZE = 256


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

    @jax.jit
    def weigh(draw: dict[str, Array]) -> tuple[dict[str, Array], ...]:
        before, after = Pass(Scope(None, draw)), Pass(Scope(None, draw))
        old, new = before.run(source, (), {}), after.run(target, (), {})
        if differing := before.latents.keys() ^ after.latents.keys():
            raise ValueError(
                f"source and target must have the same latents, but only one has {sorted(differing)}; "
                "fit a source that includes them"
            )
        for name, site in after.latents.items():
            weight_terms.check_covers(name, before.latents[name], site, "the source")
        # Site by site, so that the terms which the models share cancel exactly.
        densities = {
            name: old.log_prior.get(name, 0) + old.log_likelihood.get(name, 0)
            for name in (*old.log_prior, *old.log_likelihood)
        }
        return new.values, weight_terms.weight_terms(new, densities), densities, new.observed

    observed = weigh(jax.tree.map(lambda leaf: leaf[0], draws))[3]
    values, terms, densities = jax.lax.map(lambda draw: weigh(draw)[:3], draws, batch_size=min(_BATCH_SIZE, n))
    log_weights = jnp.broadcast_to(total(terms), (n,))
    log_evidence = jax.nn.logsumexp(log_weights) - math.log(n)
    if running.is_concrete(log_evidence):
        for name, density in densities.items():
            if not np.isfinite(density).all():
                raise ValueError(f"site {name!r} has zero or NaN density under source, so the draws are not its own")
        if not np.isfinite(log_evidence):
            raise failures.failure(failures.site_faults(terms), "")
    return Result(
        samples=values, log_weights=log_weights, log_evidence=log_evidence, observed=observed, method="reweight"
    )
