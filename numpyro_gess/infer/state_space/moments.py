"""Weighted means and standard deviations by site, on the circle for angles."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array

Moments: TypeAlias = tuple[dict[str, Array], dict[str, Array]]


def weighted_moments(
    weights: Array, angles: Collection[str], values: Mapping[str, Array], sds: Mapping[str, Array] | None = None
) -> Moments:
    """Over the first axis. With ``sds`` the values are themselves means, and the moments are the mixture's."""
    means, spreads = {}, {}
    for name, value in values.items():
        centre, spread = (_direction, _circular_sd) if name in angles else (_mean, _sd)
        own = jax.tree.map(lambda _: 0.0, value) if sds is None else sds[name]
        means[name] = jax.tree.map(partial(centre, weights), value, own)
        spreads[name] = jax.tree.map(partial(spread, weights), value, own, means[name])
    return means, spreads


def _average(weights: Array, terms: Array) -> Array:
    column = weights.reshape(-1, *[1] * (terms.ndim - 1))
    return jnp.sum(jnp.where(column == 0, 0, column * terms), axis=0)  # a dead particle may hold NaN


def _mean(weights: Array, x: Array, sd: Array) -> Array:
    return _average(weights, x)


def _sd(weights: Array, x: Array, sd: Array, mean: Array) -> Array:
    return jnp.sqrt(_average(weights, (x - mean) ** 2 + sd**2))


def _direction(weights: Array, x: Array, sd: Array) -> Array:
    length = jnp.exp(-(sd**2) / 2)
    return jnp.arctan2(_average(weights, length * jnp.sin(x)), _average(weights, length * jnp.cos(x)))


def _circular_sd(weights: Array, x: Array, sd: Array, mean: Array) -> Array:
    """The root of -2 log R, from 1 - R, since R itself rounds to 1 for a narrow distribution."""
    shortfall = -jnp.expm1(-(sd**2) / 2) + 2 * jnp.exp(-(sd**2) / 2) * jnp.sin((x - mean) / 2) ** 2
    return jnp.sqrt(-2 * jnp.log1p(-jnp.minimum(_average(weights, shortfall), 1)))
