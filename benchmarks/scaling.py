"""Time and peak memory as each size grows tenfold, twice. Writes docs/results/scaling.png."""

import tracemalloc
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from matplotlib.figure import Figure

import numpyro_gess as ng
from benchmarks.filters import KEY, ours, series
from benchmarks.timing import seconds

FACTORS = (1, 10, 100)


def compiled(fn, data):
    executable = jax.jit(fn).lower(KEY, data).compile()
    memory = executable.memory_analysis()
    return partial(executable, KEY, data), memory.temp_size_in_bytes + memory.output_size_in_bytes


def filtering(n, length):
    return compiled(ours(n).run, jnp.asarray(series(length)))


def weighing(num_observations):
    def model(y):
        numpyro.sample("y", dist.StudentT(4, numpyro.sample("location", dist.Normal())), obs=y)

    return compiled(ng.ImportanceSampler(model, num_samples=1000).run, jax.random.normal(KEY, (num_observations,)))


def on_host(call):
    call()
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return call, peak


def run(options):
    normal = np.random.default_rng(0).standard_normal
    jobs = {
        "filter, N from 1,000 (T=300)": lambda k: filtering(1000 * k, 300),
        "filter, T from 300 (N=1,000)": lambda k: filtering(1000, 300 * k),
        "importance, data from 10,000": lambda k: weighing(10_000 * k),
        "gess, N from 100,000": lambda k: on_host(partial(ng.gess, normal(100_000 * k), ng.measures.DEFAULT_MEASURES)),
        "summary, scalars from 100": lambda k: on_host(
            partial(ng.summary, ng.from_samples(normal((4000, 100 * k)), normal(4000)))
        ),
    }
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    axes = figure.subplots(1, 2)
    print("\n| | time at 10x, 100x | peak memory at 10x, 100x |\n|---|---|---|")
    for name, job in jobs.items():
        calls, peaks = zip(*map(job, FACTORS), strict=True)
        times = np.median([[seconds(call) for call in calls] for _ in range(5)], axis=0)
        growth = [np.divide(values, values[0]) for values in (times, peaks)]
        print(f"| {name} | " + " | ".join(f"{g[1]:.1f}, {g[2]:.1f}" for g in growth) + " |")
        for ax, values in zip(axes, growth, strict=True):
            ax.loglog(FACTORS, values, marker="o", label=name)
    for ax, label in zip(axes, ("relative time", "relative peak memory"), strict=True):
        ax.plot(FACTORS, FACTORS, ":", color="0.5", label="proportional")
        ax.set(xlabel="relative size", ylabel=label)
    axes[0].legend(fontsize="small")
    figure.savefig(Path(__file__).parents[1] / "docs" / "results" / "scaling.png", dpi=100)
