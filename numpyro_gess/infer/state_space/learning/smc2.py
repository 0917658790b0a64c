"""SMC2: the parameters and the states of a state-space model, learnt together as the data arrive."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array, warn
from numpyro_gess.draws.counters import as_key, fixed_key
from numpyro_gess.infer.model.scan import panels
from numpyro_gess.infer.model.scan.parameters import Parameters
from numpyro_gess.infer.model.site_record import Program
from numpyro_gess.infer.results import FilterResult, require_predictions, require_same_precision
from numpyro_gess.infer.runtime import failures, memory
from numpyro_gess.infer.runtime.compilation.compiled import Compiled, has_tracers, is_staging
from numpyro_gess.infer.runtime.cures import back_to_defaults
from numpyro_gess.infer.runtime.driving.checkpoints import probe_positions
from numpyro_gess.infer.runtime.driving.loops import While
from numpyro_gess.infer.runtime.harness import Job, Outcome, Sampler
from numpyro_gess.infer.state_space import forecasting
from numpyro_gess.infer.state_space.learning import smc2_paths, smc2_result
from numpyro_gess.infer.state_space.learning.appending import Arguments, appended
from numpyro_gess.infer.state_space.learning.given_parameters import Filters, probe
from numpyro_gess.infer.state_space.learning.panel_filters import for_each_unit
from numpyro_gess.infer.state_space.learning.smc2_loop import ParameterLoop
from numpyro_gess.infer.state_space.learning.smc2_result import SMC2State
from numpyro_gess.infer.state_space.learning.smc2_state import LoopState
from numpyro_gess.infer.state_space.learning.smc2_survey import Survey, sizes
from numpyro_gess.infer.state_space.learning.twisted_filters import TwistedFilters
from numpyro_gess.infer.state_space.panel import IndependenceCheck, check_panel, void_if
from numpyro_gess.infer.state_space.twisting.dynamics import has_gaussian_latents, is_auto
from numpyro_gess.smc.criterion import DEFAULT_CRITERION, CriterionLike, as_pytree
from numpyro_gess.smc.resampling import Resampler, resolve_resampler
from numpyro_gess.stats.verdict.rules.findings import MOST_COLLAPSED

_FEWEST_STATES, _MOST_AT_FIRST, _MOST_STATES = 64, 256, 8192
_WITH_A_TWIST = 16
_MOST_ON_A_HUNCH = 1024  # filters that still die or collapse with so many may well do so with any number
_ALL = 2**31 - 1


@dataclass(frozen=True, eq=False)
class SMC2(Sampler):
    """The posterior and the evidence of a ``scan`` model with unknown parameters (Chopin et al., 2013).

    The parameters are the continuous latents before the scan. Each of their particles carries a particle filter,
    whose evidence is its likelihood. When ``criterion`` fires they are resampled, and moved by Metropolis steps
    that filter the data so far again. They move once more at the end. A filter that dies gives a likelihood of zero.

    model
        As for :class:`ParticleFilter`, with proper priors on the parameters.
    guide
        Proposes the states, as for :class:`ParticleFilter`. "auto" is fitted anew for each parameter value. A site of
        your own guide that has a parameter's name gets its value.
    num_particles
        N. ``samples`` hold the parameters and the last step's sites, ``(N, ...)``. ``filtered_mean`` and
        ``filtered_sd`` hold the moments of both, given the data up to each time, ``(T, ...)``.
    num_state_particles
        For each filter. With None, short pilot runs raise it until the variance of the log-likelihood is below 2.5, up
        to 8,192, or up to 1,024 while the filters collapse. ``signals["num_state_particles"]`` tells the outcome.
        Needed under ``jit``.
    criterion, state_criterion, resampler
        When to resample the parameters, when the states, and how: see :class:`Criterion`.
    num_moves
        With None the parameters move until they have mixed.
    keep_predictions
        As for :class:`ParticleFilter`, with the parameters integrated out.
    panel
        As for :class:`ParticleFilter`. The parameters are then the latents outside the plate, and each unit's filter
        integrates its own out.
    nan_policy
        "omit" gives a state whose likelihood is NaN zero weight. Moves always do.
    params, num_runs, progress_bar
        As for :class:`ImportanceSampler`.
    checkpoint
        As for :class:`TemperedSMC`. Each call of ``run`` or ``extend`` needs a file of its own.

    >>> import numpyro, numpyro.distributions as dist
    >>> from numpyro.contrib.control_flow import scan
    >>> def model(y):
    ...     drift = numpyro.sample("drift", dist.Normal(0.0, 1.0))
    ...     def step(x, y_t):
    ...         x = numpyro.sample("x", dist.Normal(x + drift, 1.0))
    ...         numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
    ...         return x, None
    ...     scan(step, 0.0, y)
    >>> result = SMC2(model, num_particles=20_000).run(jax.random.key(0), jnp.array([1.2, 2.1]))
    >>> [round(mean, 1) for mean in result.filtered_mean["drift"].tolist()]  # 1.2 / 3, and 7.5 / 12
    [0.4, 0.6]
    >>> future = SMC2(model, num_particles=20_000).forecast(result, jax.random.key(1), jnp.full(3, jnp.nan))
    >>> future["y"].shape
    (20000, 3)
    """

    model: Callable[..., Any]
    guide: Callable[..., Any] | Literal["auto"] | None = None
    _: KW_ONLY
    num_particles: int = 1000
    num_state_particles: int | None = None
    criterion: CriterionLike = DEFAULT_CRITERION
    state_criterion: CriterionLike = DEFAULT_CRITERION
    resampler: str | Resampler = "systematic"
    num_moves: int | None = None
    keep_predictions: bool = False
    panel: str | None = None
    nan_policy: Literal["raise", "omit"] = "raise"
    params: Mapping[str, Any] | None = None
    num_runs: int = 1
    progress_bar: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None

    _description = "SMC2"
    _guides_itself = True
    _programs_kept = 10  # each takes a thousand or two of the 65,000 mappings that Linux allows

    def __post_init__(self) -> None:
        self._check_settings("num_particles", "num_state_particles", "num_moves")
        if self.num_particles < 4:
            raise ValueError(f"SMC2 fits its moves to the particles, so it needs at least 4; got {self.num_particles}")
        is_auto(self.guide), resolve_resampler(self.resampler)
        check_panel(self.panel, self.guide)
        as_pytree(self.criterion), as_pytree(self.state_criterion)

    def run(self, key: Array, /, *model_args: Any, **model_kwargs: Any) -> FilterResult:
        """Learn from the whole series, for a :class:`FilterResult`. The class's example calls it.

        It fails as :meth:`ParticleFilter.run` does, if all filters die.

        key, model_args, model_kwargs
            As for :meth:`ImportanceSampler.run`.
        """
        is_traced = is_staging() or has_tracers((key, model_args, model_kwargs, self.params, self._criteria))
        if is_traced and self.num_state_particles is None:
            raise ValueError("under jit or vmap SMC2 cannot choose num_state_particles; give it a number")
        is_coupled = self._check_independence(model_args, model_kwargs)
        states = self.num_state_particles or self._first_states(model_args, model_kwargs)
        result = void_if(is_coupled, self._run(key, model_args, model_kwargs, states))
        kept = None if is_traced else Arguments.kept(model_args, model_kwargs, result.history.gess.shape[-1])
        return replace(result, state=result.state._replace(arguments=kept))

    def extend(self, result: FilterResult, key: Array, /, *model_args: Any, **model_kwargs: Any) -> FilterResult:
        """Continue ``result`` with model arguments that hold the new data only.

        Moves filter all the data again, so the result keeps its arguments, and arrays with an entry per step are
        appended to them. If the longer series would change the model's earlier steps, as when it standardises its
        data, this is an error. If it needs more state particles, the exchange step brings them in. With chunks of one
        size it compiles only when the series has doubled, unless the model has sites after its scan or a twist.

        result
            From :meth:`run` or ``extend``, with the same numbers of particles and runs.
        key, model_args, model_kwargs
            As for :meth:`run`.

        After the class's example:

        >>> sampler = SMC2(model, num_particles=20_000)  # doctest: +SKIP
        >>> sampler.extend(result, jax.random.key(1), jnp.array([2.9])).filtered_mean["drift"].shape  # doctest: +SKIP
        (3,)
        """
        old, run = self._arguments_of(result, "extend", (model_args, model_kwargs)), result.state.run
        if self.num_state_particles not in (None, _states_of(run)):
            raise ValueError(f"extend needs the same num_state_particles as the result's, {_states_of(run)}")
        require_predictions(result, self.keep_predictions)
        survey = self._survey(model_args, model_kwargs)
        if survey.is_twisted != (run.state.particles.filter.record is not None):
            raise ValueError('extend needs guide="auto" if and only if the result was twisted by it')
        new = Arguments.kept(model_args, model_kwargs, survey.length)
        position = np.reshape(run.state.particles.position, (result.log_weights.size, -1))[
            np.argmax(result.log_weights)
        ]
        if old.probed_at is not None:
            position = old.probed_at
        whole, padded = appended(
            old.filled_from(new), new, lambda x: self._probe(position, x.args, x.kwargs), survey.may_pad
        )
        self._check_independence(padded.args, padded.kwargs)
        earlier = run._replace(rows=smc2_result.with_length(run.rows, padded.length, result.log_weights.ndim - 1))
        later = smc2_result.trimmed(
            self._run(key, padded.args, padded.kwargs, _states_of(run), earlier, whole.length), whole.length
        )
        return replace(later, state=later.state._replace(arguments=replace(whole, probed_at=position)))

    def smooth(self, result: FilterResult, key: Array, /) -> FilterResult:
        """The ``result`` with whole paths of the states, ``(N, T, ...)``, given all the data and for any model.

        Each parameter particle keeps its weight, and gets one path from new filters of the result's size. So the
        parameters are integrated out. The bias is O(1 / the number of state particles in all of those filters).

        result
            From :meth:`run` or :meth:`extend`. It holds the data.
        key
            A JAX random key.

        After the class's example:

        >>> SMC2(model, num_particles=20_000).smooth(result, jax.random.key(1)).samples["x"].shape  # doctest: +SKIP
        (20000, 2)
        """
        fitted, run = self._arguments_of(result, "smooth", key), result.state.run
        if any(x is ... for x in jax.tree.leaves((fitted.args, fitted.kwargs))):
            raise ValueError("smooth needs all the model's arguments, and a file keeps only arrays, numbers and text")
        drawn = run.state.particles.position, result.log_weights, result.signals["log_likelihood_sd"]
        inputs = self._criteria[1], drawn
        paths = self._launch(key, fitted.args, fitted.kwargs, inputs, states=_states_of(run), smooths=True).result
        return replace(result, samples=paths.samples, log_weights=paths.log_weights, has_paths=True)

    def forecast(self, result: FilterResult, key: Array, /, *model_args: Any, **model_kwargs: Any) -> dict[str, Array]:
        """Simulate on from ``result``, with each draw under its own parameters. The class's example calls it.

        result, key, model_args, model_kwargs
            As for :meth:`ParticleFilter.forecast`.
        """
        if fitted := getattr(getattr(result, "state", None), "arguments", None):
            fitted.warn_of_forgotten_keywords(self.model, model_args, model_kwargs)
        return self._forecaster(result, key, model_args, model_kwargs)

    def _arguments_of(self, result: FilterResult, method: str, given: Any) -> Arguments:
        """Those that a result was fitted to, if this sampler can go on from it."""
        if not isinstance(getattr(result, "state", None), SMC2State):
            raise ValueError(
                f"{method} needs the result of SMC2 itself, or what its save wrote; to_arviz() keeps no filters"
            )
        if result.log_weights.shape != (*[self.num_runs] * (self.num_runs > 1), self.num_particles):
            raise ValueError(f"{method} needs the result of SMC2 with the same num_particles and num_runs")
        if result.state.arguments is None or has_tracers((result, given)) or is_staging():
            raise ValueError(f"SMC2.{method} keeps the data with the result, which it cannot do under jit or vmap")
        has_units = result.state.run.state.particles.filter.state.log_evidence.ndim > result.log_weights.ndim
        if has_units != bool(self.panel):
            raise ValueError(f"{method} needs the result of SMC2 with the same panel")
        require_same_precision(result)
        return result.state.arguments

    @property
    def _criteria(self) -> tuple[Any, Any]:
        return as_pytree(self.criterion), as_pytree(self.state_criterion)

    def _run(
        self, key: Array, args: tuple, kwargs: dict, states: int, earlier: LoopState | None = None, length: int = _ALL
    ) -> FilterResult:
        """Pilots raise the number of ``states`` from the one given, unless a checkpoint knows where they ended."""
        checkpoint = self._checkpoint(key, args, kwargs, earlier and earlier.state.log_weights)
        notes = checkpoint.notes if checkpoint else {}
        states, is_pilot = notes.get("states", states), notes.get("is_pilot", self.num_state_particles is None)
        pilot_key, key = jax.random.split(as_key(key))
        with self._bar() as bar:
            while True:
                is_pilot = is_pilot and 1 < states < _MOST_STATES
                if checkpoint:
                    checkpoint.enter(states=states, is_pilot=is_pilot)
                own_key = jax.random.fold_in(pilot_key, states) if is_pilot else key
                inputs = self._criteria, earlier, np.bool_(is_pilot), np.int32(length)
                pilot = f"trying {states} state particles" if is_pilot else None
                outcome = self._launch(
                    own_key, args, kwargs, inputs, bar=bar, checkpoint=checkpoint, pilot=pilot, states=states
                )
                if not is_pilot:
                    result = self._settle(outcome)
                    return replace(
                        result, cures=back_to_defaults(self, "num_state_particles", "num_moves") + result.cures
                    )
                is_pilot = states != (states := self._enough_states(outcome.result, states, length))

    def _first_states(self, args: tuple, kwargs: dict) -> int:
        survey = self._survey(args, kwargs)
        if survey.is_twisted:
            return _WITH_A_TWIST
        return _power_of_two(np.clip(survey.length, _FEWEST_STATES, _MOST_AT_FIRST)) if survey.is_random else 1

    def _enough_states(self, pilot: FilterResult, states: int, length: int) -> int:
        """Enough for a variance of about 1, which grows with the time. Filters also die or collapse for too few."""
        found = pilot.state.run.diagnostics, pilot.num_steps, pilot.log_evidence, pilot.signals["collapsed_filters"]
        seen, time, log_evidence, collapsed = jax.tree.map(lambda x: np.ravel(x)[0], found)
        factor = seen.noise * min(min(length, pilot.history.gess.shape[-1]) / time, 2) if seen.is_too_noisy else 1
        if states < _MOST_ON_A_HUNCH and log_evidence == -np.inf:
            factor = 8
        elif states < _MOST_ON_A_HUNCH and factor == 1 and collapsed > MOST_COLLAPSED / 2:  # the run may do worse
            factor = min(4, _MOST_ON_A_HUNCH / states)
        return states if factor == 1 else min(max(_power_of_two(states * min(factor, 8)), _FEWEST_STATES), _MOST_STATES)

    def _paths(self, job: Job, states: int) -> Any:
        criterion, drawn = job.inputs
        guide = self.guide if isinstance(self.guide, str) else job.guide
        model = panels.as_panel(job.model, self.panel, has_parameters=True)
        filters = for_each_unit(Filters(Parameters(model), model, guide, states, criterion, self.resampler))
        return job.map_runs(lambda key, index: smc2_paths.paths(key, filters, *job.of_run(drawn, index)))

    def _sample(self, job: Job, *, states: int = 1, smooths: bool = False, **options: Any) -> Any:
        if smooths:
            return self._paths(job, states)
        ((criterion, state_criterion), earlier, is_pilot, length), n, runs = (
            job.inputs,
            self.num_particles,
            self.num_runs,
        )
        parameters = Parameters(model := panels.as_panel(job.model, self.panel, has_parameters=True))
        if improper := [name for name, site in parameters.sites.items() if site.is_improper]:
            raise ValueError(
                f"SMC2 starts from the prior, and that of {improper} is improper; use a proper one, or PMMH"
            )
        guide = self.guide if isinstance(self.guide, str) else job.guide
        settings = parameters, model, guide, states, state_criterion, self.resampler, self.keep_predictions
        filters = for_each_unit(Filters(*settings))
        is_twisted = is_auto(guide) and has_gaussian_latents(filters.model_at(fixed_key(), parameters.example))
        filters = for_each_unit(TwistedFilters(*settings)) if is_twisted else filters
        omits_nan = self.nan_policy == "omit"
        loop = ParameterLoop(filters, n, criterion, self.resampler, self.num_moves, omits_nan, is_pilot, length)
        size = 3 * n * runs * memory.size_of(loop.filter_shapes)
        memory.require_memory(size, f"{n * runs:,} filters of {states:,} particles", "use fewer")
        if parameters.example.size >= max(loop.model.length, 20):
            warn(f"all {parameters.example.size} numbers before the scan are parameters; draw states in the step")
        probed = (
            jax.lax.map(partial(probe, model), jnp.asarray(probe_positions(parameters.example.size)))
            if self.checkpoint
            else ()
        )

        def one_run(key: Array, index: Array) -> While:
            first_key, loop_key, ending_key = jax.random.split(key, 3)
            start = loop.first(first_key) if earlier is None else loop.resumed(job.of_run(earlier, index))
            if _states_of(start) != states or (earlier is not None and is_twisted):  # a twist changes with the data
                start = loop.exchanged(first_key, start)
            finish = partial(smc2_result.outcome, ending_key, loop)
            return loop.loop(loop_key, start, ~is_pilot | (index == 0), finish)._replace(probe=probed)

        return job.map_runs(one_run)

    def _failure(self, outcome: Outcome, where: str) -> ValueError:
        step, (step_faults, ending_faults) = outcome.result.failed_step, outcome.faults
        if step == outcome.result.history.gess.shape[-1]:
            return failures.failure(ending_faults, f" after the last step{where}")
        error = failures.failure(step_faults, f" at step {step}{where}", can_omit=self.nan_policy != "omit")
        if outcome.result.history.resampled.any():  # the parameters are no longer the prior's draws
            return error
        return ValueError(f"{error}. A very vague prior may leave no usable draw; narrow it")

    def _survey(self, args: tuple, kwargs: dict) -> Survey:
        return Survey.from_sizes(*self._surveyor.bound((), args, kwargs).shapes)

    def _program(self, args: tuple, kwargs: dict) -> Program:
        program = Program(self.model, args, kwargs, dict(self.params or {}))
        return panels.as_panel(program, self.panel, has_parameters=True)

    @cached_property
    def _check_independence(self) -> IndependenceCheck:
        return IndependenceCheck(self._compile, self, has_parameters=True)

    @cached_property
    def _surveyor(self) -> Compiled:
        return self._compile(lambda _, args, kwargs: sizes(self._program(args, kwargs), self.guide))

    @cached_property
    def _probe(self) -> Compiled:
        def densities(position: Array, args: tuple, kwargs: dict) -> Array:
            return probe(self._program(args, kwargs), position)

        return self._compile(densities)

    @cached_property
    def _forecaster(self) -> forecasting.Forecaster:
        return forecasting.Forecaster(self._compile, self.model, self.params)


def _states_of(run: LoopState) -> int:
    return run.state.particles.filter.state.log_weights.shape[-1]


def _power_of_two(at_least: float) -> int:
    return 2 ** math.ceil(math.log2(at_least))
