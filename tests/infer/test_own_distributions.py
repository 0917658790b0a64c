"""Distributions that users write: likelihoods with only a density, and subclasses that change part of a family."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions import constraints, transforms
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_gess as ng
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.density.unconstrained import Unconstrained
from numpyro_gess.infer.model.guides.proposal import Proposal
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Program, Scope, total
from tests.helpers import KEY, assert_evidence, assert_expectation, assert_mean
from tests.infer import linear

TILT = 0.6


class Tilted(dist.Normal):
    """Has the density of Normal(loc + TILT * scale, scale), and the draws of Normal(loc, scale)."""

    def log_prob(self, value):
        return super().log_prob(value) + TILT * (value - self.loc) / self.scale - TILT**2 / 2


class Restated(dist.Normal):
    def log_prob(self, value):
        return jax.scipy.stats.norm.logpdf(value, self.loc, self.scale)


class Positive(dist.Normal):
    support = constraints.positive


class Bare(dist.Distribution):
    """A normal with no support, no sample method and no declared parameters, whose density sums over ``axes``."""

    def __init__(self, loc, scale=linear.NOISE_SD, axes=(), event_shape=()):
        self.loc, self.scale, self.axes = loc, scale, axes
        super().__init__((), event_shape)

    def log_prob(self, value):
        return jax.scipy.stats.norm.logpdf(value, self.loc, self.scale).sum(self.axes)


class DrawnByNumPy(Bare):
    def sample(self, key, sample_shape=()):
        return np.random.default_rng(0).normal(self.loc, self.scale)


class Stretched(dist.Gompertz):
    """Its inherited sample method calls ``icdf``, so it already follows this density."""

    def icdf(self, q):
        return 1.2 * super().icdf(q)

    def log_prob(self, value):
        return super().log_prob(value / 1.2) - math.log(1.2)


class Folded(dist.TransformedDistribution):
    def __init__(self):
        super().__init__(dist.Normal(), transforms.AbsTransform())

    def log_prob(self, value):
        return dist.HalfNormal().log_prob(value)


class Smaller(dist.TransformedDistribution):
    """NumPyro's handlers would call the ``sample_with_intermediates`` that it inherits."""

    def __init__(self):
        super().__init__(dist.Exponential(), transforms.AffineTransform(0.0, 1.0))

    def sample(self, key, sample_shape=()):
        return super().sample(key, (2, *sample_shape)).min(0)

    def log_prob(self, value):
        return dist.Exponential(2.0).log_prob(value)


class Shifted(dist.Normal):
    def sample_with_intermediates(self, key, sample_shape=()):
        return super().sample(key, sample_shape) + 2, []

    def log_prob(self, value):
        return super().log_prob(value - 2)


class Coupled(dist.Independent):
    """Two standard normals, tilted by their difference."""

    def __init__(self):
        super().__init__(dist.Normal(jnp.zeros(2)), 1)

    def log_prob(self, value):
        return super().log_prob(value) + (value[..., 0] - value[..., 1]) / 2 - 1 / 4


class ByExcess(dist.StudentT):
    arg_constraints = {"excess": constraints.real}  # noqa: RUF012

    def __init__(self, excess):
        self.excess = excess
        super().__init__(excess + 2, 1.0)


class Symmetric(dist.Exponential):
    support = constraints.real

    def log_prob(self, value):
        return dist.Laplace(0, 1 / self.rate).log_prob(value)


class Reciprocal(dist.ImproperUniform):
    def log_prob(self, value):
        return -jnp.log(value)


def weighed(model, n=20_000):
    """Draws of ``x`` with the weights that ``ImportanceSampler`` gives them."""

    def one(index):
        record, terms, *_ = Proposal(Program(model, (), {}, {}), None, None, None).weigh(Stream(KEY, index))
        return record.values["x"], total(terms)

    draws, log_weights = jax.device_get(jax.jit(jax.vmap(one))(jnp.arange(n)))
    return draws, np.exp(log_weights)


PRIORS = {  # each with its mass and its mean
    "own density": (lambda: Tilted(0.3, 2.0), 1, 0.3 + 2 * TILT),
    "own support": (lambda: Positive(0.3), stats.norm.cdf(0.3), stats.truncnorm.mean(-0.3, np.inf, 0.3)),
    "own support, unvalidated": (lambda: Positive(validate_args=False), 0.5, stats.halfnorm.mean()),
    "own quantiles": (lambda: Stretched(2.0, 1.0), 1, 1.2 * stats.gompertz.mean(2.0)),
    "own sample": (Smaller, 1, 0.5),
    "own sample with intermediates": (lambda: Shifted().expand((2,)), 1, 2),
    "own constraints": (lambda: ByExcess(3.0), 1, 1),
    "a map that folds": (Folded, 1, stats.halfnorm.mean()),
    "a wrapper": (Coupled, 1, [0.5, -0.5]),
    "in a wrapper": (lambda: Tilted(jnp.array([0.3, -1.0])).to_event(1), 1, [0.3 + TILT, TILT - 1]),
    "in a map": (
        lambda: dist.TransformedDistribution(Tilted(), transforms.AffineTransform(1.0, -2.0)),
        1,
        1 - 2 * TILT,
    ),
    "in a mixture": (
        lambda: dist.MixtureGeneral(dist.Categorical(np.array([0.3, 0.7])), [dist.Normal(-1.0), Tilted()]),
        1,
        0.7 * TILT - 0.3,
    ),
    "censored": (lambda: dist.RightCensoredDistribution(dist.Uniform(0.0, 3.0), True), 1.5, 1),
}


