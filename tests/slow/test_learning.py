"""SMC2 and PMMH against exact answers, on the models that take several compilations."""

import re
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC
from scipy import signal, special, stats

import numpyro_gess as ng
from benchmarks.problems.tuning import learning
from tests.helpers import KEY, assert_evidence, assert_expectation, assert_mean, codes


@pytest.mark.compiles
def test_the_epidemic_matches_the_forward_algorithm_though_filters_die():
    log_evidence, means, sds = learning.epidemic_truth(learning.CASES)
    sampler = ng.SMC2(learning.epidemic, num_particles=400, num_state_particles=64, num_runs=24)
    result = sampler.run(KEY, learning.CASES)
    assert_evidence(result, log_evidence, max_se=0.04)
    ratio = np.sqrt(np.mean(result.log_evidence_se**2)) / result.log_evidence.std(ddof=1)
    assert np.all(np.diff([stats.chi2.ppf(0.001, 23), 23 / ratio**2, stats.chi2.ppf(0.999, 23)]) > 0)
    mcmc = MCMC(ng.PMMH(learning.epidemic, num_particles=100), num_warmup=600, num_samples=5000, progress_bar=False)
    mcmc.run(KEY, learning.CASES)
    for name, mean in means.items():
        assert_expectation(result, result.samples[name], mean, max_se=0.03 * sds[name])
        draws = np.asarray(mcmc.get_samples()[name], float).reshape(5000, -1)[:, -1]
        error = draws.std() / numpyro.diagnostics.effective_sample_size(draws[None]) ** 0.5
        assert abs(draws.mean() - mean) < 4 * error < 0.2 * sds[name]


def guide(y):
    q, r = numpyro.sample("q", dist.HalfNormal()), numpyro.sample("r", dist.HalfNormal())
    gain = q**2 / (q**2 + r**2)
    scan(lambda x, y: (numpyro.sample("x", dist.Normal(x + gain * (y - x), r * gain**0.5)), None), learning.START, y)


def test_a_sharp_sensor_gets_more_state_particles_and_a_doubt_that_a_guide_cures():
    """Without the guide, r comes out too high by 0.13 sd on average, and in one run of five by over 0.3."""
    rng = np.random.default_rng(3)
    y = learning.START + np.cumsum(3.5 * rng.normal(size=60)) + 0.5 * rng.normal(size=60)
    log_evidence, means, sds = learning.level_truth(y)
    blind = ng.SMC2(learning.level, num_particles=300, num_runs=2).run(KEY, y)
    assert np.all(blind.signals["num_state_particles"] > 64) and np.all(blind.log_evidence_se < 0.25)
    assert np.all(abs(blind.log_evidence - log_evidence[-1]) < 4 * blind.log_evidence_se)
    assert ng.diagnose(blind).verdict != "reliable" and ng.diagnose(blind).advice[0] == 'guide="auto"'

    guided = ng.SMC2(learning.level, guide, num_particles=4000, num_state_particles=32).run(KEY, y)
    assert ng.diagnose(guided).verdict == "reliable"
    table = ng.summary(guided, round_to="none")
    for name, mean in means.items():
        assert abs(table["mean"][name] - mean[-1]) < 4.5 * table["mcse_mean"][name] < 0.2 * sds[name][-1]


@pytest.mark.compiles
def test_a_guide_reads_the_parameters_and_sites_after_the_scan_count():
    def model(y):
        learning.level(y)
        numpyro.factor("late", -1.5)

    y = learning.level_data(20, gaps=[3])
    log_evidence, means, sds = learning.level_truth(y)
    result = ng.SMC2(model, guide, num_particles=300, num_state_particles=16, num_runs=30).run(KEY, y)
    assert_evidence(result, log_evidence[-1] - 1.5, max_se=0.04)
    for name, mean in means.items():
        assert_expectation(result, result.samples[name], mean[-1], max_se=0.03 * sds[name][-1])


def regression(y, centred=False):
    """Without states, and with so vague a prior that the first observation must be tempered in."""
    mu = numpyro.sample("mu", dist.Normal(y.mean() if centred else 0, 1e4))
    scale = jnp.where(mu > 2e4, np.nan, 1.0)
    scan(lambda _, y_t: (None, numpyro.sample("y", dist.Normal(mu, scale, validate_args=False), obs=y_t)), None, y)


