"""The runs behind the saved results. ``python -m tests.released.models STEM`` saves them, with any release."""

import functools
import json
import pickle
import sys
from pathlib import Path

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
LEARNS = hasattr(ng, "SMC2")  # 0.1.0 has no SMC2, PMMH, update, smooth or log_likelihood
if LEARNS:
    FILTERS["SMC2"] = ng.SMC2(level, num_particles=100)
    FILTERS["guided SMC2"] = ng.SMC2(level, guide, num_particles=80, num_state_particles=8, num_runs=2)


def chain():
    return numpyro.infer.MCMC(ng.PMMH(level, num_particles=30), num_warmup=300, num_samples=3000, progress_bar=False)


def results(key):
    importance = ng.ImportanceSampler(rate, num_samples=300).run(key)
    tempering = ng.TemperedSMC(rate, num_particles=300)
    made = {
        "importance": importance,
        "reweight": ng.reweight(importance.resample(key), rate, lambda: rate(3.0)),
        "external": ng.from_samples({"x": np.arange(200.0)}, -np.arange(200) / 150),
        "tempering": tempering.run(key),
        **{name: sampler.run(key, Y[:4]) for name, sampler in FILTERS.items()},
    }
    if LEARNS:
        made["update"] = tempering.update(made["tempering"], rate, key, 5.0)
        made["smoothed"] = ng.ParticleFilter(level, num_particles=100).smooth(key, Y[:4])
        made["Pareto"] = ng.pareto_smooth(importance)
    return made


def save(stem):
    made = results(key := jax.random.key(0))
    tables = {name: ng.summary(result, round_to="none") for name, result in made.items()}
    means = {name: table["mean"].tolist() for name, table in tables.items()}
    saved = {"results": made, "means": means, "diagnosis": ng.diagnose(made["filter"])}
    if LEARNS:
        (mcmc := chain()).run(jax.random.PRNGKey(0), Y)
        saved["PMMH"] = mcmc.last_state
        models = {"guided SMC2": None, "tempering": rate, "filter": functools.partial(level, Y[:4])}
        for name, model in models.items():
            path = Path(f"{stem}-{name.split()[-1].lower()}.nc")
            made[name].to_arviz(key, model=model).to_netcdf(str(path))
            report = {"verdict": ng.diagnose(made[name]).verdict, "summary": tables[name].to_dict("list")}
            path.with_suffix(".json").write_text(json.dumps(report) + "\n")
    Path(f"{stem}.pickle").write_bytes(pickle.dumps(saved, protocol=4))


if __name__ == "__main__":
    save(sys.argv[1])
