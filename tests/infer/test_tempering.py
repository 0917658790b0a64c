import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import numpyro_gess as ng
from numpyro_gess.experiments.datasets import SCHOOL_EFFECTS, SCHOOL_ERRORS
from numpyro_gess.experiments.demo import eight_schools
from tests.helpers import KEY, assert_evidence, assert_expectation, counting_compilations
from tests.infer import conjugate, linear, logistic


def run(model, *args, num_runs=40, **options):
    return ng.TemperedSMC(model, num_particles=1000, num_runs=num_runs, **options).run(KEY, *args)


def cauchy(sd=0.5):
    numpyro.factor("fit", -(((numpyro.sample("x", dist.Cauchy()) - 2) / sd) ** 2) / 2)


CAUCHY_EVIDENCE = np.log(integrate.quad(lambda x: stats.cauchy.pdf(x) * np.exp(-2 * (x - 2) ** 2), -5, 9)[0])


@pytest.mark.compiles
@pytest.mark.parametrize("options", [{}, {"move": "random_walk", "batch_size": 300}, {"schedule": [0, 0.1, 0.4, 1]}])
def test_conjugate_evidence_and_moments(options):
    result = run(conjugate.model, **options)
    assert_evidence(result, conjugate.log_evidence())
    assert_expectation(result, result.samples["rate"], conjugate.rate_posterior().mean(), max_se=0.006)
    assert_expectation(result, result.samples["shares"], conjugate.MEAN_SHARES, max_se=0.002)


@pytest.mark.compiles
def test_a_scan_and_a_support_that_moves():
    def nested():
        top = numpyro.sample("top", dist.Uniform(0, 2))
        numpyro.factor("tilt", 3 * jnp.log(numpyro.sample("x", dist.Uniform(0, top))))

    assert_evidence(run(nested), np.log(0.5))
    assert_evidence(run(linear.model, linear.Y), linear.smoother(linear.Y)[0])


@pytest.mark.compiles
def test_unequal_modes():
    def model():
        x = numpyro.sample("x", dist.Normal(0, 5))
        modes = jnp.log(jnp.array([0.2, 0.8])) + dist.Normal(jnp.array([-4.0, 3.0]), jnp.array([0.1, 0.3])).log_prob(x)
        numpyro.factor("fit", jax.nn.logsumexp(modes))

    masses = np.array([0.2, 0.8]) * stats.norm(0, np.hypot(5, [0.1, 0.3])).pdf([-4, 3])
    result = run(model)
    assert_evidence(result, np.log(masses.sum()))
    assert_expectation(result, result.samples["x"] < 0, masses[0] / masses.sum(), max_se=0.006)


@pytest.mark.compiles
@pytest.mark.parametrize("measure", ["inv_max", "gini"])
def test_each_stage_meets_its_target(measure):
    history = run(cauchy, num_runs=1, criterion=ng.Criterion(measure)).history
    target = 1000 * ng.default_threshold(measure, 1000)
    assert len(history.gess) > 1 and history.temperature[-1] == 1 and np.all(np.diff(history.temperature) > 0)
    np.testing.assert_allclose(history.gess[:-1], target, rtol=1e-4)
    assert history.gess[-1] >= target and history.resampled[:-1].all()
    assert np.all((history.acceptance_rate > 0) & (history.acceptance_rate <= 1))


@pytest.mark.compiles
def test_stages_without_resampling_carry_their_weights():
    result = run(cauchy, schedule=[0.3, 1], criterion=ng.Criterion(threshold=0))
    assert not result.history.resampled.any()
    assert np.all(result.history.gess[:, 1] < result.history.gess[:, 0])
    np.testing.assert_allclose(ng.gess(result.log_weights), result.history.gess[:, 1], rtol=1e-4)
    assert_evidence(result, CAUCHY_EVIDENCE)


@pytest.mark.compiles
def test_a_likelihood_that_is_zero_on_most_of_the_prior():
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("wall", jnp.where(x > 2, -x, -jnp.inf))

    result = run(model, num_runs=200, criterion=lambda log_w: ng.gess(log_w) < 500)
    assert_evidence(result, 0.5 + stats.norm.logsf(3))


@pytest.mark.compiles
def test_eight_schools():
    def joint(tau):
        return stats.halfcauchy(0, 5).pdf(tau) * stats.multivariate_normal(
            cov=25 + np.diag(SCHOOL_ERRORS**2 + tau**2)
        ).pdf(SCHOOL_EFFECTS)

    evidence, first = (integrate.quad(lambda t, k=k: t**k * joint(t), 0, 200, epsabs=0)[0] for k in (0, 1))
    result = run(eight_schools, SCHOOL_ERRORS, SCHOOL_EFFECTS)
    assert_evidence(result, np.log(evidence))
    assert_expectation(result, result.samples["tau"], first / evidence, max_se=0.04)


@pytest.mark.compiles
def test_logistic_regression_in_five_dimensions():
    x, y = logistic.data(30, 5)
    log_evidence, mean = logistic.posterior(x, y)
    result = run(logistic.model, x, y)
    assert_evidence(result, log_evidence)
    assert_expectation(result, result.samples["beta"], mean, max_se=0.005)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: numpyro.sample("k", dist.Poisson(1.0)), {}, "'k' is discrete"),
        (lambda: numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ())), {}, "'x' has an improper"),
        (lambda: numpyro.factor("fit", jnp.log(numpyro.sample("x", dist.Normal()))), {}, "NaN at stage 0.*'fit'"),
        (lambda: numpyro.factor("fit", numpyro.sample("x", dist.Normal()) - np.inf), {}, "zero at stage 0.*'fit'"),
        (lambda: None, {}, "no latent"),
        (cauchy, {"max_stages": 1, "criterion": ng.Criterion(threshold=0.9)}, "max_stages=1"),
        (cauchy, {"criterion": ng.Criterion(threshold=1)}, "threshold of 1"),
        (cauchy, {"schedule": [0.5, 0.9]}, "end at 1"),
        (cauchy, {"schedule": [0.5, 0.2, 1]}, "increase"),
    ],
)
@pytest.mark.compiles
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        run(model, num_runs=1, **options)


@pytest.mark.compiles
def test_under_jit_and_run_twice():
    sampler = ng.TemperedSMC(cauchy, num_particles=100, criterion=ng.Criterion(threshold=0.9), max_stages=2)
    stalled = jax.jit(sampler.run)(KEY)
    assert np.isnan(stalled.log_evidence) and stalled.failed_step == 2
    sampler = ng.TemperedSMC(cauchy, num_particles=100)
    stages = len(sampler.run(KEY, 0.5).history.gess)
    with counting_compilations() as compiled:
        assert len(sampler.run(KEY, 0.01).history.gess) > stages
    assert not compiled
