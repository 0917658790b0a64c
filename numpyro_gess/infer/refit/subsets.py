"""The posteriors of one model given subsets of its observed entries, all on the same compiled programs."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.model.density.entries import Entries
from numpyro_gess.infer.model.site_record import Record, total
from numpyro_gess.infer.model.traced import one_row, trace
from numpyro_gess.infer.refit.posterior import Posterior
from numpyro_gess.infer.runtime import memory
from numpyro_gess.infer.runtime.batches import Batched

_INFLATION, _PROBES = 1.5, 1000


class Subsets:
    """A subset is a mask ``kept`` of the entries of all observed sites, flattened."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.entries = posterior, Entries(posterior.survey, one_row(posterior.draws))
        if self.entries.obstacle:
            raise ValueError(
                f"the discrete latents cannot be summed out row by row, since {self.entries.obstacle}. For a series, "
                "the increments of SMC2's evidence are its one-step predictions"
            )
        if not self.entries.shapes:
            raise ValueError("the model observes nothing; bind its data with partial")
        self._ends = np.cumsum([math.prod(shape) for shape in self.entries.shapes.values()])
        size = len(posterior.positions) * self._ends[-1] * posterior.positions.itemsize
        memory.require_memory(size, "a term for each draw and observation", "thin the draws")
        self.everything = np.ones(self._ends[-1], bool)
        self.at = trace(self._log_density, one_row(posterior.positions), self.everything)
        self.log_density = Batched(self.at, min(len(posterior.positions), 1000))
        self._terms = posterior.batched(self._terms_and_presence, posterior.positions)
        few = slice(None, None, len(posterior.positions) // 100)
        imputed = self.entries.imputed({name: x[few] for name, x in posterior.draws.items()})
        self.present = self._terms(posterior.positions[few])[1].any(0) & ~np.concatenate([*imputed.values()], axis=None)

    def terms(self, positions: np.ndarray) -> np.ndarray:
        """``(entries, positions)``."""
        return self._terms(positions, keep=lambda found: found[0], order="F").T

    def gains_support(self, kept: np.ndarray) -> bool:
        """Whether only entries that are left out rule out some region, which no weighting of the draws can see."""
        return bool(self._zeros.size and not self._zeros[kept].any(0).all())

    @cached_property
    def _zeros(self) -> np.ndarray:
        positions = self.posterior.positions[:: -(-len(self.posterior.positions) // _PROBES)]
        is_zero = self.terms(positions + (_INFLATION - 1) * (positions - positions.mean(0))) == -np.inf
        return is_zero[:, is_zero.any(0)]

    def _read(self, position: Array) -> tuple[Record, dict[str, Array]]:
        record = self.posterior.space.read(position, None)
        return record, {name: record.values[name] for name in self.posterior.draws}

    def _terms_and_presence(self, position: Array) -> list[Array]:
        draw = self._read(position)[1]
        found = self.entries.terms(draw), self.entries.present(draw)
        return [jnp.concatenate([sites[name].ravel() for name in self.entries.shapes]) for sites in found]

    def _log_density(self, position: Array, kept: Array) -> Array:
        """Add up what is kept. Subtracting the rest from the whole would leave rounding errors where that is huge."""
        (record, draw), entries = self._read(position), self.entries
        parts = zip(entries.shapes.items(), jnp.split(kept, self._ends[:-1]), strict=True)
        priors = {name: x for name, x in record.log_densities().items() if name in draw.keys() - entries.coupled}
        likelihood = entries.log_density(draw, {name: part.reshape(shape) for (name, shape), part in parts})
        return total(priors) + total(record.log_jacobian) + likelihood


class Sample:
    """Equally weighted ``positions`` from the posterior given the ``kept`` entries. Dependent ones are neighbours."""

    def __init__(self, subsets: Subsets, positions: np.ndarray, kept: np.ndarray, is_in_first_half: np.ndarray) -> None:
        self.subsets, self.positions, self.kept, self.is_in_first_half = subsets, positions, kept, is_in_first_half
        self._terms = subsets.terms(positions)

    @cached_property
    def log_densities(self) -> np.ndarray:
        return self.subsets.log_density(self.positions, self.kept).astype(float)

    def log_ratios(self, kept: np.ndarray) -> np.ndarray:
        """The log importance ratios towards a smaller subset."""
        left_out = np.flatnonzero(self.kept & ~kept)
        if self.subsets.entries.are_independent or (self.kept.all() and len(left_out) == 1):
            return -self._terms[left_out].sum(0, float)
        return self.subsets.log_density(self.positions, kept) - self.log_densities


class Ratio(NamedTuple):
    """An estimate of log Z(subset) - log Z(a sample's subset), and what speaks for it.

    To first order its error is the sum of the sample's ``influences``, plus an independent one of ``variance``.
    """

    log: float
    influences: np.ndarray | float
    variance: float
    method: str
    gess: float
    pareto_k: float
    is_trusted: bool
