from dataclasses import replace
from functools import cache, partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import numpyro_gess as ng
from numpyro_gess.infer.earlier.health import Chains
from numpyro_gess.infer.refit.bridging import Bridges
from numpyro_gess.stats.read import arviz_compat
from numpyro_gess.stats.verdict.rules import fits
from tests.helpers import KEY
from tests.refit.conjugate import Regression, model

DATA = Regression()


@cache
def nuts():
    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(KEY, DATA.x, y=DATA.y)
    return mcmc


@cache
def evidence_under(prior_sd):
    data = Regression(prior_sd=prior_sd)
    return ng.evidence(data.draws(), data.model)


def assert_near(result, exact, most_se=0.02):
    assert result.log_evidence_se < most_se and abs(result.log_evidence - exact) < 4 * result.log_evidence_se


def container(draws, **groups):
    posterior = xr.Dataset({"b": (("chain", "draw", "b_dim_0"), draws["b"].reshape(4, -1, 3))})
    return arviz_compat.container({"posterior": posterior, **{k: xr.Dataset(x) for k, x in groups.items()}}, {})


def test_a_fit_knows_its_model():
    result = ng.evidence(nuts())
    assert_near(result, DATA.log_evidence())
    assert ng.diagnose(result).verdict == "reliable" and result.dependence == "serial"
    np.testing.assert_array_equal(result.samples["b"], nuts().get_samples()["b"])
    assert ng.diagnose(result.to_arviz()).notes == ng.diagnose(result).notes


@pytest.mark.parametrize("form", ["chains", "arviz", "weighted"])
def test_other_forms_of_a_fit(form):
    draws = DATA.draws()
    if form == "weighted":
        wide = DATA.mean + 1.3 * (draws["b"] - DATA.mean)
        old, new = (stats.multivariate_normal.logpdf(wide, DATA.mean, s * DATA.cov) for s in (1.69, 1))
        fit = ng.from_samples({"b": wide}, new - old)
    else:
        fit = container(draws) if form == "arviz" else {"b": draws["b"].reshape(4, 1000, 3)}
    assert_near(ng.evidence(fit, DATA.model), DATA.log_evidence())


@pytest.mark.parametrize("autocorrelation", [0, 0.9])
def test_the_error_is_the_spread_over_fits(autocorrelation):
    """The target is skewed, so the reference never fits."""
    rng, runs, found = np.random.default_rng(0), 150, []
    z = rng.normal(size=(2000, runs, 3))
    for t in range(1, len(z)):
        z[t] = autocorrelation * z[t - 1] + np.sqrt(1 - autocorrelation**2) * z[t]
    for run, x in enumerate(np.log(-special.log_ndtr(z)).astype(np.float32).swapaxes(0, 1)):
        bridges = Bridges(x, np.arange(2000) < 1000, lambda x: np.sum(x - np.exp(x), 1))
        found.append(bridges.to(jax.random.key(run))[:2])
    logs, errors = np.transpose(found)
    assert abs(logs.mean()) < 4 * logs.std() / runs**0.5
    assert abs(np.log(np.sqrt(np.mean(errors**2)) / logs.std())) < np.log(1.3)


def test_two_modes_get_a_mixture():
    def two_modes():
        x = numpyro.sample("x", dist.Normal(0, 10).expand([2]).to_event(1))
        shape = dist.Normal(np.array([[-6.0, 3.0], [5.0, -4.0]]), np.array([[0.05], [0.1]])).to_event(1)
        likelihood = dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), shape).log_prob(x)
        numpyro.factor("rest", 1.5 + likelihood - dist.Normal(0, 10).log_prob(x).sum())

    rng = np.random.default_rng(0)
    x = np.where(rng.random((4000, 1)) < 0.3, rng.normal([-6, 3], 0.05, (4000, 2)), rng.normal([5, -4], 0.1, (4000, 2)))
    result = ng.evidence({"x": x}, two_modes)
    assert_near(result, 1.5)
    assert result.signals["overlap"] > 0.8


@pytest.mark.parametrize(
    "other",
    [partial(model, DATA.x, DATA.y + 0.5), partial(model, DATA.x * 1.2, DATA.y), partial(model, DATA.x, DATA.y, 0.1)],
    ids=["data", "covariates", "prior"],
)
def test_another_model_is_refused(other):
    with pytest.raises(ValueError, match=r"other data|not the model of this fit"):
        ng.evidence(nuts(), other)
    with pytest.raises(ValueError, match="not from this model's posterior"):
        ng.evidence(DATA.draws(), other)


