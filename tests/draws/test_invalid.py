"""Invalid parameters: no draw hangs, and none passes for a number."""

import faulthandler

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from scipy import stats

import numpyro_gess as ng
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.distributions import missing, validity
from numpyro_gess.infer.model.guides.weight_terms import weight_terms
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Program, Scope
from tests.draws.cases import many
from tests.helpers import KEY, assert_evidence

NAN, INF = np.nan, np.inf


@pytest.fixture(autouse=True)
def deadline():
    """No signal reaches a compiled loop, so a hang has to end the process."""
    faulthandler.dump_traceback_later(600, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


def pair(x):
    return jnp.stack([x, x])


# A distribution of x, the values of x that are valid, and some that are not.
RANGES = [
    (lambda x: dist.Normal(0, x), [0, 1, INF], [-1e-9, NAN]),
    (lambda x: dist.Normal(x, 1), [-1], [NAN]),
    (lambda x: dist.Binomial(5, x), [0, 1, 1 + 2e-7, -2e-7], [1.00001, -1e-5, NAN, INF]),
    (lambda x: dist.Binomial(x, 0.5), [0, 3, 1e10], [-1, 2.5, INF]),
    (dist.Poisson, [0, INF], [-1e-9, NAN]),
    (dist.Gamma, [0, 1], [-0.5]),
    (dist.StudentT, [0.1], [0, -1, INF]),
    (lambda x: dist.BetaBinomial(x, 0 * x, 4), [1], [0, -1]),
    (lambda x: dist.BetaBinomial(x, 1, 4), [0], [INF]),
    (lambda x: dist.GammaPoisson(x, x), [1], [INF]),
    (lambda x: dist.NegativeBinomial2(x, 2), [0, 1], [-1]),
    (lambda x: dist.Uniform(0, x), [0, 1], [-1]),
    (lambda x: dist.Categorical(jnp.stack([x, 2 * x])), [1], [0, -1, INF]),
    (lambda x: dist.CategoricalLogits(pair(x)), [0], [-INF, NAN]),
    (lambda x: dist.MultivariateNormal(0, jnp.diag(pair(x))), [1], [-1]),
    (lambda x: dist.VonMises(9 * x, x), [1], [-1]),
    (lambda x: dist.TruncatedNormal(0, x, low=0), [1], [-1]),
    (lambda x: dist.LogNormal(0, x).expand([2, 3]).to_event(1), [1], [-1]),
    (lambda x: dist.Poisson(jnp.stack([x, -abs(x)])).mask(np.array([True, False])).to_event(1), [1], [-1]),
    (lambda x: dist.Mixture(dist.Categorical(np.ones(2) / 2), [dist.Normal(), dist.Normal(0, x)]), [1], [-1]),
    (lambda x: dist.HurdleProbs(dist.Binomial(3, x), 0.5), [0.1], [0, 1e-9, 2]),
]


def test_which_parameters_are_valid():
    def flags(values):
        return [
            jax.vmap(lambda x, f=f: validity.valid_entries(f(x)).all())(x)
            for (f, *_), x in zip(RANGES, values, strict=True)
        ]

    found = jax.jit(flags)([np.array(good + bad, float) for _, good, bad in RANGES])
    assert [x.tolist() for x in found] == [[True] * len(good) + [False] * len(bad) for _, good, bad in RANGES]


class Thinned(dist.Distribution):
    arg_constraints = {"p": constraints.unit_interval}  # noqa: RUF012

    def __init__(self, p):
        self.p = p
        super().__init__()

    def sample(self, key, sample_shape=()):
        return dist.Binomial(5, self.p).sample(key, sample_shape)


@pytest.mark.parametrize(
    "family",
    [
        lambda x: dist.HurdleProbs(dist.Binomial(x.astype(int), x / 3), 0.5),
        lambda x: dist.Mixture(dist.Categorical(np.ones(1)), dist.HurdlePoisson(0.5, x[None])),
        dist.Gamma,
        Thinned,
    ],
)
def test_no_draw_hangs(family):
    draws, _ = many(family, [(x,) for x in (-INF, -2.0, -0.5, 0.0, 1e-30, 1 + 1e-7, 4.0, 3e38, INF, NAN)], 3)
    assert draws.shape == (10, 3)


def epidemic(y, beta, most_infected):
    def step(state, y_t):
        s, i = state
        new = numpyro.sample("new", dist.Binomial(s, beta * i / 50))
        numpyro.sample("y", dist.Poisson(0.5 * new + 0.1), obs=y_t)
        numpyro.factor("alive", jnp.where(i + new > most_infected, -INF, 0))
        return (s - new, i + new), None

    scan(step, (48, 2), y)


def exact_log_evidence(y, beta, most_infected):
    infected = np.arange(2, most_infected + 1)
    new, mass = infected - infected[:, None], 1.0 * (infected == 2)
    moves = stats.binom.pmf(new, 50 - infected[:, None], beta * infected[:, None] / 50)
    for y_t in y:
        mass = mass @ (moves * stats.poisson.pmf(y_t, 0.5 * abs(new) + 0.1))
    return np.log(mass.sum())


def test_an_epidemic_whose_probability_passes_one():
    y = np.array([1.0, 2, 5])
    never_resamples = ng.Criterion("kish", 0.0)  # so that the dead stay
    pf = ng.ParticleFilter(epidemic, num_particles=2000, num_runs=30, criterion=never_resamples, progress_bar=False)
    with pytest.raises(ValueError, match=r"NaN at step \d.*site 'new'"):
        pf.run(KEY, y, jnp.array(2.0), jnp.array(50))
    # Now a particle dies just before its probability passes 1.
    assert_evidence(pf.run(KEY, y, jnp.array(2.0), jnp.array(25)), exact_log_evidence(y, 2, 25), max_se=0.05)


def test_omitting_keeps_the_evidence_of_the_valid_part():
    def model():
        numpyro.sample("k", dist.Bernoulli(numpyro.sample("p", dist.Uniform(0, 4))))

    with pytest.raises(ValueError, match="NaN, from site 'k'"):
        ng.ImportanceSampler(model, num_samples=100).run(KEY)
    result = ng.ImportanceSampler(model, num_samples=1000, num_runs=20, nan_policy="omit").run(KEY)
    assert_evidence(result, np.log(1 / 4))


@pytest.mark.parametrize("is_guide", [False, True])
def test_a_density_that_numpyro_clamps_is_nan(is_guide):
    def terms(p):
        program = Program(lambda: numpyro.sample("k", dist.Binomial(3, p)), (), {}, {}, is_guide)
        record = Reader(program, Scope(None, {"k": jnp.array(3)})).run()
        return record.log_prior["k"] if is_guide else weight_terms(record, {"k": 0.0})["k"]

    np.testing.assert_allclose(jax.jit(jax.vmap(terms))(np.array([0.5, 1.5])), [np.log(1 / 8), NAN], rtol=1e-5)


def test_gaps_are_not_filled_from_invalid_parameters_and_cost_nothing_unused():
    def filled(p):
        value = jnp.array([NAN, NAN, 2])
        return missing.filled(dist.Binomial(3, p), value, jnp.isnan(value), Stream(KEY, jnp.int32(0)))

    p = np.array([1.0, 2, 2])
    np.testing.assert_array_equal(jax.jit(filled)(p), [3, NAN, 2])
    assert "while" in jax.jit(filled).lower(p).as_text()
    assert "while" not in jax.jit(lambda p: (filled(p), p)[1]).lower(p).as_text()
