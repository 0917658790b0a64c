from functools import partial

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
from anesthetic.utils import neff
from blackjax.smc.ess import ess

import numpyro_gess as ng
from benchmarks.timing import race

SORT_FREE = ["kish", "inv_max", "sqrt", "l1", "perplexity"]


def run(options):
    rng = np.random.default_rng(0)
    x = rng.normal(size=10**6)
    on_device = jnp.asarray(x)
    groups = {
        "Under jit, float32": {
            "blackjax.smc.ess.ess": partial(jax.jit(ess), on_device),
            "kish": partial(jax.jit(ng.gess), on_device),
            "five sort-free measures": partial(jax.jit(lambda x: ng.gess(x, SORT_FREE)), on_device),
        },
        "Eager gini, float64": {"np.sort": partial(np.sort, x), "gini": partial(ng.gess, x, "gini")},
        "Eager gini, float32": {
            "np.sort": partial(np.sort, x.astype(np.float32)),
            "gini, NumPy": partial(ng.gess, x.astype(np.float32), "gini"),
            "gini, JAX": partial(ng.gess, on_device, "gini"),
        },
        "Eager kish, float64": {
            "anesthetic neff with exp": lambda: neff(np.exp(x - x.max()), 2),
            "kish": partial(ng.gess, x),
        },
    }
    for title, contenders in groups.items():
        race(f"{title}, 10^6 weights", contenders, 1e-3, "ms", repeats=51)
    data = ng.from_samples({"x": rng.normal(size=(4, 1000, 10_000))}, rng.normal(size=(4, 1000))).to_arviz()
    tables = {
        'ng.summary, kind="stats"': partial(ng.summary, data, kind="stats"),
        'az.summary, kind="stats"': partial(az.summary, data, kind="stats"),
        "ng.summary, with its errors": partial(ng.summary, data),
    }
    race("4,000 draws of 10,000 scalars", tables, 1, "s", repeats=3)
