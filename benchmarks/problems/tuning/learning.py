"""State-space models with unknown parameters, and their exact posteriors from a recursion on a grid."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import signal, special, stats

import numpyro_gess as ng
from benchmarks.problems import exact
from benchmarks.problems.base import Case, chains, problems, setting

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


def kalman_on_grid(y, log_prior, persistence, q, r, /, **parameters):
    """After each time: the log-evidence, and the mean and sd of the ``parameters`` and of x."""
    log_joint, mean, variance, rows = log_prior, np.full(log_prior.shape, START), 0.0, []
    for y_t in y:
        mean, variance = persistence * mean, persistence**2 * variance + q**2
        if not np.isnan(y_t):
            log_joint = log_joint + stats.norm.logpdf(y_t, mean, np.sqrt(variance + r**2))
            gain = variance / (variance + r**2)
            mean, variance = mean + gain * (y_t - mean), (1 - gain) * variance
        sites = [
            *(moments_on_grid(log_joint, x) for x in parameters.values()),
            moments_on_grid(log_joint, mean, variance),
        ]
        rows.append([special.logsumexp(log_joint), *np.ravel(sites)])
    columns, names = np.transpose(rows), [*parameters, "x"]
    return columns[0], dict(zip(names, columns[1::2], strict=True)), dict(zip(names, columns[2::2], strict=True))


def log_grid(prior, low, high):
    """Points even in the logarithm, and the log of the prior mass of each."""
    points = np.geomspace(low, high, 200)
    return points, prior.logpdf(points) + np.log(points * np.log(points[1] / points[0]))


def level_truth(y):
    (q, log_q), (r, log_r) = log_grid(stats.halfnorm(), 1e-3, 5.5), log_grid(stats.lognorm(0.7), 0.05, 20)
    return kalman_on_grid(y, log_q[:, None] + log_r, 1.0, q[:, None], r, q=q[:, None], r=r)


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


def at_the_end(log_evidence, means, sds):
    return exact.moments(
        np.ravel(log_evidence)[-1], **{k: (np.ravel(means[k])[-1], np.ravel(sds[k])[-1]) for k in means}
    )


def by_smc2(model, y):
    return {
        "300 particles": setting(ng.SMC2, model, y, num_particles=300),
        "25 particles": setting(ng.SMC2, model, y, num_particles=25),
        "4 state particles, one move": setting(
            ng.SMC2, model, y, num_particles=300, num_state_particles=4, num_moves=1
        ),
    }


def by_pmmh(model, y):
    return {
        "100 particles": chains(model, y, warmup=600, draws=2000, num_particles=100),
        "5 particles": chains(model, y, warmup=600, draws=1000, num_particles=5),
        "short chains": chains(model, y, warmup=30, draws=100, num_particles=100),
    }


def learnt(model, y, truth, settings):
    def answer(_):
        log_evidence, means, sds = at_the_end(*truth(y))
        # PMMH gives whole paths, whose truth the grid does not hold.
        names = [name for name in means if settings is by_smc2 or name not in ("x", "ill")]
        return exact.moments(log_evidence, **{name: (means[name], sds[name]) for name in names})

    return Case(settings(model, y), answer)


def unknown_scales():
    return learnt(level, level_data(80, seed=501, gaps=range(20, 30)), level_truth, by_smc2)


def unknown_persistence(settings=by_smc2):
    """With a vague prior on the scale."""

    def model(y):
        persistence, q = numpyro.sample("persistence", dist.Uniform(-1, 1)), numpyro.sample("q", dist.HalfCauchy(25))

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(persistence * x, q))
            numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
            return x, None

        scan(step, START, y)

    def truth(y):
        persistence, (q, log_q) = np.arange(-0.995, 1, 0.01)[:, None], log_grid(stats.halfcauchy(scale=25), 0.01, 30)
        return kalman_on_grid(
            y, log_q + np.full((200, 1), np.log(0.005)), persistence, q, 1.0, persistence=persistence, q=q
        )

    rng = np.random.default_rng(502)
    return learnt(model, signal.lfilter([0.8], [1, -0.7], rng.normal(size=60)) + rng.normal(size=60), truth, settings)


def outbreak(settings=by_smc2):
    return learnt(epidemic, CASES, epidemic_truth, settings)


def unknown_regimes(settings=by_smc2):
    def model(y):
        stay, height = numpyro.sample("stay", dist.Beta(4, 1)), numpyro.sample("height", dist.Gamma(2, 0.25))

        def step(is_high, y_t):
            is_high = numpyro.sample("is_high", dist.Bernoulli(jnp.where(is_high, stay, 1 - stay)))
            numpyro.sample("y", dist.Poisson(2 + height * is_high), obs=y_t)
            return is_high, None

        scan(step, 0, y)

    def truth(y):
        stay, (height, log_height) = np.arange(0.00125, 1, 0.0025)[:, None], log_grid(stats.gamma(2, scale=4), 0.05, 40)
        low, high = np.exp(log_height) * stats.beta.pdf(stay, 4, 1) * 0.0025, 0.0
        for count in y:
            low, high = stay * low + (1 - stay) * high, stay * high + (1 - stay) * low
            low, high = low * stats.poisson.pmf(count, 2), high * stats.poisson.pmf(count, 2 + height)
        sites = {name: moments_on_grid(np.log(low + high), x) for name, x in (("stay", stay), ("height", height))}
        return np.log(np.sum(low + high)), *({name: pair[i] for name, pair in sites.items()} for i in (0, 1))

    rng = np.random.default_rng(504)
    return learnt(model, rng.poisson(2 + 4 * (np.cumsum(rng.random(70) < 0.12) % 2)), truth, settings)


def sharp_sensor(y):
    q, r = numpyro.sample("q", dist.HalfNormal(1.0)), numpyro.sample("r", dist.HalfNormal(1.0))

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(x, q))
        numpyro.sample("y", dist.Normal(x, r), obs=y_t)
        return x, None

    scan(step, START, y)


def sharp_sensor_data(noise, seed):
    rng = np.random.default_rng(seed)
    return START + np.cumsum(0.6 * rng.normal(size=40)) + noise * rng.normal(size=40)


def sharp_sensor_truth(y):
    (q, log_q), (r, log_r) = log_grid(stats.halfnorm(), 1e-3, 5.5), log_grid(stats.halfnorm(), 1e-4, 5.5)
    return kalman_on_grid(y, log_q[:, None] + log_r, 1.0, q[:, None], r, q=q[:, None], r=r)


def error_near_zero(settings=by_smc2):
    """The measurement error has a thin tail towards 0, where the filter is hopeless."""
    return learnt(sharp_sensor, sharp_sensor_data(0.6, seed=705), sharp_sensor_truth, settings)


def chain_on_error_near_zero():
    return error_near_zero(by_pmmh)


def chain_on_persistence():
    return unknown_persistence(by_pmmh)


def chain_on_outbreak():
    return outbreak(by_pmmh)


def chain_on_regimes():
    return unknown_regimes(by_pmmh)


PROBLEMS = (
    *problems("smc2", unknown_scales, unknown_persistence, outbreak, unknown_regimes, error_near_zero),
    *problems("pmmh", chain_on_persistence, chain_on_outbreak, chain_on_regimes, chain_on_error_near_zero),
)
