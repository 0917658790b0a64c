"""One set of weighted draws, in every form that people hold it, gives one answer."""

from collections import namedtuple
from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import numpyro_gess as ng
from numpyro_gess.stats.read import arviz_compat

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = np.random.default_rng(0).gamma(3, size=600)
LOG_W = 2.0 - 0.9 * X
W = np.exp(LOG_W)
KISH, MEAN = W.sum() ** 2 / (W @ W), W @ X / W.sum()
MCSE = np.linalg.norm(W * (X - MEAN)) / W.sum()
CHAIN, DRAW = np.divmod(np.arange(600), 300)
SHUFFLE = np.random.default_rng(1).permutation(600)


def grid(**variables):
    return xr.Dataset(
        {
            name: (("chain", "draw", "obs")[: x.ndim + 1], x.reshape(2, 300, *x.shape[1:]))
            for name, x in variables.items()
        },
        {"chain": [0, 1], "draw": np.arange(300)},
    )


def container(**groups):
    return arviz_compat.container(groups, {})


NAMED = {
    "dict": lambda name, w: {"x": X.tolist(), name: w, "note": 3.0},
    "dict of DataArrays": lambda name, w: dict(grid(x=X, **{name: w})),
    "frame": lambda name, w: pd.DataFrame({"x": X, name: w}),
    "frame by chain": lambda name, w: pd.DataFrame({"Chain": CHAIN, "draw": DRAW, "x": X, name: w}).iloc[SHUFFLE],
    "ragged frame": lambda name, w: pd.DataFrame({"chain": np.arange(600) > 99, "x": X, name: w}),
    "frame of R": lambda name, w: pd.DataFrame(
        {"x": X, name: w, ".chain": CHAIN + 1, ".iteration": DRAW + 1, ".draw": np.arange(600) + 1}
    ),
    "indexed frame": lambda name, w: grid(x=X, **{name: w}).to_dataframe(),
    "nullable frame": lambda name, w: pd.DataFrame({"x": X, name: w}).convert_dtypes(),
    "Dataset": lambda name, w: grid(x=X, **{name: w}),
    "stacked": lambda name, w: grid(x=X, **{name: w}).stack(sample=["draw", "chain"]),
    "Dask": lambda name, w: grid(x=X, **{name: w}).chunk(draw=100),
    "container": lambda name, w: container(posterior=grid(x=X), sample_stats=grid(**{name: w})),
}
ALONE = {"Series": lambda name, w: pd.Series(w, name=name), "DataArray": lambda name, w: grid(**{name: w})[name]}
State = namedtuple("State", "particles weights tempering_param")
OTHERS = {
    "result": lambda: ng.from_samples({"x": X}, LOG_W),
    "linear result": lambda: ng.from_samples({"x": X}, W, log=False),
    "result of a Series": lambda: ng.from_samples({"x": X}, pd.Series(W, name="weight")),
    "to_arviz": lambda: ng.from_samples({"x": X}, log_weights=LOG_W).to_arviz(),
    "extracted": lambda: az.extract(ng.from_samples({"x": X}, LOG_W).to_arviz(), group="weighted_posterior"),
    "pair": lambda: ({"x": X}, LOG_W),
    "anesthetic": lambda: pd.DataFrame({"x": X, "weights": W}).set_index("weights", append=True),
    "anesthetic's column": lambda: pd.DataFrame({"x": X, "weights": W}).set_index("weights", append=True)["x"],
    "dynesty": lambda: SimpleNamespace(logwt=LOG_W, asdict=lambda: {"samples": X, "logwt": LOG_W, "logl": -X}),
    "GetDist": lambda: SimpleNamespace(
        samples=X[:, None], weights=W, getParamNames=lambda: SimpleNamespace(list=lambda: ["x"])
    ),
    "BlackJAX": lambda: State({"x": X}, W / W.sum(), 1.0),
    "NestedSampler": lambda: SimpleNamespace(get_weighted_samples=lambda: ({"x": X}, LOG_W)),
}
AX = Figure().subplots()


