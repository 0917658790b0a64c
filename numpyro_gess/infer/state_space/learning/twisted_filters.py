"""The filters of SMC2 under a twist. Each is fitted to the whole series, so it takes all its steps at once.

The likelihood up to a time is then mostly a Gaussian filter's, which makes an intermediate target. That of the last
time is the particles' own unbiased one.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.infer.runtime.driving.loops import at_once
from numpyro_gess.infer.state_space import collectors
from numpyro_gess.infer.state_space.learning.given_parameters import (
    Filter,
    Filters,
    Latest,
    Notes,
    collapses,
    notes_of,
    one_of,
)
from numpyro_gess.infer.state_space.time_loop import Ancestry, over_time
from numpyro_gess.smc import kernel
from numpyro_gess.smc.twisting.twist import at


class TwistedFilters(Filters):
    def start(self, key: Array, position: Array) -> Filter:
        dynamics, steps_key = self.dynamics(key, position), jax.random.fold_in(key, 2)
        collecting: dict[str, collectors.Collector] = {
            "history": collectors.history,
            "moments": partial(collectors.moments, dynamics.model.angles),
            "notes": partial(notes_of, dynamics),
            "collapses": collapses,
        }
        first = kernel.init(key, dynamics.feynman_kac, self.n), Ancestry.start(self.n)
        state, _, last, kept = at_once(
            over_time(steps_key, dynamics, *first, self.criterion, self.resampler, collecting)
        )
        increments = kept["history"].log_evidence_increment
        steps = (
            (jnp.cumsum(kept["collapses"]) > 0) | dynamics.signals.get("unreached_mode", False),
            (jnp.cumsum(jnp.append(0, increments[:-1])), increments, kept["moments"]),
            kept["notes"]._replace(predictions=kept.get("predictions"), is_approximate=kept["history"].is_approximate),
        )
        record = steps, one_of(jax.random.fold_in(key, 3), jnp.int32(0), last, dynamics.model)
        return Filter(jax.random.key_data(key), state, jnp.asarray(False), record)

    def advance(
        self, key: Array, start: Array, stop: Array, number: Array, position: Array, filter_: Filter
    ) -> tuple[Filter, Latest, Notes]:
        """Look the step up. Its one particle is always that of the last step, the only one that is ever read."""
        steps, particle = filter_.record
        has_collapsed, latest, notes = at(stop - 1, steps)
        return filter_._replace(has_collapsed=has_collapsed), Latest(*latest, *particle), notes
