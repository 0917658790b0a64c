"""Reading a model whose latents come from given Gaussian noise, or from among all their possible values."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from numpyro_gess._common import Array
from numpyro_gess.infer.model.distributions import subclasses, variates
from numpyro_gess.infer.model.distributions.introspection import Latent, innermost
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Record, total

_MOST_COMBINATIONS = 32


class Proposing(NamedTuple):
    """For the sites ``as_noise``, what is given is their standard Gaussian noise.

    ``choices`` holds all combinations of some discrete latents, of which a step takes one by its posterior. A model
    that ``is_smoothed`` is for a fit: it takes the likeliest, and gives noise to any latent, as if that were Gaussian.
    """

    as_noise: Collection[str] = ()
    choices: Mapping[str, Array] = {}
    is_smoothed: bool = False


class NoiseReader(Reader):
    """It also notes in ``latents`` what noise each would take."""

    is_smoothed = False

    def given_value(self, name: str, fn: dist.Distribution, site: Latent) -> Array:
        if self.scope.time is None:  # as when a filter resumes
            is_gaussian = variates.count_of_normals(self._as_drawn(name, fn, site), site.shape) > 0
            self.latents[name] = site._replace(is_gaussian=is_gaussian)
        return super().given_value(name, fn, site)

    def drawn_value(self, name: str, fn: dist.Distribution, site: Latent) -> tuple[Array, Any]:
        if name not in self.as_noise:
            drawn = super().drawn_value(name, fn, site)
            count = variates.count_of_normals(subclasses.as_drawn(fn), site.shape)
            self.latents[name] = site._replace(is_gaussian=count > 0, noise_shape=(count or math.prod(site.shape),))
            return drawn
        noise, fn = self.scope.given[name], subclasses.as_drawn(fn)
        if variates.count_of_normals(fn, site.shape) == noise.size > 0:  # as it need not be in each branch of a cond
            return variates.from_normals(fn, site.shape, noise)
        if self.is_smoothed and (moments := _mean_and_sd(innermost(fn))):
            return moments[0] + moments[1] * noise.reshape(site.shape), None
        return super().drawn_value(name, fn, site)


def _mean_and_sd(fn: Any) -> tuple[Array, Array] | None:
    """The location and the scale serve where a tail is too heavy for these."""
    try:
        mean, variance = fn.mean, fn.variance
    except NotImplementedError:
        return None
    scale = getattr(fn, "scale", 1.0)
    variance = jnp.where(jnp.isfinite(variance) & (variance >= 0), variance, scale**2)
    return jnp.where(jnp.isfinite(mean), mean, getattr(fn, "loc", scale)), jnp.sqrt(variance + 1e-12)


def combinations(latents: Mapping[str, Latent], like: Mapping[str, Any]) -> dict[str, Array]:
    """All joint values of as many of the discrete ``latents`` as have few, stacked, in the types ``like``."""
    options: dict[str, np.ndarray] = {}
    for name, site in latents.items():
        entries, so_far = math.prod(site.shape), math.prod(map(len, options.values()))
        if 1 < len(site.categories) ** entries <= _MOST_COMBINATIONS / so_far and not site.is_improper:
            options[name] = np.reshape(list(itertools.product(site.categories, repeat=entries)), (-1, *site.shape))
    columns = zip(*itertools.product(*options.values()), strict=True)
    return {name: jnp.asarray(np.stack(x), like[name].dtype) for name, x in zip(options, columns, strict=True)}


def chosen(step: Callable[[dict[str, Array]], Any], proposing: Proposing, uniform: Array) -> Any:
    """Take the step with each combination, on the same noise, and draw one by its prior times its likelihood.

    The weight becomes the likelihood's mean over the combinations.
    """
    steps = jax.vmap(step)(dict(proposing.choices))
    records: Record = steps.record
    log_prior = jax.nn.log_softmax(total({name: records.log_prior[name] for name in proposing.choices}))
    log_likelihood = total(records.log_likelihood) + jnp.zeros_like(log_prior)
    # A NaN keeps its chance, and is then judged like any other. So does a step that no combination explains.
    best = jnp.max(log_likelihood, where=jnp.isfinite(log_likelihood + log_prior), initial=-np.inf)
    relative = jnp.where(jnp.isfinite(best) & (log_likelihood < np.inf), log_likelihood - best, 0)
    scores = jnp.nan_to_num(log_prior, nan=0, neginf=-np.inf) + relative
    pick = scores.argmax() if proposing.is_smoothed else variates.category_at(uniform, jnp.exp(scores - scores.max()))
    stepped, name = jax.tree.map(lambda leaf: leaf[pick], steps), next(iter(proposing.choices))
    terms = stepped.record.log_likelihood
    terms[name] = terms.get(name, 0) + jax.nn.logsumexp(scores) - relative[pick]
    return stepped