@pytest.mark.compiles
def test_a_vague_prior_a_nan_tail_and_data_that_change_the_past():
    y = np.array([3.0, 4.5, 2.0])
    with pytest.raises(ValueError, match=r"NaN at step 0, from site 'y'.*nan_policy.*vague prior"):
        ng.SMC2(regression, num_particles=1000).run(KEY, y)
    sampler = ng.SMC2(regression, num_particles=1000, nan_policy="omit", num_runs=20)
    with pytest.raises(ValueError, match=r"all weights are zero at step 2.*better proposal$"):
        sampler.run(KEY, np.array([3.0, 4.5, 1e30]))
    result = sampler.run(KEY, y, centred=True)
    assert_evidence(result, stats.multivariate_normal.logpdf(y - y.mean(), cov=1e8 + np.eye(3)), max_se=0.04)
    assert_expectation(result, result.samples["mu"], y.mean(), max_se=0.01)
    assert np.all(result.signals["num_state_particles"] == 1)
    with pytest.raises(ValueError, match="prior or its earlier steps change"):
        sampler.extend(result, KEY, np.array([9e3, 1e4]), centred=True)


@pytest.mark.compiles
def test_integer_counts_are_extended_by_a_gap():
    sampler, cases = ng.SMC2(learning.epidemic, num_particles=1000, num_state_particles=64), learning.CASES[:7]
    result = sampler.extend(sampler.run(KEY, cases[:4].astype(int)), jax.random.key(1), cases[4:])
    np.testing.assert_array_equal(result.observed["cases"], cases)
    assert abs(result.log_evidence - learning.epidemic_truth(cases)[0]) < 4 * result.log_evidence_se < 0.3


@pytest.mark.compiles
def test_filters_that_collapse_at_rare_jumps_get_more_particles():
    def model(y):
        stay = numpyro.sample("stay", dist.Uniform())

        def step(is_high, y_t):
            is_high = numpyro.sample("is_high", dist.Bernoulli(jnp.where(is_high, stay, 1 - stay)))
            numpyro.sample("y", dist.Normal(is_high, 0.05), obs=y_t)
            return is_high, None

        scan(step, 0, y)

    result = ng.SMC2(model, num_particles=500).run(KEY, np.repeat([0.0, 1, 0], [19, 9, 12]))
    assert result.signals["num_state_particles"] > 64 and ng.diagnose(result).verdict == "reliable"
    row = ng.summary(result, ["stay"], round_to="none").loc["stay"]
    assert abs(row["mean"] - stats.beta.mean(39, 3)) < 4 * row["mcse_mean"] < 0.3 * stats.beta.std(39, 3)


@pytest.mark.compiles
def test_pmmh_goes_on_with_other_data():
    y = np.array([3.0, 4.5, 2.0])
    mcmc = MCMC(ng.PMMH(regression, num_particles=1), num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(KEY, y)
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(jax.random.key(1), wider := np.array([-3.0, 11.5, 2.5]))
    draws = np.asarray(mcmc.get_samples()["mu"], float)
    error = draws.std() / numpyro.diagnostics.effective_sample_size(draws[None]) ** 0.5
    assert abs(draws.mean() - wider.mean()) < 4 * error < 0.15


@pytest.mark.compiles
def test_pmmh_says_how_many_particles_it_needs():
    def run(num_particles):
        mcmc = MCMC(
            ng.PMMH(learning.level, num_particles=num_particles), num_warmup=500, num_samples=2, progress_bar=False
        )
        mcmc.run(KEY, learning.level_data(300), extra_fields=["log_likelihood_sd"])
        jax.effects_barrier()
        return mcmc.get_extra_fields()["log_likelihood_sd"][0]

    with pytest.warns(UserWarning, match=r"num_particles=\d+") as caught:
        run(10)
    assert run(int(re.search(r"num_particles=(\d+)", str(caught[0].message))[1])) < 1.7


@pytest.mark.compiles
def test_pmmh_advises_no_absurd_number_of_particles():
    def model(y):
        drift = numpyro.sample("drift", dist.Normal())

        def step(sd, y_t):
            numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(drift, sd))), obs=y_t)
            return 1.0, None

        scan(step, 1e4, y)

    with pytest.warns(UserWarning, match="a million particles are too few.*vague first state"):
        MCMC(ng.PMMH(model, num_particles=20), num_warmup=20, num_samples=2, progress_bar=False).run(KEY, np.ones(3))
        jax.effects_barrier()


