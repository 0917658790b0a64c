"""Fixed-lag smoothing (Kitagawa and Sato, 2001): each time's draws are the ancestors of the particles some steps on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.infer.runtime.driving.loops import Scan
from numpyro_gess.infer.state_space.collectors import Population
from numpyro_gess.infer.state_space.smoothing import FORWARD_SHARE, Paths
from numpyro_gess.smc import backward
from numpyro_gess.smc.kernel import take


def with_lag(key: Array, lag: int, populations: Population, finish: Callable[[Paths], Any]) -> Scan:
    """Its bias is the effect of the data beyond the lag. What the lag's second half has changed stands for that."""
    length, key = len(populations.weights), jax.random.fold_in(key, 2**31 - 1)

    def ancestors(t: Array | int, steps: int) -> Array:
        end = jnp.minimum(t + steps, length - 1)
        index = backward.resampled(jax.random.fold_in(key, end), populations.weights[end])
        return jax.lax.fori_loop(0, end - t, lambda i, index: take(populations.ancestors[end - 1 - i], index), index)

    def of_time(_: None, t: Array) -> tuple[None, Any]:
        index, sooner = ancestors(t, lag), ancestors(t, lag // 2)
        values, others = (jax.tree.map(lambda leaf, i=i: take(leaf[t], i), populations.values) for i in (index, sooner))
        chance = backward.collisions(index)

        def squared_shift(x: Array, other: Array) -> Array:
            x, other = x.astype(float), other.astype(float)
            shift = (x.mean(0) - other.mean(0)) ** 2 / jnp.maximum(x.var(0), other.var(0)) - chance
            return jnp.where((t + lag < length - 1) & (x.std(0) > 1e-5 * abs(x.mean(0))), shift, 0)

        return None, (values, chance, jax.tree.map(squared_shift, values, others))

    def paths(_: None, steps: Any) -> Any:
        (values, collisions, shifts), last_index = steps, ancestors(length - 1, 0)
        largest = jnp.concatenate([jnp.zeros(1), *(x.sum(0).ravel() for x in jax.tree.leaves(shifts))]).max()
        carry, lineage = jax.tree.map(lambda leaf: take(leaf[-1], last_index), (populations.carry, populations.lineage))
        counts = jax.tree.map(lambda x: jnp.broadcast_to(1 / collisions, x[:, 0].T.shape).T, values)
        signals = {"smoothing_lag": jnp.asarray(lag), "lag_shift": jnp.sqrt(largest / max(length - 1 - lag, 1))}
        values = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), values)
        return finish(Paths(values, None, carry, lineage, last_index, counts, signals, {}))

    return Scan(of_time, None, jnp.arange(length), paths, (FORWARD_SHARE, 1))
