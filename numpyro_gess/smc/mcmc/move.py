"""What a move is, for users and for the built-in ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array

LogDensity: TypeAlias = Callable[[Array], Array]


@runtime_checkable
class Move(Protocol):
    """A Metropolis-Hastings proposal q for :class:`~numpyro_gess.TemperedSMC`, written in JAX.

    Positions are the model's latents in unconstrained space, flattened in the order of their sorted names. The library
    accepts a proposal y from x with probability min(1, p(y) q(x | y) / (p(x) q(y | x))), and rejects a NaN.

    >>> class Walk:
    ...     def calibrate(self, positions, log_weights, tuning):
    ...         return positions.std(0)
    ...     def propose(self, key, position, log_density, tuning):
    ...         return position + tuning * jax.random.normal(key, position.shape), 0.0
    >>> sd = Walk().calibrate(jnp.array([[0.0], [4.0]]), jnp.log(jnp.array([0.5, 0.5])), None)
    >>> Walk().propose(jax.random.key(0), jnp.zeros(1), lambda x: -x @ x, sd)[1], isinstance(Walk(), Move)
    (0.0, True)
    """

    def calibrate(self, positions: Array, log_weights: Array, tuning: Any) -> Any:
        """The tuning for one half of the particles, a pytree of arrays, from the other half. See the class's example.

        positions, log_weights
            That other half, ``(N, D)``, and its normalised log-weights, ``(N,)``.
        tuning
            The last one, or None the first time.
        """

    def propose(self, key: Array, position: Array, log_density: LogDensity, tuning: Any) -> tuple[Array, Any]:
        """One particle's proposal y, ``(D,)``, and log q(x | y) - log q(y | x). See the class's example.

        key
            A JAX random key of this particle and step.
        position
            x, ``(D,)``.
        log_density
            The log of the current tempered density p at a position, up to a constant. JAX can differentiate it.
        tuning
            From :meth:`calibrate`.
        """


class Feedback(NamedTuple):
    """A step's mean acceptance probability, and its mean squared jump in the population's standard deviations."""

    acceptance: Array
    jump: Array


class AdaptiveMove:
    """A :class:`Move` whose ``calibrate`` may also read the particles' densities, and that learns from each step."""

    def start(self, positions: Array, log_weights: Array) -> Any:
        """A tuning of the shapes that ``calibrate`` gives."""
        return ()

    def calibrate(self, positions: Array, log_weights: Array, tuning: Any, log_densities: Any = None) -> Any:
        return tuning

    def propose(self, key: Array, position: Array, log_density: LogDensity, tuning: Any) -> tuple[Array, Any]:
        raise NotImplementedError

    def adapt(self, tuning: Any, feedback: Feedback) -> Any:
        return tuning

    def cost(self, tuning: Any) -> Array:
        """How often the next step evaluates the density."""
        return jnp.ones(())


@dataclass(frozen=True)
class UsersMove(AdaptiveMove):
    move: Move

    def start(self, positions: Array, log_weights: Array) -> Any:
        return jax.tree.map(jnp.asarray, self.move.calibrate(positions, log_weights, None))

    def calibrate(self, positions: Array, log_weights: Array, tuning: Any, log_densities: Any = None) -> Any:
        new = self.move.calibrate(positions, log_weights, tuning)
        if (shapes := jax.tree.map(jnp.shape, new)) != (old := jax.tree.map(jnp.shape, tuning)):
            raise TypeError(f"a move's calibrate must always return the same shapes; got {old}, and then {shapes}")
        return jax.tree.map(lambda x, like: jnp.asarray(x, jnp.result_type(like)), new, tuning)

    def propose(self, key: Array, position: Array, log_density: LogDensity, tuning: Any) -> tuple[Array, Any]:
        proposal = self.move.propose(key, position, log_density, tuning)
        shapes = jax.tree.map(jnp.shape, proposal)
        if not isinstance(proposal, tuple | list) or list(shapes) != [position.shape, ()]:
            raise TypeError(
                f"a move's propose must return a pair: a position of shape {position.shape}, and one number, "
                f"log q(back) - log q(forth). It returned a {type(proposal).__name__} with the shapes {shapes}"
            )
        return jnp.asarray(proposal[0], position.dtype), jnp.asarray(proposal[1], position.dtype)
