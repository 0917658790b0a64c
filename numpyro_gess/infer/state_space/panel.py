"""A panel's result, from the filters of its units (Breto, Ionides and King, 2020), and the check that it is one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.model import auxiliary_noise
from numpyro_gess.infer.model.scan import panels
from numpyro_gess.infer.model.site_record import Program
from numpyro_gess.infer.model.units import Panel
from numpyro_gess.infer.results import FilterResult, History
from numpyro_gess.infer.runtime.compilation.compiled import Compiled, has_tracers
from numpyro_gess.infer.runtime.harness import Outcome
from numpyro_gess.infer.state_space.assembly import LAG_SIGNALS
from numpyro_gess.infer.state_space.dynamics import Statics
from numpyro_gess.infer.state_space.forecasting import Present
from numpyro_gess.infer.state_space.time_loop import FilterState
from numpyro_gess.smc.genealogy import grouped_variance, variance_term
from numpyro_gess.smc.kernel import take
from numpyro_gess.smc.resampling import systematic
from numpyro_gess.stats.read.groups import SERIES

# How the units' numbers make the panel's. Of any other, the largest counts.
_COMBINED: dict[str, Any] = {
    **dict.fromkeys(("gess", "filtered_gess", "num_unique", "fewest_ancestors"), jnp.min),
    **dict.fromkeys(("barred", "lag_shift"), jnp.mean),
    "log_evidence_increment": jnp.sum,
}


class PanelState(NamedTuple):
    """The state of each unit's filter, for ``extend``, and equally weighted draws of them all, for ``forecast``."""

    units: FilterState
    whole_carry: Any
    whole_statics: Statics

    @property
    def last_increment(self) -> Array:
        return self.units.last_increment.sum(-1)

    @property
    def variance(self) -> Array | None:
        return self.units.variance

    def present(self) -> Present:
        n = self.units.last_ancestors.shape[-1]
        return Present(self.whole_statics, jnp.arange(n), self.whole_carry, jnp.zeros(n))


class IndependenceCheck:
    """Refuses a model whose units are coupled. Under ``jit`` it cannot, and returns whether they are."""

    def __init__(self, compile_: Callable[..., Compiled], sampler: Any, *, has_parameters: bool) -> None:
        def flags(_: Any, args: tuple, kwargs: dict) -> dict[str, Array]:
            program = Program(sampler.model, args, kwargs, dict(sampler.params or {}))
            panel = panels.as_panel(program, sampler.panel, has_parameters=has_parameters)
            return panels.coupled(panel, has_parameters=has_parameters)

        self._name, self._flags = sampler.panel, compile_(flags)

    def __call__(self, args: tuple, kwargs: dict) -> Array | None:
        if self._name is None:
            return None
        if has_tracers(flags := self._flags((), args, kwargs)):
            return jnp.any(jnp.array(list(flags.values())))
        panels.refuse_if_coupled(self._name, flags)
        return None


def check_panel(panel: Any, guide: Any = None, look_ahead: Any = None) -> None:
    if not isinstance(panel, str | None):
        raise TypeError(f"panel must be the name of a plate, got {panel!r}")
    if panel is not None and (callable(guide) or look_ahead is not None):
        raise ValueError('a panel takes guide="auto" or none, and no look_ahead')


def void_if(is_coupled: Array | None, result: FilterResult) -> FilterResult:
    if is_coupled is None:
        return result
    nan = jnp.where(is_coupled, np.nan, 0)
    return replace(result, log_evidence=result.log_evidence + nan, log_weights=result.log_weights + nan)


