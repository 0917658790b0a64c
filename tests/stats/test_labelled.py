from collections import namedtuple
from types import SimpleNamespace

import arviz as az
import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import special

import numpyro_gess as ng
from numpyro_gess.stats.read import arviz_compat
from tests.helpers import python

VALUES = np.random.default_rng(0).normal(size=(2, 3, 40))
WEIGHTS = xr.DataArray(VALUES, {"chain": [0, 1], "model": list("abc")}, ("chain", "model", "draw"))
ONE = WEIGHTS.isel(model=0, drop=True)


def container(**groups):
    return arviz_compat.container({name: xr.Dataset(variables) for name, variables in groups.items()}, {})


def test_dimensions():
    pooled = ng.gess(WEIGHTS.transpose("draw", "model", "chain"), "gini")
    assert pooled.model.values.tolist() == list("abc") and set(pooled.coords) == {"model"}
    np.testing.assert_allclose(pooled, ng.gess(VALUES, "gini", axis=(0, 2)))
    by_chain = ng.gess(WEIGHTS, ["kish", "Q"], sample_dims="draw", relative=True)
    np.testing.assert_allclose(by_chain["Q"], ng.gess(VALUES, "l1") / 40)
    np.testing.assert_allclose(ng.gess(WEIGHTS.stack(sample=["chain", "draw"]), "gini"), pooled)
    with pytest.raises(ValueError, match="sample_dims"):
        ng.gess(WEIGHTS.rename(chain="a", draw="b"))
    with pytest.raises(ValueError, match="sample_dims"):
        ng.gess(WEIGHTS, axis=0)


def test_containers_and_the_accessor():
    expected = pytest.approx(ng.gess(VALUES[:, 0].ravel()))
    tree = xr.DataTree.from_dict({"sample_stats": ONE.to_dataset(name="log_weight")})
    assert ng.gess(container(sample_stats={"weights": np.exp(ONE)})).item() == expected
    assert ng.gess(container(extra={"mine": ONE}), group="extra", var_name="mine").item() == expected
    for data in (tree, ONE, ONE.to_dataset(name="log_weights")):
        assert data.gess().item() == expected and data.gess.gess("kish").item() == expected
    assert isinstance(ONE.to_dataset(name="gess").gess, xr.DataArray)


def test_weights_are_never_assumed():
    with pytest.raises(ValueError, match=r"no weights.*posterior: weights; sample_stats: lp"):
        ng.gess(container(posterior={"weights": ONE}, sample_stats={"lp": ONE}))
    with pytest.raises(ValueError, match=r"PyMC.*no weights"):
        ng.summary(container(posterior={"x": ONE}, sample_stats={"beta": ONE, "log_marginal_likelihood": ONE}))
    with pytest.raises(ValueError, match="loo_gess"):
        ng.gess(container(log_likelihood={"y": ONE}), group="log_likelihood", var_name="y")


def test_other_samplers_by_their_fields():
    log_w = VALUES[0, 0]
    outputs = [
        namedtuple("State", "particles weights")(None, special.softmax(log_w)),
        SimpleNamespace(wgts=SimpleNamespace(lw=log_w)),
        SimpleNamespace(get_weighted_samples=lambda: ({"x": log_w}, log_w)),
        {"f_filtered_log_weights": {"value": log_w}, "f_other": None},
    ]
    assert [ng.gess(output) for output in outputs] == pytest.approx([ng.gess(log_w)] * 4)


def test_leave_one_out_on_centered_eight():
    data = az.load_arviz_data("centered_eight")
    inverse = np.exp(-data.log_likelihood["obs"])
    raw = ng.loo_gess(data)
    xr.testing.assert_allclose(raw, inverse.sum(["chain", "draw"]) ** 2 / (inverse**2).sum(["chain", "draw"]))
    loo = az.loo(data, pointwise=True, reff=1.0)
    if arviz_compat.is_legacy():
        expected = ng.gess(az.psislw(np.log(inverse).stack(__sample__=["chain", "draw"]))[0])
        with pytest.raises(ValueError, match="keeps no weights"):
            ng.loo_gess(loo)
    else:
        expected = ng.loo_gess(loo)
    xr.testing.assert_allclose(ng.loo_gess(data, smoothed=True), expected)
    assert not np.allclose(raw, expected)


@pytest.mark.parametrize("chunks", [{"model": 1}, {"chain": 1, "draw": 15}])
def test_dask_stays_lazy(chunks):
    def refuse(*args, **options):
        raise AssertionError("computed")

    names = [*ng.measures.DEFAULT_MEASURES, "nonzero", "n_plus", "t1", "t2", "P(0)", "D(0)", "S(3)", "V(0.2)"]
    weights = WEIGHTS.where(WEIGHTS > -2, -np.inf)
    with dask.config.set(scheduler=refuse):
        lazy = ng.gess(weights.chunk(chunks), names, relative=True)
        linear, broken = (
            ng.gess(np.exp(weights).chunk(chunks), log=False),
            ng.gess(weights.where(weights < 2).chunk(chunks)),
        )
    xr.testing.assert_allclose(lazy.compute(), ng.gess(weights, names, relative=True), rtol=1e-12)
    xr.testing.assert_allclose(linear.compute(), ng.gess(weights))
    with pytest.raises(ValueError, match="NaN"):
        broken.compute()


def test_dask_memory_is_bounded_along_the_draws():
    code = """
import tracemalloc, dask.array as da, xarray as xr, numpyro_gess as ng
draws = xr.DataArray(da.random.default_rng(0).normal(size=20_000_000, chunks=200_000), dims="draw")
lazy = ng.gess(draws, ["kish", "l1"])
tracemalloc.start()
lazy.compute(num_workers=2)
print(tracemalloc.get_traced_memory()[1] / draws.nbytes)
"""
    assert float(python("-c", code).stdout) < 0.25


def test_summary_of_dask_draws():
    data = xr.Dataset({"x": WEIGHTS, "log_weights": ONE})
    lazy = data.copy(data={name: da.from_array(array.values, chunks=2) for name, array in data.items()})
    assert ng.summary(lazy, round_to="none").equals(ng.summary(data, round_to="none"))
