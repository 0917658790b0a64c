"""The Laplace approximation of a whole series, by iterative LQR (Li and Todorov, 2004).

A step is a function of the state and of standard Gaussian noise. That covers lags, non-centred states and singular
transitions alike. A backward pass eliminates each step's noise, and a forward pass moves the path towards the mode.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.smc.twisting.algebra import Quadratic, finite, inverted, log_determinant, triangular

_MOST_ROUNDS = 50
_CLOSE, _CONVERGED = 0.05, 1.0  # what another round promises to gain, in log-density
_IMPOSSIBLE = -1e20
_REACH = 5.0  # of a round, in sds of the noise; it grows with the noise itself
_APART, _COMPARABLE = 9.0, 3.0  # a squared distance in sds, and a difference of log-densities


class Transition(NamedTuple):
    """``rest`` is whatever else passes from step to step, and has no derivative."""

    state: Array
    log_likelihood: Array
    rest: Any


Step: TypeAlias = Callable[[Array, Any, Array, Array], Transition]  # of the time, the rest, the noise and the state


class System(NamedTuple):
    """``start`` takes the first noise to the state before step 0, and ``step_after`` takes it to the step.

    ``gradient`` is like ``jax.grad``.
    """

    start: Callable[[Array], Transition]
    step_after: Callable[[Array], Step]
    length: int
    gradient: Callable[..., Any] = jax.grad


class Expansion(NamedTuple):
    """A step around a point (noise, state): its log-likelihood to second order, and the next state to first."""

    log_likelihood: Array
    change: Quadratic
    jacobian: Array


class Conditional(NamedTuple):
    """The Gaussian law of a step's noise, given the state and all the data, around a ``noise`` and a ``state``.

    Under it, ``root (noise - self.noise) + feedback (state - self.state) - shift`` is standard. ``root`` is upper
    triangular, so the last rows alone give the law of the last entries.
    """

    noise: Array
    state: Array
    root: Array
    inverse: Array
    feedback: Array
    shift: Array

    @classmethod
    def around(cls, noise: Array, state_size: int) -> Conditional:
        identity = jnp.eye(size := len(noise))
        return cls(noise, jnp.zeros(state_size), identity, identity, jnp.zeros((size, state_size)), jnp.zeros(size))

    def of_last(self, count: int) -> Conditional:
        last = slice(len(self.noise) - count, None)
        matrices = self.root[last, last], self.inverse[last, last], self.feedback[last]
        return Conditional(self.noise[last], self.state, *matrices, self.shift[last])

    def noise_at(self, state: Array, standard: Array) -> Array:
        return self.noise + (standard + self.shift - finite(state - self.state) @ self.feedback.T) @ self.inverse.T

    def standardised(self, state: Array, noise: Array) -> Array:
        return (noise - self.noise) @ self.root.T + finite(state - self.state) @ self.feedback.T - self.shift

    def log_ratio(self, state: Array, noise: Array) -> Array:
        """Its density over the standard Gaussian's."""
        return log_determinant(self.root) + jnp.sum(noise**2 - self.standardised(state, noise) ** 2, -1) / 2


class Path(NamedTuple):
    """Entry t of ``states`` and ``rests`` is from before step t. The log-posterior has T + 1 ``terms``."""

    first_noise: Array
    noise: Array
    states: Array
    rests: Any
    terms: Array


class Fit(NamedTuple):
    """All are around the ``path``. Entry t of ``look_aheads`` is the log-likelihood of the steps from t on."""

    path: Path
    first_expansion: Expansion
    expansions: Expansion
    first: Conditional
    conditionals: Conditional
    look_aheads: Quadratic

    @classmethod
    def blank(cls, system: System, first_noise: Array, noise: Array) -> Fit:
        """One that knows nothing of the data, and leads to this noise."""
        state, _, rest = jax.tree.map(jnp.zeros_like, jax.eval_shape(system.start, first_noise))
        size, length = len(state), system.length

        def flat(width: int) -> Expansion:
            return Expansion(jnp.zeros(()), Quadratic.flat(width), jnp.zeros((size, width)))

        def repeated(tree: Any, count: int) -> Any:
            return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)

        return cls(
            Path(first_noise, noise, repeated(state, length + 1), repeated(rest, length), jnp.zeros(length + 1)),
            flat(len(first_noise)),
            repeated(flat(noise.shape[1] + size), length),
            Conditional.around(first_noise, 0),
            jax.vmap(lambda row: Conditional.around(row, size))(noise),
            repeated(Quadratic.flat(size), length + 1),
        )

    @property
    def gain(self) -> Array:
        """What the log-posterior would gain at the mode, if it were quadratic."""
        return (jnp.sum(self.first.shift**2) + jnp.sum(self.conditionals.shift**2)) / 2

    @property
    def has_converged(self) -> Array:
        return (self.gain < _CONVERGED) & jnp.all(self.path.terms > _IMPOSSIBLE)

    def has_rival(self, other: Fit) -> Array:
        """Whether the other's path leaves this one for a stretch, and explains the data about as well there."""
        path, first = other.path, self.first.standardised(jnp.zeros(0), other.path.first_noise)
        steps = jax.vmap(Conditional.standardised)(self.conditionals, path.states[:-1], path.noise)
        is_apart = jnp.append(first @ first, jnp.sum(steps**2, 1)) > _APART
        stretch = jnp.cumsum(~is_apart)
        gains = jnp.zeros(len(stretch) + 1).at[stretch].add(jnp.where(is_apart, path.terms - self.path.terms, 0))
        return other.has_converged & jnp.any(is_apart & (gains[stretch] > -_COMPARABLE))


