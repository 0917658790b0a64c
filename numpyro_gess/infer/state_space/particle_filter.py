"""A particle filter for an unchanged NumPyro model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import jax
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.model.scan import panels
from numpyro_gess.infer.model.scan.resuming import explaining_invalid_priors
from numpyro_gess.infer.model.traced import restructured
from numpyro_gess.infer.model.units import unit_key
from numpyro_gess.infer.results import FilterResult, require_predictions, require_same_precision
from numpyro_gess.infer.runtime import failures, memory
from numpyro_gess.infer.runtime.driving.loops import Scan
from numpyro_gess.infer.runtime.harness import Job, Outcome, Sampler
from numpyro_gess.infer.runtime.over_units import over_units
from numpyro_gess.infer.state_space import assembly, collectors, fixed_lag, forecasting, smoothing
from numpyro_gess.infer.state_space.dynamics import Dynamics
from numpyro_gess.infer.state_space.joining import joined
from numpyro_gess.infer.state_space.panel import (
    IndependenceCheck,
    PanelState,
    check_panel,
    equally_weighted,
    of_all_units,
    void_if,
)
from numpyro_gess.infer.state_space.restarts import RestartCheck
from numpyro_gess.infer.state_space.time_loop import Ancestry, Filtered, FilterState, over_time
from numpyro_gess.infer.state_space.twisting.dynamics import TwistedDynamics, advice, is_auto
from numpyro_gess.measures.named import kish
from numpyro_gess.smc import kernel
from numpyro_gess.smc.criterion import DEFAULT_CRITERION, CriterionLike, as_pytree, measure_of
from numpyro_gess.smc.resampling import Resampler, noise_of, resolve_resampler


@dataclass(frozen=True, eq=False)
class ParticleFilter(Sampler):
    """Filters a model whose time steps are one ``numpyro.contrib.control_flow.scan``.

    Each step draws its latents from the model, or from ``guide``, weighs them by the step's observations,
    and resamples if ``criterion`` fires. NaN observations are missing. The evidence estimate is unbiased.

    model
        A NumPyro model with one such scan.
    guide
        "auto" twists the filter by a Gaussian fit to the whole series, and ``result.guided`` names the latents that
        it could guide. A guide of your own takes the model's arguments and has a scan of its own.
    num_particles
        N. ``samples`` hold the static sites and the last step's, ``(N, ...)``, in O(N + T) memory.
    criterion, resampler
        When to resample, and how: see :class:`Criterion` and :func:`numpyro_gess.smc.systematic`.
    keep_paths
        Keep the step's sites as whole paths, ``(N, T, ...)``.
    keep_predictions
        Keep each observation's ``predicted_mean``, ``predicted_sd`` and ``pit``, given the data before it.
    lag
        With a number, :meth:`smooth` gives each time only the data up to so many steps later.
    panel
        The name of a plate whose units are independent series. Each then has N particles, weights and resamplings of
        its own, and ``samples`` are equally weighted. A model whose units are coupled is refused.
    look_ahead
        ``look_ahead(carry, x)`` gives the auxiliary filter: a guess of the log-likelihood of the next step's
        input ``x``, for one particle.
    nan_policy
        "raise" stops at a NaN weight, as from invalid parameters. "omit" gives that particle zero weight, and
        ``signals["num_nan"]`` is the most that were lost so at any one step.
    params, num_runs, progress_bar
        As for :class:`ImportanceSampler`.

    >>> import jax.numpy as jnp, numpyro, numpyro.distributions as dist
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
    guide: Callable[..., Any] | Literal["auto"] | None = None
    _: KW_ONLY
    num_particles: int = 1000
    criterion: CriterionLike = DEFAULT_CRITERION
    resampler: str | Resampler = "systematic"
    keep_paths: bool = False
    keep_predictions: bool = False
    lag: int | None = None
    panel: str | None = None
    look_ahead: Callable[[Any, Any], Array] | None = None
    nan_policy: Literal["raise", "omit"] = "raise"
    params: Mapping[str, Any] | None = None
    num_runs: int = 1
    progress_bar: bool | None = None

    _description = "particle filter"
    _guides_itself = True

    def __post_init__(self) -> None:
        self._check_settings("num_particles", "lag")
        if is_auto(self.guide) and self.look_ahead is not None:
            raise ValueError('guide="auto" fits a look-ahead of its own; leave out look_ahead')
        check_panel(self.panel, self.guide, self.look_ahead)
        resolve_resampler(self.resampler)
        as_pytree(self.criterion)

    def run(self, key: Array, /, *model_args: Any, **model_kwargs: Any) -> FilterResult:
        """Filter the whole series, for a :class:`FilterResult`. The class's example calls it.

        NaN or all-zero weights raise an error that names the step (from 0) and the site. Under ``jit``
        or ``vmap`` the evidence is NaN or -inf instead, and ``failed_step`` holds the step.

        key, model_args, model_kwargs
            As for :meth:`ImportanceSampler.run`.
        """
        return self._run(key, None, model_args, model_kwargs)

    def extend(self, result: FilterResult, key: Array, /, *model_args: Any, **model_kwargs: Any) -> FilterResult:
        """Continue ``result`` with model arguments that hold the new data only.

        The carry and the static latents go on from ``result``, and the new result covers all steps so
        far. With the first run's key it equals one run on all the data, until rounding changes a resampling
        (a look-ahead or a twist cannot see across the join).

        result
            From :meth:`run` or ``extend``, with the same ``num_particles``, ``num_runs``, ``keep_paths``
            and ``keep_predictions``.
        key, model_args, model_kwargs
            As for :meth:`run`.

        >>> import jax.numpy as jnp
        >>> from numpyro_gess.experiments.models import volatility
        >>> sampler, key = ParticleFilter(volatility, num_particles=100), jax.random.key(0)
        >>> result = sampler.extend(sampler.run(key, jnp.array([0.3, -1.2])), key, jnp.array([0.8, 0.1]))
        >>> int(result.num_steps)
        4
        """
        runs = () if self.num_runs == 1 else (self.num_runs,)
        if not isinstance(result, FilterResult) or result.log_weights.shape != (*runs, self.num_particles):
            raise ValueError("extend needs the result of a filter with the same num_particles and num_runs")
        if result.state is None:
            raise ValueError("extend needs the filter's state, which result.save keeps and to_arviz() does not")
        if not isinstance(result.state, FilterState | PanelState) or result.method == smoothing.METHOD:
            raise ValueError(f"extend continues the result of ParticleFilter.run, but this is from {result.method}")
        if result.has_paths != self.keep_paths:
            raise ValueError(f"extend needs the result of a filter with keep_paths={self.keep_paths}")
        if (result.by_unit is None) != (self.panel is None):
            raise ValueError("extend needs the result of a filter with the same panel")
        if self.panel and self.keep_paths:
            raise ValueError("extend cannot continue a panel with keep_paths=True; run again on all the data")
        require_predictions(result, self.keep_predictions)
        require_same_precision(result)
        with explaining_invalid_priors():
            return self._run(key, result, model_args, model_kwargs)

    def smooth(self, key: Array, /, *model_args: Any, **model_kwargs: Any) -> FilterResult:
        """Paths given all the data, by backward sampling in O(N T) time and memory (Dau and Chopin, 2023).

        The result is that of :meth:`run` with ``samples`` of shape ``(N, T, ...)``, equally weighted unless a site
        after the scan is observed. A path switches only to an ancestor from which its sampled sites lead to the same
        carry, so the method is valid for any model. Where none does, as with non-centred states or lags in the
        carry, paths keep their own ancestors; if too few of those are left, a ``ValueError`` says why. Under
        ``guide="auto"`` most are left. With a ``lag`` any model can be smoothed, but the rows are then no joint paths.

        key, model_args, model_kwargs
            As for :meth:`run`.

        >>> import jax.numpy as jnp
        >>> from numpyro_gess.experiments.models import volatility
        >>> paths = ParticleFilter(volatility, num_particles=500).smooth(jax.random.key(0), jnp.array([0.3, -1.2, 0.8]))
        >>> paths.samples["x"].shape
        (500, 3)
        """
        return self._run(key, None, model_args, model_kwargs, smooths=True)

    def forecast(self, result: FilterResult, key: Array, /, *model_args: Any, **model_kwargs: Any) -> dict[str, Array]:
        """Simulate on from ``result``, with model arguments that hold the next H steps.

        Gives equally weighted draws ``(N, H, ...)`` of each site of the step, observations included; several runs
        keep their leading axis. Observations are always drawn, so pass NaN for them. A ``factor`` is left out.

        A model that ``condition``s a scan of T + H steps on the T fitted values, as for NumPyro's ``Predictive``,
        gives the last H. Other data in front of the future have no effect, and get a warning.

        result
            A filter's result, from whose last step the future starts.
        key, model_args, model_kwargs
            As for :meth:`run`.

        >>> import jax.numpy as jnp
        >>> from numpyro_gess.experiments.models import volatility
        >>> sampler, key = ParticleFilter(volatility, num_particles=100), jax.random.key(0)
        >>> future = sampler.forecast(sampler.run(key, jnp.array([0.3, -1.2])), key, jnp.full(5, jnp.nan))
        >>> future["x"].shape, future["y"].shape
        ((100, 5), (100, 5))
        """
        return self._forecaster(result, key, model_args, model_kwargs)

    @cached_property
    def _forecaster(self) -> forecasting.Forecaster:
        return forecasting.Forecaster(self._compile, self.model, self.params)

    @cached_property
    def _check_restarts(self) -> RestartCheck:
        return RestartCheck(self.model, self.params, draws_observations=False)

    @cached_property
    def _check_independence(self) -> IndependenceCheck:
        return IndependenceCheck(self._compile, self, has_parameters=False)

    def _run(self, key: Array, earlier: FilterResult | None, args: tuple, kwargs: dict, **options: Any) -> FilterResult:
        is_coupled = self._check_independence(args, kwargs)
        state = earlier and (earlier.state.units if self.panel else earlier.state._replace(path_ancestors=None))
        inputs = as_pytree(self.criterion), state
        outcome = self._launch(key, args, kwargs, inputs, watch_sites=False, **options)
        if self._failed_run(outcome) is not None:  # the same run again, to find the site
            outcome = self._launch(key, args, kwargs, inputs, watch_sites=True)
        result = void_if(is_coupled, self._settle(outcome))
        if "barred" in result.signals:
            smoothing.refuse_if_stuck(result, outcome.extra.barring)
        if earlier is None:
            return result
        whole = joined(earlier, result, outcome.extra)
        self._check_restarts(args, kwargs, result.history.gess.shape[-1], earlier.history.gess.shape[-1])
        return whole

    def _sample(self, job: Job, *, watch_sites: bool = False, smooths: bool = False, **options: Any) -> Any:
        (criterion, states), n = job.inputs, self.num_particles
        memory.require_memory(32 * n * self.num_runs, f"{n * self.num_runs:,} particles", "use fewer")
        job = replace(job, model=panels.as_panel(job.model, self.panel, has_parameters=False))

        def one_run(key: Array, index: Array) -> Scan:
            if (units := job.model.panel) is None:
                return one_series(key, job.of_run(states, index))

            def of_unit(previous: FilterState | None) -> Scan:
                own_key = unit_key(key)
                return one_series(own_key, previous).then(partial(equally_weighted, jax.random.fold_in(own_key, 2)))

            return over_units(units.size, of_unit, partial(of_all_units, units), job.of_run(states, index))

        def one_series(key: Array, previous: FilterState | None) -> Scan:
            start_key, run_key = jax.random.split(key)
            steps_key, ending_key = jax.random.split(run_key)
            dynamics = self._dynamics(start_key, job, previous)
            self._require_memory(dynamics, smooths)
            keeps_outputs = dynamics.model.ending.needs_outputs
            if smooths and self.lag and keeps_outputs:
                raise ValueError(
                    "a site after the scan reads its stacked outputs, which takes whole paths; leave out lag"
                )
            populations = partial(collectors.populations, keeps_outputs, bool(self.lag) and is_auto(self.guide))
            collecting: dict[str, collectors.Collector] = {
                "history": collectors.history,
                "moments": partial(collectors.moments, dynamics.model.angles),
                "variance": collectors.from_kish if measure_of(criterion) is kish else collectors.variance,
                "rounding": collectors.rounding,
                "data": collectors.data,
                "alerts": collectors.alerts,
                **({"paths": partial(collectors.paths, keeps_outputs)} if self.keep_paths and not smooths else {}),
                **({"populations": populations} if smooths else {}),
                **({"num_nan": collectors.num_nan} if dynamics.omits_nan else {}),
                **({"faults": collectors.faults} if watch_sites else {}),
            }
            noise, cures = noise_of(self.resampler), self._cures(dynamics, smooths)
            outcome = partial(assembly.outcome, ending_key, dynamics, previous, criterion, noise, cures)

            def smoothed(filtered: Filtered) -> Scan:
                kept, finish = filtered.collected["populations"], partial(outcome, filtered)
                if self.lag:
                    return fixed_lag.with_lag(run_key, self.lag, kept, finish)
                return smoothing.backwards(run_key, steps_key, dynamics, kept, finish)

            start = kernel.init(run_key, dynamics.feynman_kac, n)
            start = restructured(previous.kernel, start) if previous else start
            ancestry = (previous and previous.ancestry) or Ancestry.start(n)
            loop = partial(over_time, steps_key, dynamics, start, ancestry, criterion, self.resampler, collecting)
            return loop(smoothed)._replace(span=(0, smoothing.FORWARD_SHARE)) if smooths else loop(outcome)

        return job.map_runs(one_run)

    def _dynamics(self, key: Array, job: Job, previous: FilterState | None) -> Dynamics:
        options: Any = {"omits_nan": self.nan_policy == "omit", "predicts": self.keep_predictions}
        if is_auto(self.guide):
            return TwistedDynamics(key, self.num_particles, job.model, previous and previous.present(), **options)
        statics = previous and previous.statics
        return Dynamics(key, self.num_particles, job.model, job.guide, self.look_ahead, statics, **options)

    def _cures(self, dynamics: Dynamics, smooths: bool) -> tuple[str, ...]:
        model, is_own = dynamics.model, not (self.guide is None or is_auto(self.guide)) or bool(self.look_ahead)
        automatic = () if is_auto(self.guide) else advice(model)
        return (
            *(() if is_own else panels.advice(model)),
            *(cure + ", look_ahead=None" * bool(self.look_ahead) for cure in automatic),
            f"num_particles={max(10 * self.num_particles, 10_000)}",
            *["sampler.smooth(key, *args)"] * (self.keep_paths and not smooths),
            *["ng.SMC2(model)"] * bool(model.one_step.static_latents),
        )

    def _require_memory(self, dynamics: Dynamics, smooths: bool) -> None:
        num_units = units.size if (units := dynamics.model.program.panel) else 1
        count, length = self.num_particles * self.num_runs * num_units, dynamics.model.length
        size = count * (memory.size_of(dynamics.model.step_shapes.record.values) + 4)
        what = f"{count:,} particles with paths of {length:,} steps"
        if smooths:
            kept = size + (memory.size_of(dynamics.model.carry) + 12 * dynamics.n) * num_units
            memory.require_memory(kept * length, what, "use fewer, or smooth a shorter series")
        elif self.keep_paths:
            memory.require_memory(size * length, what, "use fewer, or keep_paths=False")
        memory.require_memory(size, f"{count:,} particles", "use fewer")

    def _failure(self, outcome: Outcome, where: str) -> ValueError:
        step, end = outcome.result.failed_step, outcome.result.num_steps
        (step_faults, ending_faults), can_omit = outcome.faults, self.nan_policy == "raise"
        if by_unit := outcome.result.by_unit:
            where = f" in unit {np.argmax(by_unit['failed_step'] == step)}{where}"
        if step == end:
            return failures.failure(ending_faults, f" after the last step{where}", can_omit=can_omit)
        faults = {name: shares[step - end] for name, shares in step_faults.items()}
        if self.look_ahead and not any(shares.any() for shares in faults.values()):
            return ValueError(f"look_ahead is NaN, +inf, or -inf for every particle at step {step}{where}")
        return failures.failure(faults, f" at step {step}{where}", can_omit=can_omit)
