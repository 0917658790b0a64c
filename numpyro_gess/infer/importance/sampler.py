"""Importance sampling from the prior or from a guide."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream, as_key
from numpyro_gess.infer.model import guide_setup, weight_terms
from numpyro_gess.infer.model.handler import Pass, improper_prior_error
from numpyro_gess.infer.model.site_record import Record, Scope, total
from numpyro_gess.infer.results import Result
from numpyro_gess.infer.runtime import failures, memory, progress, running


@dataclass(frozen=True, eq=False)
class ImportanceSampler:
    """Draws z from ``guide`` with weights p(z, data) / q(z), whose mean estimates the evidence.

    ``guide`` takes the model's arguments; it may be hand-written or an autoguide, with its fitted
    ``params``. A latent that it omits is drawn from the prior, as all are without a guide. Point-mass
    guides, subsampled plates and free-standing auxiliary sites are refused by name.

    ``batch_size`` draws are evaluated at a time, which bounds memory and changes no draw.
    ``progress_bar=None`` shows a bar on long runs only.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(k):
    ...     numpyro.sample("k", dist.Binomial(9, numpyro.sample("p", dist.Uniform())), obs=k)
    >>> result = ImportanceSampler(model, num_samples=100_000).run(jax.random.key(0), 2)
    >>> round(float(jnp.exp(result.log_evidence)), 2), result.samples["p"].shape  # exactly 1/10
    (0.1, (100000,))
    """

    model: Callable[..., Any]
    guide: Callable[..., Any] | None = None
    _: KW_ONLY
    params: Mapping[str, Any] | None = None
    num_samples: int
    batch_size: int | None = None
    num_runs: int = 1
    progress_bar: bool | None = None

    def __post_init__(self) -> None:
        running.check_counts(num_samples=self.num_samples, batch_size=self.batch_size, num_runs=self.num_runs)
        guide_setup.check_params(self.params)

    def run(self, key: Array, /, *model_args: Any, **model_kwargs: Any) -> Result:
        """Draw and weigh. NaN or all-zero weights raise; under ``jit`` the evidence is NaN or -inf."""
        key, params = as_key(key), dict(self.params or {})
        eager = running.is_concrete(key, params, model_args, model_kwargs)
        laplace = guide_setup.prepare(self.guide, params, model_args, model_kwargs, eager)
        setting = self.progress_bar if eager else False
        with progress.showing(setting, "importance sampling", self.num_runs) as bar:
            inputs = (key, params, laplace, bar)
            result, faults, jacobian_errors = self._compiled(
                inputs, model_args, model_kwargs, eager=eager, ticks=setting is not False
            )
            if not running.is_concrete(result):
                return result
            failed = ~np.isfinite(result.log_evidence).reshape(-1)
        if failed.any() and any(jacobian_errors.values()):
            raise ValueError(
                f"the guide maps auxiliary noise onto the Delta sites {list(jacobian_errors)} without its "
                "Jacobian; pass log_density=-log|det J| to Delta, or use a TransformedDistribution"
            )
        if failed.any():
            run = int(failed.argmax())
            shares = {name: np.reshape(values, (-1, 3))[run] for name, values in faults.items()}
            raise failures.failure(shares, failures.in_run(run, self.num_runs))
        return result

    @cached_property
    def _compiled(self) -> running.Compiled:
        return running.Compiled(self._sample)

    def _sample(self, inputs: Any, args: tuple, kwargs: dict, *, eager: bool, ticks: bool) -> tuple[Any, ...]:
        key, params, laplace, bar = inputs
        n, runs = self.num_samples, self.num_runs
        guide = guide_setup.with_gaussian(self.guide, laplace)

        # Jitted so that the model is traced once, though used for one draw and then for all.
        weigh = jax.jit(lambda index: self._weigh(Stream(key, index), guide, params, args, kwargs))
        *one_draw, observed, jacobian_errors = weigh(jnp.zeros((), int))
        memory.require_memory(memory.size_of(one_draw) * n * runs, f"{n * runs:,} draws", "use fewer")
        batch_size = min(self.batch_size or n, n)
        if eager:
            batch_size = min(batch_size, -(-n * runs // jax.device_count()))
        batches = -(-n * runs // batch_size)

        def weigh_batch(batch: Array) -> Any:
            if ticks:
                progress.advance_every(bar, batch, batches, 100 * batch_size, runs)
            return jax.vmap(weigh)(batch * batch_size + jnp.arange(batch_size))[:2]

        def by_run(leaf: Array) -> Array:
            draws = leaf.reshape(batches * batch_size, *leaf.shape[2:])[: n * runs]
            return draws if runs == 1 else draws.reshape(runs, n, *leaf.shape[2:])

        samples, terms = jax.tree.map(by_run, running.map_indices(weigh_batch, batches, spread=eager))
        log_weights = jnp.broadcast_to(total(terms), (n,) if runs == 1 else (runs, n))
        for wrong in jacobian_errors.values():
            log_weights = jnp.where(wrong, np.nan, log_weights)
        log_evidence = jax.nn.logsumexp(log_weights, axis=-1) - math.log(n)
        result = Result(
            samples=samples,
            log_weights=log_weights,
            log_evidence=jnp.where(log_evidence == np.inf, np.nan, log_evidence),
            observed=observed,
            method="importance",
        )
        return result, failures.site_faults(terms), jacobian_errors

    def _weigh(self, stream: Stream, guide: Any, params: dict, args: tuple, kwargs: dict) -> tuple[Any, ...]:
        """One draw: its sites, its log-weight terms, the data, and the guide's Jacobian errors."""
        proposing = Pass(Scope(stream), params, densities=True)
        proposal = Record.empty() if guide is None else proposing.run(guide, args, kwargs)
        guide_setup.warn_of_unset_params(self.guide, self.params, proposing.unset_params)
        given = {name: proposal.values[name] for name in proposing.latents}
        scoring = Pass(Scope(stream, given), params)
        record = scoring.run(self.model, args, kwargs)
        scoring.warn_if_data_were_substituted()
        weight_terms.check_guide(scoring.latents, proposing.latents)
        for name, site in scoring.latents.items():
            if site.is_improper and name not in given:
                raise improper_prior_error(name)
        terms = weight_terms.weight_terms(record, weight_terms.guide_log_densities(proposal))
        errors = guide_setup.jacobian_errors(self.guide, proposing.latents, scoring.latents, params, args, kwargs)
        return record.values, terms, record.observed, errors
