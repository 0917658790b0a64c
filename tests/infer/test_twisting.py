"""guide="auto", against the Kalman filter, dense Gaussian algebra and grids."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_gess as ng
from benchmarks import structural
from benchmarks.problems import exact
from tests.helpers import KEY, assert_evidence, assert_expectation
from tests.infer import linear

pytestmark = pytest.mark.filterwarnings("ignore:every entry of 'count'")

ROOT = np.array([[0.5, 0], [0.2, 0.3]])
U = np.array([0.3, -1.0, 0.8, 2.0, 0.1, -0.7, 1.2, 0.4])
Y = np.array([1.2, 0.3, np.nan, 4.0, 2.9, 0.8, 2.2, 3.1])


def everything(y, u):
    """Linear-Gaussian in the logs, with latents before the scan, a lag, a running sum, a count and sub-steps."""
    effect, offset = sample("effect", dist.Normal(0.5, 1)), sample("offset", dist.Normal(0, 0.7))

    def substep(level, _):
        return sample("level", dist.Normal(0.9 * level, 0.2)), None

    def step(carry, inputs):
        (y_t, push), (now, lagged) = inputs, carry["lags"]
        pair = sample("pair", dist.MultivariateNormal(jnp.array([0.6 * now - 0.2 * lagged, 0]), scale_tril=ROOT))
        level = scan(substep, carry["level"], None, length=2)[0]
        total = carry["total"] + 0.3 * jnp.log(sample("gain", dist.LogNormal(pair[1], 0.4)))
        signal = deterministic("signal", pair[0] + level + total + push + offset + carry["count"] % 2)
        sample("y", dist.Normal(signal, 0.05), obs=y_t)
        return {"lags": (pair[0], now), "level": level, "total": total, "count": carry["count"] + 1}, None

    scan(step, {"lags": (offset, 0.0), "level": 0.0, "total": 0, "count": 0}, (y, effect * u))


def signals_of(z):
    effect, offset = 0.5 + z[0], 0.7 * z[1]
    now, lagged, level, total, signals = offset, 0, 0, 0, []
    for t, noise in enumerate(z[2:].reshape(-1, 5)):
        pair, level = [0.6 * now - 0.2 * lagged, 0] + ROOT @ noise[:2], 0.81 * level + 0.18 * noise[2] + 0.2 * noise[3]
        now, lagged, total = pair[0], now, total + 0.3 * (pair[1] + 0.4 * noise[4])
        signals.append(now + level + total + effect * U[t] + offset + t % 2)
    return np.array(signals)


def given(y):
    """The log-evidence of the first values of Y, and the mean and sd of all signals."""
    mean, seen = signals_of(np.zeros(42)), np.flatnonzero(~np.isnan(y))
    design = np.array([signals_of(z) - mean for z in np.eye(42)]).T
    log_evidence, z, covariance = exact.regression(design[seen], (y - mean[: len(y)])[seen], 0.05, 1.0)
    return log_evidence, mean + design @ z, np.sqrt(np.diag(design @ covariance @ design.T))


SAMPLER = ng.ParticleFilter(everything, "auto", num_particles=4000, keep_predictions=True)


@cache
def whole():
    return SAMPLER.run(KEY, Y, U)


def rms(found, mean, sd):
    return np.sqrt(np.mean(((np.asarray(found) - mean) / sd) ** 2))


def test_every_kind_of_gaussian_latent_is_guided_and_results_are_given_the_past():
    result, so_far = whole(), [given(Y[:t]) for t in range(len(Y) + 1)]
    assert set(result.guided) == {"effect", "offset", "pair", "level", "gain"}
    assert result.log_evidence == pytest.approx(so_far[-1][0], abs=1e-3) and result.history.gess.min() > 3999
    assert result.history.is_approximate.sum() > 0
    # At least 100 particles or the Gaussian filter serve at each step: a tenth of an sd, or of a nat.
    assert rms(np.cumsum(result.history.log_evidence_increment), [row[0] for row in so_far[1:]], 1) < 0.1
    filtered, predicted = (np.array([np.array(so_far[t + i][1:])[:, t] for t in range(len(Y))]).T for i in (1, 0))
    assert rms(result.filtered_mean["signal"], *filtered) < 0.1
    assert rms(result.filtered_sd["signal"], filtered[1], filtered[1]) < 0.1
    law = stats.norm(predicted[0], np.hypot(predicted[1], 0.05))
    assert rms(result.predicted_mean["y"], law.mean(), law.std()) < 0.1
    assert rms(result.predicted_sd["y"], law.std(), law.std()) < 0.1
    np.testing.assert_allclose(result.pit["y"], law.cdf(Y), atol=0.1)
    diagnosis = ng.diagnose(result)
    assert diagnosis.verdict == "reliable" and "a Gaussian approximation" in "".join(diagnosis.notes)


def test_what_it_adds_is_exported_saved_and_plotted(tmp_path):
    result = whole()
    data = result.to_arviz(dims={"y": ["day"]}, coords={"day": 10 + np.arange(8)})
    np.testing.assert_array_equal(data["pit"]["y"].values[0], result.pit["y"])
    result.save(tmp_path / "whole.nc")
    data.to_netcdf(tmp_path / "groups.nc")
    for loaded in map(ng.load, tmp_path.iterdir()):
        assert loaded.guided == result.guided and ng.diagnose(loaded).notes[2:] == ng.diagnose(result).notes[2:]
        np.testing.assert_array_equal(loaded.predicted_sd["y"], result.predicted_sd["y"])
    residuals = ng.plot_residuals(data).lines[0].get_xydata().T
    np.testing.assert_allclose(residuals, [10 + np.arange(8), special.ndtri(result.pit["y"])], rtol=1e-5)
    ax, (mean, sd) = (
        ng.plot_states(result, "pair", index=1),
        (x["pair"][:, 1] for x in (result.filtered_mean, result.filtered_sd)),
    )
    np.testing.assert_allclose(ax.lines[0].get_ydata(), mean)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        float(np.max(mean + 1.6449 * sd)), rel=1e-4
    )
    with pytest.raises(ValueError, match="index="):
        ng.plot_states(result, "pair")


@pytest.mark.compiles
def test_extend_and_forecast():
    result = SAMPLER.run(KEY, Y[:4], U[:4])
    result = SAMPLER.extend(result, KEY, Y[4:6], U[4:6])
    log_evidence, mean, sd = given(Y[:6])
    assert abs(result.log_evidence - log_evidence) < 4.5 * result.log_evidence_se < 0.3
    assert result.pit["y"].shape == result.history.is_approximate.shape == (6,)
    assert rms(SAMPLER.forecast(result, KEY, np.full(2, np.nan), U[6:])["signal"].mean(0), mean[6:], sd[6:]) < 0.1


@pytest.mark.compiles
def test_twenty_states_with_gaps_and_a_sharp_sensor():
    rng = np.random.default_rng(0)
    y = rng.normal(structural.structural_signal(rng, 120, 19), 0.003)
    y[[3, 40, 41, 42, 100]] = np.nan
    kalman, model = (
        structural.structural_kalman(y, 0.003, 19),
        structural.structural(lambda x: dist.Normal(x, 0.003), 19),
    )
    result = ng.ParticleFilter(model, "auto", num_particles=100).smooth(KEY, y)
    assert result.log_evidence == pytest.approx(kalman.increments.sum(), abs=0.01)
    np.testing.assert_allclose(result.history.log_evidence_increment, kalman.increments, atol=0.01)
    assert rms(result.filtered_mean["x"][:-1], *kalman.filtered[:, :-1]) < 0.01
    assert rms(result.samples["x"].mean(0), *kalman.smoothed) < 0.15  # 100 independent draws give 0.1
    line = ng.plot_states(result, "x", index=0).lines[0]
    assert line.get_label() == "smoothed" and rms(line.get_ydata(), *kalman.smoothed[:, :, 0]) < 0.25


def bent(y, counts, curvature, noise):
    """A count, and a sensor that sees the state or its square."""

    def step(x, inputs):
        x = sample("x", dist.Normal(0.8 * x, 0.7))
        sample("count", dist.Poisson(jnp.exp(x)), obs=inputs[0])
        sample("y", dist.Normal((1 - curvature) * x + curvature * (x - 0.2) ** 2, noise), obs=inputs[1])
        return x, None

    scan(step, 0.0, (counts, y))


def bent_on_a_grid(y, counts, curvature, noise):
    def log_likelihood(t, x):
        terms = stats.norm.logpdf(y[:, None], (1 - curvature) * x + curvature * (x - 0.2) ** 2, noise)
        return terms + np.nan_to_num(stats.poisson.logpmf(counts[:, None], np.exp(x)))

    return exact.grid_filter(np.arange(len(y)), 0.8, 0.7, log_likelihood, points=1000)


READINGS, COUNTS, NONE = np.array([0.4, 1.5, 0.9, 2.0, 1.1]), np.array([0.0, 4, 1, 0, 7]), np.full(5, np.nan)
FIVE = ng.ParticleFilter(bent, "auto", num_particles=5, num_runs=10_000, criterion=ng.Criterion("inv_max", 0.7))


@pytest.mark.compiles
@pytest.mark.parametrize(("arguments", "is_defensive"), [((COUNTS, 0.0, 3.0), False), ((NONE, 1.0, 0.6), True)])
def test_five_particles_are_unbiased_whatever_the_fit(arguments, is_defensive):
    result, (log_evidence, mean, _) = FIVE.run(KEY, READINGS, *arguments), bent_on_a_grid(READINGS, *arguments)
    assert np.median(result.signals["is_defensive"]) == is_defensive
    assert_evidence(result, log_evidence, max_se=0.02)
    assert_expectation(result, result.samples["x"], mean[-1], max_se=0.03)


@pytest.mark.compiles
def test_a_second_mode_is_kept_or_reported():
    sampler = ng.ParticleFilter(bent, "auto", num_particles=20_000)
    for counts, curvature, noise in (COUNTS, 0.0, 3.0), (NONE, 1.0, 0.2):
        result = sampler.run(KEY, READINGS, counts, curvature, noise)
        ends = [bent_on_a_grid(READINGS[:t], counts[:t], curvature, noise) for t in range(1, 6)]
        assert rms(result.filtered_mean["x"], *np.transpose([(mean[-1], sd[-1]) for _, mean, sd in ends])) < 0.06
        assert rms(np.cumsum(result.history.log_evidence_increment), [end[0] for end in ends], 1) < 0.06
        assert ng.diagnose(result).verdict == "reliable"
    diagnosis = ng.diagnose(sampler.run(KEY, READINGS, NONE, 1.0, 1e-5))
    assert diagnosis.verdict == "unreliable" and "second-mode" in [finding.code for finding in diagnosis.findings]


@pytest.mark.compiles
def test_a_later_shift_has_no_say_in_the_gaussian_filter():
    def model(y):
        def step(x, y_t):
            x = deterministic("x", x + sample("walk", dist.GaussianRandomWalk(0.1, 2))[-1])
            sample("y", dist.Poisson(5 * jnp.exp(x)), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    def exact_up_to(t):
        found = exact.grid_filter(y[:t], 0.999, 0.02**0.5, lambda y, x: stats.poisson.logpmf(y, 5 * np.exp(x)), 3000)
        return found[0], found[1][-1], found[2][-1]

    y = np.array([5, 4, 6, 3, 5, 4, 41, 38, 44, 40])
    result, (log_evidence, mean, sd) = (
        ng.ParticleFilter(model, "auto").run(KEY, y),
        np.transpose([exact_up_to(t + 1) for t in range(10)]),
    )
    assert result.guided == ("walk",) and result.history.is_approximate[5]
    covered = [*range(6), -1]  # at the shift itself, six sds out, a Gaussian's tail is not the filter's
    np.testing.assert_array_less(abs(np.asarray(result.filtered_mean["x"]) - mean)[covered], 0.3 * sd[covered])
    np.testing.assert_allclose(
        result.history.log_evidence_increment[:6], np.diff(log_evidence, prepend=0)[:6], atol=0.3
    )
    assert result.history.log_evidence_increment.sum() == pytest.approx(float(result.log_evidence), abs=1e-4)


def test_discrete_latents_follow_their_posterior():
    transition, y = (
        np.array([[0.9, 0.08, 0.02], [0.3, 0.7, 0], [0.1, 0.2, 0.7]]),
        np.array([0.1, 2.3, np.nan, 1.1, 0.2]),
    )

    def model(y):
        def step(regime, y_t):
            regime = sample("regime", dist.Categorical(jnp.asarray(transition)[regime]))
            sample("y", dist.Normal(regime, 0.1 + sample("glitch", dist.Bernoulli(0.05))), obs=y_t)
            return regime, None

        scan(step, 0, y)

    likelihood = sum(p * stats.norm.pdf(y[:, None], range(3), sd) for p, sd in ((0.95, 0.1), (0.05, 1.1)))
    log_evidence, mean, _ = exact.forward_backward(
        transition[0], transition, np.nan_to_num(np.log(likelihood)), np.arange(3)
    )
    result = ng.ParticleFilter(model, "auto", num_particles=5, num_runs=5000).run(KEY, y)
    assert result.guided == ("regime", "glitch")
    np.testing.assert_allclose(result.history.log_evidence_increment[:, 0], np.log(likelihood[0] @ transition[0]), 1e-5)
    assert_evidence(result, log_evidence, max_se=0.015)
    assert_expectation(result, result.samples["regime"], mean[-1], max_se=0.01)


@pytest.mark.compiles
def test_what_cannot_be_guided_keeps_its_prior():
    def model(y):
        def step(alive, y_t):
            alive = sample("alive", dist.Binomial(alive, logits=sample("logit", dist.Normal(1.5, 0.8))))
            sample("y", dist.Poisson(alive + 0.5), obs=y_t)
            return alive, None

        scan(step, 40, y)

    y, alive, (logits, weights) = np.array([36, 21, 20, 9]), np.arange(41), special.roots_hermitenorm(60)
    transition = stats.binom.pmf(alive[:, None], alive[:, None, None], special.expit(1.5 + 0.8 * logits)) @ weights
    transition /= weights.sum()
    log_evidence = exact.forward_backward(
        transition[40], transition, stats.poisson.logpmf(y[:, None], alive + 0.5), alive
    )[0]
    result = ng.ParticleFilter(model, "auto", num_particles=50, num_runs=400).run(KEY, y)
    assert result.guided == ("logit",)
    assert_evidence(result, log_evidence)


@pytest.mark.compiles
def test_a_model_whose_only_gaussian_latent_is_before_the_scan_extends():
    def model(y):
        def step(x, y_t):
            sample("y", dist.Normal(x), obs=y_t)
            return 0.8 * x, None

        scan(step, sample("first", dist.Normal(0, 30)), y)

    sampler, y = ng.ParticleFilter(model, "auto"), np.array([11.0, 8.1, 7.7, 5.0, 4.1])
    result = sampler.extend(sampler.run(KEY, y[:3]), KEY, y[3:])
    truth = exact.regression(0.8 ** np.arange(5.0)[:, None], y, 1.0, 900.0)
    assert result.guided == ("first",)
    assert abs(result.log_evidence - truth.log_evidence) < 4.5 * result.log_evidence_se < 0.1


def test_settings_that_make_no_sense():
    for make, cause in (
        (lambda: ng.ParticleFilter(linear.model, "laplace"), "'auto' or None"),
        (lambda: ng.ParticleFilter(linear.model, "auto", look_ahead=linear.look_ahead), "leave out look_ahead"),
        (lambda: ng.TemperedSMC(linear.model, "auto"), "only filters"),
        (lambda: ng.ParticleFilter(linear.model, lag=0), "lag must be at least 1"),
    ):
        with pytest.raises((ValueError, TypeError), match=cause):
            make()
