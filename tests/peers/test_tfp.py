"""TensorFlow Probability's distributions, which NumPyro wraps, as priors, proposals and likelihoods."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import numpyro_gess as ng
from numpyro_gess.infer.model.density.unconstrained import Unconstrained
from numpyro_gess.infer.model.site_record import Program, total
from tests.helpers import KEY, assert_evidence, assert_expectation, assert_mean
from tests.infer import linear
from tests.infer.catalogue import DRAWN_BY_TFP
from tests.infer.test_every_distribution import assert_follows_its_density

COUNTS, SHARES = np.array([3.0, 0.0, 4.0, 2.0]), np.array([0.5, 0.2, 0.3], np.float32)
PICKS, CONCENTRATION = np.array([0, 2, 2, 1, 2]), np.array([2.0, 1.0, 3.0], np.float32)


def conjugate():
    rate, shares = numpyro.sample("rate", tfd.Gamma(2.0, 1.5)), numpyro.sample("shares", tfd.Dirichlet(CONCENTRATION))
    with numpyro.plate("counts", 4):
        numpyro.sample("count", tfd.Poisson(rate), obs=COUNTS)
    with numpyro.plate("picks", 5):
        numpyro.sample("pick", tfd.Categorical(probs=shares), obs=PICKS)


def own_guide():
    numpyro.sample("rate", dist.LogNormal(0.6, 0.4))
    numpyro.sample("shares", dist.Dirichlet(CONCENTRATION + 0.5))


def tfp_guide():
    numpyro.sample("rate", tfd.LogNormal(0.6, 0.4))


def log_beta(a):
    return special.gammaln(a).sum() - special.gammaln(a.sum())


@pytest.mark.parametrize(
    "sampler",
    [
        partial(ng.ImportanceSampler, num_samples=4000),
        partial(ng.ImportanceSampler, guide=own_guide, num_samples=4000),
        partial(ng.ImportanceSampler, guide=tfp_guide, num_samples=4000),
        partial(ng.TemperedSMC, num_particles=500),
    ],
)
def test_conjugate_models(sampler):
    result = sampler(conjugate, num_runs=16).run(KEY)
    assert not np.any(result.signals["narrow_support"])
    of_counts = 2 * np.log(1.5) + special.gammaln(11) - 11 * np.log(5.5) - special.gammaln(COUNTS + 1).sum()
    posterior = CONCENTRATION + np.bincount(PICKS)
    assert_evidence(result, of_counts + log_beta(posterior) - log_beta(CONCENTRATION))
    assert_expectation(result, result.samples["rate"], 2, max_se=0.01)
    assert_expectation(result, result.samples["shares"], posterior / posterior.sum(), max_se=0.005)


def test_a_guide_that_covers_too_little_gets_a_warning():
    with pytest.warns(UserWarning, match=r"draws 'rate' on \[0, inf\] only"):
        ng.ImportanceSampler(lambda: numpyro.sample("rate", tfd.Normal(0.0, 1.0)), tfp_guide, num_samples=50).run(KEY)


@pytest.mark.parametrize(
    ("prior", "inside"),
    [
        (tfd.Gamma(2.0, 1.5), lambda x: x > 0),
        (tfd.Beta(2.0, 1.5), lambda x: (x > 0) & (x < 1)),
        (tfd.HalfCauchy(-0.5, 1.0), lambda x: x > -0.5),
    ],
)
def test_a_proposal_outside_the_support_has_no_weight(prior, inside):
    programs = [partial(numpyro.sample, "x", fn) for fn in (prior, dist.Normal())]
    result = ng.ImportanceSampler(*programs, num_samples=200).run(KEY)
    np.testing.assert_array_equal(result.log_weights > -np.inf, inside(result.samples["x"]))


def test_invalid_parameters_are_an_error():
    def model():
        numpyro.sample("x", tfd.Normal(0.0, numpyro.sample("scale", tfd.Normal(1.0, 1.0))))

    with pytest.raises(ValueError, match="NaN, from site 'x'"):
        ng.ImportanceSampler(model, num_samples=100).run(KEY)


def test_a_constant_jacobian_counts_for_every_entry():
    def model():
        numpyro.sample("x", tfd.TransformedDistribution(tfd.Normal(jnp.zeros(3), 1.0), tfb.Scale(2.0)))

    position = np.array([0.3, -1.0, 0.6], np.float32)
    record = Unconstrained(Program(model, (), {}, {}), KEY).record_at(position)
    density = total(record.log_densities()) + total(record.log_jacobian)
    np.testing.assert_allclose(density, stats.norm.logpdf(position).sum(), rtol=1e-5)


@pytest.mark.parametrize(
    "sampler", [partial(ng.ImportanceSampler, num_samples=2000), partial(ng.TemperedSMC, num_particles=300)]
)
def test_a_discrete_latent(sampler):
    def model():
        k = numpyro.sample("k", tfd.Categorical(logits=np.log(SHARES)))
        numpyro.sample("y", tfd.Normal(numpyro.sample("x", tfd.Normal(0.0, 1.0)) + k, 1.0), obs=1.7)

    joint = SHARES * stats.norm.pdf(1.7, np.arange(3), 2**0.5)
    result = sampler(model, num_runs=16).run(KEY)
    assert_evidence(result, np.log(joint.sum()))
    assert_expectation(result, result.samples["k"], joint @ np.arange(3) / joint.sum(), max_se=0.02)


def test_a_mixture_of_normals_is_not_taken_for_discrete():
    prior = tfd.MixtureSameFamily(tfd.Categorical(probs=SHARES), tfd.Normal(CONCENTRATION, 1.0))
    programs = [partial(numpyro.sample, "x", fn) for fn in (prior, dist.Normal(2.0, 2.0))]
    assert_evidence(ng.ImportanceSampler(*programs, num_samples=1000, num_runs=16).run(KEY), 0.0)


def test_one_hot_draws():
    prior = partial(numpyro.sample, "x", tfd.OneHotCategorical(probs=SHARES))
    result = ng.ImportanceSampler(prior, num_samples=4000).run(KEY)
    assert result.log_evidence == pytest.approx(0, abs=1e-5)
    assert_mean(result.samples["x"], SHARES, max_se=0.01)


def test_a_map_of_unknown_measure_is_refused():
    with pytest.raises(ValueError, match="site 'x' has a support with no map"):
        ng.TemperedSMC(lambda: numpyro.sample("x", tfd.CholeskyLKJ(3, 2.0)), num_particles=100).run(KEY)


def test_a_filter_with_gaps_and_its_forecast():
    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", tfd.Normal(linear.DECAY * x, linear.STATE_SD))
            numpyro.sample("y", tfd.Normal(x, linear.NOISE_SD), obs=y_t)
            return x, None

        scan(step, linear.START, y)

    sampler = ng.ParticleFilter(model, num_particles=2000, num_runs=16)
    result = sampler.run(KEY, linear.GAPPY)
    log_evidence, means, _ = linear.smoother(np.append(linear.GAPPY, [np.nan] * 2))
    assert_evidence(result, log_evidence)
    assert_mean(sampler.forecast(result, jax.random.key(1), np.full(2, np.nan))["y"].mean(1), means[-2:], max_se=0.02)


def test_export_scores_and_replicates():
    data = ng.ImportanceSampler(conjugate, num_samples=200).run(KEY).to_arviz(model=conjugate)
    expected = stats.poisson.logpmf(COUNTS, data.posterior["rate"].values[..., None])
    np.testing.assert_allclose(data.log_likelihood["count"], expected, rtol=1e-4)
    assert data.posterior_predictive["pick"].shape[-1] == 5


@pytest.mark.parametrize("name", DRAWN_BY_TFP)
def test_numpyros_classes_that_it_draws(name):
    assert_follows_its_density(name, DRAWN_BY_TFP[name][0])
