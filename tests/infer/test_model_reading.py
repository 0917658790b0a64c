"""State, hidden randomness, control flow, guides and gaps mean the same in every sampler."""

import warnings

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.contrib.module import flax_module
from numpyro.infer import autoguide
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_gess as ng
from tests.helpers import KEY, assert_evidence, assert_expectation
from tests.oracles import gaussian_posterior

pytestmark = pytest.mark.filterwarnings("ignore:the static latents")


def importance(model, *args, guide=None, **options):
    return ng.ImportanceSampler(model, guide, num_samples=1000, num_runs=50, **options).run(KEY, *args)


def filtering(model, *args, **options):
    return ng.ParticleFilter(model, num_particles=1000, num_runs=50, **options).run(KEY, *args)


def tempering(model, *args, **options):
    return ng.TemperedSMC(model, num_particles=500, num_runs=30, **options).run(KEY, *args)


def idle():
    scan(lambda c, _: (c, None), None, None, length=1)


@pytest.mark.parametrize("run", [importance, filtering])
def test_a_module_has_one_set_of_weights_and_takes_its_state(run):
    def model():
        def step(c, _):
            inner = flax_module("inner", nn.Dense(1), input_shape=(1, 1))
            return c, numpyro.deterministic("inner_out", inner(jnp.ones((1, 1))))

        net = flax_module("net", nn.BatchNorm(use_running_average=True), input_shape=(1, 1), mutable=["batch_stats"])
        numpyro.deterministic("out", net(jnp.ones((1, 1))))
        scan(step, None, None, length=1)

    state = {"batch_stats": {"mean": jnp.array([-3.0]), "var": jnp.array([4.0])}}
    weights = {"net$params": {"scale": jnp.ones(1), "bias": jnp.zeros(1)}}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        result = run(model, params={**weights, "net$state": state})
    np.testing.assert_allclose(result.samples["out"], 2, rtol=1e-5)
    assert np.ptp(result.samples["inner_out"]) == 0 and not isinstance(state["batch_stats"]["mean"], jax.core.Tracer)
    with pytest.raises(ValueError, match=r"'net\$state'"):
        run(model, params=weights)


@pytest.mark.parametrize("run", [importance, filtering])
def test_keys_are_those_of_mcmc(run):
    def noise():
        return jax.random.normal(numpyro.prng_key())

    def model():
        with handlers.seed(rng_seed=7):
            first = noise()
            steps = scan(lambda c, _: (c + noise(), None), 0.0, None, length=3)[0]
            branch = cond(first > 9, lambda _: 0.0, lambda _: noise(), None)
            numpyro.deterministic("seeded", jnp.array([first, steps, branch, noise()]))
        numpyro.deterministic("bare", noise())

    with pytest.warns(UserWarning, match="same key"):
        result = run(model)
    seeded = handlers.trace(handlers.seed(model, 0)).get_trace()["seeded"]["value"]
    np.testing.assert_allclose(result.samples["seeded"], np.broadcast_to(seeded, (50, 1000, 4)), atol=1e-6)
    np.testing.assert_allclose(result.samples["bare"], jax.random.normal(jax.random.key(0)), atol=1e-6)


def blocked(y):
    x = sample("x", dist.Normal())
    with handlers.block(hide=["z"]):
        z = sample("z", dist.Normal(0, 0.7))
    scan(lambda c, y_t: (c, sample("y", dist.Normal(x + z, 1.0), obs=y_t)), None, y)
    sample("last", dist.Normal(z, 0.8), obs=0.9)


@pytest.mark.compiles
def test_a_blocked_latent_is_integrated_out_or_refused():
    y = np.array([1.2, 0.4, 1.5])
    cov = 0.49 + np.pad(np.ones((3, 3)), (0, 1)) + np.diag([1, 1, 1, 0.64])
    exact = stats.multivariate_normal(cov=cov).logpdf([*y, 0.9])
    sampler = ng.ParticleFilter(blocked, num_particles=1000, num_runs=50)
    assert_evidence(importance(blocked, y), exact)
    assert_evidence(sampler.extend(sampler.run(KEY, y[:2]), jax.random.key(5), y[2:]), exact)
    with pytest.raises(ValueError, match="'z', hidden by block"):
        ng.reweight({"x": np.zeros(3)}, lambda: blocked(y), lambda: blocked(y + 1))
    with pytest.raises(ValueError, match="'z', hidden by block"):
        tempering(blocked, y)


