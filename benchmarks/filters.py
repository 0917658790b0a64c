from functools import partial

import jax
import jax.numpy as jnp

import numpyro_gess as ng
from benchmarks import peers
from benchmarks.timing import race, seconds
from numpyro_gess.experiments import models

KEY = jax.random.key(0)


def series(length):
    return models.simulate_volatility(KEY, length)[0][0]


def ours(n):
    return ng.ParticleFilter(
        models.volatility, num_particles=n, criterion=ng.Criterion("kish", 0.5), progress_bar=False
    )


def run(options):
    others = {"smcx": peers.with_smcx} if peers.HAS_SMCX else {}
    others |= {"cuthbert": peers.with_cuthbert, "hand-written scan": peers.by_hand}
    if options.particles_python:
        others["particles (float64)"] = peers.Particles(options.particles_python)
    for n, length in ((1000, 3000), (100_000, 100)):
        y, sampler = jnp.asarray(series(length)), ours(n)
        contenders = {"ParticleFilter.run": lambda sampler=sampler, y=y: sampler.run(KEY, y).log_evidence}
        contenders |= {name: partial(peer, KEY, y, n) for name, peer in others.items()}
        race(
            f"N={n}, T={length}",
            {**contenders, "floor": partial(peers.floor, KEY, y, n)},
            n * length / 1e9,
            "ns per particle-step",
        )
        evidences = ", ".join(f"{float(call()):.1f}" for call in contenders.values())
        print(f"\nlog-evidences: {evidences}; exact {models.exact_volatility(series(length))[0]:.1f}")
    for length in (300, 3000, 30_000):
        call = partial(ours(1000).run, KEY, jnp.asarray(series(length)))
        print(f"T={length}: the first call takes {seconds(call) - seconds(call):.2f} s more than the second")
