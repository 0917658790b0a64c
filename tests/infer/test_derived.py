"""A result's ``map``, ``predict`` and printed forms, and the table of shifts."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import signal, stats

import numpyro_gess as ng
from numpyro_gess.experiments.models import volatility
from tests.helpers import KEY
from tests.refit.conjugate import NOISE, Regression, model

DATA, NEW_X = Regression(), np.array([[1.0, -2.0, 0.5], [0.3, 0.0, 4.0]])


def chain(seed=0, n=4000, autocorrelation=0.9):
    noise = np.random.default_rng(seed).normal(size=n + 200)
    return signal.lfilter([np.sqrt(1 - autocorrelation**2)], [1, -autocorrelation], noise)[200:]


def tilted(x, **options):
    """Draws of N(0, 1), weighed to N(0.4, 1)."""
    return ng.from_samples({"x": x}, 0.4 * x, **options)


@pytest.mark.parametrize("fn", [lambda x: x > 0, lambda x: stats.norm.cdf(x) > 0.5, lambda x: bool(x > 0)])
def test_a_probability_gets_the_chains_error(fn):
    result = tilted(chain().astype(np.float32), dependence="serial").map(lambda draw: {"positive": fn(draw["x"])})
    row = ng.summary(result, round_to="none").loc["positive"]
    spread = np.std([np.average(x > 0, weights=np.exp(0.4 * x)) for x in map(chain, range(1, 300))])
    assert abs(row["mean"] - stats.norm.cdf(0.4)) < 4 * spread and 0.7 < row["mcse_mean"] / spread < 1.4


def test_map_keeps_runs_digits_and_types_and_works_under_jit():
    x = 1e9 + np.arange(6.0).reshape(2, 3)
    result = ng.from_samples({"x": x}, np.zeros((2, 3))).map(lambda d: {**d, "pair": [d["x"] - 1e9, 1]})
    np.testing.assert_array_equal(result.samples["pair"][..., 0], x - 1e9)
    small = ng.from_samples({"x": jnp.arange(3.0)}, jnp.zeros(3))
    assert jax.jit(lambda r: r.map(lambda d: {"y": 2 * d["x"]}))(small).samples["y"].tolist() == [0, 2, 4]
    with pytest.raises(ValueError, match="already has"):
        small.map(lambda d: {"x": d["x"] + 1})
    with pytest.raises(TypeError, match="by name"):
        small.map(lambda d: d["x"])


def test_a_function_of_a_worn_site_is_as_worn():
    rng = np.random.default_rng(0)
    draws = {"worn": rng.normal(size=(2, 500, 2)).astype("f"), "fresh": rng.normal(size=(2, 500)).astype("f")}
    result = replace(ng.from_samples(draws, np.zeros((2, 500))), effective_draws={"worn": np.array([[9.0, 30]] * 2)})
    mapped = result.map(lambda d: {"a": d["worn"].sum() + jnp.arange(3), "b": d["fresh"] ** 2})
    ess = ng.summary(mapped, round_to="none")["ess_mean"]
    assert ess["a[2]"] == pytest.approx(18) and ess["b"] > 500


def test_predictions_at_new_covariates():
    wide = Regression(prior_sd=0.5)
    result = ng.reweight(wide.draws(20_000), wide.model, partial(model, DATA.x, DATA.y, 0.7))
    predicted, exact = result.predict(KEY, partial(model, NEW_X)), Regression(prior_sd=0.7)
    table = ng.summary(predicted, "y", round_to="none")
    np.testing.assert_array_less(abs(table["mean"] - NEW_X @ exact.mean), 4 * table["mcse_mean"])
    np.testing.assert_allclose(table["sd"] ** 2, np.diag(NEW_X @ exact.cov @ NEW_X.T) + NOISE**2, rtol=0.06)
    np.testing.assert_allclose(predicted.samples["mean"], result.samples["b"] @ NEW_X.T, atol=1e-5)
    assert predicted.log_weights is result.log_weights and predicted.dependence == "serial"
    again = predicted.predict(KEY, partial(model, 3 * NEW_X))
    assert abs(np.mean(again.samples["y"] - 3 * predicted.samples["mean"])) < 0.02
    assert predicted.to_arviz(model=DATA.model)["posterior"]["y"].shape == (1, 20_000, 2)


def autoregression(y):
    rho = numpyro.sample("rho", dist.Uniform())
    scan(lambda last, y_t: (numpyro.sample("y", dist.Normal(rho * last, 1e-3), obs=y_t), None), 8.0, y)


def test_missing_entries_are_predicted():
    result = ng.from_samples({"rho": [0.5, 0.25]}, [0.0, 0.0])
    future = result.predict(KEY, partial(autoregression, np.array([4, np.nan, np.nan])))
    np.testing.assert_allclose(future.samples["y"], [[4, 2, 1], [4, 1, 0.25]], atol=0.01)
    with pytest.warns(UserWarning, match="do not take them into account"):
        result.predict(KEY, partial(autoregression, np.array([4, np.nan, 1])))
    with pytest.raises(ValueError, match="no site unobserved"):
        result.predict(KEY, partial(autoregression, np.array([4.0, 2.0])))


def test_predict_refuses_draws_that_do_not_fit():
    with pytest.raises(ValueError, match="site of their own"):
        ng.from_samples(DATA.draws(10), np.zeros(10)).predict(KEY, partial(model, np.ones((2, 4))))
    with pytest.raises(ValueError, match="none of the model's latents"):
        tilted(chain()).predict(KEY, partial(model, NEW_X))
    filtered = ng.ParticleFilter(volatility, num_particles=50).run(KEY, np.ones(5))
    with pytest.raises(ValueError, match="forecast"):
        filtered.predict(KEY, partial(volatility, np.ones(6)))
    assert type(filtered.map(lambda draw: {"sd": jnp.exp(draw["x"] / 2)})) is ng.FilterResult


@pytest.mark.parametrize("autocorrelation", [0, 0.8])
def test_shifts_and_their_error(autocorrelation):
    chains = (chain(seed, 2000, autocorrelation) for seed in range(120))
    rows = [ng.summary(ng.from_samples({"x": 7 + 3 * x}, 0.4 * x), kind="shift", round_to="none") for x in chains]
    table = np.vstack(rows)[:, :7]
    np.testing.assert_allclose(table.mean(0)[[0, 1, 2, 3, 4, 6]], [7, 3, 8.2, 3, 0.4, 1], rtol=0.02)
    assert 0.75 < table[:, 5].mean() / table[:, 4].std() < 1.3


def test_shifts_count_draws_of_no_weight_and_warn_of_earlier_weights():
    table = ng.summary(ng.from_samples({"x": [1e3, 2e3, 9e3]}, [0, 0, -np.inf]), kind="shift")
    assert (
        table.loc["x", ["unweighted_mean", "mean"]].tolist() == [4000, 1500] and round(table["shift"]["x"], 3) == -0.574
    )
    weighted = ng.from_samples(DATA.draws(500), np.random.default_rng(1).normal(0, 0.1, 500))
    with pytest.warns(UserWarning, match="had weights before"):
        ng.summary(ng.reweight(weighted, DATA.model, DATA.model), kind="shift")


def test_autocorrelation_gives_a_chain_away_and_an_order_does_not():
    x = chain()
    told, guessed = (ng.summary(d, round_to="none") for d in (tilted(x, dependence="serial"), ({"x": x}, 0.4 * x)))
    assert guessed["mcse_mean"]["x"] == told["mcse_mean"]["x"]
    assert tilted(np.sort(x)).dependence == tilted(np.random.default_rng(0).permutation(x)).dependence == "independent"


def test_poor_weights_say_how_many_draws_would_do():
    def problems(n, k):
        return " ".join(ng.diagnose(-k * np.log((np.arange(n) + 0.5) / n), log=True).problems)

    assert "about 500 draws" in problems(100, 0.62) and not problems(500, 0.62)
    assert "no practical number" in problems(10_000, 0.85) and "no number" in problems(10_000, 1.3)


def test_a_result_prints_in_a_few_lines():
    name = "<b>$a$</b>\n"
    draws = {name: np.zeros((2, 900, 40)), **{f"v{i}": np.ones((2, 900)) for i in range(60)}}
    result = ng.from_samples(draws, np.full((2, 900), -3.0))
    assert len(repr(result)) < 400 and "2 runs of 900" in repr(result) and "-3.00" in repr(result)
    page = result._repr_html_()
    assert "<b>" not in page and "&lt;b&gt;" in page and "<table" in page and "first 20 of 100 rows" in page
    broken = replace(result, log_weights=np.full((2, 900), np.nan))
    for odd in (broken, jax.tree.map(np.shape, result), jax.eval_shape(lambda: result)):
        assert repr(odd).startswith("Result (external)") and "<pre" in odd._repr_html_()
