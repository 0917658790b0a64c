"""Discrete latents, guides, updates and hard priors, each against an exact answer."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from scipy import integrate, special, stats

import numpyro_gess as ng
from benchmarks import calibration, regressions, targets
from benchmarks.problems import held_out
from tests.helpers import KEY, assert_evidence, assert_expectation, assert_mean, codes
from tests.infer import discrete


def run(model, *args, guide=None, **options):
    return ng.TemperedSMC(model, guide, num_particles=1000, num_runs=20, **options).run(KEY, *args)


@pytest.mark.compiles
@pytest.mark.parametrize(("rows", "columns"), [(200, 10), (20, 30)])
def test_vague_regressions_by_default(rows, columns):
    sampler = ng.TemperedSMC(regressions.model, num_particles=2000)
    for prior_sd in (1.0, 1e6):
        data = (*regressions.simulate(rows, columns, seed=1), prior_sd)
        result = sampler.run(KEY, *data)
        assert abs(result.log_evidence - regressions.exact_log_evidence(*data)) < 0.3
        assert ng.diagnose(result).verdict == "reliable"
        assert float(result.history.log_evidence_increment.sum()) == pytest.approx(float(result.log_evidence), abs=1e-3)
        assert special.logsumexp(result.log_weights) - np.log(2000) == pytest.approx(
            float(result.log_evidence), abs=1e-3
        )


def test_the_neck_of_a_funnel_is_reached():
    data = (*regressions.simulate(20, 30, seed=1), 1.0)
    log_sigma, log_mass = regressions.log_joint_on_a_grid(*data)
    neck = np.exp(np.interp(0.03, np.cumsum(special.softmax(log_mass)), log_sigma))
    result = ng.TemperedSMC(regressions.model, num_particles=2000, num_runs=10).run(KEY, *data)
    assert np.sum(result.samples["sigma"].min(1) < neck) >= 9


@pytest.mark.compiles
def test_a_neck_below_the_last_digit_is_not_trusted():
    y = 1 + np.random.default_rng(0).normal(size=15)

    def model(shape):
        mu, variance = sample("mu", dist.Normal(0, 5.0)), sample("variance", dist.Gamma(shape, 0.1))
        sample("y", dist.Normal(sample("effects", dist.Normal(mu, variance**0.5).expand([15]))), obs=y)

    sampler = ng.TemperedSMC(model, num_particles=1000)
    for shape, is_flagged in ((0.05, True), (2.0, False)):  # a fifth of the first prior is on sds below 1e-7
        for key in jax.random.split(KEY, 5):
            diagnosis = ng.diagnose(sampler.run(key, shape))
            assert any(finding.code == "funnel-neck" for finding in diagnosis.findings) == is_flagged
            assert not (is_flagged and diagnosis.verdict == "reliable")


def test_a_hundred_dimensions():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 100)) + 0.5 * rng.normal(size=(200, 1))
    y = x @ rng.normal(size=100) + rng.normal(size=200)

    def model():
        sample("y", dist.Normal(x @ sample("beta", dist.Normal().expand([100]))), obs=y)

    exact = stats.multivariate_normal(cov=x @ x.T + np.eye(200)).logpdf(y)
    assert abs(ng.TemperedSMC(model, num_particles=2000).run(KEY).log_evidence - exact) < 0.5


@pytest.mark.compiles
def test_a_funnel():
    def model():
        priors = dist.Normal(0, 4.0), dist.Normal(0, 50.0).expand([5]).to_event(1)
        v, x = sample("v", priors[0]), sample("x", priors[1])
        wanted = dist.Normal(-0.5, 2.0).log_prob(v) + dist.Normal(1, jnp.exp(v / 2)).log_prob(x).sum()
        numpyro.factor("swap", wanted - priors[0].log_prob(v) - priors[1].log_prob(x))

    result = run(model)
    assert_evidence(result, 0.0)
    assert_expectation(result, result.samples["v"], -0.5, max_se=0.03)


@pytest.mark.compiles
def test_priors_whose_draws_round_onto_a_bound():
    def model():
        sample("k", dist.Binomial(20, sample("p", dist.Beta(0.05, 0.02))), obs=20)
        sample("n", dist.Poisson(sample("rate", dist.Gamma(0.01, 0.01))), obs=0)
        sample("m", dist.Multinomial(4, sample("shares", dist.Dirichlet(concentration))), obs=np.array([4, 0, 0]))

    concentration = np.array([0.05, 0.1, 0.02])
    exact = stats.betabinom.logpmf(20, 20, 0.05, 0.02) + stats.nbinom.logpmf(0, 0.01, 0.01 / 1.01)
    assert_evidence(run(model), exact + stats.dirichlet_multinomial.logpmf([4, 0, 0], concentration, 4))


@pytest.mark.compiles
@pytest.mark.parametrize("kind", ["NaN", "undefined"])
def test_moves_without_gradients(kind):
    def model():
        x = sample("x", dist.Normal(0, 3).expand([3]))
        if kind == "NaN":
            x = jnp.where(x > -99, x, jnp.sqrt(-99 - x))
        else:
            x = jax.lax.while_loop(lambda x: x.max() > 99, lambda x: x - 1, x)
        sample("y", dist.Normal(x, 0.1), obs=np.array([1.0, -2.0, 0.5]))

    assert_evidence(run(model), stats.norm(0, 9.01**0.5).logpdf([1, -2, 0.5]).sum())


@pytest.mark.compiles
def test_nan_far_out_in_the_prior():
    def model():
        sample("y", dist.Normal(jnp.sqrt(sample("x", dist.Normal(2, 1))), 0.3), obs=1.2)

    exact = integrate.quad(lambda x: stats.norm.pdf(x, 2) * stats.norm.pdf(1.2, x**0.5, 0.3), 0, 9)[0]
    result = run(model, nan_policy="omit")
    assert_evidence(result, np.log(exact))
    assert_mean(result.signals["num_nan"], 1000 * stats.norm.cdf(-2), max_se=1.5)
    assert f"{result.signals['num_nan'].sum()} of 20000 draws had a NaN" in " ".join(ng.diagnose(result).problems)


@pytest.mark.compiles
def test_a_mixture_with_labels():
    log_evidence, mean, labels = discrete.mixture_truth(discrete.Y)
    result = run(discrete.mixture, discrete.Y)
    assert_evidence(result, log_evidence)
    assert_expectation(result, result.samples["gap"], mean, max_se=0.005)
    assert_expectation(result, result.samples["z"], labels, max_se=0.005)


@pytest.mark.compiles
def test_a_hidden_markov_model_with_a_gap():
    log_evidence, mean, states, switches = discrete.chain_truth(discrete.SERIES)
    result = run(discrete.chain, discrete.SERIES)
    z = np.asarray(result.samples["z"])
    assert_evidence(result, log_evidence)
    assert_expectation(result, result.samples["level"], mean, max_se=0.005)
    assert_expectation(result, z, states, max_se=0.01)
    assert_expectation(result, np.diff(z) != 0, switches, max_se=0.01)


@pytest.mark.compiles
def test_a_prior_that_depends_on_a_label():
    def model():
        z = sample("z", dist.Bernoulli(0.3))
        sample("y", dist.Normal(sample("x", dist.Normal(2.0 * z, 1.0)), 0.5), obs=1.4)

    masses = np.array([0.7, 0.3]) * stats.norm([0, 2], 1.25**0.5).pdf(1.4)
    result = run(model)
    assert_evidence(result, np.log(masses.sum()))
    assert_expectation(result, result.samples["z"], masses[1] / masses.sum(), max_se=0.006)


@pytest.mark.compiles
def test_a_change_point_is_the_only_latent():
    y = np.array([0.1, -0.3, 0.4, 1.2, 0.6, 1.5])

    def model():
        change = sample("change", dist.DiscreteUniform(2, 5))
        with numpyro.plate("days", 6):
            sample("y", dist.Normal(1.0 * (np.arange(6) >= change), 0.5), obs=y)

    masses = stats.norm.pdf(y, np.arange(6) >= np.arange(2, 6)[:, None], 0.5).prod(1) / 4
    result = run(model)
    np.testing.assert_allclose(result.log_evidence, np.log(masses.sum()), rtol=1e-4)
    assert_expectation(result, result.samples["change"], masses @ np.arange(2, 6) / masses.sum(), max_se=0.008)


DATA = np.array([0.8, 2.9, 1.7, -0.2, 1.1, 2.2, 3.4, 0.9, 1.5])


def flat(y):
    mean = sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))
    sample("y", dist.Normal(mean, sample("sd", dist.LogNormal(0, 1))), obs=y)


@pytest.mark.compiles
@pytest.mark.parametrize("kind", ["partial", "too wide", "autoguide"])
def test_a_flat_prior_with_a_guide(kind):
    def guide(y):
        sample("mean", dist.Normal(0, 0.7))
        if kind == "too wide":
            sample("sd", dist.Normal(1, 1))

    params = None
    if kind == "autoguide":
        guide = autoguide.AutoMultivariateNormal(flat)
        params = SVI(flat, guide, numpyro.optim.Adam(0.05), Trace_ELBO()).run(KEY, 300, DATA, progress_bar=False).params

    def joint(sd):
        return stats.lognorm.pdf(sd, 1) * stats.norm.pdf(DATA, DATA.mean(), sd).prod() * sd * np.sqrt(2 * np.pi / 9)

    result = run(flat, DATA, guide=guide, params=params)
    assert_evidence(result, np.log(integrate.quad(joint, 0, 20, epsabs=0)[0]))
    assert_expectation(result, result.samples["mean"], DATA.mean(), max_se=0.005)


def rate(counts, shape=2.0):
    sample("counts", dist.Poisson(sample("rate", dist.Gamma(shape, 0.5))), obs=counts)


def exact(counts, shape=2.0):
    posterior = stats.gamma(shape + counts.sum(), scale=1 / (0.5 + len(counts)))
    return stats.gamma(shape, scale=2).logpdf(9) + stats.poisson(9).logpmf(counts).sum() - posterior.logpdf(
        9
    ), posterior


COUNTS = np.random.default_rng(0).poisson(np.repeat([4, 9, 12], [3, 12, 45]))


@pytest.mark.compiles
def test_data_in_three_batches():
    sampler = ng.TemperedSMC(rate, num_particles=2000)
    results = [sampler.run(key, COUNTS[:3]) for key in jax.random.split(KEY, 30)]
    for old, new in itertools.pairwise([3, 15, 60]):
        source = partial(rate, COUNTS[:old])
        results = [
            sampler.update(r, source, jax.random.key(100 * new + i), COUNTS[:new]) for i, r in enumerate(results)
        ]
    log_evidence, posterior = exact(COUNTS)
    errors = np.array([result.log_evidence - log_evidence for result in results])
    assert_mean(np.exp(errors), 1, max_se=0.03)
    # Five bridges add their variances. Two pairs of them share their particles, and may cancel in part or whole.
    scores = errors / [result.log_evidence_se for result in results]
    assert stats.chi2.ppf(0.001, 30) / 5 < scores @ scores < stats.chi2.ppf(0.999, 30)
    assert_mean([ng.summary(r, round_to="none").iloc[0, 0] for r in results], posterior.mean(), max_se=0.005)
    assert float(results[0].history.log_evidence_increment.sum()) == pytest.approx(
        float(results[0].log_evidence), abs=1e-3
    )


@pytest.mark.compiles
def test_updating_a_fit_to_a_prior_that_reweight_cannot_reach():
    mcmc = MCMC(NUTS(rate), num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(KEY, COUNTS[:3])
    source, (log_evidence, posterior) = partial(rate, COUNTS[:3]), exact(COUNTS[:3], 50.0)
    assert (
        "ng.TemperedSMC(model).update(fit, source, key)"
        in ng.diagnose(ng.reweight(mcmc, source, partial(rate, COUNTS[:3], 50.0))).advice
    )
    result = ng.TemperedSMC(rate, num_particles=2000).update(mcmc, source, KEY, COUNTS[:3], 50.0)
    assert abs(result.log_evidence - (log_evidence - exact(COUNTS[:3])[0])) < 4.5 * result.log_evidence_se < 1
    row = ng.summary(result, round_to="none").loc["rate"]
    assert abs(row["mean"] - posterior.mean()) < 4.5 * row["mcse_mean"] < 0.4


@pytest.mark.compiles
def test_comparing_criteria():
    log_evidence, posterior = exact(COUNTS)
    options = {"sampler": "tempering", "num_particles": 300, "num_runs": 12, "measures": ["kish", "gini"]}
    truth = {"exact": lambda counts: (log_evidence, {"rate": np.array(posterior.mean())})}
    comparison = ng.compare_criteria(rate, KEY, COUNTS, **options, **truth)
    assert (comparison.stages.diff("threshold") >= 0).all() and (comparison.log_evidence_mse < 0.01).all()
    assert (comparison.path_log_evidence_mse > comparison.log_evidence_mse).all()
    assert np.isfinite(ng.experiments.at_equal_rate(comparison).ratio).all()
    assert ng.experiments.plot_comparison(comparison).get_xlabel() == "evaluations"


@pytest.mark.compiles
def test_a_small_narrow_mode_keeps_its_share():
    target = targets.two_modes()
    result = ng.TemperedSMC(target.model, num_particles=2000, num_runs=20).run(KEY)
    masses = np.array([0.7, 0.3]) * stats.norm.pdf([1.2, -0.8], scale=np.hypot(1, [0.15, 0.25])) ** 5
    assert_evidence(result, target.log_evidence, max_se=0.005)
    assert_expectation(result, result.samples["x"][..., 0] > 0.4, masses[0] / masses.sum(), max_se=0.005)


@pytest.mark.compiles
def test_a_narrow_mode_inside_a_wide_one_fills_up():
    """It has half of the posterior, yet only a few particles reach it along the path."""
    widths = np.array([1, 0.15])

    def model():
        x = sample("x", dist.Normal(0, 5).expand([5]).to_event(1))
        log_shares = np.log(0.5) - 5 * stats.norm.logpdf(0, scale=np.hypot(5, widths))
        numpyro.factor("modes", jax.nn.logsumexp(log_shares + dist.Normal(0, widths[:, None]).log_prob(x).sum(1)))

    sampler, variances = ng.TemperedSMC(model, num_particles=2000), 1 / (1 / 25 + 1 / widths**2)
    results = [sampler.run(key) for key in jax.random.split(KEY, 12)]
    assert_mean([np.exp(result.log_evidence) for result in results], 1, max_se=0.015)
    squares = [jax.nn.softmax(result.log_weights) @ (result.samples["x"] ** 2).mean(1) for result in results]
    assert_mean(squares, variances.mean(), max_se=0.015)
    assert not any("heavy-tail" in codes(result) for result in results)


@pytest.mark.compiles
def test_data_that_are_impossible_at_the_first_category_are_no_rounding_error():
    counts, shares, grid = np.array([3, 2, 4]), np.arange(1, 9) / 36, np.linspace(0.0005, 0.9995, 1000)

    def model():
        seen = sample("seen", dist.Uniform())
        present = sample("present", dist.Categorical(shares))
        with numpyro.plate("visit", 3):
            sample("counts", dist.Binomial(present, seen), obs=jnp.asarray(counts))

    result = ng.TemperedSMC(model).run(KEY)
    exact = np.log(shares @ stats.binom.pmf(counts[:, None, None], np.arange(8)[:, None], grid).prod(0).mean(1))
    assert abs(result.log_evidence - exact) < 4.5 * result.log_evidence_se < 0.2 and not codes(result)


@pytest.mark.compiles
def test_a_lost_slab_is_not_trusted():
    """The particles that are left mix well within the spike, so their autocorrelation shows nothing."""
    [problem] = [problem for problem in held_out.problems(2) if problem.name == "marker_selection"]
    results = list(calibration.results_of(problem.settings["sharp spike"](), 20))
    rows = [calibration.scored(problem, "sharp spike", result) for result in results]
    seem_mixed = [
        row for row, result in zip(rows, results, strict=True) if row["wrong"] and result.signals["memory"] < 0.5
    ]
    assert seem_mixed and all("unmixed-moves" in row["faults"] for row in seem_mixed)
