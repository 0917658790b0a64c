"""What the package takes for granted of JAX, NumPyro and Linux, though none of them promises it."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental import io_callback
from numpyro import handlers
from numpyro.contrib import funsor
from numpyro.contrib.control_flow import scan
from numpyro.primitives import Messenger

import numpyro_gess as ng
from numpyro_gess.infer.earlier import provenance
from numpyro_gess.infer.model import reader
from numpyro_gess.infer.model.density import enumeration
from numpyro_gess.infer.model.distributions import introspection
from numpyro_gess.infer.model.scan import resuming
from numpyro_gess.infer.model.traced import any_index, bodies_of, trace
from numpyro_gess.infer.runtime import batches, cgroups, cores, memory
from numpyro_gess.infer.runtime.compilation import digests, signature
from tests.helpers import KEY
from tests.infer import linear

TABLE = jnp.arange(5.0)


def equations_in(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for body in bodies_of(equation):
            yield from equations_in(body)


def primitives_of(fn, *args):
    return {equation.primitive.name for equation in equations_in(trace(fn, *args).jaxpr)}


def test_the_callbacks_that_are_known_by_name_exist():
    def calls_back(x):
        return jax.pure_callback(abs, x, x), io_callback(abs, x, x)

    assert primitives_of(calls_back, jnp.ones(3)) == set(digests.CALLBACKS)


def test_the_primitives_that_are_known_by_name_exist():
    def everything(x, i):
        grid = jnp.stack([x, x]).reshape(2, 1, 3).squeeze(1).T[::-1][:2]
        reduced = grid.max() + grid.min() + grid.sum()
        plain = -(jnp.exp(jnp.log(jnp.sqrt(abs(x)))) ** 2) * x**x / jax.device_put(x).copy() - i.astype(float)
        return reduced, plain, x[i], x[jnp.array([i, i])], jnp.concatenate([x, x]), jnp.broadcast_to(x, (2, 3))

    known = {*signature._IN_NUMPY, *signature._REARRANGEMENTS, *resuming._LOOKUPS, *resuming._RESHAPING, "select_n"}
    assert known - primitives_of(everything, jnp.ones(3), any_index()) == set()


@pytest.mark.parametrize(
    ("look_up", "end"),
    [
        (lambda t: TABLE[t], 5),
        (lambda t: TABLE[t - 2], 7),
        (lambda t: jnp.take(TABLE, t), 5),
        (lambda t: jnp.stack([TABLE, TABLE])[:, t], 5),
        (lambda t: jax.lax.dynamic_index_in_dim(TABLE, t), 5),
        (lambda t: jax.jit(lambda t: TABLE[t])(t), 5),
        (lambda t: TABLE[jax.jit(lambda t: t - 1)(t)], 6),
    ],
)
def test_a_look_up_by_a_count_is_recognised(look_up, end):
    jaxpr = trace(look_up, any_index()).jaxpr
    assert list(resuming._ends_of_lookups(jaxpr, {id(jaxpr.invars[0]): 0})) == [end]


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_a_trace_is_split_into_a_program_and_its_constants():
    traced = trace(lambda x: x * TABLE, 1.0)
    assert len(traced.constants) == len(traced.jaxpr.constvars) == len(traced.jaxpr.invars) == 1
    np.testing.assert_array_equal(traced.with_constants([TABLE + 1], 2.0), 2 * TABLE + 2)


@pytest.mark.filterwarnings("error::DeprecationWarning")
@pytest.mark.parametrize(
    "around",
    [
        jax.jit,
        jax.checkpoint,
        lambda fn: lambda x: jax.lax.cond(x > 0, fn, abs, x),
        lambda fn: lambda x: jax.lax.while_loop(lambda x: x < 1, fn, x),
        lambda fn: lambda x: jax.lax.scan(lambda x, _: (fn(x), None), x, length=3)[0],
    ],
)
def test_the_programs_inside_an_equation_are_found(around):
    traced = trace(around(lambda x: jnp.cos(x * jnp.arange(1000)).sum()), jnp.ones(()))
    assert "cos" in {equation.primitive.name for equation in equations_in(traced.jaxpr)}
    assert batches.fitting_size(traced) < batches._BYTES_AT_A_TIME / 4000


def test_a_gradient_is_charged_for_every_step_of_a_scan():
    traced = trace(lambda x: jax.lax.scan(lambda x, _: (jnp.cos(x), None), x, length=100)[0], jnp.ones(1000))
    assert batches.fitting_size(traced) > 40 * batches.fitting_size(traced, for_gradient=True)


def test_the_call_stack_tells_who_asks_for_a_key():
    askers = []

    class Asked(Messenger):
        def process_message(self, msg):
            if msg["type"] == "prng_key":
                asker, site = reader._handler_asking_for_a_key()
                askers.append((type(asker), site))
                msg["value"] = KEY

    with Asked():
        numpyro.prng_key()
        with handlers.block():
            numpyro.sample("hidden", dist.Normal())
    assert askers == [(type(None), None), (handlers.block, "hidden")]


@pytest.mark.parametrize(("history", "unrolled"), [(1, 1), (2, 3)])
def test_numpyro_marks_the_steps_of_an_enumerated_scan(history, unrolled):
    seen = []

    class Watcher(Messenger):
        def process_message(self, msg):
            if msg["type"] == "sample":
                seen.append((msg["name"], "_scan_current_index" in msg["infer"]))

    def model():
        numpyro.sample("outside", dist.Normal(), obs=0.3)
        scan(lambda _, t: (numpyro.sample("k", dist.Bernoulli(0.3)), None), 0, jnp.arange(6), history=history)

    jax.eval_shape(lambda: funsor.log_density(Watcher(funsor.enum(funsor.config_enumerate(model), -1)), (), {}, {})[0])
    steps = [(enumeration._EARLIER * count + "k", True) for count in range(unrolled, -1, -1)]
    assert seen == [("outside", False), *steps]


def test_numpyro_keeps_a_mask_where_it_is_looked_for():
    assert introspection.mask_of(dist.Normal().mask(False)) is False
    assert introspection.mask_of(dist.Normal().mask(np.array([True, False]))).tolist() == [True, False]


def test_numpyro_words_an_invalid_parameter_as_expected():
    with pytest.raises(ValueError, match="an argument of its own"), resuming.explaining_invalid_priors():
        dist.Normal(0.0, np.nan)


def with_parameters(y):
    start = numpyro.sample("start", dist.MultivariateNormal(jnp.zeros(2), jnp.eye(2)))
    scan(linear.step, start.sum() * numpyro.sample("scale", dist.HalfNormal()), y)


def one_step_of_pmmh(key, y):
    kernel = ng.PMMH(with_parameters, num_particles=10)
    return kernel.sample(kernel.init(key, 10, None, (y,), {}), (y,), {})


@pytest.mark.parametrize(
    "run",
    [
        ng.TemperedSMC(with_parameters, num_particles=100).run,
        pytest.param(
            ng.SMC2(with_parameters, num_particles=100, num_state_particles=10).run, marks=pytest.mark.compiles
        ),
        pytest.param(one_step_of_pmmh, marks=pytest.mark.compiles),
    ],
)
def test_matrices_are_multiplied_in_full_precision(run):
    """A GPU would keep 10 bits by default, so that a proposal's map and its inverse disagree."""
    equations = equations_in(trace(run, KEY, jnp.asarray(linear.Y)).jaxpr)
    precisions = {equation.params["precision"] for equation in equations if equation.primitive.name == "dot_general"}
    assert precisions == {(jax.lax.Precision.HIGHEST,) * 2}


