"""Time and memory as the job grows: online use, several cores, and batches that fit."""

import gc
import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.extend.backend import get_backend

import numpyro_gess as ng
from numpyro_gess._common import enable_x64
from numpyro_gess.infer.runtime import batches, cores
from numpyro_gess.infer.runtime.compilation.compiled import Compiled
from numpyro_gess.infer.runtime.growing import appended
from tests.helpers import KEY, counting_compilations
from tests.infer import linear


def test_appending_shares_memory_but_never_changes_an_earlier_array():
    start, row = np.arange(3000.0).reshape(1500, 2), np.ones((1, 2))
    first = appended(start, row, 0)
    second, rival = appended(first, 2 * row, 0), appended(first, 3 * row, 0)
    shorter = appended(second[:-2], 4 * row, 0)
    assert np.shares_memory(first, second) and not np.shares_memory(first, rival)
    for whole, ends in ((first, [1]), (second, [1, 2]), (rival, [1, 3]), (shorter, [4])):
        np.testing.assert_array_equal(whole, np.concatenate([start, np.outer(ends, row)]))
    np.testing.assert_array_equal(appended(np.arange(2000), np.array([0.5]), 0)[-2:], [1999, 0.5])


def test_programs_beyond_the_capacity_and_those_of_a_dropped_owner_are_freed():
    others = get_backend().live_executables()  # held, since JAX's caches may drop them at any time

    def live():
        gc.collect()
        new = [program for program in get_backend().live_executables() if program not in others]
        return sum("cbrt" in program.hlo_modules()[0].to_string() for program in new)

    compiled = Compiled(lambda x, args, kwargs: jnp.cbrt(x), [], {}, capacity=3)
    for size in range(1, 8):
        compiled(np.ones(size), (), {})
    assert live() == 3
    del compiled
    assert live() == 0


def test_programs_that_differ_only_in_the_argument_that_they_read_are_not_confused():
    def model(first, second, which):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=first if which == "first" else second)

    sampler, data = ng.ImportanceSampler(model, num_samples=10), jnp.array([[0.5], [-2.0]])
    for which, y in zip(("first", "second"), data, strict=True):
        result = sampler.run(KEY, *data, which)
        np.testing.assert_allclose(result.log_weights, dist.Normal(result.samples["x"]).log_prob(y), rtol=1e-5)


def test_online_use_compiles_nothing_and_leaves_earlier_results_alone():
    y = np.random.default_rng(0).normal(size=1240)
    sampler = ng.ParticleFilter(linear.model, num_particles=200)
    results = [sampler.extend(sampler.run(KEY, y[:1200]), KEY, y[1200:1201])]
    with counting_compilations() as compiled:
        for t in range(1201, len(y)):
            results.append(sampler.extend(results[-1], KEY, y[t : t + 1]))
    assert not compiled
    kept = pickle.dumps(results[-1].filtered_mean)
    rival = sampler.extend(results[-2], KEY, y[-1:] + 3)
    assert rival.filtered_mean["x"][-1] > results[-1].filtered_mean["x"][-1] + 0.5
    np.testing.assert_equal(*jax.device_get((results[-1].filtered_mean, pickle.loads(kept))))
    whole = sampler.run(KEY, y)
    np.testing.assert_allclose(results[-1].filtered_mean["x"], whole.filtered_mean["x"], atol=1e-4)
    np.testing.assert_allclose(results[-1].log_evidence, whole.log_evidence, rtol=1e-6)
    np.testing.assert_array_equal(results[-1].observed["y"], whole.observed["y"])


@pytest.mark.compiles
def test_extend_names_a_site_whose_data_changes_shape():
    sampler = ng.ParticleFilter(linear.model, num_particles=10)
    with pytest.raises(ValueError, match=r"shape \(\) for each step at site 'y', but so far it was \(2,\)"):
        sampler.extend(sampler.run(KEY, np.ones((3, 2))), KEY, np.ones(1))


def test_runs_are_shared_among_cores_and_give_the_same_numbers(monkeypatch):
    sampler, results = ng.ParticleFilter(linear.model, num_particles=50, num_runs=5), []
    for count in (1, 2, 8):
        monkeypatch.setattr(cores, "available", lambda count=count: count)
        results.append(sampler.run(KEY, linear.GAPPY))
    assert len(set(results[0].log_evidence.tolist())) == 5
    for other in results[1:]:
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6), results[0], other)


def test_threads_work_at_once_in_the_callers_precision():
    both = threading.Barrier(2, timeout=60)
    with enable_x64(True):
        done = list(cores.in_threads(lambda x: (both.wait(), jnp.asarray(x))[1], [0.1, 0.2], 2))
    assert [x.item() for x in done] == [0.1, 0.2]


def test_uneven_batches_give_every_row():
    rows = jnp.arange(22.0).reshape(11, 2)
    np.testing.assert_array_equal(batches.each(jnp.dot, rows, rows, most=4), (rows**2).sum(1))


def wide(x, y, sd=1.0):
    slope = numpyro.sample("slope", dist.Normal(0, sd).expand([3]).to_event(1))
    numpyro.sample("y", dist.StudentT(4, x @ slope), obs=y)


@pytest.mark.parametrize(
    "fit",
    [
        lambda x, y, n: ng.ImportanceSampler(wide, num_samples=n).run(KEY, x, y),
        lambda x, y, n: ng.reweight({"slope": x[:n]}, lambda: wide(x, y), lambda: wide(x, y, 2.0)),
        pytest.param(lambda x, y, n: ng.TemperedSMC(wide, num_particles=n).run(KEY, x, y), marks=pytest.mark.compiles),
    ],
)
def test_the_default_batch_fits_where_all_draws_at_once_would_take_40_gb(fit):
    x, y = jnp.zeros((10**6, 3)), jnp.zeros(10**6)
    compiled = jax.jit(lambda x, y: fit(x, y, 10_000).log_weights).lower(x, y).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**29


@pytest.mark.parametrize("version", ["0.10.2", "0.11.0"])
def test_a_jax_that_deadlocks_is_named(version, monkeypatch):
    monkeypatch.setattr("jaxlib.__version__", version)
    with pytest.warns(UserWarning, match=f"jaxlib {version} can hang"):
        ng.ImportanceSampler(lambda: None, num_samples=1)


def test_two_batched_factorisations_at_once_finish():
    def model(x):
        for name in "ab":
            kernel = jnp.exp(-abs(x[:, None] - x) / numpyro.sample(f"length_{name}", dist.LogNormal())) + jnp.eye(
                len(x)
            )
            numpyro.sample(name, dist.MultivariateNormal(0, kernel), obs=jnp.sin(x))

    sampler = ng.ImportanceSampler(model, num_samples=4000)
    assert np.isfinite([sampler.run(key, np.linspace(0, 2, 28)).log_evidence for key in jax.random.split(KEY, 8)]).all()
