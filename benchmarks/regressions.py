"""The default evidence of TemperedSMC on Gaussian regressions with vague priors, against quadrature."""

import itertools
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import numpyro_gess as ng


def simulate(rows, columns, seed=0):
    """Covariates with correlations of 0.8^lag, on scales from 0.01 to 100."""
    rng, lags = np.random.default_rng(seed), abs(np.subtract.outer(*[np.arange(columns)] * 2))
    scales = rng.permutation(np.geomspace(0.01, 100, columns))
    x = rng.multivariate_normal(np.zeros(columns), 0.8**lags, rows) * scales
    return x, x @ (rng.normal(size=columns) / np.maximum(scales, 1)) + 0.3 * rng.normal(size=rows)


def model(x, y, prior_sd):
    beta = numpyro.sample("beta", dist.Normal(0, prior_sd).expand([x.shape[1]]).to_event(1))
    numpyro.sample("y", dist.Normal(x @ beta, numpyro.sample("sigma", dist.HalfNormal(prior_sd))), obs=y)


def exact_log_evidence(x, y, prior_sd):
    return special.logsumexp(log_joint_on_a_grid(x, y, prior_sd)[1])


def log_joint_on_a_grid(x, y, prior_sd):
    """Values of log sigma, and their log-mass with y. Given sigma, y is Gaussian along x's singular vectors."""
    left, singular, _ = np.linalg.svd(x, full_matrices=False)
    along, log_sigma = left.T @ y, np.linspace(-25, 20, 90_001)
    noise, across = np.exp(2 * log_sigma), np.sum((y - left @ along) ** 2) * (len(y) > len(along))
    log_density = stats.norm.logpdf(along, scale=np.sqrt((prior_sd * singular) ** 2 + noise[:, None])).sum(1)
    log_density -= ((len(y) - len(along)) * np.log(2 * np.pi * noise) + across / noise) / 2
    log_density += stats.halfnorm.logpdf(np.exp(log_sigma), scale=prior_sd) + log_sigma
    return log_sigma, log_density + np.log(log_sigma[1] - log_sigma[0])


def run(options, seed=0):
    sampler = ng.TemperedSMC(model, num_particles=2000, progress_bar=False)
    print("\n| rows | columns | prior sd | error | its se | second estimate - first | stages | s | verdict |")
    print("|---" * 9 + "|")
    for rows, columns, prior_sd in itertools.product([20, 200, 5000], [2, 30], [1.0, 1e3, 1e6]):
        data, start = (*simulate(rows, columns, seed), prior_sd), time.perf_counter()
        result = sampler.run(jax.random.key(seed), *data)
        seconds, error = time.perf_counter() - start, float(result.log_evidence) - exact_log_evidence(*data)
        gap = f"{result.signals['evidence_gap']:.2f}"
        print(
            f"| {rows} | {columns} | {prior_sd:g} | {error:.3f} | {result.log_evidence_se:.3f} | {gap} "
            f"| {result.num_steps} | {seconds:.1f} | {ng.diagnose(result).verdict} |",
            flush=True,
        )