def assert_the_answer(data, has_draws=True, **where):
    assert float(ng.gess(data, **where)) == pytest.approx(KISH, rel=1e-12)
    assert ng.diagnose(data, **where).gess["kish"] == pytest.approx(KISH, rel=1e-12)
    held = ng.plot_lorenz(data, ax=AX, **where).lines[-2].get_ydata()
    np.testing.assert_allclose(held[1:], np.cumsum(np.sort(W)) / W.sum(), rtol=1e-12)
    if has_draws:
        table = ng.summary(data, round_to="none", **where)
        assert list(table.index) == ["x"]
        np.testing.assert_allclose(table[["mean", "mcse_mean", "gess_kish"]], [[MEAN, MCSE, KISH]], rtol=1e-12)


@pytest.mark.parametrize("form", [*NAMED, *ALONE])
def test_names_decide_and_an_explicit_log_wins(form):
    make, has_draws = (NAMED | ALONE)[form], form in NAMED
    for name, weights, where in [
        (".LOG_weight", LOG_W, {}),
        ("Weights", W, {}),
        ("weights", LOG_W, {"log": True}),
        ("log_weights", W, {"log": False}),
        ("mine", LOG_W, {"var_name": "mine"}),
        ("mine", W, {"var_name": "mine", "log": False}),
    ]:
        assert_the_answer(make(name, weights), has_draws, **where)
    with pytest.warns(UserWarning, match="log=False"):
        ng.diagnose(make("mine", W), var_name="mine")


@pytest.mark.parametrize("form", OTHERS)
def test_results_and_other_samplers(form):
    assert_the_answer(OTHERS[form]())


def test_the_other_readers():
    frame = NAMED["frame"]("weight", W)
    assert ng.plot_profile(frame, ax=Figure().subplots()).lines[0].get_ydata()[40] == pytest.approx(KISH)
    assert ng.plot_growth(frame, "kish", ax=Figure().subplots()).lines[0].get_ydata()[-1] == pytest.approx(KISH)
    assert frame.pipe(ng.pareto_smooth).log_evidence == pytest.approx(np.log(W.mean()))
    assert_the_answer(LOG_W, has_draws=False)
    assert_the_answer(W, has_draws=False, log=False)


def test_chains_of_a_table():
    frame, second = NAMED["frame by chain"]("weight", W), W[300:]
    assert ng.gess(frame, sample_dims="draw")[1] == pytest.approx(second.sum() ** 2 / (second @ second))
    ragged = NAMED["ragged frame"]("weight", W)
    mean = ng.summary(ragged, coords={"chain": True}, round_to="none")["mean"].item()
    assert mean == pytest.approx(np.average(X[100:], weights=W[100:]))
    with pytest.raises(ValueError, match="same chain and draw"):
        ng.summary(pd.concat([frame, frame]))


def test_a_frame_without_weights_is_a_matrix():
    np.testing.assert_allclose(ng.gess(pd.DataFrame(LOG_W.reshape(2, -1))), kish_of(W.reshape(2, -1).T))


def test_gaps_in_the_weights():
    x, log_w = np.append(X, [50, 60]), np.append(LOG_W, [np.nan, np.nan])
    assert_the_answer({"x": x, "log_weights": np.ma.masked_invalid(log_w)})
    square = {name: (("chain", "draw"), values.reshape(2, -1)) for name, values in (("x", x), ("lw", log_w))}
    for data in (pd.DataFrame({"x": x, "lw": log_w}), xr.Dataset(square)):
        assert_the_answer(data, nan_policy="omit")
        with pytest.raises(ValueError, match="nan_policy"):
            ng.summary(data)


def test_copies_are_seen_in_every_form():
    x, log_w = np.tile(X, 4), np.tile(LOG_W, 4)
    for data in (ng.from_samples({"x": x}, log_w), {"x": x, "lw": log_w}):
        assert ng.summary(data, round_to="none")["mcse_mean"].item() == pytest.approx(MCSE, rel=0.01)


