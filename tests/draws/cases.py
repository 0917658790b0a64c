"""Each family over its range beside SciPy's, and a test of fit whose error rate is known."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

from numpyro_gess._common import enable_x64
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.distributions.variates import draw
from tests.helpers import KEY

FALSE_ALARM = 1e-6  # for one row of parameters
TAIL = np.array([1e-5, 1e-4, 1e-3, 0.003, 0.01])
LEVELS = np.concatenate([TAIL, np.linspace(0.025, 0.975, 39), 1 - TAIL])
SHARES = np.array([0.5, 0, 0.125, 0.375, 0])


class Case(NamedTuple):
    """``ours(*row)`` is a distribution, and ``truth(*row)`` SciPy's of what ``summary`` makes of a draw."""

    ours: Any
    truth: Any
    rows: list
    summary: Any = lambda x: x


def many(make, rows, n):
    """``(len(rows), n, ...)`` draws in one compiled call, and the parameters as they were rounded."""
    columns = [jnp.asarray(np.array(column)) for column in zip(*rows, strict=True)]

    def of_row(index, *row):
        return jax.vmap(lambda i: draw(make(*row), (), Stream(KEY, index * n + i))[0])(jnp.arange(n))

    draws = jax.jit(jax.vmap(of_row))(jnp.arange(len(rows)), *columns)
    return np.asarray(draws), list(zip(*(np.asarray(column).tolist() for column in columns), strict=True))


def misfit(draws, truth):
    """The least p-value, over its allowance, of the counts below each of many points and between them."""
    is_continuous = isinstance(getattr(truth, "dist", truth), stats.rv_continuous)
    points = np.nan_to_num(truth.ppf(LEVELS), posinf=0)
    if is_continuous:  # the draws are rounded, and stop short of 0 and 1
        info = np.finfo(draws.dtype)
        points = points[(abs(points) > 1e3 * info.tiny) & (abs(points) < info.max / 1e3)].astype(draws.dtype)
        points = np.unique(points[abs(points - 1) > 100 * info.eps])
        below = truth.cdf(points.astype(float) + abs(np.spacing(points)).astype(float) / 2)
    else:
        points = np.unique(np.maximum(points[:, None] + [-1, 0, 1], -1))
        below = truth.cdf(points)
    assert len(points) > 1 and np.isfinite(below).all() and not np.isnan(draws).any()
    counts = np.searchsorted(np.sort(draws.astype(float)), points, side="right")
    counts, chances = np.append(counts, np.diff(counts)), np.clip(np.append(below, np.diff(below)), 0, 1)
    binomial = stats.binom(len(draws), chances)
    return 2 * np.minimum(binomial.cdf(counts), binomial.sf(counts - 1)).min() * len(counts)


def assert_fits(case, n, x64):
    with enable_x64(x64):
        draws, rows = many(case.ours, case.rows, n)
        numpyros = jax.eval_shape(lambda: case.ours(*case.rows[-1]).sample(KEY))
    assert (draws.dtype, draws.shape[2:]) == (numpyros.dtype, numpyros.shape)
    fits = {row: misfit(case.summary(x), case.truth(*row)) for row, x in zip(rows, draws, strict=True)}
    assert {row: p for row, p in fits.items() if not p > FALSE_ALARM} == {}


def table(masses):
    return stats.rv_discrete(values=(np.arange(len(masses)), masses / masses.sum()))


def with_zeros(gate, counts, *, is_hurdle):
    masses = counts.pmf(np.arange(400))
    if is_hurdle:
        masses = np.append(0, masses[1:] / masses[1:].sum())
    return table((1 - gate) * masses + gate * (np.arange(400) == 0))


SHAPES = [1e-3, 0.03, 0.5, 0.999, 1.0, 1.5, 4.0, 12.0, 100.0, 1e4, 1e8]
RATES = [0.0, 1e-4, 0.3, 1.0, 5.0, 9.999, 10.0, 10.5, 14.0, 37.3, 1e3, 1e6 + 0.5, 1e8, 2e9]
TRIALS = [(0, 0.3), (7, 0.0), (7, 1.0), (1, 0.3), (5, 0.9), (19, 0.5), (20, 0.5), (21, 0.52), (99, 0.1), (101, 0.1)]
TRIALS += [(1000, 0.97), (10**9, 3e-9), (10**9, 2e-8), (2**24 + 1, 1 - 2**-22), (2**31 - 1, 0.3), (10**8 + 1, 0.75)]
PAIRS = [(1e-3, 1e-3), (0.01, 2.0), (0.5, 0.5), (1.0, 1.0), (2.0, 0.3), (3.0, 7.0), (1.0, 1e6), (1e6, 2e6)]

CORE = {
    "Gamma": Case(dist.Gamma, lambda a, b: stats.gamma(a, scale=1 / b), [(a, 0.25) for a in SHAPES]),
    "Poisson": Case(dist.Poisson, stats.poisson, [(rate,) for rate in RATES]),
    "Binomial": Case(dist.Binomial, stats.binom, TRIALS),
}


def _located(ours, truth):
    return Case(ours, truth, [(0.0, 1.0), (-3.0, 0.25)])


def _scaled(ours, truth):
    return Case(ours, lambda scale: truth(scale=scale), [(1.0,), (1e-3,)])


