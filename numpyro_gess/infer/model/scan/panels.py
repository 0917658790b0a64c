"""Finding a model's panel, and testing whether its units are independent."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import fixed_key
from numpyro_gess.infer.model.scan.parameters import Parameters
from numpyro_gess.infer.model.scan.split_scan import StateSpace, take_apart
from numpyro_gess.infer.model.site_record import Program, Record, total
from numpyro_gess.infer.model.traced import one_row
from numpyro_gess.infer.model.units import UNITS, Panel, each_unit

_TRIES = 32  # at each step of the path that follows the data
CARRY, INHERITED = "the carry", "what the step reads of the latents before the scan"


def as_panel(program: Program, name: str | None, *, has_parameters: bool) -> Program:
    """The program with the layout of the plate ``name``, if there is one. Parameters may have improper priors."""
    if name is None:
        return program
    found: list[Panel] = []

    def survey() -> None:
        parameters = Parameters(program) if has_parameters else None
        shared = parameters.at(parameters.example)[0] if parameters else {}
        found.append(_panel_of(take_apart(program, fixed_key(), 1, {}, {}, shared), name))

    jax.eval_shape(survey)
    return program._replace(panel=found[0])


def _panel_of(model: StateSpace, name: str) -> Panel:
    plates = model.one_step.plates
    if not (inside := {site: around[name] for site, around in plates.items() if name in around}):
        known = sorted({plate for around in plates.values() for plate in around})
        raise ValueError(f"panel must name a plate of the model, one of {known}; got {name!r}")
    if len(sizes := {plate.size for plate in inside.values()}) > 1:
        raise ValueError(f"the plate {name!r} has several sizes, {sorted(sizes)}; a panel needs one")
    records = jax.tree.map(lambda x: x[0], model.before), model.step_shapes.record, model.ending.shapes
    sites = jax.eval_shape(
        lambda x: x, {k: x for record in records for k, x in (record.observed | record.values).items()}
    )
    plated = {site: plate.axis for site, plate in inside.items() if site in sites}
    shapes = {site: sites.pop(site).shape for site in plated}
    return Panel(name, sizes.pop(), plated, shapes, sites, one_row(model.carry))


def advice(model: StateSpace) -> tuple[str, ...]:
    """The cure, if some plate holds all the latents that a filter draws."""
    step = model.one_step
    plates = [step.plates[name] for name in step.static_latents | step.latents]
    if model.program.panel or not plates:
        return ()
    common = [name for name, plate in plates[0].items() if plate.size > 1 and all(name in other for other in plates)]
    return tuple(f"panel={json.dumps(name, ensure_ascii=False)}" for name in common[:1])


def coupled(program: Program, *, has_parameters: bool) -> dict[str, Array]:
    """For each site, and for the carry, whether its value in one unit changes with the latents of another.

    One path follows the data and one the prior. They are mixed so that any two units are once on different paths. A
    unit that is independent of the others gives the same bits in every mixture. Parameters are tried at a draw from
    their prior, and near 0.
    """
    panel = program.panel
    assert panel is not None
    if not has_parameters:
        return jax.tree.map(jnp.any, each_unit(panel, lambda: _changes(program, {}, {})))
    parameters = Parameters(program._replace(panel=None))
    drawn = jax.vmap(lambda index: parameters.draw(fixed_key(), index))(jnp.arange(2))

    def changes(pair: Array) -> dict[str, Array]:
        values = jax.vmap(lambda position: parameters.at(position)[0])(pair)
        shared = {name: x[0] for name, x in values.items() if name not in panel.plated}
        own = {name: x for name, x in values.items() if name in panel.plated}
        return each_unit(panel, lambda: _changes(program, shared, panel.own_sites(own)))

    near_zero = jax.random.uniform(fixed_key(), drawn.shape, minval=-1, maxval=1)
    return jax.tree.map(jnp.any, jax.lax.map(changes, jnp.stack([drawn, near_zero])))


def _changes(program: Program, shared: Mapping[str, Array], statics: Mapping[str, Array]) -> dict[str, Array]:
    assert program.panel is not None
    key = fixed_key()
    model = take_apart(program, key, 2, statics, {}, shared)
    scorer, times, only = model.with_latents_given(), jnp.arange(model.length), jnp.zeros(1, int)

    def drawn(carry: Any, t: Array) -> tuple[Any, Any]:
        origin = (jnp.arange(_TRIES + 1) == _TRIES).astype(int)
        carry, _, record = model.step(jax.random.fold_in(key, t), t, jax.tree.map(lambda x: x[origin], carry), origin)
        fit = jnp.nan_to_num(total(record.log_likelihood) + jnp.zeros(_TRIES + 1), nan=-np.inf)
        kept = jnp.array([fit[:_TRIES].argmax(), _TRIES])
        return jax.tree.map(lambda x: x[kept], (carry, {name: record.values[name] for name in model.one_step.latents}))

    paths = jax.lax.scan(drawn, model.carry, times)[1]

    def along(path: Array) -> dict[str, Any]:
        one = scorer.with_statics(1, {name: x[path, None] for name, x in model.statics.items()})

        def scored(carry: Any, t: Array) -> tuple[Any, Any]:
            given = {name: x[t, path, None] for name, x in paths.items()}
            carry, output, record = one.step(jax.random.fold_in(key, t), t, carry, only, given)
            return carry, (output, {CARRY: carry, **_by_site(record)})

        carry, (outputs, steps) = jax.lax.scan(scored, one.carry, times)
        after = one.ending.run(key, only, one.statics, carry, jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), outputs))
        return {**_by_site(one.before), **steps, **_by_site(after), INHERITED: (one.carry, one.inherited)}

    digits = jax.lax.axis_index(UNITS) >> np.arange((program.panel.size - 1).bit_length()) & 1
    mixtures = jnp.concatenate([jnp.arange(2), digits])

    def differs(x: Array) -> Array:
        unmixed = x[mixtures]
        return jnp.any((x != unmixed) & ((x == x) | (unmixed == unmixed)))  # NaN is like NaN

    seen = jax.lax.map(along, mixtures)
    return {name: jnp.any(jnp.array(list(map(differs, jax.tree.leaves(part))))) for name, part in seen.items()}


def _by_site(record: Record) -> dict[str, Any]:
    densities = record.log_densities()
    return {name: (record.values.get(name), densities.get(name)) for name in {**record.values, **densities}}


def refuse_if_coupled(name: str, flags: Mapping[str, Any]) -> None:
    parts = [part for part, flag in flags.items() if np.any(flag)]
    if sites := [repr(part) for part in parts if part not in (CARRY, INHERITED)] or parts:
        raise ValueError(
            f"the units of the plate {name!r} are coupled: in one unit, {' and '.join(sites)} changes with the "
            "latents of another. If they do act on each other, leave out panel. Else put observations in the plate, "
            "compute totals by result.map, and carry a tuple in place of an array with several axes of that length"
        )
