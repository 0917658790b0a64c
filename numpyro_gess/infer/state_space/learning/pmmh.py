"""Particle marginal Metropolis-Hastings, as a kernel for NumPyro's ``MCMC``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from numpyro_gess._common import Array, warn
from numpyro_gess.draws.counters import as_key, fixed_key
from numpyro_gess.infer.model import arguments
from numpyro_gess.infer.model.scan import panels
from numpyro_gess.infer.model.scan.parameters import Parameters
from numpyro_gess.infer.model.site_record import Program
from numpyro_gess.infer.model.traced import Traced, trace
from numpyro_gess.infer.runtime import failures, memory
from numpyro_gess.infer.runtime.compilation import digests
from numpyro_gess.infer.runtime.compilation.compiled import has_tracers
from numpyro_gess.infer.runtime.harness import check_counts
from numpyro_gess.infer.state_space.learning.given_parameters import Filters, Series
from numpyro_gess.infer.state_space.learning.panel_filters import for_each_unit
from numpyro_gess.infer.state_space.panel import check_panel
from numpyro_gess.infer.state_space.twisting.dynamics import is_auto
from numpyro_gess.smc.criterion import DEFAULT_CRITERION, CriterionLike, as_pytree
from numpyro_gess.smc.mcmc.adaptive_walk import Walk
from numpyro_gess.smc.mcmc.metropolis import accept_or_reject, log_acceptance_ratio
from numpyro_gess.smc.resampling import Resampler, resolve_resampler
from numpyro_gess.stats.verdict.rules.findings import MOST_COLLAPSED

_STARTS, _MOST_STARTS = 30, 1000
_REPLICATES, _NOISIEST_SD, _MOST_ADVISED = 50, 1.7, 10**6
_CHECK_EVERY, _SHORT_CHAIN = 100, 1000


@jax.tree_util.register_pytree_node_class
class Sites(dict):
    """The latents, which is what ``MCMC.print_summary`` shows. The ``deterministic`` sites can still be looked up."""

    def __init__(self, latents: Mapping[str, Array], deterministic: Mapping[str, Array]) -> None:
        super().__init__(latents)
        self.deterministic = dict(deterministic)

    def __missing__(self, name: str) -> Array:
        return self.deterministic[name]

    def tree_flatten(self) -> tuple[Any, None]:
        return (dict(self), self.deterministic), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Sites:
        return cls(*children)


class PMMHState(NamedTuple):
    """``z`` holds all sites. Any field can be one of ``MCMC.run``'s ``extra_fields``.

    ``collapsed_filters`` is the share of draws whose filter ``has_collapsed``, and ``has_warned`` is about that.
    """

    i: Array
    z: dict[str, Array]
    position: Array
    potential_energy: Array
    accept_prob: Array
    mean_accept_prob: Array
    log_likelihood_sd: Array
    has_collapsed: Array
    collapsed_filters: Array
    has_warned: Array
    adapt_state: Walk
    data_hash: Array
    rng_key: Array


@dataclass(eq=False)
class PMMH(MCMCKernel):
    """A Metropolis chain on the parameters of a ``scan`` model, with a particle filter for their likelihood.

    The parameters are the continuous latents before the scan; their priors may be improper. Each draw comes with a
    path of the states, so the chain has the sites that NUTS would give it, discrete ones too. Warm-up fits the
    proposal, and wants a few hundred iterations per parameter. At its end the log-likelihood is estimated 50 times;
    if its sd exceeds 1.7, a warning gives the number of particles to use. Another says if over 2% of the draws come
    from filters that collapsed to one particle. A filter that dies, or is NaN, is rejected.

    model, guide, num_particles, criterion, resampler, params
        As for :class:`ParticleFilter`. "auto" is fitted anew for each parameter value. A site of your own guide that
        has a parameter's name gets its value.
    panel
        As for :class:`SMC2`.

    >>> import numpyro, numpyro.distributions as dist
    >>> from numpyro.contrib.control_flow import scan
    >>> def model(y):
    ...     drift = numpyro.sample("drift", dist.Normal(0.0, 1.0))
    ...     def step(x, y_t):
    ...         x = numpyro.sample("x", dist.Normal(x + drift, 1.0))
    ...         numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
    ...         return x, None
    ...     scan(step, 0.0, y)
    >>> mcmc = numpyro.infer.MCMC(PMMH(model, num_particles=50), num_warmup=500, num_samples=20_000, progress_bar=False)
    >>> mcmc.run(jax.random.key(0), jnp.array([1.2, 2.0]))
    >>> round(float(mcmc.get_samples()["drift"].mean()), 1), mcmc.get_samples()["x"].shape
    (0.6, (20000, 2))
    >>> mcmc.sampler.get_diagnostics_str(mcmc.last_state)
    'acc. prob=0...'
    """

    model: Callable[..., Any]
    guide: Callable[..., Any] | Literal["auto"] | None = None
    _: KW_ONLY
    num_particles: int = 100
    criterion: CriterionLike = DEFAULT_CRITERION
    resampler: str | Resampler = "systematic"
    panel: str | None = None
    params: Mapping[str, Any] | None = None

    _sample_fn = True  # MCMC.run would otherwise look for a start again after the warm-up

    def __post_init__(self) -> None:
        check_counts(num_particles=self.num_particles)
        is_auto(self.guide), resolve_resampler(self.resampler)
        check_panel(self.panel, self.guide)
        as_pytree(self.criterion)

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return "z", "accept_prob"

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable[[Any], dict[str, Array]]:
        """A function from a state's ``z`` to a plain dict of all sites. ``MCMC.run`` calls it.

        model_args, model_kwargs
            As for :meth:`init`.
        """
        return lambda z: {**z, **getattr(z, "deterministic", {})}

    def get_diagnostics_str(self, state: PMMHState) -> str:
        """The text beside the progress bar. The class's example calls it.

        state
            The chain's, such as ``mcmc.last_state``.
        """
        return f"acc. prob={np.mean(state.mean_accept_prob):.2f}"

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: tuple, model_kwargs: dict
    ) -> PMMHState:
        """The chain's first state. ``MCMC.run`` calls it.

        rng_key
            A JAX random key, or one for each vectorised chain.
        num_warmup
            The iterations that fit the proposal.
        init_params
            Where to start, unconstrained. With None, at the best of some draws from the prior.
        model_args, model_kwargs
            The model's arguments, as a tuple and a dict.
        """
        arguments.require_current_arrays((self.model, self.guide, model_args, model_kwargs))
        self._check_independence(model_args, model_kwargs)
        parameters, estimate = self._estimator(model_args, model_kwargs)
        start = partial(_first_state, parameters, estimate, num_warmup)
        state, faults = (
            start(rng_key, init_params)
            if is_prng_key(rng_key)
            else jax.lax.map(lambda x: start(*x), (rng_key, init_params))
        )
        latents = {name: x for name, x in state.z.items() if name in estimate.shapes[1].latents}
        state = state._replace(z=Sites(latents, {name: x for name, x in state.z.items() if name not in latents}))
        if not has_tracers(state.potential_energy) and not np.isfinite(np.asarray(state.potential_energy)).all():
            faults = jax.tree.map(lambda shares: shares.reshape(-1, 3).max(0), faults)
            raise failures.failure(faults, f" at each of {_MOST_STARTS} starting points of PMMH")
        return state

    def sample(self, state: PMMHState, model_args: tuple, model_kwargs: dict) -> PMMHState:
        """The state after one Metropolis step. ``MCMC.run`` calls it.

        state
            From :meth:`init`, or from the step before.
        model_args, model_kwargs
            As for :meth:`init`.
        """
        step = partial(self._step, self._estimator(model_args, model_kwargs)[1])
        return step(state) if is_prng_key(state.rng_key) else jax.lax.map(step, state)

    def _program(self, args: tuple, kwargs: dict | None) -> Program:
        program = Program(self.model, args, kwargs or {}, dict(self.params or {}))
        return panels.as_panel(program, self.panel, has_parameters=True)

    def _check_independence(self, args: tuple, kwargs: dict | None) -> None:
        if self.panel is not None:
            flags = jax.jit(lambda: panels.coupled(self._program(args, kwargs), has_parameters=True))()
            refuse = partial(panels.refuse_if_coupled, self.panel)
            _tell_the_host(refuse, flags) if has_tracers(flags) else refuse(flags)

    @jax.default_matmul_precision("highest")
    def _estimator(self, args: tuple, kwargs: dict | None) -> tuple[Parameters, Traced]:
        """The parameters, and from a key and a position the potential energy and the filter's pass."""
        model = self._program(args, kwargs)
        guide = model._replace(fn=self.guide, is_guide=True) if callable(self.guide) else self.guide
        parameters, n = Parameters(model), self.num_particles
        filters = for_each_unit(Filters(parameters, model, guide, n, self.criterion, self.resampler))

        def estimate(key: Array, position: Array) -> tuple[Array, Series]:
            series = filters.whole_series(key, position)
            energy = -series.log_likelihood - parameters.at(position)[1]
            return jnp.nan_to_num(energy, nan=np.inf, posinf=np.inf), series

        traced = trace(estimate, fixed_key(), parameters.example)
        memory.require_memory(
            2 * n * memory.size_of(traced.shapes[1].sites), f"{n:,} particles with their paths", "use fewer"
        )
        return parameters, traced

    @jax.default_matmul_precision("highest")  # in a GPU's default, a proposal and its density would disagree
    def _step(self, estimate: Traced, state: PMMHState) -> PMMHState:
        rng_key, key = jax.random.split(state.rng_key)
        propose_key, filter_key, coin_key, noise_key = jax.random.split(as_key(key), 4)
        walk = state.adapt_state
        position, correction = walk.propose(propose_key, state.i, state.position)
        # A chain may go on with other data, under which its last estimate could never be beaten.
        is_stale = (data_hash := digests.of_function(estimate)) != state.data_hash
        position = jnp.where(is_stale, state.position, position)
        energy, series = estimate(filter_key, position)
        log_ratio = log_acceptance_ratio(jnp.where(is_stale, -np.inf, -state.potential_energy), -energy, correction)
        (z, position, energy, has_collapsed), accept_prob = accept_or_reject(
            jax.random.uniform(coin_key),
            jnp.where(walk.refreshes(state.i) & (energy < np.inf), 0, log_ratio),
            (state.z, state.position, state.potential_energy, state.has_collapsed),
            (_like(state.z, series.sites), position, energy, series.has_collapsed),
        )
        noise = jax.lax.cond(
            state.i == walk.num_warmup,
            lambda: self._noise(noise_key, estimate, position),
            lambda: state.log_likelihood_sd,
        )
        count = jnp.where(state.i < walk.num_warmup, state.i, state.i - walk.num_warmup) + 1
        mean = state.mean_accept_prob + (accept_prob - state.mean_accept_prob) / count
        collapsed = state.collapsed_filters + (has_collapsed - state.collapsed_filters) / count
        is_due = (state.i >= walk.num_warmup) & (count % _CHECK_EVERY == 0)
        warns = is_due & ~state.has_warned & (collapsed * count > MOST_COLLAPSED * jnp.maximum(count, _SHORT_CHAIN))
        jax.lax.cond(is_due, lambda: _tell_the_host(_warn_of_collapse, warns * collapsed), lambda: None)
        return PMMHState(
            state.i + 1,
            z,
            position,
            energy,
            accept_prob,
            mean,
            noise,
            has_collapsed,
            collapsed,
            state.has_warned | warns,
            walk.after(state.i, position, log_ratio),
            data_hash,
            rng_key,
        )

    def _noise(self, key: Array, estimate: Traced, position: Array) -> Array:
        energies = jax.lax.map(lambda key: estimate(key, position)[0], jax.random.split(key, _REPLICATES))
        _tell_the_host(partial(_warn_of_noise, self.num_particles), sd := noise_of(energies))
        return sd


