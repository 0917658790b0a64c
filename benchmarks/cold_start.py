"""From the call to the verdict in a fresh process, beside NUTS; and again with JAX's persistent cache filled."""

import os
import subprocess
import sys
import tempfile
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro import plate, sample
from numpyro.infer import MCMC, NUTS

import numpyro_gess as ng
from benchmarks.problems import fitted
from benchmarks.problems.tuning import learning
from benchmarks.timing import seconds

KEY = jax.random.key(0)


def logistic(rows=1000, columns=30):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    y = rng.logistic(size=rows) < x @ rng.normal(0, 0.3, columns)
    return lambda: sample("y", dist.Bernoulli(logits=x @ sample("b", dist.Normal(0, 2.5).expand([columns]))), obs=y)


def varying_slopes(groups=45, rows=600):
    rng = np.random.default_rng(0)
    group, x = rng.integers(groups, size=rows), rng.normal(size=rows)
    y = rng.poisson(np.exp(rng.normal(1, 0.5, groups)[group] + rng.normal(0.3, 0.2, groups)[group] * x))

    def model():
        mean, sd = sample("mean", dist.Normal().expand([2, 1])), sample("sd", dist.HalfNormal().expand([2, 1]))
        with plate("group", groups):
            level, slope = mean + sd * sample("z", dist.Normal().expand([2, groups]))
        sample("y", dist.Poisson(jax.numpy.exp(level[group] + slope[group] * x)), obs=y)

    return model


# Each with the chains of NUTS that it is set beside.
MODELS = {
    "regression, 4 latents": (lambda: fitted.regression().model, 1),
    "8 groups, 10 latents": (lambda: fitted.hierarchy(8, 3, centred=False).model, 1),
    "logistic, 30 latents": (logistic, 4),
    "60 groups, 62 latents": (lambda: fitted.hierarchy(60, 10).model, 4),
    "varying slopes, 94 latents": (varying_slopes, 4),
}


def nuts(name):
    build, chains = MODELS[name]
    mcmc = MCMC(NUTS(build()), num_warmup=1000, num_samples=1000, num_chains=chains, progress_bar=False)
    return lambda: (mcmc.run(KEY), mcmc.print_summary())


def tempering(name):
    sampler = ng.TemperedSMC(MODELS[name][0](), num_particles=1000, progress_bar=False)
    return lambda: print(ng.diagnose(sampler.run(KEY)).verdict)


def smc2(name):
    sampler = ng.SMC2(learning.level, num_particles=500, progress_bar=False)
    return lambda: print(ng.diagnose(sampler.run(KEY, learning.level_data(100))).verdict)


def in_a_new_process(task, name, cache=None):
    """The last word that the task prints, and its seconds."""
    settings = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"} if cache else {}
    command = [sys.executable, "-m", __name__, task, name]
    *_, word, duration = subprocess.check_output(command, text=True, env=os.environ | settings).split()
    return word, float(duration)


def run(options):
    rows = {}
    for task, name in [*(("tempering", name) for name in MODELS), ("smc2", "SMC2, local level")]:
        with tempfile.TemporaryDirectory() as cache:
            (verdict, cold), (_, cached) = (in_a_new_process(task, name, cache) for _ in range(2))
        theirs = in_a_new_process("nuts", name)[1] if name in MODELS else np.nan
        rows[name] = {"ours, s": cold, "NUTS, s": theirs, "ratio": cold / theirs, "cached, s": cached, "": verdict}
    print(pd.DataFrame.from_dict(rows, "index").round(2).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(seconds({"nuts": nuts, "tempering": tempering, "smc2": smc2}[sys.argv[1]](sys.argv[2])))
