"""Tempering through funnels, modes, broken gradients, vague priors and rounding."""

from functools import partial
from itertools import product

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import numpyro_gess as ng
from benchmarks.problems.base import Case, problems, setting, vector
from benchmarks.problems.exact import mixture, moments, over_scale, quadrature, regression
from benchmarks.problems.held_out.helpers import variants

tempered = partial(setting, ng.TemperedSMC)


def random_walk(particles, moves):
    return {"num_particles": particles, "move": "random_walk", "num_moves": moves}


def trial_meta_analysis():
    """Random effects whose spread may well be 0, which makes a funnel of the centred form."""
    rng = np.random.default_rng(9301)
    errors = rng.uniform(0.14, 0.55, 17)
    estimates = rng.normal(-0.31, np.hypot(0.13, errors))

    def model(estimates, centred):
        pooled, spread = numpyro.sample("pooled", dist.Normal()), numpyro.sample("spread", dist.HalfCauchy(0.5))
        if centred:
            effects = vector("effects", dist.Normal(pooled, spread), 17)
        else:
            effects = numpyro.deterministic("effects", pooled + spread * vector("shocks", dist.Normal(), 17))
        numpyro.sample("estimates", dist.Normal(effects, errors), obs=estimates)

    def given(spread):
        loading = np.column_stack([np.ones(18), spread * np.eye(18, 17, -1)])
        log_evidence, mean, cov = regression(loading[1:], estimates, errors, 1.0)
        mean, sd = loading @ mean, np.sqrt(np.diag(loading @ cov @ loading.T))
        return moments(log_evidence, pooled=(mean[0], sd[0]), effects=(mean[1:], sd[1:]))

    plain, centred = partial(model, centred=False), partial(model, centred=True)
    settings = {
        "non-centred": tempered(plain, estimates, num_particles=2000),
        "centred, 250 particles": tempered(centred, estimates, num_particles=250),
        "centred, random walk": tempered(centred, estimates, **random_walk(1500, 4)),
    }
    return Case(settings, lambda _: over_scale("spread", stats.halfcauchy(scale=0.5), given, 1e-6, 8))


def fish_cohorts():
    """A mixture whose known shares are nearly equal, so that swapping the labels gives a lesser mode."""
    rng = np.random.default_rng(9302)
    lengths, shares = np.r_[rng.normal(21.4, 1.7, 36), rng.normal(29.1, 1.7, 29)], np.array([0.56, 0.44])

    def model(lengths):
        means = jnp.stack([numpyro.sample(name, dist.Normal(26.0, 9.0)) for name in ("common", "scarce")])
        numpyro.sample(
            "lengths", dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(means, 1.7)), obs=lengths
        )

    def guide(_):
        numpyro.sample("common", dist.Normal(21.4, 0.6))
        numpyro.sample("scarce", dist.Normal(29.1, 0.6))

    def log_density(common, scarce):
        means = np.stack([common, scarce])
        fit = np.log(stats.norm.pdf(lengths[:, None, None, None], means, 1.7).transpose(0, 2, 3, 1) @ shares).sum(0)
        return fit + stats.norm.logpdf(means, 26, 9).sum(0)

    settings = {
        "2000 particles": tempered(model, lengths, num_particles=2000),
        "40 particles": tempered(model, lengths, num_particles=40),
        "guide on one mode": tempered(model, lengths, guide=guide, num_particles=1000),
    }
    return Case(
        settings, lambda _: quadrature(log_density, 160, common=(17, 34), scarce=(17, 34)), ("guide on one mode",)
    )


def safety_regulation():
    """A change point in continuous time, along which the likelihood's gradient is 0."""
    years = np.arange(58)
    incidents = np.random.default_rng(9303).poisson(np.where(years < 21, 3.4, 1.6))

    def model(incidents):
        change, rate = numpyro.sample("change", dist.Uniform(0.0, 58.0)), vector("rate", dist.Gamma(1.3, 0.4), 2)
        numpyro.sample("incidents", dist.Poisson(jnp.where(years < change, rate[0], rate[1])), obs=incidents)

    def given(before):
        periods = np.split(incidents, [before])
        totals, exposure = np.array([(period.sum(), len(period)) for period in periods]).T
        a, b = 1.3 + totals, 0.4 + exposure
        # Bayes' rule holds at any rate, and 1 is the simplest.
        priors = stats.gamma.logpdf(1, 1.3, scale=1 / 0.4) - stats.gamma.logpdf(1, a, scale=1 / b)
        log_evidence = stats.poisson.logpmf(incidents, 1).sum() + priors.sum()
        return moments(log_evidence, rate=(a / b, np.sqrt(a) / b), change=(before - 0.5, 12**-0.5))

    settings = {
        "2000 particles": tempered(model, incidents, num_particles=2000),
        "100 particles, one move": tempered(model, incidents, num_particles=100, num_moves=1),
    }
    return Case(settings, lambda _: mixture([given(before) for before in range(1, 59)], -np.log(58)))


