"""The runs behind the saved pickles. ``python -m tests.released.models FILE`` writes one, with any release."""

import pickle
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

import numpyro_gess as ng

Y = np.array([0.9, -0.4, 0.3, 1.9, 1.1, -0.6])


def level(y):
    offset = numpyro.sample("offset", dist.Normal(0, 0.3))

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(0.8 * x, 0.7))
        numpyro.sample("y", dist.Normal(x + offset, 0.9), obs=y_t)
        return x, None

    scan(step, 0.4, y)


def guide(y):
    scan(lambda x, y_t: (numpyro.sample("x", dist.Normal(0.6 * x + 0.3 * y_t, 0.8)), None), 0.4, y)


def rate(shape=2.0):
    numpyro.sample("count", dist.Poisson(numpyro.sample("rate", dist.Gamma(shape, 1.0))), obs=3)


FILTERS = {
    "filter": ng.ParticleFilter(level, num_particles=400),
    "guided paths": ng.ParticleFilter(level, guide, num_particles=300, keep_paths=True, num_runs=2),
}


def results():
    key = jax.random.key(0)
    importance = ng.ImportanceSampler(rate, num_samples=300).run(key)
    return {
        "importance": importance,
        "reweight": ng.reweight(importance.resample(key), rate, lambda: rate(3.0)),
        "external": ng.from_samples({"x": np.arange(200.0)}, -np.arange(200) / 150),
        "tempering": ng.TemperedSMC(rate, num_particles=300).run(key),
        **{name: sampler.run(key, Y[:4]) for name, sampler in FILTERS.items()},
    }


if __name__ == "__main__":
    made = results()
    means = {name: ng.summary(result, round_to="none")["mean"].tolist() for name, result in made.items()}
    with open(sys.argv[1], "wb") as file:
        pickle.dump({"results": made, "means": means, "diagnosis": ng.diagnose(made["filter"])}, file, protocol=4)
