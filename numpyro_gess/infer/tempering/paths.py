"""Where tempering starts. Each path is a family base * ratio^t of densities that ends, at t = 1, in the posterior."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.autoguide import AutoGuide

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.density.given_draws import AtDraws
from numpyro_gess.infer.model.density.unconstrained import LatentGaps, Unconstrained
from numpyro_gess.infer.model.distributions.introspection import Latent
from numpyro_gess.infer.model.guides import guide_checks
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Program, Record, Scope, total
from numpyro_gess.infer.model.traced import any_index, one_row, trace
from numpyro_gess.smc.genealogy import copies_of
from numpyro_gess.smc.proposals.transport import TransportMap
from numpyro_gess.smc.resampling import systematic

Each: TypeAlias = Callable[[Callable[[Any], Any], Any], Any]  # maps a function over rows, a batch at a time


class Start(NamedTuple):
    """Draws from the base. One that is not ``inside`` the model's support has no weight.

    ``families`` labels draws that may depend on each other. ``is_noisy`` says that the base has no fixed density.
    """

    positions: Array
    inside: Array
    alerts: dict[str, Array] = {}  # noqa: RUF012
    families: Array | None = None
    is_noisy: Array | bool = False


class Path(Protocol):
    """``is_normalised`` says whether the base integrates to 1, so that the path measures the evidence itself."""

    model: Unconstrained
    is_normalised: bool

    def start(self, key: Array, n: int, each: Each) -> Start: ...

    def split(self, position: Array, record: Record) -> tuple[Array, dict[str, Array]]:
        """The log of the base, and the terms of the log of the ratio by site."""


class FromPrior:
    is_normalised = True

    def __init__(self, model: Program, key: Array, gaps: LatentGaps) -> None:
        self.model = Unconstrained(model, key, {}, gaps)

    def start(self, key: Array, n: int, each: Each) -> Start:
        def enter(index: Array) -> Start:
            record = self.model.enter(key, index, {})
            return Start(_finite(self.model.position_of(record)), jnp.all(jnp.array(list(record.inside.values()))))

        return each(enter, jnp.arange(n))._replace(is_noisy=False)

    def split(self, position: Array, record: Record) -> tuple[Array, dict[str, Array]]:
        return total(record.log_prior) + total(record.log_jacobian), record.log_likelihood


class _FromReference:
    """The base is a reference density for the latents in ``example``, times the prior of any others."""

    def __init__(self, model: Program, key: Array, gaps: LatentGaps, example: Mapping[str, Any]) -> None:
        self.model, self._names = Unconstrained(model, key, example, gaps), list(example)

    def reference(self, values: dict[str, Array]) -> Record:
        raise NotImplementedError

    def enter(self, key: Array, index: Array, values: dict[str, Array], proposer: str) -> Start:
        record = self.model.enter(key, index, values)
        inside = jnp.all(jnp.array(list(record.inside.values())))
        alerts = guide_checks.narrow_supports(self.reference(values).reach, record.reach, proposer)
        return Start(jnp.where(inside, _finite(self.model.position_of(record)), 0), inside, alerts)

    def split(self, position: Array, record: Record) -> tuple[Array, dict[str, Array]]:
        reference = self.reference({name: record.values[name] for name in self._names})
        others = [name for name in self.model.shapes.unconstrained if name not in self._names]
        if missing := [name for name in others if name not in record.log_prior]:
            raise ValueError(f"the prior of {missing} depends on discrete latents, so it needs a starting point too")
        theirs, ours = self.terms_of(reference), record._replace(log_prior=dict(record.log_prior))
        log_base = total(theirs) + total({name: ours.log_prior.pop(name) for name in others})
        terms = ours.log_densities()
        for name, term in theirs.items():  # site by site, so that what both share cancels exactly
            terms[name] = terms.get(name, 0) - term
        is_reached = jnp.all(jnp.array(list(reference.inside.values()))) & (log_base > -np.inf)
        terms = {name: jnp.where(is_reached, term, -np.inf) for name, term in terms.items()}
        return jnp.where(is_reached, log_base + total(record.log_jacobian), -np.inf), terms

    def terms_of(self, reference: Record) -> dict[str, Array]:
        return reference.log_densities()


class FromGuide(_FromReference):
    """For a guide whose sites are latents of the model, each with a density."""

    is_normalised = True

    def __init__(self, model: Program, guide: Program, key: Array, gaps: LatentGaps, propose: Any) -> None:
        super().__init__(model, key, gaps, propose.shapes)
        self._guide, self._propose = guide, propose

    def reference(self, values: dict[str, Array]) -> Record:
        return Reader(self._guide, Scope(None, values)).run()

    def terms_of(self, reference: Record) -> dict[str, Array]:
        return reference.log_prior

    def start(self, key: Array, n: int, each: Each) -> Start:
        guide_key, model_key = jax.random.split(key)
        return each(lambda i: self.enter(model_key, i, self._propose(guide_key, i), "the guide"), jnp.arange(n))


class FromFittedGuide:
    """For a guide that gives no density at a chosen point. The base is a Gaussian fitted to its draws."""

    is_normalised = True

    def __init__(self, model: Program, key: Array, gaps: LatentGaps, propose: Any, count: int, each: Each) -> None:
        self.model = Unconstrained(model, key, propose.shapes, gaps)
        guide_key, model_key = jax.random.split(jax.random.fold_in(key, 2**31 - 1))
        positions = each(
            lambda i: self.model.position_of(self.model.enter(model_key, i, propose(guide_key, i))), jnp.arange(count)
        )
        is_usable = jnp.isfinite(positions).all(1)
        self._base = TransportMap.fit(positions, is_usable / is_usable.sum())

    def start(self, key: Array, n: int, each: Each) -> Start:
        return Start(each(lambda i: self._base.draw(Stream(key, i)), jnp.arange(n)), jnp.ones(n, bool))

    def split(self, position: Array, record: Record) -> tuple[Array, dict[str, Array]]:
        log_base = self._base.log_density(position)
        return log_base, {**record.log_densities(), "the guide": total(record.log_jacobian) - log_base}


def from_guide(
    model: Program, guide: Program, as_given: Any, params: Any, key: Array, gaps: LatentGaps, n: int, each: Each
) -> Path:
    sites: dict[str, Latent] = {}
    hidden_noise: list[str] = []

    def propose(key: Array, index: Array) -> dict[str, Array]:
        reader = Reader(guide, Scope(Stream(key, index)))
        values = reader.run().values
        guide_checks.warn_of_unset_params(as_given, params, reader.unset_params)
        sites.update(reader.latents)
        hidden_noise.extend(reader.hidden_noise)
        return {name: values[name] for name, site in reader.latents.items() if not site.is_discrete}

    traced = trace(propose, key, any_index())
    fitted = FromFittedGuide(model, key, gaps, traced, max(n, 1000), each)
    latents = fitted.model.latents
    if not sites.keys() & latents.keys():
        raise ValueError(f"the guide draws {list(sites)}, and none of the model's latents, {list(latents)}")
    has_density = all(name in latents and not (site.is_delta or site.is_discrete) for name, site in sites.items())
    if isinstance(as_given, AutoGuide) or not has_density or hidden_noise or fitted.model.enumeration:
        return fitted
    guide_checks.check_guide(latents, sites)
    return FromGuide(model, guide, key, gaps, traced)


class FromEarlier(_FromReference):
    """The base is the posterior of ``source``, of which there are weighted ``draws``."""

    is_normalised = False

    def __init__(
        self, model: Program, source: Program, key: Array, gaps: LatentGaps, draws: dict[str, Array], log_weights: Array
    ) -> None:
        latents = AtDraws(source, one_row(draws)).latents
        self._draws = {name: draws[name] for name, site in latents.items() if not site.is_discrete}
        self._log_weights, self._source = log_weights, AtDraws(source, one_row(self._draws))
        super().__init__(model, key, gaps, one_row(self._draws))
        if lost := [name for name in self._draws if name not in self.model.latents]:
            raise ValueError(f"source has the latents {lost}, which the model does not; update needs them in both")
        for name in self._draws:
            guide_checks.check_same_kind(name, latents[name], self.model.latents[name], "the source")

    def reference(self, values: dict[str, Array]) -> Record:
        return self._source.record(values)

    def start(self, key: Array, n: int, each: Each) -> Start:
        choose_key, model_key = jax.random.split(key)
        chosen = systematic(choose_key, self._log_weights, n)
        draws = jax.tree.map(lambda leaf: leaf[chosen], self._draws)
        start = each(lambda row: self.enter(model_key, row[0], row[1], "the source"), (jnp.arange(n), draws))
        few = jax.tree.map(lambda leaf: leaf[:: -(-n // 16)], (draws, jnp.arange(n)))
        is_noisy = jax.vmap(lambda draw, index: self._source.is_noisy(draw, key, index))(*few).any()
        batches = jnp.arange(n, dtype=np.int32) // math.isqrt(n)  # the draws may be a chain
        rows = jnp.hstack([leaf.reshape(n, -1) for leaf in draws.values()])
        return start._replace(families=jnp.stack([copies_of(rows), batches]), is_noisy=is_noisy)


def _finite(positions: Array) -> Array:
    """A draw that has rounded onto a bound starts just inside it."""
    edge = -np.log(jnp.finfo(positions.dtype).eps)
    return jnp.nan_to_num(positions, posinf=edge, neginf=-edge)
