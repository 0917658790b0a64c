"""Each family's draw against NumPy's Generator, with a parameter that differs between particles and steps."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from benchmarks.timing import seconds
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.distributions.variates import draw

N, STEPS = 10_000, 20
SHARES = np.array([0.1, 0.2, 0.3, 0.4])

# By name: the range of the parameter, the distribution, and NumPy's draw.
FAMILIES = {
    "Normal": ((0, 1), lambda x: dist.Normal(x, 2), lambda rng, x: rng.normal(x, 2)),
    "Uniform": ((1, 2), lambda x: dist.Uniform(0, x), lambda rng, x: rng.uniform(0, x)),
    "Exponential": ((1, 2), lambda x: dist.Exponential(1 / x), lambda rng, x: rng.exponential(x)),
    "LogNormal": ((0, 1), lambda x: dist.LogNormal(x, 2), lambda rng, x: rng.lognormal(x, 2)),
    "Laplace": ((0, 1), lambda x: dist.Laplace(x, 2), lambda rng, x: rng.laplace(x, 2)),
    "Cauchy": ((0, 1), lambda x: dist.Cauchy(x, 1), lambda rng, x: x + rng.standard_cauchy(N)),
    "Weibull": ((1, 2), lambda x: dist.Weibull(1, x), lambda rng, x: rng.weibull(x)),
    "Gamma, shape 2 to 5": ((2, 5), dist.Gamma, lambda rng, x: rng.gamma(x)),
    "Gamma, shape below 1": ((0.1, 1), dist.Gamma, lambda rng, x: rng.gamma(x)),
    "Student-t": ((3, 8), dist.StudentT, lambda rng, x: rng.standard_t(x)),
    "Beta": ((2, 5), lambda x: dist.Beta(x, 3), lambda rng, x: rng.beta(x, 3)),
    "Dirichlet of 4": ((10, 10), lambda x: dist.Dirichlet(x * SHARES), lambda rng, x: rng.dirichlet(10 * SHARES, N)),
    "Bernoulli": ((0, 1), dist.Bernoulli, lambda rng, x: rng.random(N) < x),
    "Categorical of 4": ((1, 1), lambda x: dist.Categorical(x * SHARES), lambda rng, x: rng.choice(4, N, p=SHARES)),
    "Geometric": ((0.1, 0.9), dist.Geometric, lambda rng, x: rng.geometric(x)),
    "Poisson, rate below 1": ((0, 1), dist.Poisson, lambda rng, x: rng.poisson(x)),
    "Poisson, rate 0 to 30": ((0, 30), dist.Poisson, lambda rng, x: rng.poisson(x)),
    "Poisson, rate near 1e4": ((9e3, 1e4), dist.Poisson, lambda rng, x: rng.poisson(x)),
    "Binomial, mean below 1": ((0, 1e-3), lambda x: dist.Binomial(1000, x), lambda rng, x: rng.binomial(1000, x)),
    "Binomial, mean 0 to 30": ((0, 0.03), lambda x: dist.Binomial(1000, x), lambda rng, x: rng.binomial(1000, x)),
    "Binomial, mean near 1e4": ((0.09, 0.1), lambda x: dist.Binomial(10**5, x), lambda rng, x: rng.binomial(10**5, x)),
    "Multinomial of 4": (
        (50, 200),
        lambda x: dist.Multinomial(x.astype(int), SHARES),
        lambda rng, x: rng.multinomial(x.astype(int), SHARES),
    ),
    "negative binomial": (
        (5, 50),
        lambda x: dist.NegativeBinomial2(x, 4),
        lambda rng, x: rng.negative_binomial(4, 4 / (4 + x)),
    ),
    "beta-binomial": ((2, 5), lambda x: dist.BetaBinomial(x, 3, 100), lambda rng, x: rng.binomial(100, rng.beta(x, 3))),
}


def time_ratios(bounds, family, numpy_draw, repeats=11):
    """NumPy's time per draw, and ours over it in each of the interleaved repeats."""
    rng = np.random.default_rng(0)
    values = rng.uniform(*bounds, (STEPS, N))

    def step(inputs):
        key, x = inputs
        return jax.vmap(lambda row, x: draw(family(x), (), Stream(key, row))[0])(jnp.arange(N), x)

    ours = jax.jit(lambda inputs: jax.lax.map(step, inputs))
    inputs = jax.random.split(jax.random.key(0), STEPS), jnp.asarray(values)
    calls = (lambda: [numpy_draw(rng, x) for x in values], lambda: ours(inputs))
    times = np.array([[seconds(call) for call in calls] for _ in range(1 + repeats)])[1:]
    return np.median(times[:, 0]) / (N * STEPS), times[:, 1] / times[:, 0]


def run(options):
    print(f"\nN={N}\n\n| | NumPy, ns per draw | our time over NumPy's |\n|---|---|---|")
    for name, case in FAMILIES.items():
        theirs, ratios = time_ratios(*case)
        spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        print(f"| {name} | {theirs * 1e9:.0f} | {spread} |", flush=True)
