"""What happens around every ``.run``: checking settings, compiling, progress, warnings and failure."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array, is_key, warn
from numpyro_gess.draws.counters import as_key
from numpyro_gess.infer.model.guides import guide_setup
from numpyro_gess.infer.model.site_record import Program
from numpyro_gess.infer.runtime import batches, cores, devices, failures, progress
from numpyro_gess.infer.runtime.compilation.compiled import CAPACITY, Compiled, has_tracers, hash_of_tracers, is_staging
from numpyro_gess.stats.read.groups import INPUTS


class Outcome(NamedTuple):
    """What a sampler's compiled part returns.

    ``faults`` holds the shares of unusable weights by site, for the error. ``alerts`` maps the text of a warning,
    with ``%g`` for its numbers, to ``[whether it applies, *numbers]``. ``extra`` is the sampler's own.
    """

    result: Any
    faults: Any
    alerts: dict[str, Array]
    extra: Any = None


@dataclass(frozen=True)
class Job:
    """One call of ``.run``, as the compiled part sees it. ``bar`` is None where no progress is shown.

    The program takes ``share`` of the runs, from number ``first`` on. Other cores take the others.
    """

    key: Array
    model: Program
    guide: Program | None
    inputs: Any
    num_runs: int
    first: Array
    share: int
    spread: bool
    bar: Array | None

    def omits_nan(self, nan_policy: str) -> bool:
        """Outside ``jit`` the draws of NaN weight are omitted in any case, and judged once they are known."""
        return nan_policy == "omit" or self.spread

    def of_run(self, tree: Any, index: Array) -> Any:
        """One run's part of what :meth:`map_runs` gave earlier."""
        return tree if self.num_runs == 1 else jax.tree.map(lambda leaf: leaf[index], tree)

    def map_runs(self, run: Callable[[Array, Array], Outcome]) -> Outcome:
        """``run(key, index)`` for each run. Several gain a leading axis, but for the data that they share."""
        if self.num_runs == 1:
            return run(jax.random.fold_in(self.key, 0), jnp.zeros((), int))

        def numbered(place: Array) -> Outcome:
            index = jnp.minimum(self.first + place, self.num_runs - 1)
            return run(jax.random.fold_in(self.key, index), index)

        runs = devices.map_indices(numbered, self.share, spread=self.spread)
        observed = jax.tree.map(lambda leaf: leaf[0], runs.result.observed)
        return runs._replace(result=replace(runs.result, observed=observed))


