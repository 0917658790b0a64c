"""The exact solvers of the calibration suite against each other and brute force, and the suite's shape."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from benchmarks.problems import exact, held_out, tuning

Y = np.array([0.4, -1.1, np.nan, 2.0, 0.7, 1.3])
SEEN = ~np.isnan(Y)
PROBLEMS = (*tuning.PROBLEMS, *held_out.problems(0))


def assert_same(got, expected):
    for a, b in zip(got, expected, strict=True):
        if isinstance(a, dict):
            a, b = [a[name] for name in b], list(b.values())
        np.testing.assert_allclose(a, b, atol=1e-5)


def test_regression_evidence_is_the_marginal_density():
    design, noise = np.random.default_rng(0).normal(size=(5, 2)), np.linspace(0.5, 1, 5)
    cov, mean = np.array([[2, 0.5], [0.5, 1]]), np.array([1, -0.3])
    marginal = stats.multivariate_normal(design @ mean, design @ cov @ design.T + np.diag(noise**2))
    assert exact.regression(design, Y[SEEN], noise, cov, mean).log_evidence == pytest.approx(marginal.logpdf(Y[SEEN]))


def test_kalman_is_a_regression_on_the_whole_path():
    transition, cov = np.array([[1, 1], [-0.1, 0.8]]), np.diag([0.3, 0.1])
    loading = np.random.default_rng(1).normal(size=(6, 2))
    spread = np.linalg.inv(np.eye(12) - np.kron(np.eye(6, k=-1), transition))
    design = np.kron(np.eye(6), [1, 1]) * loading.ravel()
    path = exact.regression(design[SEEN], Y[SEEN], 0.6, spread @ np.kron(np.eye(6), cov) @ spread.T).truth("x")
    expected = path.log_evidence, path.mean["x"].reshape(6, 2), path.sd["x"].reshape(6, 2)
    assert_same(exact.kalman(Y, transition, cov, loading, 0.6, cov), expected)


def test_grid_filter_agrees_with_kalman():
    log_evidence, mean, sd = exact.kalman(Y, 0.8, 0.25, 1.0, 0.6, 0.25)
    got = exact.grid_filter(Y, 0.8, 0.5, lambda y, x: stats.norm.logpdf(y, x, 0.6))
    assert_same(got, (log_evidence, mean[:, 0], sd[:, 0]))


def test_forward_backward_agrees_with_every_path_listed():
    rng, values = np.random.default_rng(2), np.array([-1.0, 0.5, 3.0])
    first, transition, log_likelihood = rng.dirichlet([1] * 3), rng.dirichlet([1] * 3, 3), rng.normal(size=(5, 3))
    paths = np.array(list(itertools.product(range(3), repeat=5)))
    log_mass = np.log(first[paths[:, 0]] * transition[paths[:, :-1], paths[:, 1:]].prod(1))
    log_mass += log_likelihood[np.arange(5), paths].sum(1)
    mean, square = (special.softmax(log_mass) @ values[paths] ** power for power in (1, 2))
    expected = special.logsumexp(log_mass), mean, np.sqrt(square - mean**2)
    assert_same(exact.forward_backward(first, transition, log_likelihood, values), expected)


def test_gamma_poisson_agrees_with_quadrature():
    def solve(count, exposure):
        return exact.quadrature(
            lambda rate: stats.gamma.logpdf(rate, 2, scale=1 / 0.6) + stats.poisson.logpmf(count, exposure * rate),
            rate=(0, 30),
        )

    got = exact.gamma_poisson(2, 0.6, np.array([7, 1]), np.array([2, 1.5]))
    assert_same(got, exact.independent([solve(7, 2), solve(1, 1.5)]))


def test_over_scale_agrees_with_quadrature():
    def given(sigma):
        fit = exact.regression(np.ones((5, 1)), Y[SEEN], sigma, 4.0)
        return exact.moments(fit.log_evidence, mu=(fit.mean[0], fit.cov[0, 0] ** 0.5))

    def log_density(mu, sigma):
        log_prior = stats.norm.logpdf(mu, 0, 2) + stats.halfnorm.logpdf(sigma)
        return log_prior + sum(stats.norm.logpdf(value, mu, sigma) for value in Y[SEEN])

    got = exact.over_scale("sigma", stats.halfnorm(), given, 0.05, 8)
    assert_same(got, exact.quadrature(log_density, 300, mu=(-8, 8), sigma=(0, 8)))


def test_each_seed_has_problems_of_its_own():
    assert len({problem.name for problem in PROBLEMS}) == len(PROBLEMS)
    firsts = [held_out.problems(seed)[0] for seed in (0, 0, 1)]
    one, same, other = (problem.truth(next(iter(problem.settings))).log_evidence for problem in firsts)
    assert one == same != other


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
def test_a_problem_has_settings_and_a_finite_truth(problem):
    assert len(problem.settings) in (2, 3, 4) and problem.unreachable < problem.settings.keys()
    label = next(iter(problem.settings))
    truth = problem.truth(label)
    assert truth is problem.truth(label)
    assert np.isfinite(truth.log_evidence) and truth.mean and truth.mean.keys() == truth.sd.keys()
    for name, mean in truth.mean.items():
        assert mean.shape == truth.sd[name].shape and np.isfinite(mean).all() and (truth.sd[name] > 0).all()
