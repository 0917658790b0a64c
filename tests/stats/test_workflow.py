"""``to_arviz(model=...)`` against closed forms and ArviZ's own converter, and what users then do with it."""

from functools import partial

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import numpyro_gess as ng
from numpyro_gess.stats.read import arviz_compat
from tests.helpers import KEY, assert_mean
from tests.infer import linear

COUNTS = np.array([0, 3, np.nan, 1, 5, 2])
SEEN = COUNTS[~np.isnan(COUNTS)]
DAYS = pd.date_range("2021-03-01", periods=6, name="date")


def poisson(counts, shape=2.0):
    rate = numpyro.sample("rate", dist.Gamma(shape, 0.7))
    with numpyro.plate("day", len(counts)):
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def weighted(shape=2.0, n=4000):
    """Exact importance sampling from a wide Gamma, in two runs."""
    proposal = stats.gamma(3, scale=0.9)
    rate = proposal.rvs((2, n), random_state=0)
    log_p = stats.gamma(shape, scale=1 / 0.7).logpdf(rate) + stats.poisson(rate[..., None]).logpmf(SEEN).sum(-1)
    return ng.from_samples({"rate": rate}, log_p - proposal.logpdf(rate))


def exact_loo(shape=2.0):
    rate = 0.7 + SEEN.size - 1
    return stats.nbinom(shape + SEEN.sum() - SEEN, rate / (rate + 1)).logpmf(SEEN)


def elpd_of(loo):
    return loo.loo_i if arviz_compat.is_legacy() else loo.elpd_i


@pytest.fixture(scope="module")
def data():
    return weighted().to_arviz(model=partial(poisson, COUNTS), coords={"day": DAYS})


def test_loo_is_exact_leave_one_out(data):
    elpd = elpd_of(az.loo(data, pointwise=True))
    assert list(elpd["day"].values) == list(DAYS.delete(2))
    result = weighted()
    rate, w = result.samples["rate"].reshape(-1, 1), np.exp(result.log_weights).reshape(-1, 1)
    ratios = w / stats.poisson(rate).pmf(SEEN)
    size = ratios.sum(0) ** 2 / (ratios**2).sum(0)
    np.testing.assert_allclose(ng.loo_gess(data), size, rtol=1e-5)
    se = np.sqrt(2 * ((ratios / ratios.sum(0) - w / w.sum()) ** 2).sum(0))  # resampling at most doubles the variance
    assert np.all(abs(elpd - exact_loo()) < 4.5 * se) and se.max() < 0.03


def test_densities_belong_to_their_draws(data):
    rate = data.posterior["rate"].values
    np.testing.assert_allclose(data.log_likelihood["counts"], stats.poisson(rate[..., None]).logpmf(SEEN), atol=2e-5)
    np.testing.assert_allclose(data.log_prior["rate"], stats.gamma(2, scale=1 / 0.7).logpdf(rate), atol=2e-5)
    np.testing.assert_array_equal(data.observed_data["counts"], COUNTS)
    assert float(data.run_stats["log_evidence_se"].max()) < 0.03 and data.attrs["gess_schema"] == 2


def test_predictions(data):
    for rates, replicas in ((data.posterior, data.posterior_predictive), (data.prior, data.prior_predictive)):
        residuals = ((replicas["counts"] - rates["rate"]) / np.sqrt(rates["rate"])).values.reshape(-1, 6)
        assert_mean(residuals, 0, max_se=0.02)
        assert_mean(residuals**2, 1, max_se=0.05)
        assert_mean(residuals[:, 0] * residuals[:, 1], 0, max_se=0.02)
    assert_mean(data.prior["rate"].values.ravel(), 2 / 0.7, max_se=0.03)


def test_compare_plot_and_psense(data, tmp_path):
    other = weighted(9.0).to_arviz(model=partial(poisson, COUNTS, 9.0), coords={"day": DAYS})
    table = az.compare({"other": other, "ours": data})
    assert list(table.index) == ["ours", "other"] and exact_loo().sum() > exact_loo(9.0).sum() + 0.5
    data.to_netcdf(path := str(tmp_path / "data.nc"))
    loaded = az.from_netcdf(path)
    xr.testing.assert_allclose(ng.loo_gess(loaded), ng.loo_gess(data))
    if arviz_compat.is_legacy():
        assert az.plot_ppc(loaded, num_pp_samples=5).lines
    else:
        assert az.plot_ppc_interval(loaded, backend="matplotlib") is not None
        mild, strong = (az.psense_summary(x).loc["rate", "prior"] for x in (data, other))
        assert mild < 0.05 < strong
    pyplot.close("all")


