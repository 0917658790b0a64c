"""A bootstrap filter in each library, at its best settings: log-evidence out, no history."""

import importlib.util
import json
import subprocess
from functools import partial
from pathlib import Path

import cuthbertlib.resampling.systematic
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from blackjax.smc import ess, resampling
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling.adaptive import ess_decorator

from benchmarks.state_space_models import VOLATILITY, JaxDraws, NumpyDraws

HAS_SMCX = importlib.util.find_spec("smcx") is not None  # it does not install beside the newest JAX
HAS_PYPOMP = importlib.util.find_spec("pypomp") is not None  # only `make benchmarks` installs it
if HAS_SMCX:
    import smcx
if HAS_PYPOMP:
    import pypomp

DIFFERENCES = {
    "smcx": "under jit, with jax.random's samplers and a key per particle.",
    "cuthbert": "under jit, with jax.random's samplers and a key per particle. Its steps are in a scan of our own, "
    "as cuthbert.filter stores every state. On a CPU it resamples in Numba, through a host callback.",
    "pypomp": "its functional pfilter under jit, without the bookkeeping of Pomp.pfilter, and with a vectorized rproc. "
    "Its binomial and gamma samplers are approximate, and tuned for GPUs. It resamples at every step, its default: "
    "thresh bounds the largest weight over the smallest, not the ESS, and saves no time under pfilter's vmap.",
    "particles": "a FeynmanKac model on the NumPy loop's array code, which avoids the overhead of scipy.stats. "
    "Weights are float64, the loop is Python's, and resampling is in Numba. The time includes piping the data to it.",
    "NumPy loop": "numpy.random.Generator, on one core. The SIR models and the Student-t draws are 64-bit.",
}


def advance(model, key, x):
    return model.advance(JaxDraws(key), x)


def population(model, n):
    return jnp.asarray(model.population(n), float)  # JAX's binomial draws are floats


@partial(jax.jit, static_argnames=("n", "resampler", "model"))
def with_smcx(key, y, n, threshold=0.5, resampler="systematic", model=VOLATILITY):
    return smcx.bootstrap_filter(
        key,
        lambda key, n: advance(model, key, population(model, n)),
        partial(advance, model),
        lambda y_t, x: model.log_potential(x, y_t.reshape(y.shape[1:])),
        y,
        n,
        resampling_fn=getattr(smcx, resampler),
        resampling_threshold=threshold if isinstance(threshold, float) else lambda _, size, t: size < threshold * n,
        store_history=False,
    ).marginal_loglik


@partial(jax.jit, static_argnames=("n", "model"))
def with_cuthbert(key, y, n, model):
    pf = build_filter(
        lambda key: jnp.asarray(model.start, float),
        lambda key, x, y: advance(model, key, x),
        lambda _, x, y: model.log_potential(x, y),
        n,
        ess_decorator(cuthbertlib.resampling.systematic.resampling, 0.5),
    )

    def step(state, inputs):
        return pf.filter_combine(state, pf.filter_prepare(inputs[0], key=inputs[1])), None

    keys = jax.random.split(key, len(y) + 1)
    start = pf.init_prepare(key=keys[0])._replace(model_inputs=y[0])
    return jax.lax.scan(step, start, (y, keys[1:]))[0].log_normalizing_constant


class PypompDraws(JaxDraws):
    def binomial(self, n, p):
        return pypomp.random.fast_binomial(self.key, n, p)

    def poisson(self, rate):
        return pypomp.random.fast_poisson(self.key, rate)

    def gamma(self, concentration, shape):
        return pypomp.random.fast_gamma(self.key, jnp.full(shape, concentration))

    def student_t(self, df, shape):
        first, second = self.split()
        # The adjustment is there for shapes below 2.
        gamma = pypomp.random.fast_gamma(second.key, jnp.full(shape, df / 2), adjustment_size=0 if df >= 4 else 3)
        return first.normal(shape) * jnp.sqrt(df / 2 / gamma)


