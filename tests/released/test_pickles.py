"""Results that each release saved, under each of two JAX versions and so of two generations of ArviZ."""

import json
import pickle
from pathlib import Path

import arviz as az
import jax
import numpy as np
import numpyro
import pytest

import numpyro_gess as ng
from tests.helpers import KEY
from tests.infer import linear
from tests.released import models

HERE = Path(__file__).parent
FIRST, SECOND = ([f"{release}-jax{jax}" for jax in ("0.10", "0.12")] for release in ("0.1.0", "0.2.0"))


def unpickled(stem):
    return pickle.loads((HERE / f"{stem}.pickle").read_bytes())


@pytest.mark.parametrize("stem", FIRST + SECOND)
def test_pickles_open_whole(stem):
    saved = unpickled(stem)
    assert "Verdict" in repr(saved["diagnosis"])
    for name, result in saved["results"].items():
        for form in (result, result.to_arviz(), jax.tree.map(np.asarray, result), pickle.loads(pickle.dumps(result))):
            np.testing.assert_allclose(ng.summary(form, round_to="none")["mean"], saved["means"][name], rtol=1e-12)
            assert ng.diagnose(form).num_draws == result.log_weights.size


@pytest.mark.parametrize(
    ("name", "stems"),
    [
        ("filter", FIRST + SECOND),
        ("guided paths", FIRST + SECOND),
        pytest.param("SMC2", SECOND, marks=pytest.mark.compiles),
        pytest.param("guided SMC2", SECOND, marks=pytest.mark.compiles),
    ],
)
def test_filters_extend_and_forecast(name, stems):
    for earlier in (unpickled(stem)["results"][name] for stem in stems):
        later = models.FILTERS[name].extend(earlier, KEY, models.Y[4:])
        np.testing.assert_array_equal(later.history.gess[..., :4], earlier.history.gess)
        np.testing.assert_allclose(later.history.log_evidence_increment.sum(-1), later.log_evidence, rtol=1e-5)
        error = np.sqrt(np.sum(1 / later.history.gess, -1))  # an upper estimate of the standard error
        assert np.all(abs(later.log_evidence - linear.smoother(models.Y, extra_cov=0.09)[0]) < 4 * error)
        assert later.filtered_mean["x"].shape[-1] == 6 and ng.diagnose(later).num_draws == later.log_weights.size
        future = models.FILTERS[name].forecast(earlier, KEY, np.full(2, np.nan))["y"]
        assert future.shape[-1] == 2 and np.isfinite(future).all()


@pytest.mark.compiles
@pytest.mark.parametrize("stem", SECOND)
def test_a_chain_goes_on(stem):
    mcmc = models.chain()
    mcmc.post_warmup_state = unpickled(stem)["PMMH"]
    mcmc.run(jax.random.PRNGKey(1), models.Y)
    mean, covariance = linear.prior(len(models.Y))
    exact = 0.09 * np.linalg.solve(covariance + 0.09 + linear.NOISE_SD**2 * np.eye(len(mean)), models.Y - mean).sum()
    draws = np.asarray(mcmc.get_samples()["offset"], float)
    error = draws.std() / numpyro.diagnostics.effective_sample_size(draws[None]) ** 0.5
    assert abs(draws.mean() - exact) < 4 * error < 0.08


@pytest.mark.parametrize(("kind", "schema"), [("smc2", 1), ("tempering", 2), ("filter", 2)])
@pytest.mark.parametrize("stem", SECOND)
def test_files_give_what_their_results_gave(stem, kind, schema):
    data = az.from_netcdf(str(HERE / f"{stem}-{kind}.nc"))
    before = json.loads((HERE / f"{stem}-{kind}.json").read_text())
    assert data.attrs["gess_schema"] == schema and ng.diagnose(data).verdict == before["verdict"]
    table = ng.summary(data, round_to="none")
    for column, values in before["summary"].items():
        if not column.startswith(("hdi", "eti")) and column != "pareto_k":  # these are the installed ArviZ's
            np.testing.assert_allclose(table[column], values, rtol=1e-10)
    assert schema == 1 or np.isfinite(data["log_likelihood"][next(iter(data["observed_data"]))]).all()
