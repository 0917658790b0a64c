"""A particle filter for an unchanged NumPyro model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array, warn
from numpyro_gess.draws.counters import as_key
from numpyro_gess.infer.model import guide_setup
from numpyro_gess.infer.model.split_scan import Program
from numpyro_gess.infer.results import FilterResult
from numpyro_gess.infer.runtime import failures, memory, progress, running
from numpyro_gess.infer.state_space.dynamics import Dynamics
from numpyro_gess.infer.state_space.time_loop import Run, run_filter
from numpyro_gess.smc.criterion import DEFAULT_CRITERION, CriterionLike, as_pytree
from numpyro_gess.smc.kernel import take
from numpyro_gess.smc.resampling import Resampler, resolve_resampler


@dataclass(frozen=True, eq=False)
class ParticleFilter:
    """Filters a model whose time steps are one ``numpyro.contrib.control_flow.scan``.

    Each step draws its latents from the model, or from ``guide``, weighs them by the step's observations,
    and resamples if ``criterion`` fires. NaN observations are missing. The evidence estimate is unbiased.

    ``guide`` takes the model's arguments and has a scan of its own. ``look_ahead(carry, x)`` gives the
    auxiliary filter: a guess of the log-likelihood of the next step's input ``x``, for one particle.
    ``params`` sets ``param`` sites. ``samples`` hold the static sites and the last step's, ``(N, ...)``,
    in O(N + T) memory; ``keep_paths`` makes the latter whole paths, ``(N, T, ...)``.

    >>> import numpyro, numpyro.distributions as dist
    >>> from numpyro.contrib.control_flow import scan
    >>> def model(y):
    ...     def step(x, y_t):
    ...         x = numpyro.sample("x", dist.Normal(x, 1.0))
    ...         numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
    ...         return x, None
    ...     scan(step, 0.0, y)
    >>> y = jnp.array([1.0, jnp.nan, 2.2])
    >>> result = ParticleFilter(model, num_particles=100_000).run(jax.random.key(0), y)
    >>> [round(mean, 1) for mean in result.filtered_mean["x"].tolist()]
    [0.5, 0.5, 1.7]
    """

    model: Callable[..., Any]
    guide: Callable[..., Any] | None = None
    _: KW_ONLY
    num_particles: int
    criterion: CriterionLike = DEFAULT_CRITERION
    resampler: str | Resampler = "systematic"
    keep_paths: bool = False
    look_ahead: Callable[[Any, Any], Array] | None = None
    params: Mapping[str, Any] | None = None
    num_runs: int = 1
    progress_bar: bool | None = None

    def __post_init__(self) -> None:
        running.check_counts(num_particles=self.num_particles, num_runs=self.num_runs)
        guide_setup.check_params(self.params)
        resolve_resampler(self.resampler)
        as_pytree(self.criterion)

    def run(self, key: Array, /, *model_args: Any, **model_kwargs: Any) -> FilterResult:
        """Filter the whole series.

        NaN or all-zero weights raise an error that names the step (from 0) and the site. Under ``jit``
        or ``vmap`` the evidence is NaN or -inf instead, and ``failed_step`` holds the step.
        """
        return self._run(key, None, model_args, model_kwargs)

    def extend(self, result: FilterResult, key: Array, /, *model_args: Any, **model_kwargs: Any) -> FilterResult:
        """Continue ``result`` with model arguments that hold the new data only.

        The carry and the static latents go on from ``result``, and the new result covers all steps so
        far. With the first run's key it equals one run on all the data, up to rounding (a look-ahead
        cannot see across the join).
        """
        runs = () if self.num_runs == 1 else (self.num_runs,)
        if not isinstance(result, FilterResult) or result.log_weights.shape != (*runs, self.num_particles):
            raise ValueError("extend needs the result of a filter with the same num_particles and num_runs")
        if result.has_paths != self.keep_paths:
            raise ValueError(f"extend needs the result of a filter with keep_paths={self.keep_paths}")
        return self._run(key, result, model_args, model_kwargs)

    def _run(self, key: Array, earlier: FilterResult | None, args: tuple, kwargs: dict) -> FilterResult:
        inputs = (as_key(key), as_pytree(self.criterion), dict(self.params or {}), earlier and earlier.state)
        eager = running.is_concrete(inputs, args, kwargs)
        setting = self.progress_bar if eager else False
        with progress.showing(setting, "particle filter", self.num_runs) as bar:
            run = self._compiled((*inputs, bar), args, kwargs, eager=eager, ticks=setting is not False, diagnose=False)
            has_values = running.is_concrete(run)
            failed = has_values and (np.asarray(run.result.failed_step) >= 0).any()
        if failed:  # the same run again, this time watching each site
            raise self._failure(self._compiled((*inputs, bar), args, kwargs, eager=True, ticks=False, diagnose=True))
        if has_values:
            self._warn_if_degenerate(run.static_survivors)
        result = replace(run.result, observed={**run.result.observed, **run.step_data})
        return result if earlier is None else self._joined(earlier, result, run)

    @cached_property
    def _compiled(self) -> running.Compiled:
        return running.Compiled(self._filter)

    def _filter(self, inputs: Any, args: tuple, kwargs: dict, *, eager: bool, ticks: bool, diagnose: bool) -> Run:
        key, criterion, params, states, bar = inputs
        n = self.num_particles
        model = Program(self.model, args, kwargs, params)
        guide = None if self.guide is None else Program(self.guide, args, kwargs, params, is_guide=True)
        memory.require_memory(32 * n * self.num_runs, f"{n * self.num_runs:,} particles", "use fewer")

        def one_run(index: Array) -> Run:
            previous = states if self.num_runs == 1 else jax.tree.map(lambda leaf: leaf[index], states)
            start_key, run_key = jax.random.split(jax.random.fold_in(key, index))
            dynamics = Dynamics(start_key, n, model, guide, self.look_ahead, previous and previous.statics)
            length = dynamics.model.length
            kept = (memory.size_of(dynamics.model.one_step.record.values) + 4) * (length if self.keep_paths else 1)
            memory.require_memory(
                kept * n * self.num_runs,
                f"{n * self.num_runs:,} particles{f' with paths of {length:,} steps' if self.keep_paths else ''}",
                "use fewer, or keep_paths=False" if self.keep_paths else "use fewer",
            )

            def tick(t: Array) -> None:
                if ticks:
                    progress.advance_every(bar, index * length + t, length * self.num_runs, n, self.num_runs)

            return run_filter(
                run_key,
                dynamics,
                previous,
                criterion=criterion,
                resampler=self.resampler,
                keep_paths=self.keep_paths,
                diagnose=diagnose,
                tick=tick,
            )

        run = running.map_runs(one_run, self.num_runs, spread=eager)
        if self.num_runs == 1:
            return run
        observed, step_data = jax.tree.map(lambda leaf: leaf[0], (run.result.observed, run.step_data))
        return run._replace(result=replace(run.result, observed=observed), step_data=step_data)

    def _failure(self, run: Run) -> ValueError:
        index = int(np.argmax(np.reshape(run.result.failed_step, -1) >= 0))
        parts = (run.result.failed_step, run.result.num_steps, run.step_faults, run.ending_faults)
        step, end, step_faults, ending_faults = jax.tree.map(lambda x: x if self.num_runs == 1 else x[index], parts)
        where = failures.in_run(index, self.num_runs)
        if step == end:
            return failures.failure(ending_faults, f" after the last step{where}")
        faults = {name: shares[step - end] for name, shares in step_faults.items()}
        if self.look_ahead and not any(shares.any() for shares in faults.values()):
            return ValueError(f"look_ahead is NaN, +inf, or -inf for every particle at step {step}{where}")
        advice = "; check its parameters (a partly missing event must be Gaussian or have independent entries)"
        return failures.failure(faults, f" at step {step}{where}", advice)

    def _warn_if_degenerate(self, survivors: dict[str, Array]) -> None:
        fewest = min((float(np.min(count)) for count in survivors.values()), default=np.inf)
        if fewest < min(self.num_particles / 10, 100):
            warn(
                f"the static latents {list(survivors)} have degenerated: resampling has left about {fewest:.0f} "
                f"effective values of {self.num_particles}, and a filter never renews them. Use TemperedSMC to "
                "infer them, or pass them to the model as arguments"
            )

    def _joined(self, earlier: FilterResult, later: FilterResult, run: Run) -> FilterResult:
        time_axis = 0 if self.num_runs == 1 else 1

        def join(old: Any, new: Any, axis: int = time_axis) -> Any:
            return jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis), old, new)

        # The sites after the scan now come after the new steps, so their weight leaves the old last step.
        increments = earlier.history.log_evidence_increment.at[..., -1].set(earlier.state.last_increment)
        samples = dict(later.samples)
        if self.keep_paths:
            inherit = take if self.num_runs == 1 else jax.vmap(take)
            for name in later.filtered_mean:
                samples[name] = join(inherit(earlier.samples[name], run.origin), samples[name], time_axis + 1)
        old_data = {name: earlier.observed[name] for name in run.step_data}
        return replace(
            later,
            samples=samples,
            observed={**later.observed, **join(old_data, run.step_data, 0)},
            history=join(replace(earlier.history, log_evidence_increment=increments), later.history),
            filtered_mean=join(earlier.filtered_mean, later.filtered_mean),
            filtered_sd=join(earlier.filtered_sd, later.filtered_sd),
        )
