"""What guide="auto" gains over the bootstrap, in time x variance of the log-evidence, with its fit included."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import diagnostics, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC
from scipy import stats

import numpyro_gess as ng
from benchmarks import structural
from benchmarks.problems.tuning import twisting
from benchmarks.problems.tuning.filtering import drift, markov, simulate
from benchmarks.timing import timed

N, RUNS = 5000, 40
RNG = partial(np.random.default_rng, 0)


def volatile_with(persistence, scale):
    return markov(drift(persistence, scale), lambda x: dist.Normal(0, jnp.exp(x / 2)))


def returns(length, persistence=0.97, scale=0.2):
    return (rng := RNG()).normal(0, np.exp(simulate(rng, persistence, scale, length) / 2))


def counts(length=192):
    y = RNG().poisson(20 * np.exp(structural.structural_signal(RNG(), length)))
    return structural.structural(lambda signal: dist.Poisson(20 * jnp.exp(signal))), y


def badly_fitted(emit, signal, noise):
    x, errors = twisting.path_and_noise(0, noise)
    return markov(drift(twisting.PERSISTENCE, twisting.SCALE), emit), signal(x) + errors


MODELS = {
    "volatility as of daily returns, T = 750": lambda: (volatile_with(0.97, 0.2), returns(750)),
    "the same, T = 3,000": lambda: (volatile_with(0.97, 0.2), returns(3000)),
    "volatility with the paper's steps of 1, T = 750": lambda: (volatile_with(0.99, 1.0), returns(750, 0.99, 1.0)),
    "counts with a trend and a season, 13 states": counts,
    "sharply observed growth": lambda: (structural.growth, structural.growth_data(RNG(), 200)),
    "two signs": lambda: badly_fitted(
        lambda x: dist.Normal((x - 0.3) ** 2, 0.5), lambda x: (x - 0.3) ** 2, stats.norm(0, 0.5)
    ),
    "Student-t noise": lambda: badly_fitted(lambda x: dist.StudentT(3, x, 0.3), np.asarray, stats.t(3, 0, 0.3)),
    "Laplace noise": lambda: badly_fitted(dist.Laplace, np.asarray, stats.laplace()),
}


def gain(name):
    model, y = MODELS[name]()
    samplers = [ng.ParticleFilter(model, guide, num_particles=N, progress_bar=False) for guide in (None, "auto")]
    first, *later = (
        [timed(lambda sampler=sampler, key=key: sampler.run(key, y).log_evidence) for sampler in samplers]
        for key in jax.random.split(jax.random.key(0), RUNS + 1)
    )
    logs, times = np.moveaxis(np.array(later, float), -1, 0)
    variance, time = logs.var(0, ddof=1), np.median(times, 0)
    cells = [f"{first[i][1]:.1f} | {time[i]:.3f} | {variance[i]:.2g}" for i in (0, 1)]
    print(f"| {name} | {' | '.join(cells)} | {variance[0] * time[0] / (variance[1] * time[1]):.2g} |", flush=True)


def volatile(y):
    persistence, scale = sample("persistence", dist.Beta(20, 1.5)), sample("scale", dist.HalfNormal(1))
    volatile_with(persistence, scale)(y)


def growing(y):
    rate, scale = sample("rate", dist.Normal(0.5, 0.5)), sample("scale", dist.HalfNormal(0.5))
    markov(lambda x: dist.Normal(structural.grown(x) - 0.6 + rate, scale), lambda x: dist.Normal(x, 0.03))(y)


def seasonal(y):
    """The first state is drawn in the first step, since all that comes before the scan is a parameter."""
    sds = sample("sds", dist.HalfNormal(2 * structural.SHOCK_SDS).to_event(1))
    transition, loading = structural.trend_and_season(12)

    def step(state, inputs):
        is_first, y_t = inputs
        shocks = sample("shocks", dist.Normal().expand([13]).to_event(1))
        state = transition @ state + jnp.where(is_first, structural.FIRST_SD, jnp.pad(sds, (0, 10))) * shocks
        sample("y", dist.Poisson(20 * jnp.exp(state @ loading)), obs=y_t)
        return state, None

    scan(step, jnp.zeros(13), (np.arange(len(y)) == 0, y))


def draws_per_second(model, y, guide, n):
    """The least effective size among the parameters, over the time of 1,500 draws once they are compiled."""
    kernel = ng.PMMH(model, guide, num_particles=n)
    mcmc = MCMC(kernel, num_warmup=400, num_samples=1500, progress_bar=False)
    mcmc.warmup(jax.random.key(0), y)
    sampled = jax.jit(
        lambda state: jax.lax.scan(lambda s, _: (s := kernel.sample(s, (y,), {}), s.position), state, length=1500)[1]
    )
    run = partial(sampled.lower(mcmc.post_warmup_state).compile(), mcmc.post_warmup_state)
    positions, time = timed(run)
    return diagnostics.effective_sample_size(np.asarray(positions)[None]).min() / time


def criteria():
    """The paper's question, on a series where the twist is poor enough for resampling to matter."""
    y = RNG().poisson(np.exp(simulate(RNG(), 0.9, 0.7, 500)))
    model = markov(drift(0.9, 0.7), lambda x: dist.Poisson(jnp.exp(x)))
    options = {"measures": ng.measures.DEFAULT_MEASURES, "num_runs": 200, "guide": "auto", "progress_bar": False}
    thresholds = 0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 1
    found = ng.compare_criteria(model, jax.random.key(0), y, num_particles=100, thresholds=thresholds, **options)
    print(found[["resampling_rate", "log_evidence_var"]].sel(measure="kish").to_dataframe().to_string())
    print(ng.experiments.at_equal_rate(found, [0.02, 0.1]).to_dataframe().to_string(float_format="{:.3g}".format))


def run(options):
    criteria()
    print(
        "\n| | bootstrap: first call, s | s | variance | auto: first call, s | s | variance | gain |\n"
        + "|---" * 8
        + "|"
    )
    for name in MODELS:
        gain(name)
    chains()


def chains():
    """The bootstrap gets the particles for an sd of about 1. For the counts no number will do, and its chain sticks."""
    for name, model, y, n in (
        ("volatility", volatile, returns(750), 200),
        ("growth", growing, structural.growth_data(RNG(), 200, 0.03), 2000),
        ("counts", seasonal, counts()[1], 1000),
    ):
        plain, twisted = draws_per_second(model, y, None, n), draws_per_second(model, y, "auto", 16)
        print(f"PMMH on {name}, effective draws a second: {plain:.3g} with {n} particles, {twisted:.3g} with auto, 16")
