"""Particle filters on state-space models whose state is the site "x"."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import signal, stats

import numpyro_gess as ng
from benchmarks.problems import exact
from benchmarks.problems.base import Case, problems, setting


def filtered(model, y, n, **options):
    return setting(ng.ParticleFilter, model, y, num_particles=n, **options)


def markov(move, emit, start=0.0):
    """The model x ~ move(x), y ~ emit(x)."""

    def step(x, y):
        x = sample("x", move(x))
        sample("y", emit(x), obs=y)
        return x, None

    return lambda y: scan(step, start, y)


def panel(move, emit, start):
    """The same for a plate of series, one to a column of the data."""

    def step(x, y):
        with plate("series", len(y)):
            x = sample("x", move(x))
            sample("y", emit(x), obs=y)
        return x, None

    return lambda y: scan(step, jnp.full(y.shape[1], start), y)


def drift(persistence, scale):
    return lambda x: dist.Normal(persistence * x, scale)


def switch(transition):
    return lambda x: dist.Categorical(jnp.asarray(transition)[x])


def simulate(rng, persistence, scale, *shape):
    return signal.lfilter([scale], [1, -persistence], rng.normal(size=shape), axis=0)


def states(solution, index=-1):
    """The truth from a smoother: the last state, or others by ``index``."""
    log_evidence, mean, sd = solution
    return exact.moments(log_evidence, x=(mean[index], sd[index]))


def last_level(y, persistence, scale, noise):
    return states(exact.kalman(y, persistence, scale**2, 1.0, noise, scale**2), (-1, 0))


def sharp_sensor():
    """Noise of 0.05 on steps of 1; or noise of 0.7, and one reading 7 too high."""
    rng = np.random.default_rng(401)
    x, noise = simulate(rng, 0.8, 1.0, 60), rng.normal(size=60)
    sharp, spoilt = x + 0.05 * noise, x + 0.7 * noise + 7.0 * (np.arange(60) == 41)
    model, blunt = (markov(drift(0.8, 1.0), partial(dist.Normal, scale=scale)) for scale in (0.05, 0.7))

    def guide(y):
        scan(lambda _, y: (sample("x", dist.Normal(y, 0.07)), None), 0.0, y)

    def truth(label):
        return last_level(spoilt, 0.8, 1.0, 0.7) if label == "outlier" else last_level(sharp, 0.8, 1.0, 0.05)

    settings = {
        "guided": filtered(model, sharp, 1000, guide=guide),
        "300 particles": filtered(model, sharp, 300),
        "outlier": filtered(blunt, spoilt, 2000),
    }
    return Case(settings, truth)


def tracking():
    """Position and velocity, from sharp positions with gaps."""
    rng, transition, scales = np.random.default_rng(402), np.array([[1, 1], [0, 0.9]]), np.array([0.5, 0.3])
    y = np.cumsum(simulate(rng, 0.9, 0.3, 50) + 0.5 * rng.normal(size=50)) + 0.1 * rng.normal(size=50)
    y[[7, 8, 9, 23, 40]] = np.nan
    start, cov = np.zeros(2), np.diag(scales**2)
    model = markov(lambda x: dist.Normal(transition @ x, scales).to_event(1), lambda x: dist.Normal(x[0], 0.1), start)

    def step(x, y):
        return sample("x", dist.Normal(jnp.array([y, 0.9 * x[1]]), np.array([0.12, 0.3])).to_event(1)), None

    settings = {
        "guided": filtered(model, y, 2000, guide=lambda y: scan(step, start, y)),
        "residual resampling": filtered(model, y, 10_000, resampler="residual"),
        "100 particles, 2 runs": filtered(model, y, 100, num_runs=2),
    }
    return Case(settings, lambda _: states(exact.kalman(y, transition, cov, [1, 0], 0.1, cov)))


def long_volatility():
    rng = np.random.default_rng(403)
    y = np.exp(simulate(rng, 0.97, 0.2, 2000) / 2) * rng.normal(size=2000)
    model = markov(drift(0.97, 0.2), lambda x: dist.Normal(0, jnp.exp(x / 2)))

    def truth(_):
        return states(exact.grid_filter(y, 0.97, 0.2, lambda y, x: stats.norm.logpdf(y, 0, np.exp(x / 2))))

    settings = {
        "3000 particles": filtered(model, y, 3000),
        "inv_max, 4 runs": filtered(model, y, 1000, criterion=ng.Criterion("inv_max"), num_runs=4),
        "100 particles": filtered(model, y, 100),
    }
    return Case(settings, truth)


def slow_level():
    """A long series with gaps, whose level hardly moves, unless it jumps near the end."""
    rng = np.random.default_rng(404)
    y = simulate(rng, 1.0, 0.02, 1500) + rng.normal(size=1500)
    y[rng.random(1500) < 0.1] = np.nan
    jumped = y + 2.5 * (np.arange(1500) >= 1440)
    model = markov(drift(1.0, 0.02), lambda x: dist.Normal(x, 1.0))
    settings = {
        "gini": filtered(model, y, 1000, criterion=ng.Criterion("gini")),
        "always multinomial": filtered(model, y, 1000, criterion=ng.Criterion(threshold=1), resampler="multinomial"),
        "jump": filtered(model, jumped, 2000),
    }
    return Case(settings, lambda label: last_level(jumped if label == "jump" else y, 1.0, 0.02, 1.0))


def level_shift():
    """Steps of 0.05 under noise of 1, and data that shift for the last tenth."""
    rng = np.random.default_rng(413)
    y = simulate(rng, 1.0, 0.05, 200) + rng.normal(size=200)
    data = {f"shift of {shift}": y + shift * (np.arange(200) >= 180) for shift in (0, 1, 2)}
    model = markov(drift(1.0, 0.05), lambda x: dist.Normal(x, 1.0))
    settings = {label: filtered(model, series, 3000) for label, series in data.items()}
    return Case(settings, lambda label: last_level(data[label], 1.0, 0.05, 1.0))


def regimes():
    """Two hidden regimes: whole paths of a chain that switches often, and the end of one that hardly ever should."""
    y = np.random.default_rng(405).normal(0.8 * (np.arange(400) // 45 % 2), 1.0)
    loose, sticky = np.array([[0.85, 0.15], [0.2, 0.8]]), np.array([[0.9998, 0.0002], [0.0004, 0.9996]])
    plans = {"20 steps, paths": (loose, 20, 4000), "400 steps, paths": (loose, 400, 500), "sticky": (sticky, 330, 300)}

    def build(transition, length, n):
        model = markov(switch(transition), lambda x: dist.Normal(0.8 * x, 1.0), 0)
        return filtered(model, y[:length], n, keep_paths=transition is loose)

    def truth(label):
        transition, length, _ = plans[label]
        log_likelihood = stats.norm.logpdf(y[:length, None], [0, 0.8])
        solution = exact.forward_backward(transition[0], transition, log_likelihood, np.arange(2))
        return states(solution, slice(None) if transition is loose else -1)

    return Case({label: build(*plan) for label, plan in plans.items()}, truth)


def count_paths():
    rng = np.random.default_rng(406)
    y = rng.poisson(np.exp(1 + simulate(rng, 0.85, 0.35, 500))).astype(float)
    lengths = {f"{length} steps, paths": length for length in (15, 70, 500)}
    model = markov(drift(0.85, 0.35), lambda x: dist.Poisson(jnp.exp(1 + x)))

    def truth(label):
        solution = exact.grid_filter(
            y[: lengths[label]], 0.85, 0.35, lambda y, x: stats.poisson.logpmf(y, np.exp(1 + x))
        )
        return states(solution, slice(None))

    return Case({label: filtered(model, y[:t], 3000, keep_paths=True) for label, t in lengths.items()}, truth)


def static_coefficient(seed, covariate, persistence, prior_sd, plans):
    """y = x + beta * covariate + noise with gaps, where beta is drawn before the scan."""
    rng, size = np.random.default_rng(seed), len(covariate)
    y = simulate(rng, persistence, 0.5, size) + 0.9 * covariate + 0.8 * rng.normal(size=size)
    y[rng.random(size) < 0.08] = np.nan

    def model(y):
        beta = sample("beta", dist.Normal(0, prior_sd))

        def step(x, data):
            x = sample("x", dist.Normal(persistence * x, 0.5))
            sample("y", dist.Normal(x + beta * data[1], 0.8), obs=data[0])
            return x, None

        scan(step, 0.0, (y, jnp.asarray(covariate[: len(y)])))

    def truth(label):
        length = plans[label][0]
        loading = np.column_stack([np.ones(size), covariate])[:length]
        dynamics = np.diag([persistence, 1]), np.diag([0.25, 0])
        log_evidence, mean, sd = exact.kalman(y[:length], *dynamics, loading, 0.8, np.diag([0.25, prior_sd**2]))
        return exact.moments(log_evidence, x=(mean[-1, 0], sd[-1, 0]), beta=(mean[-1, 1], sd[-1, 1]))

    return Case({label: filtered(model, y[:t], n, num_runs=runs) for label, (t, n, runs) in plans.items()}, truth)


def static_offset():
    plans = {"20 steps": (20, 5000, 1), "60 steps, 8 runs": (60, 2000, 8), "1000 steps": (1000, 1000, 1)}
    return static_coefficient(407, np.ones(1000), 0.7, 2.0, plans)


def static_slope():
    plans = {"15 steps": (15, 8000, 1), "150 steps, 3 runs": (150, 1000, 3), "800 steps": (800, 1000, 1)}
    return static_coefficient(408, np.sin(0.9 * np.arange(800)) + 0.2, 0.9, 1.5, plans)


def parallel_levels():
    rng = np.random.default_rng(409)
    y = simulate(rng, 0.7, 0.6, 30, 20) + rng.normal(size=(30, 20))
    model, widths = panel(drift(0.7, 0.6), lambda x: dist.Normal(x, 1.0), 0.0), {f"{k} series": k for k in (2, 4, 20)}

    def truth(label):
        return exact.independent([last_level(series, 0.7, 0.6, 1.0) for series in y.T[: widths[label]]])

    return Case({label: filtered(model, y[:, :k], 4000) for label, k in widths.items()}, truth)


def parallel_chains():
    """Series of counts, each with three hidden states."""
    rng, rates = np.random.default_rng(410), np.array([1.5, 3.0, 5.0])
    transition = np.array([[0.8, 0.15, 0.05], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]])
    x = [np.zeros(18, int)]
    for _ in range(25):
        x.append(rng.multinomial(1, transition[x[-1]]).argmax(1))
    y, widths = rng.poisson(rates[np.array(x[1:])]), {f"{k} series": k for k in (2, 4, 18)}
    model = panel(switch(transition), lambda x: dist.Poisson(jnp.asarray(rates)[x]), 0)

    def solve(series):
        log_likelihood = stats.poisson.logpmf(series[:, None], rates)
        return states(exact.forward_backward(transition[0], transition, log_likelihood, np.arange(3)))

    settings = {label: filtered(model, y[:, :k], 4000, resampler="stratified") for label, k in widths.items()}
    return Case(settings, lambda label: exact.independent([solve(series) for series in y.T[: widths[label]]]))


def large_counts(seed, length, persistence, scale, rate, levels):
    """Poisson counts with mean ``rate(xp, level, x)``, up to levels where float32 is tight."""
    rng = np.random.default_rng(seed)
    x = simulate(rng, persistence, scale, length)
    data = {label: rng.poisson(rate(np, level, x)).astype(float) for label, level in levels.items()}

    def model(level):
        return markov(drift(persistence, scale), lambda x: dist.Poisson(rate(jnp, level, x)))

    def truth(label):
        def log_likelihood(y, x):
            return stats.poisson.logpmf(y, rate(np, levels[label], x))

        return states(exact.grid_filter(data[label], persistence, scale, log_likelihood))

    return Case({label: filtered(model(level), data[label], 3000) for label, level in levels.items()}, truth)


def photon_counts():
    levels = {"counts of 1e4": 1e4, "counts of 1e5": 1e5, "counts of 1e7": 1e7}
    return large_counts(411, 40, 0.6, 1.0, lambda xp, level, x: level + level**0.5 * x, levels)


def page_views():
    levels = {"counts of 2e4": 2e4, "counts of 1e5": 1e5, "counts of 5e6": 5e6}
    return large_counts(412, 60, 0.9, 0.4, lambda xp, level, x: level * xp.exp(2 * x / level**0.5), levels)


PROBLEMS = problems(
    "filter",
    sharp_sensor,
    tracking,
    long_volatility,
    slow_level,
    level_shift,
    regimes,
    count_paths,
    static_offset,
    static_slope,
    parallel_levels,
    parallel_chains,
    photon_counts,
    page_views,
)
