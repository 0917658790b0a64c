"""Using all of a CPU's cores, which JAX shows as one device that runs one program at a time for each thread."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from numpyro_gess._common import enable_x64, own_checks
from numpyro_gess.infer.runtime import cgroups


def available() -> int:
    """Those that this process may use; 1 where the work goes to an accelerator."""
    if jax.default_backend() != "cpu":
        return 1
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(count, cgroups.cpu_limit()))


def in_threads(fn: Callable[[Any], Any], tasks: Sequence[Any], workers: int) -> Iterator[Any]:
    """``fn`` of each task, in order."""
    x64 = jax.config.read("jax_enable_x64")

    def work(task: Any) -> Any:
        with enable_x64(x64), own_checks():  # the settings are per thread
            return jax.block_until_ready(fn(task))

    pool = ThreadPoolExecutor(workers)
    try:
        for future in [pool.submit(work, task) for task in tasks]:
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
