"""The demo: eight schools from a NUTS fit and from a guide, and the Nile filtered and then fitted."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal

from numpyro_gess._common import Array
from numpyro_gess.experiments.datasets import NILE, SCHOOL_EFFECTS, SCHOOL_ERRORS
from numpyro_gess.experiments.models import kalman
from numpyro_gess.infer.importance.sampler import ImportanceSampler
from numpyro_gess.infer.refit.cross_validation import loo
from numpyro_gess.infer.refit.evidence import evidence
from numpyro_gess.infer.state_space.learning.smc2 import SMC2
from numpyro_gess.infer.state_space.particle_filter import ParticleFilter
from numpyro_gess.smc import Criterion

_FIRST_VARIANCE, _LEVEL_VARIANCE, _FLOW_VARIANCE = 1e7, 1469.1, 15099.0
_PARTICLES, _RUNS = 10_000, 20


def eight_schools(errors: Array, effects: Array) -> None:
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(errors)):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal()))
        numpyro.sample("effect", dist.Normal(theta, errors), obs=effects)


def local_level(
    flow: Array,
    level_variance: Array | float = _LEVEL_VARIANCE,
    flow_variance: Array | float = _FLOW_VARIANCE,
    first: tuple[float, float] = (0.0, _FIRST_VARIANCE),
) -> None:
    def step(previous: tuple[Array, Array], flow_t: Array) -> tuple[tuple[Array, Array | float], None]:
        level = numpyro.sample("level", dist.Normal(previous[0], jnp.sqrt(previous[1])))
        numpyro.sample("flow", dist.Normal(level, jnp.sqrt(flow_variance)), obs=flow_t)
        return (level, level_variance), None

    scan(step, first, flow)


def unknown_variances(flow: Array) -> None:
    level_variance = numpyro.sample("level_variance", dist.LogNormal(math.log(2000), 1.5))
    flow_variance = numpyro.sample("flow_variance", dist.LogNormal(math.log(10_000), 1.5))
    local_level(flow, level_variance, flow_variance, first=(1000.0, 300.0**2))


def run() -> None:
    nuts_key, fit_key, weigh_key, filter_key, learn_key = jax.random.split(jax.random.key(0), 5)
    print("Eight schools: the evidence of a NUTS fit, and its cross-validation\n")
    data, guide = (SCHOOL_ERRORS, SCHOOL_EFFECTS), AutoNormal(eight_schools)
    mcmc = MCMC(NUTS(eight_schools, target_accept_prob=0.95), num_warmup=1000, num_samples=4000, progress_bar=False)
    mcmc.run(nuts_key, *data)
    evidence(mcmc).print_summary(["mu", "tau"])
    print(f"\n{loo(mcmc).folds.round(2)}")

    print("\n\nThe same model: a mean-field guide, fitted by SVI and judged by importance sampling\n")
    fit = SVI(eight_schools, guide, numpyro.optim.Adam(0.01), Trace_ELBO(8)).run(
        fit_key, 3000, *data, progress_bar=False
    )
    sampler = ImportanceSampler(eight_schools, guide, params=fit.params, num_samples=10_000, progress_bar=False)
    sampler.run(weigh_key, *data).print_summary(["mu", "tau", "theta"])

    print(f"\n\nThe Nile, 1871-1970: a local level, {_RUNS} filters of {_PARTICLES} particles per criterion\n")
    rows = {}
    for measure in ("kish", "inv_max"):
        nile = ParticleFilter(
            local_level, num_particles=_PARTICLES, criterion=Criterion(measure), num_runs=_RUNS, progress_bar=False
        ).run(filter_key, NILE)
        log_evidence = np.asarray(nile.log_evidence, float)
        rows[measure] = {
            "threshold": float(nile.threshold[0]),
            "resampling rate": float(nile.history.resampled.mean()),
            "log-evidence": log_evidence.mean(),
            "standard error": log_evidence.std(ddof=1) / math.sqrt(_RUNS),
        }
    rows["Kalman (exact)"] = {"log-evidence": kalman(NILE, 1.0, _FIRST_VARIANCE, _LEVEL_VARIANCE, _FLOW_VARIANCE)[0]}
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4f}".format, na_rep=""))
    print("\nThe level in 1970, under inv_max\n")
    nile.print_summary()

    print(f"\n\nThe two variances, learnt by SMC2; maximum likelihood gives {_LEVEL_VARIANCE} and {_FLOW_VARIANCE}\n")
    SMC2(unknown_variances, num_particles=1000, progress_bar=False).run(learn_key, NILE).print_summary()
