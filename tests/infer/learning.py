"""State-space models with unknown parameters, and their exact posteriors from a recursion on a grid."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import special, stats

START = 0.5


def level(y):
    q = numpyro.sample("q", dist.HalfNormal(1.0))
    r = numpyro.sample("r", dist.LogNormal(0.0, 0.7))

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(x, q))
        numpyro.sample("y", dist.Normal(x, r), obs=y_t)
        return x, None

    scan(step, START, y)


def level_data(length, seed=0, gaps=()):
    rng = np.random.default_rng(seed)
    y = START + np.cumsum(0.4 * rng.normal(size=length)) + 1.3 * rng.normal(size=length)
    y[list(gaps)] = np.nan
    return y


def moments_on_grid(log_joint, values, variances=0.0):
    weights = special.softmax(log_joint)
    mean = np.sum(weights * values)
    return mean, np.sqrt(np.sum(weights * ((values - mean) ** 2 + variances)))


def level_truth(y):
    """After each time: the log-evidence, and the mean and sd of q, r and x."""
    log_q, log_r = np.linspace(-7, 1.7, 220), np.linspace(-3, 3, 200)
    q, r = np.meshgrid(np.exp(log_q), np.exp(log_r))
    log_joint = stats.halfnorm.logpdf(q) + np.log(q) + stats.norm.logpdf(np.log(r), 0, 0.7)
    log_joint += np.log(np.diff(log_q)[0] * np.diff(log_r)[0])
    mean, variance, rows = np.full(q.shape, START), 0.0, []
    for y_t in y:
        variance = variance + q**2
        if not np.isnan(y_t):
            log_joint = log_joint + stats.norm.logpdf(y_t, mean, np.sqrt(variance + r**2))
            gain = variance / (variance + r**2)
            mean, variance = mean + gain * (y_t - mean), (1 - gain) * variance
        sites = [moments_on_grid(log_joint, *x) for x in ((q,), (r,), (mean, variance))]
        rows.append([special.logsumexp(log_joint), *np.ravel(sites)])
    columns = np.transpose(rows)
    return columns[0], dict(zip("qrx", columns[1::2], strict=True)), dict(zip("qrx", columns[2::2], strict=True))


PEOPLE, FIRST_CASES = 30, 3
CASES = np.array([2.0, 1, 4, 5, np.nan, 9, 6, 8, 5, 7, 3, 6, 4, 7, 5])


def epidemic(cases):
    """People fall ill and recover without immunity, and 60% of the ill are counted."""
    beta = numpyro.sample("beta", dist.Gamma(3.0, 4.0))
    gamma = numpyro.sample("gamma", dist.Beta(2.0, 4.0))

    def step(ill, cases_t):
        new = numpyro.sample("new", dist.Binomial(PEOPLE - ill, -jnp.expm1(-beta * ill / PEOPLE)))
        ill = numpyro.deterministic("ill", ill + new - numpyro.sample("recovered", dist.Binomial(ill, gamma)))
        numpyro.sample("cases", dist.Binomial(ill, 0.6), obs=cases_t)
        return ill, None

    scan(step, FIRST_CASES, cases)


def epidemic_truth(cases):
    """By the forward algorithm: the log-evidence, and the mean and sd of beta, gamma and the last number of ill."""
    betas, gammas, ill = np.linspace(0.025, 3.5, 70), np.linspace(0.0125, 0.9875, 40), np.arange(PEOPLE + 1)
    infected = stats.binom.pmf(ill, PEOPLE - ill[:, None], -np.expm1(-betas[:, None, None] * ill[:, None] / PEOPLE))
    remaining = stats.binom.pmf(ill, ill[:, None], 1 - gammas[:, None, None])
    transition = np.zeros((len(betas), len(gammas), PEOPLE + 1, PEOPLE + 1))
    for new in ill:
        transition[..., new:] += infected[:, None, :, new, None] * remaining[..., : PEOPLE + 1 - new]
    prior = np.outer(stats.gamma.pdf(betas, 3, scale=0.25), stats.beta.pdf(gammas, 2, 4))
    joint = prior[..., None] * np.diff(betas)[0] * np.diff(gammas)[0] * (ill == FIRST_CASES)
    for count in cases:
        joint = np.einsum("bgi,bgij->bgj", joint, transition)
        joint *= 1 if np.isnan(count) else stats.binom.pmf(count, ill, 0.6)
    with np.errstate(divide="ignore"):
        values = {"beta": betas[:, None, None], "gamma": gammas[:, None], "ill": ill}
        sites = {name: moments_on_grid(np.log(joint), x) for name, x in values.items()}
    return np.log(joint.sum()), {k: v[0] for k, v in sites.items()}, {k: v[1] for k, v in sites.items()}
