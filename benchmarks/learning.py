"""Time for a given error of SMC2 and of smoothing, against smcx and particles."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import numpyro_gess as ng
from benchmarks import filters, peers
from benchmarks.problems import exact
from benchmarks.problems.tuning import learning
from benchmarks.timing import race_to_error


def with_smcx(y, n, states, moves, key):
    import smcx

    posterior = smcx.smc2(
        key,
        _prior,
        _log_prior,
        _first_states,
        _move,
        _log_likelihood,
        y,
        n,
        states,
        num_pmmh_steps=moves,
        store_history=False,
    )
    return [
        posterior.marginal_loglik,
        *jnp.exp(posterior.filtered_log_weights[-1]) @ jnp.exp(posterior.filtered_params[-1]),
    ]


def _prior(key, n):
    z = jax.random.normal(key, (n, 2))
    return jnp.stack([jnp.log(abs(z[:, 0])), 0.7 * z[:, 1]], 1)


def _log_prior(logs):
    return norm.logpdf(jnp.exp(logs[0])) + np.log(2) + logs[0] + norm.logpdf(logs[1], 0, 0.7)


def _first_states(key, n, logs):
    return _move(key, jnp.full((n, 1), learning.START), logs)


def _move(key, x, logs):
    return x + jnp.exp(logs[0]) * jax.random.normal(key, x.shape)


def _log_likelihood(y, x, logs):
    return norm.logpdf(y[0], x[0], jnp.exp(logs[1]))


def smc2(particles):
    y, sampler = learning.level_data(100), ng.SMC2(learning.level, num_particles=500, progress_bar=False)
    log_evidence, means, sds = learning.level_truth(y)

    def ours(key):
        result = sampler.run(key, y)
        return [result.log_evidence, result.filtered_mean["q"][-1], result.filtered_mean["r"][-1]]

    def errors(found):
        misses = [(found[i] - means[name][-1]) / sds[name][-1] for i, name in ((1, "q"), (2, "r"))]
        return {"log-evidence": (found[0] - log_evidence[-1]) ** 2, "means in sds": np.mean(np.square(misses))}

    contenders = {"SMC2, defaults": ours}
    for states, moves in ((64, 1), (64, 3)) if peers.HAS_SMCX else ():
        contenders[f"smcx, {states} states, {moves} moves"] = partial(with_smcx, jnp.asarray(y), 500, states, moves)
    if particles:  # its time is that of Python's loop over parameters, so fewer of those, with more states
        contenders["particles, 250 states, chains of 4"] = lambda key: particles.ask("smc2", y.tolist(), 100, 250, 4)
    race_to_error("SMC2 on a local level with two unknown scales, T=100", contenders, errors, runs=32)


def smoothing(particles):
    y = filters.series(500)

    def log_likelihood(y, x):
        return stats.norm.logpdf(y, 0, 0.5**0.5 * np.exp(x / 2))

    _, mean, sd = exact.grid_filter(y, 0.99, 1.0, log_likelihood, points=1500)
    for n in (1000, 10_000):
        sampler = filters.ours(n)
        contenders = {
            "smooth": lambda key, sampler=sampler: np.mean(np.asarray(sampler.smooth(key, y).samples["x"]), 0)
        }
        for steps in (1, 2) if particles else ():
            contenders[f"particles, {steps} steps"] = lambda key, n=n, steps=steps: particles.ask(
                "smooth", y.tolist(), n, steps
            )
        title = f"Filtering and backward sampling on the volatility model, N={n}, T=500"
        race_to_error(title, contenders, lambda found: {"means in sds": np.mean(((found - mean) / sd) ** 2)}, runs=40)


def run(options):
    particles = options.particles_python and peers.Particles(options.particles_python)
    smoothing(particles)
    smc2(particles)
