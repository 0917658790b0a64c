"""Interleaved timing."""

import time

import jax
import numpy as np


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(title, contenders, work, unit, repeats=11):
    """Print each contender's time per ``work`` and its ratio to the first: median (least to most)."""
    first_calls = [seconds(call) for call in contenders.values()]
    times = np.array([[seconds(call) for call in contenders.values()] for _ in range(repeats)]) / work
    ratios = times / times[:, :1]
    print(f"\n{title}\n\n| | first call, s | {unit} | time ratio |\n|---|---|---|---|")
    for name, first, column, ratio in zip(contenders, first_calls, times.T, ratios.T, strict=True):
        spread = f"{np.median(ratio):.2f} ({ratio.min():.2f} to {ratio.max():.2f})"
        print(f"| {name} | {first:.2f} | {np.median(column):.3g} | {spread} |", flush=True)