def equally_weighted(key: Array, outcome: Outcome) -> Outcome:
    """One unit's, resampled and shuffled, so that a row of all units is a draw of the panel."""
    result: FilterResult = outcome.result
    weights, (draws_key, state_key) = jax.nn.softmax(result.log_weights), jax.random.split(key)
    counts = {
        name: jax.tree.map(lambda x: _effective_draws(x, weights, result.families), values)
        for name, values in result.samples.items()
        if name not in result.effective_draws
    }
    samples, lineage = _resampled(draws_key, result.log_weights, (result.samples, result.lineage))
    statics, *present, log_weights = result.state.present()
    origins, carry = _resampled(state_key, log_weights, tuple(present))
    statics = statics._replace(model=jax.tree.map(lambda x: take(x, origins), statics.model))
    state = PanelState(result.state._replace(path_ancestors=None), carry, statics)
    counts |= result.effective_draws
    return outcome._replace(
        result=replace(result, samples=samples, lineage=lineage, effective_draws=counts, state=state)
    )


def _resampled(key: Array, log_weights: Array, tree: Any) -> Any:
    choose, shuffle = jax.random.split(key)
    chosen = jax.random.permutation(shuffle, systematic(choose, log_weights))
    return jax.tree.map(lambda leaf: take(leaf, chosen), tree)


def _effective_draws(values: Array, weights: Array, families: Any) -> Array:
    """For each entry, by the families that the shuffle is about to hide. The resampling adds to the error."""
    n = len(weights)

    def count(x: Array) -> Array:
        x = jnp.where(weights > 0, x, 0)
        residuals = x - weights @ x
        share = grouped_variance(weights * residuals, families) / (weights @ residuals**2)
        return 1 / (jnp.fmax(share, 1 / n) + jnp.minimum(variance_term(weights), 1 / n))

    return jax.lax.stop_gradient(jax.vmap(count, 1)(values.reshape(n, -1).astype(float))).reshape(values.shape[1:])


def of_all_units(panel: Panel, outcomes: Outcome) -> Outcome:
    """From outcomes with the units first. Its faults are those of the unit that failed first."""
    units: FilterResult = outcomes.result
    n, log_evidence, state = units.log_weights.shape[-1], units.log_evidence.sum(), units.state
    failed = jnp.argmin(jnp.where(units.failed_step < 0, units.num_steps + 1, units.failed_step))
    by_site = "samples", "observed", "effective_draws", *(name for name in SERIES if getattr(units, name) is not None)
    sites: dict[str, Any] = {name: panel.joined_sites(getattr(units, name)) for name in by_site}
    result = replace(
        units,
        **sites,
        log_weights=jnp.full(n, log_evidence),
        log_evidence=log_evidence,
        log_evidence_se=jnp.linalg.norm(units.log_evidence_se),
        history=History(**_combined(units.history)),
        signals=_combined({name: x for name, x in units.signals.items() if name not in LAG_SIGNALS}),
        by_unit={
            "log_evidence": units.log_evidence,
            "log_evidence_se": jnp.asarray(units.log_evidence_se),
            "least_gess": units.history.gess.min(1),
            "failed_step": units.failed_step,
            **{name: units.signals[name] for name in LAG_SIGNALS},
        },
        families=jnp.arange(n, dtype=np.int32)[None],
        lineage=units.lineage[jnp.argmax(units.log_evidence_se)],
        failed_step=units.failed_step[failed],
        num_steps=units.num_steps[0],
        threshold=units.threshold[0],
        state=state._replace(
            whole_carry=panel.joined_carry(state.whole_carry),
            whole_statics=Statics(panel.joined_sites(state.whole_statics.model), {}, state.whole_statics.key_data[0]),
        ),
    )
    empty = auxiliary_noise.empty_sites(jax.tree.map(jnp.isnan, result.observed))  # one unit may well have no data
    alerts = {text: empty.get(text, rows) for text, rows in outcomes.alerts.items()}
    return outcomes._replace(result=result, faults=jax.tree.map(lambda x: x[failed], outcomes.faults), alerts=alerts)


def _combined(numbers: Mapping[str, Array]) -> dict[str, Array]:
    return {name: _COMBINED.get(name, jnp.max)(x, axis=0) for name, x in numbers.items()}
