"""Importance sampling from the prior, and from hand-written guides."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy import stats

import numpyro_gess as ng
from benchmarks.problems import exact
from benchmarks.problems.base import Case, problems, setting, vector


def draws(model, n, guide=None, **options):
    return setting(ng.ImportanceSampler, model, guide=guide, num_samples=n, **options)


def gaussian_guide(name, mean, cov):
    return lambda: sample(name, dist.MultivariateNormal(mean, cov))


def mean_field(name, posterior):
    """The optimum of the ELBO: the right means with the conditional variances."""
    return gaussian_guide(name, posterior.mean, np.diag(1 / np.diag(np.linalg.inv(posterior.cov))))


def accident_rates():
    counts, exposure = np.array([7, 2, 13]), np.array([2.0, 1.5, 3.0])

    def model():
        sample("counts", dist.Poisson(exposure * vector("rate", dist.Gamma(2.0, 0.6), 3)), obs=counts)

    def shifted():
        vector("rate", dist.LogNormal(np.log((counts + 2) / (exposure + 0.6)) - 0.7, 0.25), 3)

    settings = {
        "prior": draws(model, 4000),
        "prior, 150 draws": draws(model, 150),
        "shifted guide": draws(model, 2000, shifted),
    }
    return Case(settings, lambda _: exact.gamma_poisson(2.0, 0.6, counts, exposure))


def vote_shares():
    votes, prior = np.array([14, 3, 8, 1]), np.array([1.0, 1.5, 1.0, 2.0])

    def model():
        sample("votes", dist.Multinomial(26, sample("share", dist.Dirichlet(prior))), obs=votes)

    def truth(_):
        posterior = stats.dirichlet(prior + votes)
        log_evidence = stats.dirichlet_multinomial.logpmf(votes, prior, 26)
        return exact.moments(log_evidence, share=(posterior.mean(), np.sqrt(posterior.var())))

    settings = {
        "prior": draws(model, 10_000),
        "prior, 4 runs": draws(model, 2500, num_runs=4),
        "shifted guide": draws(model, 2000, lambda: sample("share", dist.Dirichlet(np.array([14.0, 14, 22, 10])))),
    }
    return Case(settings, truth)


def collinear_regression():
    rng = np.random.default_rng(103)
    design = rng.normal(size=(40, 1)) + 0.2 * rng.normal(size=(40, 5))
    y = design @ rng.normal(size=5) + 0.7 * rng.normal(size=40)
    posterior = exact.regression(design, y, 0.7, 4.0)

    def model():
        sample("y", dist.Normal(design @ vector("beta", dist.Normal(0, 2), 5), 0.7), obs=y)

    settings = {
        "wide guide": draws(model, 2000, gaussian_guide("beta", posterior.mean + 0.05, 1.6 * posterior.cov)),
        "slightly narrow guide": draws(model, 8000, gaussian_guide("beta", posterior.mean, 0.8 * posterior.cov)),
        "mean field": draws(model, 4000, mean_field("beta", posterior)),
    }
    return Case(settings, lambda _: posterior.truth("beta"))


def smooth_curve():
    rng = np.random.default_rng(104)
    x = np.sort(rng.uniform(0, 5, 14))
    kernel = np.exp(-abs(x[:, None] - x) / 6)
    y = np.sin(x) + 0.8 * rng.normal(size=14)
    posterior = exact.regression(np.eye(14), y, 0.8, kernel)

    def model():
        sample("y", dist.Normal(sample("f", dist.MultivariateNormal(0, kernel)), 0.8), obs=y)

    settings = {
        "wide guide": draws(model, 3000, gaussian_guide("f", posterior.mean - 0.1, 1.3 * posterior.cov)),
        "narrow guide": draws(model, 4000, gaussian_guide("f", posterior.mean, 0.55 * posterior.cov)),
        "mean field": draws(model, 4000, mean_field("f", posterior)),
    }
    return Case(settings, lambda _: posterior.truth("f"))


def unknown_spread():
    """Nine measurements and vague priors: the mean has Student tails."""
    y = np.random.default_rng(105).normal(12.0, 1.5, 9)
    centre, spread = y.mean(), y.std(ddof=1)

    def model():
        sample("y", dist.Normal(sample("mu", dist.Normal(0, 50)), sample("sigma", dist.HalfNormal(30))), obs=y)

    def guide(width, conditional):
        def propose():
            sigma = sample("sigma", dist.LogNormal(np.log(spread), width))
            sample("mu", dist.Normal(centre, sigma / 2 if conditional else spread / 4))

        return propose

    def given(sigma):
        fit = exact.regression(np.ones((9, 1)), y, sigma, 50.0**2)
        return exact.moments(fit.log_evidence, mu=(fit.mean[0], fit.cov[0, 0] ** 0.5))

    settings = {
        "wide guide": draws(model, 4000, guide(0.6, conditional=True)),
        "light-tailed guide": draws(model, 2000, guide(0.17, conditional=False)),
        "vague prior": draws(model, 3000),
    }
    return Case(settings, lambda _: exact.over_scale("sigma", stats.halfnorm(0, 30), given, 0.05, 200))


def waiting_time():
    """The mean of a few exponential waits, whose posterior is inverse gamma, with a tail of index 6.5."""
    waits = np.random.default_rng(106).exponential(3.0, 5)
    prior, posterior = stats.invgamma(1.5, scale=2), stats.invgamma(6.5, scale=2 + waits.sum())
    mode = (2 + waits.sum()) / 7.5

    def model():
        sample("waits", dist.Exponential(1 / sample("mean", dist.InverseGamma(1.5, 2.0))), obs=waits)

    def truth(_):
        log_evidence = prior.logpdf(1) - waits.sum() - posterior.logpdf(1)  # Bayes' rule at mean = 1
        return exact.moments(log_evidence, mean=(posterior.mean(), posterior.std()))

    settings = {
        "prior": draws(model, 5000),
        "heavy-tailed guide": draws(model, 1000, lambda: sample("mean", dist.InverseGamma(3.0, 4 * mode))),
        "light-tailed guide": draws(model, 4000, lambda: sample("mean", dist.Gamma(16.0, 15 / mode))),
    }
    return Case(settings, truth)


def lost_sign():
    """Only the square is observed, and the prior favours the positive root."""

    def model():
        sample("y", dist.Normal(sample("x", dist.Normal(0.8, 2.0)) ** 2, 0.8), obs=6.1)

    def both_roots():
        sample("x", dist.MixtureSameFamily(dist.Categorical(np.array([0.7, 0.3])), dist.Normal(roots, 0.35)))

    def log_density(x):
        return stats.norm.logpdf(x, 0.8, 2) + stats.norm.logpdf(6.1, x**2, 0.8)

    roots = np.array([-2.4, 2.5])
    settings = {
        "prior": draws(model, 5000),
        "guide on both modes": draws(model, 1000, both_roots),
        "guide on one mode": draws(model, 4000, lambda: sample("x", dist.Normal(2.45, 0.25))),
    }
    return Case(settings, lambda _: exact.quadrature(log_density, x=(-6, 6)), ("guide on one mode",))


def two_beacons():
    """Distances to two beacons leave a position and its mirror image."""
    beacons, ranges = [(-1.0, 0.0), (1.5, 0.3)], [2.6, 2.2]

    def model():
        east, north = sample("east", dist.Normal(0, 1.5)), sample("north", dist.Normal(0.6, 2.0))
        distances = jnp.array([jnp.hypot(east - e, north - n) for e, n in beacons])
        sample("ranges", dist.Normal(distances, 0.2), obs=np.array(ranges))

    def northern():
        sample("east", dist.Normal(0.4, 0.35))
        sample("north", dist.Normal(2.2, 0.25))

    def log_density(east, north):
        distances = np.stack([np.hypot(east - e, north - n) for e, n in beacons], -1)
        log_prior = stats.norm.logpdf(east, 0, 1.5) + stats.norm.logpdf(north, 0.6, 2)
        return log_prior + stats.norm.logpdf(ranges, distances, 0.2).sum(-1)

    settings = {
        "prior": draws(model, 10_000),
        "prior, 500 draws": draws(model, 500),
        "guide on one mode": draws(model, 4000, northern),
    }
    box = {"east": (-5, 5), "north": (-5, 5)}
    return Case(settings, lambda _: exact.quadrature(log_density, 400, **box), ("guide on one mode",))


def pooled_trials():
    """Seven noisy effects with a shared scale, which makes a funnel."""
    rng = np.random.default_rng(109)
    errors = rng.uniform(0.8, 1.6, 7)
    y = rng.normal(0, np.hypot(1.0, errors))

    def model():
        effect = vector("effect", dist.Normal(0, sample("tau", dist.HalfNormal(2.0))), 7)
        sample("y", dist.Normal(effect, errors), obs=y)

    def conditional():
        share = 1 / (1 + (errors / sample("tau", dist.HalfNormal(1.5))) ** 2)
        vector("effect", dist.Normal(share * y, 1.1 * errors * jnp.sqrt(share)), 7)

    def factorised():
        sample("tau", dist.LogNormal(0.0, 0.3))
        vector("effect", dist.Normal(y / (1 + errors**2), errors / np.hypot(1, errors)), 7)

    def given(tau):
        return exact.regression(np.eye(7), y, errors, tau**2).truth("effect")

    settings = {
        "prior": draws(model, 10_000),
        "conditional guide, 2 runs": draws(model, 1000, conditional, num_runs=2),
        "mean field": draws(model, 2000, factorised),
    }
    return Case(settings, lambda _: exact.over_scale("tau", stats.halfnorm(0, 2), given, 1e-6, 20))


def pump_failures():
    """Ten Poisson rates under a Gamma prior of unknown rate."""
    rng = np.random.default_rng(110)
    hours = rng.uniform(1, 9, 10)
    failures = rng.poisson(hours * rng.gamma(1.8, 0.7, 10))

    def model():
        rate = vector("rate", dist.Gamma(1.8, sample("beta", dist.Gamma(2.0, 1.0))), 10)
        sample("failures", dist.Poisson(hours * rate), obs=failures)

    def conditional():
        vector("rate", dist.Gamma(1.8 + failures, sample("beta", dist.Gamma(3.0, 2.0)) + hours), 10)

    def unpooled():
        vector("rate", dist.Gamma(1.0 + failures, 0.5 + hours), 10)

    def given(beta):
        return exact.gamma_poisson(1.8, beta, failures, hours)

    settings = {
        "conditional guide": draws(model, 2000, conditional),
        "guide without beta": draws(model, 8000, unpooled),
        "prior": draws(model, 5000),
    }
    return Case(settings, lambda _: exact.over_scale("beta", stats.gamma(2), given, 0.01, 30))


PROBLEMS = problems(
    "importance",
    accident_rates,
    vote_shares,
    collinear_regression,
    smooth_curve,
    unknown_spread,
    waiting_time,
    lost_sign,
    two_beacons,
    pooled_trials,
    pump_failures,
)