def pypomp_filter(y, n, model):
    """Return a function of the key. pypomp builds the data into its model, which is not timed."""
    names = [f"x{i}" for i in range(model.start.size)]
    data = pd.DataFrame(np.reshape(y, (len(y), -1)), index=np.arange(1.0, len(y) + 1)).add_prefix("y")

    def joined(columns, names):
        return columns[names[0]] if len(names) == 1 else jnp.stack([columns[name] for name in names], -1)

    def rinit(theta_, key, covars, t0):
        return dict(zip(names, jnp.asarray(model.start, float).ravel(), strict=True))

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        x = model.move(PypompDraws(key), joined(X_, names))
        return dict(zip(names, x.reshape(len(x), -1).T, strict=True))

    def dmeas(Y_, X_, theta_, covars, t):
        return model.log_potential(joined(X_, names), joined(Y_, data.columns))

    theta = pypomp.PompParameters({"unused": 0.0})  # the parameters are constants, as for the others
    struct = pypomp.Pomp(data, theta, names, 0.0, rinit, rproc, dmeas=dmeas, nstep=model.substeps).to_struct()

    @jax.jit
    def log_evidence(key):
        return pypomp.functional.pfilter(struct, jnp.zeros((1, 1)), n, key[None, None], thresh=0.0)["logLik"][0, 0]

    return log_evidence


def numpy_loop(seed, y, n, model):
    rng = np.random.default_rng(seed)
    draws, x, log_weights, log_evidence = NumpyDraws(rng), model.population(n), 0.0, 0.0
    for y_t in np.asarray(y, np.float32):
        x = model.advance(draws, x)
        log_weights = log_weights + model.log_potential(x, y_t)
        largest = log_weights.max()
        weights = np.exp(log_weights - largest)
        total = weights.sum()
        increment = largest + np.log(total / n)
        log_evidence += float(increment)
        log_weights -= increment
        if total**2 < 0.5 * n * (weights @ weights):
            x, log_weights = x.take(systematic_ancestors(rng, weights), 0), 0.0
    return log_evidence


def systematic_ancestors(rng, weights):
    """Count the grid points below each cumulative weight, which is faster than searching for them."""
    n, cumulative = len(weights), weights.cumsum(dtype=float)
    below = (cumulative * (n / cumulative[-1]) + rng.random()).astype(int)
    return np.bincount(below[:-1], minlength=n)[:n].cumsum()


@partial(jax.jit, static_argnames=("n", "resampler"))
def by_hand(key, y, n, threshold=0.5, resampler="systematic"):
    """The volatility model in a scan, with BlackJAX's resampler."""

    def step(state, inputs):
        move_key, resample_key = jax.random.split(inputs[1])
        x = advance(VOLATILITY, move_key, state[0])
        log_weights = state[1] + VOLATILITY.log_potential(x, inputs[0])
        increment = jax.nn.logsumexp(log_weights)
        log_weights -= increment

        def resample():
            return x[getattr(resampling, resampler)(resample_key, jnp.exp(log_weights), n)], equal

        return jax.lax.cond(ess.ess(log_weights) < threshold * n, resample, lambda: (x, log_weights)), increment

    equal = jnp.full(n, -jnp.log(n), float)
    return jax.lax.scan(step, (jnp.zeros(n), equal), (y, jax.random.split(key, len(y))))[1].sum()


@partial(jax.jit, static_argnames="n")
def floor(key, y, n):
    """One batched normal draw per step, and nothing else."""
    return JaxDraws(key).repeat(VOLATILITY.move, jnp.zeros(n), len(y))


class Particles:
    """``particles`` in its own environment, kept warm so that its turns interleave with the others'."""

    def __init__(self, python):
        command = [Path(python).absolute(), "-m", "benchmarks.particles_worker"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(command, cwd=Path(__file__).parents[1], text=True, **pipes)
        self.version = self.ask("version")  # also waits for its imports, which would disturb the first timing

    def __call__(self, seed, y, n, model):
        return self.ask("bootstrap", seed, y.tolist(), n, model.name)

    def ask(self, task, *arguments):
        print(json.dumps([task, *arguments]), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())
