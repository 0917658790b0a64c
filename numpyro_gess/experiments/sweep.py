"""Replicate runs over measures and thresholds, on common random numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.results import FilterResult, SMCResult
from numpyro_gess.infer.runtime import cores
from numpyro_gess.infer.runtime.compilation.compiled import NUMPYRO_LOCK, Compiled
from numpyro_gess.infer.state_space.particle_filter import ParticleFilter
from numpyro_gess.infer.tempering import TemperedSMC
from numpyro_gess.measures import Measure
from numpyro_gess.smc import Criterion

Sites: TypeAlias = Mapping[str, Array]
Scores: TypeAlias = dict[str, np.ndarray]

_PARTICLES_AT_A_TIME = 2**17  # thresholds share noise within a batch, which should still fit in cache


@dataclass(frozen=True, eq=False)
class Sweep:
    """``case(key)`` gives a run's model arguments and true states; ``exact`` its exact evidence and means."""

    key: Array
    template: ParticleFilter | TemperedSMC
    measures: Mapping[str, Measure]
    thresholds: np.ndarray
    case: Callable[[Array], tuple[tuple, Sites | None]]
    exact: Callable[..., tuple[float, Sites]] | None
    replicates: int
    model_kwargs: Mapping[str, Any]

    def runs(self, indices: Iterable[int]) -> Iterator[Scores]:
        """Each run's scores, of shape (measure, threshold, replicate), in order, using all cores and devices."""
        devices = jax.local_devices()
        tasks = [(index, devices[place % len(devices)]) for place, index in enumerate(indices)]
        return cores.in_threads(lambda task: self._run(*task), tasks, max(len(devices), cores.available()))

    def _run(self, index: int, device: Any) -> Scores:
        data_key, filter_key = jax.random.split(jax.random.fold_in(self.key, index))
        with NUMPYRO_LOCK:
            args, truth = self.case(data_key)
            log_evidence, means = self.exact(*args) if self.exact else (None, None)
        targets = {name: dict(sites) for name, sites in (("mse", truth), ("mse_to_exact", means)) if sites}
        inputs = jax.device_put((filter_key, targets), device)
        rows = [
            jax.device_get(self._compiled(inputs, args, dict(self.model_kwargs), measure=measure))
            for measure in self.measures.values()
        ]
        scores = {name: np.stack([row[name] for row in rows]).astype(float) for name in rows[0]}
        failed_step = scores.pop("failed_step")
        stalled = ", or max_stages was reached," if isinstance(self.template, TemperedSMC) else ""
        for measure, threshold, replicate in np.argwhere(failed_step >= 0)[:1]:
            raise ValueError(
                f"the weights became NaN or all zero{stalled} at step {failed_step[measure, threshold, replicate]:.0f} "
                f"of run {index}, with {list(self.measures)[measure]} at threshold {self.thresholds[threshold]:g}; "
                f"{type(self.template).__name__}.run names the cause"
            )
        if log_evidence is not None:
            estimates = [name for name in scores if name.endswith("log_evidence")]
            scores |= {f"{name}_mse": (scores[name] - float(log_evidence)) ** 2 for name in estimates}
        return scores

    @cached_property
    def _compiled(self) -> Compiled:
        return self.template._compile(self._scores)

    def _scores(self, inputs: Any, args: tuple, kwargs: dict, *, measure: Measure) -> dict[str, Array]:
        key, targets = inputs

        def score(replicate: Array, threshold: Array) -> dict[str, Array]:
            sampler = replace(self.template, criterion=Criterion(measure, threshold))
            result = sampler.run(jax.random.fold_in(key, replicate), *args, **kwargs)
            means, own = (result.filtered_mean, {}) if isinstance(result, FilterResult) else _of_tempering(result)
            return {
                "resampling_rate": result.history.resampled.sum() / result.num_steps,
                "log_evidence": result.log_evidence,
                "failed_step": result.failed_step,
                **own,
                **{name: _mean_squared_error(means, sites) for name, sites in targets.items()},
            }

        count = len(self.thresholds)
        batches = min(-(-count * self.template.num_particles // _PARTICLES_AT_A_TIME), count)
        grid = np.pad(self.thresholds, (0, -count % batches)).reshape(batches, -1)

        def replicate_scores(replicate: Array) -> Any:
            if isinstance(self.template, TemperedSMC):  # a batch would wait for its longest run
                return jax.lax.map(partial(score, replicate), jnp.asarray(self.thresholds))
            return jax.lax.map(jax.vmap(partial(score, replicate)), jnp.asarray(grid))

        scores = jax.lax.map(replicate_scores, jnp.arange(self.replicates))
        return jax.tree.map(lambda leaf: leaf.reshape(self.replicates, -1)[:, :count].T, scores)


def _of_tempering(result: SMCResult) -> tuple[Sites, dict[str, Array]]:
    """The posterior means, and the scores that only tempering has."""
    weights = jax.nn.softmax(result.log_weights)
    return jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), result.samples), {
        "evaluations": result.signals["num_evaluations"],
        "stages": result.num_steps,
        "path_log_evidence": result.signals["path_log_evidence"],
    }


def _mean_squared_error(estimates: Sites, targets: Sites) -> Array:
    for name, target in targets.items():
        if name not in estimates or estimates[name].shape != target.shape:
            shapes = {site: values.shape for site, values in estimates.items()}
            raise ValueError(f"the true {name!r} has shape {target.shape}, but the sampler estimates {shapes}")
    return jnp.concatenate([((estimates[name] - x) ** 2).ravel() for name, x in targets.items()]).mean()


def sorted_thresholds(thresholds: Sequence[float] | Array) -> np.ndarray:
    grid = np.unique(np.asarray(thresholds, float))
    if grid.size == 0 or not np.all((grid >= 0) & (grid <= 1)):
        raise ValueError(f"thresholds must be one or more shares of N between 0 and 1, got {thresholds}")
    return grid