class Sampler:
    """The base of a frozen dataclass with these fields, which gives ``_sample`` and calls ``_launch`` in ``run``."""

    model: Callable[..., Any]
    params: Mapping[str, Any] | None
    num_runs: int
    progress_bar: bool | None
    _description: ClassVar[str]
    _maps_runs: ClassVar[bool] = True
    _programs_kept: ClassVar[int] = CAPACITY

    def _sample(self, job: Job, **options: Any) -> Outcome:
        """The algorithm, in JAX. It must raise nothing that depends on values: a failed run has no finite evidence."""
        raise NotImplementedError

    def _failure(self, outcome: Outcome, where: str) -> ValueError:
        """The error for the ``outcome`` of one failed run."""
        return failures.failure(outcome.faults, where, can_omit=hasattr(self, "nan_policy"))

    def _check_settings(self, *counts: str) -> None:
        check_counts(**{name: getattr(self, name) for name in (*counts, "num_runs")})
        failures.check_nan_policy(getattr(self, "nan_policy", "raise"))
        failures.warn_if_jax_deadlocks()
        if self.params is not None and not isinstance(self.params, Mapping):
            raise TypeError(f"params must be a dict, such as svi_result.params; got {type(self.params).__name__}")

    def _launch(
        self, key: Array, args: tuple, kwargs: dict, inputs: Any = None, shows_progress: bool = True, **options: Any
    ) -> Outcome:
        """Run ``_sample``, compiled once for each of its ``options``. ``inputs`` are traced."""
        key, params = as_key(key), dict(self.params or {})
        eager = not is_staging() and not has_tracers((key, params, inputs, args, kwargs))
        laplace = guide_setup.prepare(self._guide, params, args, kwargs, eager)
        setting = self.progress_bar if eager and shows_progress else False
        is_alone = eager and self.num_runs > 1 and self._maps_runs and jax.device_count() == 1
        parts, share = batches.evened(self.num_runs, -(-self.num_runs // (cores.available() if is_alone else 1)))
        with progress.showing(setting, self._description, self.num_runs) as bar:
            traced = [
                (key, params, laplace, inputs, i * share, None if setting is False else bar) for i in range(parts)
            ]
            outcomes = self._compiled.side_by_side(traced, args, kwargs, share=share, spread=eager, **options)
            outcome = _gathered(outcomes, self.num_runs)
            if not has_tracers(outcome.result.log_evidence):
                return jax.block_until_ready(outcome)
        # Under vmap the result looks like several runs, which may be pooled only if they had the same inputs.
        inputs_hash = jnp.full(
            outcome.result.log_evidence.shape, hash_of_tracers((params, args, kwargs, outcome.result.observed))
        )
        return outcome._replace(result=replace(outcome.result, signals={**outcome.result.signals, INPUTS: inputs_hash}))

    def _failed_run(self, outcome: Outcome) -> int | None:
        """The first run without a result. One that lost all its weight is an estimate of 0, if another lived."""
        if has_tracers(outcome.result.log_evidence):
            return None
        log_evidence = np.reshape(np.asarray(outcome.result.log_evidence), -1)
        failed = np.isnan(log_evidence) if np.isfinite(log_evidence).any() else ~np.isfinite(log_evidence)
        return int(failed.argmax()) if failed.any() else None

    def _settle(self, outcome: Outcome) -> Any:
        """The result, once whatever calls for an error or a warning has had it. Under ``jit`` nothing can."""
        if (run := self._failed_run(outcome)) is not None:
            if self.num_runs == 1:
                raise self._failure(outcome, "")
            alone = outcome._replace(result=replace(outcome.result, observed={}), alerts={})
            raise self._failure(jax.tree.map(lambda leaf: np.asarray(leaf)[run], alone), f" in run {run}")
        raise_alerts(outcome.alerts)
        log_evidence = outcome.result.log_evidence
        if self.num_runs > 1 and not has_tracers(log_evidence) and (dead := np.isneginf(log_evidence).sum()):
            warn(f"{dead} of {self.num_runs} runs lost all their weight; they count as an evidence of 0")
        return outcome.result

    @property
    def _guide(self) -> Callable[..., Any] | None:
        return getattr(self, "guide", None)

    @cached_property
    def _compiled(self) -> Compiled:
        return self._compile(self._start)

    def _compile(self, fn: Callable[..., Any]) -> Compiled:
        """``fn`` of this sampler's model arguments, compiled as seldom as they allow."""
        programs = [program for program in (self.model, self._guide) if program is not None]
        return Compiled(fn, programs, dict(self.params or {}), self._programs_kept)

    def _start(self, traced: Any, args: tuple, kwargs: dict, *, share: int, spread: bool, **options: Any) -> Outcome:
        key, params, laplace, inputs, first, bar = traced
        model = Program(self.model, args, kwargs, params)
        guide = None if self._guide is None else guide_setup.with_gaussian(self._guide, laplace)
        proposal = None if guide is None else Program(guide, args, kwargs, params, is_guide=True)
        with jax.default_matmul_precision("highest"):  # in a GPU's default, a map and its inverse would disagree
            return self._sample(Job(key, model, proposal, inputs, self.num_runs, first, share, spread, bar), **options)


def _gathered(shares: list[Outcome], num_runs: int) -> Outcome:
    if len(shares) == 1:
        return shares[0]
    xp: Any = jnp if has_tracers(shares) else np  # JAX would compile for each shape
    runs = (share._replace(result=replace(share.result, observed={})) for share in shares)
    whole = jax.device_put(jax.tree.map(lambda *leaves: _joined(xp, leaves)[:num_runs], *runs))
    return whole._replace(result=replace(whole.result, observed=shares[0].result.observed))


def _joined(xp: Any, leaves: tuple[Array, ...]) -> Array:
    return (jnp if is_key(leaves[0]) else xp).concatenate(leaves)  # NumPy has no keys


def raise_alerts(alerts: Mapping[str, Array]) -> None:
    for text, rows in () if has_tracers(alerts) else alerts.items():
        applies, *numbers = failures.first_alert(np.asarray(rows))
        if applies:
            warn(text % tuple(numbers))


def check_counts(**counts: Any) -> None:
    """Each must be a positive integer; those that a sampler can choose itself may be None."""
    for name, count in counts.items():
        if count is None and name in ("batch_size", "num_moves", "num_state_particles"):
            continue
        if isinstance(count, bool) or not hasattr(count, "__index__"):
            raise TypeError(f"{name} must be an integer, got {count!r}")
        if operator.index(count) < 1:
            raise ValueError(f"{name} must be at least 1, got {count}")
