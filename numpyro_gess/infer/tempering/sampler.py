"""Tempered SMC from the prior to the posterior."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream, as_key
from numpyro_gess.infer.model import guide_setup
from numpyro_gess.infer.model.handler import Pass
from numpyro_gess.infer.model.site_record import Record, Scope, total
from numpyro_gess.infer.results import History, SMCResult, criterion_fields
from numpyro_gess.infer.runtime import failures, memory, progress, running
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
class TemperedSMC:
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

    def __post_init__(self) -> None:
        names = ("num_particles", "batch_size", "num_moves", "max_stages", "num_runs")
        running.check_counts(**{name: getattr(self, name) for name in names})
        guide_setup.check_params(self.params)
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
        inputs = (as_key(key), as_pytree(self.criterion), dict(self.params or {}))
        eager = running.is_concrete(inputs, model_args, model_kwargs)
        setting = self.progress_bar if eager else False
        with progress.showing(setting, "tempering", self.num_runs) as bar:
            result, faults = self._compiled(
                (*inputs, bar), model_args, model_kwargs, eager=eager, ticks=setting is not False
            )
            if not running.is_concrete(result):
                return result
            failed = np.reshape(result.failed_step, -1) >= 0
        if failed.any():
            raise self._failure(result, faults, int(failed.argmax()))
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

    @cached_property
    def _compiled(self) -> running.Compiled:
        return running.Compiled(self._temper)

    def _temper(self, inputs: Any, args: tuple, kwargs: dict, *, eager: bool, ticks: bool) -> tuple[SMCResult, Any]:
        key, criterion, params, bar = inputs
        n = self.num_particles

        def visit(scope: Scope) -> Record:
            walker = Pass(scope, params, unconstrained=True)
            record = walker.run(self.model, args, kwargs)
            walker.warn_if_data_were_substituted()
            return record

        draw = jax.jit(lambda key, index: visit(Scope(Stream(key, index))))
        prototype = draw(key, jnp.zeros((), int))
        if not prototype.unconstrained:
            raise ValueError("the model has no latent site, so there is nothing to temper")
        unravel = ravel_pytree(prototype.unconstrained)[1]
        record_at = jax.jit(lambda position: visit(Scope(None, unravel(position))))
        size = memory.size_of(prototype.values) * n * (self.num_runs + 4)
        memory.require_memory(size, f"{n * self.num_runs:,} particles", "use fewer")

        def one_run(index: Array) -> tuple[SMCResult, Any]:
            start_key, run_key = jax.random.split(jax.random.fold_in(key, index))
            positions = self._each(lambda i: ravel_pytree(draw(start_key, i).unconstrained)[0], jnp.arange(n))
            last = self._stages(run_key, positions, record_at, criterion, bar if ticks else None)
            state, (positions, lineage) = last.state, last.state.particles
            samples, terms = self._each(lambda x: ((record := record_at(x)).values, record.log_likelihood), positions)
            stalled = (state.failed_step < 0) & (last.temperature < 1)
            log_evidence = jnp.where(stalled, np.nan, state.log_evidence)
            result = SMCResult(
                samples=samples,
                log_weights=state.log_weights + log_evidence,
                log_evidence=log_evidence,
                method="tempering",
                history=last.history,
                lineage=lineage,
                failed_step=jnp.where(stalled, state.num_steps, state.failed_step),
                num_steps=state.num_steps,
                **criterion_fields(criterion, n),
            )
            return result, failures.site_faults(terms)

        result, faults = running.map_runs(one_run, self.num_runs, spread=eager)
        return replace(result, observed=prototype.observed), faults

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
            if bar is not None:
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

    def _failure(self, result: SMCResult, faults: dict[str, Array], run: int) -> ValueError:
        parts = (result.failed_step, result.num_steps, result.history.temperature, faults)
        stage, end, temperatures, faults = jax.tree.map(lambda x: x if self.num_runs == 1 else x[run], parts)
        where = failures.in_run(run, self.num_runs)
        if stage < end:
            return failures.failure(faults, f" at stage {stage}{where}")
        return ValueError(
            f"tempering stopped at its limit of max_stages={self.max_stages}{where}, at temperature "
            f"{temperatures[-1]:.3g}; raise max_stages or lower the criterion's threshold"
        )
