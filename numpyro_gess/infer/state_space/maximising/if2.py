"""Maximum likelihood for a state-space model, by iterated filtering."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array, warn
from numpyro_gess.draws.counters import as_key
from numpyro_gess.infer.model.scan import panels
from numpyro_gess.infer.model.scan.parameters import Parameters
from numpyro_gess.infer.runtime import memory
from numpyro_gess.infer.runtime.compilation.compiled import has_tracers, is_staging
from numpyro_gess.infer.runtime.driving.checkpoints import probe_positions
from numpyro_gess.infer.runtime.driving.loops import While
from numpyro_gess.infer.runtime.harness import Job, Sampler
from numpyro_gess.infer.state_space.learning.given_parameters import probe
from numpyro_gess.infer.state_space.maximising.coordinates import Coordinates
from numpyro_gess.infer.state_space.maximising.estimate import Estimate, best_of, by_entry
from numpyro_gess.infer.state_space.maximising.profile import FEWEST_POINTS, Profile, profile_of
from numpyro_gess.infer.state_space.maximising.search import Search, Searcher
from numpyro_gess.infer.state_space.panel import IndependenceCheck, check_panel
from numpyro_gess.smc.criterion import DEFAULT_CRITERION, CriterionLike, as_pytree
from numpyro_gess.smc.resampling import Resampler, resolve_resampler


@dataclass(frozen=True, eq=False)
class IF2(Sampler):
    """The maximum-likelihood estimate of a ``scan`` model, by iterated filtering (Ionides et al., 2015).

    The parameters are the continuous latents before the scan. Their priors give only their supports and the starts.
    Each iteration filters the data with parameters that take a random walk, which shrinks as the search goes on. One
    that sets only the initial state moves only there. The model needs no transition density and no derivative.

    model, criterion, resampler
        As for :class:`ParticleFilter`.
    num_particles, num_iterations
        Of each search. The estimate is the swarm's mean over the last quarter of the iterations.
    num_runs
        How many searches to make. They share the cores.
    starts
        Values by site, for all searches or with a first axis of ``num_runs``. Other sites start from their priors.
    step_size
        The walk's first sd for one time step, on the unconstrained scale: one number, or some by site. 0 keeps a site
        at its start. By default the walk follows the swarm's own spread, and so the scale of each standard error.
    cooling
        The last step size, as a share of the first.
    panel
        As for :class:`ParticleFilter`. A latent inside the plate is a parameter of its unit. If others are shared, they
        take 16 values at a time, each with ``num_particles`` for every unit.
    params, progress_bar
        As for :class:`ImportanceSampler`.
    checkpoint
        As for :class:`TemperedSMC`. :meth:`profile` writes one more file for each value, beside that one.

    >>> import numpyro, numpyro.distributions as dist
    >>> from numpyro.contrib.control_flow import scan
    >>> def model(y):
    ...     drift = numpyro.sample("drift", dist.Normal(0.0, 1.0))
    ...     def step(x, y_t):
    ...         x = numpyro.sample("x", dist.Normal(x + drift, 1.0))
    ...         numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
    ...         return x, None
    ...     scan(step, 0.0, y)
    >>> fit = IF2(model, num_particles=5000).run(jax.random.key(0), jnp.array([2.0, 4.0]))
    >>> round(float(fit.params["drift"]), 1), round(fit.log_likelihood, 1)  # 2, and -log(2 pi sqrt 5)
    (2.0, -2.6)
    """

    model: Callable[..., Any]
    _: KW_ONLY
    num_particles: int = 1000
    num_iterations: int = 50
    num_runs: int = 4
    starts: Mapping[str, Any] | None = None
    step_size: float | Mapping[str, float] | None = None
    cooling: float = 0.025
    panel: str | None = None
    criterion: CriterionLike = DEFAULT_CRITERION
    resampler: str | Resampler = "systematic"
    params: Mapping[str, Any] | None = None
    progress_bar: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None

    _description = "IF2"

    def __post_init__(self) -> None:
        self._check_settings("num_particles", "num_iterations")
        resolve_resampler(self.resampler), as_pytree(self.criterion)
        check_panel(self.panel)
        if self.num_particles < 2:
            raise ValueError("IF2 selects among its particles, so it needs at least 2")
        if not 0 < self.cooling <= 1:
            raise ValueError(f"cooling must be above 0 and at most 1, got {self.cooling}")
        if not isinstance(self.starts, Mapping | None):
            raise TypeError(f"starts must be a dict of values by site, got {type(self.starts).__name__}")
        sizes = self.step_size.values() if isinstance(self.step_size, Mapping) else [self.step_size or 0]
        if not all(np.ndim(size) == 0 and 0 <= size < np.inf for size in sizes):
            raise ValueError(f"step_size must be a number of at least 0, or a dict of such; got {self.step_size}")

    def run(self, key: Array, /, *model_args: Any, **model_kwargs: Any) -> Estimate:
        """Search, for an :class:`Estimate`. It cannot be traced by ``jit`` or ``vmap``. The class's example calls it.

        A particle whose weight is NaN dies. It is an error if the data are impossible at the end of every search.

        key, model_args, model_kwargs
            As for :meth:`ImportanceSampler.run`.
        """
        self._check(key, model_args, model_kwargs)
        searches = self._searches(key, model_args, model_kwargs, self.starts or {}, {})
        if not np.isfinite(searches.replicates[:, 1]).any(1).all(-1).any():
            raise ValueError(
                f"no search found parameters under which the data are possible: every weight is zero or NaN at step "
                f"{searches.failed_step.max()}. Check the data and covariates there, or give better starts or more "
                "particles"
            )
        estimate = best_of(searches, self.num_particles)
        for problem in estimate.problems:
            warn(problem)
        return estimate

    def profile(
        self, fit: Estimate, key: Array, name: str, values: Any, /, *model_args: Any, **model_kwargs: Any
    ) -> Profile:
        """Maximise over all parameters but one, at each of its values, for a :class:`Profile`.

        Each value costs as much as :meth:`run`, on one compiled program. It is a warning if one beats ``fit``, or if
        a search near the top has not settled.

        fit
            From :meth:`run`. The searches start at its ``params``.
        key, model_args, model_kwargs
            As for :meth:`run`.
        name
            A scalar parameter, or an entry of one, such as "beta[1]".
        values
            At least 5, and better 10, that reach beyond both ends of the interval.

        After the class's example:

        >>> y, values = jnp.array([2.0, 4.0]), np.linspace(0, 4, 9)
        >>> IF2(model).profile(fit, jax.random.key(1), "drift", values, y).interval(0.95)  # doctest: +SKIP
        (0.3..., 3.6...)
        """
        if not isinstance(fit, Estimate):
            raise TypeError(f"profile needs the result of IF2.run, got {type(fit).__name__}")
        site, mask = _entry(fit.params, name)
        if (values := np.unique(np.asarray(values, float))).size < FEWEST_POINTS or not np.isfinite(values).all():
            raise ValueError(f"a profile needs at least {FEWEST_POINTS} different, finite values; got {values}")
        self._check(key, model_args, model_kwargs)
        points = []
        for number, value in enumerate(values):
            starts = fit.params | {site: np.where(mask, value, fit.params[site])}
            suffix = "." + hashlib.sha256(f"{name}={value!r}".encode()).hexdigest()[:8]
            own_key = jax.random.fold_in(as_key(key), number)
            searches = self._searches(own_key, model_args, model_kwargs, starts, {site: mask}, suffix)
            points.append(best_of(searches, self.num_particles))
        return profile_of(fit, name, values, points)

    def _check(self, key: Array, args: tuple, kwargs: dict) -> None:
        if is_staging() or has_tracers((key, args, kwargs, self.params, self.starts)):
            raise ValueError("IF2 judges its searches on the host, so it cannot run under jit or vmap")
        self._check_independence(args, kwargs)

    @cached_property
    def _check_independence(self) -> IndependenceCheck:
        return IndependenceCheck(self._compile, self, has_parameters=True)

    def _searches(
        self, key: Array, args: tuple, kwargs: dict, starts: Mapping[str, Any], held: dict[str, Any], suffix: str = ""
    ) -> Search:
        """As NumPy arrays, with the searches first."""
        given = {name: np.asarray(x, jnp.result_type(float)) for name, x in starts.items()}, held
        checkpoint = self._checkpoint(key, args, kwargs, given, suffix)
        searches = self._launch(key, args, kwargs, (as_pytree(self.criterion), *given), checkpoint=checkpoint).result
        searches = jax.tree.map(lambda x: np.asarray(x)[None] if self.num_runs == 1 else np.asarray(x), searches)
        if outside := {name: given[0][name].tolist() for name, flags in searches.is_outside.items() if flags.any()}:
            cure = "keep the values of a profile strictly inside it" if held else "give other starts"
            raise ValueError(f"{outside} is NaN, or outside the support of the prior; {cure}")
        return searches

    def _sample(self, job: Job, **options: Any) -> Any:
        (criterion, starts, held), model = job.inputs, panels.as_panel(job.model, self.panel, has_parameters=True)
        parameters = Parameters(job.model)
        if unknown := starts.keys() - parameters.sites.keys():
            raise ValueError(f"starts names {sorted(unknown)}, but the parameters are {list(parameters.sites)}")
        starts = {name: self._by_run(name, x, parameters.sites[name].shape) for name, x in starts.items()}
        positions = jnp.asarray(probe_positions(parameters.example.size))
        probed = jax.lax.map(partial(probe, job.model), positions) if self.checkpoint else ()

        def one_run(key: Array, index: Array) -> While:
            coordinates = Coordinates(model, {name: x[index] for name, x in starts.items()}, held)
            settings = self.num_particles, self.num_iterations, self.cooling, self.step_size
            loop = Searcher(model, coordinates, *settings, criterion=criterion, resampler=self.resampler).loop(key)
            memory.require_memory(4 * memory.size_of(loop.first), f"{self.num_particles:,} particles", "use fewer")
            return loop._replace(probe=probed)

        return job.map_runs(one_run)

    def _by_run(self, name: str, start: Array, shape: tuple[int, ...]) -> Array:
        if start.shape not in ((), shape, whole := (self.num_runs, *shape)):
            raise ValueError(
                f"the start of {name!r} must have the shape {shape}, or {whole} by search; got {start.shape}"
            )
        return jnp.broadcast_to(start, whole)


def _entry(params: Mapping[str, np.ndarray], name: str) -> tuple[str, np.ndarray]:
    """The site of an entry, and its mask there."""
    labels = {site: [label.replace(" ", "") for label in by_entry({site: x})] for site, x in params.items()}
    for site, x in params.items():
        if (mask := np.reshape([label == str(name).replace(" ", "") for label in labels[site]], x.shape)).any():
            return site, mask
    raise ValueError(f"name must be one number, as in {[own[0] for own in labels.values() if own]}; got {name!r}")
