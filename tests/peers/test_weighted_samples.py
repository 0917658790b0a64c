"""Tables of the real anesthetic's, dynesty's and GetDist's samples, against their own statistics."""

import anesthetic
import dynesty
import numpy as np
import pytest

import numpyro_gess as ng

RNG = np.random.default_rng(0)
DRAWS, WEIGHTS = RNG.gamma([2, 5], size=(500, 2)), RNG.lognormal(size=500)


def means(data):
    return ng.summary(data, round_to="none")["mean"]


def test_anesthetic():
    samples = anesthetic.MCMCSamples(DRAWS, weights=WEIGHTS, columns=["a", "weight"], labels=["$a$", "$w$"])
    assert means(samples).to_dict() == pytest.approx(
        dict(zip(["a", "weight"], WEIGHTS @ DRAWS / WEIGHTS.sum(), strict=True))
    )
    assert ng.gess(samples) == ng.gess(samples["a"]) == pytest.approx(samples.neff(beta=2))


def test_getdist():
    getdist = pytest.importorskip("getdist")
    samples = getdist.MCSamples(samples=DRAWS, weights=WEIGHTS, names=["b", "a"])
    np.testing.assert_allclose(means(samples)[["b", "a"]], samples.getMeans())


def test_dynesty():
    sampler = dynesty.NestedSampler(
        lambda x: -50 * np.sum((x - [0.3, 0.6]) ** 2), lambda u: u, 2, nlive=50, rstate=np.random.default_rng(0)
    )
    sampler.run_nested(print_progress=False)
    results = sampler.results
    for form in (sampler, results, results.asdict()):
        np.testing.assert_allclose(means(form), results.importance_weights() @ results.samples)
    assert f"Log-evidence {results.logz[-1]:.2f} +- {results.logzerr[-1]:.2f}" in str(ng.diagnose(results))
    assert ng.pareto_smooth(results).log_evidence == pytest.approx(results.logz[-1])
