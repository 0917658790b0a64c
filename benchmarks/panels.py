"""A panel's time and memory against its number of units, and the shared parameter of a hundred against a grid."""

from functools import partial

import jax
import numpyro

import numpyro_gess as ng
from benchmarks.linear_panel import exact_slope, panel, simulated
from benchmarks.timing import race

KEY = jax.random.key(0)


def scaling():
    sampler = ng.ParticleFilter(panel, panel="unit", progress_bar=False)
    data = {f"{size} units": simulated(50, size) for size in (10, 100, 1000)}
    calls = {name: lambda x=x: sampler.run(KEY, *x).log_evidence for name, x in data.items()}
    race("1,000 particles, 50 steps", calls, 1, "s", repeats=5)
    for name, x in data.items():
        plan = jax.jit(partial(sampler.run, KEY)).lower(*x).compile().memory_analysis()
        print(f"{name}: {(plan.temp_size_in_bytes + plan.output_size_in_bytes) / 1e6:.1f} MB", flush=True)


def shared_parameter():
    data, model = simulated(10, 100), partial(panel, slope=None)
    print("The grid's log-evidence {:.2f}, mean {:.4f} and sd {:.4f}".format(*exact_slope(*data)))
    ng.SMC2(model, num_particles=200, panel="unit", progress_bar=False).run(KEY, *data).print_summary("slope")
    kernel = ng.PMMH(model, "auto", num_particles=4, panel="unit")
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=300, num_samples=1500, progress_bar=False)
    mcmc.run(KEY, *data)
    numpyro.diagnostics.print_summary({"slope": mcmc.get_samples()["slope"][None]})


def run(options):
    scaling(), shared_parameter()