def fitted(system: System, first_noise: Array, noise: Array) -> Fit:
    """Climb from the path of this noise to a mode."""

    def one_round(progress: tuple[Fit, Array, Array]) -> tuple[Fit, Array, Array]:
        fit, number, _ = progress
        path, is_better = _searched(system, fit, takes_any=number == 0)
        return _expanded(system, jax.tree.map(partial(jnp.where, is_better), path, fit.path)), number + 1, is_better

    def goes_on(progress: tuple[Fit, Array, Array]) -> Array:
        fit, number, is_better = progress
        return (number == 0) | (is_better & (fit.gain > _CLOSE) & (number < _MOST_ROUNDS))

    first = Fit.blank(system, first_noise, noise), jnp.int32(0), jnp.asarray(True)
    return jax.lax.while_loop(goes_on, one_round, first)[0]


def _searched(system: System, fit: Fit, takes_any: Array) -> tuple[Path, Array]:
    """Shorten the step until the path is better, or until too little could be gained."""

    def attempt(search: tuple[Path, Array, Array]) -> tuple[Path, Array, Array]:
        path = _followed(system, fit, size := search[2])
        return path, takes_any | (jnp.sum(path.terms - fit.path.terms) > 0), size / 3

    def goes_on(search: tuple[Path, Array, Array]) -> Array:
        _, is_better, size = search
        return ~is_better & ((size == 1) | ((size * fit.gain > _CLOSE) & (size > 1e-8)))

    return jax.lax.while_loop(goes_on, attempt, (fit.path, jnp.asarray(False), jnp.ones(())))[:2]


def _followed(system: System, fit: Fit, size: Array) -> Path:
    """The path that goes this share of the way to the fit's mode, and corrects its course by the feedback."""

    def noise_of(conditional: Conditional, state: Array) -> Array:
        # Where curvature was left out, one step's change can be huge, and would hold back all the others.
        reach = jnp.sqrt(size) * (_REACH + abs(conditional.noise))
        noise = conditional.noise_at(state, (size - 1) * conditional.shift)
        return jnp.clip(noise, conditional.noise - reach, conditional.noise + reach)

    first_noise = noise_of(fit.first, jnp.zeros(0))
    start, step = system.start(first_noise), system.step_after(first_noise)

    def advance(now: tuple[Array, Any], inputs: tuple[Array, Conditional]) -> tuple[Any, Any]:
        (state, rest), (t, conditional) = now, inputs
        after = step(t, rest, noise := noise_of(conditional, state), state)
        return (after.state, after.rest), (noise, after.state, rest, after.log_likelihood - noise @ noise / 2)

    inputs = jnp.arange(system.length), fit.conditionals
    noise, states, rests, terms = jax.lax.scan(advance, (start.state, start.rest), inputs)[1]
    terms = jnp.append(start.log_likelihood - first_noise @ first_noise / 2, terms)
    terms = jnp.where(abs(terms) < -_IMPOSSIBLE, terms, _IMPOSSIBLE)
    return Path(first_noise, noise, jnp.vstack([start.state, states]), rests, terms)


def _expanded(system: System, path: Path) -> Fit:
    step, states, nothing = system.step_after(path.first_noise), path.states[:-1], jnp.zeros(0)

    def of_step(t: Array, rest: Any, noise: Array, state: Array) -> Expansion:
        return expansion_of(system, partial(step, t, rest), noise, state)[0]

    def back(ahead: Quadratic, local: tuple[Expansion, Array, Array]) -> tuple[Quadratic, Any]:
        conditional, earlier = _eliminated(ahead, *local)
        return earlier, (conditional, ahead)

    start = expansion_of(system, lambda noise, _: system.start(noise), path.first_noise, nothing)[0]
    expansions = jax.vmap(of_step)(jnp.arange(system.length), path.rests, path.noise, states)
    last = Quadratic.flat(states.shape[1])
    ahead, (conditionals, later) = jax.lax.scan(back, last, (expansions, path.noise, states), reverse=True)
    look_aheads = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), ahead, later)
    return Fit(
        path, start, expansions, _eliminated(ahead, start, path.first_noise, nothing)[0], conditionals, look_aheads
    )


def expansion_of(
    system: System, step: Callable[[Array, Array], Transition], noise: Array, state: Array
) -> tuple[Expansion, Array]:
    """Expand a step, and give its next state too."""

    def log_likelihood(point: Array) -> tuple[Array, Any]:
        after = step(*jnp.split(point, [len(noise)]))
        return after.log_likelihood, (after.log_likelihood, after.state)

    def first_order(point: Array) -> tuple[Any, Any]:
        gradient, (value, following) = system.gradient(log_likelihood, has_aux=True)(point)
        return (gradient, following), (value, gradient, following)

    derivatives, (*values, following) = jax.jacfwd(first_order, has_aux=True)(jnp.append(noise, state))
    hessian, jacobian, value, gradient = finite((*derivatives, *values))
    return Expansion(value, Quadratic.concave(gradient, hessian), jacobian), following


def _eliminated(ahead: Quadratic, local: Expansion, noise: Array, state: Array) -> tuple[Conditional, Quadratic]:
    """Split the step's density, times the look-ahead after it, into the law of its noise and the look-ahead before."""
    size, prior = len(noise), np.eye(len(noise), len(noise) + len(state))
    slope = local.change.slope + ahead.slope @ local.jacobian - jnp.pad(noise, (0, len(state)))
    upper = triangular(jnp.vstack([local.change.root, ahead.root @ local.jacobian, prior]))
    root, feedback, inverse = upper[:size, :size], upper[:size, size:], inverted(upper[:size, :size])
    shift = slope[:size] @ inverse
    earlier = Quadratic(slope[size:] - shift @ feedback, upper[size:, size:])
    return Conditional(noise, finite(state), root, inverse, feedback, shift), earlier
