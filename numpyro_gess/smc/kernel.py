"""The SMC kernel: move, reweight, decide, resample. Pure functions that know nothing of NumPyro."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import as_key
from numpyro_gess.measures.weights import Weights
from numpyro_gess.smc.criterion import DEFAULT_CRITERION, CriterionLike, decide
from numpyro_gess.smc.resampling import Resampler, resolve_resampler
from numpyro_gess.smc.resampling.adaptive import ancestors_if

Particles: TypeAlias = Any  # a pytree whose leaves have the particle axis first


class FeynmanKac(NamedTuple):
    """A model for the kernel. Each function acts on the whole population at once.

    initial
        ``initial(key, n)`` draws the particles: a pytree of arrays ``(N, ...)``.
    move
        ``move(key, particles, x)`` advances them. ``x`` is the step's input, such as an observation.
    log_potential
        ``log_potential(previous, moved, x)`` gives their log-weight increments, ``(N,)``.
    log_look_ahead
        For an auxiliary filter, ``log_look_ahead(moved, x)``, ``(N,)``: a guess of the next log-potential, which
        steers resampling and is then divided out.

    >>> walk = FeynmanKac(
    ...     initial=lambda key, n: jnp.zeros(n),
    ...     move=lambda key, x, y: x + jax.random.normal(key, x.shape),
    ...     log_potential=lambda previous, x, y: -((y - x) ** 2) / 2,
    ... )
    >>> init(jax.random.key(0), walk, 4).particles.shape
    (4,)
    """

    initial: Callable[[Array, int], Particles]
    move: Callable[[Array, Particles, Any], Particles]
    log_potential: Callable[[Particles, Particles, Any], Array]
    log_look_ahead: Callable[[Particles, Any], Array] | None = None


class State(NamedTuple):
    """The population between steps, after any resampling.

    particles
        A pytree of arrays ``(N, ...)``.
    log_weights
        ``(N,)``, without the evidence so far: they are 0 after plain resampling.
    log_evidence, evidence_rounding
        The log-evidence so far, and the rounding error of that sum, which the next step makes up for.
    num_steps
        The steps taken.
    failed_step
        The first step whose weights could not be normalised, or -1. The evidence is then NaN or -inf.

    >>> still = FeynmanKac(lambda key, n: jnp.zeros(n), lambda key, x, y: x, lambda previous, x, y: x)
    >>> state = init(jax.random.key(0), still, 4)
    >>> float(state.log_evidence), int(state.num_steps), int(state.failed_step)
    (0.0, 0, -1)
    """

    particles: Particles
    log_weights: Array
    log_evidence: Array
    evidence_rounding: Array
    num_steps: Array
    failed_step: Array


class Info(NamedTuple):
    """One step, seen before resampling.

    particles
        The moved particles, ``(N, ...)``.
    log_weights, weights
        Their normalised weights, ``(N,)``.
    gess, resampled
        The value that was decided on (``kish`` beside a plain function), and the decision.
    log_evidence_increment
        What the step added to the log-evidence.
    ancestors, num_unique
        The indices chosen, ``(N,)``, and how many of them differ: the identity and N, unless ``resampled``.

    >>> only_two = FeynmanKac(lambda key, n: jnp.arange(n), lambda key, x, y: x, lambda _, x, y: jnp.log(x == 2))
    >>> key = jax.random.key(0)
    >>> _, info = jax.jit(lambda state: step(key, state, only_two))(init(key, only_two, 4))
    >>> float(info.gess), bool(info.resampled), info.ancestors.tolist()
    (1.0, True, [2, 2, 2, 2])
    """

    particles: Particles
    log_weights: Array
    weights: Array
    gess: Array
    resampled: Array
    log_evidence_increment: Array
    ancestors: Array
    num_unique: Array


def init(key: Array, model: FeynmanKac, num_particles: int) -> State:
    """The :class:`State` of equally weighted particles from ``model.initial``, for :func:`step`.

    key
        A JAX random key.
    model
        A :class:`FeynmanKac`.
    num_particles
        N.

    >>> still = FeynmanKac(lambda key, n: jnp.zeros(n), lambda key, x, y: x, lambda previous, x, y: x)
    >>> init(jax.random.key(0), still, 4).log_weights.tolist()
    [0.0, 0.0, 0.0, 0.0]
    """
    return start(model.initial(key, num_particles), num_particles)


def start(particles: Particles, num_particles: int) -> State:
    """The state of equally weighted ``particles``."""
    if num_particles < 1:
        raise ValueError(f"num_particles must be at least 1, got {num_particles}")
    for leaf in jax.tree.leaves(particles):
        if jnp.shape(leaf)[:1] != (num_particles,):
            raise ValueError(f"particles need a first axis of {num_particles}, got shape {jnp.shape(leaf)}")
    zero = jnp.zeros(())
    return State(particles, jnp.zeros(num_particles), zero, zero, jnp.int32(0), jnp.int32(-1))


def step(
    key: Array,
    state: State,
    model: FeynmanKac,
    x: Any = None,
    *,
    criterion: CriterionLike = DEFAULT_CRITERION,
    resampler: str | Resampler = "systematic",
) -> tuple[State, Info]:
    """Move the particles, multiply their weights by the potential, and resample if ``criterion`` fires.

    The evidence gains the factor sum_i w_i G_i, which keeps it unbiased whether or not the step before
    resampled. Weights that are NaN, +inf or all zero set ``state.failed_step`` and raise nothing, so
    the step works under ``jit``, ``vmap`` and ``scan``.
    It returns the next :class:`State` and an :class:`Info`.

    key
        A JAX random key, new at each step.
    state
        From :func:`init`, or from the step before.
    model, x
        A :class:`FeynmanKac`, and the input that its functions get at this step.
    criterion
        A :class:`Criterion`, or a JAX function from normalised log-weights ``(N,)`` to one boolean.
    resampler
        "systematic", "stratified", "multinomial", "residual", or a function like :func:`systematic`.

    >>> walk = FeynmanKac(
    ...     initial=lambda key, n: jnp.zeros(n),
    ...     move=lambda key, x, y: x + jax.random.normal(key, x.shape),
    ...     log_potential=lambda previous, x, y: jax.scipy.stats.norm.logpdf(y, x),
    ... )
    >>> first, second = jax.random.split(jax.random.key(0))
    >>> state, info = step(second, init(first, walk, 100_000), walk, 1.0)
    >>> round(float(state.log_evidence), 1)  # log N(1; 0, 2) = -1.52
    -1.5
    """
    move_key, resample_key = jax.random.split(as_key(key))
    return propagate(move_key, resample_key, state, model, x, criterion, resampler)


def propagate(
    move_key: Array,
    resample_key: Array,
    state: State,
    model: FeynmanKac,
    x: Any,
    criterion: CriterionLike,
    resampler: str | Resampler,
) -> tuple[State, Info]:
    """:func:`step` with its two keys apart, for filters that share the first and must not share the second."""
    moved = model.move(move_key, state.particles, x)
    return update(
        resample_key,
        state._replace(particles=moved),
        model.log_potential(state.particles, moved, x),
        criterion=criterion,
        resampler=resampler,
        log_look_ahead=None if model.log_look_ahead is None else model.log_look_ahead(moved, x),
    )


def update(
    key: Array,
    state: State,
    log_potential: Array,
    *,
    criterion: CriterionLike,
    resampler: str | Resampler,
    log_look_ahead: Array | None = None,
    force: Array | bool = False,
) -> tuple[State, Info]:
    """Reweight, decide and resample: the part of :func:`step` that every sampler shares."""
    weights = Weights(reweighted(state.log_weights, _per_particle(log_potential, state, "log_potential")))
    increment, log_weights = _split_off_mean(weights)
    guiding, carried = weights, jnp.zeros_like(log_weights)
    if log_look_ahead is not None:
        guiding = Weights(reweighted(log_weights, _per_particle(log_look_ahead, state, "log_look_ahead")))

    gess, fire = decide(criterion, guiding)
    failed = jnp.isnan(guiding.total[0])
    fire = (fire | force) & ~failed
    ancestors, num_unique = ancestors_if(fire, key, guiding, resolve_resampler(resampler))
    if log_look_ahead is not None:
        carried = _split_off_mean(guiding)[0] - log_look_ahead[ancestors]
        increment = jnp.where(failed & jnp.isfinite(increment), np.nan, increment)

    failed_before = state.failed_step >= 0
    increment = jnp.where(failed_before, 0, increment)  # keeps an evidence of -inf from turning into NaN
    # Compensated summation: a long series in float32 would otherwise lose the increments' last digits.
    corrected = increment - state.evidence_rounding
    log_evidence = state.log_evidence + corrected
    following = State(
        particles=jax.tree.map(lambda leaf: _offspring(jnp.asarray(leaf), ancestors), state.particles),
        log_weights=jnp.where(fire, carried, log_weights),
        log_evidence=log_evidence,
        evidence_rounding=jnp.nan_to_num((log_evidence - state.log_evidence) - corrected, posinf=0, neginf=0),
        num_steps=state.num_steps + 1,
        failed_step=jnp.where(failed & ~failed_before, state.num_steps, state.failed_step),
    )
    normalised = jnp.subtract(weights.shifted, jnp.log(weights.total)), jnp.divide(weights.scaled, weights.total)
    return following, Info(state.particles, *normalised, gess, fire, increment, ancestors, num_unique)


def reweighted(log_weights: Array, log_factor: Array) -> Array:
    """A particle of zero weight stays at zero, even if its state has since turned the factor into NaN."""
    return jnp.where(log_weights == -np.inf, -np.inf, log_weights + log_factor)


def take(values: Array, indices: Array) -> Array:
    """``values[indices]`` without the wrap-around of negative indices."""
    return jnp.asarray(values).at[indices].get(mode="clip", wrap_negative_indices=False)


@jax.custom_batching.custom_vmap
def _gathered(values: Array, indices: Array) -> Array:
    return take(values, indices)


@_gathered.def_vmap
def _end_to_end(size: int, is_batched: list[bool], values: Array, indices: Array) -> tuple[Array, bool]:
    """A batch of populations as one, which XLA gathers twice as fast."""
    if not all(is_batched):
        return jax.vmap(take, [0 if x else None for x in is_batched])(values, indices), True
    n, shape = values.shape[1], values.shape[2:]
    places = jnp.clip(indices, 0, n - 1) + n * jnp.arange(size, dtype=indices.dtype)[:, None]
    return _gathered(values.reshape(size * n, *shape), places.ravel()).reshape(values.shape), True


_offspring = jax.custom_jvp(_gathered)  # since a rule for vmap has no transpose
_offspring.defjvp(lambda primals, tangents: jax.jvp(take, primals, tangents))


def where_rows(is_new: Array, new: Particles, old: Particles) -> Particles:
    """Each particle from ``new`` or from ``old``."""
    return jax.tree.map(lambda a, b: jnp.where(is_new, a.T, b.T).T, new, old)


def _split_off_mean(weights: Weights) -> tuple[Array, Array]:
    """The log of the mean weight, and the log-weights relative to it."""
    return jnp.asarray(weights.log_mean[0]), jnp.subtract(weights.shifted, jnp.log(weights.total[0] / weights.n))


def _per_particle(values: Array, state: State, name: str) -> Array:
    if jnp.shape(values) != state.log_weights.shape:
        raise ValueError(f"{name} must have shape {state.log_weights.shape}, got {jnp.shape(values)}")
    return values
