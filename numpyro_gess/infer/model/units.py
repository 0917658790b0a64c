"""The units of a panel: the axis of an array that they lie along, and how one of them sees the whole model.

A filter is written for one series. A panel's filter runs it under ``vmap`` over the units. Where it calls the model,
the units gather their inputs, the model is evaluated once, and each takes its own part of the outputs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array, is_key
from numpyro_gess.draws.counters import key_of

UNITS = "units of the panel"  # the name of the axis of that vmap
COMMON = 0  # in place of an axis, for an array that all units share. Axes count from the end, so they are negative


class Plate(NamedTuple):
    """One around a site. ``axis`` is that of the site's value."""

    size: int
    axis: int


@dataclass(frozen=True, eq=False)
class Panel:
    """``plated`` has the axis of each sample site in the plate, and ``shapes`` its shape in one particle's step."""

    name: str
    size: int
    plated: Mapping[str, int]
    shapes: Mapping[str, tuple[int, ...]]
    others: Mapping[str, Any]  # the shapes of all other sites
    carry: Any

    def axis_of(self, shape: tuple[int, ...]) -> int:
        """For any other array: as for a site of that shape, or else the last axis that is long enough."""
        like_a_site = (axis for name, axis in self.plated.items() if self.shapes[name] == shape)
        by_size = (axis for axis in range(-1, -len(shape) - 1, -1) if shape[axis] == self.size)
        return next(like_a_site, next(by_size, COMMON))

    def axes_of(self, tree: Any) -> Any:
        return jax.tree.map(lambda x: self.axis_of(tuple(x.shape)), tree)

    def axes_of_sites(self, sites: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.plated.get(name) or self.axes_of(self.others[name]) for name in sites}

    def own_sites(self, sites: Mapping[str, Any]) -> dict[str, Any]:
        return jax.tree.map(self.own, dict(sites), self.axes_of_sites(sites))

    def joined_sites(self, sites: Mapping[str, Any]) -> dict[str, Any]:
        return jax.tree.map(joined, dict(sites), self.axes_of_sites(sites))

    def joined_carry(self, carry: Any) -> Any:
        return jax.tree.map(joined, carry, self.axes_of(self.carry))

    def own(self, whole: Array, axis: int) -> Array:
        """This unit's part of an array, which may merely broadcast along the axis."""
        if axis == COMMON:
            return whole
        whole = self.broadcast(whole, axis)
        return jax.lax.dynamic_index_in_dim(
            whole, jax.lax.axis_index(UNITS), whole.ndim + axis, keepdims=False, allow_negative_indices=False
        )

    def broadcast(self, x: Any, axis: int) -> Array:
        return jnp.broadcast_to(x, jnp.broadcast_shapes(jnp.shape(x), (self.size, *[1] * (-axis - 1))))

    def gathered_noise(self, name: str, own: Array) -> Array:
        """A site's noise is flat, but for any sub-steps in front, and in the order of the site's entries."""
        steps, shape = own.shape[:-1], self.shapes[name]
        before = math.prod(shape[len(steps) : len(shape) + self.plated[name]])
        return gathered(own.reshape(*steps, before, -1), -2).reshape(*steps, -1)


def joined(by_unit: Array, axis: int) -> Array:
    """The model's own array, from one with the units first."""
    return by_unit[0] if axis == COMMON else jnp.moveaxis(by_unit, 0, axis)


def gathered(own: Array, axis: int) -> Array:
    """The model's own array, from within a unit. Of a common one, such as a key, that of the first unit serves."""
    if is_key(own):
        return key_of(gathered(jax.random.key_data(own), axis))
    return joined(jax.lax.all_gather(jnp.asarray(own), UNITS), axis)


def unit_key(key: Array) -> Array:
    return jax.random.fold_in(key, jax.lax.axis_index(UNITS))


def each_unit(panel: Panel, fn: Callable[..., Any], *by_unit: Any) -> Any:
    return jax.vmap(fn, axis_name=UNITS, axis_size=panel.size)(*by_unit)


class Reduction(NamedTuple):
    """Reduces the entries of a site: to one number, or to one for each unit if their batch axis ``dim`` is given.

    A site outside the plate is spread evenly over the units. Axes after the first ``ndim`` are those of an event.
    """

    panel: Panel | None = None
    dim: int = COMMON
    ndim: int | None = None

    def sum(self, terms: Any) -> Array:
        if self.panel and self.dim == COMMON:
            return jnp.sum(terms) / self.panel.size
        return self._reduced(jnp.sum, terms)

    def all(self, flags: Any) -> Any:
        return flags.all() if self.dim == COMMON else self._reduced(jnp.all, flags)

    def _reduced(self, reduce: Callable[..., Array], x: Any) -> Array:
        if self.panel is None:
            return reduce(x)
        x = self.panel.broadcast(reduce(x, tuple(range(self.ndim or jnp.ndim(x), jnp.ndim(x)))), self.dim)
        return reduce(x, tuple(axis for axis in range(x.ndim) if axis != x.ndim + self.dim))
