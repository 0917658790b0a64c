"""A fit as a filter's proposals and look-aheads (Guarniero, Johansen and Lee, 2017).

A defensive share of each is left to the model (Hesterberg, 1995). The weights are exact for any fit and any share.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid

from numpyro_gess._common import Array
from numpyro_gess.smc.kernel import reweighted
from numpyro_gess.smc.twisting import gaussian_filters, laplace
from numpyro_gess.smc.twisting.algebra import Gaussian, finite, log_determinant
from numpyro_gess.smc.twisting.gaussian_filters import GaussianFilter
from numpyro_gess.smc.twisting.laplace import Conditional, Fit, System

_SHARP = 2.0  # in log-density: draws from the model seldom hit a conditional that is so much narrower
_MOST_COPIES = 4
_MISSED = math.log(1000)  # a weight that the fit's draws would hardly ever get


class Twist(NamedTuple):
    """``filter`` stands in for particles that are too few. The rest describes the fit as one Gaussian law.

    ``increments`` are its log-evidences. Under its filter, the log of each look-ahead's mean is in ``log_means``, and
    is divided out.
    """

    fit: Fit
    filter: GaussianFilter
    increments: Array
    log_means: Array
    has_converged: Array
    has_rival: Array

    @classmethod
    def of(cls, system: System, first_size: int, size: int) -> Twist:
        """For so many entries of the first noise, and of each step's."""
        zeros = jnp.zeros(first_size), jnp.zeros((system.length, size))
        blank = Fit.blank(system, *zeros)
        fit, has_rival = _best_of_two(system, blank)
        fit = jax.tree.map(partial(jnp.where, is_usable := jnp.isfinite(fit.gain)), fit, blank)
        (states, _, increments), best = gaussian_filters.of_the_fit(fit), gaussian_filters.iterated(system, fit)
        log_means = finite(jax.vmap(Gaussian.times)(states, fit.look_aheads)[1])
        return cls(fit, best, increments, log_means, is_usable & fit.has_converged, has_rival)

    def conditional(self, t: Array) -> Conditional:
        return at(t, self.fit.conditionals)

    def log_look_ahead(self, t: Array | int, states: Array) -> Array:
        """Of the states before step t, without any defence."""
        offsets = finite(states - self.fit.path.states[t])
        return jnp.nan_to_num(at(t, self.fit.look_aheads)(offsets) - self.log_means[t], nan=-np.inf)

    def expected(self, t: Array, states: Array, noise: Array) -> Array:
        """What the fit takes for the step's log-likelihood, with the next look-ahead and without, less its increment.

        ``noise`` holds the last entries, and the others are the path's.
        """
        local, conditional = at(t, self.fit.expansions), self.conditional(t)
        unknown = len(conditional.noise) - noise.shape[1]
        offsets = jnp.hstack([noise - conditional.noise[unknown:], finite(states - conditional.state)])
        alone = local.log_likelihood - self.increments[t + 1] + local.change(jnp.pad(offsets, [(0, 0), (unknown, 0)]))
        with_future = self.log_look_ahead(t, states) + conditional.of_last(noise.shape[1]).log_ratio(states, noise)
        return jnp.stack([with_future, alone])

    def is_divisible(self, n: int) -> Array:
        """Before each step: whether ``n`` draws could cover the filter, once the look-ahead is divided out.

        That takes log n above the mean of the log-weights, by a few sds (Chatterjee and Diaconis, 2018).
        """
        mean, sd = jax.vmap(Gaussian.moments_of)(self.filter.states, self.fit.look_aheads)
        return self.log_means - mean + 2 * sd < math.log(n)


def defended(log_look_ahead: Array, log_weights: Array, defence: Array | float) -> tuple[Array, Array]:
    """The look-ahead to resample by, and its part that comes from the fit.

    A wrong fit may give a few particles all of it. So its mean under the weights is held to 1, and its product with
    a weight is truncated (Ionides, 2008). The defence then keeps at least its share of the particles.
    """

    def tamed() -> tuple[Array, Array]:
        normalised = jax.nn.log_softmax(log_weights)
        excess = jnp.maximum(jax.nn.logsumexp(reweighted(normalised, log_look_ahead)), 0)
        own = jnp.fmin(log_look_ahead - excess, math.log(_MOST_COPIES / len(normalised)) - normalised)
        return jnp.logaddexp(jnp.log1p(-defence) + own, jnp.log(defence)), own

    return _if_defensive(defence, tamed, lambda: (log_look_ahead, log_look_ahead))


