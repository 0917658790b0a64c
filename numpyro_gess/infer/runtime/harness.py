"""What happens around every ``.run``: checking settings, compiling, progress, warnings and failure."""

from __future__ import annotations

import operator
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array, is_key, own_checks, warn
from numpyro_gess.draws.counters import as_key
from numpyro_gess.infer.model.guides import guide_setup
from numpyro_gess.infer.model.site_record import Program
from numpyro_gess.infer.model.traced import any_index, trace
from numpyro_gess.infer.runtime import batches, cores, devices, failures, memory
from numpyro_gess.infer.runtime.compilation.compiled import CAPACITY, Compiled, has_tracers, hash_of_tracers, is_staging
from numpyro_gess.infer.runtime.driving import identity, loops
from numpyro_gess.infer.runtime.driving.checkpoints import Checkpoint
from numpyro_gess.infer.runtime.driving.progress import Bar
from numpyro_gess.infer.runtime.driving.segments import Driver
from numpyro_gess.stats.read.groups import INPUTS

_BYTES_IN_A_BLOCK = 2**22  # small runs share a call from the host, and their states are copied at each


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
    """One call of ``.run``, as the compiled part sees it.

    If the host drives it, the program takes a block of the runs from number ``first`` on, and ``workers`` threads
    take such blocks. Under ``jit`` or ``vmap``, ``workers`` is 0.
    """

    key: Array
    model: Program
    guide: Program | None
    inputs: Any
    num_runs: int
    first: Array
    workers: int

    def omits_nan(self, nan_policy: str) -> bool:
        """Outside ``jit`` the draws of NaN weight are omitted in any case, and judged once they are known."""
        return nan_policy == "omit" or self.workers > 0

    def of_run(self, tree: Any, index: Array) -> Any:
        """One run's part of what :meth:`map_runs` gave earlier."""
        return tree if self.num_runs == 1 else jax.tree.map(lambda leaf: leaf[index], tree)

    def driven(self, work: Any) -> Any:
        """A loop's outcome, or the loop paused for the host."""
        return loops.paused(work) if self.workers else loops.at_once(work)

    def map_runs(self, run: Callable[[Array, Array], Any]) -> Any:
        """``run(key, index)`` gives an outcome or a loop. Several runs gain a leading axis."""

        def numbered(index: Array) -> Any:
            return self.driven(run(jax.random.fold_in(self.key, index), index))

        if self.num_runs == 1:
            return numbered(jnp.zeros((), int))
        one, block = trace(numbered, any_index()), self.num_runs
        size = memory.size_of(loops.outcome_of(one.shapes))
        memory.require_memory(size * self.num_runs, f"{self.num_runs:,} runs", "use fewer")
        if self.workers:
            most = max(_BYTES_IN_A_BLOCK // memory.size_of(one.shapes), 1) * jax.device_count()
            rounds = -(-self.num_runs // (most * self.workers))
            block = batches.evened(self.num_runs, -(-self.num_runs // (rounds * self.workers)))[1]
        each = one if jax.device_count() == 1 else numbered  # a trace holds only where its arrays were placed
        return devices.map_indices(
            lambda place: each(jnp.minimum(self.first + place, self.num_runs - 1)), block, spread=self.workers > 0
        )


class Sampler:
    """The base of a frozen dataclass with these fields, which gives ``_sample`` and calls ``_launch`` in ``run``."""

    model: Callable[..., Any]
    params: Mapping[str, Any] | None
    num_runs: int
    progress_bar: bool | None
    _description: ClassVar[str]
    _maps_runs: ClassVar[bool] = True
    _guides_itself: ClassVar[bool] = False
    _programs_kept: ClassVar[int] = CAPACITY

    def __getstate__(self) -> dict[str, Any]:
        """The settings, without what has been compiled."""
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def _sample(self, job: Job, **options: Any) -> Any:
        """The algorithm, in JAX. It must raise nothing that depends on values: a failed run has no finite evidence."""
        raise NotImplementedError

    def _failure(self, outcome: Outcome, where: str) -> ValueError:
        """The error for the ``outcome`` of one failed run."""
        return failures.failure(outcome.faults, where, can_omit=hasattr(self, "nan_policy"))

    def _check_settings(self, *counts: str) -> None:
        check_counts(**{name: getattr(self, name) for name in (*counts, "num_runs")})
        failures.check_nan_policy(getattr(self, "nan_policy", "raise"))
        failures.warn_if_jax_deadlocks()
        if isinstance(guide := getattr(self, "guide", None), str) and not self._guides_itself:
            raise TypeError(f"guide must be a function or an autoguide, got {guide!r}; only filters guide themselves")
        if self.params is not None and not isinstance(self.params, Mapping):
            raise TypeError(f"params must be a dict, such as svi_result.params; got {type(self.params).__name__}")

    def _bar(self) -> Bar:
        return Bar(self.progress_bar, self._description)

    def _checkpoint(
        self, key: Array, args: tuple, kwargs: dict, earlier: Any = None, suffix: str = ""
    ) -> Checkpoint | None:
        if (path := getattr(self, "checkpoint", None)) is None:
            return None
        if is_staging() or has_tracers((key, self.params, args, kwargs, earlier)):
            raise ValueError("under jit or vmap a run is one program, which cannot write a checkpoint")
        return Checkpoint(
            os.fspath(path) + suffix,
            identity.of_call(type(self).__name__, self.__getstate__(), key, args, kwargs, earlier),
        )

    def _launch(
        self,
        key: Array,
        args: tuple,
        kwargs: dict,
        inputs: Any = None,
        *,
        bar: Bar | None = None,
        checkpoint: Checkpoint | None = None,
        pilot: str | None = None,
        **options: Any,
    ) -> Outcome:
        """Run ``_sample``, compiled once for each of its ``options``. ``inputs`` are traced.

        Several launches may share a ``bar``. A ``pilot`` takes only the first block of runs, and the bar shows that
        text instead of its progress.
        """
        if bar is None:
            with self._bar() as bar:
                return self._launch(key, args, kwargs, inputs, bar=bar, checkpoint=checkpoint, **options)
        key, params = as_key(key), dict(self.params or {})
        eager = not is_staging() and not has_tracers((key, params, inputs, args, kwargs))
        if eager:
            bar.say("starting")
        given = key, params, guide_setup.prepare(self._guide, params, args, kwargs, eager), inputs
        has_runs = self.num_runs > 1 and self._maps_runs
        workers = min(cores.available(), self.num_runs) if has_runs and jax.device_count() == 1 else 1
        with own_checks():
            start = self._compiled.bound((given, 0), args, kwargs, workers=workers if eager else 0, **options)
            if eager and not start.holds_tracers:
                block = len(jax.tree.leaves(start.shapes)[0]) if has_runs else None
                driver = Driver(self._compiled.executables, block, bar, checkpoint, pilot)
                bar.say("starting" if start.is_ready else "compiling")
                start.start_compiling((given, 0))
                driver.prepare(start.shapes)
                firsts = range(0, self.num_runs if block and not pilot else 1, block or 1)
                outcomes = driver.outcomes(lambda first: start((given, first)), firsts, workers)
                return _gathered(outcomes, self.num_runs) if has_runs else outcomes[0]
            outcome = (self._compiled.bound((given, 0), args, kwargs, workers=0, **options) if eager else start)(
                (given, 0)
            )
        outcome = _gathered([outcome], self.num_runs) if has_runs else outcome
        if not has_tracers(outcome.result.log_evidence):
            return outcome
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
        """The user's program, if there is one."""
        return None if isinstance(guide := getattr(self, "guide", None), str) else guide

    @cached_property
    def _compiled(self) -> Compiled:
        return self._compile(self._start)

    def _compile(self, fn: Callable[..., Any]) -> Compiled:
        """``fn`` of this sampler's model arguments, compiled as seldom as they allow."""
        programs = [program for program in (self.model, self._guide) if program is not None]
        return Compiled(fn, programs, dict(self.params or {}), self._programs_kept)

    def _start(self, traced: Any, args: tuple, kwargs: dict, *, workers: int, **options: Any) -> Any:
        (key, params, laplace, inputs), first = traced
        model = Program(self.model, args, kwargs, params)
        guide = None if self._guide is None else guide_setup.with_gaussian(self._guide, laplace)
        proposal = None if guide is None else Program(guide, args, kwargs, params, is_guide=True)
        with jax.default_matmul_precision("highest"):  # in a GPU's default, a map and its inverse would disagree
            return self._sample(Job(key, model, proposal, inputs, self.num_runs, first, workers), **options)


def _gathered(blocks: list[Outcome], num_runs: int) -> Outcome:
    """All runs along one axis, but for the data that they share."""
    xp: Any = jnp if is_staging() or has_tracers(blocks) else np  # JAX would compile for each shape
    observed = jax.tree.map(lambda leaf: xp.asarray(leaf)[0], blocks[0].result.observed)
    runs = [block._replace(result=replace(block.result, observed={})) for block in blocks]
    whole = runs[0] if len(runs) == 1 else jax.tree.map(lambda *leaves: _joined(xp, leaves)[:num_runs], *runs)
    whole = whole._replace(result=replace(whole.result, observed=observed))
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), whole)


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
        if count is None and name in ("batch_size", "num_moves", "num_state_particles", "lag"):
            continue
        if isinstance(count, bool) or not hasattr(count, "__index__"):
            raise TypeError(f"{name} must be an integer, got {count!r}")
        if operator.index(count) < 1:
            raise ValueError(f"{name} must be at least 1, got {count}")
