"""State-space models whose likelihood is known exactly, with its maximum and its profile intervals."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import optimize, special, stats

_MAPS = {
    "real": (lambda x: x, lambda x: x),
    "positive": (np.exp, np.log),
    "share": (special.expit, special.logit),
}


class Problem(NamedTuple):
    """``truth`` made the data, and ``log_likelihood`` takes such a dict."""

    model: Callable
    y: np.ndarray
    log_likelihood: Callable
    truth: dict
    supports: dict

    def maximum(self, start=None, /, **held):
        """The greatest log-likelihood, and where it is."""
        free, start = [name for name in self.truth if name not in held], start or self.truth

        def values(vector):
            return held | {name: _MAPS[self.supports[name]][0](x) for name, x in zip(free, vector, strict=True)}

        first = [_MAPS[self.supports[name]][1](float(start[name])) for name in free]
        found = optimize.minimize(lambda x: -self.log_likelihood(values(x)), first, method="BFGS")
        return -found.fun, values(found.x)

    def interval(self, name):
        """The exact profile's, of 95%."""
        (top, best), (onto, back) = self.maximum(), _MAPS[self.supports[name]]

        def excess(free):
            return self.maximum(best, **{name: onto(free)})[0] - top + stats.chi2.ppf(0.95, 1) / 2

        def end(reach):
            centre = back(best[name])
            if excess(centre + reach) < 0:
                return onto(optimize.brentq(excess, centre, centre + reach, xtol=1e-3))
            return end(2 * reach) if abs(reach) < 100 else onto(reach * np.inf)

        return end(-1), end(1)


_GAUSSIAN = {  # the truth, the support, and a prior that is far wider than the likelihood
    "start": (4.0, "real", dist.Normal(0.0, 10.0)),
    "decay": (0.75, "share", dist.Uniform()),
    "state_sd": (0.6, "positive", dist.LogNormal()),
    "noise_sd": (0.9, "positive", dist.LogNormal()),
    "level": (20.0, "real", dist.Normal(0.0, 30.0)),
    "push": (0.8, "real", dist.Normal(0.0, 3.0)),
    "slope": (0.004, "real", dist.Normal()),
    "season": (-1.5, "real", dist.Normal(0.0, 3.0)),
}


def gaussian(num_parameters, seed, length=100):
    """An autoregression with covariates on several scales. The first parameter is its initial value."""
    rng, names = np.random.default_rng(seed), list(_GAUSSIAN)[:num_parameters]
    truth = {name: value for name, (value, _, _) in _GAUSSIAN.items()}
    design = np.random.default_rng(100).normal((0, 100), (1, 200), (length, 2))  # so one model serves all seeds
    rows = np.column_stack([design, np.sin(np.arange(length) / 2)])

    def offset(p, row):
        return p["level"] + p["slope"] * row[1] + p["season"] * row[2]

    def model(y):
        p = truth | {name: numpyro.sample(name, _GAUSSIAN[name][2]) for name in names}

        def step(x, inputs):
            y_t, row = inputs
            x = numpyro.sample("x", dist.Normal(p["decay"] * x + p["push"] * row[0], p["state_sd"]))
            numpyro.sample("y", dist.Normal(x + offset(p, row), p["noise_sd"]), obs=y_t)
            return x, None

        scan(step, p["start"], (y, rows))

    x, y = truth["start"], np.zeros(length)
    for t, row in enumerate(rows):
        x = rng.normal(truth["decay"] * x + truth["push"] * row[0], truth["state_sd"])
        y[t] = rng.normal(x + offset(truth, row), truth["noise_sd"])

    def kalman(values):
        p = truth | {name: float(value) for name, value in values.items()}
        mean, variance, total = p["start"], 0.0, 0.0
        for y_t, row in zip(y.tolist(), rows.tolist(), strict=True):
            mean, variance = p["decay"] * mean + p["push"] * row[0], p["decay"] ** 2 * variance + p["state_sd"] ** 2
            residual, spread = y_t - mean - offset(p, row), variance + p["noise_sd"] ** 2
            total -= (np.log(2 * np.pi * spread) + residual**2 / spread) / 2
            mean, variance = mean + variance / spread * residual, variance - variance**2 / spread
        return total

    return Problem(model, y, kalman, {name: truth[name] for name in names}, {x: _GAUSSIAN[x][1] for x in names})


def epidemic(seed, people=40, first_cases=4, length=20):
    """A chain-binomial SIR, small enough to sum over all its states."""
    truth = {"contact": 0.7, "recovery": 0.25, "reported": 0.6}
    supports = {"contact": "positive", "recovery": "share", "reported": "share"}

    def model(y):
        contact = numpyro.sample("contact", dist.LogNormal())
        recovery, reported = (numpyro.sample(name, dist.Uniform()) for name in ("recovery", "reported"))

        def step(state, y_t):
            s, i = state
            new = numpyro.sample("new", dist.Binomial(s, -jnp.expm1(-contact * i / people)))
            i = i + new - numpyro.sample("gone", dist.Binomial(i, recovery))
            numpyro.sample("y", dist.Poisson(reported * i + 0.1), obs=y_t)
            return (s - new, i), None

        scan(step, (people - first_cases, first_cases), y)

    rng, s, i, y = np.random.default_rng(seed), people - first_cases, first_cases, []
    for _ in range(length):
        new = rng.binomial(s, -np.expm1(-truth["contact"] * i / people))
        s, i = s - new, i + new - rng.binomial(i, truth["recovery"])
        y.append(rng.poisson(truth["reported"] * i + 0.1))

    def forward(values):
        p, counts = {name: float(x) for name, x in values.items()}, np.arange(people + 1)
        s, i, k = np.ix_(counts, counts, counts)
        infections = stats.binom.pmf(k, s, -np.expm1(-p["contact"] * i / people))
        staying = stats.binom.pmf(counts, counts[:, None], 1 - p["recovery"])
        law, total = np.outer(counts == people - first_cases, counts == first_cases) * 1.0, 0.0
        for y_t in y:
            joint, law = np.einsum("sik,ij->ksj", law[..., None] * infections, staying, optimize=True), 0 * law
            for new, part in enumerate(joint):
                law[: people + 1 - new, new:] += part[new:, : people + 1 - new]
            law *= stats.poisson.pmf(y_t, p["reported"] * counts + 0.1)
            total, law = total + np.log(law.sum()), law / law.sum()
        return total

    return Problem(model, np.array(y), forward, truth, supports)