def proposed(
    conditional: Conditional,
    states: Array,
    log_look_ahead: Array,
    defence: Array | float,
    normals: Array,
    uniforms: Callable[[], Array],
) -> tuple[Array, Array]:
    """Draw noise, and give its log p / q. The model proposes it where the look-ahead is small beside the defence."""
    twisted = conditional.noise_at(states, normals)

    def from_either() -> tuple[Array, Array]:
        log_odds = log_look_ahead + jnp.log1p(-defence) - jnp.log(defence)
        noise = jnp.where((uniforms() < jax.nn.sigmoid(log_odds))[:, None], twisted, normals)
        of_twist = log_sigmoid(log_odds) + conditional.log_ratio(states, noise)
        return noise, -jnp.logaddexp(of_twist, log_sigmoid(-log_odds))

    return _if_defensive(defence, from_either, lambda: (twisted, -conditional.log_ratio(states, twisted)))


def _if_defensive(defence: Array | float, mixture: Callable[[], Any], plain: Callable[[], Any]) -> Any:
    """A branch, since the mixture would take a third of a good twist's time."""
    return mixture() if isinstance(defence, float) else jax.lax.cond(defence > 0, mixture, plain)


class Misfit(NamedTuple):
    """N times the variance that a step would add to the log-evidence, without a defence and with it.

    ``missed`` is the share of its weight that the fit's own draws would not reach.
    """

    undefended: Array
    defended: Array
    missed: Array

    @classmethod
    def of(cls, log_weights: Array, under_the_fit: Array, gess: Array) -> Misfit:
        """From the same particles' log-weights under the model and under the fit, and their defended ``kish``.

        Both have a row with the look-ahead, and one without. The second counts too for what is missed, since the
        look-ahead would hide another mode.
        """

        def compared(true: Array, approximate: Array) -> tuple[Array, Array]:
            true, approximate = jax.nn.log_softmax(true), jax.nn.log_softmax(approximate)
            return jnp.exp(true), jnp.where(true > -np.inf, true - approximate, 0)

        weights, log_ratios = compared(log_weights[0], under_the_fit[0])
        undefended = weights @ jnp.expm1(jnp.minimum(log_ratios, _MISSED))
        weights, log_ratios = compared(jnp.logaddexp(*log_weights), jnp.logaddexp(*under_the_fit))
        return cls(undefended, len(weights) / gess - 1, weights @ (log_ratios > _MISSED))


def at(t: Array | int, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[t], tree)


def _best_of_two(system: System, blank: Fit) -> tuple[Fit, Array]:
    """With sharp data no draw would meet another mode, so a second fit starts from the first's mirror image."""

    def attempt(search: tuple[Array, Fit, Array]) -> tuple[Array, Fit, Array]:
        number, old, _ = search
        # Not from 0 itself, which is often a saddle, and where NumPyro's logits have a wrong gradient.
        starts = (0.01 * jnp.cos(jnp.arange(x.size)).reshape(x.shape) - x for x in old.path[:2])
        new = laplace.fitted(system, *starts)
        is_better = (number == 0) | (new.has_converged & (jnp.sum(new.path.terms - old.path.terms) > 0))
        best, other = (jax.tree.map(partial(jnp.where, x), new, old) for x in (is_better, ~is_better))
        return number + 1, best, (number > 0) & best.has_rival(other)

    def goes_on(search: tuple[Array, Fit, Array]) -> Array:
        number, fit, _ = search
        sharpness = jnp.maximum(log_determinant(fit.first.root), jax.vmap(log_determinant)(fit.conditionals.root).max())
        return (number == 0) | ((number == 1) & ~(sharpness < _SHARP))

    return jax.lax.while_loop(goes_on, attempt, (jnp.int32(0), blank, jnp.asarray(False)))[1:]