def test_a_source_with_other_data_is_refused_wherever_that_shows():
    other = partial(model, DATA.x, DATA.y + 0.01)
    for fit in (nuts(), evidence_under(2.0), container(DATA.draws(), observed_data={"y": ("row", DATA.y)})):
        with pytest.raises(ValueError, match="other data"):
            ng.reweight(fit, other, DATA.model)


def test_what_has_no_evidence_is_refused():
    def improper():
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("m", dist.ImproperUniform(dist.constraints.real, (), ()))), obs=0
        )

    draws = {"m": np.random.default_rng(0).normal(size=500)}
    with pytest.raises(ValueError, match="improper"):
        ng.evidence(draws, improper)
    with pytest.raises(TypeError, match="partial"):
        ng.evidence(draws)
    with pytest.raises(ValueError, match="no draws of"), pytest.warns(UserWarning, match="no sites"):
        ng.evidence(draws, DATA.model)
    with pytest.raises(ValueError, match="at least 100"):
        ng.evidence(DATA.draws(50), DATA.model)


def test_the_health_of_the_chains_reaches_the_verdict():
    draws, diverging = DATA.draws(), np.arange(4000).reshape(4, 1000) % 20 == 0
    apart = {"b": draws["b"] + np.repeat([0, 0, 0, 0.3], 1000)[:, None].astype(np.float32)}
    fits = {
        "divergences": container(draws, sample_stats={"diverging": (("chain", "draw"), diverging)}),
        "unmixed-chains": container(apart),
    }
    for code, fit in fits.items():
        diagnosis = ng.diagnose(ng.reweight(fit, DATA.model, partial(model, DATA.x, DATA.y, 2.5)))
        assert diagnosis.verdict != "reliable" and code in [finding.code for finding in diagnosis.findings]


@pytest.mark.parametrize("distinct", [1, 3])
def test_a_stuck_chain_is_unreliable_though_it_has_no_autocorrelation(distinct):
    stuck = {"b": DATA.draws()["b"][np.random.default_rng(0).integers(distinct, size=2000)]}
    [finding] = fits.of_chains(Chains(1).signals(stuck))
    assert (finding.code, finding.severity) == ("unmixed-chains", "unreliable")


@pytest.mark.compiles
def test_the_rounding_of_nuts_on_large_counts_is_not_taken_for_a_change_of_data():
    exposure = np.array([0.1, 100, 1e4, 1e5, 1e5, 2e5, 3e5])
    counts = np.random.default_rng(3).poisson(exposure)

    def visits(counts, exposure):
        numpyro.sample("counts", dist.Poisson(numpyro.sample("rate", dist.Gamma(1e4, 1e4)) * exposure), obs=counts)

    mcmc = MCMC(NUTS(visits), num_warmup=500, num_samples=2000, progress_bar=False, jit_model_args=True)
    mcmc.run(KEY, counts, exposure)
    state = mcmc.last_state
    mcmc._last_state = state._replace(potential_energy=state.potential_energy + 0.5)  # two last digits of its terms
    exact = stats.gamma.logpdf(1, 1e4, scale=1e-4) + stats.poisson.logpmf(counts, exposure).sum()
    assert_near(ng.evidence(mcmc), exact - stats.gamma.logpdf(1, 1e4 + counts.sum(), scale=1 / (1e4 + exposure.sum())))
    counts[-1] += 20_000
    with pytest.raises(ValueError, match="no longer has the density"):
        ng.evidence(mcmc)


def test_reweight_carries_the_evidence_on_and_a_ratio_says_so():
    target = Regression(prior_sd=1.0)
    carried = ng.reweight(evidence_under(2.0), DATA.model, target.model)
    assert_near(carried, target.log_evidence())
    assert carried.log_evidence_se > evidence_under(2.0).log_evidence_se
    assert ng.diagnose(carried).notes[-1].startswith("Log-evidence")
    ratio = ng.reweight(DATA.draws(), DATA.model, target.model)
    assert_near(ratio, target.log_evidence() - DATA.log_evidence())
    for holder in (ratio, ratio.to_arviz(), ng.from_samples(DATA.draws(), np.zeros(4000))):
        assert "ratio" in ng.diagnose(holder).notes[-1]
        with pytest.raises(ValueError, match="ratio"):
            ng.compare_evidence({"a": carried, "b": holder})


