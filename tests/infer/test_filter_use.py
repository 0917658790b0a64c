import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan

import numpyro_gess as ng
from tests.helpers import KEY, assert_mean, counting_compilations
from tests.infer import linear
from tests.infer.linear import Y


def with_offset(y):
    offset = numpyro.sample("offset", dist.Normal(0, 0.3))
    last, _ = scan(lambda x, y_t: linear.step(x, y_t - offset), 0, y)
    numpyro.factor("ending", -(last**2))


@pytest.mark.filterwarnings("ignore:the static latents")
@pytest.mark.parametrize("options", [{}, {"keep_paths": True, "num_runs": 2, "guide": linear.guide}])
def test_extending_equals_one_run(options):
    sampler = ng.ParticleFilter(with_offset, num_particles=50, criterion=ng.Criterion("gini", 0.75), **options)
    whole, pieces = sampler.run(KEY, Y), sampler.run(KEY, Y[:2])
    for chunk in (Y[2:4], Y[4:]):
        pieces = sampler.extend(pieces, KEY, chunk)
    assert whole.history.resampled.any()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5), whole, pieces)
    with pytest.raises(ValueError, match="same num_particles"):
        dataclasses.replace(sampler, num_particles=3).extend(whole, KEY, Y)


def test_extend_does_not_drop_data_before_the_scan():
    sampler = ng.ParticleFilter(
        lambda y: (numpyro.sample("first", dist.Normal(), obs=y[0]), linear.model(y[1:])), num_particles=5
    )
    with pytest.raises(ValueError, match="'first' has new data"):
        sampler.extend(sampler.run(KEY, Y[:3]), KEY, Y[3:])


def test_evidence_under_jit_vmap_and_grad():
    def model(y, shift):
        linear.model(y - shift)

    sampler = ng.ParticleFilter(model, num_particles=5000, criterion=ng.Criterion(threshold=0), num_runs=40)
    shifts = jnp.array([0.0, 0.5])
    values = jax.jit(jax.vmap(lambda shift: sampler.run(KEY, Y, shift).log_evidence))(shifts)
    exact = [linear.smoother(Y - float(shift))[0] for shift in shifts]
    assert_mean(np.exp(values.T - np.array(exact)), 1, max_se=0.02)
    slopes = jax.jacrev(lambda shift: sampler.run(KEY, linear.GAPPY, shift).log_evidence)(0.0)
    expected = (linear.smoother(linear.GAPPY - 1e-4)[0] - linear.smoother(linear.GAPPY + 1e-4)[0]) / 2e-4
    assert_mean(slopes, expected, max_se=0.01)


def test_a_model_that_closes_over_a_traced_value():
    def log_evidence(shift):
        return ng.ParticleFilter(lambda: linear.model(Y - shift), num_particles=50).run(KEY).log_evidence

    np.testing.assert_allclose(jax.vmap(log_evidence)(jnp.array([0.0, 0.5]))[1], log_evidence(0.5), rtol=1e-5)


def test_guides_that_do_not_fit_the_model():
    def late(y):
        linear.guide(y)
        numpyro.sample("extra", dist.Normal())

    for guide, message in ((late, "'extra'.*after its scan"), (lambda y: linear.guide(y[1:]), "5 steps")):
        with pytest.raises(ValueError, match=message):
            ng.ParticleFilter(linear.model, guide, num_particles=5).run(KEY, Y)


def test_a_second_run_does_not_recompile_and_old_keys_work():
    sampler = ng.ParticleFilter(lambda y, shift: linear.model(y - shift), num_particles=10)
    old_key, other_key = jax.random.PRNGKey(0), jax.random.key(1)
    first = sampler.run(old_key, Y, 0.1)
    with counting_compilations() as compiled:
        sampler.run(other_key, Y + 1, 0.2)
        again = sampler.run(KEY, Y, 0.1)
    assert not compiled and first.log_evidence == again.log_evidence
    assert np.isfinite(sampler.run(jax.random.key(0, impl="rbg"), Y, 0.1).log_evidence)
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.log_evidence = 0


def test_memory_is_linear_unless_paths_are_kept():
    run = jax.jit(ng.ParticleFilter(linear.model, num_particles=10_000).run)
    assert run.lower(KEY, jnp.zeros(10_000)).compile().memory_analysis().temp_size_in_bytes < 200 * 20_000
    with pytest.raises(MemoryError, match="keep_paths=False"):
        ng.ParticleFilter(linear.model, num_particles=10**7, keep_paths=True).run(KEY, np.zeros(10**6))


def positive(y, rate):
    def step(x, inputs):
        x = numpyro.sample("x", dist.Normal(x))
        numpyro.sample("count", dist.Exponential(inputs[1] * jnp.exp(x)), obs=inputs[0])
        return x, None

    scan(step, 0.0, (y, rate))


@pytest.mark.parametrize(
    ("y", "rate", "message", "evidence"),
    [([1, 1, -1, 1], [1] * 4, "zero at step 2", -np.inf), ([1] * 4, [1, 1, np.nan, 1], "NaN at step 2", np.nan)],
)
def test_failure_is_loud(y, rate, message, evidence):
    sampler, data = ng.ParticleFilter(positive, num_particles=20), (np.array(y, float), np.array(rate, float))
    with pytest.raises(ValueError, match=f"{message}.*'count'"):
        sampler.run(KEY, *data)
    result = jax.jit(sampler.run)(KEY, *data)
    np.testing.assert_equal((float(result.log_evidence), int(result.failed_step)), (evidence, 2))


def scanning(step, init=0.0, **options):
    return lambda y: scan(step, init, y, **options)


def subsampled(x, y):
    with numpyro.plate("rows", 10, subsample_size=2):
        return linear.step(x, y)


def computed_nan(x, y):
    x = numpyro.sample("x", dist.Normal())
    return x, numpyro.sample("y", dist.Normal(), obs=jnp.log(x))


def partly_missing(x, y):
    return x, numpyro.sample("y", dist.Dirichlet(jnp.ones(2)), obs=jnp.array([0.5, np.nan]))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda y: numpyro.sample("x", dist.Normal()), "no scan"),
        (lambda y: (linear.model(y), scan(lambda c, _: (c, None), 0, y)), "several"),
        (scanning(linear.step, reverse=True), "reverse"),
        (lambda y: linear.model(y[:0]), "empty"),
        (scanning(subsampled), "'rows' subsamples"),
        (scanning(lambda x, y: (jnp.zeros(2), None)), "carry"),
        (scanning(computed_nan), "NaN at step 0, from site 'y'"),
        (scanning(partly_missing), "partly missing"),
        (numpyro.handlers.condition(linear.model, {"x": np.zeros(99)}), "scan of length 6"),
    ],
)
def test_unsupported_models_say_why(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ng.ParticleFilter(model, num_particles=50).run(KEY, Y)


@pytest.mark.compiles
def test_only_lasting_statics_warn_of_degeneracy():
    def carried(y):
        offset = numpyro.sample("offset", dist.Normal())
        scan(lambda c, y_t: ((linear.step(c[0], y_t - c[1])[0], c[1]), None), (0.0, offset), y)

    def start_only(y):
        scan(linear.step, numpyro.sample("start", dist.Normal()), y)

    long = np.random.default_rng(0).normal(size=500)
    for model in (with_offset, carried):
        with pytest.warns(UserWarning, match="'offset'.*SMC2"):
            ng.ParticleFilter(model, num_particles=200).run(KEY, long)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        ng.ParticleFilter(start_only, num_particles=200).run(KEY, long)
        ng.ParticleFilter(with_offset, num_particles=200).run(KEY, Y[:2])
