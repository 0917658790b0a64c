import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from scipy import stats

import numpyro_gess as ng
from tests.helpers import KEY, assert_evidence, assert_expectation, counting_compilations
from tests.infer import conjugate, linear


def run(model, guide=None, *args, **options):
    return ng.ImportanceSampler(model, guide, num_samples=2000, num_runs=100, **options).run(KEY, *args)


def assert_conjugate(result):
    assert_evidence(result, conjugate.log_evidence())
    assert_expectation(result, result.samples["rate"], conjugate.rate_posterior().mean(), max_se=0.01)
    assert_expectation(result, result.samples["rate"] ** 2, conjugate.rate_posterior().moment(2), max_se=0.04)
    assert_expectation(result, result.samples["shares"], conjugate.MEAN_SHARES, max_se=0.004)
    np.testing.assert_allclose(result.samples["wait"], 1 / result.samples["rate"], rtol=1e-6)


def test_prior():
    assert_conjugate(run(conjugate.model))


def test_the_exact_posterior_as_guide_gives_equal_weights():
    def guide():
        with handlers.scale(scale=7.0):  # changes no draw, so must change no weight
            numpyro.sample("rate", dist.Gamma(6.0, numpyro.param("b", 1.0)))
        numpyro.sample("shares", dist.Dirichlet(jnp.asarray(conjugate.CONCENTRATION + conjugate.CHOICES)))

    result = ng.ImportanceSampler(conjugate.model, guide, params={"b": 4.7}, num_samples=500).run(KEY)
    np.testing.assert_allclose(result.log_weights, conjugate.log_evidence(), atol=1e-4)
    assert ng.diagnose(result).verdict == "reliable"


def test_a_guide_that_omits_a_latent_and_overshoots_a_support():
    assert_conjugate(run(conjugate.model, lambda: numpyro.sample("rate", dist.StudentT(5, 1.0, 1.0))))


@pytest.mark.compiles
@pytest.mark.parametrize("name", ["AutoNormal", "AutoMultivariateNormal", "AutoLaplaceApproximation"])
def test_autoguides(name):
    guide = getattr(autoguide, name)(conjugate.model)
    fit = SVI(conjugate.model, guide, numpyro.optim.Adam(0.02), Trace_ELBO(4)).run(KEY, 600, progress_bar=False)
    # Widened where possible, since standard errors mean little for weights of infinite variance.
    result = run(conjugate.model, guide, params={k: v * 1.5 if "scale" in k else v for k, v in fit.params.items()})
    assert_conjugate(result)
    assert set(result.samples) == {"rate", "shares", "wait"}


@pytest.mark.compiles
def test_an_autoguide_that_was_never_called():
    with pytest.warns(UserWarning, match="initial values"):
        result = run(conjugate.model, autoguide.AutoNormal(conjugate.model, init_scale=2.0))
    assert_evidence(result, conjugate.log_evidence())


@pytest.mark.compiles
@pytest.mark.filterwarnings("ignore:params has no value")
def test_models_and_guides_with_a_scan():
    wide = autoguide.AutoMultivariateNormal(linear.model, init_loc_fn=numpyro.infer.init_to_feasible, init_scale=1.0)
    for guide in (None, linear.guide, wide):
        result = run(linear.model, guide, linear.Y)
        assert_evidence(result, linear.smoother(linear.Y)[0])
        assert_expectation(result, result.samples["x"], linear.smoother(linear.Y)[1], max_se=0.01)


def normal(y=1.0, prior=None, **plate):
    x = numpyro.sample("x", prior or dist.Normal())
    with numpyro.plate("rows", 4, **plate):
        numpyro.sample("y", dist.Normal(x), obs=y)


def mapped(log_density):
    def guide():
        noise = numpyro.sample("noise", dist.Normal(), infer={"is_auxiliary": True})
        numpyro.sample("x", dist.Delta(2 * noise, log_density=log_density))

    return guide


def free_standing():
    numpyro.sample("x", dist.Normal(numpyro.sample("noise", dist.Normal(), infer={"is_auxiliary": True})))


def test_deltas_with_their_jacobian_scale_and_a_flat_prior():
    exact = stats.multivariate_normal(np.zeros(4), np.eye(4) + 1).logpdf(np.ones(4))
    assert_evidence(run(normal, mapped(-np.log(2))), exact)
    flat = functools.partial(normal, prior=dist.ImproperUniform(dist.constraints.real, (), ()))
    assert_evidence(run(flat, mapped(-np.log(2))), -1.5 * np.log(2 * np.pi) - np.log(2))
    squared = -5 * np.log(2 * np.pi) + 0.5 * np.log(np.pi / 5) - 0.8
    assert_evidence(run(handlers.scale(normal, 2.0)), squared)


