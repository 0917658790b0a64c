"""Reweighting independent draws, Markov chains and resampled draws; and the evidence from chains."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import HMC, MCMC, NUTS, init_to_median
from scipy import stats

import numpyro_gess as ng
from benchmarks.problems.base import Case, as_typed, refitted, relative, reweighted, vector
from benchmarks.problems.exact import moments, regression, zoomed
from benchmarks.problems.held_out.helpers import variants


def chains_of(kernel, warmup, draws, count):
    def draw(key):
        lengths = {"num_warmup": warmup, "num_samples": draws, "num_chains": count}
        mcmc = MCMC(kernel(), **lengths, chain_method="vectorized", progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples(group_by_chain=True)

    return draw


def kinds_of_chains(model):
    untuned = {"adapt_step_size": False, "adapt_mass_matrix": False, "trajectory_length": None}
    creeping = partial(HMC, model, step_size=0.025, num_steps=1, init_strategy=init_to_median, **untuned)
    return {
        "four chains of NUTS": chains_of(partial(NUTS, model), 400, 1000, 4),
        "two short chains": chains_of(partial(NUTS, model), 100, 35, 2),
        "one chain of tiny steps": chains_of(creeping, 600, 2000, 1),
    }


def blood_groups(vary):
    """Independent draws, updated with a second batch of donors."""
    prior, here, donors = np.array([2.0, 2.0, 1.0, 0.7]), vary.rng.dirichlet([40, 35, 11, 5]), vary.size(185)
    first = vary.rng.multinomial(donors, here)

    def model(*batches):
        shares = numpyro.sample("shares", dist.Dirichlet(prior))
        for index, counts in enumerate(batches):
            numpyro.sample(f"batch_{index}", dist.Multinomial(int(counts.sum()), shares), obs=counts)

    def build(second, size):
        def draw(key):
            return {"shares": dist.Dirichlet(prior + first).sample(key, (size,))}

        return reweighted(draw, partial(model, first), partial(model, first, second))

    def solve(second):
        posterior = stats.dirichlet(prior + first + second)
        log_ratio = stats.dirichlet_multinomial.logpmf(second, prior + first, second.sum())
        return moments(log_ratio, shares=(posterior.mean(), np.sqrt(posterior.var())))

    table = {
        "a few more donors": (vary.rng.multinomial(donors // 5, here), {"size": 4000}),
        "ten times the donors, 300 draws": (vary.rng.multinomial(10 * donors, here), {"size": 300}),
        "donors from elsewhere": (vary.rng.multinomial(donors, [0.31, 0.25, 0.35, 0.09]), {"size": 4000}),
    }
    return variants(build, solve, table)


def deleted_cases(vary):
    """Independent draws of a regression, with rows left out. The first row is an outlier of high leverage."""
    rng, rows, noise = vary.rng, vary.size(34), vary.scale(0.8)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, 3))])
    design[0, 1:] = 3.9, -2.6, 1.4
    y = design @ [1.3, -0.7, 0.45, 2.1] + noise * rng.normal(size=rows)
    y[0] += vary.scale(5.5) * noise

    def model(skip):
        numpyro.sample("y", dist.Normal(design[skip:] @ vector("beta", dist.Normal(0.0, 3.0), 4), noise), obs=y[skip:])

    def posterior(skip):
        return regression(design[skip:], y[skip:], noise, 9.0)

    def build(skips):
        def draw(key):
            _, mean, cov = posterior(skips[0])
            return {"beta": dist.MultivariateNormal(mean, cov).sample(key, (4000,))}

        return reweighted(draw, *(partial(model, skip) for skip in skips))

    return variants(
        build,
        lambda skips: relative(*(posterior(skip).truth("beta") for skip in reversed(skips))),
        {"an ordinary row": ((1, 2), {}), "the outlier": ((0, 1), {}), "a third of the rows": ((1, rows // 3), {})},
    )


def overdispersed(vary):
    """A model of the first so many hosts' parasites, its posterior, and the number of all hosts."""
    shape = vary.scale(1.4)
    counts = vary.rng.negative_binomial(shape, shape / (shape + vary.scale(7.3)), vary.size(47))

    def model(hosts):
        burden = numpyro.sample("burden", dist.LogNormal(1.5, 1.0))
        evenness = numpyro.sample("evenness", dist.Gamma(2.0, 1.0))
        numpyro.sample("counts", dist.NegativeBinomial2(burden, evenness), obs=counts[:hosts])

    def posterior(hosts):
        def log_density(burden, evenness):
            prior = stats.lognorm.logpdf(burden, 1, scale=np.exp(1.5)) + stats.gamma.logpdf(evenness, 2)
            share = evenness / (evenness + burden)
            return prior + stats.nbinom.logpmf(counts[:hosts, None, None], evenness, share).sum(0)

        return zoomed(log_density, 150, burden=(0, 60), evenness=(0, 25))

    return model, posterior, len(counts)


def parasite_burdens(vary):
    """Chains for overdispersed counts, updated with six more hosts."""
    model, posterior, hosts = overdispersed(vary)
    source, target = partial(model, hosts - 6), partial(model, hosts)
    settings = {label: reweighted(draw, source, target) for label, draw in kinds_of_chains(source).items()}
    return Case(settings, lambda _: relative(posterior(hosts), posterior(hosts - 6)))


def bridged(draw, model):
    def follow(cure, key):
        return as_typed(cure, model=model).run(key) if "ng." in cure else ng.evidence(refitted(cure, model, key))

    fitted = jax.jit(draw)
    return lambda cure="": partial(follow, cure) if cure else lambda key: ng.evidence(fitted(key), model, key=key)


def parasite_evidence(vary):
    model, posterior, hosts = overdispersed(vary)
    whole = partial(model, hosts)
    return Case(
        {label: bridged(draw, whole) for label, draw in kinds_of_chains(whole).items()}, lambda _: posterior(hosts)
    )


def radon_levels(vary):
    """Resampled draws, whose repeats make them look more numerous than they are, under a new prior."""
    levels = vary.rng.lognormal(1.15, vary.scale(0.72), vary.size(19))
    first_prior = (0.0, 2.0)

    def model(prior):
        centre = numpyro.sample("centre", dist.Normal(*prior))
        numpyro.sample("levels", dist.LogNormal(centre, numpyro.sample("spread", dist.HalfNormal(1.5))), obs=levels)

    def posterior(prior):
        def log_density(centre, spread):
            fit = stats.norm.logpdf(np.log(levels)[:, None, None], centre, spread).sum(0) - np.log(levels).sum()
            return fit + stats.norm.logpdf(centre, *prior) + stats.halfnorm.logpdf(spread, scale=1.5)

        return zoomed(log_density, 250, centre=(-5, 7), spread=(0, 8))

    source = partial(model, first_prior)

    def build(prior, pool):
        def draw(key):
            draw_key, resample_key = jax.random.split(key)
            sampler = ng.ImportanceSampler(source, num_samples=pool, progress_bar=False)
            return sampler.run(draw_key).resample(resample_key, 3000)

        return reweighted(draw, source, partial(model, prior))

    table = {
        "a large pool": ((0.8, 0.5), {"pool": 200_000}),
        "a small pool": ((0.8, 0.5), {"pool": 600}),
        "a conflicting prior": ((0.1, 0.17), {"pool": 200_000}),
    }
    return variants(build, lambda prior: relative(posterior(prior), posterior(first_prior)), table)


FAMILIES = blood_groups, deleted_cases, parasite_burdens, radon_levels
EVIDENCE_FAMILIES = (parasite_evidence,)