@pytest.mark.parametrize("scale", [1 / W.sum(), 1 / W.max(), 1 / W.mean(), 1e-30, 1e9])
def test_what_looks_linear_warns_unless_settled(scale):
    with pytest.warns(UserWarning, match="log=False"):
        ng.gess(scale * W)
    ng.gess(scale * W, log=True)
    for logs in (LOG_W, LOG_W + 40, np.zeros(600), np.log([1, 2, 7])):
        ng.gess(logs)


def test_a_name_that_has_outlived_a_logarithm():
    with pytest.warns(UserWarning, match="negative"):
        assert ng.gess(np.log(pd.Series(W, name="weights"))) == pytest.approx(KISH)
    with pytest.warns(UserWarning, match="look like linear"):
        ng.gess(np.exp(pd.Series(LOG_W, name="log_weights")) / W.sum())


def test_a_parameter_called_weight():
    data = ng.from_samples({"x": X, "weight": np.exp(X)}, LOG_W).to_arviz()
    for holder in (data, pd.DataFrame({"x": X, "weight": np.exp(X), ".log_weight": LOG_W})):
        table = ng.summary(holder, round_to="none")
        assert table.loc["x", "mean"] == pytest.approx(MEAN) and "weight" in table.index
    for holder, where in ((data.posterior, {}), (data, {"group": "posterior"}), (az.extract(data), {})):
        with pytest.raises(ValueError, match="posterior is resampled"):
            ng.summary(holder, **where)
    with pytest.raises(ValueError, match="no weights"):
        ng.gess(grid(weights=np.random.default_rng(0).dirichlet([2, 3, 5], 600)))
    with pytest.warns(UserWarning, match="may be a model's parameter"):
        ng.gess(container(posterior=grid(weight=W)), group="posterior")


@pytest.mark.parametrize(
    ("data", "where", "message"),
    [
        (LOG_W, {"var_name": "w"}, "needs data with names"),
        (grid(a=W)["a"], {"var_name": "w"}, "not the name"),
        (pd.DataFrame({"a": W}), {"var_name": "w"}, "no column"),
        (ng.from_samples(X, LOG_W), {"log": False}, "negative"),
        ({"x": X[:5], "lw": LOG_W}, {}, r"\['x'\] do not have one entry"),
        (SimpleNamespace(particles=X.reshape(2, -1), log_weights=LOG_W.reshape(2, -1)), {}, "select a row"),
    ],
)
def test_no_argument_is_ignored(data, where, message):
    with pytest.raises(ValueError, match=message):
        ng.summary(data, **where)


TERMS = stats.poisson(X[:, None]).logpmf([0, 2, 7])


def kish_of(ratios):
    return ratios.sum(0) ** 2 / (ratios**2).sum(0)


@pytest.mark.parametrize(("own", "log"), [({"lw": LOG_W}, None), ({"weights": W}, None), ({"weights": LOG_W}, True)])
def test_leave_one_out_includes_the_draws_weights(own, log):
    data = container(posterior=grid(x=X), sample_stats=grid(**own), log_likelihood=grid(y=TERMS))
    np.testing.assert_allclose(ng.loo_gess(data, log=log), kish_of(W[:, None] / np.exp(TERMS)), rtol=1e-12)


@pytest.mark.parametrize("order", [np.sort, np.random.default_rng(0).permutation])
def test_leave_one_out_counts_copies_once(order):
    chosen = order(np.random.default_rng(2).choice(600, 600, p=W / W.sum()))
    expected = kish_of(np.bincount(chosen, minlength=600)[:, None] / np.exp(TERMS))
    terms = grid(y=TERMS[chosen])
    for data in (terms["y"], container(posterior=grid(x=X[chosen]), log_likelihood=terms)):
        np.testing.assert_allclose(ng.loo_gess(data, relative=True), expected / 600, rtol=1e-12)
        assert np.all(ng.loo_gess(data, smoothed=True) < np.unique(chosen).size)
    first = kish_of(np.bincount(chosen[:300], minlength=600)[:, None] / np.exp(TERMS))
    np.testing.assert_allclose(ng.loo_gess(terms, sample_dims="draw").isel(chain=0), first, rtol=1e-12)
