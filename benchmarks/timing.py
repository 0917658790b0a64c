"""Interleaved timing."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    answer: Any
    first_call: float
    median: float
    ratio: float


def timed(call):
    start = time.perf_counter()
    answer = jax.block_until_ready(call())
    return answer, time.perf_counter() - start


def seconds(call):
    return timed(call)[1]


def race(title, contenders, work, unit, repeats=11, patience=np.inf):
    """Print each contender's time per ``work`` and its ratio to the first: median (least to most).

    A contender drops out once its turns have taken ``patience`` seconds. Return a ``Timing`` for each name.
    """
    first_calls = [timed(call) for call in contenders.values()]
    times = np.full((repeats, len(contenders)), np.nan)
    for turn in times:
        for i, call in enumerate(contenders.values()):
            if i == 0 or np.nansum(times[:, i]) < patience:
                turn[i] = seconds(call)
    times /= work
    print(f"\n{title}\n\n| | first call, s | {unit} | time ratio |\n|---|---|---|---|")
    timings = {}
    for name, (answer, first), column in zip(contenders, first_calls, times.T, strict=True):
        ratios = (column / times[:, 0])[~np.isnan(column)]
        timings[name] = timing = Timing(answer, first, np.nanmedian(column), np.median(ratios))
        turns = f", {len(ratios)} of {repeats} turns" if len(ratios) < repeats else ""
        spread = f"{timing.ratio:.2f} ({ratios.min():.2f} to {ratios.max():.2f}{turns})"
        print(f"| {name} | {first:.2f} | {timing.median:.3g} | {spread} |", flush=True)
    return timings


def race_to_error(title, contenders, squared_errors, runs):
    """Print each contender's time times mean squared error, over the first's, with a bootstrap interval.

    A contender takes a key, and ``squared_errors`` maps its answer to a dict of them.
    """
    rows = []
    for key in jax.random.split(jax.random.key(0), runs + 1):
        for call in contenders.values():
            start = time.perf_counter()
            answer = np.asarray(call(key), float)
            rows.append([time.perf_counter() - start, *(errors := squared_errors(answer)).values()])
    first, *later = np.reshape(rows, (runs + 1, len(contenders), -1))
    means = np.array(later)[np.random.default_rng(0).integers(runs, size=(2000, runs))].mean(1)
    costs = means[..., :1] * means[..., 1:]
    low, middle, high = np.quantile(costs / costs[:, :1], [0.025, 0.5, 0.975], axis=0)
    columns = "".join(f" RMSE of {name} | time for equal error, ratio (95%) |" for name in errors)
    print(f"\n{title}\n\n| | first call, s | s per run |{columns}\n{'|---' * (3 + 2 * len(errors))}|")
    for i, (name, (seconds, *squares)) in enumerate(zip(contenders, np.mean(later, 0), strict=True)):
        cells = [
            f"{x**0.5:.3f} | {middle[i, j]:.3g} ({low[i, j]:.3g} to {high[i, j]:.3g})" for j, x in enumerate(squares)
        ]
        print(f"| {name} | {first[i, 0]:.1f} | {seconds:.3f} | {' | '.join(cells)} |", flush=True)