def test_the_errors_of_smc2_cover_the_tail_that_collapsed_filters_miss():
    y, count = learning.sharp_sensor_data(0.4, seed=701), 24
    exact = learning.sharp_sensor_truth(y)[1]["r"][-1]
    runs = ng.SMC2(learning.sharp_sensor, num_particles=400, num_state_particles=64, num_runs=count).run(KEY, y)
    each = [jax.tree.map(lambda x, i=i: x[i], replace(runs, observed={})) for i in range(count)]
    # A run whose filters have nearly all collapsed is condemned, and its errors are no claim.
    rows = [ng.summary(run, ["r"], round_to="none") for run in each if ng.diagnose(run).verdict != "unreliable"]
    scores = np.array([(row["mean"]["r"] - exact) / row["mcse_mean"]["r"] for row in rows])
    assert len(rows) >= 20 and scores @ scores < stats.chi2.ppf(0.999, len(rows))


@pytest.mark.compiles
def test_pmmh_warns_once_of_collapsed_filters_and_a_guide_cures_them(recwarn):
    def run(*guide):
        recwarn.clear()
        kernel = ng.PMMH(learning.sharp_sensor, *guide, num_particles=100)
        mcmc = MCMC(kernel, num_warmup=600, num_samples=8000, progress_bar=False)
        mcmc.run(KEY, y)
        draws = np.asarray(mcmc.get_samples()["r"], float)
        jax.effects_barrier()
        return draws, sum("about one particle" in str(caught.message) for caught in recwarn)

    warnings.simplefilter("always")
    y = learning.sharp_sensor_data(0.4, seed=701)
    _, means, sds = learning.sharp_sensor_truth(y)
    assert run()[1] == 1
    draws, count = run(guide)
    error = draws.std() / numpyro.diagnostics.effective_sample_size(draws[None]) ** 0.5
    assert count == 0 and abs(draws.mean() - means["r"][-1]) < 4 * error < 0.2 * sds["r"][-1]


@pytest.mark.compiles
def test_the_evidence_survives_a_prior_a_million_times_wider_than_the_posterior():
    def model(y):
        level = numpyro.sample("level", dist.Normal(0, 1e6))

        def step(_, y_t):
            numpyro.sample("y", dist.Normal(level + numpyro.sample("x", dist.Normal(0, 0.5)), 1), obs=y_t)
            return None, None

        scan(step, None, y)

    y, variance = np.array([3.1, 1.4, 2.7, 4.0, 2.2]), 1.25
    spread = np.sqrt(variance / len(y))
    exact = stats.norm.logpdf(y, y.mean(), variance**0.5).sum() + np.log(spread / 1e6)  # the prior is flat to 1e-11
    result = ng.SMC2(model, num_particles=1000, num_state_particles=32, num_runs=16).run(KEY, y)
    assert_evidence(result, exact, max_se=0.1)
    assert_expectation(result, result.samples["level"], y.mean(), max_se=0.03 * spread)


@pytest.mark.compiles
def test_a_posterior_far_out_in_the_prior_is_doubted_if_the_filters_collapsed_on_the_way():
    """The exact posterior has r near 0, where no blind filter works. The runs end with q near 0 instead."""

    def model(y):
        q, r = (numpyro.sample(name, dist.HalfCauchy(1.0)) for name in "qr")

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(0.9 * x, q))
            numpyro.sample("y", dist.Normal(x, r), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    rng = np.random.default_rng(0)
    y = signal.lfilter([1], [1, -0.9], rng.normal(size=40)) + rng.normal(size=40)
    sampler = ng.SMC2(model, num_particles=500, num_state_particles=64)
    near, far = (ng.diagnose(sampler.run(KEY, scale * y)) for scale in (1, 1e5))
    assert "prior's tail" not in str(near)
    assert far.verdict != "reliable" and "prior's tail" in str(far)


@pytest.mark.compiles
def test_pmmh_crosses_the_cut_of_an_angle():
    def model(y):
        numpyro.sample("other", dist.Uniform(-np.pi, np.pi))
        phase = numpyro.sample("phase", dist.VonMises(0.0, 0.1))

        def step(_, y_t):
            numpyro.sample("y", dist.VonMises(phase, 10.0), obs=y_t)
            return None, None

        scan(step, None, y)

    y = np.array([-3.0, 2.9, -2.8])
    centre = np.angle(0.1 + 10 * np.exp(1j * y).sum())
    lengths = {"num_warmup": 600, "num_samples": 2000, "num_chains": 16}
    mcmc = MCMC(ng.PMMH(model, num_particles=1), **lengths, chain_method="vectorized", progress_bar=False)
    mcmc.run(KEY, y)
    assert_mean(np.sin(mcmc.get_samples(group_by_chain=True)["phase"] - centre).mean(1), 0, max_se=0.004)


@pytest.mark.compiles
def test_a_region_that_early_data_emptied_is_filled_again():
    """Two wild observations rule out a small scale, which the white noise after them then favours."""

    def model(y):
        q = numpyro.sample("q", dist.LogNormal(0.0, 10.0))

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(0.8 * x, q))
            numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
            return x, None

        scan(step, learning.START, y)

    y = learning.START * 0.8 ** np.arange(1, 41) + np.append([4.5, -3.5], np.random.default_rng(4).normal(size=38))
    grid, log_prior = learning.log_grid(stats.lognorm(10), 1e-25, 1e2)
    log_evidence, means, sds = learning.kalman_on_grid(y, log_prior, 0.8, grid, 1.0, log_q=np.log(grid))
    assert means["log_q"][1] > 0 and means["log_q"][-1] < -2
    result = ng.SMC2(model, num_particles=500, num_state_particles=64, num_runs=16).run(KEY, y)
    found = np.sum(jax.nn.softmax(result.log_weights) * np.log(result.samples["q"]), 1)
    assert np.all(abs(found - means["log_q"][-1]) < 0.3 * sds["log_q"][-1])
    assert_evidence(result, log_evidence[-1], max_se=0.1)


