"""Tempered SMC to the posterior: from the prior, a guide or an earlier posterior."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.earlier.draws import Earlier
from numpyro_gess.infer.model import auxiliary_noise
from numpyro_gess.infer.model.density.unconstrained import LatentGaps
from numpyro_gess.infer.model.site_record import Program
from numpyro_gess.infer.results import SMCResult
from numpyro_gess.infer.runtime import batches, failures, memory, rare_nan
from numpyro_gess.infer.runtime.compilation.compiled import has_tracers
from numpyro_gess.infer.runtime.cures import back_to_defaults
from numpyro_gess.infer.runtime.harness import Job, Outcome, Sampler
from numpyro_gess.infer.tempering import paths
from numpyro_gess.infer.tempering.algorithm import FirstDraws, Tempering
from numpyro_gess.infer.tempering.earlier import continued
from numpyro_gess.infer.tempering.stages import Stages
from numpyro_gess.smc.criterion import DEFAULT_CRITERION, Criterion, CriterionLike, as_pytree
from numpyro_gess.smc.mcmc.move import Move
from numpyro_gess.smc.resampling import Resampler, resolve_resampler


@dataclass(frozen=True, eq=False)
class TemperedSMC(Sampler):
    """Carries particles along prior * likelihood^t from t = 0 to 1, and estimates the evidence.

    Each stage reweights, resamples if ``criterion`` fires, and moves the particles by MCMC in unconstrained space.
    Discrete latents are summed out, which needs the ``discrete`` extra, and drawn at the end. The evidence is the
    more precise of the path's own and a bridge-sampling estimate from the final particles.

    model
        A NumPyro model. NaN and masked observations are missing.
    guide, params
        With a guide the path starts there, and priors may be improper; a mode that it misses stays lost.
        ``params`` holds the values of ``param`` sites, such as ``svi_result.params``.
    num_particles
        N. ``samples`` have shape ``(N, ...)``.
    criterion, resampler
        When to resample, and how: see :class:`Criterion` and :func:`numpyro_gess.smc.systematic`.
    schedule, max_stages
        An increasing sequence of temperatures that ends at 1 (a leading 0 is no stage). With None, the next is
        where the criterion starts to fire, for at most ``max_stages`` stages.
    move, num_moves
        ``"hmc"`` mixes Hamiltonian moves with ones that need no gradient; ``"random_walk"`` is just that.
        A :class:`numpyro_gess.smc.Move` of your own replaces them. With ``num_moves=None`` each stage moves until
        the population has mixed.
    nan_policy
        As for :class:`ImportanceSampler`, of the starting draws. Moves never accept a point of NaN density.
    batch_size, num_runs, progress_bar
        As for :class:`ImportanceSampler`.
    checkpoint
        A file that the run keeps up to date. After an interrupt or a kill, the same call goes on from there, and gives
        the numbers of an unbroken run. A file of other settings or data is an error.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(k):
    ...     numpyro.sample("k", dist.Binomial(99, numpyro.sample("p", dist.Uniform())), obs=k)
    >>> result = TemperedSMC(model, num_particles=20_000).run(jax.random.key(0), 20)
    >>> round(float(result.log_evidence), 1), float(result.history.temperature[-1])  # log(1/100)
    (-4.6, 1.0)
    """

    model: Callable[..., Any]
    guide: Callable[..., Any] | None = None
    _: KW_ONLY
    num_particles: int = 1000
    criterion: CriterionLike = DEFAULT_CRITERION
    resampler: str | Resampler = "systematic"
    schedule: Sequence[float] | Array | None = None
    batch_size: int | None = None
    move: Literal["hmc", "random_walk"] | Move = "hmc"
    num_moves: int | None = None
    max_stages: int = 500
    nan_policy: Literal["raise", "omit"] = "raise"
    params: Mapping[str, Any] | None = None
    num_runs: int = 1
    progress_bar: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None

    _description = "tempering"

    def __post_init__(self) -> None:
        self._check_settings("num_particles", "batch_size", "num_moves", "max_stages")
        resolve_resampler(self.resampler)
        as_pytree(self.criterion)
        if isinstance(self.move, type) or not (isinstance(self.move, Move) or self.move in ("hmc", "random_walk")):
            forms = "'hmc' or 'random_walk', or an object with the methods calibrate and propose"
            raise ValueError(f"move must be {forms}; got {self.move!r}")
        if self._temperatures is None and isinstance(self.criterion, Criterion):
            share = self.criterion.share(self.num_particles)
            if not isinstance(share, jax.core.Tracer) and share >= 1:
                raise ValueError(
                    "a threshold of 1 fires at once, so the temperature would not rise at any stage; "
                    "lower it, or give a schedule"
                )

    def run(self, key: Array, /, *model_args: Any, **model_kwargs: Any) -> SMCResult:
        """Temper up to the posterior, for an :class:`SMCResult`. The class's example calls it.

        NaN or all-zero weights raise, as does reaching ``max_stages``. Under ``jit`` or ``vmap`` the
        evidence is NaN or -inf instead, ``failed_step`` holds the stage, and ``history`` keeps its padding.

        key, model_args, model_kwargs
            As for :meth:`ImportanceSampler.run`.
        """
        return self._run(key, model_args, model_kwargs, None)

    def update(
        self,
        earlier: Any,
        source: Callable[[], Any],
        key: Array,
        /,
        *model_args: Any,
        **model_kwargs: Any,
    ) -> SMCResult:
        """Temper from the posterior of ``source`` to that of the model, for more data or another prior.

        Latents that only the model has start from their prior; the others must keep their shape. The log-evidence is
        that of ``earlier`` (0 for draws that carry none) plus the log of the ratio of the two models' evidences. A mode
        that ``earlier`` has no draws in stays lost, however much the new data favour it.

        earlier
            Draws from the posterior of ``source``, in any form that :func:`reweight` takes.
        source
            Their model, with its data bound.
        key, model_args, model_kwargs
            As for :meth:`run`. The arguments hold all the data, old and new.

        >>> import numpyro, numpyro.distributions as dist
        >>> def model(n, k):
        ...     numpyro.sample("k", dist.Binomial(n, numpyro.sample("p", dist.Uniform())), obs=k)
        >>> draws = {"p": np.random.default_rng(0).beta(3, 8, 20_000)}  # the posterior after 2 of 9
        >>> sampler = TemperedSMC(model, num_particles=20_000)
        >>> later = sampler.update(draws, lambda: model(9, 2), jax.random.key(0), 99, 20)
        >>> round(float(later.log_evidence), 1)  # log(1/100) - log(1/10)
        -2.3
        """
        if not callable(source):
            raise TypeError(f"source must be a model with its data bound, such as partial(model, data); got {source!r}")
        start = Earlier.read(earlier, source)
        return continued(start, self._run(key, model_args, model_kwargs, start, source))

    def _run(self, key: Array, args: tuple, kwargs: dict, earlier: Earlier | None, source: Any = None) -> SMCResult:
        draws = earlier and (earlier.draws, earlier.log_weights)
        checkpoint = self._checkpoint(key, args, kwargs, draws)
        with self._bar() as bar:
            launch = partial(self._launch, key, args, kwargs, bar=bar, source=source)
            gaps: LatentGaps = ()
            start = launch((draws, None, None), latent_gaps=gaps)
            if self._failed_run(start) is not None and (gaps := self._gaps_to_move(start)):
                start = launch((draws, None, None), latent_gaps=gaps)
            first, is_strict = start.extra, self.nan_policy == "raise" and not has_tracers(start)
            if self._failed_run(start) is not None:
                self._settle(start)
            if is_strict:
                rare_nan.require_harmless(
                    first.particles.position, first.particles.log_ratio, first.has_nan, start.faults, " at stage 0"
                )
            outcome = launch((draws, as_pytree(self.criterion), first), checkpoint=checkpoint, latent_gaps=gaps)
        result = self._settle(outcome._replace(faults=start.faults, alerts=start.alerts | outcome.alerts))
        result = replace(result, cures=self._cures(is_update=bool(earlier)))
        if is_strict and np.asarray(first.has_nan).any() and np.asarray(outcome.extra).max() > rare_nan.MOST_NAN:
            raise rare_nan.refusal(start.faults, " at stage 0", "near the final particles")
        if isinstance(result.num_steps, jax.core.Tracer):
            return result
        used = int(np.max(np.asarray(result.num_steps)))
        return replace(
            result, history=jax.tree.map(lambda x: jax.device_put(np.asarray(x)[..., :used]), result.history)
        )

    def _cures(self, is_update: bool) -> tuple[str, ...]:
        as_by_default = back_to_defaults(self, "schedule", "move", "num_moves")
        from_the_prior = ["ng.TemperedSMC(model)"] * (is_update or self.guide is not None)
        return *as_by_default, *from_the_prior, f"num_particles={max(5 * self.num_particles, 5000)}"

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
        found = outcome.extra.is_noisy, outcome.extra.gaps
        is_noisy, gaps = jax.tree.map(lambda x: np.asarray(x) if self.num_runs == 1 else np.asarray(x)[0], found)
        return tuple((name, tuple(np.flatnonzero(at).tolist())) for name, at in gaps.items() if is_noisy and at.any())

    def _sample(self, job: Job, *, latent_gaps: LatentGaps = (), source: Any = None, **options: Any) -> Any:
        (earlier, criterion, first), n, fixed = job.inputs, self.num_particles, self._temperatures
        memory.require_memory(32 * n * self.num_runs, f"{n * self.num_runs:,} particles", "use fewer")
        path: paths.Path
        if earlier:
            path = paths.FromEarlier(
                job.model, Program(source, (), {}, job.model.params), job.key, latent_gaps, *earlier
            )
        elif job.guide:
            each = partial(batches.each, most=self.batch_size)
            path = paths.from_guide(job.model, job.guide, self.guide, self.params, job.key, latent_gaps, n, each)
        else:
            path = paths.FromPrior(job.model, job.key, latent_gaps)
        size = memory.size_of(path.model.shapes.values) * n * (self.num_runs + 8)
        memory.require_memory(size, f"{n * self.num_runs:,} particles", "use fewer")

        limit = self.max_stages if fixed is None else len(fixed)
        longest_round = 8 if self.move == "hmc" else 8 + 2 * path.model.dimension  # a random walk takes O(D) steps
        stages = Stages(criterion, self.resampler, fixed, limit, self.num_moves, longest_round)
        most = self.batch_size or batches.fitting_size(path.model.record_at, for_gradient=True)
        run = Tempering(path, n, partial(batches.each, most=most), job.omits_nan(self.nan_policy), self.move, stages)
        if first is None:
            return job.map_runs(lambda key, index: run.first_draws(key))
        probe = run.probe() if self.checkpoint else ()
        return job.map_runs(lambda key, index: run.loop(key, job.of_run(first, index))._replace(probe=probe))

    def _failure(self, outcome: Outcome, where: str) -> ValueError:
        result, first = outcome.result, outcome.extra
        if isinstance(first, FirstDraws):
            if not first.is_noisy:
                return failures.failure(outcome.faults, f" at stage 0{where}", can_omit=self.nan_policy != "omit")
            why = "which tempering cannot move; make them latent sites, or use ImportanceSampler or ParticleFilter"
            return auxiliary_noise.refusal(list(first.hidden_noise), {} if first.hidden_noise else first.gaps, why)
        if result.failed_step < result.num_steps:
            return failures.failure(outcome.faults, f" at stage {result.failed_step}{where}", can_omit=True)
        return ValueError(
            f"tempering stopped at its limit of max_stages={self.max_stages}{where}, at temperature "
            f"{result.history.temperature[-1]:.3g}; raise max_stages or lower the criterion's threshold"
        )
