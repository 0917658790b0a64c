"""Exact solvers in float64, which use nothing of the package."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from benchmarks.problems.base import Truth


def moments(log_evidence, **sites) -> Truth:
    """A truth from a pair (mean, sd) per site."""
    mean, sd = ({name: np.asarray(pair[i], float) for name, pair in sites.items()} for i in (0, 1))
    return Truth(float(log_evidence), mean, sd)


def independent(parts: Sequence[Truth]) -> Truth:
    """Independent problems as the entries of one."""
    sites = {name: ([p.mean[name] for p in parts], [p.sd[name] for p in parts]) for name in parts[0].mean}
    return moments(sum(p.log_evidence for p in parts), **sites)


def mixture(parts: Sequence[Truth], log_prior) -> Truth:
    """Sum out a discrete choice, given the truth under each of its values."""
    log_mass = np.array([p.log_evidence for p in parts]) + log_prior
    weights, sites = special.softmax(log_mass), {}
    for name in parts[0].mean:
        means, sds = np.array([p.mean[name] for p in parts]), np.array([p.sd[name] for p in parts])
        mean = np.tensordot(weights, means, 1)
        sites[name] = mean, np.sqrt(np.tensordot(weights, sds**2 + (means - mean) ** 2, 1))
    return moments(special.logsumexp(log_mass), **sites)


def over_scale(name: str, prior, given: Callable[[float], Truth], low: float, high: float) -> Truth:
    """Integrate out a positive site with a SciPy ``prior``, on a geometric grid."""
    grid = np.geomspace(low, high, 600)
    parts = []
    for value in grid:
        log_evidence, mean, sd = given(value)
        parts.append(Truth(log_evidence, {**mean, name: value}, {**sd, name: 0.0}))
    return mixture(parts, prior.logpdf(grid) + np.log(grid * np.log(grid[1] / grid[0])))


def quadrature(log_density: Callable, points: int = 20_000, **ranges: tuple[float, float]) -> Truth:
    """The midpoint rule over scalar sites, which ``log_density`` takes by name, with ``points`` along each."""
    axes = [low + (high - low) * (np.arange(points) + 0.5) / points for low, high in ranges.values()]
    grids = dict(zip(ranges, np.meshgrid(*axes, indexing="ij"), strict=True))
    log_mass = log_density(**grids) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    weights, sites = special.softmax(log_mass), {}
    for name, grid in grids.items():
        mean = np.sum(weights * grid)
        sites[name] = mean, np.sqrt(np.sum(weights * (grid - mean) ** 2))
    return moments(special.logsumexp(log_mass), **sites)


def zoomed(log_density: Callable, points: int, **ranges: tuple[float, float]) -> Truth:
    """``quadrature`` over the part of wide ``ranges`` where the density is within 25 nats of its top."""
    for _ in range(3):
        edges = {name: np.linspace(*ends, points + 1) for name, ends in ranges.items()}
        grids = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges.values()), indexing="ij")
        values = log_density(**dict(zip(ranges, grids, strict=True)))
        for (name, edge), cells in zip(edges.items(), np.nonzero(values > values.max() - 25), strict=True):
            ranges[name] = edge[max(cells.min() - 2, 0)], edge[min(cells.max() + 3, points)]
    return quadrature(log_density, points, **ranges)


def gamma_poisson(shape, rate, counts, exposure) -> Truth:
    """One count for each entry of the site "rate", which has a Gamma prior."""
    a, b = shape + counts, rate + exposure
    return moments(stats.nbinom.logpmf(counts, shape, rate / b).sum(), rate=(a / b, np.sqrt(a) / b))


class Gaussian(NamedTuple):
    log_evidence: float
    mean: np.ndarray
    cov: np.ndarray

    def truth(self, name: str) -> Truth:
        return moments(self.log_evidence, **{name: (self.mean, np.sqrt(np.diag(self.cov)))})


def regression(design, y, noise, prior_cov, prior_mean=0.0) -> Gaussian:
    """The posterior of b in y ~ N(design b, noise²). A scalar ``prior_cov`` is a multiple of the identity."""
    size = design.shape[1]
    prior_cov = prior_cov * np.eye(size) if np.ndim(prior_cov) == 0 else prior_cov
    precision, scaled = np.linalg.inv(prior_cov), design.T / noise**2
    cov = np.linalg.inv(precision + scaled @ design)
    shift = cov @ scaled @ (y - design @ np.broadcast_to(prior_mean, size))
    fit = stats.norm.logpdf(y, design @ (prior_mean + shift), noise).sum()
    occam = np.linalg.slogdet(cov)[1] - np.linalg.slogdet(prior_cov)[1] - shift @ precision @ shift
    return Gaussian(fit + occam / 2, prior_mean + shift, cov)


def kalman(y, transition, state_cov, loading, noise, first_cov):
    """The log-evidence, and smoothed means and sds of shape (T, D), for a first state of mean zero.

    ``y[t] ~ N(loading[t] @ state, noise²)`` is a scalar, or NaN if missing. ``loading`` may be constant.
    """
    transition, state_cov, cov = np.atleast_2d(transition, state_cov, first_cov)
    mean, log_evidence, steps = np.zeros(len(cov)), 0.0, []
    for value, row in zip(y, np.broadcast_to(loading, (len(y), len(cov))), strict=True):
        if not np.isnan(value):
            error, variance = value - row @ mean, row @ cov @ row + noise**2
            log_evidence -= (np.log(2 * np.pi * variance) + error**2 / variance) / 2
            gain = cov @ row / variance
            mean, cov = mean + gain * error, cov - np.outer(gain, gain) * variance
        ahead = transition @ mean, transition @ cov @ transition.T + state_cov
        steps.append((mean, cov, *ahead))
        mean, cov = ahead
    means, sds = [], []
    for now, now_cov, ahead, ahead_cov in reversed(steps):
        gain = np.linalg.solve(ahead_cov, transition @ now_cov).T
        mean, cov = now + gain @ (mean - ahead), now_cov + gain @ (cov - ahead_cov) @ gain.T
        means.append(mean)
        sds.append(np.sqrt(np.diag(cov)))
    return log_evidence, np.array(means[::-1]), np.array(sds[::-1])


def forward_backward(first, transition, log_likelihood, values):
    """The log-evidence, and smoothed means and sds of shape (T,), of a chain whose K states stand for ``values``."""
    peaks = log_likelihood.max(1, keepdims=True)
    likelihood, log_evidence, ahead = np.exp(log_likelihood - peaks), peaks.sum(), first
    marginals = np.empty_like(likelihood)
    for t, row in enumerate(likelihood):
        log_evidence += np.log(ahead @ row)
        marginals[t] = ahead * row / (ahead @ row)
        ahead = marginals[t] @ transition
    behind = np.ones(len(first))
    for t in reversed(range(len(likelihood) - 1)):
        behind = transition @ (likelihood[t + 1] * behind)
        behind /= marginals[t] @ behind
        marginals[t] *= behind
    mean = marginals @ values
    return log_evidence, mean, np.sqrt(np.sum(marginals * (values - mean[:, None]) ** 2, 1))


def grid_filter(y, persistence, scale, log_likelihood: Callable, points: int = 500):
    """``forward_backward`` for x ~ N(persistence x, scale²) from x = 0, on a grid of ±9 stationary sds.

    ``log_likelihood(y, x)`` gets a column of data and a row of states. NaN in ``y`` is missing.
    """
    x, width = np.linspace(*np.array([-9, 9]) * scale / np.sqrt(1 - persistence**2), points, retstep=True)
    first, transition = (width * stats.norm.pdf(x, centre, scale) for centre in (0, persistence * x[:, None]))
    return forward_backward(first, transition, np.where(np.isnan(y)[:, None], 0, log_likelihood(y[:, None], x)), x)
