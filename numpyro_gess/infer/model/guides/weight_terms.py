"""The weight of a proposed draw, site by site."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from functools import reduce

import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.infer.model.site_record import Record


def weight_terms(model: Record, log_q: Mapping[str, Array]) -> dict[str, Array]:
    """log p - log q by site. A latent that was drawn from its prior cancels, so it has no term."""
    terms = dict(model.log_likelihood)
    for name, density in log_q.items():
        terms[name] = terms.get(name, 0) + (model.log_prior.get(name, 0) - density)
    # Outside a latent's support the weight is zero, whatever NaN that value has caused downstream.
    inside = reduce(operator.and_, model.inside.values(), jnp.asarray(True)) if model.inside else True
    return {
        name: jnp.where(inside, term, jnp.where(model.inside.get(name, True), 0, -jnp.inf))
        for name, term in terms.items()
    }