@pytest.mark.parametrize("name", PRIORS)
def test_weighted_draws_follow_the_density_of_a_subclass(name):
    build, mass, mean = PRIORS[name]
    draws, weights = weighed(lambda: numpyro.sample("x", build()))
    assert_mean(weights, mass, max_se=0.02)
    assert_mean((weights * (draws - np.asarray(mean)).T).T, 0, max_se=0.03)


def test_own_draws_with_an_inherited_density_are_kept_with_a_warning():
    class Above(dist.Normal):
        def sample(self, key, sample_shape=()):
            return abs(super().sample(key, sample_shape))

    with pytest.warns(UserWarning, match="site 'x' has a sample method of its own, but the log_prob of Normal"):
        assert weighed(lambda: numpyro.sample("x", Above()), 50)[0].min() > 0


def test_a_subclass_in_one_branch():
    def model():
        branches = [lambda _, fn=fn: numpyro.sample("x", fn(0.3)) for fn in (Tilted, dist.Normal)]
        cond(numpyro.sample("coin", dist.Bernoulli(0.7)) == 1, *branches, None)

    draws, weights = weighed(model)
    assert_mean(weights * draws, 0.3 + 0.7 * TILT, max_se=0.02)


def test_the_parameters_that_a_subclass_is_drawn_from_are_checked():
    def model():
        numpyro.sample("x", ByExcess(numpyro.sample("excess", dist.Uniform(-3, 1))))

    assert_mean(np.isnan(weighed(model, 4000)[1]), 0.25, max_se=0.01)


@pytest.mark.parametrize(
    ("fn", "cause"), [(Symmetric(2.0), "Exponential may not reach"), (Bare(0.0), "without a sample")]
)
def test_a_prior_that_no_draws_cover_is_refused_by_name(fn, cause):
    with pytest.raises(ValueError, match=f"site 'x' .*{cause}"):
        weighed(lambda: numpyro.sample("x", fn))


@pytest.mark.parametrize("fn", [Tilted(0.3), Positive(0.3), Symmetric(2.0), Reciprocal(constraints.positive, (), ())])
def test_a_given_value_has_the_density_that_numpyro_gives_it(fn):
    model = numpyro.handlers.scale(lambda: numpyro.sample("x", fn), 1.7)
    record = Reader(Program(model, (), {}, {}), Scope(None, {"x": jnp.asarray(0.8)})).run()
    np.testing.assert_allclose(total(record.log_densities()), log_density(model, (), {}, {"x": 0.8})[0], rtol=1e-5)


def series_of(likelihood, y, feedback=0.0):
    def step(carry, y_t):
        x = numpyro.sample("x", dist.Normal(linear.DECAY * carry, linear.STATE_SD))
        y_t = numpyro.sample("y", likelihood(x), obs=y_t)
        return (x + feedback * y_t if feedback else x), None

    scan(step, linear.START, y)


def log_likelihood(likelihood, y, feedback=0.0, stream=None):
    states = {"x": jnp.linspace(-0.3, 0.8, len(y))}

    def read(y):
        program = Program(series_of, (likelihood, y, feedback), {}, {})
        return total(Reader(program, Scope(stream, states)).run().log_densities())

    return jax.jit(read)(y), states


TRIPLES = np.column_stack([linear.Y, linear.Y[::-1], linear.Y**2])[:4]


@pytest.mark.parametrize(
    "likelihood",
    [
        Bare,
        DrawnByNumPy,
        partial(Bare, axes=-1),  # one term, but no event shape
        partial(Bare, event_shape=(3,)),  # the reverse
        lambda x: Bare(x + jnp.arange(2.0)[:, None], axes=0),
    ],
)
def test_a_likelihood_needs_only_log_prob(likelihood):
    gappy = np.where(np.arange(4)[:, None] == 2, np.nan, TRIPLES)
    found, states = log_likelihood(likelihood, gappy, stream=Stream(KEY, jnp.int32(0)))
    x = np.asarray(states["x"])
    prior = stats.norm.logpdf(x, linear.DECAY * np.append(linear.START, x[:-1]), linear.STATE_SD).sum()
    present = sum(likelihood(x[t]).log_prob(TRIPLES[t]).sum() for t in (0, 1, 3))
    np.testing.assert_allclose(found, prior + present, rtol=1e-5)


class Heavier(dist.MultivariateNormal):
    def log_prob(self, value):
        return dist.MultivariateStudentT(3.0, self.loc, self.scale_tril).log_prob(value)