@pytest.mark.compiles
def test_a_mode_that_a_change_in_the_data_favours_is_reached_or_the_run_is_doubted():
    def model(t, y):
        frequency, height = numpyro.sample("frequency", dist.Uniform(0, 3)), numpyro.sample("height", dist.Normal(0, 2))
        scan(
            lambda _, x: (None, numpyro.sample("y", dist.Normal(height * jnp.sin(frequency * x[0])), obs=x[1])),
            None,
            (t, y),
        )

    t, noise = np.arange(1.0, 61), np.random.default_rng(1).normal(size=60)
    changed = np.where(t <= 26, 3 * np.sin(0.7 * t), 3 * np.sin(2.1 * t)) + noise
    waves = np.sin(np.outer(grid := np.linspace(0, 3, 10_000), t))
    precision = np.sum(waves**2, 1) + 1 / 4
    assert special.softmax(((waves @ changed) ** 2 / precision - np.log(precision)) / 2) @ (grid > 2) > 0.99
    sampler = ng.SMC2(model, num_particles=400)
    results = [sampler.run(key, t, changed) for key in jax.random.split(KEY, 20)]
    missed = [ng.diagnose(result) for result in results if result.filtered_mean["frequency"][-1] < 2]
    assert all(diagnosis.verdict != "reliable" for diagnosis in missed)
    assert any(finding.code == "parameter-shift" for diagnosis in missed for finding in diagnosis.findings)
    assert sampler.run(KEY, t, 3 * np.sin(0.7 * t) + noise).signals["shift"] < 4


@pytest.mark.compiles
@pytest.mark.parametrize("num_moves", [1, None])
def test_particles_in_a_lesser_mode_go_to_the_better_one_or_are_named(num_moves):
    """Early data favour -3 by 20 in the logarithm, and all of them +3 by 28."""

    def model(y):
        mean = 3 * jnp.sign(numpyro.sample("side", dist.Normal()))
        scan(lambda _, y_t: (None, numpyro.sample("y", dist.Normal(mean, 3.0), obs=y_t)), None, y)

    sampler = ng.SMC2(model, num_particles=400, num_moves=num_moves)
    result = sampler.run(KEY, np.array([-15.0, -15.0, 72.0]))
    is_there = jax.nn.softmax(result.log_weights) @ (result.samples["side"] > 0) > 0.95
    assert is_there == (num_moves is None)
    assert ("stranded" in codes(result)) == (num_moves == 1)


def test_evidence_that_lagging_particles_lose_joins_the_last_increment_and_the_error():
    """Hardly one draw in a thousand has both precisions near the data."""

    def model(y):
        q, r = numpyro.sample("precisions", dist.Gamma(0.001, 0.001).expand([2]).to_event(1)) ** -0.5

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(x, q))
            numpyro.sample("y", dist.Normal(x, r), obs=y_t)
            return x, None

        scan(step, learning.START, y)

    y = learning.sharp_sensor_data(1.5, seed=0)
    grid, log_prior = learning.log_grid(stats.gamma(0.001, scale=1000), 1e-3, 1e4)
    exact = learning.kalman_on_grid(y, log_prior[:, None] + log_prior, 1.0, grid[:, None] ** -0.5, grid**-0.5)[0][-1]
    sampler = ng.SMC2(model, num_particles=1000, num_state_particles=64)
    results = [sampler.run(key, y) for key in jax.random.split(KEY, 10)]
    for result in results:
        assert abs(result.log_evidence - exact) < 4 * result.log_evidence_se
        assert np.isclose(result.history.log_evidence_increment.sum(), result.log_evidence, atol=1e-3)
        assert ("evidence-gap" in codes(result)) == (result.signals["unexplained_gap"] > 0.15)
    assert max(exact - result.signals["path_log_evidence"] for result in results) > 1


