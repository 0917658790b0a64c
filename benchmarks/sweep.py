from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax.numpy as jnp
import numpy as np

import numpyro_gess as ng
from benchmarks import peers
from benchmarks.filters import KEY, series
from benchmarks.timing import race
from numpyro_gess.experiments import models

THRESHOLDS, N, RUNS, PEER_RUNS = np.linspace(0, 1, 101), 1000, 20, 1


def run(options):
    """Each peer does a twentieth of the runs; its time is per particle-step like ours."""
    y = jnp.asarray(series(3000))
    peer, name = (peers.with_smcx, "smcx") if peers.HAS_SMCX else (peers.by_hand, "hand-written scan")

    def loop(workers):
        with ThreadPoolExecutor(workers) as pool:
            return list(pool.map(lambda threshold: float(peer(KEY, y, N, threshold, "multinomial")), THRESHOLDS))

    def sweep(thresholds):
        options = {"num_particles": N, "measures": "kish", "resampler": "multinomial", "progress_bar": False}
        ng.compare_criteria(models.volatility, KEY, y, thresholds=thresholds, num_runs=RUNS, **options)

    contenders = {
        "compare_criteria, compilation included": partial(sweep, THRESHOLDS),
        "the same at thresholds that never fire": partial(sweep, THRESHOLDS / 10**4),
        f"{name} in a loop": partial(loop, 1),
        f"{name} in a loop, on two threads": partial(loop, 2),
    }
    work = np.array([RUNS, RUNS, PEER_RUNS, PEER_RUNS]) * len(THRESHOLDS) * N * len(y) / 1e9
    race(f"101 thresholds, N={N}, T={len(y)}, multinomial", contenders, work, "ns per particle-step", repeats=2)
