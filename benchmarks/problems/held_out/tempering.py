"""Tempering through funnels, modes, broken gradients, vague priors and rounding."""

from functools import partial
from itertools import product

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import numpyro_gess as ng
from benchmarks.problems.base import Case, setting, vector
from benchmarks.problems.exact import mixture, moments, over_scale, quadrature, regression, zoomed
from benchmarks.problems.held_out.helpers import variants

tempered = partial(setting, ng.TemperedSMC)


def random_walk(particles, moves):
    return {"num_particles": particles, "move": "random_walk", "num_moves": moves}


def trial_meta_analysis(vary):
    """Random effects whose spread may well be 0, which makes a funnel of the centred form."""
    rng, trials = vary.rng, vary.size(17)
    errors = rng.uniform(0.14, vary.scale(0.55), trials)
    estimates = rng.normal(-0.31, np.hypot(vary.scale(0.13), errors))

    def model(estimates, centred):
        pooled, spread = numpyro.sample("pooled", dist.Normal()), numpyro.sample("spread", dist.HalfCauchy(0.5))
        if centred:
            effects = vector("effects", dist.Normal(pooled, spread), trials)
        else:
            effects = numpyro.deterministic("effects", pooled + spread * vector("shocks", dist.Normal(), trials))
        numpyro.sample("estimates", dist.Normal(effects, errors), obs=estimates)

    def given(spread):
        loading = np.column_stack([np.ones(trials + 1), spread * np.eye(trials + 1, trials, -1)])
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


def fish_cohorts(vary):
    """A mixture whose known shares are nearly equal, so that swapping the labels gives a lesser mode."""
    count, older, shares = vary.size(65), 21.4 + vary.scale(7.7), np.array([0.56, 0.44])
    lengths = vary.rng.normal(np.where(np.arange(count) < 0.55 * count, 21.4, older), 1.7)

    def model(lengths):
        means = jnp.stack([numpyro.sample(name, dist.Normal(26.0, 9.0)) for name in ("common", "scarce")])
        numpyro.sample(
            "lengths", dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(means, 1.7)), obs=lengths
        )

    def guide(_):
        numpyro.sample("common", dist.Normal(21.4, 0.6))
        numpyro.sample("scarce", dist.Normal(older, 0.6))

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
        settings, lambda _: quadrature(log_density, 200, common=(17, 38), scarce=(17, 38)), ("guide on one mode",)
    )


def safety_regulation(vary):
    """A change point in continuous time, along which the likelihood's gradient is 0."""
    years = np.arange(length := vary.size(58))
    incidents = vary.rng.poisson(np.where(years < vary.scale(0.36) * length, vary.scale(3.4), 1.6))

    def model(incidents):
        change, rate = numpyro.sample("change", dist.Uniform(0.0, length)), vector("rate", dist.Gamma(1.3, 0.4), 2)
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
    return Case(settings, lambda _: mixture([given(before) for before in range(1, length + 1)], -np.log(length)))


def weir_rating_curve(vary):
    """No water flows below the crest, and ``where`` over a fractional power makes the gradient NaN there."""
    stage, noise = vary.rng.uniform(0.1, 2.3, vary.size(38)), vary.scale(0.35)
    flow = vary.rng.normal(vary.scale(4.6) * np.maximum(stage - vary.scale(0.63), 0) ** 1.5, noise)

    def model(flow):
        crest, width = numpyro.sample("crest", dist.Normal(0.5, 1.0)), numpyro.sample("width", dist.HalfNormal(20.0))
        expected = width * jnp.where(stage > crest, (stage - crest) ** 1.5, 0)
        numpyro.sample("flow", dist.Normal(expected, noise), obs=flow)

    def log_density(crest, width):
        expected = width[..., None] * np.maximum(stage - crest[..., None], 0) ** 1.5
        prior = stats.norm.logpdf(crest, 0.5) + stats.halfnorm.logpdf(width, scale=20)
        return prior + stats.norm.logpdf(flow, expected, noise).sum(-1)

    settings = {
        "2000 particles": tempered(model, flow, num_particles=2000),
        "60 particles, two moves": tempered(model, flow, num_particles=60, num_moves=2),
        "four even stages": tempered(model, flow, num_particles=600, num_moves=2, schedule=[0.25, 0.5, 0.75, 1.0]),
    }
    return Case(settings, lambda _: zoomed(log_density, 200, crest=(-1, 2), width=(0, 30)))


def house_prices(vary):
    """A regression on correlated predictors of unlike scale, with unknown noise."""
    rng, rows, size = vary.rng, vary.size(75), vary.size(14)
    scales = np.geomspace(0.3, vary.scale(12), size)
    design = (rng.normal(size=(rows, size)) + 0.9 * rng.normal(size=(rows, 1))) * scales
    prices = rng.normal(design @ (rng.normal(size=size) / scales), vary.scale(1.35))

    def model(prices, prior_sd):
        beta, noise = vector("beta", dist.Normal(0.0, prior_sd), size), numpyro.sample("noise", dist.Exponential(0.4))
        numpyro.sample("prices", dist.Normal(design @ beta, noise), obs=prices)

    def solve(prior_sd):
        def given(noise):
            return regression(design, prices, noise, prior_sd**2).truth("beta")

        return over_scale("noise", stats.expon(scale=2.5), given, 0.2, 8)

    table = {
        "weak prior": (2.5, {"num_particles": 1000}),
        "vague prior, 120 particles": (3000.0, {"num_particles": 120}),
        "vague prior, random walk": (3000.0, random_walk(1000, 12)),
    }
    return variants(partial(tempered, model, prices), solve, table)


def transit_ridership(vary):
    """A log-linear trend in counts, whose log-likelihood is a small difference of large numbers."""
    time, trend = np.linspace(-1, 1, vary.size(14)), vary.scale(0.17)
    levels = {"one stop": 340, "a line in float32": 270_000, "the network in float32": 19_000_000}
    levels = {label: vary.size(typical) for label, typical in levels.items()}
    counts = {typical: vary.rng.poisson(typical * np.exp(trend * time)) for typical in levels.values()}

    def model(counts):
        level, growth = numpyro.sample("level", dist.Normal(10.0, 4.0)), numpyro.sample("growth", dist.Normal(0.0, 0.5))
        numpyro.sample("counts", dist.Poisson(jnp.exp(level + growth * time)), obs=counts)

    def solve(typical):
        def log_density(level, growth):
            fit = stats.poisson.logpmf(counts[typical], np.exp(level[..., None] + growth[..., None] * time)).sum(-1)
            return fit + stats.norm.logpdf(level, 10, 4) + stats.norm.logpdf(growth, 0, 0.5)

        window = np.array([-5, 5]) / np.sqrt(typical)
        return quadrature(log_density, 150, level=np.log(typical) + window, growth=trend + window)

    return variants(
        lambda typical: tempered(model, counts[typical], num_particles=1500),
        solve,
        {label: (typical, {}) for label, typical in levels.items()},
    )


def marker_selection(vary):
    """Spike-and-slab priors on seven markers, solved by listing all 128 subsets."""
    rng, rows = vary.rng, vary.size(44)
    design = rng.normal(size=(rows, 7)) + 0.6 * rng.normal(size=(rows, 1))
    trait = rng.normal(vary.scale(1) * design @ [0.9, 0, -0.42, 0, 0.3, 0, 0], 1.0)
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


FAMILIES = (
    trial_meta_analysis,
    fish_cohorts,
    safety_regulation,
    weir_rating_curve,
    house_prices,
    transit_ridership,
    marker_selection,
)