def test_cond_with_a_site_in_one_branch_only():
    def model():
        x = sample("x", dist.Normal())
        cond(x > 0, lambda x: sample("y", dist.Normal(0, jnp.sqrt(x) ** 0), obs=0.5), lambda x: 0, x)

    result = importance(model)
    assert_evidence(result, np.log((1 + stats.norm.pdf(0.5)) / 2))
    assert result.observed["y"] == 0.5


def test_a_reversed_scan_takes_values_by_iteration_and_masks_by_position():
    def model():
        def step(c, u):
            sample("y", dist.Normal(numpyro.deterministic("mean", u + c)))
            return c + 1, None

        with handlers.condition(data={"y": jnp.array([2.0, -1.0, 0.5])}), handlers.mask(mask=np.arange(3) > 0):
            scan(step, 0.0, jnp.array([0.0, 0.3, 1.1]), reverse=True)

    result, (expected, trace) = importance(model), log_density(model, (), {}, {})
    np.testing.assert_allclose(result.log_evidence, expected, rtol=1e-5)
    np.testing.assert_allclose(result.samples["mean"][0, 0], trace["mean"]["value"])
    np.testing.assert_allclose(result.observed["y"], trace["y"]["value"])


def one_normal():
    sample("y", dist.Normal(sample("x", dist.Normal()), 1), obs=1.0)
    idle()


@pytest.mark.compiles
def test_a_guides_factor_counts_only_as_a_jacobian():
    def penalised():
        numpyro.factor("penalty", -(sample("x", dist.Normal(0.3, 1.2)) ** 2))
        idle()

    def mapped(in_delta, in_factor):
        def guide():
            sample("x", dist.Delta(2 * sample("noise", dist.Normal()), log_density=in_delta))
            numpyro.factor("extra", in_factor)

        return guide

    exact = stats.norm(0, 2**0.5).logpdf(1)
    assert_evidence(filtering(one_normal, guide=penalised), exact)
    for guide in (penalised, mapped(0.0, -np.log(2)), mapped(-np.log(2), 0.4)):
        assert_evidence(importance(one_normal, guide=guide), exact)
    with pytest.raises(ValueError, match=r"'extra'.*Jacobian"):
        importance(one_normal, guide=mapped(0.0, 0.4))


SHIFTED = dist.TransformedDistribution(dist.HalfNormal(), dist.transforms.AffineTransform(1.0, 2.0))


@pytest.mark.parametrize(
    ("prior", "proposal"),
    [
        (dist.Exponential(), SHIFTED),
        (dist.Poisson(1.0), dist.Bernoulli(0.5)),
        (dist.Categorical(np.ones(3) / 3), dist.Categorical(np.array([0.5, 0, 0.5]))),
        (dist.Uniform(0, np.array([1.0, 3.0])), dist.Uniform(0, np.array([2.0, 2.0]))),
        (
            dist.Normal().expand([2]).to_event(1),
            dist.TransformedDistribution(dist.Normal().expand([2]), dist.transforms.OrderedTransform()),
        ),
    ],
)
def test_narrow_guides_are_named(prior, proposal):
    with pytest.warns(UserWarning, match="'x'.*leaves out the rest"):
        ng.ImportanceSampler(lambda: sample("x", prior), lambda: sample("x", proposal), num_samples=5).run(KEY)


@pytest.mark.compiles
@pytest.mark.filterwarnings("ignore:params has no value")
def test_supports_that_depend_on_a_latent():
    def nested(stretch=1.0):
        top = sample("top", dist.Uniform(1, 3))
        scan(lambda c, _: (c, sample("x", dist.Uniform(0, stretch * top))), None, None, length=2)

    def flat():
        sample("x", dist.Uniform(0, sample("top", dist.Uniform(1, 3))))

    frozen = autoguide.AutoMultivariateNormal(flat, init_scale=2.0)
    for run in (lambda: importance(flat, guide=frozen), lambda: filtering(nested, guide=lambda: nested(0.9))):
        with pytest.warns(UserWarning, match="'x' on"):
            run()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert_evidence(filtering(nested, guide=lambda: nested(1.1)), 0.0)


