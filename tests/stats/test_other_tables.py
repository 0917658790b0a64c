"""Other tools' weighted draws are read rightly, or the reader says what stands in the way."""

from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, special

import numpyro_gess as ng
from numpyro_gess.stats.read import arviz_compat

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
X, Y = RNG.gamma(3, size=600), RNG.normal(size=600)
LOG_W = 2.0 - 0.9 * X
W = np.exp(LOG_W)
KISH, MEAN = W.sum() ** 2 / (W @ W), W @ X / W.sum()
NORMALISED = LOG_W - special.logsumexp(LOG_W)


class Columnar(SimpleNamespace):
    """Stands in for a table of Polars or Arrow."""

    def __array__(self, *args, **kwargs):
        return np.column_stack(list(self.data.values()))

    def __getitem__(self, name):
        return self.data[name]


def records(columns):
    return pd.DataFrame(columns).to_records(index=False)


def dataset(columns):
    return xr.Dataset({name: ("draw", x) for name, x in columns.items()})


TABLES = [dict, pd.DataFrame, records, lambda columns: Columnar(data=columns, columns=list(columns))]


def first_row(data, **options):
    return ng.summary(data, round_to="none", **options).iloc[0]


def assert_the_answer(data, **options):
    assert first_row(data, **options)["mean"] == pytest.approx(MEAN, rel=1e-12)
    assert float(ng.gess(data, **options)) == pytest.approx(KISH, rel=1e-12)


@pytest.mark.parametrize("form", [*TABLES, dataset, lambda columns: SimpleNamespace(samples=X, **columns)])
def test_rival_weights(form):
    assert_the_answer(form({"x": X, "log_weights": LOG_W, "weights": (W / W.sum()).round(7)}))
    for rival in ("weights", "lw"):
        data = form({"x": X, rival: np.exp(Y), "log_weights": LOG_W})
        with pytest.warns(UserWarning, match=f"taking 'log_weights' for the weights, and not '{rival}'"):
            assert_the_answer(data)
        assert_the_answer(data, var_name="log_weights")


def test_rivals_in_other_places():
    groups = {"posterior": dataset({"x": X, "log_weights": Y}), "sample_stats": dataset({"weights": W})}
    with pytest.warns(UserWarning, match="not 'posterior/log_weights'"):
        assert_the_answer(xr.DataTree.from_dict(groups))
    with pytest.warns(UserWarning, match="not 'lw'"):
        assert_the_answer(pd.DataFrame({"x": X, "lw": Y}, pd.Index(W, name="weights")))
    with pytest.warns(UserWarning, match="not 'weights'"):
        jax.jit(ng.gess)({"lw": LOG_W, "weights": np.exp(Y)})
    assert_the_answer({"x": X, "lw": LOG_W, "weights": RNG.dirichlet([1, 2], 600)})  # a mixture's


def test_ultranest():
    samples = {"points": np.c_[X, Y], "weights": W / W.sum(), "logw": LOG_W - Y, "logl": Y}
    results = {"weighted_samples": samples, "paramnames": ["a", "b"], "logz": -3.5, "logzerr": 0.25}
    for data in (samples, results, SimpleNamespace(results=results)):
        assert_the_answer(data)
    assert first_row(results).name == "a" and "Log-evidence -3.50 +- 0.25" in str(ng.diagnose(results))


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.parametrize(("p", "q"), [("log_p__", "log_g__"), ("log_p__", "log_q__"), ("lp__", "lp_approx__")])
def test_stan(form, p, q):
    columns = {"lp__": 0 * X, p: LOG_W + Y, q: Y, "x": X}
    assert_the_answer(form(columns))
    assert list(ng.summary(form(columns)).index) == ["x"]