def weir_rating_curve():
    """No water flows below the crest, and ``where`` over a fractional power makes the gradient NaN there."""
    rng = np.random.default_rng(9304)
    stage = rng.uniform(0.1, 2.3, 38)
    flow = rng.normal(4.6 * np.maximum(stage - 0.63, 0) ** 1.5, 0.35)

    def model(flow):
        crest, width = numpyro.sample("crest", dist.Normal(0.5, 1.0)), numpyro.sample("width", dist.HalfNormal(20.0))
        numpyro.sample("flow", dist.Normal(width * jnp.where(stage > crest, (stage - crest) ** 1.5, 0), 0.35), obs=flow)

    def log_density(crest, width):
        expected = width[..., None] * np.maximum(stage - crest[..., None], 0) ** 1.5
        prior = stats.norm.logpdf(crest, 0.5) + stats.halfnorm.logpdf(width, scale=20)
        return prior + stats.norm.logpdf(flow, expected, 0.35).sum(-1)

    settings = {
        "2000 particles": tempered(model, flow, num_particles=2000),
        "60 particles, two moves": tempered(model, flow, num_particles=60, num_moves=2),
        "four even stages": tempered(model, flow, num_particles=600, num_moves=2, schedule=[0.25, 0.5, 0.75, 1.0]),
    }
    return Case(settings, lambda _: quadrature(log_density, 250, crest=(0.2, 1.1), width=(2.5, 8)))


def house_prices():
    """A regression on correlated predictors of unlike scale, with unknown noise."""
    rng = np.random.default_rng(9305)
    scales = np.geomspace(0.3, 12, 14)
    design = (rng.normal(size=(75, 14)) + 0.9 * rng.normal(size=(75, 1))) * scales
    prices = rng.normal(design @ (rng.normal(size=14) / scales), 1.35)

    def model(prices, prior_sd):
        beta, noise = vector("beta", dist.Normal(0.0, prior_sd), 14), numpyro.sample("noise", dist.Exponential(0.4))
        numpyro.sample("prices", dist.Normal(design @ beta, noise), obs=prices)

    def solve(prior_sd):
        def given(noise):
            return regression(design, prices, noise, prior_sd**2).truth("beta")

        return over_scale("noise", stats.expon(scale=2.5), given, 0.5, 4)

    table = {
        "weak prior": (2.5, {"num_particles": 1000}),
        "vague prior, 120 particles": (3000.0, {"num_particles": 120}),
        "vague prior, random walk": (3000.0, random_walk(1000, 12)),
    }
    return variants(partial(tempered, model, prices), solve, table)


def transit_ridership():
    """A log-linear trend in counts, whose log-likelihood is a small difference of large numbers."""
    time = np.linspace(-1, 1, 14)

    def counts(typical):
        return np.random.default_rng(9306).poisson(typical * np.exp(0.17 * time))

    def model(counts):
        level, growth = numpyro.sample("level", dist.Normal(10.0, 4.0)), numpyro.sample("growth", dist.Normal(0.0, 0.5))
        numpyro.sample("counts", dist.Poisson(jnp.exp(level + growth * time)), obs=counts)

    def solve(typical):
        def log_density(level, growth):
            fit = stats.poisson.logpmf(counts(typical), np.exp(level[..., None] + growth[..., None] * time)).sum(-1)
            return fit + stats.norm.logpdf(level, 10, 4) + stats.norm.logpdf(growth, 0, 0.5)

        window = np.array([-5, 5]) / np.sqrt(typical)
        return quadrature(log_density, 150, level=np.log(typical) + window, growth=0.17 + window)

    return variants(
        lambda typical: tempered(model, counts(typical), num_particles=1500),
        solve,
        {"one stop": (340, {}), "a line in float32": (270_000, {}), "the network in float32": (19_000_000, {})},
    )


def marker_selection():
    """Spike-and-slab priors on seven markers, solved by listing all 128 subsets."""
    rng = np.random.default_rng(9307)
    design = rng.normal(size=(44, 7)) + 0.6 * rng.normal(size=(44, 1))
    trait = rng.normal(design @ [0.9, 0, -0.42, 0, 0.3, 0, 0], 1.0)
    shares = np.array([0.7, 0.3])

    def model(trait, spike):
        prior = dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(0.0, jnp.array([spike, 1.1])))
        numpyro.sample("trait", dist.Normal(design @ vector("beta", prior, 7), 1.0), obs=trait)

    def solve(spike):
        subsets = np.array(list(product((0, 1), repeat=7)))
        parts = [regression(design, trait, 1.0, np.diag(np.where(slab, 1.1, spike) ** 2)) for slab in subsets]
        return mixture([part.truth("beta") for part in parts], np.log(shares)[subsets].sum(1))

    table = {
        "soft spike": (0.1, {"num_particles": 2500}),
        "sharp spike": (0.004, {"num_particles": 600}),
        "soft spike, random walk": (0.1, random_walk(300, 2)),
    }
    return variants(partial(tempered, model, trait), solve, table)


PROBLEMS = problems(
    "tempering",
    trial_meta_analysis,
    fish_cohorts,
    safety_regulation,
    weir_rating_curve,
    house_prices,
    transit_ridership,
    marker_selection,
)
