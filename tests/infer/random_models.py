"""Small random models, and what NumPyro itself says of them."""

import collections
import contextlib
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.util import log_density, potential_energy

import numpyro_gess as ng
from numpyro_gess.infer.model.density.unconstrained import Unconstrained
from numpyro_gess.infer.model.site_record import Program, total
from tests.helpers import KEY

T, DRAWS = 4, 6

LATENTS = [
    lambda h: dist.Normal(h, 0.8),
    lambda h: dist.LogNormal(0.3 * h, 0.4),
    lambda h: dist.Uniform(-1.0, 1.5 + h),
    lambda h: dist.Laplace(h, 0.5),
    lambda h: dist.Weibull(1.2 + h, 2.0),
    lambda h: dist.Kumaraswamy(2.0, 2.5 + h),
    lambda h: dist.MultivariateNormal(jnp.array([h, 0.2]), jnp.array([[1.0, 0.3], [0.3, 0.5]])),
    lambda h: dist.TransformedDistribution(
        dist.Normal(jnp.full(2, h), jnp.ones(2)), dist.transforms.OrderedTransform()
    ),
    lambda h: dist.TransformedDistribution(
        dist.Normal(jnp.full(2, h), jnp.ones(2)), dist.transforms.StickBreakingTransform()
    ),
]
OBSERVATIONS = [
    (lambda h: dist.Normal(h, 0.7), lambda rng: rng.normal(size=T)),
    (lambda h: dist.StudentT(4.0, h, 1.2), lambda rng: rng.normal(size=T)),
    (lambda h: dist.Exponential(jnp.exp(h)), lambda rng: rng.exponential(size=T)),
    (lambda h: dist.Poisson(jnp.exp(h)), lambda rng: rng.poisson(2, T)),
    (lambda h: dist.Bernoulli(logits=h), lambda rng: rng.integers(2, size=T)),
    (
        lambda h: dist.Categorical(logits=jnp.asarray(h)[..., None] * np.arange(3.0)),
        lambda rng: rng.integers(3, size=T),
    ),
]
AROUND_DATA = [
    contextlib.nullcontext,
    lambda: handlers.scale(scale=0.6),
    lambda: handlers.scale(scale=np.linspace(0.5, 2, T)),
    lambda: handlers.mask(mask=np.arange(T) % 3 > 0),
]
Pair = collections.namedtuple("Pair", ["second", "first"])


@dataclasses.dataclass
class Line:
    values: np.ndarray

    def __call__(self):
        return self.values


def in_a_large_table(u):
    """JAX keeps constants of over 1 KiB out of a program's text."""
    table = np.concatenate([np.ones(400), u])
    return lambda: jnp.asarray(table)[400:]


# How a covariate is handed over, and how the model gets it back.
ARGUMENTS = [
    (lambda u: u, lambda a: a),
    (jnp.asarray, lambda a: a),
    (lambda u: 1.7e9 + 40 * u, lambda a: (a - 1.7e9) / 40),
    (lambda u: 2**40 + np.round(8 * u).astype(np.int64), lambda a: (a - 2**40) / 8),
    (lambda u: {"z": u, "a": -u}, lambda a: next(iter(a.values()))),
    (lambda u: Pair(u, u + 1), lambda a: a.second),
    (lambda u: pd.Series(u, list("dcba")), lambda a: a.sort_index().to_numpy()),
    (lambda u: pd.DataFrame({"u": u}), lambda a: a["u"].values),
    (lambda u: np.ma.masked_less(u, 0), lambda a: a.filled(0.5)),
    (lambda u: u.tolist(), lambda a: np.array(a)),
    (lambda u: float(u[0]), lambda a: a * np.arange(T) if isinstance(a, float) else np.zeros(T)),
    (Line, lambda a: a()),
    (in_a_large_table, lambda a: a()),
    (lambda u: jax.jit(Line(u).__call__), lambda a: a()),
    (lambda u: jax.jit(in_a_large_table(u)), lambda a: a()),
]


def squashed(value):
    return jnp.tanh(jnp.sum(jnp.asarray(value, float) * (1 + np.arange(np.size(value))).reshape(np.shape(value))) / 3)


