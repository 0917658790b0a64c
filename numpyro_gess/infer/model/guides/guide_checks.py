"""Whether a guide's density is that of its proposal, and whether the proposal covers the model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from numpyro.infer.autoguide import AutoGuide, AutoGuideList

from numpyro_gess._common import Array, warn
from numpyro_gess.draws.counters import Stream, fixed_key
from numpyro_gess.infer.model.distributions import supports
from numpyro_gess.infer.model.distributions.introspection import Latent
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Program, Record, Scope, total

_LARGEST_CHECKED_JACOBIAN = 2000
_LEFT_OUT = "the result leaves out the rest, and no G-ESS can show it"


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
        check_same_kind(name, guide[name], model[name], "the guide")


def check_same_kind(name: str, proposal: Latent, target: Latent, proposer: str) -> None:
    if proposal.is_discrete != target.is_discrete:
        raise ValueError(f"site {name!r} must be discrete in both {proposer} and the model, or in neither")
    if proposal.shape == target.shape and proposal.dimension != target.dimension and not target.is_delta:
        raise ValueError(
            f"site {name!r} has {proposal.dimension} free dimensions in {proposer} and {target.dimension} in the "
            "model, so their densities cannot be compared; give both the same kind of support"
        )


def narrow_supports(
    proposal: Mapping[str, Array], target: Mapping[str, Array], proposer: str, *, categories: bool = True
) -> dict[str, Array]:
    """Alerts for the sites whose reach, at any of these draws, is less in the proposal than in the target."""
    return {
        f"{proposer} draws {repr(name).replace('%', '%%')} on [%g, %g] only (or on part of that), but "
        f"its prior covers [%g, %g]; {_LEFT_OUT}": supports.shortfall(proposal[name], target[name], categories)
        for name in proposal.keys() & target.keys()
    }


def reach_of(guide: Any, record: Record) -> dict[str, Array]:
    """An autoguide keeps the supports of its first trace, even those that depend on another latent or on data."""
    if isinstance(guide, AutoGuideList):
        frozen = [reach_of(part, record) for part in guide if isinstance(part, AutoGuide)]
        return record.reach | {name: reach for part in frozen for name, reach in part.items()}
    if not isinstance(guide, AutoGuide):
        return record.reach
    sites = {name: site for name, site in (guide.prototype_trace or {}).items() if name in record.reach}
    return {name: supports.declared_reach(site["fn"], jnp.shape(site["value"])) for name, site in sites.items()}


def warn_of_unset_params(guide: Any, params: Mapping[str, Any] | None, unset: list[str]) -> None:
    if unset and (params is not None or isinstance(guide, AutoGuide)):
        warn(f"params has no value for {sorted(set(unset))}, so the guide uses their initial values")


class Jacobian(NamedTuple):
    """Of a guide's map from noise onto Delta sites: whether its factors hold it, and by site whether nothing does."""

    in_factors: Array | bool = False
    is_absent: Mapping[str, Array] = {}


def find_jacobian(guide: Program, sites: Mapping[str, Latent], model: Mapping[str, Latent]) -> Jacobian:
    """Check a hand-written guide at one draw. A factor that is no Jacobian changes no draw, so it is not in q."""
    deltas = [name for name, site in sites.items() if site.is_delta and name in model]
    noise = [name for name, site in sites.items() if not site.is_delta and name not in model]
    if not noise:
        return Jacobian()

    def run(given: dict[str, Array]) -> Record:
        return Reader(guide, Scope(Stream(fixed_key(), jnp.int32(0)), given)).run()

    record = run({})
    factors = factors_of(record)
    start, unravel = ravel_pytree({name: record.values[name] for name in noise})
    image, _ = ravel_pytree([record.values[name] for name in deltas])
    if start.size != image.size or not 0 < start.size <= _LARGEST_CHECKED_JACOBIAN:
        if factors:
            raise ValueError(
                f"cannot tell whether the guide's {_listed(factors)} is a Jacobian or a penalty; remove it, and "
                "pass any Jacobian as Delta's log_density"
            )
        return Jacobian()
    jacobian = jax.jacfwd(lambda x: ravel_pytree([run(unravel(x)).values[name] for name in deltas])[0])(start)
    declared, log_det = total({name: record.log_prior[name] for name in deltas}), jnp.linalg.slogdet(jacobian)[1]
    without, within = (jnp.abs(x + log_det) < 1e-3 * (1 + jnp.abs(x)) for x in (declared, declared + total(factors)))
    return Jacobian(~without, dict.fromkeys([*deltas, *factors], ~(without | within)))


def factors_of(guide: Record) -> dict[str, Array]:
    return {name: term for name, term in guide.log_likelihood.items() if name not in guide.log_prior}


def _listed(names: Iterable[str]) -> str:
    return ", ".join(repr(name) for name in names)
