"""Weights that could be lost or paired wrongly without a word."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import numpyro_gess as ng

X = np.random.default_rng(0).normal(1, 1.3, 2000)
LOG_WEIGHTS = stats.norm.logpdf(X) - stats.norm.logpdf(X, 1, 1.3)


def tree(**groups):
    def dataset(arrays):
        return xr.Dataset({name: (("chain", "draw"), np.atleast_2d(x)) for name, x in arrays.items()})

    return xr.DataTree.from_dict({name: dataset(arrays) for name, arrays in groups.items()})


def source():
    numpyro.sample("x", dist.Normal())


def target():
    numpyro.sample("x", dist.Normal(0.2))


def test_weights_in_the_posterior_count_and_unknown_columns_are_named():
    table = ng.summary(ng.reweight(tree(posterior={"x": X, "log_weights": LOG_WEIGHTS}), source, target))
    assert abs(table.loc["x", "mean"] - 0.2) < 4 * table.loc["x", "mcse_mean"] < 0.15
    with pytest.warns(UserWarning, match=r"\['w'\] are no sites"):
        ng.reweight({"x": X, "w": np.exp(LOG_WEIGHTS)}, source, target)
    with pytest.raises(ValueError, match="its posterior is resampled"):
        ng.reweight(ng.from_samples({"x": X}, LOG_WEIGHTS).to_arviz()["posterior"], source, target)


def test_weights_do_not_hide_stuck_chains():
    stuck = np.array([[-1.0], [0.1], [0.4], [1.2]]) + 0.05 * np.random.default_rng(1).normal(size=(4, 500))
    data = tree(posterior={"x": stuck}, sample_stats={"log_weights": 0 * stuck})
    for held in (data, ng.reweight(data, source, target)):
        assert ng.diagnose(held).verdict == "unreliable"


def test_labels_in_another_order_and_stale_names():
    frame = pd.DataFrame({"x": X, "log_weight": LOG_WEIGHTS})
    shuffled = frame.log_weight.sort_values()
    with pytest.raises(ValueError, match="different orders"):
        ng.from_samples({"x": frame.x}, shuffled)
    with pytest.raises(ValueError, match="different orders"):
        ng.summary({"x": frame.x, "log_weight": shuffled})
    with pytest.warns(UserWarning, match="look like linear"):
        ng.gess(np.exp(frame.log_weight))
    assert ng.gess((frame[["x"]], LOG_WEIGHTS)) == ng.gess(LOG_WEIGHTS)


def test_bounded_linear_weights_that_are_not_normalised_get_a_warning():
    x = np.random.default_rng(0).normal(1, 1.5, 4000)
    table = pd.DataFrame({"x": x, "w": np.exp(((x - 1) / 1.5) ** 2 / 2 - x**2 / 2)})
    with pytest.warns(UserWarning, match="look like linear"):
        ng.summary(table, var_name="w")
