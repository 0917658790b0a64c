"""Weights for draws from a guide, and the checks that the guide is a valid proposal."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping
from functools import reduce

import jax.numpy as jnp

from numpyro_gess._common import Array, warn
from numpyro_gess.infer.model.distributions import Latent
from numpyro_gess.infer.model.site_record import Record


def guide_log_densities(record: Record) -> dict[str, Array]:
    """log q by site. A guide's factors count; its ``scale`` and ``mask`` do not change what it draws."""
    return {**record.log_likelihood, **record.log_prior}


def weight_terms(model: Record, log_q: Mapping[str, Array]) -> dict[str, Array]:
    """log p - log q by site. A latent that was drawn from its prior cancels, so it has no term."""
    terms = dict(model.log_likelihood)
    for name, density in log_q.items():
        terms[name] = terms.get(name, 0) + (model.log_prior.get(name, 0) - density)
    # Outside a latent's support the weight is zero, whatever NaN that value has caused downstream.
    inside = reduce(operator.and_, model.inside.values(), True)
    return {
        name: jnp.where(inside, term, jnp.where(model.inside.get(name, True), 0, -jnp.inf))
        for name, term in terms.items()
    }


def check_guide(model: Mapping[str, Latent], guide: Mapping[str, Latent]) -> None:
    """Refuse a guide whose density is not the density of its proposal for the model's latents."""
    extra = [name for name in guide if name not in model]
    deltas = [name for name, site in guide.items() if site.is_delta]
    # Autoguides draw auxiliary noise and map it, one to one, onto Delta sites that carry the Jacobian.
    noise = sum(guide[name].dimension for name in extra if name not in deltas)
    mapped = sum(model[name].dimension for name in deltas if name in model and not model[name].is_delta)
    if mapped > noise:
        raise ValueError(
            f"the guide puts a point mass (Delta) on {_listed(n for n in deltas if n in model)}, which cannot "
            "be importance-weighted; use a guide with a density, such as AutoNormal or AutoLaplaceApproximation"
        )
    if noise > mapped:
        raise ValueError(
            f"the guide draws {_listed(extra)}, which the model does not have as latent; "
            "remove the site, integrate it out, or add it to the model"
        )
    for name in guide.keys() & model.keys() - set(deltas):
        check_covers(name, guide[name], model[name], "the guide")


def check_covers(name: str, proposal: Latent, target: Latent, proposer: str) -> None:
    if proposal.is_discrete != target.is_discrete:
        raise ValueError(f"site {name!r} must be discrete in both {proposer} and the model, or in neither")
    if proposal.lower > target.lower or proposal.upper < target.upper:
        warn(
            f"{proposer} draws {name!r} on [{proposal.lower:g}, {proposal.upper:g}] only, but its prior covers "
            f"[{target.lower:g}, {target.upper:g}]; the result leaves out the rest, and no G-ESS can show it"
        )


def _listed(names: Iterable[str]) -> str:
    return ", ".join(repr(name) for name in names)
