"""Backward sampling, judged at every time of the path."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import numpyro_gess as ng
from benchmarks.problems import exact
from benchmarks.problems.base import Case, problems, setting
from benchmarks.problems.tuning.filtering import drift, markov, simulate, states, switch


def smoothed(model, y, solve):
    settings = {
        f"{n} particles": setting(ng.ParticleFilter, model, y, method="smooth", num_particles=n) for n in (3000, 100)
    }
    return Case(settings, lambda label: states(solve(), ...))


def gaussian(seed, length, persistence, scale, noise):
    rng = np.random.default_rng(seed)
    y = simulate(rng, persistence, scale, length) + noise * rng.normal(size=length)

    def solve():
        log_evidence, mean, sd = exact.kalman(y, persistence, scale**2, 1.0, noise, scale**2)
        return log_evidence, mean[:, 0], sd[:, 0]

    return smoothed(markov(drift(persistence, scale), lambda x: dist.Normal(x, noise)), y, solve)


def quick_state():
    return gaussian(601, 100, 0.7, 1.0, 1.0)


def sluggish_state():
    return gaussian(602, 150, 0.98, 0.1, 1.0)


def hidden_chain():
    transition, y = np.array([[0.9, 0.1], [0.3, 0.7]]), np.random.default_rng(603).normal(0.3, 1.1, 80)
    log_likelihood = stats.norm.logpdf(y[:, None], [0, 1])
    model = markov(switch(transition), lambda x: dist.Normal(x, 1.0), 0)
    return smoothed(model, y, lambda: exact.forward_backward(transition[0], transition, log_likelihood, np.arange(2)))


def smoothed_counts():
    rng = np.random.default_rng(604)
    y = rng.poisson(3 * np.exp(simulate(rng, 0.9, 0.3, 80)))
    model = markov(drift(0.9, 0.3), lambda x: dist.Poisson(3 * jnp.exp(x)))
    return smoothed(
        model, y, lambda: exact.grid_filter(y, 0.9, 0.3, lambda y, x: stats.poisson.logpmf(y, 3 * np.exp(x)))
    )


PROBLEMS = problems("smoother", quick_state, sluggish_state, hidden_chain, smoothed_counts)
