"""The samplers' own moves, put together."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.smc.mcmc.fitted import Alternating, Independence, Transported
from numpyro_gess.smc.mcmc.local import AxisWalk, CrankNicolson, Hamiltonian, RandomWalk
from numpyro_gess.smc.mcmc.move import AdaptiveMove
from numpyro_gess.smc.proposals.fitting import Reference, Spread
from numpyro_gess.smc.proposals.mixture import Mixture, components_for
from numpyro_gess.smc.proposals.noncentring import NonCentred, NonCentring
from numpyro_gess.smc.proposals.student import Student
from numpyro_gess.smc.proposals.transport import TransportMap, Whitening

Fit = Callable[[Array, Array, Array], Reference]

RANDOM_WALK = Transported(TransportMap.fit, RandomWalk())


def for_one_mode(has_gradient: bool) -> AdaptiveMove:
    local = Alternating(Hamiltonian() if has_gradient else RandomWalk(), CrankNicolson(), AxisWalk())
    return Transported(TransportMap.fit, local)


def for_exact_target(n: int, dimension: int, has_gradient: bool) -> tuple[AdaptiveMove, list[Fit]]:
    """A move for ``n`` particles, and the references for their bridge. A mixture joins both if they can fit one."""
    move = for_one_mode(has_gradient)
    fits: list[Fit] = [lambda x, w, _: TransportMap.fit(x, w)]
    if components_for(n // 2, dimension) < 2:
        return move, fits
    return Alternating(move, Independence(Mixture.fit)), [*fits, Mixture.fit]


def references_in(tuning: Any) -> list[Reference]:
    """What the move for an exact target has fitted, in the order of its references."""

    def is_reference(node: Any) -> bool:
        return isinstance(node, TransportMap | Mixture)

    return list(filter(is_reference, jax.tree.leaves(tuning, is_reference)))


def has_met_a_funnel(tunings: Any) -> Array:
    """By the transport map of either half, if the move has one."""
    maps = [fit for fit in references_in(tunings) if isinstance(fit, TransportMap)]
    return jnp.any(jnp.array([jax.vmap(lambda fit: fit.is_funnel)(halves) for halves in maps]))


def for_noisy_target(
    bounds: np.ndarray, sites: np.ndarray, prior: Spread, floor: Array
) -> tuple[AdaptiveMove, list[Fit]]:
    """The same without gradients, and with the arguments of :class:`Student` and :class:`NonCentring`."""
    student, noncentring = partial(Student.fit, bounds, prior, floor), partial(NonCentring.fit, bounds, sites)
    walk = Transported(partial(Whitening.fit, floor), RandomWalk())
    move = Transported(noncentring, Alternating(Independence(lambda x, w, _: student(x, w)), walk))
    return move, [lambda x, w, _: NonCentred.fit(noncentring(x, w), student, x, w)]
