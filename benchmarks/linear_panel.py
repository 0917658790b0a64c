"""A panel of autoregressions with a shared slope and an effect for each unit, and its exact likelihood."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import special, stats

DECAY, STATE_SD, NOISE_SD, EFFECT_SD, SLOPE = 0.7, 0.6, 0.9, 0.3, 0.5


def panel(y, covariate, slope=SLOPE, coupling=0.0):
    units = numpyro.plate("unit", y.shape[1])
    slope = numpyro.sample("slope", dist.Normal()) if slope is None else slope
    with units:
        effect = numpyro.sample("effect", dist.Normal(0.0, EFFECT_SD))

    def step(x, row):
        with units:
            x = numpyro.sample("x", dist.Normal(DECAY * x + slope * row[1] + coupling * x[-1], STATE_SD))
            numpyro.sample("y", dist.Normal(x + effect, NOISE_SD), obs=row[0])
        return x, None

    scan(step, jnp.zeros(y.shape[1]), (y, covariate))


def simulated(length, size, seed=0):
    """Units of different lengths, with a gap."""
    rng = np.random.default_rng(seed)
    covariate = rng.normal(size=(length, size))
    x = memory(length) @ (SLOPE * covariate + STATE_SD * rng.normal(size=(length, size)))
    y = x + EFFECT_SD * rng.normal(size=size) + NOISE_SD * rng.normal(size=(length, size))
    y[length // 2 :, 1] = y[-1:, ::3] = y[1, 0] = np.nan
    return y, covariate


def memory(length):
    t = np.arange(length)
    return np.tril(DECAY ** (t[:, None] - t))


def log_likelihood(y, covariate, slope, effects=None):
    """Given the effects, or with them integrated out."""
    reach = memory(len(y))
    cov = STATE_SD**2 * reach @ reach.T + NOISE_SD**2 * np.eye(len(y)) + EFFECT_SD**2 * (effects is None)
    residuals = y - slope * reach @ covariate - (0 if effects is None else effects)
    return sum(
        stats.multivariate_normal.logpdf(series[seen], cov=cov[np.ix_(seen, seen)])
        for series, seen in zip(residuals.T, ~np.isnan(y.T), strict=True)
    )


def exact_slope(y, covariate):
    """The log-evidence, and the slope's mean and sd, on a grid."""
    knots = np.array([0.0, 0.5, 1.0])  # the log-likelihood is quadratic
    quadratic = np.polyfit(knots, [log_likelihood(y, covariate, slope) for slope in knots], 2)
    grid = np.linspace(-2, 3, 5001)
    log_joint = np.polyval(quadratic, grid) + stats.norm.logpdf(grid)
    weights = special.softmax(log_joint)
    return special.logsumexp(log_joint) + np.log(0.001), weights @ grid, np.sqrt(np.cov(grid, aweights=weights, ddof=0))