class RandomModel:
    """Static latents, a plate of data, a scan and a last factor; ``seed`` also picks the kind of argument."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        pack, self.unpack = ARGUMENTS[seed % len(ARGUMENTS)]
        self.latents = [LATENTS[i] for i in rng.integers(len(LATENTS), size=3)]
        (self.static, first), (self.dynamic, second) = (
            OBSERVATIONS[i] for i in rng.integers(len(OBSERVATIONS), size=2)
        )
        self.args = (pack(rng.normal(size=T)), first(rng), second(rng))
        self.other_args = (pack(rng.normal(size=T)), first(rng), second(rng))
        self.reverse, self.conditioned, self.branches, self.scoped, self.plated = rng.random(5) < (0.3, *[0.5] * 4)
        self.on_data, self.scale_on_latents = AROUND_DATA[rng.integers(4)], rng.choice([None, None, 1.7])

    def __call__(self, argument, y, series):
        u = self.unpack(argument)
        with handlers.scope(prefix="top") if self.scoped else contextlib.nullcontext():
            h = squashed(numpyro.sample("a", self.latents[0](numpyro.param("shift", 0.1))))
        with numpyro.plate("groups", 2) if self.plated else contextlib.nullcontext():
            h = squashed(numpyro.sample("b", self.latents[1](h)))
        with numpyro.plate("rows", T), self.on_data():
            numpyro.sample("y", self.static(h + 0.3 * u), obs=y)

        def step(h, inputs):
            def branch(root):
                return lambda h: squashed(numpyro.sample("x", self.latents[2](0.5 * root(h))))

            if self.branches:  # each branch is NaN where the other is taken
                h = cond(h > 0, branch(jnp.sqrt), branch(lambda h: -jnp.sqrt(-h)), h)
            else:
                h = branch(jnp.sin)(h)
            numpyro.sample("series", self.dynamic(h + 0.2 * inputs[0]), obs=inputs[1])
            return h, None

        data = {"series": jnp.asarray(series)} if self.conditioned else {}
        around = handlers.scale(scale=self.scale_on_latents) if self.scale_on_latents else contextlib.nullcontext()
        with handlers.condition(data=data), around:
            h, _ = scan(step, h, (jnp.asarray(u), None if self.conditioned else series), reverse=bool(self.reverse))
        numpyro.factor("end", -(h**2))


def numpyro_densities(model, args, samples):
    """For each draw, the log joint density, and the log-density of drawing its latents."""

    def one(draw):
        joint, trace = log_density(model, args, {}, draw)
        return joint, sum(trace[name]["fn"].log_prob(trace[name]["value"]).sum() for name in draw)

    return np.asarray(jax.jit(jax.vmap(one))(samples))


def assert_close(ours, theirs):
    assert np.isfinite(theirs).all()
    np.testing.assert_allclose(ours, theirs, rtol=2e-4, atol=2e-3)


def check_against_numpyro(seed):
    model = RandomModel(seed)
    closed, other = (functools.partial(model, *args) for args in (model.args, model.other_args))

    sampler = ng.ImportanceSampler(model, num_samples=DRAWS)
    sampler.run(KEY, *model.other_args)  # nothing of this call may stay in the next
    result = sampler.run(KEY, *model.args)
    joint, prior = numpyro_densities(model, model.args, result.samples)
    assert_close(result.log_weights, joint - prior)
    assert_close(ng.ImportanceSampler(closed, num_samples=DRAWS).run(KEY).log_weights, result.log_weights)

    ratio = numpyro_densities(other, (), result.samples)[0] - joint
    assert_close(ng.reweight(result.samples, closed, other).log_weights, ratio)

    if not model.reverse:
        options = {"num_particles": DRAWS, "keep_paths": True, "criterion": ng.Criterion(threshold=0)}
        sampler = ng.ParticleFilter(model, **options)
        sampler.run(KEY, *model.other_args)
        filtered = sampler.run(KEY, *model.args)
        assert_close(filtered.log_weights, np.subtract(*numpyro_densities(model, model.args, filtered.samples)))

    # What tempering moves on, with its gradient.
    target = Unconstrained(Program(model, model.args, {}, {}), KEY)
    sites = jax.jit(target.enter)(KEY, 0, {}).unconstrained

    def ours(sites):
        record = target.record_at(jax.flatten_util.ravel_pytree(sites)[0])
        return total(record.log_densities()) + total(record.log_jacobian)

    def theirs(sites):
        if model.scale_on_latents is None and not model.branches:
            return -potential_energy(closed, (), {}, sites)
        # potential_energy would scale the Jacobian too; for a cond in a scan, it adds that of all steps at each.
        record = target.record_at(jax.flatten_util.ravel_pytree(sites)[0])
        return log_density(closed, (), {}, record.values)[0] + total(record.log_jacobian)

    jax.tree.map(assert_close, *jax.jit(lambda x: [jax.value_and_grad(f)(x) for f in (ours, theirs)])(sites))
