"""``to_arviz(model=...)`` on models of many kinds, each of which takes its own compilations."""

from functools import partial

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer import MCMC, NUTS
from scipy import stats

import numpyro_gess as ng
from tests.helpers import KEY, assert_mean

pytestmark = pytest.mark.compiles


def test_names_and_values_are_those_of_from_numpyro():
    y = np.arange(6.0).reshape(2, 3) ** 1.5

    def model():
        with numpyro.plate("school", 3):
            effect = numpyro.sample("effect", dist.Normal().expand([4]).to_event(), infer={"event_dims": ["term"]})
            mean = numpyro.deterministic("mean", effect.sum(-1))
            with numpyro.plate("year", 2):
                numpyro.sample("y", dist.StudentT(4, mean), obs=y)

    mcmc = MCMC(NUTS(model), num_warmup=5, num_samples=20, progress_bar=False)
    mcmc.run(KEY)
    theirs = az.from_numpyro(mcmc, log_likelihood=True)
    result = ng.from_samples(mcmc.get_samples(), np.zeros(20))
    ours = result.to_arviz(model=model)
    for group, name in (
        ("posterior", "effect"),
        ("posterior", "mean"),
        ("log_likelihood", "y"),
        ("observed_data", "y"),
    ):
        assert ours[group][name].dims == theirs[group][name].dims
        np.testing.assert_allclose(*(np.sort(x[group][name], axis=None) for x in (ours, theirs)), rtol=1e-5)
    assert result.to_arviz().posterior["mean"].dims == ("chain", "draw", "mean_dim_0")
    assert not ng.reweight(theirs, model, model).log_weights.any()


def test_masks_scales_branches_and_scans():
    y = np.ma.masked_equal([[1, 2], [-9, 0], [3, 1]], -9)

    def model(y, flags):
        x = numpyro.sample("x", dist.Exponential())
        with numpyro.handlers.mask(mask=np.array([True, False, True])), numpyro.handlers.scale(scale=2.5):
            numpyro.sample("a", dist.Normal(x), obs=np.array([0.5, 9.0, -1.0]))
        cond(x > 1, lambda _: numpyro.sample("b", dist.Normal(x), obs=0.2) * 0, lambda _: 0.0, None)

        def step(carry, t):
            with numpyro.plate("site", 2):
                numpyro.sample("y", dist.Poisson(x * flags[t]), obs=y[t])
            return carry, None

        scan(step, 0, jnp.arange(3))

    data = ng.from_samples({"x": [0.5, 2.0]}, [0, 0]).to_arviz(model=partial(model, y, np.array([1.0, 2.0, 3.0])))
    x, terms = data.posterior["x"].values[0, :, None], data.log_likelihood.isel(chain=0)
    np.testing.assert_allclose(terms["a"], 2.5 * stats.norm(x).logpdf([0.5, -1.0]), rtol=1e-5)
    np.testing.assert_allclose(terms["b"], np.where(x > 1, stats.norm(x).logpdf(0.2), 0)[:, 0], rtol=1e-5)
    np.testing.assert_allclose(terms["y"], stats.poisson(x * [1, 1, 2, 3, 3]).logpmf(y.compressed()), rtol=1e-5)
    assert terms["y_site"].values.tolist() == [0, 1, 1, 0, 1]
    assert data.posterior_predictive["y"].dims == ("chain", "draw", "y_dim_0", "site")


def test_gaps_that_the_density_depends_on():
    def autoregression(y):
        slope = numpyro.sample("slope", dist.ImproperUniform(dist.constraints.real, (), ()))
        scan(lambda last, y_t: (numpyro.sample("y", dist.Normal(slope * last), obs=y_t), None), 4.0, y)

    result = ng.from_samples({"slope": np.full(2000, 0.5)}, np.zeros(2000))
    with pytest.warns(UserWarning, match="improper"), pytest.warns(UserWarning, match="no log_likelihood"):
        data = result.to_arviz(model=partial(autoregression, np.array([-3, np.nan, 7])))
    assert not hasattr(data, "log_likelihood") and not hasattr(data, "prior")
    assert_mean(data.posterior_predictive["y"][0], [2, 1, 0.5], max_se=0.03)


def test_discrete_latents_that_the_draws_lack_are_summed_out():
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(x + 2 * numpyro.sample("z", dist.Bernoulli(0.3))), obs=1.7)

    data = ng.from_samples({"x": np.zeros(2000)}, np.zeros(2000)).to_arviz(model=model)
    summed_out = np.log(stats.norm([0, 2]).pdf(1.7) @ [0.7, 0.3])
    np.testing.assert_allclose(data.log_likelihood["y"].values, summed_out, rtol=1e-5)


def test_scoped_names_go_out_and_come_back():
    def model(sd):
        with numpyro.handlers.scope(prefix="a"), numpyro.plate("n", 2):
            numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(0, sd))), obs=np.array([0.4, 2.0]))

    x = np.random.default_rng(0).normal(size=(50, 2))
    data = ng.from_samples({"a/x": x}, np.zeros(50)).to_arviz(model=partial(model, 1.0))
    assert data.log_likelihood["a.y"].dims == ("chain", "draw", "a.n")
    later = ng.reweight(data, partial(model, 1.0), partial(model, 2.0))
    np.testing.assert_allclose(later.log_weights, (stats.norm(0, 2).logpdf(x) - stats.norm.logpdf(x)).sum(1), atol=1e-5)
