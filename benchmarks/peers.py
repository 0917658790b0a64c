"""The paper's volatility model in each library: bootstrap, Kish threshold, log-evidence out, no history."""

import importlib.util
import json
import subprocess
from functools import partial
from pathlib import Path

import cuthbertlib.resampling.systematic
import jax
import jax.numpy as jnp
from blackjax.smc import ess, resampling
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling.adaptive import ess_decorator
from jax.scipy.stats import norm

HAS_SMCX = importlib.util.find_spec("smcx") is not None  # it does not install beside the newest JAX


def move(key, x):
    return 0.99 * x + jax.random.normal(key, x.shape)


def log_potential(x, y):
    return norm.logpdf(y, 0, 0.5**0.5 * jnp.exp(x / 2))


@partial(jax.jit, static_argnums=(2, 4))
def with_smcx(key, y, n, threshold=0.5, resampler="systematic"):
    import smcx

    return smcx.bootstrap_filter(
        key,
        lambda key, n: jax.random.normal(key, (n, 1)),
        move,
        lambda y, x: log_potential(x[0], y[0]),
        y[:, None],
        n,
        resampling_fn=getattr(smcx, resampler),
        resampling_threshold=threshold if isinstance(threshold, float) else lambda _, size, t: size < threshold * n,
        store_history=False,
    ).marginal_loglik


@partial(jax.jit, static_argnums=2)
def with_cuthbert(key, y, n):
    adaptive = ess_decorator(cuthbertlib.resampling.systematic.resampling, 0.5)
    pf = build_filter(
        lambda key: jnp.zeros(()), lambda key, x, y: move(key, x), lambda _, x, y: log_potential(x, y), n, adaptive
    )

    def step(state, inputs):  # cuthbert.filter would also store every state
        return pf.filter_combine(state, pf.filter_prepare(inputs[0], key=inputs[1])), None

    start = pf.init_prepare(key=key)._replace(model_inputs=y[0])
    return jax.lax.scan(step, start, (y, jax.random.split(jax.random.fold_in(key, 1), len(y))))[
        0
    ].log_normalizing_constant


@partial(jax.jit, static_argnums=(2, 4))
def by_hand(key, y, n, threshold=0.5, resampler="systematic"):
    def step(state, inputs):
        move_key, resample_key = jax.random.split(inputs[1])
        x = move(move_key, state[0])
        log_weights = state[1] + log_potential(x, inputs[0])
        increment = jax.nn.logsumexp(log_weights)
        log_weights -= increment

        def resample():
            return x[getattr(resampling, resampler)(resample_key, jnp.exp(log_weights), n)], equal

        return jax.lax.cond(ess.ess(log_weights) < threshold * n, resample, lambda: (x, log_weights)), increment

    equal = jnp.full(n, -jnp.log(n), float)
    return jax.lax.scan(step, (jnp.zeros(n), equal), (y, jax.random.split(key, len(y))))[1].sum()


@partial(jax.jit, static_argnums=2)
def floor(key, y, n):
    """One batched normal draw per step, and nothing else."""
    return jax.lax.scan(lambda x, key: (move(key, x), None), jnp.zeros(n), jax.random.split(key, len(y)))[0]


class Particles:
    """``particles`` in its own environment, kept warm so that its turns interleave with the others'."""

    def __init__(self, python):
        worker = Path(__file__).with_name("particles_worker.py")
        self.process = subprocess.Popen([python, worker], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def __call__(self, key, y, n):
        return self.ask("volatility", y.tolist(), n)

    def ask(self, task, *arguments):
        print(json.dumps([task, *arguments]), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())
