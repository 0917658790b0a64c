import warnings
from functools import cache, partial

import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_gess as ng
from numpyro_gess.infer.refit.weighting import weighed
from numpyro_gess.smc import Criterion
from numpyro_gess.stats.read import arviz_compat
from tests.helpers import KEY
from tests.refit.conjugate import NOISE, PRIOR_SD, Regression, model

DATA = Regression(missing=[3, 17])


@cache
def loo_under(prior_sd):
    data = Regression(prior_sd=prior_sd)
    return ng.loo(data.draws(), data.model)


def assert_exact(scores, exact):
    folds = scores.folds
    assert folds["trusted"].all() and folds["mcse"].max() <= 0.15 and not scores.warning
    np.testing.assert_array_less(abs(folds["elpd"] - exact), 4.5 * folds["mcse"] + 0.002)
    assert scores["elpd_loo" if arviz_compat.is_legacy() else "elpd"] == pytest.approx(folds["elpd"].sum())


def test_missing_rows_make_no_fold():
    scores = ng.loo(DATA.draws(), DATA.model)
    assert_exact(scores, DATA.loo())
    assert scores.folds.index.name == "row" and list(scores.folds.index) == list(np.flatnonzero(DATA.seen))


def test_where_psis_serves_it_is_arvizs():
    data = Regression()
    theirs = az.loo(ng.from_samples(data.draws(), np.zeros(4000)).to_arviz(model=data.model), pointwise=True, reff=1.0)
    ours, pointwise = loo_under(2.0), theirs["loo_i" if arviz_compat.is_legacy() else "elpd_i"].values
    is_plain = ours.folds["method"] == "psis"
    assert is_plain.sum() > 20 and isinstance(ours, type(theirs))
    np.testing.assert_allclose(ours.folds["elpd"][is_plain], pointwise[is_plain], atol=1e-4)
    np.testing.assert_allclose(ours.folds["pareto_k"], theirs.pareto_k, atol=0.01)


def test_arviz_compares_prints_and_plots_it():
    table = az.compare({"wide": loo_under(2.0), "narrow": loo_under(0.1)})
    assert list(table.index) == ["wide", "narrow"] and "Pareto k" in str(loo_under(2.0))
    az.plot_compare(table)
    az.plot_khat(loo_under(2.0))
    plt.close("all")


def test_moment_matching_repairs_a_wide_regression():
    data = Regression(16, 12)
    scores = ng.loo(data.draws(), data.model)
    assert_exact(scores, data.loo())
    assert np.mean(scores.folds["pareto_k"] > 0.7) > 0.25 and np.mean(scores.folds["method"] == "moment matching") > 0.5
    assert scores.pareto_k.max() <= 0.7


def test_the_criterion_decides():
    data = Regression()
    strict = ng.loo(data.draws(), data.model, criterion=Criterion("kish", 0.75)).folds
    was_good = (loo_under(2.0).folds["gess"] > 3000) & (loo_under(2.0).folds["method"] == "psis")
    assert 0 < was_good.sum() < 25 and ((strict["method"] == "psis") == was_good).all()


def test_groups_by_label():
    labels = pd.Series(np.array(["c", "a", "b", "e", "d"])[np.arange(25) % 5], name="town")
    scores = ng.loo(DATA.draws(), DATA.model, groups=labels)
    assert_exact(scores, DATA.loo(labels.to_numpy(str)))
    assert scores.folds.index.name == "town" and list(scores.folds.index) == list("abcde")


def split(x, y):
    b = numpyro.sample("b", dist.Normal(0, PRIOR_SD).expand([3]).to_event(1))
    numpyro.sample("first", dist.Normal(x[0] @ b, NOISE), obs=y[0])
    with numpyro.plate("town", 6, dim=-2), numpyro.plate("house", 4):
        numpyro.sample("rest", dist.Normal((x[1:] @ b).reshape(6, 4), NOISE), obs=y[1:].reshape(6, 4))