def noise_of(energies: Array) -> Array:
    """The sd of repeated estimates of a negative log-likelihood, as it bears on the acceptance.

    Filters that die count as much as the log-normal noise that would lower the acceptance as far. So do those that end
    ten median deviations below the rest: they are rejected, however far below it is.
    """
    finite = jnp.where(energies < np.inf, energies, np.nan)
    excess = finite - jnp.nanmedian(finite)
    lived = excess < 10 * jnp.maximum(jnp.nanmedian(abs(excess)), 1)
    of_deaths = 2 * jax.scipy.special.ndtri((lived.sum() + 0.5) / (len(energies) + 0.5) / 2) ** 2
    return jnp.sqrt(jnp.nan_to_num(jnp.var(energies, where=lived)) + of_deaths)


def _like(z: dict[str, Array], sites: dict[str, Array]) -> dict[str, Array]:
    """Lay ``sites`` out as ``z`` is, which in a state of 0.2.0 is a plain dict."""
    if not isinstance(z, Sites):
        return sites
    return Sites({name: sites[name] for name in z}, {name: sites[name] for name in z.deterministic})


def _first_state(
    parameters: Parameters, estimate: Traced, num_warmup: int, rng_key: Array, given: Any
) -> tuple[PMMHState, Any]:
    rng_key, key = jax.random.split(rng_key)
    draw_key, filter_key = jax.random.split(as_key(key))

    def try_another(search: tuple[Array, Any]) -> tuple[Array, Any]:
        count, best = search
        position = parameters.draw(draw_key, count) if given is None else parameters.position_of(given)
        if given is None:  # a vague prior is seldom near the data, so every other start is near 0, as NumPyro's are
            position = jnp.where(
                count % 2, jax.random.uniform(jax.random.fold_in(draw_key, count), position.shape) * 4 - 2, position
            )
        new = (*estimate(jax.random.fold_in(filter_key, count), position), position)
        return count + 1, jax.tree.map(partial(jnp.where, (count == 0) | (new[0] < best[0])), new, best)

    is_flat = given is None and any(site.is_improper for site in parameters.sites.values())
    fewest = _STARTS * (10 if is_flat else 1)

    def goes_on(search: tuple[Array, Any]) -> Array:
        return (search[0] < fewest) | ((search[1][0] == np.inf) & (search[0] < _MOST_STARTS))

    blank: Any = (*jax.tree.map(jnp.zeros_like, estimate.shapes), parameters.example)
    energy, series, position = jax.lax.while_loop(goes_on, try_another, (jnp.zeros((), int), blank))[1]
    zero, walk, data_hash = (
        jnp.zeros(()),
        Walk.start(position, jnp.asarray(parameters.bounds), parameters.is_angle, num_warmup),
        digests.of_function(estimate),
    )
    records = zero, zero, zero + np.nan, series.has_collapsed, zero, jnp.asarray(False)
    return PMMHState(jnp.int32(0), series.sites, position, energy, *records, walk, data_hash, rng_key), series.faults


