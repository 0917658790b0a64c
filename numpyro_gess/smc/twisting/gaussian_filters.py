"""Two Gaussian filters, relative to a fit's path. On a linear-Gaussian model both are Kalman's."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from numpyro_gess._common import Array
from numpyro_gess.smc.twisting.algebra import Gaussian, finite
from numpyro_gess.smc.twisting.laplace import Expansion, Fit, System, expansion_of

_MOST_ITERATIONS, _CLOSE = 10, 0.05  # in sds


class GaussianFilter(NamedTuple):
    """Entry t of ``states`` is from before step t. ``posteriors`` are of each step's (noise, state), after its data.

    ``increments`` are the log-evidences of what comes before step 0, and then of each step.
    """

    states: Gaussian
    posteriors: Gaussian
    increments: Array


def of_the_fit(fit: Fit) -> GaussianFilter:
    """That of the fit's own expansions, whose product with its look-aheads is the fit."""
    return _filtered(fit, lambda t, prior, local: _updated(prior, local))


def iterated(system: System, fit: Fit) -> GaussianFilter:
    """With each step expanded anew at its mode given the data so far, so that later data have no say."""
    path, step = fit.path, system.step_after(fit.path.first_noise)

    def update(t: Array, prior: Gaussian, local: Expansion) -> tuple[Gaussian, Gaussian, Array]:
        centre, rest = jnp.append(path.noise[t], path.states[t]), jax.tree.map(lambda leaf: leaf[t], path.rests)

        def again(search: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            count, _, (_, posterior, _) = search
            point = centre + posterior.mean
            local, state = expansion_of(system, partial(step, t, rest), *jnp.split(point, [path.noise.shape[1]]))
            offset = finite(point - centre)
            following, posterior, increment = _updated(prior._replace(mean=prior.mean - offset), local)
            following = following._replace(mean=following.mean + finite(state - path.states[t + 1]))
            return count + 1, offset, (following, posterior._replace(mean=posterior.mean + offset), increment)

        def is_far(search: tuple[Array, Array, Any]) -> Array:
            _, offset, (_, posterior, _) = search
            rounding = 16 * jnp.finfo(centre.dtype).eps * (abs(finite(centre)) + abs(offset))
            return ~jnp.all(abs(posterior.mean - offset) <= _CLOSE * jnp.linalg.norm(posterior.root, axis=1) + rounding)

        first = jnp.int32(0), jnp.zeros_like(centre), _updated(prior, local)
        last = jax.lax.while_loop(lambda search: is_far(search) & (search[0] < _MOST_ITERATIONS), again, first)
        return jax.tree.map(partial(jnp.where, is_far(last)), first[2], last[2])

    return _filtered(fit, update)


def _filtered(fit: Fit, update: Callable[[Array, Gaussian, Expansion], Any]) -> GaussianFilter:
    def advance(state: Gaussian, inputs: tuple[Array, Array, Expansion]) -> tuple[Gaussian, Any]:
        t, noise, local = inputs
        prior = Gaussian(jnp.append(-noise, state.mean), block_diag(jnp.eye(len(noise)), state.root))
        return (found := update(t, prior, local))[0], found

    noise = fit.path.first_noise
    first, _, before = _updated(Gaussian(-noise, jnp.eye(len(noise))), fit.first_expansion)
    inputs = jnp.arange(len(fit.path.noise)), fit.path.noise, fit.expansions
    later, posteriors, increments = jax.lax.scan(advance, first, inputs)[1]
    states = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]), first, later)
    return finite(GaussianFilter(states, posteriors, jnp.append(before, increments)))


def _updated(prior: Gaussian, local: Expansion) -> tuple[Gaussian, Gaussian, Array]:
    """The law of the next state, that of the step's own point, and the log-likelihood of its data."""
    posterior, log_mean = prior.times(local.change)
    return posterior.mapped(local.jacobian), posterior, local.log_likelihood + log_mean
