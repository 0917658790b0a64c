"""Importance sampling from priors, from hand-written guides and from guides fitted by SVI."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO, autoguide
from scipy import special, stats

import numpyro_gess as ng
from benchmarks.problems.base import Case, setting, vector
from benchmarks.problems.exact import gamma_poisson, moments, quadrature, zoomed
from benchmarks.problems.held_out.helpers import variants

sampled = partial(setting, ng.ImportanceSampler)


def fitted(guide_type, model, *model_args, **options):
    def build(cure=""):
        guide = guide_type(model)
        svi = SVI(model, guide, numpyro.optim.Adam(lambda step: 0.05 / (1 + step / 400)), Trace_ELBO(16))
        params = svi.run(jax.random.key(5), 6000, *model_args, progress_bar=False).params
        return sampled(model, *model_args, guide=guide, params=params, **options)(cure)

    return build


def insecticide_doses(vary):
    """A bioassay whose doses are not centred, so that intercept and slope are strongly correlated."""
    log_dose = np.linspace(1.1, 2.75, vary.size(6))
    exposed = vary.rng.poisson(vary.scale(22), len(log_dose))
    killed = vary.rng.binomial(exposed, special.expit(vary.scale(2.7) * (log_dose - 1.9)))

    def model(killed):
        intercept = numpyro.sample("intercept", dist.Normal(0.0, 10.0))
        slope = numpyro.sample("slope", dist.Normal(0.0, 5.0))
        numpyro.sample("killed", dist.Binomial(exposed, logits=intercept + slope * log_dose), obs=killed)

    def log_density(intercept, slope):
        risk = special.expit(intercept[..., None] + slope[..., None] * log_dose)
        prior = stats.norm.logpdf(intercept, 0, 10) + stats.norm.logpdf(slope, 0, 5)
        return prior + stats.binom.logpmf(killed, exposed, risk).sum(-1)

    settings = {
        "full-rank guide": fitted(autoguide.AutoMultivariateNormal, model, killed, num_samples=20_000),
        "mean-field guide": fitted(autoguide.AutoNormal, model, killed, num_samples=2000),
        "vague prior, 1000 draws": sampled(model, killed, num_samples=1000),
    }
    return Case(settings, lambda _: zoomed(log_density, 300, intercept=(-45, 15), slope=(-8, 25)))


def bearing_lifetimes(vary):
    """Weibull lifetimes from a test that was stopped before all had failed."""
    typical = vary.scale(8.3)
    stop, lifetimes = 1.15 * typical, typical * vary.rng.weibull(vary.scale(1.9), vary.size(27))
    failures = lifetimes[lifetimes < stop]
    survivors = len(lifetimes) - len(failures)

    def model(failures):
        shape = numpyro.sample("shape", dist.LogNormal(0.3, 0.6))
        life = numpyro.sample("life", dist.LogNormal(2.4, 0.9))
        numpyro.sample("failures", dist.Weibull(life, shape), obs=failures)
        numpyro.factor("survivors", -survivors * (stop / life) ** shape)

    def log_density(shape, life):
        prior = stats.lognorm.logpdf(shape, 0.6, scale=np.exp(0.3)) + stats.lognorm.logpdf(life, 0.9, scale=np.exp(2.4))
        failed = stats.weibull_min.logpdf(failures, shape[..., None], scale=life[..., None]).sum(-1)
        return prior + failed - survivors * (stop / life) ** shape

    settings = {f"{size} draws": sampled(model, failures, num_samples=size) for size in (50_000, 1200, 80)}
    return Case(settings, lambda _: zoomed(log_density, 400, shape=(0, 12), life=(0, 150)))


def advert_impressions(vary):
    """Conjugate rates under a slightly wide guide, so that only rounding can spoil the weights."""
    rates = vary.rng.gamma(1.6, 1 / 0.3, vary.size(4))
    counts = {seconds: vary.rng.poisson(seconds * rates) for seconds in (60.0, 86_400.0, 2_592_000.0)}

    def model(counts, seconds):
        rate = vector("rate", dist.Gamma(1.6, 0.3), len(rates))
        numpyro.sample("counts", dist.Poisson(rate * seconds), obs=counts)

    def guide(counts, seconds):
        numpyro.sample("rate", dist.Gamma(0.7 * (1.6 + counts), 0.7 * (0.3 + seconds)).to_event(1))

    return variants(
        lambda seconds: sampled(model, counts[seconds], seconds, guide=guide, num_samples=8000),
        lambda seconds: gamma_poisson(1.6, 0.3, counts[seconds], seconds),
        {"a minute": (60.0, {}), "a day in float32": (86_400.0, {}), "a month in float32": (2_592_000.0, {})},
    )


def survey_northings(vary):
    """Repeated fixes of one point, in metres from an origin so far away that float32 may lose their last digits."""
    noise = vary.scale(0.4)
    errors = vary.rng.normal(0.3, noise, vary.size(12))

    def model(northings, plan):
        numpyro.sample("northings", dist.Normal(numpyro.sample("point", dist.Normal(plan, 1.0)), noise), obs=northings)

    def solve(plan):
        variance = 1 / (1 + len(errors) / noise**2)
        log_evidence = stats.multivariate_normal.logpdf(errors, cov=1 + noise**2 * np.eye(len(errors)))
        return moments(log_evidence, point=(plan + variance * errors.sum() / noise**2, np.sqrt(variance)))

    plans = {"a town's grid": 9_000, "a country's grid": 700_000, "from the equator": 6_000_000}
    return variants(
        lambda plan: sampled(model, plan + errors, plan, num_samples=4000),
        solve,
        {label: (float(vary.size(plan)), {}) for label, plan in plans.items()},
    )


def disputed_constant(vary):
    """Two groups of laboratories disagree, and Cauchy errors give each group a mode."""
    upper = vary.scale(5.1)
    readings = vary.rng.normal(np.repeat([-vary.scale(3.9), upper], 3), [0.45] * 3 + [0.3] * 3)

    def model(readings):
        numpyro.sample("readings", dist.Cauchy(numpyro.sample("value", dist.Normal(1.0, 8.0)), 0.4), obs=readings)

    def log_density(value):
        return stats.norm.logpdf(value, 1, 8) + stats.cauchy.logpdf(readings, value[:, None], 0.4).sum(-1)

    def around_larger_mode(family):
        return sampled(model, readings, guide=lambda _: numpyro.sample("value", family(upper, 0.35)), num_samples=2500)

    settings = {
        "prior": sampled(model, readings, num_samples=40_000),
        "Cauchy guide on one mode": around_larger_mode(dist.Cauchy),
        "normal guide on one mode": around_larger_mode(dist.Normal),
    }
    return Case(settings, lambda _: quadrature(log_density, value=(-30, 30)), ("normal guide on one mode",))


def clinic_readmissions(vary):
    """Many proportions, over which a guide's small faults multiply."""
    rng, size = vary.rng, vary.size(16)
    patients = rng.integers(12, vary.size(95), size)
    readmitted = rng.binomial(patients, rng.beta(4, 19, size))
    a, b = 4 + readmitted, 19 + patients - readmitted

    def model(readmitted):
        risk = vector("risk", dist.Beta(4.0, 19.0), len(patients))
        numpyro.sample("readmitted", dist.Binomial(patients, risk), obs=readmitted)

    def guided(sharpness, size):
        def guide(_):
            numpyro.sample("risk", dist.Beta(sharpness * a, sharpness * b).to_event(1))

        return sampled(model, readmitted, guide=guide, num_samples=size)

    def truth(_):
        return moments(
            stats.betabinom.logpmf(readmitted, patients, 4, 19).sum(), risk=(a / (a + b), stats.beta.std(a, b))
        )

    settings = {"close guide": guided(0.8, 6000), "narrow guide": guided(1.9, 3000), "wide guide": guided(0.3, 3000)}
    return Case(settings, truth)


FAMILIES = (
    *(insecticide_doses, bearing_lifetimes, advert_impressions),
    *(survey_northings, disputed_constant, clinic_readmissions),
)
