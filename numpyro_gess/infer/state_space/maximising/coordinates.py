"""A model's parameters as the coordinates of a search: which belong to a panel's units, and where they start."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import fixed_key
from numpyro_gess.infer.model.scan.parameters import Parameters
from numpyro_gess.infer.model.scan.split_scan import take_apart
from numpyro_gess.infer.model.site_record import Program
from numpyro_gess.infer.model.units import gathered
from numpyro_gess.infer.state_space.maximising.swarm import Walk

_VAGUE = 4.0  # an interquartile range, on the unconstrained scale
_FARTHEST = 30.0  # stands in for a value on the boundary
_PRIOR_DRAWS = 200


class Coordinates:
    """``of_units`` has each unit's places in the unconstrained vector, ``(U, d)``, and ``shared`` the other places.

    A model without a panel is one unit. ``starts`` are values by site, and ``held`` marks those of their entries that
    a profile fixes. ``idle`` names the parameters on which no data depend, and ``last_data`` the observations after
    the scan.
    """

    def __init__(self, model: Program, starts: Mapping[str, Array], held: Mapping[str, Array]) -> None:
        self.panel, self._starts, self._held = model.panel, starts, held
        self.parameters = parameters = Parameters(model._replace(panel=None))
        values = jax.tree.map(lambda x: x[None], parameters.at(parameters.example)[0])
        self.survey = take_apart(model._replace(panel=None), fixed_key(), 1, values)
        reads = self.survey.ending.reads_outputs
        self.last_data = [name for name in reads.log_likelihood if name not in reads.values]
        if late := [name for name in self.last_data if reads.log_likelihood[name]]:
            raise ValueError(f"{late} read the scan's stacked outputs, but IF2 keeps no paths; observe in the step")
        self.idle = tuple(name for name in parameters.sites if not self.survey.reaches_data(name))
        shapes = jax.eval_shape(parameters.by_site, parameters.example)
        self._shapes = {name: x.shape for name, x in shapes.items()}
        self.own_names = [name for name in parameters.sites if not self.panel or name in self.panel.plated]
        self.of_units = np.hstack([np.zeros((self._num_units, 0), int), *map(self._places, self.own_names)])
        self.shared = np.flatnonzero(~np.isin(parameters.owners, self.own_names))

    @property
    def _num_units(self) -> int:
        return self.panel.size if self.panel else 1

    def _places(self, name: str) -> np.ndarray:
        places = np.flatnonzero(self.parameters.owners == name).reshape(self._shapes[name])
        if self.panel:
            places = np.moveaxis(places, len(self.panel.shapes[name]) + self.panel.plated[name], 0)
        return places.reshape(self._num_units, -1)

    def position(self, shared: Array, of_units: Array) -> Array:
        order = np.argsort(np.concatenate([self.shared, self.of_units.ravel()]))
        return jnp.concatenate([shared, of_units.ravel()])[order]

    def values(self, position: Array) -> dict[str, Array]:
        """A held entry keeps its value also where its support moves with the others."""
        values = self.parameters.at(position)[0]
        return values | {name: jnp.where(mask, self._starts[name], values[name]) for name, mask in self._held.items()}

    def shared_values(self, shared: Array) -> dict[str, Array]:
        values = self.values(self.position(shared, jnp.zeros(self.of_units.shape)))
        return {name: x for name, x in values.items() if name not in self.own_names}

    def own_values(self, shared: Array, own: Array) -> dict[str, Array]:
        """Within a unit, if there is a panel."""
        values = self.values(self.position(shared, gathered(own, -2) if self.panel else own))
        values = {name: values[name] for name in self.own_names}
        return self.panel.own_sites(values) if self.panel else values

    def first_positions(self, key: Array, n: int) -> Array:
        """From the prior, but for the starts. A vague prior is seldom near the data, so half of its draws go near 0."""
        draws = jax.vmap(lambda index: self.parameters.draw_around(key, index, self._starts))(jnp.arange(n))
        is_given, is_odd = np.isin(self.parameters.owners, list(self._starts)), np.arange(n)[:, None] % 2 == 1
        is_replaced = ~is_given & (~jnp.isfinite(draws) | (is_odd & (self._prior_spread > _VAGUE)))
        draws = jnp.where(is_replaced, jax.random.uniform(key, draws.shape, minval=-2, maxval=2), draws)
        return jnp.nan_to_num(draws, nan=np.nan, posinf=_FARTHEST, neginf=-_FARTHEST)

    @property
    def _prior_spread(self) -> Array:
        draws = jax.vmap(lambda index: self.parameters.draw(fixed_key(), index))(jnp.arange(_PRIOR_DRAWS))
        ordered = jnp.sort(jnp.nan_to_num(draws), 0)
        return ordered[3 * _PRIOR_DRAWS // 4] - ordered[_PRIOR_DRAWS // 4]

    def walk(self, step_size: Any) -> Walk:
        owners, sites = self.parameters.owners, self.parameters.sites
        sizes = dict(step_size) if isinstance(step_size, Mapping) else dict.fromkeys(sites, step_size)
        if unknown := sizes.keys() - sites.keys():
            raise ValueError(f"step_size names {sorted(unknown)}, but the parameters are {list(sites)}")
        is_initial = ~np.isin(owners, self.survey.persistent)
        given = np.array([sizes.get(name) for name in owners], float) * np.where(is_initial, 1, self.survey.length**0.5)
        if tied := [name for name in self._held if sites[name].is_joint]:
            raise ValueError(f"the entries of {tied[0]!r} constrain each other, so one alone has no profile")
        held = {name: self._held.get(name, jnp.zeros(shape)) for name, shape in self._shapes.items()}
        is_real, is_held = jnp.asarray(self.parameters.bounds == 0), self.parameters.position_of(held) > 0
        return Walk(is_initial, is_real, is_held, jnp.asarray(given), self._prior_spread)
