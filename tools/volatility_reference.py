"""Simulate ``tests/experiments/volatility_reference.csv`` in plain NumPy, without the package.

The paper's section 6.3: a bootstrap filter with multinomial resampling on the stochastic volatility
model, from x_0 = 0. The error is that of the weighted mean before resampling. Within a run, all
criteria see the same data and the same noise.

    python -m tools.volatility_reference --runs 700 > table.csv
    python -m tools.volatility_reference --runs 100 --check
"""

from __future__ import annotations

import argparse
import csv
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

REFERENCE = Path(__file__).parents[1] / "tests" / "experiments" / "volatility_reference.csv"
PERSISTENCE, OBSERVATION_VARIANCE = 0.99, 0.5  # the state's shocks have variance 1
LENGTH, NUM_PARTICLES = 3000, 1000
ROUNDING = 5e-5  # of the file's four decimals
SIGMAS = 4.5

Criterion = tuple[str, float]  # measure, and threshold as a share of N


class Row(NamedTuple):
    measure: str
    threshold: float
    resampling_rate: float
    resampling_rate_se: float
    mse: float
    mse_se: float


def read_reference() -> dict[Criterion, Row]:
    _, *lines = csv.reader(REFERENCE.read_text().splitlines())
    rows = [Row(measure, *map(float, numbers)) for measure, *numbers in lines]
    return {(row.measure, row.threshold): row for row in rows}


def one_run(rng: np.random.Generator, criteria: Sequence[Criterion]) -> tuple[np.ndarray, np.ndarray]:
    """Each criterion's resampling rate and mean squared error on one new series."""
    is_kish = np.array([{"kish": True, "inv_max": False}[measure] for measure, _ in criteria])
    limits = NUM_PARTICLES * np.array([threshold for _, threshold in criteria])
    particles, log_weights = np.zeros((2, len(criteria), NUM_PARTICLES))
    resamplings, squared_errors = np.zeros((2, len(criteria)))
    state = 0.0
    for _ in range(LENGTH):
        state = PERSISTENCE * state + rng.normal()
        y = np.exp(state / 2) * rng.normal(0, np.sqrt(OBSERVATION_VARIANCE))

        particles = PERSISTENCE * particles + rng.normal(size=NUM_PARTICLES)
        log_weights -= (particles + y**2 / OBSERVATION_VARIANCE * np.exp(-particles)) / 2
        log_weights -= log_weights.max(axis=1, keepdims=True)
        weights = np.exp(log_weights)
        weights /= weights.sum(axis=1, keepdims=True)
        squared_errors += ((weights * particles).sum(axis=1) - state) ** 2

        fires = 1 / np.where(is_kish, (weights**2).sum(axis=1), weights.max(axis=1)) <= limits
        uniforms = np.sort(rng.random(NUM_PARTICLES))
        for row in np.flatnonzero(fires):
            cumulative = weights[row].cumsum()
            particles[row] = particles[row, np.searchsorted(cumulative, uniforms * cumulative[-1])]
        log_weights[fires] = 0
        resamplings += fires
    return resamplings / LENGTH, squared_errors / LENGTH


def simulate(criteria: Sequence[Criterion], runs: int, seed: int = 0) -> list[Row]:
    scores = np.array([one_run(np.random.default_rng([seed, run]), criteria) for run in range(runs)])
    (rate, mse), (rate_se, mse_se) = scores.mean(axis=0), scores.std(axis=0, ddof=1) / np.sqrt(runs)
    return [Row(*criterion, rate[i], rate_se[i], mse[i], mse_se[i]) for i, criterion in enumerate(criteria)]


def distance(row: Row, reference: Row, score: str) -> float:
    """The gap in ``score`` that rounding does not explain, in standard errors of the difference."""
    gap = abs(getattr(row, score) - getattr(reference, score)) - ROUNDING
    error = np.hypot(getattr(row, f"{score}_se"), getattr(reference, f"{score}_se"))
    return 0.0 if gap <= 0 else float(gap / error)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=700)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--check", action="store_true", help="also compare the table with the stored one")
    options = parser.parse_args(argv)
    reference = read_reference()
    rows = simulate(list(reference), options.runs, options.seed)
    print(",".join(Row._fields))
    for row in rows:
        print("{},{:g},{:.4f},{:.5f},{:.4f},{:.4f}".format(*row))
    if not options.check:
        return 0
    largest = {
        score: np.max([distance(row, stored, score) for row, stored in zip(rows, reference.values(), strict=True)])
        for score in ("resampling_rate", "mse")
    }
    for score, sigmas in largest.items():
        print(f"{score}: the largest gap is {sigmas:.1f} standard errors", file=sys.stderr)
    return 0 if all(sigmas < SIGMAS for sigmas in largest.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
