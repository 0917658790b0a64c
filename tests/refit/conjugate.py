"""A regression with known noise, whose posterior can be drawn exactly, so that no test waits for NUTS."""

from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

NOISE, PRIOR_SD = 0.7, 2.0


def model(x, y=None, prior_sd=PRIOR_SD):
    b = numpyro.sample("b", dist.Normal(0, prior_sd).expand([x.shape[1]]).to_event(1))
    with numpyro.plate("row", len(x)):
        numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", x @ b), NOISE), obs=y)


class Regression:
    def __init__(self, rows=25, columns=3, prior_sd=PRIOR_SD, missing=()):
        rng, self.prior_sd = np.random.default_rng(rows), prior_sd
        self.x = rng.standard_t(4, (rows, columns)) + 0.5
        self.y = self.x @ rng.normal(size=columns) + NOISE * rng.normal(size=rows)
        self.y[list(missing)] = np.nan
        self.seen = ~np.isnan(self.y)
        x, y = self.x[self.seen], self.y[self.seen]
        self.cov = np.linalg.inv(x.T @ x / NOISE**2 + np.eye(columns) / prior_sd**2)
        self.mean, self.model = self.cov @ x.T @ y / NOISE**2, partial(model, self.x, self.y, prior_sd)

    def draws(self, n=4000, seed=0, autocorrelation=0.0):
        z = np.random.default_rng(seed).normal(size=(n, len(self.mean)))
        for t in range(1, n if autocorrelation else 0):
            z[t] = autocorrelation * z[t - 1] + np.sqrt(1 - autocorrelation**2) * z[t]
        return {"b": (self.mean + z @ np.linalg.cholesky(self.cov).T).astype(np.float32)}

    def log_evidence(self, kept=True):
        x, y = self.x[self.seen & kept], self.y[self.seen & kept]
        return stats.multivariate_normal.logpdf(y, cov=self.prior_sd**2 * x @ x.T + NOISE**2 * np.eye(len(y)))

    def loo(self, groups=None):
        groups = np.arange(len(self.y)) if groups is None else groups
        return np.array([self.log_evidence() - self.log_evidence(groups != g) for g in np.unique(groups[self.seen])])

    def lfo(self, first, horizon=1):
        logs = np.array([self.log_evidence(np.arange(len(self.y)) < t) for t in range(first, len(self.y) + 1)])
        return logs[horizon:] - logs[:-horizon]