@pytest.mark.parametrize("likelihood", [partial(Bare, axes=-1), lambda x: Heavier(x, jnp.eye(2)), lambda x: Coupled()])
def test_part_of_an_event_is_not_integrated_out_by_the_formula_of_another_density(likelihood):
    pairs = TRIPLES[:, :2].copy()
    assert np.isfinite(log_likelihood(likelihood, pairs)[0])
    pairs[1, 0] = np.nan
    assert np.isnan(log_likelihood(likelihood, pairs)[0])


@pytest.mark.parametrize("stream", [None, Stream(KEY, jnp.int32(0))])
def test_a_gap_that_cannot_be_drawn_is_not_made_up(stream):
    found = [log_likelihood(fn, linear.GAPPY[2:], 0.5, stream)[0] for fn in (Bare, Tilted, Restated)]
    assert np.isnan(found).tolist() == [True, True, False]


def test_the_prior_under_a_sum_over_discrete_latents_is_that_of_the_draws():
    def model():
        k = numpyro.sample("k", dist.Bernoulli(0.3))
        numpyro.sample("x", Tilted(2.0 * k))

    record = Unconstrained(Program(model, (), {}, {}), KEY).record_at(jnp.array([0.8]))
    drawn, own = (np.log(stats.norm.pdf(0.8 - shift, [0, 2]) @ [0.7, 0.3]) for shift in (0, TILT))
    np.testing.assert_allclose([total(record.log_prior), total(record.log_densities())], [drawn, own], rtol=1e-5)


def with_own_priors(y):
    """The scale would make the likelihood NaN where ``Positive`` has no mass."""
    mean, scale = numpyro.sample("mean", Tilted(0.3, 0.5)), numpyro.sample("scale", Positive(0.5, 1.0))
    scan(lambda _, y_t: (None, numpyro.sample("y", Bare(mean, scale), obs=y_t)), None, y)


@pytest.mark.compiles
@pytest.mark.parametrize(
    "sampler",
    [
        partial(ng.ImportanceSampler, num_samples=4000),
        partial(ng.TemperedSMC, num_particles=500),
        partial(ng.SMC2, num_particles=500, num_state_particles=2),
    ],
)
def test_samplers_match_quadrature(sampler):
    mean, scale = np.meshgrid(np.linspace(-3, 4, 701), np.linspace(0.005, 6, 600))
    joint = stats.norm.pdf(mean, 0.3 + 0.5 * TILT, 0.5) * stats.norm.pdf(scale, 0.5)
    joint *= stats.norm.pdf(linear.Y[:, None, None], mean, scale).prod(0)
    result = sampler(with_own_priors, num_runs=16).run(KEY, linear.Y)
    assert_evidence(result, np.log(joint.sum() * 0.01 * 5.995 / 599), max_se=0.03)
    for name, grid in (("mean", mean), ("scale", scale)):
        assert_expectation(result, result.samples[name], np.average(grid, weights=joint), max_se=0.01)


@pytest.mark.compiles
def test_a_guide_counts_with_the_density_of_its_draws():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=0.7)

    result = ng.ImportanceSampler(model, lambda: numpyro.sample("x", Tilted()), num_samples=2000, num_runs=16).run(KEY)
    assert_evidence(result, stats.norm.logpdf(0.7, 0, 2**0.5))


def own_steps(state, likelihood, y):
    def step(x, y_t):
        x = numpyro.sample("x", state(linear.DECAY * x))
        numpyro.sample("y", likelihood(x), obs=y_t)
        return x, None

    scan(step, linear.START, y)


@pytest.mark.compiles
def test_a_filter_matches_kalman_and_its_forecast_refuses_draws_that_need_weights():
    model = partial(own_steps, lambda mean: Tilted(mean - TILT * linear.STATE_SD, linear.STATE_SD), Bare)
    sampler = ng.ParticleFilter(model, num_particles=2000, num_runs=16)
    result = sampler.run(KEY, linear.GAPPY)
    assert_evidence(result, linear.smoother(linear.GAPPY)[0])
    with pytest.raises(ValueError, match=r"cannot draw \['x'\]"):
        sampler.forecast(result, KEY, np.full(2, np.nan))


@pytest.mark.compiles
def test_a_forecast_leaves_out_an_observation_that_cannot_be_drawn():
    sampler = ng.ParticleFilter(partial(own_steps, Restated, Bare), num_particles=50)
    result = sampler.run(KEY, linear.Y)
    with pytest.warns(UserWarning, match=r"\['y'\] cannot be drawn"):
        assert set(sampler.forecast(result, KEY, np.full(2, np.nan))) == {"x"}


@pytest.mark.compiles
def test_export_leaves_out_simulations_that_would_need_weights():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", Tilted())), obs=0.7)

    result = ng.ImportanceSampler(model, num_samples=50).run(KEY)
    with pytest.warns(UserWarning, match=r"\['x'\] does not draw from its log_prob"):
        data = result.to_arviz(model=model)
    assert hasattr(data, "posterior_predictive") and not hasattr(data, "prior")
    np.testing.assert_allclose(data.log_prior["x"], stats.norm.logpdf(data.posterior["x"], TILT), rtol=1e-5)
