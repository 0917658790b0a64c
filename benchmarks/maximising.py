"""IF2: how near it ends to exact maxima and exact intervals, what an iteration costs, and a race with pypomp's mif."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.contrib.control_flow import scan
from numpyro.handlers import substitute
from scipy import special

import numpyro_gess as ng
from benchmarks import likelihoods
from benchmarks.state_space_models import SIR
from benchmarks.timing import seconds, timed

KEY, N, STARTS = jax.random.key(0), 1000, 10
PEOPLE, FIRST_CASES = 10_000, 50
TRUTH = {"contact": 0.25, "recovery": 0.1, "reported": 0.1}


def shortfalls(name, problems):
    sampler, losses, flagged = ng.IF2(problems[0].model, progress_bar=False), [], 0
    for seed, problem in enumerate(problems):
        fit = sampler.run(jax.random.key(seed), problem.y)
        losses.append(max(problem.maximum()[0], problem.maximum(fit.params)[0]) - problem.log_likelihood(fit.params))
        flagged += bool(fit.problems)
    print(f"| {name} | {np.median(losses):.2f} | {max(losses):.2f} | {flagged} of {len(problems)} |", flush=True)


def intervals(count=40):
    """On a grid of ten values that a user might choose, from the estimate alone."""
    problems, misses = [likelihoods.gaussian(4, seed) for seed in range(count)], []
    sampler = ng.IF2(problems[0].model, progress_bar=False)
    for seed, problem in enumerate(problems):
        fit, exact = sampler.run(jax.random.key(seed), problem.y), problem.interval("decay")
        values = np.minimum(fit.params["decay"] + np.linspace(-0.2, 0.2, 10), np.linspace(0.9, 0.99, 10))
        found = sampler.profile(fit, jax.random.key(count + seed), "decay", values, problem.y).interval()
        misses.append(abs(np.subtract(found, exact)).max() / np.ptp(exact))
    print(f"The worse end's miss over the exact width: median {np.median(misses):.2f}, most {max(misses):.2f}")
    print(f"Within a fifth in {np.sum(np.array(misses) < 0.2)} of {count}", flush=True)


def sir(y):
    contact, recovery = (numpyro.sample(name, dist.LogNormal(-1.5)) for name in ("contact", "recovery"))
    reported = numpyro.sample("reported", dist.Uniform())

    def step(state, y_t):
        s, i = state
        new = numpyro.sample("new", dist.Binomial(s, -jnp.expm1(-contact * i / PEOPLE)))
        i = i + new - numpyro.sample("gone", dist.Binomial(i, -jnp.expm1(-recovery)))
        numpyro.sample("y", dist.Poisson(reported * i + 0.5), obs=y_t)
        return (s - new, i), None

    scan(step, (PEOPLE - FIRST_CASES, FIRST_CASES), y)


def iteration_over_filter(name, model, y, values):
    """From searches of two lengths, so that what is done once cancels."""
    short, long = (ng.IF2(model, num_iterations=count, num_runs=1, progress_bar=False) for count in (20, 120))
    plain = ng.ParticleFilter(substitute(model, values), num_particles=N, progress_bar=False)
    calls = [partial(sampler.run, KEY, y) for sampler in (short, long)] + [lambda: plain.run(KEY, y).log_evidence]
    times = np.median([[seconds(call) for call in calls] for _ in range(8)][1:], 0)
    print(f"An iteration over a filter, {name}: {(times[1] - times[0]) / 100 / times[2]:.2f}", flush=True)


def free(values):
    return {name: (special.logit if name == "reported" else np.log)(x) for name, x in values.items()}


def constrained(values, xp=jnp):
    return {name: 1 / (1 + xp.exp(-x)) if name == "reported" else xp.exp(x) for name, x in values.items()}


def with_pypomp(y, step_size, iterations, start, key):
    import pypomp

    def rinit(theta_, key, covars, t0):
        return {"s": float(PEOPLE - FIRST_CASES), "i": float(FIRST_CASES)}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        p, (first, second), s, i = constrained(theta_), jax.random.split(key), X_["s"], X_["i"]
        new = pypomp.random.fast_binomial(first, s, -jnp.expm1(-p["contact"] * i / PEOPLE))
        return {"s": s - new, "i": i + new - pypomp.random.fast_binomial(second, i, -jnp.expm1(-p["recovery"]))}

    def dmeas(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.poisson.logpmf(Y_["y"], constrained(theta_)["reported"] * X_["i"] + 0.5)

    def parameters(values):
        return pypomp.PompParameters({name: float(x) for name, x in free(values).items()})

    data = pd.DataFrame({"y": np.asarray(y, float)}, index=np.arange(1.0, len(y) + 1))
    model = pypomp.Pomp(data, parameters(start), ["s", "i"], 0.0, rinit, rproc, dmeas=dmeas, nstep=1)
    walk = pypomp.RWSigma(dict.fromkeys(start, step_size)).geometric_cooling(max(0.05 ** (50 / iterations), 1e-6))

    def search(start, key):
        model.mif(N, iterations, walk, key=key, theta=parameters(start))
        return constrained(model.traces().iloc[-1][list(start)].astype(float).to_dict(), np)

    search(start, key)
    return search


def with_ours(y, iterations, start, key):
    starts = dict(start)  # changed in place, so that the sampler compiles once
    sampler = ng.IF2(sir, num_iterations=iterations, num_runs=1, starts=starts, progress_bar=False)

    def search(start, key):
        starts.update(start)
        return sampler.run(key, y).params

    search(start, key)
    return search


def race(y):
    """One search from each of ten starts, within a factor of 3 of the truth. Only ours ends with 30 fresh filters.

    Each of those takes the same time as an iteration, on the same program, which gives the time of our search alone.
    """
    judge = ng.ParticleFilter(lambda p, y: substitute(sir, p)(y), num_particles=20_000, progress_bar=False)

    def log_likelihood(values):
        try:
            return float(judge.run(KEY, {name: jnp.float32(x) for name, x in values.items()}, y).log_evidence)
        except ValueError:
            return -np.inf

    top = log_likelihood(ng.IF2(sir, num_particles=5000, progress_bar=False).run(KEY, y).params)
    factors = 3 ** np.random.default_rng(0).uniform(-1, 1, (STARTS, 3))
    starts = [dict(zip(TRUTH, row * list(TRUTH.values()), strict=True)) for row in factors]
    contenders = {"ours": partial(with_ours, y)} | {
        f"mif, rw.sd {sd}": partial(with_pypomp, y, sd) for sd in (0.02, 0.05)
    }
    print("\n| | iterations | s | the search alone | median shortfall | within 1 of the top |\n" + "|---" * 6 + "|")
    for name, prepare in contenders.items():
        for iterations in (5, 10, 25):
            search = prepare(iterations, starts[0], KEY)
            runs = [timed(partial(search, start, jax.random.key(i))) for i, start in enumerate(starts)]
            losses, time = np.array([top - log_likelihood(run[0]) for run in runs]), np.median([run[1] for run in runs])
            times = f"{time:.2f} | {time * iterations / (iterations + 30 * (name == 'ours')):.2f}"
            print(f"| {name} | {iterations} | {times} | {np.median(losses):.2f} | {sum(losses < 1)} |", flush=True)


def accuracy():
    print("| untuned | median shortfall | most | with a warning |\n|---|---|---|---|")
    for size in (2, 4, 8):
        shortfalls(f"Gaussian, {size} parameters", [likelihoods.gaussian(size, seed) for seed in range(20, 30)])
    shortfalls("epidemic", [likelihoods.epidemic(seed) for seed in range(20, 30)])


def speed():
    y, gaussian = SIR.simulate(100), likelihoods.gaussian(8, 0)
    iteration_over_filter("SIR", sir, y, TRUTH)
    iteration_over_filter("Gaussian, 8 parameters", gaussian.model, gaussian.y, gaussian.truth)
    race(y)


def run(options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        accuracy(), intervals(), speed()