def counts(y):
    p = sample("p", dist.Uniform())
    scan(lambda c, y_t: (c, sample("y", dist.Categorical(jnp.array([1 - p, p])), obs=y_t)), None, y)


@pytest.mark.parametrize(
    "y",
    [
        np.array([1, np.nan, 1, 0]),
        np.ma.array([1, 7, 1, 0], mask=[0, 1, 0, 0]),
        pd.Series([1, None, 1, 0], dtype="Int64"),
    ],
    ids=["nan", "masked", "nullable"],
)
@pytest.mark.compiles
def test_gaps_of_any_type(y):
    def plated(y, power=1):
        p = sample("p", dist.Uniform())
        sample("y", dist.Bernoulli(p**power), obs=y)

    for result in (importance(plated, y), importance(counts, y), filtering(counts, y)):
        assert_evidence(result, np.log(1 / 12))
    p = np.array([0.2, 0.7])
    ratio = ng.reweight({"p": p}, lambda: plated(y), lambda: plated(y, 2)).log_weights
    np.testing.assert_allclose(ratio, np.log(p**2 * (1 + p)), rtol=1e-5)


def test_masked_integers_come_back_as_integers():
    stay = np.array([0.1, 0.7])

    def chain(y):
        scan(lambda z, y_t: (sample("y", dist.Bernoulli(jnp.asarray(stay)[z]), obs=y_t), None), 0, y)

    y = np.ma.array([1, 0, 1], mask=[0, 1, 0])
    for run in (importance, filtering):
        assert_evidence(run(chain, y), np.log(0.1 * (0.7 * 0.7 + 0.3 * 0.1)))


def autoregression(y, horizon=0):
    drift = sample("drift", dist.Normal())
    with handlers.condition(data={"y": y}):
        step = lambda last, _: (sample("y", dist.Normal(0.9 * last + drift, 0.5)),) * 2  # noqa: E731
        numpyro.deterministic("all", scan(step, 0.0, None, length=len(y) + horizon)[1])


@pytest.mark.compiles
def test_tempering_moves_the_gaps_that_the_model_reads():
    y, reach = np.array([0.4, np.nan, np.nan, 2.5, 2.2]), np.tril(0.9 ** np.subtract.outer(*[np.arange(7)] * 2))
    cov = reach @ (1 + 0.25 * np.eye(7)) @ reach.T
    log_evidence, mean, sd = gaussian_posterior(np.zeros(7), cov, 0, np.append(y, [np.nan] * 2))
    result = tempering(autoregression, y, 2)
    assert_evidence(result, log_evidence)
    assert_expectation(result, result.samples["all"], mean, max_se=0.012)
    assert_expectation(result, (result.samples["all"][..., -1] - mean[-1]) ** 2, sd[-1] ** 2, max_se=0.015)
    with pytest.raises(ValueError, match="missing entries of 'y'"):
        ng.reweight({"drift": np.zeros(2)}, lambda: autoregression(y), lambda: autoregression(y + 1))


@pytest.mark.compiles
def test_tempering_with_gaps_that_nothing_reads():
    cov = np.array([[1.0, 0.6], [0.6, 0.8]])

    def model(y):
        drawn = sample("y", dist.MultivariateNormal(sample("x", dist.Normal()), cov), obs=y)
        numpyro.deterministic("filled", drawn[1])

    log_evidence, mean, _ = gaussian_posterior(np.zeros(2), 1 + cov, 0, np.array([1.5, np.nan]))
    result = tempering(model, np.array([1.5, np.nan]))
    assert_evidence(result, log_evidence)
    assert_expectation(result, result.samples["filled"], mean[1], max_se=0.01)


def test_nan_that_is_computed_or_that_has_spread():
    with pytest.raises(ValueError, match=r"NaN.*'y'"):
        importance(lambda: sample("y", dist.Normal(), obs=jnp.log(sample("x", dist.Normal()))))
    with pytest.warns(UserWarning, match="every entry of 'y'"):
        importance(lambda y: sample("y", dist.Normal(), obs=y - y.mean()), np.array([1.0, np.nan]))
