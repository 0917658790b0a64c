"""One set of weighted draws, with everything that a table and a verdict share computed once."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.stats.estimators import angles, copies, errors, reshaped, tails, weighted
from numpyro_gess.stats.estimators.chains import sign_of_chain
from numpyro_gess.stats.estimators.errors import FEWEST_GROUPS, Partition
from numpyro_gess.stats.estimators.selection import row_blocks
from numpyro_gess.stats.read.sources import Source

TOO_FEW = 10  # effective draws, below which weights have collapsed and no error from them holds
TOO_FEW_AT_A_STEP = 15  # of SMC. With 10 to 15, one in three filters that passed all else was wrong


class WeightedSample:
    """The weights of ``source`` pooled over ``dims``, and the ``draws`` that go with them, if any do."""

    def __init__(
        self, source: Source, dims: tuple[Hashable, ...], draws: xr.Dataset | None, dependence: str | None = None
    ) -> None:
        self.source, self.dims, self.draws = source, dims, draws
        log_weights = source.log_vector(dims)
        self.log_weights = log_weights - log_weights.max()
        scaled = np.exp(self.log_weights)
        self._alive = scaled > 0
        self.scaled = scaled[self._alive]
        self.w = self.scaled / self.scaled.sum()
        attrs = source.groups[source.group].attrs if source.group in source.groups else {}
        dependence, self.sign_of_chain = dependence or attrs.get("dependence"), None
        if dependence is None and draws is not None:
            records = source.groups.get("sample_stats", ())
            self.sign_of_chain = sign_of_chain(source.weights.values, source.log, draws, records)
        self.dependence: str = dependence or ("serial" if self.sign_of_chain else "independent")
        self.cures: tuple[str, ...] = tuple(json.loads(attrs.get("cures", "[]")))
        self.guided: list[str] = json.loads(attrs.get("guided", "[]"))
        self.num_made = int(attrs.get("num_draws", 0))  # by each run, where that is on record
        self._errors: dict[str, np.ndarray] = {}
        self._groups: dict[str, xr.Dataset] = {}

    def group(self, name: str) -> Mapping[Any, xr.DataArray]:
        """Another group of the container, cut to the chains of these weights; empty if there is none."""
        if name not in self.source.groups:
            return {}
        if name not in self._groups:
            records = reshaped.by_chain(self.source.groups[name])
            if "step" in records.coords and "step" not in records.dims:  # one time makes no history
                records = records.drop_vars("gess", errors="ignore")
            chains = np.unique(self.chains)
            if "chain" not in self.source.weights.coords and records.sizes["chain"] > 1:
                return {}
            self._groups[name] = records.sel(chain=chains) if "chain" in self.source.weights.coords else records
        return self._groups[name]

    @cached_property
    def chains(self) -> np.ndarray:
        """The label of each draw's run."""
        weights = self.source.weights
        return (
            self._per_draw(weights["chain"])
            if "chain" in {*weights.coords, *weights.dims}
            else np.zeros(weights.size, int)
        )

    def signal(self, name: str) -> np.ndarray:
        """A number that the sampler reported for each run; none if it did not."""
        stats = self.group("run_stats")
        values = np.asarray(stats[name], float) if name in stats else np.empty(0)
        return values[~np.isnan(values)]

    def typical(self, name: str) -> float:
        """A signal's median over the runs, or NaN without it."""
        return float(np.median(values)) if (values := self.signal(name)).size else math.nan

    @cached_property
    def num_particles(self) -> int:
        """Of each run of SMC, however many of them have been kept since."""
        history = self.group("smc_stats")
        return self.num_made or max(history["lineage"].sizes["draw"], int(history["num_unique"].max()))

    @cached_property
    def pareto_k(self) -> float:
        """Smoothing hides a heavy tail without curing it, so smoothed weights keep the k-hat that they had."""
        before = self.signal("pareto_k_before_smoothing")
        return float(before.max()) if before.size else tails.pareto_k(self.log_weights)

    @cached_property
    def pareto_k_limit(self) -> float:
        return tails.limit_for(int(np.sum(self.log_weights > -np.inf)))

    @cached_property
    def is_flat_on_top(self) -> bool:
        return tails.is_flat_on_top(self.log_weights)

    @cached_property
    def kish(self) -> float:
        return float(array_gess(self.log_weights))

    @cached_property
    def runs(self) -> np.ndarray:
        """For each draw of non-zero weight, the place of its run in ``group(...)``."""
        return np.unique(self.chains, return_inverse=True)[1][self._alive]

    @cached_property
    def shares(self) -> np.ndarray:
        """Of the weight, by run."""
        return np.bincount(self.runs, self.w, np.unique(self.chains).size)

    @cached_property
    def families(self) -> list[Partition]:
        """The groups of related draws that the sampler reported, finest first; without its records, the copies."""
        stats = self.group("run_stats")
        if not stats and self.draws is not None and self.dependence != "genealogy":
            labels = copies.labels_in(self.draws, self.dims)
            return [] if labels is None else [Partition.by(labels.values.ravel()[self._alive], self.w)]
        levels = stats["families"].transpose("level", ...) if "families" in stats else ()
        return [self._within_runs(labels.drop_vars("level", errors="ignore")) for labels in levels]

    @cached_property
    def partitions(self) -> list[Partition]:
        found = list(self.families)
        if "lineage" in (history := self.group("smc_stats")):
            found.append(self._within_runs(history["lineage"]))
        if (self.dependence != "independent" or not self.group("run_stats")) and self.shares.size > 1:
            found.append(Partition.by(self.runs, self.w))
        return found

    @cached_property
    def has_errors(self) -> bool:
        """Without their recent families, particles show their dependence only while many first ancestors are left."""
        if self.dependence == "genealogy" and not self.families:
            return any(partition.effective_size >= FEWEST_GROUPS for partition in self.partitions)
        return self.dependence in ("independent", "serial", "genealogy")

    def rows(self, name: str) -> Iterator[np.ndarray]:
        """A variable's scalars over the draws of non-zero weight, a block of rows at a time."""
        assert self.draws is not None
        for block in row_blocks(self.draws[name], self.dims):
            block = block if self._alive.all() else block.compress(self._alive, axis=1)
            yield angles.unwrapped(block, self.w) if self.is_angle(name) else block

    def is_angle(self, name: str) -> bool:
        return self.draws is not None and bool(self.draws[name].attrs.get("circular"))

    def errors_of(self, name: str) -> np.ndarray:
        """For each scalar of a variable, a row of ``mcse_mean``, ``ess_mean``, ``pareto_k_mean``, the effective
        number of draws that make up its squared error, and its mean.
        """
        if name not in self._errors:
            with np.errstate(all="ignore"):
                blocks = self.rows(name)
                blocks = (angles.linearised(block, self.w) for block in blocks) if self.is_angle(name) else blocks
                sd, error, ess, *rest = np.hstack([np.empty((6, 0)), *map(self._errors_of_block, blocks)])
                if (most := self.most_effective_draws(name)) is not None:
                    error, ess = np.where(most < 2, np.nan, np.maximum(error, sd**2 / most)), np.fmin(ess, most)
            if not self.has_errors:
                error, ess = np.full((2, len(sd)), np.nan)
            self._errors[name] = np.column_stack([np.sqrt(error), ess, *rest])
        return self._errors[name]

    def squared_error(self, residuals: np.ndarray) -> np.ndarray:
        """Of the weighted mean of each row of centred values."""
        error = errors.of_families(residuals, self.w, self.partitions)
        return np.maximum(error, errors.of_chain(residuals * self.w)) if self.dependence == "serial" else error

    def _errors_of_block(self, rows: np.ndarray) -> np.ndarray:
        mean, sd, residuals = weighted.moments(rows, self.w)
        if self.partitions or self.dependence == "serial":
            error = self.squared_error(residuals)
            ess = np.maximum(sd**2 / error, 1)
        else:
            error, ess = errors.of_independent(residuals, self.w)
        k_hat, squares = (
            np.where(sd > 0, tails.pareto_k_of_rows(rows * self.scaled), math.nan),
            (residuals * self.w) ** 2,
        )
        return np.stack([sd, error, ess, k_hat, squares.sum(1) ** 2 / np.einsum("ij,ij->i", squares, squares), mean])

    def most_effective_draws(self, name: str) -> np.ndarray | None:
        """Particles that share an ancestor share its values, so these are worth no more than the ancestors."""
        assert self.draws is not None
        counts, variable = self.group("effective_draws"), self.draws[name]
        if name not in counts:
            return None
        own = [dim for dim in variable.dims if dim not in self.dims]
        cut = [dim for dim in counts[name].dims if dim != "chain" and not variable[dim].equals(counts[name][dim])]
        picks = {dim: variable.indexes[dim] if dim in variable.dims else variable[dim].values for dim in cut}
        by_run = counts[name].sel(picks).transpose("chain", *own).values.reshape(self.shares.size, -1)
        has_weight = self.shares > 0
        return 1 / (self.shares[has_weight] ** 2 @ (1 / by_run[has_weight]))

    def _within_runs(self, labels: xr.DataArray) -> Partition:
        weights = self.source.weights
        chain = weights["chain"] if "chain" in weights.coords else labels["chain"][0]
        picked = labels.sel(chain=chain.variable, draw=weights["draw"].variable)
        own = self._per_draw(picked)[self._alive].astype(np.int64)
        return Partition.by(self.runs * (own.max() + 1) + own, self.w)

    def _per_draw(self, values: xr.DataArray) -> np.ndarray:
        return values.variable.set_dims(dict(self.source.weights.sizes)).transpose(*self.dims, ...).values.ravel()
