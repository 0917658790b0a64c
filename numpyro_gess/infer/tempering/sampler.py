"""Tempered SMC from the prior to the posterior."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model import missing, unseen
from numpyro_gess.infer.model.site_record import Record, total
from numpyro_gess.infer.model.unconstrained import LatentGaps, Unconstrained
from numpyro_gess.infer.results import History, SMCResult, criterion_fields
from numpyro_gess.infer.runtime import failures, memory, progress
from numpyro_gess.infer.runtime.harness import Job, Outcome, Sampler
from numpyro_gess.smc import kernel, moves
from numpyro_gess.smc.criterion import DEFAULT_CRITERION, Criterion, CriterionLike, as_pytree
from numpyro_gess.smc.resampling import Resampler, resolve_resampler
from numpyro_gess.smc.schedule import first_firing


class _Stage(NamedTuple):
    state: kernel.State
    temperature: Array
    tuning: moves.Tuning
    history: History


@dataclass(frozen=True, eq=False)
class TemperedSMC(Sampler):
    """Carries particles along prior * likelihood^t from t = 0 to 1, for continuous latents.

    Each stage reweights, resamples if ``criterion`` fires, and makes ``num_moves`` MCMC moves in
    unconstrained space: ``"hmc"`` or ``"random_walk"``, with mass and step size taken from the
    population. With ``schedule=None`` the next temperature is where the criterion starts to fire, for at
    most ``max_stages`` stages. A ``schedule`` is an increasing sequence that ends at 1 (a leading 0 is
    the prior, not a stage). ``batch_size`` particles are evaluated at a time; ``params`` sets ``param``
    sites. Improper priors and discrete latents are refused by name.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(k):
    ...     numpyro.sample("k", dist.Binomial(99, numpyro.sample("p", dist.Uniform())), obs=k)
    >>> result = TemperedSMC(model, num_particles=20_000).run(jax.random.key(0), 20)
    >>> round(float(result.log_evidence), 1), float(result.history.temperature[-1])  # log(1/100)
    (-4.6, 1.0)
    """

    model: Callable[..., Any]
    _: KW_ONLY
    num_particles: int
    criterion: CriterionLike = DEFAULT_CRITERION
    resampler: str | Resampler = "systematic"
    schedule: Sequence[float] | Array | None = None
    batch_size: int | None = None
    move: Literal["hmc", "random_walk"] = "hmc"
    num_moves: int | None = None
    max_stages: int = 500
    params: Mapping[str, Any] | None = None
    num_runs: int = 1
    progress_bar: bool | None = None

    _description = "tempering"

    def __post_init__(self) -> None:
        self._check_settings("num_particles", "batch_size", "num_moves", "max_stages")
        resolve_resampler(self.resampler)
        as_pytree(self.criterion)
        if self.move not in ("hmc", "random_walk"):
            raise ValueError(f"move must be 'hmc' or 'random_walk', got {self.move!r}")
        if self._temperatures is None and isinstance(self.criterion, Criterion):
            share = self.criterion.share(self.num_particles)
            if not isinstance(share, jax.core.Tracer) and share >= 1:
                raise ValueError(
                    "a threshold of 1 fires at once, so the temperature would not rise at any stage; "
                    "lower it, or give a schedule"
                )

    def run(self, key: Array, /, *model_args: Any, **model_kwargs: Any) -> SMCResult:
        """Temper up to the posterior.

        NaN or all-zero weights raise, as does reaching ``max_stages``. Under ``jit`` or ``vmap`` the
        evidence is NaN or -inf instead, ``failed_step`` holds the stage, and ``history`` keeps its padding.
        """
        inputs = as_pytree(self.criterion)
        outcome = self._launch(key, model_args, model_kwargs, inputs, latent_gaps=())
        if self._failed_run(outcome) is not None and (gaps := self._gaps_to_move(outcome)):
            outcome = self._launch(key, model_args, model_kwargs, inputs, latent_gaps=gaps)
        result = self._settle(outcome)
        if isinstance(result.num_steps, jax.core.Tracer):
            return result
        used = int(np.max(np.asarray(result.num_steps)))
        return replace(
            result, history=jax.tree.map(lambda x: jax.device_put(np.asarray(x)[..., :used]), result.history)
        )

    @cached_property
    def _temperatures(self) -> np.ndarray | None:
        if self.schedule is None:
            return None
        given = np.asarray(self.schedule, jnp.result_type(float))
        stages = given[1:] if given.ndim == 1 and given[:1].tolist() == [0] else given
        if stages.ndim != 1 or stages[-1:].tolist() != [1] or not np.all(np.diff(stages, prepend=0) > 0):
            raise ValueError(f"schedule must increase strictly from 0 or above and end at 1, got {given}")
        return stages

    def _gaps_to_move(self, outcome: Outcome) -> LatentGaps:
        """If the density depends on how gaps are filled, they must be latents. Where they are is known only now."""
        is_noisy, gaps, _ = jax.tree.map(lambda x: np.asarray(x if self.num_runs == 1 else x[0]), outcome.extra)
        return tuple((name, tuple(np.flatnonzero(at).tolist())) for name, at in gaps.items() if is_noisy and at.any())

    def _sample(self, job: Job, *, latent_gaps: LatentGaps = (), **options: Any) -> Outcome:
        criterion, n = job.inputs, self.num_particles
        model = Unconstrained(job.model, job.key, latent_gaps)
        size = memory.size_of(model.shapes.values) * n * (self.num_runs + 4)
        memory.require_memory(size, f"{n * self.num_runs:,} particles", "use fewer")

        def one_run(key: Array, index: Array) -> Outcome:
            start_key, run_key, noise_key = jax.random.split(key, 3)
            positions, num_gaps = self._each(
                lambda i: (model.position_of(record := model.draw(start_key, i)), record.num_gaps), jnp.arange(n)
            )
            fewest, first = jax.tree.map(jnp.min, num_gaps), model.draw(start_key, 0)
            is_noisy = jax.vmap(lambda i: unseen.reaches_density(partial(model.read, positions[i]), noise_key, i))(
                jnp.arange(min(n, 64))
            ).any()

            def checked(record: Record) -> Record:
                terms = missing.unless_computed(record.log_likelihood, record.num_gaps, fewest)
                return record._replace(log_likelihood=jax.tree.map(lambda x: jnp.where(is_noisy, np.nan, x), terms))

            last = self._stages(run_key, positions, lambda x: checked(model.record_at(x)), criterion, job.bar)
            state, (positions, lineage) = last.state, last.state.particles
            samples, terms = self._each(
                lambda i: ((r := checked(model.read(positions[i], Stream(noise_key, i)))).values, r.log_likelihood),
                jnp.arange(n),
            )
            stalled = (state.failed_step < 0) & (last.temperature < 1)
            log_evidence = jnp.where(stalled, np.nan, state.log_evidence)
            result = SMCResult(
                samples=samples,
                log_weights=state.log_weights + log_evidence,
                log_evidence=log_evidence,
                observed=first.observed,
                method="tempering",
                dependence="genealogy",
                cures=("more particles", "smaller steps in temperature"),
                history=last.history,
                lineage=lineage,
                failed_step=jnp.where(stalled, state.num_steps, state.failed_step),
                num_steps=state.num_steps,
                **criterion_fields(criterion, n),
            )
            extra = (is_noisy, first.gaps, dict.fromkeys(model.hidden_noise))
            return Outcome(result, failures.site_faults(terms), unseen.empty_sites(first.gaps), extra)

        return job.map_runs(one_run)

    def _each(self, fn: Callable[[Array], Any], rows: Array) -> Any:
        return jax.lax.map(fn, rows, batch_size=min(self.batch_size or len(rows), len(rows)))

    def _stages(
        self, key: Array, positions: Array, record_at: Callable[[Array], Record], criterion: Any, bar: Array | None
    ) -> _Stage:
        (n, dimension), fixed = positions.shape, self._temperatures
        limit = self.max_stages if fixed is None else len(fixed)

        def potential(position: Array, temperature: Array) -> Array:
            record = record_at(position)
            log_prior = total(record.log_prior) + total(record.log_jacobian)
            return -(log_prior + temperature * total(record.log_likelihood))

        def advance(stage: _Stage) -> _Stage:
            state, index = stage.state, stage.state.num_steps
            resample_key, move_key = jax.random.split(jax.random.fold_in(key, index))
            log_likelihood = self._each(lambda x: total(record_at(x).log_likelihood), state.particles[0])
            if fixed is None:
                temperature = first_firing(criterion, state.log_weights, log_likelihood, stage.temperature)
            else:
                temperature = jnp.asarray(fixed)[index]
            state, info = kernel.update(
                resample_key,
                state,
                (temperature - stage.temperature) * log_likelihood,
                criterion=criterion,
                resampler=self.resampler,
                force=(temperature < 1) & (fixed is None),  # the search has decided; rounding must not undo it
            )
            positions, lineage = state.particles
            moved, tuning, acceptance = moves.mutate(
                move_key,
                positions,
                state.log_weights,
                lambda position: potential(position, temperature),
                stage.tuning,
                move=self.move,
                num_moves=self.num_moves or moves.default_num_moves(self.move, dimension),
                batch_size=self.batch_size,
            )
            moved = jnp.where(state.failed_step < 0, moved, positions)  # keep the culprits for the error
            progress.advance(bar, temperature - stage.temperature)
            entry = History(
                info.gess, info.resampled, info.log_evidence_increment, info.num_unique, temperature, acceptance
            )
            history = jax.tree.map(lambda column, value: column.at[index].set(value), stage.history, entry)
            return _Stage(state._replace(particles=(moved, lineage)), temperature, tuning, history)

        def unfinished(stage: _Stage) -> Array:
            return (stage.temperature < 1) & (stage.state.failed_step < 0) & (stage.state.num_steps < limit)

        padding = History(np.nan, False, 0.0, np.int32(n), 1.0, np.nan)
        blank = jax.tree.map(lambda value: jnp.full(limit, value, jnp.result_type(value)), padding)
        start = kernel.start((positions, jnp.arange(n)), n)
        first = _Stage(start, jnp.zeros(()), moves.initial_tuning(self.move, dimension), blank)
        return jax.lax.while_loop(unfinished, advance, first)

    def _failure(self, outcome: Outcome, where: str) -> ValueError:
        result, (is_noisy, gaps, hidden_noise) = outcome.result, outcome.extra
        if is_noisy:
            why = "which tempering cannot move; make them latent sites, or use ImportanceSampler or ParticleFilter"
            return unseen.refusal(list(hidden_noise), {} if hidden_noise else gaps, why)
        if result.failed_step < result.num_steps:
            return failures.failure(outcome.faults, f" at stage {result.failed_step}{where}")
        return ValueError(
            f"tempering stopped at its limit of max_stages={self.max_stages}{where}, at temperature "
            f"{result.history.temperature[-1]:.3g}; raise max_stages or lower the criterion's threshold"
        )
