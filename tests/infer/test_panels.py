"""Panels: each unit against its own exact filter."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_gess as ng
from benchmarks.linear_panel import EFFECT_SD, NOISE_SD, SLOPE, STATE_SD, exact_slope, memory, panel, simulated
from tests.helpers import KEY, assert_mean
from tests.oracles import gaussian_posterior


def exact(y, covariate, slope=SLOPE):
    """By unit: the log-evidence, and the states' means and sds given all the data."""
    reach, noise = memory(len(y)), NOISE_SD**2 * np.eye(len(y)) + EFFECT_SD**2
    units = [
        gaussian_posterior(slope * reach @ c, STATE_SD**2 * reach @ reach.T, noise, series)
        for series, c in zip(y.T, covariate.T, strict=True)
    ]
    return [np.stack(part, -1) for part in zip(*units, strict=True)]


def assert_standard(z):
    """Errors over their stated sizes."""
    assert 0.6 < np.sqrt(np.mean(z**2)) < 1.3
    assert abs(z).max() < 5


@pytest.fixture(scope="module")
def hundred():
    data = simulated(12, 100)
    sampler = ng.ParticleFilter(panel, num_particles=8000, panel="unit", keep_predictions=True)
    return data, sampler, sampler.run(KEY, *data)


def test_a_hundred_units_match_kalman_within_their_stated_errors(hundred):
    data, _, result = hundred
    log_evidence, mean, sd = exact(*data)
    assert_standard((result.by_unit["log_evidence"] - log_evidence) / result.by_unit["log_evidence_se"])
    assert abs(result.log_evidence - log_evidence.sum()) < 3.5 * result.log_evidence_se < 2
    np.testing.assert_allclose(result.history.log_evidence_increment.sum(), result.log_evidence, rtol=1e-5)
    np.testing.assert_array_equal(result.observed["y"], data[0].astype(np.float32))
    np.testing.assert_array_equal(np.isnan(result.pit["y"]), np.isnan(data[0]))
    table = ng.summary(result, "x", round_to="none")
    assert_standard((table["mean"].to_numpy() - mean[-1]) / table["mcse_mean"].to_numpy())
    assert np.all(abs(result.filtered_sd["x"][-1] / sd[-1] - 1) < 4 / np.sqrt(table["ess_mean"].to_numpy()))
    assert abs(np.corrcoef(result.samples["x"].T) - np.eye(100)).max() < 6 / np.sqrt(8000)
    assert ng.diagnose(result).verdict == "reliable"


def test_a_saved_panel_is_forecast_and_extended(hundred, tmp_path):
    (y, covariate), sampler, result = hundred
    result.save(tmp_path / "panel.nc")
    result, (new, ahead) = ng.load(tmp_path / "panel.nc"), simulated(12, 100, seed=1)
    whole = np.vstack([covariate, ahead])
    _, mean, sd = exact(np.vstack([y, np.nan * new]), whole)
    future = sampler.forecast(result, KEY, np.nan * new, ahead)["x"]
    assert abs((future.mean(0) - mean[12:]) / sd[12:]).max() < 0.08
    np.testing.assert_allclose(future.std(0), sd[12:], rtol=0.06)
    later = sampler.extend(result, KEY, new, ahead)
    errors = later.by_unit["log_evidence"] - exact(np.vstack([y, new]), whole)[0]
    assert_standard(errors / later.by_unit["log_evidence_se"])
    assert later.filtered_mean["x"].shape == (24, 100)


def test_a_square_panel_is_smoothed_under_its_own_guide():
    data = simulated(7, 7)
    result = ng.ParticleFilter(panel, "auto", num_particles=2000, panel="unit").smooth(KEY, *data)
    log_evidence, mean, sd = exact(*data)
    np.testing.assert_allclose(result.by_unit["log_evidence"], log_evidence, atol=2e-3)
    assert abs((result.samples["x"].mean(0) - mean) / sd).max() < 0.12
    np.testing.assert_allclose(result.samples["x"].std(0), sd, rtol=0.1)


