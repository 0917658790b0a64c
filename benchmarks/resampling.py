from functools import partial

import jax
from blackjax.smc import resampling

import numpyro_gess as ng
from benchmarks.timing import race

N = 100_000


def run(options):
    key = jax.random.key(0)
    log_weights = jax.random.normal(jax.random.key(1), (N,))
    for name in ("systematic", "stratified", "multinomial", "residual"):
        contenders = {
            "ours, from log-weights": partial(jax.jit(getattr(ng.smc, name)), key, log_weights),
            "BlackJAX, from normalised weights": partial(
                jax.jit(getattr(resampling, name), static_argnums=2), key, jax.nn.softmax(log_weights), N
            ),
        }
        race(f"{name}, N={N}", contenders, N / 1e9, "ns per particle", repeats=101)
