"""One observation at a time, and many runs at once."""

import resource
from functools import partial

import jax
import numpy as np

import numpyro_gess as ng
from benchmarks.filters import KEY, ours, series
from benchmarks.problems.tuning import learning
from benchmarks.timing import race, seconds, timed
from numpyro_gess.experiments import models
from numpyro_gess.infer.runtime import cores

CALLS, BLOCK = 100_000, 10_000


def extending():
    y, sampler = np.resize(series(1000), (CALLS, 1)), ours(1000)
    result = sampler.extend(sampler.run(KEY, y[0]), KEY, y[0])
    print("\n| calls | extend, ms | over a one-step run | peak memory, MB |\n|---|---|---|---|")
    for start in range(0, CALLS, BLOCK):
        extends, runs = [], []
        for t in range(start, start + BLOCK):
            result, duration = timed(partial(sampler.extend, result, KEY, y[t]))
            extends.append(duration)
            runs += [seconds(partial(sampler.run, KEY, y[t]))] if t % 20 == 0 else []
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        middle = np.median(extends)
        print(f"| {start + BLOCK:,} | {1e3 * middle:.2f} | {middle / np.median(runs):.2f} | {peak:.0f} |", flush=True)


def on_cores(count, call):
    """XLA may still spread one operation, as it does for a single run."""
    available, cores.available = cores.available, lambda: count
    try:
        return jax.device_get(call().log_evidence)
    finally:
        cores.available = available


def run(options):
    extending()
    quiet = {"progress_bar": False}
    calls = {
        "filter, 64 runs": partial(
            ng.ParticleFilter(models.volatility, num_particles=1000, num_runs=64, **quiet).run, KEY, series(500)
        ),
        "SMC2, 4 runs": partial(
            ng.SMC2(learning.level, num_particles=300, num_runs=4, **quiet).run, KEY, learning.level_data(60)
        ),
    }
    for title, call in calls.items():
        contenders = {f"{count} at a time": partial(on_cores, count, call) for count in (cores.available(), 1)}
        together, in_turn = (timing.answer for timing in race(title, contenders, 1, "s", repeats=7).values())
        print(f"\nThe log-evidences differ by at most {abs(together - in_turn).max():.1g}")
