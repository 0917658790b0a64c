import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_gess as ng
from numpyro_gess.experiments.datasets import NILE
from numpyro_gess.experiments.demo import local_level
from tests.helpers import KEY, assert_evidence, assert_expectation, assert_mean
from tests.infer import linear

VARIANTS = {"bootstrap": {}, "guided": {"guide": linear.guide}, "auxiliary": {"look_ahead": linear.look_ahead}}


@pytest.mark.parametrize(
    "variant", ["bootstrap", *(pytest.param(x, marks=pytest.mark.compiles) for x in ("guided", "auxiliary"))]
)
@pytest.mark.parametrize("resampler", ["multinomial", "systematic", "stratified", "residual"])
def test_evidence_is_unbiased(resampler, variant):
    @jax.jit
    def log_evidence(threshold, y):
        options = {"criterion": ng.Criterion("kish", threshold), "resampler": resampler, **VARIANTS[variant]}
        return ng.ParticleFilter(linear.model, num_particles=8, num_runs=20_000, **options).run(KEY, y).log_evidence

    for y in (linear.Y, linear.GAPPY):
        for threshold in (0.0, 0.5, 1.0):
            assert_mean(np.exp(log_evidence(threshold, y) - linear.smoother(y)[0]), 1, max_se=0.01)


@pytest.mark.compiles
@pytest.mark.parametrize("variant", VARIANTS)
def test_filtered_moments(variant):
    sampler = ng.ParticleFilter(linear.model, num_particles=20_000, num_runs=30, **VARIANTS[variant])
    for y in (linear.Y, linear.GAPPY):
        result, (mean, sd) = sampler.run(KEY, y), linear.filtered(y)
        assert_mean(result.filtered_mean["x"], mean, max_se=0.003)
        assert_mean(result.filtered_sd["x"], sd, max_se=0.003)
        pooled = jax.nn.logsumexp(result.log_weights, 1) - np.log(20_000)
        np.testing.assert_allclose(pooled, result.log_evidence, rtol=1e-5)
        np.testing.assert_allclose(result.history.log_evidence_increment.sum(1), result.log_evidence, rtol=1e-5)
        np.testing.assert_array_equal(result.history.resampled, result.history.gess <= result.threshold[0] * 20_000)
        np.testing.assert_array_equal(result.observed["y"], y.astype(np.float32))


def test_optimal_guide_with_look_ahead_leaves_equal_weights():
    options = {"look_ahead": linear.look_ahead, "criterion": ng.Criterion(threshold=1)}
    result = ng.ParticleFilter(linear.model, linear.guide, num_particles=500, **options).run(KEY, linear.Y)
    assert ng.gess(result) == pytest.approx(500, rel=1e-5)


def test_paths_follow_the_smoother():
    options = {"keep_paths": True, "criterion": ng.Criterion(threshold=0.8)}
    result = ng.ParticleFilter(linear.model, num_particles=200, num_runs=500, **options).run(KEY, linear.Y)
    assert_expectation(result, result.samples["x"], linear.smoother(linear.Y)[1], max_se=0.01)


def test_hidden_markov_model():
    transition, rates = np.array([[0.8, 0.15, 0.05], [0.1, 0.6, 0.3], [0.3, 0.0, 0.7]]), np.array([0.5, 3.0, 9.0])
    y = np.array([0, 4, 11, np.nan, 7, 1, 2])

    def model(y):
        def step(z, y_t):
            z = numpyro.sample("z", dist.Categorical(jnp.asarray(transition)[z]))
            numpyro.sample("y", dist.Poisson(jnp.asarray(rates)[z]), obs=y_t)
            return z, None

        scan(step, 0, y)

    forward = np.eye(3)[0]
    for count in y:
        forward = forward @ transition * (1 if np.isnan(count) else stats.poisson(rates).pmf(count))
    result = ng.ParticleFilter(model, num_particles=200, num_runs=1000).run(KEY, y)
    assert_evidence(result, np.log(forward.sum()))
    assert_expectation(result, np.eye(3)[result.samples["z"]], forward / forward.sum(), max_se=0.005)


def test_first_years_of_the_nile():
    flow, years = NILE[:15], np.arange(15)
    cov = 1e7 + 1469.1 * np.minimum.outer(years, years) + 15099 * np.eye(15)
    sampler = ng.ParticleFilter(local_level, num_particles=5000, criterion=ng.Criterion("inv_max"), num_runs=200)
    assert_evidence(sampler.run(KEY, flow), stats.multivariate_normal(cov=cov).logpdf(flow), max_se=0.01)


@pytest.mark.slow
def test_squared_mcse_is_the_squared_error_or_a_little_more():
    # Squared errors scatter widely but come cheaply in one batch; a summary is slow, but its MCSE is steady.
    options = {"num_particles": 1000, "criterion": ng.Criterion(threshold=1), "resampler": "multinomial"}
    sampler = ng.ParticleFilter(linear.model, keep_paths=True, **options)
    tables = [ng.summary(sampler.run(key, linear.Y), kind="all", round_to="none") for key in jax.random.split(KEY, 60)]
    claimed = np.array([table["mcse_mean"] for table in tables]) ** 2

    batch = ng.ParticleFilter(linear.model, keep_paths=True, num_runs=60 * 80, **options).run(KEY, linear.Y)
    means = np.einsum("rn,rnt->rt", jax.nn.softmax(batch.log_weights), batch.samples["x"])
    actual = ((means - linear.smoother(linear.Y)[1]) ** 2).reshape(60, 80, -1).mean(1)
    # The MCSE is the largest of seven estimates, each good to 20%, which on average is too large by up to 27%.
    excess = (claimed - actual) / actual.mean(0)
    assert_mean(excess, np.maximum(excess.mean(0), 0), max_se=0.044)
    assert np.all(excess.mean(0) < 0.27)