def test_a_wider_panel_takes_memory_in_proportion():
    def bytes_for(size):
        run = jax.jit(lambda *data: ng.ParticleFilter(panel, num_particles=20, panel="unit").run(KEY, *data))
        return run.lower(*simulated(30, size)).compile().memory_analysis().temp_size_in_bytes

    assert bytes_for(1000) < 12 * bytes_for(100)


def switching(y):
    """The units are not the last axis."""

    def step(z, y_t):
        with numpyro.plate("site", len(z), dim=-2):
            z = numpyro.sample("z", dist.Bernoulli(jnp.where(z, 0.8, 0.3)))
            with numpyro.plate("sensor", 2, dim=-1):
                numpyro.sample("y", dist.Poisson(jnp.where(z, 6.0, 0.5)), obs=y_t)
        return z, None

    scan(step, jnp.zeros((y.shape[1], 1), int), y)


@pytest.mark.parametrize("guide", [None, "auto"])
def test_the_evidence_of_discrete_units_is_unbiased(guide):
    y = np.array([[[0, 1], [2, 3], [3, 3]], [[4, 2], [1, 2], [0, 2]], [[2, 2], [3, 1], [0, 0]]])
    paths = np.array(list(itertools.product([0, 1], repeat=3)))
    prior = stats.bernoulli.pmf(paths, np.where(np.roll(paths, 1, 1) * [0, 1, 1], 0.8, 0.3)).prod(1)
    evidence = prior @ stats.poisson.pmf(y, np.where(paths, 6.0, 0.5)[..., None, None]).prod((1, 3))
    result = ng.ParticleFilter(switching, guide, num_particles=30, num_runs=1000, panel="site").run(KEY, y)
    assert_mean(np.exp(result.by_unit["log_evidence"]) / evidence, 1.0, max_se=0.03)
    assert_mean(np.exp(result.log_evidence) / evidence.prod(), 1.0, max_se=0.04)
    assert (result.guided, result.samples["z"].shape) == (("z",) if guide else (), (1000, 30, 3, 1))


@pytest.mark.compiles
def test_vector_states_in_substeps_are_guided_exactly():
    def tracks(y):
        def half(x, _):
            with numpyro.plate("animal", len(x)):
                return numpyro.sample("x", dist.Normal(x, jnp.array([0.3, 0.8])).to_event(1)), None

        def step(x, y_t):
            x, _ = scan(half, x, None, length=2)
            with numpyro.plate("animal", len(x)):
                numpyro.sample("y", dist.Normal(x, 0.01).to_event(1), obs=y_t)
            return x, None

        scan(step, jnp.zeros(y.shape[1:]), y)

    y, t = np.random.default_rng(0).normal(size=(4, 2, 2)), np.arange(1, 5)
    laws = [stats.multivariate_normal(cov=2 * sd**2 * np.minimum.outer(t, t) + 1e-4 * np.eye(4)) for sd in (0.3, 0.8)]
    result = ng.ParticleFilter(tracks, "auto", num_particles=100, panel="animal").run(KEY, y)
    expected = sum(law.logpdf(y[..., axis].T) for axis, law in enumerate(laws))
    np.testing.assert_allclose(result.by_unit["log_evidence"], expected, atol=0.01)


@pytest.mark.compiles
@pytest.mark.parametrize(("guide", "size", "states"), [(None, 4, 64), ("auto", 3, 2)])
def test_smc2_learns_a_shared_parameter(guide, size, states):
    data = simulated(6, size)
    sampler = ng.SMC2(partial(panel, slope=None), guide, num_particles=400, num_state_particles=states, panel="unit")
    result, (log_evidence, mean, sd) = sampler.run(KEY, *data), exact_slope(*data)
    row = ng.summary(result, "slope", round_to="none").iloc[0]
    assert abs(row["mean"] - mean) < 4 * row["mcse_mean"] < 0.4 * sd
    assert row["sd"] == pytest.approx(sd, rel=0.2)
    assert abs(result.log_evidence - log_evidence) < 4 * result.log_evidence_se < 0.6
    assert result.samples["effect"].shape == result.samples["x"].shape == (400, size)
    assert sampler.forecast(result, KEY, np.full((2, size), np.nan), data[1][:2])["y"].shape == (400, 2, size)


