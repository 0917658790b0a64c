"""``reweight`` and ``update`` from draws in every form, against a conjugate model."""

from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import numpyro_gess as ng
from numpyro_gess.stats.read import arviz_compat


def model(counts):
    numpyro.sample("counts", dist.Poisson(numpyro.sample("weight", dist.Gamma(2.0, 0.7))), obs=np.array(counts))


def log_joint(rate, counts):
    return stats.gamma(2, scale=1 / 0.7).logpdf(rate) + stats.poisson(rate[..., None]).logpmf(counts).sum(-1)


def posterior(counts):
    return stats.gamma(2 + sum(counts), scale=1 / (0.7 + len(counts)))


def log_evidence(counts):
    return log_joint(np.array(1.0), counts) - posterior(counts).logpdf(1)


OLD, NEW = [0, 3], [0, 3, 4]
SOURCE, TARGET = partial(model, OLD), partial(model, NEW)
PROPOSAL = stats.gamma(2, scale=1.5)
RATE = PROPOSAL.rvs((2, 1000), random_state=0)
OWN, AIMED = (log_joint(RATE, counts) - PROPOSAL.logpdf(RATE) for counts in (OLD, NEW))
RESULT = ng.from_samples({"weight": RATE}, OWN)


@pytest.mark.parametrize("form", [lambda result: result, ng.Result.to_arviz])
def test_a_results_weights_and_evidence_are_carried_on(form):
    later = ng.reweight(form(RESULT), SOURCE, TARGET)
    np.testing.assert_allclose(later.log_weights, AIMED.ravel(), rtol=1e-5, atol=1e-4)
    w = np.exp(AIMED)
    assert float(later.log_evidence_se) == pytest.approx(w.std() / w.mean() / np.sqrt(w.size), rel=0.01)
    assert abs(later.log_evidence - log_evidence(NEW)) < 4.5 * later.log_evidence_se < 0.15
    assert ng.diagnose(later).verdict == "reliable"


def test_weights_without_an_evidence_give_the_ratio():
    frame = pd.DataFrame({"weight": [*RATE.ravel(), np.nan], "importance_weights": [*77 * np.exp(OWN.ravel()), 0]})
    later = ng.reweight(frame, SOURCE, TARGET)
    assert later.log_evidence == pytest.approx(special.logsumexp(AIMED) - special.logsumexp(OWN), abs=1e-5)
    gains = special.softmax(AIMED) - special.softmax(OWN)
    # A table's rows may be a Markov chain's, so their sample autocorrelations count too.
    lags = np.correlate(*[gains.ravel()] * 2, "full")[gains.size - 1 :]
    pairs = lags[0:40:2] + lags[1:40:2]
    variance = max(2 * pairs[: np.argmax(pairs <= 0)].sum() - lags[0], lags[0])
    assert float(later.log_evidence_se) == pytest.approx(variance**0.5, rel=0.01)


def test_a_table_without_weights_is_a_fit_whose_other_columns_are_named():
    rates = posterior(OLD).rvs(500, random_state=1)
    with pytest.warns(UserWarning, match=r"\['energy'\] are no sites of source"):
        later = ng.reweight(pd.DataFrame({"weight": rates, "energy": -rates}), SOURCE, TARGET)
    np.testing.assert_allclose(later.log_weights, stats.poisson(rates).logpmf(4), atol=1e-4)


def test_draws_by_chain_whose_parameter_is_called_weight():
    dataset = xr.Dataset({"weight": (("draw", "chain"), RATE.T)})
    for draws in ({"weight": RATE}, arviz_compat.container({"posterior": dataset}, {})):
        later = ng.reweight(samples=draws, source=SOURCE, target=TARGET)
        np.testing.assert_allclose(later.log_weights, stats.poisson(RATE.ravel()).logpmf(4), rtol=1e-5)