def test_stans_traps():
    advi = pd.DataFrame({"lp__": 0.0, "log_p__": np.r_[0, LOG_W + Y], "log_g__": np.r_[0, Y], "x": np.r_[50, X]})
    assert_the_answer(advi)
    assert ng.diagnose(advi).num_draws == 600
    with pytest.warns(UserWarning, match="not 'weight'"):
        assert_the_answer(advi.assign(weight=advi.x))
    assert_the_answer(advi.assign(weight=advi.x), var_name="log_p__ - log_g__")
    pathfinder = pd.DataFrame({"lp_approx__": Y, "lp__": LOG_W + Y, "x": X})
    with pytest.raises(ValueError, match="already resampled"):
        ng.gess(pathfinder.sample(300, replace=True, weights=W, random_state=0))
    with pytest.warns(UserWarning, match="psis_resample"):
        ng.gess(pathfinder[:50])
    nuts = pd.DataFrame({"lp__": Y, "accept_stat__": 0.9, "x": X})
    with pytest.raises(ValueError, match="MCMC draws have none"):
        ng.summary(nuts)
    with pytest.warns(UserWarning, match="may be a model's parameter"):
        ng.summary(nuts.assign(weight=W))


def test_named_columns_are_no_matrix_without_a_word():
    frame = pd.DataFrame({"first": LOG_W, "second": Y})
    with pytest.warns(UserWarning, match="'first', 'second'.*matrix"):
        assert ng.gess(frame).shape == (600,)
    for matrix in (frame, TABLES[-1](dict(frame))):
        assert ng.gess(matrix, axis=0)[0] == pytest.approx(KISH)
    for form in TABLES:
        with pytest.raises(ValueError, match="no weights among the columns 'first', 'second'"):
            ng.diagnose(form(dict(frame)))


def test_tuples():
    points, named = np.c_[X, Y], {"x": X, "y": Y}
    for data in [
        (points, LOG_W),
        [points, LOG_W],
        (records(named), LOG_W),
        (points, NORMALISED, Y),
        (named, NORMALISED, Y, X),
        (pd.DataFrame(named), W / W.sum()),
        (named, pd.Series(W, name="weight")),
        ng.from_samples(records(named), LOG_W),
    ]:
        assert_the_answer(data)
    assert first_row((X, LOG_W))["mean"] == pytest.approx(MEAN)
    with pytest.warns(UserWarning, match=r"may be \(draws, log_weights\)"):
        assert ng.gess((Y, LOG_W))[1] == pytest.approx(KISH)
    assert ng.gess([Y, LOG_W])[1] == ng.gess((Y, LOG_W), axis=1)[1] == ng.gess((Y, LOG_W, X))[1]
    with pytest.raises(ValueError, match="not normalised"):
        ng.summary((points, Y, NORMALISED))
    with pytest.raises(ValueError, match="one weight for each draw"):
        ng.summary((points.T, LOG_W))


@pytest.mark.parametrize("read", [ng.gess, ng.summary, ng.diagnose])
def test_long_tables(read):
    wide = pd.DataFrame({"x": X, "y": Y, "lw": LOG_W})
    long = wide.melt("lw")
    for data in (
        long[1:],
        long.set_axis(["lw", "site", "level"], axis=1).sample(frac=1, random_state=0),
        long.astype({"variable": "category"}).set_index("variable"),
        long.to_dict("list"),
        long.to_xarray(),
        long.drop(columns="variable").assign(draw=np.tile(np.arange(600), 2)),
        wide.set_index("lw").stack(),
    ):
        with pytest.raises(ValueError, match="long table"):
            read(data)
    with pytest.warns(UserWarning, match="every 'component'"):
        read(pd.DataFrame({"component": np.repeat([0, 1], 600), "x": long.value, "lw": long.lw}))
    assert_the_answer(wide.assign(half=np.arange(600) % 2))


def test_masked_draws():
    x, log_w = np.ma.masked_equal(np.r_[X, -999], -999), np.r_[LOG_W, 0.0]
    for make in (ng.from_samples, lambda *pair: pair):
        for draws in (x, {"x": x}, {"n": x.astype(int)}):
            with pytest.warns(UserWarning, match="masked entries"):
                assert np.isnan(first_row(make(draws, log_w))["mean"])
        assert first_row(make({"x": x}, np.ma.masked_array(log_w, x.mask)))["mean"] == pytest.approx(MEAN)