@pytest.mark.compiles
def test_pmmh_learns_a_shared_parameter_and_the_paths():
    data = simulated(6, 8)
    kernel = ng.PMMH(partial(panel, slope=None), num_particles=100, panel="unit")
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(KEY, *data)
    draws, (_, mean, _) = mcmc.get_samples(), exact_slope(*data)
    assert_mean(draws["slope"].reshape(20, -1).mean(1), mean, max_se=0.015)
    assert_mean(draws["x"].reshape(20, -1, 6, 8).mean(1), exact(*data, mean)[1], max_se=0.06, sigmas=5)


@pytest.mark.filterwarnings("ignore:the static latents")
def test_the_verdict_advises_a_panel_and_then_names_the_unit_that_fails():
    y, covariate = simulated(8, 30)
    assert ng.diagnose(ng.ParticleFilter(panel).run(KEY, y, covariate)).advice[0] == 'panel="unit"'
    y[3, 17] = 12
    result = ng.ParticleFilter(panel, panel="unit").run(KEY, y, covariate)
    labelled = result.to_arviz(coords={"unit": [f"town {number}" for number in range(30)]})
    assert ("failed-units", ("town 17",)) in [(x.code, x.rows) for x in ng.diagnose(labelled).findings]
    y[3, 17] = np.inf
    with pytest.raises(ValueError, match="at step 3 in unit 17: site 'y'"):
        ng.ParticleFilter(panel, panel="unit").run(KEY, y, covariate)


def test_coupled_units_are_refused():
    y, covariate = simulated(5, 6)
    late = np.where(np.arange(5)[:, None] < 4, 0, covariate)  # through a covariate, at the last step only

    def spills(y, covariate):
        def step(x, row):
            with numpyro.plate("unit", 6):
                x = numpyro.sample("x", dist.Normal(x.at[2].add(row[1][2] * x[3])))
                numpyro.sample("y", dist.Normal(x), obs=row[0])
            return x, None

        scan(step, jnp.zeros(6), (y, covariate))

    with pytest.raises(ValueError, match="coupled: in one unit, 'x' changes"):
        ng.ParticleFilter(spills, panel="unit").run(KEY, y, late)
    with pytest.raises(ValueError, match="coupled"):
        ng.SMC2(panel, panel="unit").run(KEY, y, covariate, None, 1e-3)
    with pytest.raises(ValueError, match="coupled"):
        ng.PMMH(panel, panel="unit").init(KEY, 10, None, (y, covariate, None, 1e-3), {})
    run = jax.jit(lambda x: ng.ParticleFilter(spills, num_particles=10, panel="unit").run(KEY, y, x).log_evidence)
    assert np.isnan(run(late)) and np.isfinite(run(0 * late))


def test_a_coupling_that_only_the_data_bring_about_is_refused():
    def lockdown(y):
        def step(x, y_t):
            with numpyro.plate("unit", 3):
                x = numpyro.sample("x", dist.Normal(x - (x.sum() > 9), 0.2))
                numpyro.sample("y", dist.Normal(x, 0.3), obs=y_t)
            return x, None

        scan(step, jnp.zeros(3), y)

    with pytest.raises(ValueError, match="coupled"):
        ng.ParticleFilter(lockdown, panel="unit").run(KEY, np.outer(np.arange(16) / 4, [1, 0.9, 1.1]))


def test_what_is_no_panel_is_refused():
    data = simulated(5, 6)
    with pytest.raises(ValueError, match=r"one of \['unit'\]; got 'town'"):
        ng.ParticleFilter(panel, panel="town").run(KEY, *data)
    with pytest.raises(ValueError, match="'slope' is outside the plate"):
        ng.ParticleFilter(panel, panel="unit").run(KEY, *data, None)
    with pytest.raises(ValueError, match="or none"):
        ng.ParticleFilter(panel, panel, panel="unit")