@pytest.mark.compiles
def test_the_working_memory_of_smc2_does_not_grow_with_the_series():
    """One byte for each parameter particle and step would be 25 MB."""
    run = jax.jit(ng.SMC2(learning.level, num_particles=500, num_state_particles=64).run)
    short, long = (run.lower(KEY, jnp.zeros(steps)).compile().memory_analysis() for steps in (100, 50_000))
    assert long.temp_size_in_bytes < 1.5 * short.temp_size_in_bytes
    assert long.output_size_in_bytes - short.output_size_in_bytes < 200 * 50_000


@pytest.mark.compiles
def test_a_hierarchical_scale_keeps_its_tail_when_a_large_group_comes_last():
    """That takes proposals which follow the curved ridge mu + tau z = effect."""

    def model(group, y):
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(4))
        effects = mu + tau * numpyro.sample("z", dist.Normal().expand([5]).to_event(1))
        scan(lambda _, x: (None, numpyro.sample("y", dist.Normal(effects[x[0]]), obs=x[1])), None, (group, y))

    group, grid = np.arange(60) // 12, np.linspace(0.01, 20, 1000)
    y = np.array([2.2, 1.7, 2.1, 2, 7])[group] + np.random.default_rng(0).normal(size=60)
    covariances = (25 + tau**2 * (group[:, None] == group) + np.eye(60) for tau in grid)
    logs = stats.halfnorm.logpdf(grid, scale=4) + [stats.multivariate_normal.logpdf(y, cov=c) for c in covariances]
    result = ng.SMC2(model, num_particles=1000, num_runs=16).run(KEY, group, y)
    assert_evidence(result, special.logsumexp(logs) + np.log(grid[1] - grid[0]), max_se=0.1)
    assert_expectation(result, result.samples["tau"], special.softmax(logs) @ grid, max_se=0.03)
    assert_expectation(result, result.samples["tau"] > 5, special.softmax(logs) @ (grid > 5), max_se=0.006)


@pytest.mark.compiles
def test_a_parameter_that_late_data_first_inform_has_not_shifted():
    def model(is_on, y):
        base, effect = numpyro.sample("base", dist.Normal()), numpyro.sample("effect", dist.Exponential())
        scan(lambda _, x: (None, numpyro.sample("y", dist.Normal(base + effect * x[0]), obs=x[1])), None, (is_on, y))

    is_on = np.arange(40) >= 25
    result = ng.SMC2(model, num_particles=1000).run(KEY, is_on, 6 * is_on + np.random.default_rng(0).normal(size=40))
    assert result.filtered_mean["effect"][-1] > 5.5 and result.signals["shift"] < 4


@pytest.mark.compiles
def test_a_huge_gap_in_the_evidence_is_a_failure():
    """The first observation takes more tempering exponents than are allowed, and the later ones make up for that."""

    def model(y):
        means = numpyro.sample("means", dist.Normal(0, 1e17).expand([15]).to_event(1))
        scan(lambda _, y_t: (None, numpyro.sample("y", dist.Normal(means).to_event(1), obs=y_t)), None, y)

    y = np.random.default_rng(0).normal(2, size=(8, 15))
    exact = stats.norm.logpdf(y, y.mean(0)).sum() - 15 * np.log(1e17 * len(y) ** 0.5)
    result = ng.SMC2(model, num_particles=400).run(KEY, y)
    assert result.signals["evidence_gap"] > 1e3 and ng.diagnose(result).verdict == "unreliable"
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_se


@pytest.mark.compiles
def test_the_exchange_step_brings_in_the_state_particles_that_later_data_need():
    y = learning.level_data(60, seed=5)
    log_evidence, means, sds = learning.level_truth(y)
    first = ng.SMC2(learning.level, num_particles=500, num_state_particles=16).run(KEY, y[:5])
    result = ng.SMC2(learning.level, num_particles=500).extend(first, jax.random.key(1), y[5:])
    assert result.signals["num_state_particles"] > first.signals["num_state_particles"]
    assert abs(result.log_evidence - log_evidence[-1]) < 4 * result.log_evidence_se < 0.6
    assert np.isclose(result.history.log_evidence_increment.sum(), result.log_evidence, atol=1e-3)
    table = ng.summary(result, round_to="none")
    for name, mean in means.items():
        assert abs(table["mean"][name] - mean[-1]) < 4.5 * table["mcse_mean"][name] < 0.5 * sds[name][-1]