@pytest.mark.parametrize(
    ("draws", "name"),
    [
        ({"a": np.c_[X, Y], "a_dim_0": X}, "a_dim_0"),
        ({"a": {"b": X}, "a.b": Y}, "a.b"),
        ({1: X, "1": Y}, "'1'"),
        ({"chain": np.arange(600) // 300, "sample": X}, "sample"),
        ({"_weights": X}, "_weights"),
    ],
)
def test_names_that_clash(draws, name):
    with pytest.raises(ValueError, match=f"{name}.*rename"):
        ng.summary((draws, LOG_W))


@pytest.mark.parametrize("data", [Y, np.c_[X, Y], list(Y), pd.Series(Y), {"log_weights": LOG_W, "y": Y}])
def test_a_log_likelihood_needs_its_axes(data):
    with pytest.raises(TypeError, match="DataArray"):
        ng.loo_gess(data)


RHO, STEPS = 0.9, 20_000
CHAIN = signal.lfilter([np.sqrt(1 - RHO**2)], [1, -RHO], RNG.normal(size=STEPS))
COUNTS = RNG.geometric(0.4, STEPS)
# Counts are independent of the states, and have mean 2.5 and variance 3.75. Geyer's estimate is good to about 5%.
CHAIN_ERROR = np.sqrt(((1 + RHO) / (1 - RHO) + 3.75 / 2.5**2) / STEPS)


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"x": CHAIN, "weight": COUNTS}),
        {"x": CHAIN, "weights": COUNTS / COUNTS.sum()},
        dataset({"x": CHAIN, "log_weight": np.log(COUNTS)}),
        {"x": CHAIN, "minuslogpost": CHAIN**2, "weight": COUNTS * RNG.uniform(0.99, 1, STEPS)},
        ng.from_samples(CHAIN, COUNTS, log=False),
    ],
)
def test_counts_of_repeats_get_a_chains_errors(data):
    assert first_row(data)["mcse_mean"] == pytest.approx(CHAIN_ERROR, rel=0.2)
    alone = np.sqrt((1 + 3.75 / 2.5**2) / STEPS)
    assert first_row(data, dependence="independent")["mcse_mean"] == pytest.approx(alone, rel=0.1)


def test_dependence_said_outright():
    log_w = np.log(COUNTS * RNG.uniform(0.99, 1, STEPS))
    data, result = {"x": CHAIN, "lw": log_w}, ng.from_samples(CHAIN, log_w, dependence="serial")
    assert first_row(data, dependence="independent")["mcse_mean"] < CHAIN_ERROR / 3
    for row in (first_row(data, dependence="serial"), first_row(result), first_row(result.to_arviz())):
        assert row["mcse_mean"] == pytest.approx(CHAIN_ERROR, rel=0.2)
    short = {"x": CHAIN[:400], "lw": log_w[:400]}
    assert ng.diagnose(short, dependence="independent").verdict == "reliable" != ng.diagnose(short).verdict
    assert "counts of repeats" in str(ng.diagnose({"x": CHAIN, "weight": COUNTS}))
    error = ng.from_samples(CHAIN, np.log(10 + CHAIN), dependence="serial").log_evidence_se
    assert error == pytest.approx(np.sqrt((1 + RHO) / (1 - RHO) / STEPS) / 10, rel=0.2)
    for call in (ng.summary, ng.diagnose, lambda data, **options: ng.from_samples(CHAIN, log_w, **options)):
        with pytest.raises(ValueError, match="'independent' or 'serial'"):
            call(data, dependence="markov")


def test_nested_sampling_in_a_chains_columns_is_no_chain():
    assert not ng.diagnose({"x": Y, "minuslogpost": -np.sort(X), "weight": W}).notes


def test_the_sign_of_arvizs_psis(monkeypatch):
    log_w = np.log(RNG.pareto(1 / 0.6, 4000))
    own, sign = arviz_compat._psislw, 1 if arviz_compat.is_legacy() else -1
    smoothed, k_hat = own(sign * log_w, 1.0)
    assert np.array_equal(np.argsort(smoothed)[:3000], np.argsort(log_w)[:3000]), "ArviZ has changed the sign"
    assert k_hat == pytest.approx(0.6, abs=4 * 1.6 / np.sqrt(189))
    monkeypatch.setattr(arviz_compat, "_psislw", lambda values, reff: own(-values, reff))
    assert ng.diagnose(log_w).pareto_k == k_hat
    monkeypatch.setattr(arviz_compat, "_psislw", lambda values, reff: (-log_w, 0.1))
    with pytest.raises(RuntimeError, match="order of the weights"):
        ng.diagnose(log_w)
