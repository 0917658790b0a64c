"""What a twisted filter says given the data so far, rather than given all of them.

The kernel's weights have the look-ahead divided out. Where that leaves too few particles, a Gaussian filter
stands in for them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.infer.model.scan.split_scan import StateSpace
from numpyro_gess.infer.state_space.moments import Moments
from numpyro_gess.infer.state_space.twisting.system import SmoothedModel
from numpyro_gess.smc.kernel import Info, where_rows
from numpyro_gess.smc.twisting.algebra import Gaussian
from numpyro_gess.smc.twisting.twist import Twist

_ENOUGH = 100  # particles, for means within a tenth of an sd


def kish(info: Info) -> Array:
    return 1 / jnp.sum(info.weights**2)


def needs_gaussian(twist: Twist, n: int, is_defensive: Array, t: Array, gess: Array) -> Array:
    """Before step t. A fit that needs a defence cannot stand in, and after the last step nothing is divided out."""
    return ~is_defensive & (t < len(twist.increments)) & ~((gess >= _ENOUGH) & twist.is_divisible(n)[t])


def untwisted(
    twist: Twist, smoothed: SmoothedModel, model: StateSpace, is_defensive: Array, collected: dict[str, Any]
) -> dict[str, Any]:
    """With the Gaussian filter's moments and increments where they are needed.

    A step is also marked as approximate if the one before it was, since its increment and predictions start there.
    """
    gess, history = collected["kish"], collected["history"]
    is_approximate = needs_gaussian(twist, model.n, is_defensive, jnp.arange(model.length) + 1, gess)
    gaussian = twist.filter.increments[1:].at[0].add(twist.filter.increments[0])
    history = replace(
        history,
        log_evidence_increment=_bridged(history.log_evidence_increment, gaussian, is_approximate),
        filtered_gess=gess,
        is_approximate=is_approximate | jnp.append(False, is_approximate[:-1]),
    )
    discrete = {name for name, site in model.one_step.latents.items() if site.is_discrete}
    moments = tuple(
        own | {name: where_rows(is_approximate, gaussian[name], own[name]) for name in gaussian.keys() - discrete}
        for own, gaussian in zip(collected["moments"], _gaussian_moments(twist, smoothed), strict=True)
    )
    return {**collected, "history": history, "moments": moments}


def _bridged(own: Array, gaussian: Array, is_approximate: Array) -> Array:
    """Gaussian increments over each stretch between two steps that the particles cover, with the particles' sum.

    The difference is shared among the steps that have data. Surprising ones get most, as a Gaussian errs in its tails.
    """
    stretch, has_data = jnp.cumsum(jnp.append(False, ~is_approximate[:-1])), gaussian != 0

    def summed(x: Array) -> Array:
        return jnp.zeros_like(own).at[stretch].add(x)[stretch]

    surprise = jnp.where(has_data, 1 + (gaussian.max(where=has_data, initial=gaussian.min()) - gaussian) ** 2, 0)
    shares = jnp.where(summed(surprise) > 0, surprise / summed(surprise), ~is_approximate)
    increments = gaussian + shares * summed(own - gaussian)
    return jnp.where(jnp.isfinite(increments) & (summed(is_approximate * 1.0) > 0), increments, own)


def _gaussian_moments(twist: Twist, smoothed: SmoothedModel) -> Moments:
    """Each site at the Gaussian filter's mean, and its sd to first order."""
    path = twist.fit.path
    stepper = smoothed.stepper(path.first_noise)

    def of_one(t: Array, rest: Any, noise: Array, state: Array, posterior: Gaussian) -> Moments:
        def values(z: Array) -> tuple[Any, Any]:
            point = jnp.append(noise, state) + posterior.mean + posterior.root @ z
            sites = stepper(t, rest, *jnp.split(point, [len(noise)]))[0].record.values
            return (jax.tree.map(lambda x: x.astype(float), sites),) * 2

        slopes, means = jax.jacfwd(values, has_aux=True)(jnp.zeros_like(posterior.mean))
        return means, jax.tree.map(lambda x: jnp.linalg.norm(x, axis=-1), slopes)

    return jax.vmap(of_one)(
        jnp.arange(len(path.noise)), path.rests, path.noise, path.states[:-1], twist.filter.posteriors
    )
