"""The filters of a panel at one value of its shared parameters: one for each unit, whose likelihoods multiply."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import key_of
from numpyro_gess.infer.model.scan.split_scan import StateSpace, take_apart
from numpyro_gess.infer.model.units import Panel, each_unit, unit_key
from numpyro_gess.infer.runtime import failures
from numpyro_gess.infer.state_space.learning.given_parameters import Filter, Filters, Latest, Notes, Series


@dataclass(frozen=True, kw_only=True)
class PanelFilters(Filters):
    """Only a filter's ``state`` and ``record`` keep the units first. All else has the model's own shapes."""

    of_unit: Filters
    panel: Panel

    def start(self, key: Array, position: Array) -> Filter:
        units = each_unit(self.panel, lambda: self.of_unit.start(unit_key(key), position))
        return units._replace(key_data=jax.random.key_data(key), has_collapsed=units.has_collapsed.any())

    def advance(
        self, key: Array, start: Array, stop: Array, number: Array, position: Array, filter_: Filter
    ) -> tuple[Filter, Latest, Notes]:
        def of_unit(state: Any, record: Any) -> tuple[Filter, Latest, Notes]:
            key_data = jax.random.key_data(unit_key(key_of(filter_.key_data)))
            own = Filter(key_data, state, filter_.has_collapsed, record)
            return self.of_unit.advance(unit_key(key), start, stop, number, position, own)

        (units, latest, notes), joined = each_unit(self.panel, of_unit, filter_.state, filter_.record), self._joined
        latest = Latest(
            latest.before.sum(),
            latest.increment.sum(),
            joined(latest.moments),
            self.panel.joined_sites(latest.values),
            self.panel.joined_carry(latest.carry),
            jnp.zeros((), int),
        )
        notes = notes._replace(
            observed=self.panel.joined_sites(notes.observed),
            faults=jax.tree.map(lambda shares: shares.mean(0), notes.faults),
            alerts=jax.tree.map(failures.first_alert, notes.alerts),
            rounding=notes.rounding[0],
            predictions=notes.predictions and notes.predictions._make(joined(notes.predictions)),
            is_approximate=jax.tree.map(jnp.any, notes.is_approximate),
        )
        return units._replace(key_data=filter_.key_data, has_collapsed=units.has_collapsed.any()), latest, notes

    def whole_series(self, key: Array, position: Array) -> Series:
        units = each_unit(self.panel, lambda: self.of_unit.whole_series(unit_key(key), position))
        return units._replace(
            log_likelihood=units.log_likelihood.sum(),
            sites=self.panel.joined_sites(units.sites),
            has_collapsed=units.has_collapsed.any(),
            faults=jax.tree.map(lambda shares: shares.max(0), units.faults),
        )

    def model_of(self, filter_: Filter, position: Array, latest: Latest) -> StateSpace:
        model = super().model_of(filter_, position, latest)
        statics = {name: latest.values[name][None] for name in model.statics}
        return take_apart(self.model, model.key, 1, statics, {}, model.shared)

    def _joined(self, parts: tuple) -> Any:
        return tuple(map(self.panel.joined_sites, parts))


def for_each_unit(filters: Filters) -> Filters:
    """The same filters, if the model is no panel."""
    if (panel := filters.model.panel) is None:
        return filters
    whole = replace(filters, model=filters.model._replace(panel=None))
    return PanelFilters(*(getattr(whole, field.name) for field in fields(Filters)), of_unit=filters, panel=panel)