COMMON = {
    "Beta": Case(dist.Beta, stats.beta, PAIRS),
    "StudentT": Case(dist.StudentT, stats.t, [(df, -1.0, 2.0) for df in (0.2, 1.0, 2.0, 4.5, 1e6, 1e35)]),
    "Dirichlet": Case(
        lambda a, b: dist.Dirichlet(jnp.array([b / 4, a, 3 * b / 4])), stats.beta, PAIRS, lambda x: x[:, 1]
    ),
    "Multinomial": Case(
        lambda n: dist.Multinomial(n, SHARES),
        lambda n: stats.binom(n, 0.125),
        [(0,), (1,), (2**24 + 1,), (10**9,), (300,), (12,)],
        lambda x: np.where(x[:, [1, 4]].any(1) | (x.sum(1) != x[0].sum()), -1, x[:, 2]),
    ),
    "NegativeBinomial2": Case(
        dist.NegativeBinomial2,
        lambda mean, k: stats.nbinom(k, k / (k + mean)),
        [(0.0, 2.0), (3.0, 1e-3), (0.1, 0.5), (12.0, 3.0), (1e6, 10.0), (40.0, 1e6)],
    ),
    "HurdlePoisson": Case(
        dist.HurdlePoisson,
        lambda gate, rate: with_zeros(gate, stats.poisson(rate), is_hurdle=True),
        [(0.25, rate) for rate in (1e-12, 0.01, 1.0, 30.0)],
    ),
    "LogNormal": Case(dist.LogNormal, lambda m, s: stats.lognorm(s, scale=np.exp(m)), [(0.5, 2.0)]),
}

OTHERS = {
    "Cauchy": _located(dist.Cauchy, stats.cauchy),
    "Gumbel": _located(dist.Gumbel, stats.gumbel_r),
    "Laplace": _located(dist.Laplace, stats.laplace),
    "Logistic": _located(dist.Logistic, stats.logistic),
    "Uniform": _located(lambda low, width: dist.Uniform(low, low + width), stats.uniform),
    "HalfCauchy": _scaled(dist.HalfCauchy, stats.halfcauchy),
    "HalfNormal": _scaled(dist.HalfNormal, stats.halfnorm),
    "Exponential": _scaled(lambda scale: dist.Exponential(1 / scale), stats.expon),
    "Weibull": Case(dist.Weibull, lambda scale, k: stats.weibull_min(k, scale=scale), [(2.0, 0.3), (0.5, 4.0)]),
    "InverseGamma": Case(dist.InverseGamma, lambda a, b: stats.invgamma(a, scale=b), [(0.3, 2.0), (5.0, 0.5)]),
    "MultivariateStudentT": Case(
        lambda df: dist.MultivariateStudentT(df, jnp.array([1.0, 2.0]), jnp.array([[1.0, 0], [2, 4]])),
        lambda df: stats.t(df, 3, 5),
        [(1.5,), (7.0,)],
        lambda x: x.sum(1),
    ),
    "Bernoulli": Case(dist.Bernoulli, stats.bernoulli, [(0.0,), (1.0,), (1e-4,), (0.7,)]),
    "BernoulliLogits": Case(dist.BernoulliLogits, lambda x: stats.bernoulli(special.expit(x)), [(-2.0,), (9.0,)]),
    "Categorical": Case(lambda x: dist.Categorical(x * SHARES), lambda x: table(SHARES), [(3.0,), (1.0,)]),
    "CategoricalLogits": Case(
        lambda x: dist.CategoricalLogits(x + jnp.log(SHARES)), lambda x: table(SHARES), [(200.0,), (0.0,)]
    ),
    "Geometric": Case(dist.Geometric, lambda p: stats.geom(p, loc=-1), [(0.999,), (1e-5,), (0.4,)]),
    "GeometricLogits": Case(dist.GeometricLogits, lambda x: stats.geom(special.expit(x), loc=-1), [(-4.0,), (1.0,)]),
    "BinomialLogits": Case(
        lambda x: dist.BinomialLogits(x, 10**9),
        lambda x: stats.binom(10**9, special.expit(-x)),
        [(20.0,), (15.0,)],
        lambda x: 10**9 - x,
    ),
    "BetaBinomial": Case(
        dist.BetaBinomial,
        lambda a, b, n: table(stats.betabinom(n, a, b).pmf(np.arange(n + 1))),
        [(*ab, 90) for ab in PAIRS],
    ),
    "BetaNegativeBinomial": Case(
        dist.BetaNegativeBinomial,
        lambda a, b, n: table(stats.betanbinom(n, b, a).pmf(np.arange(2000))),
        [(2.0, 9.0, 5.0)],
    ),
    "DirichletMultinomial": Case(
        lambda a: dist.DirichletMultinomial(a * jnp.array([[1.0, 2, 3]]), 50),
        lambda a: stats.betabinom(50, 2 * a, 4 * a),
        [(1e-3,), (2.0,)],
        lambda x: x[:, 0, 1],
    ),
    "ZeroInflatedPoisson": Case(
        dist.ZeroInflatedPoisson,
        lambda gate, rate: with_zeros(gate, stats.poisson(rate), is_hurdle=False),
        [(0.25, 2.0)],
    ),
    "HurdleNegativeBinomial2": Case(
        dist.HurdleNegativeBinomial2,
        lambda gate, mean, k: with_zeros(gate, stats.nbinom(k, k / (k + mean)), is_hurdle=True),
        [(0.25, 1e-9, 2.0), (0.25, 0.5, 0.1), (0.25, 20.0, 3.0)],
    ),
    "hurdle over a binomial": Case(
        lambda p: dist.HurdleProbs(dist.Binomial(9, p), 0.25),
        lambda p: with_zeros(0.25, stats.binom(9, p), is_hurdle=True),
        [(0.25,)],
    ),
    "mixture of binomials": Case(
        lambda p: dist.Mixture(dist.Categorical(np.array([0.25, 0.75])), [dist.Binomial(30, x) for x in (p, 0.5)]),
        lambda p: table(stats.binom(30, p).pmf(np.arange(31)) + 3 * stats.binom(30, 0.5).pmf(np.arange(31))),
        [(0.125,)],
    ),
}