def _tell_the_host(fn: Callable[[Any], None], value: Any) -> None:
    """MCMC gives a kernel no other way to speak once the chain has started."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        warn("without a CPU backend PMMH cannot warn; read the extra_fields log_likelihood_sd and collapsed_filters")
    else:
        jax.debug.callback(fn, value)


def _warn_of_collapse(shares: Any) -> None:
    if share := float(np.max(shares)):
        warn(
            f"at {share:.0%} of a PMMH chain's draws so far, the filter was down to about one particle at some step. "
            "The chain sticks at such parameter values or misses them, as with a measurement error near 0, and "
            'n_eff does not show it. Use a guide, such as "auto", or several times as many particles'
        )


def _warn_of_noise(num_particles: int, sds: Any) -> None:
    if (sd := float(np.max(sds))) > _NOISIEST_SD:
        enough = int(float(f"{num_particles * sd**2:.2g}"))
        cure = (
            f'use num_particles={enough} or more for an sd near 1, or a guide, such as "auto"'
            if enough <= _MOST_ADVISED
            else "a million particles are too few: use a guide, or draw a vague first state before the scan"
        )
        warn(
            f"the log-likelihood of PMMH has an sd of {sd:.1f} with {num_particles} particles, so the chain will "
            "stick. If it has not found the data yet, lengthen the warm-up or give MCMC.run init_params. If it has, "
            + cure
        )