def test_several_sites_and_groups_by_plate():
    bound = partial(split, DATA.x, DATA.y)
    scores = ng.loo(DATA.draws(), bound)
    assert_exact(scores, DATA.loo())
    assert list(scores.folds.index[:2]) == ["first", "rest[0, 0]"]
    assert_exact(ng.loo(DATA.draws(), bound, groups="town", var_name="rest"), DATA.loo((np.arange(25) + 3) // 4)[1:])


@pytest.mark.parametrize("horizon", [1, 3])
def test_the_future(horizon):
    data = Regression()
    scores = ng.lfo(data.draws(), data.model, min_observations=4, forecast_horizon=horizon)
    assert_exact(scores, data.lfo(4, horizon))
    assert list(scores.folds.index) == list(range(4, 26 - horizon))
    assert len(az.compare({"a": scores, "b": scores})) == 2


def test_labels_are_summed_out():
    y = np.random.default_rng(0).normal(3.0 * (np.arange(30) % 3 == 0))

    def mixture():
        shift = numpyro.sample("shift", dist.Normal(3, 1))
        with numpyro.plate("row", 30):
            numpyro.sample("y", dist.Normal(shift * numpyro.sample("z", dist.Bernoulli(0.4))), obs=y)

    grid = np.linspace(0, 6, 3000)
    terms = np.log(0.6 * stats.norm.pdf(y) + 0.4 * stats.norm.pdf(y, grid[:, None]))
    joint = stats.norm.logpdf(grid, 3) + terms.sum(1) + np.log(grid[1])
    chosen = np.random.default_rng(1).choice(3000, 4000, p=special.softmax(joint))
    draws = {"shift": grid[chosen]}
    assert_exact(ng.loo(draws, mixture), special.logsumexp(joint) - special.logsumexp(joint[:, None] - terms, 0))
    result = ng.evidence(draws, mixture)
    assert abs(result.log_evidence - special.logsumexp(joint)) < 4 * result.log_evidence_se < 0.02
    exported = result.to_arviz(model=mixture)
    np.testing.assert_allclose(exported["weighted_posterior"]["shift"][0], grid[chosen], rtol=1e-6)
    at = np.searchsorted(grid, exported["posterior"]["shift"].values[0] - 1e-5)
    np.testing.assert_allclose(exported["log_likelihood"]["y"][0], terms[at], atol=1e-4)


def test_labels_in_a_scan_are_not_summed_row_by_row():
    def switching():
        shift = numpyro.sample("shift", dist.Normal())

        def step(state, y):
            state = numpyro.sample("state", dist.Bernoulli(0.2 + 0.5 * state))
            numpyro.sample("y", dist.Normal(shift * state), obs=y)
            return state, None

        scan(step, 0, np.arange(4.0) / 4)

    result = ng.ImportanceSampler(switching, num_samples=500).run(KEY)
    with pytest.warns(UserWarning, match="conditional on the drawn values"):
        result.to_arviz(model=switching)
    with pytest.raises(ValueError, match="drawn in a scan"):
        ng.loo(result, switching)


@pytest.mark.compiles
def test_an_unhealthy_fit_has_no_trusted_fold():
    draws = {"b": DATA.draws(autocorrelation=0.97)["b"].reshape(4, 1000, 3)}
    with pytest.warns(UserWarning, match="no fold can be trusted"):
        scores = ng.loo(draws, DATA.model, groups=np.arange(25) // 2)
    assert scores.warning and not scores.folds["trusted"].any() and scores.pareto_k.min() >= 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"groups": np.arange(7)}, "a label for each row"),
        ({"groups": "town"}, "none of the plates"),
        ({"groups": np.zeros(25)}, "1 fold"),
        ({"var_name": "z"}, "observed sites are"),
        ({"min_observations": 25}, "leaves no"),
        ({"model": partial(model, DATA.x, DATA.y + 1)}, "not from this model"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        (ng.lfo if "min_observations" in options else ng.loo)(DATA.draws(500), **{"model": DATA.model, **options})


def test_imputed_rows_make_no_fold():
    def imputing():
        b = numpyro.sample("b", dist.Normal(0, PRIOR_SD).expand([3]).to_event(1))
        guesses = numpyro.sample("guesses", dist.Normal().expand([2]).mask(False))
        numpyro.sample("y", dist.Normal(DATA.x @ b, NOISE), obs=jnp.asarray(DATA.y).at[~DATA.seen].set(guesses))

    draws = DATA.draws()
    draws["guesses"] = np.random.default_rng(1).normal(draws["b"] @ DATA.x[~DATA.seen].T, NOISE)
    assert_exact(ng.loo(draws, imputing), DATA.loo())


@pytest.mark.compiles
def test_a_fold_whose_posterior_is_a_funnel():
    """Without its outlier the groups' sd falls towards 0, abruptly, and the particles lag on the way."""
    y, noise = np.array([28.0, 8, -3, 7, -1, 1, 70, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def schools():
        tau = numpyro.sample("tau", dist.HalfCauchy(5.0))
        numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal(0, tau).expand([8])), noise), obs=y)

    rng, taus = np.random.default_rng(0), np.arange(0.005, 300, 0.01)[:, None]
    terms, log_prior = stats.norm.logpdf(y, 0, np.hypot(taus, noise)), stats.halfcauchy.logpdf(taus, scale=5)
    whole = log_prior + terms.sum(1, keepdims=True)
    tau = rng.choice(taus, 4000, p=special.softmax(whole[:, 0]))
    shrinkage = tau**2 / (tau**2 + noise**2)
    with warnings.catch_warnings(action="ignore"):
        folds = ng.loo({"tau": tau[:, 0], "a": rng.normal(shrinkage * y, shrinkage**0.5 * noise)}, schools).folds
    assert folds["method"][6] == "tempering" and folds["trusted"].drop(6).all()
    assert abs(folds["elpd"] - special.logsumexp(whole) + special.logsumexp(whole - terms, 0)).max() < 0.3


@pytest.mark.parametrize(
    ("n", "sd", "is_trusted"),
    [(4000, 0.8, True), (1000, 0.8, False), (1000, 0.5, True), (200, 0.5, False), (200, 0.2, True)],
)
def test_few_draws_need_more_even_weights(n, sd, is_trusted):
    quantiles = stats.norm.ppf((np.arange(n) + 0.5) / n)
    ratio = weighed(sd * np.random.default_rng(0).permutation(quantiles), Criterion("kish", 0.3))
    assert ratio.pareto_k < 0.5 and ratio.is_trusted == is_trusted


def test_a_factor_with_a_term_for_each_row_is_never_dropped_in_silence():
    rng, rows = np.random.default_rng(0), np.arange(30)
    times = np.minimum(rng.exponential(2, 30), 2)

    def survival():
        rate = numpyro.sample("rate", dist.Gamma(2, 2))
        with numpyro.plate("row", 30):
            numpyro.sample("time", dist.Exponential(rate).mask(times < 2), obs=times)
            numpyro.factor("censored", -rate * times * (times == 2))

    def log_evidence(kept):
        shape = 2 + np.sum(times[kept] < 2)
        return special.gammaln(shape) - shape * np.log(2 + times[kept].sum())

    draws = {"rate": rng.gamma(2 + np.sum(times < 2), 1 / (2 + times.sum()), 4000)}
    with pytest.raises(ValueError, match="has a term for each row"):
        ng.loo(draws, survival)
    exact = [log_evidence(rows) - log_evidence(rows != row) for row in rows]
    assert_exact(ng.loo(draws, survival, var_name=["time", "censored"], groups="row"), exact)
