"""A fit as equally weighted positions in the unconstrained space of its model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.earlier import provenance
from numpyro_gess.infer.earlier.draws import Earlier
from numpyro_gess.infer.model import auxiliary_noise
from numpyro_gess.infer.model.density.unconstrained import Unconstrained
from numpyro_gess.infer.model.site_record import total
from numpyro_gess.infer.model.survey import Survey
from numpyro_gess.infer.model.traced import one_row, trace
from numpyro_gess.infer.runtime.batches import Batched
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.smc.resampling import systematic

_FEWEST_DRAWS = 100


class Posterior:
    """``draws`` holds the continuous latents. Weighted draws are resampled in their order, so copies are neighbours."""

    def __init__(self, fit: Any, model: Callable[[], Any] | None, key: Array) -> None:
        model = provenance.model_of(fit) if model is None else model
        self.earlier, self.survey = Earlier.read(fit, model, "model"), Survey.of(model, "model")
        names = [name for name, site in self.survey.latents.items() if not site.is_discrete]
        if absent := [name for name in names if name not in self.earlier.draws]:
            raise ValueError(f"the fit has no draws of the model's latents {absent}, so that is not its model")
        if not names:
            raise ValueError("the model has no continuous latent; TemperedSMC sums over discrete ones exactly")
        self._chosen = _equally_weighted(key, np.asarray(self.earlier.log_weights))
        if (count := len(self._chosen)) < _FEWEST_DRAWS:
            raise ValueError(f"this needs at least {_FEWEST_DRAWS} draws, and the fit is worth {count}")
        self.draws = {
            name: np.asarray(self.earlier.draws[name], jnp.result_type(float))[self._chosen] for name in names
        }
        self.space = Unconstrained(self.survey.program, key, one_row(self.draws))
        self._unconstrain = self.batched(
            lambda draw: self.space.position_of(self.space.enter(key, 0, draw)), self.draws
        )
        self.positions = self.positions_of(self.draws)
        if np.isnan(self.positions).any():
            raise ValueError("some draws are NaN or lie outside the model's support, so that is not the fit's model")
        self._refuse_noise(key)

    def batched(self, fn: Callable[..., Any], rows: Any, *shared: Any) -> Batched:
        return Batched(trace(fn, one_row(rows), *shared), min(len(self._chosen), 1000))

    def positions_of(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """A draw that has rounded onto a bound is put just inside it."""
        positions = self._unconstrain(dict(draws))
        edge = -np.log(np.finfo(positions.dtype).eps)
        return np.nan_to_num(positions, nan=np.nan, posinf=edge, neginf=-edge)

    @cached_property
    def density(self) -> Batched:
        """At positions: the log-density there, its log-Jacobian, its squared rounding error, and the latents."""

        def at(position: Array) -> dict[str, Any]:
            record = self.space.record_at(position)
            jacobian, values = total(record.log_jacobian), {name: record.values[name] for name in self.draws}
            rounding = total({name: x for name, x in record.rounding.items() if name in record.observed})
            return {
                "log": total(record.log_densities()) + jacobian,
                "jacobian": jacobian,
                "rounding": rounding,
                "values": values,
            }

        return self.batched(at, self.positions)

    @cached_property
    def is_in_first_half(self) -> np.ndarray:
        """Marks the first half of each chain."""
        chains = self.earlier.chains.number if self.earlier.chains else 1
        length = len(self._chosen) // chains
        return np.arange(len(self._chosen)) % length < length // 2

    def _refuse_noise(self, key: Array) -> None:
        if not self.space.hidden_noise and not self.space.shapes.gaps:
            return

        def check(position: Array) -> tuple[Array, Any]:
            is_noisy = auxiliary_noise.reaches_density(
                lambda stream: self.space.read(position, stream), key, jnp.int32(0)
            )
            return is_noisy, self.space.read(position, Stream(key, jnp.int32(0))).num_gaps

        is_noisy, num_gaps = jax.jit(check)(self.positions[0])
        if is_noisy:
            why = "and the draws hold no values for them; make them latent sites"
            raise auxiliary_noise.refusal(self.space.hidden_noise, num_gaps, why)


def _equally_weighted(key: Array, log_weights: np.ndarray) -> np.ndarray:
    if not np.ptp(log_weights):
        return np.arange(len(log_weights))
    return np.asarray(
        systematic(key, log_weights, min(len(log_weights), round(2 * float(array_gess(log_weights, log=True)))))
    )
