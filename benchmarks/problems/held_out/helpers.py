"""Models, simulators and exact solvers that several problems share."""

from collections.abc import Callable
from contextlib import nullcontext
from itertools import product

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import linalg, signal

from benchmarks.problems.base import Case, Truth
from benchmarks.problems.exact import mixture, moments


class Variation:
    """One problem's random numbers: its data from ``rng``, and its constants within a factor of typical ones."""

    def __init__(self, seed: int, name: str):
        self.rng = np.random.default_rng([seed, *name.encode()])

    def scale(self, typical: float) -> float:
        return typical * 1.5 ** self.rng.uniform(-1, 1)

    def size(self, typical: int) -> int:
        return round(self.scale(typical))

    def persistence(self, typical: float) -> float:
        return 1 - self.scale(1 - typical)


def variants(build: Callable, solve: Callable[..., Truth], table: dict[str, tuple]) -> Case:
    """A case whose settings differ in their posterior too: ``table`` maps labels to (variant, options)."""
    settings = {label: build(variant, **options) for label, (variant, options) in table.items()}
    return Case(settings, lambda label: solve(table[label][0]))


def markov_chain(y, start, move: Callable, observe: Callable):
    """A state "x" seen through "y". The columns of a two-dimensional ``y`` are series in one plate."""

    def step(x, y_t):
        with numpyro.plate("series", len(y_t)) if jnp.ndim(y_t) else nullcontext():
            x = numpyro.sample("x", move(x))
            numpyro.sample("y", observe(x), obs=y_t)
        return x, None

    scan(step, start, y)


def latent_ar(y, persistence, scale, observe: Callable):
    markov_chain(y, jnp.zeros(jnp.shape(y)[1:]), lambda x: dist.Normal(persistence * x, scale), observe)


def ar_path(rng, shape, persistence, scale):
    """A draw of the states of ``latent_ar``."""
    return signal.lfilter([scale], [1, -persistence], rng.normal(size=shape), axis=0)


def gaussian_path(y, persistence, scale, noise) -> Truth:
    """The states of ``latent_ar`` under Gaussian noise. Dense algebra beats a Kalman loop on short series."""
    root = scale * np.tril(linalg.toeplitz(persistence ** np.arange(len(y))))
    seen = ~np.isnan(y)
    cross = root[seen] @ root.T
    factor = np.linalg.cholesky(cross[:, seen] + noise**2 * np.eye(seen.sum()))
    white, gain = (linalg.solve_triangular(factor, right, lower=True) for right in (y[seen], cross))
    log_evidence = -white @ white / 2 - np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum()
    return moments(log_evidence, x=(white @ gain, np.sqrt(np.sum(root**2, 1) - np.sum(gain**2, 0))))


def path(log_evidence, mean, sd) -> Truth:
    return moments(log_evidence, x=(mean, sd))


def on_states(change: Callable, truth: Truth) -> Truth:
    """Index or reshape the site "x"."""
    return Truth(truth.log_evidence, *({**part, "x": change(part["x"])} for part in (truth.mean, truth.sd)))


def last_step(truth: Truth) -> Truth:
    return on_states(lambda x: x[-1], truth)


def side_by_side(series: list[Truth]) -> Truth:
    """Independent paths as the columns of one."""
    means, sds = zip(*((part.mean["x"], part.sd["x"]) for part in series), strict=True)
    return path(sum(part.log_evidence for part in series), np.transpose(means), np.transpose(sds))


def over_grid(given: Callable[..., Truth], points: int, **parameters: tuple) -> Truth:
    """Integrate out scalar sites, each given as (SciPy prior, low, high), by the midpoint rule.

    The grid is geometric where the prior is on the positive half-line.
    """
    axes = []
    for prior, low, high in parameters.values():
        spacing = np.geomspace if prior.support() == (0, np.inf) else np.linspace
        nodes = spacing(low, high, 2 * points + 1)
        values = nodes[1::2]
        widths = values * np.log(high / low) / points if spacing is np.geomspace else (high - low) / points
        axes.append(list(zip(values, prior.logpdf(values) + np.log(widths), strict=True)))
    parts, log_prior = [], []
    for cell in product(*axes):
        values = {name: value for name, (value, _) in zip(parameters, cell, strict=True)}
        log_evidence, mean, sd = given(**values)
        parts.append(Truth(log_evidence, mean | values, sd | dict.fromkeys(values, 0.0)))
        log_prior.append(sum(log_mass for _, log_mass in cell))
    return mixture(parts, np.array(log_prior))
