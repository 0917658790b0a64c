"""The host's side of a paused loop: it takes segments of a fraction of a second, between which Ctrl-C can act."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from numpyro_gess.infer.runtime import cores, devices
from numpyro_gess.infer.runtime.compilation.executables import Executables
from numpyro_gess.infer.runtime.driving.checkpoints import Checkpoint
from numpyro_gess.infer.runtime.driving.loops import BUDGET, Paused, Status
from numpyro_gess.infer.runtime.driving.progress import Bar

_SECONDS, _MOST_GROWTH = 0.25, 16


class _Programs:
    """A loop's segment and its finish, for a ``block`` of runs along a leading axis, or for one if that is None.

    Both start to compile at once, on other cores. ``budget`` is the cost that fills a segment, as last measured.
    """

    def __init__(self, executables: Executables, like: Paused, block: int | None) -> None:
        code, constants, state = like.code, like.constants, jax.tree.leaves(like.state)

        def over_runs(fn: Callable[..., Any], *rows: Any) -> Any:
            return fn(*rows) if block is None else devices.map_rows(fn, rows)

        def advanced(constants: Any, state: Any, budget: Any) -> Any:
            return over_runs(partial(code.advanced, budget=budget), constants, state)

        def finished(constants: Any, state: Any) -> Any:
            return jax.tree.leaves(over_runs(code.finished, constants, state))

        self.segment = executables.of(advanced, code.segment.jaxpr, donated=(1,))
        self.finish = executables.of(finished, code.finish.jaxpr)
        self.finished_structure = jax.tree.structure(code.finish.shapes)
        self.budget = 1.0
        if jax.device_count() == 1 or block is None:  # else the arrays' places are not known yet
            self.segment.start(constants, state, BUDGET)
            self.finish.start(constants, state)


class Driver:
    """Takes blocks of runs to their outcomes, with a core for each. The bar names a ``pilot``, and stands still."""

    def __init__(
        self, executables: Executables, block: int | None, bar: Bar, checkpoint: Checkpoint | None, pilot: str | None
    ) -> None:
        self._activity = pilot or ""
        self._executables, self._block, self._bar, self._checkpoint = executables, block, bar, checkpoint
        self._lock = threading.Lock()
        self._error: BaseException | None = None

    def prepare(self, like: Any) -> None:
        """Start to compile a loop, of which the shapes are enough."""
        with self._lock:
            if isinstance(like, Paused) and like.code.programs is None:
                like.code.programs = _Programs(self._executables, like, self._block)

    def outcomes(self, start: Callable[[int], Any], firsts: range, workers: int) -> list[Any]:
        """``start`` takes the number of a block's first run, and gives its outcome or its paused loop."""
        self._shares = dict.fromkeys(firsts, 0.0)
        if min(len(firsts), workers) == 1:
            return [self._outcome(start(first), first) for first in firsts]

        def stopping_all_if_it_fails(task: Callable[..., Any], *args: Any) -> Any:
            try:
                return task(*args)
            except BaseException as error:
                self._error = self._error or error
                raise

        one = partial(stopping_all_if_it_fails, lambda first: self._outcome(start(first), first))
        return stopping_all_if_it_fails(list, cores.in_threads(one, firsts, workers))

    def _outcome(self, work: Any, first: int) -> Any:
        while isinstance(work, Paused):
            self.prepare(work)
            programs = work.code.programs
            state = self._last_state(programs, work, first)
            self._bar.say(self._activity if programs.finish.is_ready else "compiling")
            work = jax.tree.unflatten(programs.finished_structure, programs.finish(work.constants, state))
        return jax.block_until_ready(work)

    def _last_state(self, programs: _Programs, loop: Paused, first: int) -> list[Any]:
        runs = None if self._block is None else range(first, first + self._block)
        state = self._checkpoint.resumed(loop, runs) if self._checkpoint else jax.tree.leaves(loop.state)
        programs.segment.wait()
        self._bar.say(self._activity)
        goes_on = True
        while goes_on:
            if self._error:
                raise self._error
            began, budget = time.perf_counter(), programs.budget
            state, report = programs.segment(loop.constants, state, np.float32(budget))
            status = Status(*np.asarray(report).reshape(-1, 3).T)
            seconds, goes_on = time.perf_counter() - began, status.goes_on.any()
            if jax.process_count() > 1:  # all must take the same segments
                seconds = float(multihost_utils.broadcast_one_to_all(np.float32(seconds)))
            if spent := float(status.spent.max()):
                programs.budget = min(spent * _SECONDS / seconds, max(budget, _MOST_GROWTH * spent))
            self._shares[first] = float(status.share.mean())
            if not self._activity:
                self._bar.reach(sum(self._shares.values()) / len(self._shares))
            if self._checkpoint:
                self._checkpoint.offer(state, runs, is_last=not goes_on)
        return state
