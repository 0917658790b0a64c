"""Each observation's law given the earlier ones, from particles that simulate it."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.model.site_record import Record, total
from numpyro_gess.infer.state_space.moments import weighted_moments


class Predictions(NamedTuple):
    """By site. ``below`` and ``equal`` are the chances of a value below the observed one, and of that value."""

    mean: dict[str, Array]
    sd: dict[str, Array]
    below: dict[str, Array]
    equal: dict[str, Array]

    @classmethod
    def of(cls, simulated: Record, log_weights: Array) -> Predictions:
        """From a population whose step has drawn its observations. A particle with a NaN among them does not count."""
        draws = {name: simulated.values[name].astype(float) for name in simulated.observed}
        log_weights += total(simulated.log_ratio)
        for x in draws.values():
            log_weights += jnp.where(jnp.isnan(x).reshape(len(x), -1).any(1), np.nan, 0)
        weights = jax.nn.softmax(jnp.where(jnp.isnan(log_weights), -np.inf, log_weights))

        def chances(holds: Any) -> dict[str, Array]:
            events = {
                name: jnp.where(jnp.isnan(y) | simulated.gaps[name], np.nan, holds(draws[name], y))
                for name, y in simulated.observed.items()
            }
            return weighted_moments(weights, (), events)[0]

        return cls(*weighted_moments(weights, (), draws), chances(jnp.less), chances(jnp.equal))

    def mixed(self, weights: Array) -> Predictions:
        """The mixture of those along the first axis, but for any whose particles have all died."""
        for mean in self.mean.values():
            weights = jnp.where(jnp.isnan(mean).reshape(len(mean), -1).any(1), 0, weights)
        weights /= weights.sum()
        chances = (weighted_moments(weights, (), sites)[0] for sites in (self.below, self.equal))
        return Predictions(*weighted_moments(weights, (), self.mean, self.sd), *chances)

    def as_fields(self, key: Array, num_draws: int) -> dict[str, Any]:
        """A result's fields. Ties are broken at random, and the observation counts as one more draw.

        The PIT is then uniform under the model for counts too, and is never 0 or 1.
        """

        def pit(key: Array, below: Array, equal: Array) -> Array:
            uniform = jax.random.uniform(key, below.shape, minval=1e-3, maxval=1 - 1e-3)
            pit = (num_draws * below + uniform * (num_draws * equal + 1)) / (num_draws + 1)
            return jnp.minimum(pit, 1 - jnp.finfo(pit.dtype).epsneg)

        keys = map(partial(jax.random.fold_in, key), range(len(self.below)))
        pits = jax.tree.map(pit, dict(zip(self.below, keys, strict=True)), self.below, self.equal)
        return {"predicted_mean": self.mean, "predicted_sd": self.sd, "pit": pits}
