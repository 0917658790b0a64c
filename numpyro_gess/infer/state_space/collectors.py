"""What a filter keeps of each step. A collector maps the kernel's ``Info`` to arrays."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.infer.model.site_record import total
from numpyro_gess.infer.results import History
from numpyro_gess.infer.runtime import failures
from numpyro_gess.infer.state_space.moments import Moments, weighted_moments
from numpyro_gess.smc.genealogy import variance_term
from numpyro_gess.smc.kernel import Info, reweighted, take

Collector: TypeAlias = Callable[[Info], Any]


class Population(NamedTuple):
    """A step's particles before resampling, and the ``ancestors`` that the next step starts from."""

    carry: Any
    lineage: Array
    values: dict[str, Array]
    output: Any
    weights: Array
    ancestors: Array


def history(info: Info) -> History:
    return History(info.gess, info.resampled, info.log_evidence_increment, info.num_unique)


def moments(angles: Collection[str], info: Info) -> Moments:
    return weighted_moments(info.weights, angles, info.particles.fresh.values)


def variance(info: Info) -> Array:
    """What the step adds to the variance of the log-evidence, if it resamples."""
    return variance_term(steering(info))


def steering(info: Info) -> Array:
    """The normalised weights that resampling goes by."""
    guess = info.particles.fresh.log_look_ahead
    return info.weights if guess is None else jax.nn.softmax(reweighted(info.log_weights, guess))


def from_kish(info: Info) -> Array:
    """The same, without a pass over the weights, where the criterion has measured ``kish``."""
    return jnp.maximum(1 / info.gess - 1 / len(info.weights), 0)


def rounding(info: Info) -> Array:
    return info.particles.fresh.rounding[0]


def data(info: Info) -> dict[str, Array]:
    return of_first_particle(info.particles.fresh.observed)


def alerts(info: Info) -> dict[str, Array]:
    return jax.tree.map(failures.first_alert, info.particles.fresh.alerts)


def faults(info: Info) -> dict[str, Array]:
    return failures.site_faults(info.particles.fresh.terms)


def num_nan(info: Info) -> Array:
    return jnp.isnan(total(info.particles.fresh.terms)).sum()


def paths(keeps_outputs: bool, info: Info) -> tuple[Array, Any]:
    """For :func:`trace_back`. The step's outputs are needed only if a later site reads them."""
    return info.ancestors, (info.particles.fresh.values, info.particles.fresh.output if keeps_outputs else None)


def populations(keeps_outputs: bool, looks_ahead: bool, info: Info) -> Population:
    moved, (ancestors, (values, output)) = info.particles, paths(keeps_outputs, info)
    return Population(
        moved.carry, moved.lineage, values, output, steering(info) if looks_ahead else info.weights, ancestors
    )


def trace_back(ancestors: Array, series: Any, ends: Array | None = None) -> tuple[Array, Any]:
    """Each final particle's index at each step ``(N, T)``, and its path ``(N, T, ...)`` through ``series``.

    With ``ends``, those of these particles only.
    """
    identity = jnp.arange(ancestors.shape[1], dtype=ancestors.dtype)

    def earlier(index: Array, step: Any) -> tuple[Array, Any]:
        parents, values = step
        index = take(parents, index)
        return index, (index, jax.tree.map(lambda leaf: take(leaf, index), values))

    _, kept = jax.lax.scan(
        earlier, identity if ends is None else ends, (ancestors.at[-1].set(identity), series), reverse=True
    )
    return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), kept)


def of_first_particle(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)
