"""Runs that the host drives: the same numbers as under jit, Ctrl-C, checkpoints, and the bar."""

import copy
import pickle
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import export

import numpyro_gess as ng
from benchmarks.problems.tuning import learning
from numpyro_gess._common import enable_x64
from numpyro_gess.infer.runtime import cores
from numpyro_gess.infer.runtime.driving import checkpoints, identity, segments
from numpyro_gess.infer.runtime.driving.progress import Bar
from tests.helpers import KEY, counting_compilations
from tests.infer import linear

Y = learning.level_data(30)


def shifted(y, scale=0.1):
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, 30).expand([3])), scale), obs=y)


class Walk:
    def calibrate(self, positions, log_weights, tuning):
        return positions.std(0)

    def propose(self, key, position, log_density, tuning):
        return position + tuning * jax.random.normal(key, position.shape), 0.0


SAMPLERS = {
    "importance": (ng.ImportanceSampler(shifted, num_samples=90, batch_size=20, num_runs=2), np.ones(3)),
    "filter": (ng.ParticleFilter(linear.model, num_particles=40, num_runs=3), linear.GAPPY),
    "tempering": (ng.TemperedSMC(shifted, num_particles=60, move=Walk(), num_moves=4), np.ones(3)),
    "SMC2": (ng.SMC2(learning.level, num_particles=40, num_state_particles=16, num_runs=2), Y[:8]),
}


def cases(*names):
    return [pytest.param(name, marks=[pytest.mark.compiles] * (name in ("tempering", "SMC2"))) for name in names]


def assert_same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.fixture
def step_by_step(monkeypatch):
    """Each segment takes one step, and writes a checkpoint."""
    monkeypatch.setattr(segments, "_SECONDS", 1e-9)
    monkeypatch.setattr(checkpoints, "_FEWEST_SECONDS", 0)
    monkeypatch.setattr(checkpoints, "_WORK_PER_WRITE", 0)


def interrupt_after(monkeypatch, count):
    """Returns the shares that the bar was given."""
    shares = []

    def reach(bar, share):
        shares.append(share)
        if len(shares) == count:
            raise KeyboardInterrupt

    monkeypatch.setattr(Bar, "reach", reach)
    return shares


@pytest.mark.parametrize("name", cases(*SAMPLERS))
def test_segments_of_any_length_give_the_numbers_of_one_program(name, request):
    sampler, data = SAMPLERS[name]
    whole = sampler.run(KEY, data)
    request.getfixturevalue("step_by_step")
    sampler.run(KEY, data)
    assert_same(sampler.run(KEY, data), whole)
    traced = jax.jit(lambda key: sampler.run(key, data).log_evidence)
    np.testing.assert_allclose(traced(KEY), whole.log_evidence, rtol=1e-4)
    text = export.export(traced, platforms=["cuda"])(KEY).mlir_module()
    assert "callback" not in text
    assert all(
        "HIGHEST" in line
        for line in text.splitlines()
        if "dot_general" in line and "loc(" in line[20:] and "f32" in line
    )


@pytest.mark.compiles
def test_the_default_moves_and_pmmh_lower_for_cuda():
    kernel = ng.PMMH(learning.level, num_particles=10)
    for program in (
        lambda key: ng.TemperedSMC(shifted, num_particles=200).run(key, np.ones(3)).log_evidence,
        lambda key: kernel.init(key, 10, None, (Y,), {}).position,
    ):
        assert export.export(jax.jit(program), platforms=["cuda"])(KEY).platforms == ("cuda",)