GIB, UNLIMITED = 2**30, 2**63 - 4096
MACHINES = {  # the process's groups, the files under the mount point, and the limits on memory and cores
    "version 2 in a container": ("0::/", {"memory.max": GIB, "cpu.max": "150000 100000"}, GIB, 1.5),
    "version 2 without limits": ("0::/a", {"a/memory.max": "max", "a/cpu.max": "max 100000"}, math.inf, math.inf),
    "version 2, limited above its own group": (
        "0::/slurm/job/step",
        {"slurm/memory.max": 9 * GIB, "slurm/job/memory.max": GIB, "slurm/job/step/memory.max": "max"}
        | {"slurm/cpu.max": "50000 100000", "slurm/other/memory.max": 5},
        GIB,
        0.5,
    ),
    "version 1, nested": (
        "5:memory:/job/step\n3:cpu,cpuacct:/job\n2:cpuset:/other\n0::/",
        {"memory/memory.limit_in_bytes": UNLIMITED, "memory/job/memory.limit_in_bytes": GIB}
        | {"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100000}
        | {"cpu,cpuacct/job/cpu.cfs_quota_us": 150000, "cpu,cpuacct/job/cpu.cfs_period_us": 50000},
        GIB,
        3,
    ),
    "version 1, told its path on the host": (
        "5:memory:/docker/1f",
        {"memory/memory.limit_in_bytes": GIB},
        GIB,
        math.inf,
    ),
    "no control groups": (None, {}, math.inf, math.inf),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_the_limits_of_control_groups_are_found(machine, tmp_path, monkeypatch):
    membership, files, num_bytes, num_cores = MACHINES[machine]
    for name, content in ({**files, "membership": membership} if membership else {}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert (cgroups.memory_limit(), cgroups.cpu_limit()) == (num_bytes, num_cores)
    assert cores.available() == math.ceil(min(num_cores, 64))
    require = partial(memory.require_memory, 0.6 * GIB, "the draws", "use fewer")
    if num_bytes == GIB:
        with pytest.raises(MemoryError, match="there are 1 GiB"):
            require()
    else:
        require()


def test_an_mcmc_keeps_the_arguments_of_its_last_run():
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(lambda m, s: numpyro.sample("x", dist.Normal(m, s))),
        num_warmup=0,
        num_samples=1,
        progress_bar=False,
    )
    mcmc.run(KEY, 3.0, s=2.0)
    bound = provenance.model_of(mcmc)
    assert (bound.args, bound.keywords) == ((3.0,), {"s": 2.0}) and "diverging" in mcmc.get_extra_fields()
