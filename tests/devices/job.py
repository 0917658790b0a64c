"""Prints results as JSON: ``python -m tests.devices.job DEVICES [PORT PROCESS]``."""

import json
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import numpyro_gess as ng
from tests.infer import linear


def main(devices, port=None, process=None):
    jax.config.update("jax_num_cpu_devices", devices)
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
    key, model, y = jax.random.key(0), linear.model, linear.Y
    results = {
        "importance": ng.ImportanceSampler(model, num_samples=101, batch_size=20).run(key, y),
        "filter": ng.ParticleFilter(model, num_particles=30, num_runs=5).run(key, y),
        "tempering": ng.TemperedSMC(model, num_particles=30, num_runs=3, num_moves=1, move="random_walk").run(key, y),
    }
    numbers = {name: np.asarray(result.log_weights).tolist() for name, result in results.items()}
    numbers["summary"] = ng.summary(results["filter"], round_to="none")["mean"].tolist()
    numbers["resampled"] = np.asarray(results["importance"].resample(key, 5)["x"]).tolist()
    sweep = ng.compare_criteria(model, key, y, num_particles=30, measures="kish", thresholds=[0.2, 0.7], num_runs=5)
    numbers["sweep"] = sweep.log_evidence_var_by_run.values.tolist()

    log_weights, names = (
        np.random.default_rng(0).normal(size=1200).astype(np.float32),
        ["kish", "inv_max", "sqrt", "l1", "per", "P(3)"],
    )
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("draws",)), PartitionSpec("draws"))
    sharded = jax.make_array_from_callback(log_weights.shape, sharding, log_weights.__getitem__)
    numbers["gess"] = [float(value) for value in ng.gess(sharded, names).values()]
    program = jax.jit(lambda x: ng.gess(x, names)).lower(sharded).compile().as_text()
    facts = {"gathers": "all-gather" in program, "devices": len(results["filter"].log_weights.sharding.device_set)}
    print(json.dumps({"numbers": numbers, **facts}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
