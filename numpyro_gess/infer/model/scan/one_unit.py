"""The three parts of a panel's model, as the functions of one unit that a filter of one series expects."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.distributions.introspection import Latent
from numpyro_gess.infer.model.scan.proposing import Proposing, chosen
from numpyro_gess.infer.model.scan.readers import AtScan, Step, Stepped
from numpyro_gess.infer.model.site_record import Record
from numpyro_gess.infer.model.traced import Traced, one_row
from numpyro_gess.infer.model.units import COMMON, Panel, gathered

_BY_UNIT = "log_prior", "log_likelihood", "log_ratio", "inside"
_BY_ENTRY = "values", "observed"


@dataclass(frozen=True, eq=False)
class _OfUnit(Traced):
    """It keeps the whole model's jaxpr, which tells what depends on what."""

    call: Callable[..., Any]

    @classmethod
    def of(cls, whole: Traced, own_part: Callable[[Any], Any], call: Callable[..., Any]) -> _OfUnit:
        shapes = jax.eval_shape(own_part, whole.shapes)
        return cls(whole.constants, shapes, whole.jaxpr, whole.inputs, whole.outputs, call)

    def with_constants(self, constants: list[Array], *args: Any) -> Any:
        return self.call(constants, *args)


def whole_sites(panel: Panel, sites: Mapping[str, Array], as_noise: Collection[str] = ()) -> dict[str, Array]:
    return {
        name: panel.gathered_noise(name, x) if name in as_noise else gathered(x, _plated(panel, name))
        for name, x in sites.items()
    }


def prefix(panel: Panel, whole: Traced, varies: AtScan, as_noise: Collection[str]) -> Traced:
    """What ``varies`` between particles is divided among the units. The rest, such as the data, stays whole."""
    axes = _inherited_axes(panel, whole.shapes, varies)

    def own_part(ready: AtScan) -> AtScan:
        xs, constants = jax.tree.map(panel.own, (ready.xs, ready.constants), axes)
        return AtScan(_own_record(panel, ready.before), _own_arrays(panel, ready.carry), xs, constants)

    def call(constants: list[Array], index: Array, statics: Mapping[str, Array]) -> AtScan:
        return own_part(whole.with_constants(constants, gathered(index, COMMON), whole_sites(panel, statics, as_noise)))

    return _OfUnit.of(whole, own_part, call)


def step(panel: Panel, whole: Step, ready: AtScan, varies: AtScan, proposing: Proposing) -> Step:
    axes, traced = _inherited_axes(panel, ready, varies), whole.traced

    def own_part(stepped: Stepped) -> Stepped:
        carry, output = _own_arrays(panel, stepped[:2])
        return Stepped(carry, output, _own_record(panel, stepped.record))

    def call(constants: list[Array], key: Array, row: Array, t: Array, carry: Any, x: Any, given: Any, _: Any) -> Any:
        x, constants = jax.tree.map(
            lambda leaf, axis, is_own: gathered(leaf, axis) if is_own else leaf,
            (x, list(constants)),
            axes,
            (varies.xs, varies.constants),
        )
        common = (gathered(leaf, COMMON) for leaf in (key, row, t))
        inputs = *common, jax.tree.map(gathered, carry, panel.axes_of(ready.carry)), x

        def with_choice(choice: dict[str, Array]) -> Stepped:
            sites = whole_sites(panel, given | choice, proposing.as_noise)
            return own_part(traced.with_constants(constants, *inputs, sites, {}))

        if not proposing.choices:
            return with_choice({})
        return chosen(with_choice, proposing, Stream(key, row).for_choices.uniform(()))

    statics, latents = (_own_latents(panel, sites) for sites in (whole.static_latents, whole.latents))
    return replace(whole, traced=_OfUnit.of(traced, own_part, call), static_latents=statics, latents=latents)


def ending(panel: Panel, whole: Traced, latents: Mapping[str, Latent], step_outputs: Any) -> Traced:
    _own_latents(panel, latents)
    axes, own_part = panel.axes_of((panel.carry, step_outputs)), partial(_own_record, panel)

    def call(constants: list[Array], key: Array, row: Array, origin: Array, statics: Any, *returned: Any) -> Record:
        common = (gathered(leaf, COMMON) for leaf in (key, row, origin))
        returned = jax.tree.map(gathered, returned, axes)
        return own_part(whole.with_constants(constants, *common, whole_sites(panel, statics), *returned))

    return _OfUnit.of(whole, own_part, call)


def _inherited_axes(panel: Panel, ready: AtScan, varies: AtScan) -> tuple[Any, Any]:
    axes = panel.axes_of((one_row(ready.xs), ready.constants))
    return jax.tree.map(lambda axis, is_own: axis if is_own else COMMON, axes, (varies.xs, varies.constants))


def _own_arrays(panel: Panel, tree: Any) -> Any:
    return jax.tree.map(panel.own, tree, panel.axes_of(tree))


def _own_record(panel: Panel, record: Record) -> Record:
    """Its other fields, such as ``rounding``, stay those of the whole model."""
    gaps = {name: panel.own(x, panel.axes_of_sites({name: x})[name]) for name, x in record.gaps.items()}
    return record._replace(
        **{field: jax.tree.map(partial(panel.own, axis=-1), getattr(record, field)) for field in _BY_UNIT},
        **{field: panel.own_sites(getattr(record, field)) for field in _BY_ENTRY},
        gaps=gaps,
    )


def _own_latents(panel: Panel, latents: Mapping[str, Latent]) -> dict[str, Latent]:
    def own(name: str, site: Latent) -> Latent:
        axis = len(site.shape) + _plated(panel, name)
        noise_shape = (*site.noise_shape[:-1], *(size // panel.size for size in site.noise_shape[-1:]))
        shape = site.shape[:axis] + site.shape[axis + 1 :]
        return site._replace(shape=shape, dimension=site.dimension // panel.size, noise_shape=noise_shape)

    return {name: own(name, site) for name, site in latents.items()}


def _plated(panel: Panel, name: str) -> int:
    if name not in panel.plated:
        raise ValueError(
            f"the latent {name!r} is outside the plate {panel.name!r}, so it couples the units of the panel. If it is "
            "a continuous parameter, pass it to the model as an argument, or learn it by SMC2, PMMH or IF2. If it is "
            "a state that the units share, leave out panel"
        )
    return panel.plated[name]
