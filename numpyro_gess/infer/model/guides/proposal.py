"""One draw of a whole model from a guide or the prior, with its weight."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from numpyro.infer.autoguide import AutoGuide

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.guides import guide_checks
from numpyro_gess.infer.model.guides.weight_terms import weight_terms
from numpyro_gess.infer.model.reader import Reader, undrawable
from numpyro_gess.infer.model.site_record import Program, Record, Scope


class Weighed(NamedTuple):
    """The model's ``record``, the ``terms`` of the log-weight by site, and what is amiss with the guide."""

    record: Record
    terms: dict[str, Array]
    alerts: dict[str, Array]
    lacks_jacobian: dict[str, Array]


@dataclass(frozen=True)
class Proposal:
    """``as_given`` and ``params`` are the guide and its parameters as the user passed them."""

    model: Program
    guide: Program | None
    as_given: Any
    params: Mapping[str, Any] | None

    def weigh(self, stream: Stream) -> Weighed:
        if self.guide is None:
            record = self._score(stream, {}).scope.record
            return Weighed(record, weight_terms(record, {}), {}, {})
        proposer = Reader(self.guide, Scope(stream))
        proposed = proposer.run()
        guide_checks.warn_of_unset_params(self.as_given, self.params, proposer.unset_params)
        scorer = self._score(stream, {name: proposed.values[name] for name in proposer.latents})
        guide_checks.check_guide(scorer.latents, proposer.latents)

        jacobian = guide_checks.Jacobian(in_factors=True)
        if not isinstance(self.as_given, AutoGuide):
            jacobian = guide_checks.find_jacobian(self.guide, proposer.latents, scorer.latents)
        log_q = dict(proposed.log_prior)
        for name, factor in guide_checks.factors_of(proposed).items():
            log_q[f"{name} (in the guide)"] = jnp.where(jacobian.in_factors, factor, 0)

        record = scorer.scope.record
        record.rounding.update(proposed.rounding)
        alerts = guide_checks.narrow_supports(guide_checks.reach_of(self.as_given, proposed), record.reach, "the guide")
        return Weighed(record, weight_terms(record, log_q), alerts, dict(jacobian.is_absent))

    def _score(self, stream: Stream, given: dict[str, Array]) -> Reader:
        reader = Reader(self.model, Scope(stream, given))
        reader.run()
        reader.warn_of_surprises()
        for name, site in reader.latents.items():
            if site.is_improper and name not in given:
                raise undrawable(name, "an improper prior")
        return reader
