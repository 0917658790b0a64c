"""IF2 and its profiles, against exact likelihoods."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from scipy import optimize, stats

import numpyro_gess as ng
from benchmarks import likelihoods, linear_panel
from numpyro_gess.infer.runtime.driving.checkpoints import Checkpoint
from numpyro_gess.infer.state_space.maximising.estimate import averaged
from tests.helpers import KEY, assert_mean

Y = np.array([2.6, 4.9, 3.1, 4.4, 3.5, 5.2, 4.1, 3.3])


def assert_at_the_maximum(problem, fit):
    reached, (top, best) = problem.log_likelihood(fit.params), problem.maximum()
    assert top - reached < 0.5
    assert abs(fit.log_likelihood - reached) < stats.t(9).isf(1e-4) * fit.log_likelihood_se < 1.5
    is_on_the_boundary = best.get("state_sd", 1) < 0.01
    has_lesser_maximum = fit.searches["log_likelihood"].min() < top - 5  # as with a decay of 1
    expected = ["flat in state_sd"] * bool(is_on_the_boundary) + ["ended lower"] * bool(has_lesser_maximum)
    assert len(fit.problems) == len(expected) and all(map(str.__contains__, fit.problems, expected))


@pytest.mark.slow
@pytest.mark.parametrize("problem", [likelihoods.gaussian(8, 1), likelihoods.epidemic(1)], ids=["8", "epidemic"])
def test_an_untuned_search_reaches_the_exact_maximum(problem):
    assert_at_the_maximum(problem, ng.IF2(problem.model).run(KEY, problem.y))


@pytest.mark.slow
def test_the_profile_of_an_initial_value_has_the_exact_interval():
    problem = likelihoods.gaussian(2, 1, length=60)
    sampler, exact = (
        ng.IF2(problem.model, num_runs=2, criterion=ng.Criterion("inv_max", 0.3)),
        problem.interval("start"),
    )
    assert_at_the_maximum(problem, fit := sampler.run(KEY, problem.y))
    profile = sampler.profile(fit, KEY, "start", np.linspace(-2, 14, 11), problem.y)
    np.testing.assert_allclose(profile.interval(), exact, atol=np.ptp(exact) / 10)
    np.testing.assert_allclose(profile.params["start"], profile.values, rtol=1e-6)


@pytest.mark.slow
def test_a_panel_has_shared_parameters_and_its_units_own():
    y, covariate = linear_panel.simulated(20, 3)
    log_likelihood = partial(linear_panel.log_likelihood, y, covariate)
    top = -optimize.minimize(lambda x: -log_likelihood(x[0], x[1:]), np.zeros(4)).fun
    sampler = ng.IF2(partial(linear_panel.panel, slope=None), num_particles=200, num_runs=2, panel="unit")
    fit = sampler.run(KEY, y, covariate)
    reached = log_likelihood(fit.params["slope"], fit.params["effect"])
    assert top - reached < 0.5
    assert abs(fit.log_likelihood - reached) < 4.5 * fit.log_likelihood_se < 1.5


@pytest.mark.compiles
def test_parameters_of_any_scale_are_found_or_flagged():
    def model(y, unit, prior_sd):
        mean, sd = numpyro.sample("mean", dist.Normal(0, prior_sd)), numpyro.sample("sd", dist.Uniform(0, 1e4))
        scan(lambda _, y_t: (None, numpyro.sample("y", dist.Normal(mean / unit, sd), obs=y_t)), None, y)

    y, sampler = np.random.default_rng(0).normal(0.5, 1, 64), ng.IF2(model, num_runs=1, num_particles=500)
    for unit, prior_sd in ((1e-8, 1e-8), (1e-5, 1.0), (1e6, 1e6)):
        fit = sampler.run(KEY, y, unit, prior_sd)
        reached = stats.norm.logpdf(y, fit.params["mean"] / unit, fit.params["sd"]).sum()
        assert stats.norm.logpdf(y, y.mean(), y.std()).sum() - reached < 0.5 and not fit.problems
    with pytest.warns(UserWarning, match="nearly flat in mean"):
        sampler.run(KEY, y, 1e15, 1.0)


def squared(y):
    """The data have a mean of about root^2, and an observation after the scan favours the positive root."""
    root, sd = numpyro.sample("root", dist.Normal()), numpyro.sample("sd", dist.HalfNormal())
    numpyro.sample("hyper", dist.Normal())

    def step(carry, y_t):
        numpyro.sample("y", dist.Normal(carry**2, sd), obs=y_t)
        return carry, None

    carry, _ = scan(step, root, y)
    numpyro.factor("tilt", jnp.where(carry > 0, 0, -5))


@pytest.fixture(scope="module")
def two_maxima(tmp_path_factory):
    settings = {"num_runs": 2, "num_particles": 200, "num_iterations": 12, "cooling": 0.3}
    settings |= {"starts": {"root": [-1.7, 1.7], "sd": 1.0}, "step_size": {"sd": 0, "root": 0.05}}
    sampler = ng.IF2(squared, **settings, checkpoint=tmp_path_factory.mktemp("if2") / "search")
    with pytest.warns(UserWarning, match="searches disagree|No data depend"):
        return sampler, sampler.run(KEY, Y)


def test_searches_that_end_on_two_maxima_say_so(two_maxima):
    _, fit = two_maxima
    np.testing.assert_allclose(fit.searches["root"], np.sqrt(Y.mean()) * np.array([-1, 1]), atol=0.03)
    exact = stats.norm.logpdf(Y, fit.searches[["root"]].to_numpy() ** 2).sum(1) - [5, 0]
    np.testing.assert_allclose(fit.searches["log_likelihood"], exact, atol=1e-3)
    assert fit.log_likelihood == fit.searches["log_likelihood"][1]
    assert "1 of 2 ended lower than the best, by up to 5.0" in fit.problems[1] and "hyper" in fit.problems[0]
    assert "disagree" in repr(fit) and np.all(fit.trace["sd"] == 1) and fit.trace["root"].shape == (2, 12)
    assert [ax.get_ylabel() for ax in fit.plot()] == ["log_likelihood", "hyper", "root", "sd"]


@pytest.mark.filterwarnings("ignore:No data depend", "ignore:The searches disagree")
def test_an_interrupted_search_resumes(two_maxima, monkeypatch):
    sampler, fit = two_maxima
    sampler.checkpoint.unlink()
    offer = Checkpoint.offer

    def interrupted(self, leaves, runs, is_last):
        offer(self, leaves, runs, True)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "offer", interrupted)
        sampler.run(KEY, Y)
    pd.testing.assert_frame_equal(sampler.run(KEY, Y).searches, fit.searches)
    with pytest.raises(ValueError, match="other values of the model's arguments"):
        sampler.run(KEY, Y + 1)


@pytest.mark.filterwarnings("ignore:No data depend")
def test_a_search_that_is_cut_short_is_still_climbing():
    sampler = ng.IF2(squared, num_runs=1, num_iterations=4, starts={"root": 0.5, "sd": 1}, step_size=0.02, cooling=1)
    with pytest.warns(UserWarning, match="still climbing"):
        sampler.run(KEY, Y)
    with pytest.raises(ValueError, match=r"no search found .* at step 2\."):
        sampler.run(KEY, np.where(np.arange(8) == 2, np.inf, Y))


def test_bad_settings_are_refused(two_maxima):
    sampler, fit = two_maxima
    for settings, message in [
        ({"starts": {"roots": 1}}, "starts names"),
        ({"starts": {"root": [1, 2, 3]}}, r"or \(2,\) by search"),
        ({"step_size": {"roots": 1}}, "step_size names"),
        ({"step_size": -1}, "at least 0"),
        ({"cooling": 0}, "cooling must"),
    ]:
        with pytest.raises(ValueError, match=message):
            replace(sampler, checkpoint=None, **settings).run(KEY, Y)
    with pytest.raises(ValueError, match="one number, as in"):
        sampler.profile(fit, KEY, "root[0]", np.arange(5), Y)
    with pytest.raises(ValueError, match="at least 5"):
        sampler.profile(fit, KEY, "root", [1, 2], Y)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(sampler.run)(KEY, Y)


def test_the_error_of_averaged_filters_is_their_scatter():
    replicates = np.random.default_rng(0).normal(-(0.3**2) / 2, 0.3, (4000, 10, 3))
    logs, errors = averaged(replicates)
    assert_mean(np.exp(logs), 1.0, max_se=0.01)
    assert_mean(errors**2 - (logs - logs.mean()) ** 2, 0.0, max_se=0.001)


def profile_of(values, logs):
    return ng.Profile("$rate", values, logs, np.zeros(len(values)), pd.DataFrame())


def test_a_skewed_profile_is_followed_on_a_wide_grid():
    def log_likelihood(rate):
        return 7 * np.log(rate) - 2 * rate

    exact = [
        optimize.brentq(lambda x: log_likelihood(x) - log_likelihood(3.5) + 1.9207, *ends)
        for ends in ((0.1, 3.5), (3.5, 20))
    ]
    values = np.linspace(0.5, 30, 25)
    profile = profile_of(values, log_likelihood(values))
    np.testing.assert_allclose(profile.interval(), exact, atol=np.ptp(exact) / 20)
    assert profile.plot().get_xlabel() == r"\$rate"


@pytest.mark.parametrize("values", [np.linspace(1e-6, 0.5, 10), np.geomspace(1e-4, 0.5, 10)])
def test_a_profile_whose_top_is_on_the_boundary(values):
    with pytest.warns(UserWarning, match="off the grid below"):
        interval = profile_of(values, -((values / 0.1) ** 2) / 2).interval()
    assert interval == (-np.inf, pytest.approx(0.196, abs=0.002))


def test_noise_widens_the_interval_so_that_it_still_covers():
    rng, values = np.random.default_rng(0), np.linspace(-5, 5, 21)
    cutoffs, covers = [], []
    for estimate in rng.normal(size=150):
        profile = profile_of(values + estimate, -(values**2) / 2 + rng.normal(0, 1.5, 21))
        (low, high), _ = profile._interval(0.8)
        cutoffs.append(profile._curve(0.8).cutoff), covers.append(low < 0 < high)
    assert_mean(covers, 0.8, max_se=0.04, sigmas=3)
    assert np.median(cutoffs) > 1.03 * stats.chi2.ppf(0.8, 1) / 2


def test_an_interval_that_runs_off_the_grid_says_so():
    profile = profile_of(values := np.linspace(-4, 1, 8), -(values**2) / 2)
    with pytest.warns(UserWarning, match="runs off the grid above 1;"):
        assert profile.interval() == (pytest.approx(-1.96, abs=0.01), np.inf)
    assert "runs off the grid" in repr(profile)
    with pytest.warns(UserWarning, match="too far apart"):
        profile_of(values := np.linspace(-30, 30, 5), -(values**2) / 2).interval()
