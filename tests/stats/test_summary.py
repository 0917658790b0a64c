import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import numpyro_gess as ng
from numpyro_gess.stats.read import arviz_compat
from tests.helpers import assert_mean

DIMS = ("chain", "draw")


def exact(data, *args, **options):
    return ng.summary(data, *args, round_to="none", **options)


def labelled(log_weights):
    rng = np.random.default_rng(0)
    variables = {
        "tau": (DIMS, rng.gamma(2, size=(2, 500))),
        "theta": (("school", "chain", "draw", "year"), rng.lognormal(size=(2, 2, 500, 3))),
        "count": (DIMS, rng.poisson(3, (2, 500))),
    }
    coords = {"chain": [0, 1], "draw": range(500), "school": ["a$b$", "<i>"], "year": [1990, 1991, 1992]}
    groups = {
        "posterior": xr.Dataset(variables, coords),
        "sample_stats": xr.Dataset({"log_weights": (DIMS, log_weights)}),
    }
    return arviz_compat.container(groups, {})


EQUAL, UNEQUAL = labelled(np.full((2, 500), -3.0)), labelled(np.random.default_rng(1).normal(size=(2, 500)))


@pytest.mark.parametrize(
    "selection",
    [
        {},
        {"var_names": ["theta", "tau"], "coords": {"year": [1991], "chain": [1]}},
        {"var_names": "~tau"},
        {"var_names": "^t", "filter_vars": "regex"},
        {"var_names": ["~et"], "filter_vars": "like"},
    ],
)
def test_equal_weights_agree_with_arviz(selection):
    theirs = az.summary(EQUAL, kind="stats", round_to="none", **selection)
    pd.testing.assert_frame_equal(
        exact(EQUAL, kind="stats", **selection), theirs, rtol=1e-11, check_names=False, check_column_type=False
    )


def test_both_intervals_and_rcparams():
    tau = EQUAL.posterior["tau"].values.ravel()
    with az.rc_context({"stats.ci_prob": 0.5}):
        np.testing.assert_allclose(exact(EQUAL, ci_kind="eti").iloc[0, 2:4], np.quantile(tau, [0.25, 0.75]))
        np.testing.assert_allclose(exact(EQUAL, ci_kind="hdi").iloc[0, 2:4], az.hdi(tau))
    np.testing.assert_allclose(exact(EQUAL, ci_kind="hdi", ci_prob=1).iloc[0, 2:4], [tau.min(), tau.max()])


def test_weighted_columns_against_a_skewed_target():
    rng, target, proposal = np.random.default_rng(0), stats.gamma(3), stats.expon(scale=4)
    rows = []
    for x in proposal.rvs((40, 20_000), random_state=rng):
        result = ng.from_samples(x, target.logpdf(x) - proposal.logpdf(x))
        rows.append(
            [
                *exact(result, ci_kind="eti", ci_prob=0.8).iloc[0, :4],
                *exact(result, ci_kind="hdi", ci_prob=0.8).iloc[0, 2:4],
            ]
        )
    ends = target.ppf(np.linspace(0, 0.2, 200_001) + np.array([[0], [0.8]]))
    shortest = ends[:, np.argmin(ends[1] - ends[0])]
    assert_mean(rows, [3, np.sqrt(3), *target.ppf([0.1, 0.9]), *shortest], max_se=0.015)


def test_ess_mean_and_mcse_for_a_shifted_proposal():
    mu, n = 0.6, 50_000
    draws = np.random.default_rng(0).normal(mu, 1, (60, n))
    table = pd.concat([exact(ng.from_samples(x, -mu * x), kind="diagnostics") for x in draws])
    share = np.exp(-(mu**2)) / (1 + mu**2)
    assert_mean(table["ess_mean"] / n, share, max_se=0.004)
    assert_mean(table["mcse_mean"] ** 2 * n, 1 / share, max_se=0.015)


def test_edge_cases():
    samples = {"x": [0, 1, np.nan], "constant": [0.1, 0.1, np.inf], "flag": [True, False, True], "bad": [0, np.nan, 1]}
    table = exact(ng.from_samples(samples, [np.log(0.9), np.log(0.1), -np.inf]))
    assert table.loc["x", "mean"] == pytest.approx(0.1) and table.loc["flag", "mean"] == pytest.approx(0.9)
    assert table.loc["constant"].iloc[:5].tolist() == [0.1, 0, 0.1, 0.1, 0]
    assert table.loc["bad"].iloc[:6].isna().all()
    assert np.isnan(exact(ng.from_samples([2.0], [0.0])).loc["x", "sd"])


def test_k_hat_is_arvizs():
    log_weights = np.log(stats.pareto(1.1).rvs(3000, random_state=0))
    if arviz_compat.is_legacy():
        theirs = az.psislw(log_weights)[1]
    else:
        log_likelihood = xr.Dataset({"y": ((*DIMS, "obs"), -log_weights[None, :, None])})
        data = arviz_compat.container({"posterior": log_likelihood, "log_likelihood": log_likelihood}, {})
        with pytest.warns(UserWarning):
            theirs = az.loo(data, pointwise=True, reff=1.0).pareto_k.item()
    assert exact(ng.from_samples(log_weights, log_weights, log=True))["pareto_k"].item() == pytest.approx(theirs)
    assert theirs > 0.7


def test_rounding_and_text():
    full = exact(UNEQUAL)
    assert ng.summary(UNEQUAL, round_to=1).equals(full.round(1))
    assert ng.summary(UNEQUAL, round_to="2g")["gess_kish"].iloc[0] == float(f"{full['gess_kish'].iloc[0]:.2g}")
    default = ng.summary(UNEQUAL)
    assert "theta[&lt;i&gt;, 1990]" in default._repr_html_() and "mathjax_ignore" in default._repr_html_()
    assert f"{full.iloc[0, 0]:.4f}" not in repr(default)


def test_columns_for_arvizs_own_table():
    x = np.random.default_rng(0).gamma(2, size=(300, 2))
    data = ng.from_samples({"x": x}, -x[:, 0]).to_arviz()
    tables = [az.summary(data).join(ng.stats.summary_columns(data))]
    if arviz_compat.is_legacy():
        tables.append(az.summary(data, stat_funcs=ng.stats.stat_funcs(data), round_to="none"))
    for table in tables:
        np.testing.assert_allclose(table["weighted_mean"], np.average(x, 0, np.exp(-x[:, 0])))


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "some"},
        {"ci_prob": 94},
        {"round_to": "x"},
        {"var_names": "nope"},
        {"coords": {"nope": 1}},
        {"sample_dims": "draw"},
    ],
)
def test_bad_options(options):
    with pytest.raises((ValueError, KeyError), match=r"kind|round_to|nope|vary over"):
        ng.summary(UNEQUAL, **options)
