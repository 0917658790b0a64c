"""The six measures as criteria for tempering, at equal numbers of likelihood evaluations."""

import jax

import numpyro_gess as ng
from benchmarks.targets import TARGETS


def run(options):
    for name, make in TARGETS.items():
        target = make()
        comparison = ng.compare_criteria(
            target.model,
            jax.random.key(0),
            sampler="tempering",
            num_particles=300,
            measures=ng.measures.DEFAULT_MEASURES,
            thresholds=[0.1, 0.3, 0.55, 0.8],
            num_runs=40,
            exact=lambda target=target: (target.log_evidence, {}),
            progress_bar=False,
        )
        print(f"\n{name}: evaluations per particle\n{comparison.evaluations.to_pandas().round().to_string()}")
        for score in ("path_log_evidence_mse", "log_evidence_mse"):
            table = ng.experiments.at_equal_rate(comparison, score=score).to_dataframe()
            print(f"\n{score}\n{table.to_string(float_format='{:.3g}'.format)}", flush=True)
