"""The six measures as criteria for tempering, at equal numbers of likelihood evaluations."""

import jax
import numpy as np
import xarray as xr
from scipy import stats

import numpyro_gess as ng
from benchmarks import targets

N, RUNS = 500, 60
SPREADS = (1.5, 1.0, 0.6)  # each measure's thresholds are where it fires on Gaussian log-weights of these sds
TARGETS = {
    "regression": lambda: targets.linear(8),
    "two modes": targets.two_modes,
    "vague regression": lambda: targets.vague(columns=3),
}


def compared(target, measure):
    log_weights = np.outer(SPREADS, stats.norm.ppf((np.arange(N) + 0.5) / N))
    comparison = ng.compare_criteria(
        target.model,
        jax.random.key(0),
        sampler="tempering",
        num_particles=N,
        measures=measure,
        thresholds=ng.gess(log_weights, measure) / N,
        num_runs=RUNS,
        exact=lambda: (target.log_evidence, {}),
        progress_bar=False,
    )
    return comparison.assign_coords(threshold=np.arange(len(SPREADS), dtype=float))


def run(options):
    for name, make in TARGETS.items():
        comparison = xr.concat([compared(make(), measure) for measure in ng.measures.DEFAULT_MEASURES], "measure")
        print(f"\n{name}: evaluations per particle\n{comparison.evaluations.to_pandas().round().to_string()}")
        for score in ("path_log_evidence_mse", "log_evidence_mse"):
            table = ng.experiments.at_equal_rate(comparison, score=score).drop_vars("threshold").to_dataframe()
            print(f"\n{score}\n{table.to_string(float_format='{:.3g}'.format)}", flush=True)