def test_bayes_factors_and_their_errors():
    a, b = replace(evidence_under(2.0), log_evidence_se=0.3), replace(evidence_under(1.0), log_evidence_se=0.04)
    table = ng.compare_evidence({"<a>": a, "b": b.to_arviz()}, {"b": 0.02, "<a>": 0.98})
    assert list(table.index) == ["<a>", "b"] and "<a>" not in table._repr_html_()
    log_factor, error = float(b.log_evidence - a.log_evidence), np.hypot(0.3, 0.04)
    share = special.expit(log_factor + np.log(0.02 / 0.98))
    expected = [log_factor, error, np.exp(log_factor), share, share * (1 - share) * error]
    np.testing.assert_allclose(table.loc["b"].iloc[2:-1].astype(float), expected, rtol=1e-6)


def test_comparisons_that_cannot_hold():
    good, other = evidence_under(2.0), Regression(rows=24)
    with pytest.warns(UserWarning, match="other numbers"):
        ng.compare_evidence({"a": good, "b": ng.evidence(other.draws(), other.model)})
    with pytest.warns(UserWarning, match="not reliable"):
        ng.compare_evidence({"a": good, "b": replace(good, log_evidence_se=2.0)})
    with pytest.raises((TypeError, ValueError), match=r"evidence\(fit\)"):
        ng.compare_evidence({"a": good, "b": nuts()})
    with pytest.raises(ValueError, match="prior"):
        ng.compare_evidence({"a": good, "b": good}, [1.0])


def test_chains_that_agree_may_still_be_short():
    (finding,) = fits.of_chains(Chains(4).signals({"b": np.tile(DATA.draws(20, autocorrelation=0.8)["b"], (8, 1))}))
    assert finding.severity == "doubtful" and finding.code == "unmixed-chains"


def test_the_result_still_knows_its_model():
    with pytest.raises(ValueError, match="source is not the model of this fit"):
        ng.reweight(evidence_under(2.0), Regression(prior_sd=10.0).model, DATA.model)


def test_a_fit_without_its_data_and_flat_entries_are_refused():
    def masked():
        b = numpyro.sample("b", dist.Normal())
        with numpyro.plate("row", 2):
            numpyro.sample("y", dist.Normal(b), obs=np.ones(2), obs_mask=np.array([True, False]))

    draws = np.random.default_rng(0).normal(size=(200, 3))
    with pytest.raises(ValueError, match="observes nothing"):
        ng.evidence({"b": draws[:, 0]}, lambda: numpyro.sample("b", dist.Normal()))
    with pytest.raises(ValueError, match="obs_mask leaves"):
        ng.evidence({"b": draws[:, 0], "y_unobserved": draws[:, 1:]}, masked)


def test_a_long_tail_puts_only_its_own_variable_in_doubt():
    def with_nuisance(prior_sd):
        numpyro.sample("scale", dist.HalfCauchy())
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, prior_sd))), obs=0.8)

    rng, narrow, wide = np.random.default_rng(0), partial(with_nuisance, 1.0), partial(with_nuisance, 1.2)
    fit = ng.evidence({"mean": rng.normal(0.4, 0.5**0.5, 4000), "scale": abs(rng.standard_cauchy(4000))}, narrow)
    other = ng.reweight(fit, narrow, wide)
    assert ng.diagnose(fit).verdict == ng.diagnose(other).verdict == "doubtful" and not ng.diagnose(fit).advice
    assert ng.diagnose(other, "mean").verdict == "reliable"
    assert set(ng.compare_evidence({"narrow": fit, "wide": other})["verdict"]) == {"reliable"}
    assert_near(other, stats.norm.logpdf(0.8, 0, np.hypot(1, 1.2)))


@pytest.mark.parametrize(
    "make, pointer",
    [(lambda: "draws.csv", "read_csv"), (nuts, r"evidence\(fit\)"), (lambda: ng.loo(nuts()), "'trusted' of its folds")],
)
def test_what_has_no_weights_is_told_where_to_go(make, pointer):
    with pytest.raises(TypeError, match=pointer):
        ng.diagnose(make())