@pytest.mark.parametrize("name", cases("tempering", "SMC2"))
def test_an_interrupted_run_resumes_and_other_runs_are_refused(name, tmp_path, monkeypatch, step_by_step):
    plain, data = SAMPLERS[name]
    monkeypatch.setattr(cores, "available", lambda: 1)
    sampler, all_steps = replace(plain, checkpoint=tmp_path / "run"), interrupt_after(monkeypatch, 0)
    whole = sampler.run(KEY, data)
    sampler.checkpoint.unlink()
    for _ in range(2):
        interrupt_after(monkeypatch, 4)
        with pytest.raises(KeyboardInterrupt):
            sampler.run(KEY, data)
    rest = interrupt_after(monkeypatch, 0)
    assert_same(sampler.run(KEY, data), whole)
    assert len(rest) == len(all_steps) - 6 and 0.25 < all_steps[len(all_steps) // 2] < 0.75
    kept = sampler.checkpoint.read_bytes()
    for other, key, y, cause in [
        (sampler, KEY, data + 1, "the model's arguments"),
        (sampler, jax.random.key(99), data, "the key"),
        (replace(sampler, criterion=ng.Criterion("kish", 0.4)), KEY, data, "criterion"),
    ]:
        with pytest.raises(ValueError, match=f"other values of {cause}"):
            other.run(key, y)
    assert sampler.checkpoint.read_bytes() == kept and [*tmp_path.iterdir()] == [sampler.checkpoint]


@pytest.mark.compiles
def test_a_checkpoint_knows_what_the_model_closes_over(tmp_path):
    def capped():
        numpyro.sample("y", dist.Normal(jnp.minimum(numpyro.sample("mu", dist.Normal(0, 5)), cap)), obs=3.0)

    sampler, cap = replace(SAMPLERS["tempering"][0], model=capped, checkpoint=tmp_path / "run"), 10
    sampler.run(KEY)
    cap = 3.4
    with pytest.raises(ValueError, match="another model or other data"):
        sampler.run(KEY)


def test_a_checkpoint_knows_the_numbers_that_a_move_holds():
    class Walk:
        def __init__(self, size):
            self.size = size

    one, same, other = (identity.of_call("", {"move": Walk(size)}, KEY, (), {}, None) for size in (1.0, 1.0, 0.05))
    assert one == same != other


def test_what_is_no_checkpoint_is_left_alone(tmp_path):
    sampler, data = SAMPLERS["tempering"]
    (tmp_path / "notes").write_text("mine")
    np.savez(tmp_path / "later.npz", header='{"gess_checkpoint": 2}')
    for name, cause in {"notes": "not a whole checkpoint", "later.npz": "format 2", "no/folder": "missing"}.items():
        with pytest.raises((ValueError, FileNotFoundError), match=cause):
            replace(sampler, checkpoint=tmp_path / name).run(KEY, data)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(replace(sampler, checkpoint=tmp_path / "run").run)(KEY, data)
    assert (tmp_path / "notes").read_text() == "mine"


KILLED = """
import sys, jax, numpyro_gess as ng
from benchmarks.problems.tuning import learning
from numpyro_gess.infer.runtime.driving import checkpoints, segments
segments._SECONDS = checkpoints._FEWEST_SECONDS = 0.01
jax.config.update("jax_compilation_cache_dir", sys.argv[1] + "/cache")
sampler = ng.SMC2(learning.level, num_particles=200, num_state_particles=64, num_runs=2, checkpoint=sys.argv[2])
print(sampler.run(jax.random.key(0), learning.level_data(60)).log_evidence.tolist())
"""


@pytest.mark.compiles
def test_a_run_that_is_killed_three_times_ends_as_an_unbroken_one(tmp_path):
    def command(name):
        return {"args": [sys.executable, "-c", KILLED, tmp_path, tmp_path / name], "cwd": Path(__file__).parents[2]}

    def written():
        return (tmp_path / "killed").stat().st_mtime_ns if (tmp_path / "killed").exists() else None

    unbroken = subprocess.check_output(**command("unbroken"))
    for _ in range(3):
        before = written()
        with subprocess.Popen(**command("killed")) as process:
            while written() == before and process.poll() is None:
                time.sleep(0.005)
            process.kill()
        assert process.returncode == -signal.SIGKILL
    assert subprocess.check_output(**command("killed")) == unbroken


def test_an_interrupt_stops_the_other_threads(monkeypatch, step_by_step):
    monkeypatch.setattr(cores, "available", lambda: 2)
    sampler, shares = ng.ParticleFilter(linear.model, num_particles=5, num_runs=2), interrupt_after(monkeypatch, 5)
    with pytest.raises(KeyboardInterrupt):
        sampler.run(KEY, np.zeros(100_000))
    time.sleep(0.2)
    count = len(shares)
    time.sleep(0.2)
    assert len(shares) == count < 50_000


def test_the_bar_says_what_it_does_and_ends_only_with_the_run(capsys):
    with Bar(True, "task") as bar:
        bar.say("compiling")
        bar.reach(1)
        assert "compiling" in (text := capsys.readouterr().err) and "100%" not in text
    assert "100%" in capsys.readouterr().err
    with pytest.raises(KeyboardInterrupt), Bar(True, "task") as bar:
        bar.say("")
        raise KeyboardInterrupt
    assert "stopped" in (text := capsys.readouterr().err) and "100%" not in text
    for setting in (None, False):
        with Bar(setting, "task") as bar:
            bar.say("compiling")
    assert not capsys.readouterr().err


def test_a_used_sampler_pickles():
    sampler, data = SAMPLERS["importance"]
    result = sampler.run(KEY, data)
    for clone in (pickle.loads(pickle.dumps(sampler)), copy.deepcopy(sampler)):
        assert_same(clone.run(KEY, data), result)


def test_a_forecast_after_each_extend_traces_nothing():
    sampler = ng.ParticleFilter(linear.model, num_particles=20)
    result = sampler.run(KEY, Y[:3])
    for y in Y[3:8]:
        result = sampler.extend(result, KEY, y[None])
        sampler.forecast(result, KEY, np.full(1, np.nan))
    assert len(sampler._forecaster._simulate._calls) == 1


@pytest.mark.compiles
def test_smc2_takes_chunks_of_one_size_on_one_program():
    sampler, (log_evidence, means, sds) = (
        ng.SMC2(learning.level, num_particles=500, num_state_particles=64),
        learning.level_truth(Y),
    )
    result = sampler.extend(sampler.run(KEY, Y[:15]), KEY, Y[15:18])
    with counting_compilations() as compiled:
        for t in range(18, 30, 3):
            result = sampler.extend(result, jax.random.key(t), Y[t : t + 3])
    assert not compiled
    assert abs(result.log_evidence - log_evidence[-1]) < 4 * result.log_evidence_se < 0.6
    assert result.history.log_evidence_increment.sum() == pytest.approx(float(result.log_evidence), abs=1e-3)
    assert np.all(abs(result.filtered_mean["q"] - means["q"]) < 0.3 * sds["q"])
    np.testing.assert_allclose(result.observed["y"], Y, rtol=1e-6)


def test_another_precision_is_named():
    sampler, data = SAMPLERS["filter"]
    result = sampler.run(KEY, data)
    for go_on in (sampler.extend, sampler.forecast):
        with enable_x64(True), pytest.raises(ValueError, match="precision of float32"):
            go_on(result, KEY, data)


def test_the_memory_check_counts_the_history():
    sampler = ng.ParticleFilter(linear.model, num_particles=10, num_runs=10**6)
    with pytest.raises(MemoryError, match="1,000,000 runs"):
        sampler.run(KEY, np.zeros(10**6))


@pytest.mark.parametrize("name", cases("filter", "tempering", "SMC2"))
def test_jaxs_own_settings_do_no_harm(name):
    sampler, data = SAMPLERS[name]
    with jax.default_prng_impl("rbg"), jax.debug_nans(True):
        assert np.isfinite(replace(sampler).run(jax.random.PRNGKey(0), np.nan_to_num(data)).log_evidence).all()
