"""Reweighting independent draws, Markov chains and resampled draws."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import HMC, MCMC, NUTS, init_to_median
from scipy import stats

import numpyro_gess as ng
from benchmarks.problems.base import Case, Truth, problems, vector
from benchmarks.problems.exact import moments, quadrature, regression
from benchmarks.problems.held_out.helpers import variants


def reweighted(draw, source, target):
    return lambda: jax.jit(lambda key: ng.reweight(draw(key), source, target))


def relative(target: Truth, source: Truth) -> Truth:
    return target._replace(log_evidence=target.log_evidence - source.log_evidence)


def blood_groups():
    """Independent draws, updated with a second batch of donors."""
    prior, first = np.array([2.0, 2.0, 1.0, 0.7]), np.array([83, 71, 22, 9])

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
        "a few more donors": (np.array([17, 19, 3, 2]), {"size": 4000}),
        "ten times the donors, 300 draws": (np.array([790, 760, 196, 71]), {"size": 300}),
        "donors from elsewhere": (np.array([58, 47, 66, 17]), {"size": 4000}),
    }
    return variants(build, solve, table)


def deleted_cases():
    """Independent draws of a regression, with rows left out. The first row is an outlier of high leverage."""
    rng = np.random.default_rng(9202)
    design = np.column_stack([np.ones(34), rng.normal(size=(34, 3))])
    design[0, 1:] = 3.9, -2.6, 1.4
    y = design @ [1.3, -0.7, 0.45, 2.1] + 0.8 * rng.normal(size=34)
    y[0] += 4.4

    def model(skip):
        numpyro.sample("y", dist.Normal(design[skip:] @ vector("beta", dist.Normal(0.0, 3.0), 4), 0.8), obs=y[skip:])

    def posterior(skip):
        return regression(design[skip:], y[skip:], 0.8, 9.0)

    def build(skips):
        def draw(key):
            _, mean, cov = posterior(skips[0])
            return {"beta": dist.MultivariateNormal(mean, cov).sample(key, (4000,))}

        return reweighted(draw, *(partial(model, skip) for skip in skips))

    return variants(
        build,
        lambda skips: relative(*(posterior(skip).truth("beta") for skip in reversed(skips))),
        {"an ordinary row": ((1, 2), {}), "the outlier": ((0, 1), {}), "a third of the rows": ((1, 12), {})},
    )


def parasite_burdens():
    """Chains for overdispersed counts, updated with six more hosts."""
    counts = np.random.default_rng(9203).negative_binomial(1.4, 1.4 / (1.4 + 7.3), 47)

    def model(hosts):
        burden = numpyro.sample("burden", dist.LogNormal(1.5, 1.0))
        evenness = numpyro.sample("evenness", dist.Gamma(2.0, 1.0))
        numpyro.sample("counts", dist.NegativeBinomial2(burden, evenness), obs=counts[:hosts])

    def posterior(hosts):
        def log_density(burden, evenness):
            prior = stats.lognorm.logpdf(burden, 1, scale=np.exp(1.5)) + stats.gamma.logpdf(evenness, 2)
            share = evenness / (evenness + burden)
            return prior + stats.nbinom.logpmf(counts[:hosts, None, None], evenness, share).sum(0)

        return quadrature(log_density, 200, burden=(2, 22), evenness=(0.1, 8))

    source = partial(model, 41)

    def from_chains(kernel, warmup, draws, count):
        def draw(key):
            lengths = {"num_warmup": warmup, "num_samples": draws, "num_chains": count}
            mcmc = MCMC(kernel(source), **lengths, chain_method="vectorized", progress_bar=False)
            mcmc.run(key)
            return mcmc.get_samples(group_by_chain=True)

        return reweighted(draw, source, partial(model, 47))

    untuned = {"adapt_step_size": False, "adapt_mass_matrix": False, "trajectory_length": None}
    creeping = partial(HMC, step_size=0.025, num_steps=1, init_strategy=init_to_median, **untuned)
    settings = {
        "four chains of NUTS": from_chains(NUTS, 400, 1000, 4),
        "two short chains": from_chains(NUTS, 100, 35, 2),
        "one chain of tiny steps": from_chains(creeping, 600, 2000, 1),
    }
    return Case(settings, lambda _: relative(posterior(47), posterior(41)))


def radon_levels():
    """Resampled draws, whose repeats make them look more numerous than they are, under a new prior."""
    levels = np.random.default_rng(9204).lognormal(1.15, 0.72, 19)
    first_prior = (0.0, 2.0)

    def model(prior):
        centre = numpyro.sample("centre", dist.Normal(*prior))
        numpyro.sample("levels", dist.LogNormal(centre, numpyro.sample("spread", dist.HalfNormal(1.5))), obs=levels)

    def posterior(prior):
        def log_density(centre, spread):
            fit = stats.norm.logpdf(np.log(levels)[:, None, None], centre, spread).sum(0) - np.log(levels).sum()
            return fit + stats.norm.logpdf(centre, *prior) + stats.halfnorm.logpdf(spread, scale=1.5)

        return quadrature(log_density, 300, centre=(-1.5, 3.5), spread=(0.15, 4))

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


PROBLEMS = problems("reweight", blood_groups, deleted_cases, parasite_burdens, radon_levels)
