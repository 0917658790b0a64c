"""Importance sampling from the prior or from a guide."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model import auxiliary_noise
from numpyro_gess.infer.model.distributions import missing, rounding
from numpyro_gess.infer.model.guides.proposal import Proposal
from numpyro_gess.infer.model.site_record import total
from numpyro_gess.infer.model.traced import Traced, any_index, trace
from numpyro_gess.infer.results import Result, error_of_mean_weight
from numpyro_gess.infer.runtime import batches, devices, failures, memory, rare_nan
from numpyro_gess.infer.runtime.compilation.compiled import has_tracers
from numpyro_gess.infer.runtime.driving.loops import Scan
from numpyro_gess.infer.runtime.harness import Job, Outcome, Sampler


class _Draw(NamedTuple):
    values: dict[str, Array]
    terms: dict[str, Array]
    num_gaps: dict[str, Array]
    rounding: Array


_FROM_THE_GUIDE = "ng.TemperedSMC(model, guide, params=params)"


class _Doubts(NamedTuple):
    lacks_jacobian: dict[str, Array]
    has_nan: Array


@dataclass(frozen=True, eq=False)
class ImportanceSampler(Sampler):
    """Draws z from ``guide`` with weights p(z, data) / q(z), whose mean estimates the evidence.

    model
        A NumPyro model. NaN and masked observations are missing.
    guide
        Takes the model's arguments; hand-written or an autoguide. A latent that it omits is drawn from the prior,
        as all are without a guide. Point masses, subsampled plates and free-standing auxiliary sites are refused.
    params
        Values of ``param`` and ``mutable`` sites, such as ``svi_result.params``.
    num_samples
        N, the draws of a run. ``samples`` have shape ``(N, ...)``.
    batch_size
        Draws evaluated at a time, which bounds memory and changes no draw. None picks a size that fits.
    nan_policy
        "omit" gives a draw of NaN likelihood zero weight, and the verdict says how many there were. "raise" does so
        only for at most 2% of the draws, away from the posterior, and not under ``jit``.
    num_runs
        Independent runs. Above 1, the result gains a leading axis.
    progress_bar
        None shows a bar on long runs only.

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
    num_samples: int = 4000
    batch_size: int | None = None
    nan_policy: Literal["raise", "omit"] = "raise"
    num_runs: int = 1
    progress_bar: bool | None = None

    _description = "importance sampling"
    _maps_runs = False

    def __post_init__(self) -> None:
        self._check_settings("num_samples", "batch_size")

    def run(self, key: Array, /, *model_args: Any, **model_kwargs: Any) -> Result:
        """Draw and weigh, for a :class:`Result`.

        NaN or all-zero weights raise; under ``jit`` the evidence is NaN or -inf. The class's example calls it.

        key
            A JAX random key.
        model_args, model_kwargs
            Passed to the model and the guide, as by NumPyro's ``MCMC.run``.
        """
        outcome = self._launch(key, model_args, model_kwargs)
        result = self._settle(outcome)
        if self.nan_policy == "raise" and not has_tracers(result.log_weights):
            rare_nan.require_harmless(result.samples, result.log_weights, outcome.extra.has_nan, outcome.faults)
        return result

    def _sample(self, job: Job, **options: Any) -> Any:
        n, runs = self.num_samples, self.num_runs
        proposal = Proposal(job.model, job.guide, self.guide, self.params)
        weigh = trace(lambda index: proposal.weigh(Stream(job.key, index)), any_index())
        size = memory.size_of((weigh.shapes.record.values, weigh.shapes.terms))
        memory.require_memory(size * n * runs, f"{n * runs:,} draws", "use fewer")
        return job.driven(self._in_batches(job, weigh))

    def _outcome(self, job: Job, weigh: Traced, draws: _Draw, alerts: dict[str, Array]) -> Outcome:
        n, runs = self.num_samples, self.num_runs
        terms, has_nan = missing.unless_computed(draws.terms, draws.num_gaps), jnp.asarray(False)
        faults = failures.site_faults(terms)
        if job.omits_nan(self.nan_policy):
            terms, has_nan = failures.without_nan(terms)
        first = weigh(jnp.zeros((), int))
        is_invalid = jnp.any(jnp.array(list(first.lacks_jacobian.values())))
        log_weights = jnp.broadcast_to(jnp.where(is_invalid, np.nan, total(terms)), (n,) if runs == 1 else (runs, n))
        has_nan = jnp.broadcast_to(has_nan, log_weights.shape)
        log_evidence = jax.nn.logsumexp(log_weights, axis=-1) - math.log(n)
        signals = {
            "rounding_error": rounding.at_heaviest(draws.rounding, log_weights),
            "narrow_support": failures.any_applies(alerts),
            "num_nan": has_nan.sum(-1),
        }
        result = Result(
            samples=draws.values,
            log_weights=log_weights,
            log_evidence=jnp.where(log_evidence == np.inf, np.nan, log_evidence),
            log_evidence_se=error_of_mean_weight(log_weights),
            observed=first.record.observed,
            angles=tuple(first.record.angles),
            method="importance",
            dependence="independent",
            signals={name: jnp.broadcast_to(signal, log_evidence.shape) for name, signal in signals.items()},
            cures=(f"num_samples={10 * n}", "ng.TemperedSMC(model)", *[_FROM_THE_GUIDE] * bool(job.guide)),
        )
        by_run = partial(jnp.broadcast_to, shape=log_evidence.shape)
        alerts |= auxiliary_noise.empty_sites(first.record.gaps)
        return Outcome(result, faults, alerts, _Doubts(jax.tree.map(by_run, first.lacks_jacobian), has_nan))

    def _in_batches(self, job: Job, weigh: Traced) -> Scan:
        """At each step every device weighs a batch."""
        n, runs, count = self.num_samples, self.num_runs, jax.device_count() if job.workers else 1
        most = min(self.batch_size or batches.fitting_size(weigh), n)
        steps, batch_size = batches.evened(-(-n * runs // count), most)

        def weigh_batch(batch: Array) -> tuple[_Draw, dict[str, Array]]:
            record, terms, alerts, _ = jax.vmap(weigh)(batch * batch_size + jnp.arange(batch_size))
            draws = _Draw(record.values, terms, record.num_gaps, jnp.broadcast_to(total(record.rounding), batch_size))
            return draws, jax.tree.map(failures.first_alert, alerts)

        def step(_: None, t: Array) -> tuple[None, Any]:
            return None, devices.map_indices(lambda device: weigh_batch(t * count + device), count, spread=True)

        def by_run(leaf: Array) -> Array:
            draws = leaf.reshape(steps * count * batch_size, *leaf.shape[3:])[: n * runs]
            return draws if runs == 1 else draws.reshape(runs, n, *leaf.shape[3:])

        def finish(_: None, weighed: tuple[_Draw, dict[str, Array]]) -> Outcome:
            return self._outcome(job, weigh, jax.tree.map(by_run, weighed[0]), weighed[1])

        return Scan(step, None, jnp.arange(steps), finish)

    def _failure(self, outcome: Outcome, where: str) -> ValueError:
        if any((lacks_jacobian := outcome.extra.lacks_jacobian).values()):
            return ValueError(
                f"the guide maps auxiliary noise onto Delta sites, and none of {list(lacks_jacobian)} holds its "
                "Jacobian; pass log_density=-log|det J| to Delta, or use a TransformedDistribution"
            )
        return super()._failure(outcome, where)
