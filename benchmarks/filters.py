from functools import partial
from importlib.metadata import version

import jax
import jax.numpy as jnp

import numpyro_gess as ng
from benchmarks import peers
from benchmarks.state_space_models import MEASLES, SIR, SIR_WITH_SUBSTEPS, STUDENT_T, TRACKER, VOLATILITY
from benchmarks.timing import race, seconds
from numpyro_gess.experiments import models

KEY = jax.random.key(0)
OURS = "ParticleFilter.run"

# Model, particles and steps.
CASES = (
    (VOLATILITY, 1000, 500),
    (VOLATILITY, 1000, 3000),
    (VOLATILITY, 100_000, 100),
    (SIR, 10_000, 100),
    (SIR_WITH_SUBSTEPS, 10_000, 100),
    (MEASLES, 2000, 100),
    (STUDENT_T, 10_000, 100),
    (TRACKER, 10_000, 100),
)


def series(length):
    return models.simulate_volatility(KEY, length)[0][0]


def ours(n, model=VOLATILITY):
    return ng.ParticleFilter(model.in_numpyro, num_particles=n, criterion=ng.Criterion("kish", 0.5), progress_bar=False)


def contenders(model, n, y, particles):
    on_device, sampler = jnp.asarray(y), ours(n, model)
    calls = {OURS: lambda: sampler.run(KEY, on_device).log_evidence}
    if peers.HAS_SMCX:
        calls["smcx"] = partial(peers.with_smcx, KEY, on_device, n, model=model)
    calls["cuthbert"] = partial(peers.with_cuthbert, KEY, on_device, n, model)
    if peers.HAS_PYPOMP:
        calls["pypomp"] = partial(peers.pypomp_filter(y, n, model), KEY)
    if particles:
        calls["particles"] = partial(particles, 0, y, n, model)
    calls["NumPy loop"] = partial(peers.numpy_loop, 1, y, n, model)
    if model is VOLATILITY:
        calls["hand-written scan"] = partial(peers.by_hand, KEY, on_device, n)
        calls["floor"] = partial(peers.floor, KEY, on_device, n)
    return calls


def compare(title, model, n, length, particles):
    y = series(length) if model is VOLATILITY else model.simulate(length)
    calls = contenders(model, n, y, particles)
    timings = race(title, calls, n * length / 1e9, "ns per particle-step", patience=5)
    evidences = {name: timing.answer for name, timing in timings.items() if name != "floor"}
    if model is VOLATILITY:
        evidences["exact"] = models.exact_volatility(y)[0]
    print("\nlog-evidences:", ", ".join(f"{name} {float(value):.2f}" for name, value in evidences.items()))
    return timings


def print_differences(rivals, particles):
    print("\nUnless it says otherwise, each is a bootstrap filter in float32 that stores no history,")
    print("and resamples systematically when the Kish ESS is below N / 2. A particle-step includes its sub-steps.\n")
    print(f"- {OURS}: the public call, its Python included. It also returns diagnostics and filtered moments.")
    for name in rivals:
        release = particles.version if name == "particles" else version(name.split()[0])
        print(f"- {name} ({release}): {peers.DIFFERENCES[name]}")


def print_summary(tables, rivals):
    print("\nEach peer's time over ours, with the fastest peer in bold\n")
    print(f"| | ours, ns per particle-step | our first call, s | {' | '.join(rivals)} |")
    print(f"{'|---' * (3 + len(rivals))}|")
    for title, timings in tables.items():
        ratios = [timings[name].ratio for name in rivals]
        cells = [f"**{ratio:.2f}**" if ratio == min(ratios) else f"{ratio:.2f}" for ratio in ratios]
        print(f"| {title} | {timings[OURS].median:.0f} | {timings[OURS].first_call:.1f} | {' | '.join(cells)} |")


def run(options, cases=CASES, lengths=(300, 3000, 30_000)):
    particles = options.particles_python and peers.Particles(options.particles_python)
    tables = {}
    for model, n, length in cases:
        title = f"{model.name}, N={n}, T={length}"
        tables[title] = compare(title, model, n, length, particles)
    print()
    for length in lengths:
        call = partial(ours(1000).run, KEY, jnp.asarray(series(length)))
        print(f"T={length}: the first call takes {seconds(call) - seconds(call):.2f} s more than the second")
    rivals = [name for name in tables[title] if name in peers.DIFFERENCES]
    print_differences(rivals, particles)
    print_summary(tables, rivals)