@pytest.fixture(scope="module")
def filtered():
    return ng.ParticleFilter(linear.model, num_particles=2000, num_runs=2, keep_paths=True).run(KEY, linear.GAPPY)


def test_a_filters_terms_are_the_kalman_predictions(filtered):
    data = filtered.to_arviz(model=partial(linear.model, linear.GAPPY), coords={"step": DAYS})
    elpd, seen = elpd_of(az.loo(data, pointwise=True)), np.flatnonzero(~np.isnan(linear.GAPPY))
    exact = np.diff([linear.smoother(linear.GAPPY[: t + 1])[0] for t in seen], prepend=0)
    se = float(filtered.log_evidence_se.max())  # of one run's sum, so a bound for each pooled term
    assert np.all(abs(elpd - exact) < 4.5 * se) and se < 0.05 and list(elpd["step"].values) == list(DAYS[seen])
    assert float(elpd.sum()) == pytest.approx(np.log(np.exp(np.asarray(filtered.log_evidence, float)).mean()), abs=1e-5)
    for group, name in (("posterior", "x"), ("filtered_mean", "x"), ("smc_stats", "gess"), ("observed_data", "y")):
        assert list(data[group][name]["step"].values) == list(DAYS)
    noise = (data.posterior_predictive["y"] - data.posterior["x"]).values.reshape(-1, 6)
    assert_mean(noise**2, linear.NOISE_SD**2, max_se=0.03)
    assert ng.diagnose(data).verdict == "reliable" and ng.plot_history(data, ax=Figure().subplots()).lines
    with pytest.raises(ValueError, match="one-step predictive"):
        ng.loo_gess(data)


def test_a_filter_without_paths():
    result = ng.ParticleFilter(linear.model, num_particles=100).run(KEY, linear.Y)
    data = result.to_arviz(model=partial(linear.model, linear.Y), dims={"y": ["day"]}, coords={"day": DAYS})
    assert data.log_likelihood["y"].dims == data.prior["x"].dims == ("chain", "draw", "day")
    np.testing.assert_allclose(data.log_likelihood["y"][0, 7], result.history.log_evidence_increment, atol=1e-6)
    assert list(data.filtered_sd["day"].values) == list(DAYS) and not hasattr(data, "posterior_predictive")
    with pytest.raises(ValueError, match="other data at 'y'"):
        result.to_arviz(model=partial(linear.model, linear.Y + 0.01))
    with pytest.raises(ValueError, match=r"coords names \['days'\].*'step'"):
        result.to_arviz(coords={"days": DAYS})
    with pytest.raises(ValueError, match="5 labels"):
        result.to_arviz(coords={"step": DAYS[1:]})


def on_groups(data, change):
    def where_it_applies(group):
        return change(group) if {"chain", "draw"} <= set(group.dims) else group

    if arviz_compat.is_legacy():
        return arviz_compat.container({name: where_it_applies(data[name]) for name in data.groups()}, {})
    return data.map_over_datasets(where_it_applies)


def test_selecting_stacking_and_thinning(filtered):
    data, table = filtered.to_arviz(), partial(ng.summary, round_to="none")
    stacked = on_groups(data, lambda group: group.stack(sample=["draw", "chain"]))
    pd.testing.assert_frame_equal(table(stacked), table(data))
    assert str(ng.diagnose(stacked)) == str(ng.diagnose(data))
    second = table(data, coords={"chain": 1})
    w, x = np.exp(np.asarray(filtered.log_weights[1], float)), filtered.samples["x"][1]
    np.testing.assert_allclose(second["mean"], np.average(np.asarray(x), 0, w), atol=1e-12)
    for one in (data.sel(chain=1), data.isel(chain=1, drop=True), data.sel(chain=[1])):
        pd.testing.assert_frame_equal(table(one), second)
        assert f"Log-evidence {filtered.log_evidence[1]:.3f}" in str(ng.diagnose(one))
        np.testing.assert_array_equal(
            ng.plot_history(one, ax=Figure().subplots()).lines[0].get_ydata(), filtered.history.gess[1]
        )
    pd.testing.assert_frame_equal(table(stacked, coords={"chain": 1}), second)
    notes = ng.diagnose(data.sel(draw=slice(None, None, 20))).notes
    assert "200 of 4000 draws" in notes[0] and notes[1].endswith("of 2000.")
    extracted = ng.diagnose(az.extract(data, group="weighted_posterior", num_samples=500))
    assert extracted.verdict == "doubtful" and "which are not here" in " ".join(extracted.notes)