@pytest.mark.filterwarnings("ignore:params has no value")
@pytest.mark.parametrize(
    ("model", "guide", "message"),
    [
        (normal, autoguide.AutoDelta(normal), "point mass.*'x'.*AutoNormal"),
        (normal, autoguide.AutoLaplaceApproximation(normal), "auto_loc"),
        (normal, free_standing, "'noise'.*integrate it out"),
        (normal, mapped(0.0), "Jacobian"),
        (normal, lambda: numpyro.sample("z", dist.Normal()), "'z'"),
        (normal, lambda: numpyro.sample("x", dist.Normal(jnp.zeros(3))), "'x' has shape"),
        (normal, lambda: numpyro.sample("x", dist.Poisson(1.0)), "discrete"),
        (functools.partial(normal, subsample_size=2), None, "'rows'.*without subsample_size"),
        (functools.partial(normal, prior=dist.ImproperUniform(dist.constraints.real, (), ())), None, "'x'.*improper"),
        (functools.partial(normal, prior=dist.Normal().mask(False)), None, "'x'.*improper"),
        (lambda: numpyro.sample("y", dist.Normal(jnp.log(-1.0)), obs=0.0), None, "NaN.*'y'"),
        (lambda: numpyro.factor("wall", -np.inf), None, "zero.*'wall'"),
    ],
)
def test_what_would_be_silently_wrong_is_refused(model, guide, message):
    with pytest.raises(ValueError, match=message):
        ng.ImportanceSampler(model, guide, num_samples=10).run(KEY)


def test_a_guide_that_misses_part_of_the_support_warns():
    with pytest.warns(UserWarning, match="'x' on \\[0, inf\\] only"):
        ng.ImportanceSampler(normal, lambda: numpyro.sample("x", dist.HalfNormal()), num_samples=10).run(KEY)


def test_data_given_by_substitute_warn():
    with pytest.warns(UserWarning, match="'y'.*use condition"):
        ng.ImportanceSampler(handlers.substitute(normal, {"y": jnp.ones(4)}), num_samples=10).run(KEY, None)


def test_batches_change_no_draw_and_bound_memory():
    def heavy(y):
        numpyro.factor("fit", jnp.sort(numpyro.sample("x", dist.Normal()) * y)[0])

    samplers = [ng.ImportanceSampler(heavy, num_samples=1000, batch_size=size) for size in (None, 30)]
    whole, batched = (sampler.run(KEY, linear.Y) for sampler in samplers)
    np.testing.assert_allclose(whole.log_weights, batched.log_weights, rtol=1e-6)
    sizes = [
        jax.jit(s.run).lower(KEY, jnp.zeros(5000)).compile().memory_analysis().temp_size_in_bytes for s in samplers
    ]
    assert sizes[1] < sizes[0] / 10
    with counting_compilations() as compiled:
        samplers[1].run(KEY, linear.Y + 1)
    assert not compiled
    with pytest.raises(MemoryError):
        ng.ImportanceSampler(normal, num_samples=10**12).run(KEY)


def test_resampled_draws_suit_predictive():
    draws = ng.ImportanceSampler(normal, num_samples=20_000).run(KEY).resample(KEY, 1000)
    assert Predictive(normal, draws)(KEY, None)["y"].shape == (1000, 4)
    assert abs(draws["x"][:200].mean() - 0.8) < 4.5 * np.sqrt(0.2 / 200)


@pytest.mark.compiles
def test_reweighting_a_fit_to_another_prior_and_more_data():
    mcmc = MCMC(NUTS(conjugate.model), num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(KEY)
    more = np.append(conjugate.COUNTS, 2)
    target = functools.partial(conjugate.model, more, 3.0)
    result = ng.reweight(mcmc, conjugate.model, target)
    rate = np.asarray(mcmc.get_samples()["rate"], float)
    exact = (
        stats.poisson(rate).logpmf(2)
        + stats.gamma(3, scale=1 / 0.7).logpdf(rate)
        - stats.gamma(2, scale=1 / 0.7).logpdf(rate)
    )
    np.testing.assert_allclose(result.log_weights, exact, atol=1e-4)
    row = ng.summary(result, round_to="none").loc["rate"]
    assert abs(row["mean"] - conjugate.rate_posterior(more, 3.0).mean()) < 4.5 * row["mcse_mean"] < 0.1
    assert not ng.reweight(mcmc.get_samples(), target, target).log_weights.any()


@pytest.mark.parametrize(
    ("draws", "target", "message"),
    [
        ({"z": np.zeros(3)}, normal, "no value for the latent site 'x'"),
        ({"x": np.zeros((2, 3, 4))}, normal, "'x' has shape"),
        ({"x": np.zeros(3), "z": np.zeros(4)}, normal, "first axis"),
        ({"x": np.zeros(3)}, lambda: None, "same latents"),
        ({"x": np.array([0, np.nan])}, normal, "under source"),
    ],
)
def test_reweighting_refuses(draws, target, message):
    with pytest.raises(ValueError, match=message):
        ng.reweight(draws, normal, target)
