"""Any criterion as the resampling rule of another SMC library. None of them is imported."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.measures.weights import Weights
from numpyro_gess.smc.criterion import CriterionLike, decide
from numpyro_gess.smc.kernel import take
from numpyro_gess.smc.resampling import systematic
from numpyro_gess.smc.tempering import first_firing


def for_smcx(criterion: CriterionLike) -> Callable[[Array, Array, Array], Array]:
    """The ``resampling_threshold=`` argument of smcx's filters.

    criterion
        A :class:`Criterion`, or a JAX function from normalised log-weights ``(N,)`` to one boolean.

    >>> from numpyro_gess import Criterion
    >>> bool(for_smcx(Criterion("inv_max", 0.7))(jnp.log(jnp.array([0.8, 0.2])), None, 0))
    True
    """
    return lambda log_weights, ess, time_index: decide(criterion, Weights(log_weights))[1]


def for_cuthbert(criterion: CriterionLike, resampling_fn: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """The ``resampling_fn=`` argument of cuthbert's ``build_filter``.

    criterion
        As for :func:`for_smcx`. Unless it fires, particles and weights pass through.
    resampling_fn
        Called when it fires: one of cuthbert's own resamplers, or by default :func:`systematic`.

    >>> from numpyro_gess import Criterion
    >>> hook = for_cuthbert(Criterion("kish", 0.6))
    >>> hook(jax.random.key(0), jnp.array([-jnp.inf, 0.0]), jnp.array([5.0, 7.0]), 2)[2].tolist()
    [7.0, 7.0]
    """

    def conditional(key: Array, logits: Array, positions: Any, n: int) -> tuple[Array, Array, Any]:
        logits = jnp.asarray(logits)
        if n != logits.shape[0]:
            raise ValueError(f"adaptive resampling keeps the number of particles, {logits.shape[0]}; got n={n}")

        def resample() -> tuple[Array, Array, Any]:
            indices, new_logits, chosen = (resampling_fn or _systematic_for_cuthbert)(key, logits, positions, n)
            return indices.astype(int), new_logits, chosen

        fire = decide(criterion, Weights(logits))[1]
        return jax.lax.cond(fire, resample, lambda: (jnp.arange(n), logits, positions))

    return conditional


def _systematic_for_cuthbert(key: Array, logits: Array, positions: Any, n: int) -> tuple[Array, Array, Any]:
    indices = systematic(key, logits, n)
    return indices, jnp.zeros_like(logits), jax.tree.map(lambda leaf: take(leaf, indices), positions)


def for_particles(criterion: CriterionLike, feynman_kac: Any) -> Any:
    """A shallow copy of a ``particles`` Feynman-Kac model that resamples when the criterion fires.

    Use it as ``particles.SMC(fk=for_particles(criterion, fk), N=1000)``; ``ESSrmin`` then plays no part. It
    serves the filters, ``IBIS``, ``SMC2`` and ``Tempering``. ``AdaptiveTempering`` resamples at every step, so there
    each exponent is where the criterion starts to fire.

    criterion
        As for :func:`for_smcx`, but a function is given a NumPy array.
    feynman_kac
        The library's model, which is left unchanged.

    Here, stand-ins take the place of the model and of the running ``SMC``:

    >>> from types import SimpleNamespace
    >>> from numpyro_gess import Criterion
    >>> hooked = for_particles(Criterion("inv_max", 0.7), SimpleNamespace(T=100))
    >>> hooked.T, hooked.time_to_resample(SimpleNamespace(aux=SimpleNamespace(lw=np.log([0.8, 0.2]))))
    (100, True)
    """

    def fires(log_weights: Any) -> bool:
        return bool(decide(criterion, Weights(np.asarray(log_weights, float)))[1])

    hooked = copy.copy(feynman_kac)
    if not hasattr(hooked, "wastefree"):
        hooked.time_to_resample = lambda smc: fires(smc.aux.lw)
    elif not hasattr(hooked, "ESSrmin"):
        hooked.time_to_resample = lambda smc: _tell_sampler(hooked, smc, fires(smc.aux.lw))
    elif hasattr(hooked, "logG_tempering"):
        hooked.logG = lambda t, previous, particles: _temper_until(fires, hooked, particles)
    else:
        raise TypeError(f"{type(hooked).__name__} resamples at every step, which leaves a criterion nothing to decide")
    return hooked


def _tell_sampler(sampler: Any, smc: Any, fire: bool) -> bool:
    """An SMC sampler's own rule also calibrates its move, so it runs, with a threshold that forces our decision."""
    forced = copy.copy(smc)
    forced.ESSrmin = np.inf if fire else 0.0
    if type(sampler).time_to_resample(sampler, forced) != fire:
        raise TypeError(f"{type(sampler).__name__}.time_to_resample ignores ESSrmin, so no criterion can steer it")
    return fire


def _temper_until(fires: Callable[[Any], bool], sampler: Any, particles: Any) -> Any:
    """Raises the tempering exponent to where the criterion starts to fire, and returns the log-weights."""
    exponents = particles.shared["exponents"]
    low, high = 0.0, 1 - exponents[-1]
    is_last = not fires(high * particles.llik)
    for _ in range(0 if is_last else 60):
        middle = (low + high) / 2
        low, high = (low, middle) if fires(middle * particles.llik) else (middle, high)
    exponents.append(1.0 if is_last else exponents[-1] + high)
    return sampler.logG_tempering(particles, high)


def for_blackjax(criterion: CriterionLike, tempered_smc: Any, loglikelihood_fn: Callable[[Any], Array]) -> Any:
    """BlackJAX's ``tempered_smc`` algorithm, with each next temperature chosen by the criterion.

    The result stands in for ``adaptive_tempered_smc``: ``init(particles)``, ``step(key, state)``. Like
    it, the choice is made before BlackJAX resamples and moves, so the realised G-ESS scatters about the
    target. Unlike it, the choice allows for the weights that the particles carry.

    criterion
        As for :func:`for_smcx`. The next temperature is where it starts to fire.
    tempered_smc
        What ``blackjax.tempered_smc(...)`` returns.
    loglikelihood_fn
        The log-likelihood of one particle, as given to BlackJAX.

    In place of ``blackjax.tempered_smc(...)``, this example has a stand-in that only takes on the temperature
    that it is given. Two particles reach 1 / max w = 0.75 N when their weights are as 2 to 1, at log 2:

    >>> from collections import namedtuple
    >>> from numpyro_gess import Criterion
    >>> State = namedtuple("State", "particles weights tempering_param")
    >>> fixed = namedtuple("Algorithm", "init step")(
    ...     init=lambda particles: State(particles, jnp.full(len(particles), 1 / len(particles)), 0.0),
    ...     step=lambda key, state, temperature: (state._replace(tempering_param=temperature), None),
    ... )
    >>> adaptive = for_blackjax(Criterion("inv_max", 0.75), fixed, loglikelihood_fn=lambda x: -x)
    >>> state, _ = adaptive.step(jax.random.key(0), adaptive.init(jnp.array([0.0, 1.0])))
    >>> round(float(state.tempering_param), 3)
    0.693
    """

    def step(key: Array, state: Any) -> Any:
        log_likelihood = jax.vmap(loglikelihood_fn)(state.particles)
        population = log_likelihood[systematic(jax.random.fold_in(key, 1), jnp.log(state.weights))]
        current = jnp.asarray(state.tempering_param, population.dtype)
        return tempered_smc.step(key, state, first_firing(criterion, jnp.zeros_like(population), population, current))

    return tempered_smc._replace(step=step)
