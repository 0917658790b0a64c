"""Small versions of the paper's studies, against its tables and independent programs."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats

import numpyro_gess as ng
from numpyro_gess.__main__ import main
from numpyro_gess.experiments import gaussian, models, simplex, theoretical_ess, volatility
from numpyro_gess.experiments.datasets import NILE
from numpyro_gess.experiments.workspace import Workspace
from tests.helpers import KEY, assert_evidence, assert_mean

HERE = Path(__file__).parent
TABLE_5_MEASURES = ["inv_max", "kish", "sqrt", "l1", "gini", "perplexity"]
TABLE_5 = {
    "mean": [
        [0.2356, 0.5194, 0.7902, 0.6371, 0.5117, 0.6655],
        [0.1776, 0.5057, 0.7868, 0.6326, 0.5020, 0.6568],
        [0.1366, 0.5013, 0.7858, 0.6324, 0.5007, 0.6558],
        [0.1121, 0.5005, 0.7856, 0.6322, 0.5002, 0.6554],
    ],
    "std": [
        [0.0517, 0.0622, 0.0324, 0.0345, 0.0410, 0.0492],
        [0.0336, 0.0341, 0.0168, 0.0171, 0.0204, 0.0248],
        [0.0213, 0.0158, 0.0077, 0.0077, 0.0091, 0.0111],
        [0.0145, 0.0071, 0.0034, 0.0034, 0.0040, 0.0050],
    ],
}


def test_table_5(tmp_path):
    assert main(["reproduce", "simplex", "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "simplex.csv").set_index(["n", "measure"]).unstack()
    for name, printed in TABLE_5.items():
        ours, error = (table[column][TABLE_5_MEASURES].to_numpy() for column in (name, f"{name}_se"))
        # The paper's 2,000 runs are as noisy as ours, and it prints four decimals.
        assert np.all(np.abs(ours - printed) < 4 * np.sqrt(2) * error + 5e-5) and error.max() < 0.002


@pytest.mark.parametrize("name", simplex.PAIR_DENSITIES)
def test_densities_of_figure_1(name):
    density = simplex.PAIR_DENSITIES[name]
    assert integrate.quad(density, 1, 2)[0] == pytest.approx(1)
    values = 2 * simplex.simulate(np.random.default_rng(0), 2, 50_000, [name])[name]
    assert_mean(values < 1.6, integrate.quad(density, 1, 1.6)[0], max_se=0.003)


@pytest.mark.parametrize(
    ("n", "mean", "expected"),
    [
        (5, 0.5, [0.736, 0.699, 0.850, 0.627, 0.784, 0.954, 0.827, 0.913]),
        (5, 1.5, [0.430, 0.224, 0.516, 0.386, 0.502, 0.740, 0.575, 0.618]),
        (1000, 0.3, [0.838, 0.837, 0.914, 0.398, 0.832, 0.978, 0.881, 0.956]),
        (1000, 1.0, [0.189, 0.189, 0.378, 0.068, 0.481, 0.780, 0.618, 0.608]),
    ],
)
@pytest.mark.slow
def test_section_6_2(n, mean, expected):
    row = gaussian.simulate(KEY, n, mean, 1.0, 40_000)
    for name, value in zip(
        ["ess_var", "ess_mse", "kish", "inv_max", "gini", "sqrt", "l1", "perplexity"], expected, strict=True
    ):
        error = row.get(f"{name}_se", row["largest_gess_se"])
        assert abs(row[name] - value) < 4 * np.sqrt(2) * error + 5e-4 and error < 0.02 * value, name


@pytest.mark.slow
def test_theoretical_ess_for_any_target():
    target, proposal, reference = dist.Gamma(3.0, 1.0), dist.Exponential(0.25), stats.gamma(3)
    centre = reference.expect(np.log)
    variance = reference.expect(lambda x: (np.log(x) - centre) ** 2)
    inflated = reference.expect(lambda x: (np.log(x) - centre) ** 2 * reference.pdf(x) * 4 * np.exp(x / 4), ub=60)
    options = {"num_samples": 500, "num_replicates": 20_000, "measures": "kish"}
    by_density = theoretical_ess(
        KEY, lambda x: 2 * jnp.log(x) - x, proposal, jnp.log, moments=(centre, variance), **options
    )
    for result in (theoretical_ess(KEY, target, proposal, jnp.log, **options), by_density):
        assert abs(result.ess_mse - 500 * variance / inflated) < 4.5 * result.ess_mse_se < 40


def test_exact_filters():
    assert models.kalman(NILE, 1, 1e7, 1469.1, 15099)[0] == pytest.approx(-641.5856, abs=1e-4)
    (y,), _ = models.simulate_volatility(KEY, 30)
    log_evidence, means = models.exact_volatility(y)
    assert log_evidence == pytest.approx(models.exact_volatility(y, 0.1)[0], abs=1e-8)
    result = ng.ParticleFilter(models.volatility, num_particles=20_000, num_runs=30).run(KEY, y)
    assert_evidence(result, log_evidence)
    assert_mean(result.filtered_mean["x"], means["x"], max_se=0.02)
    (y,), _ = models.simulate_ten_dimensional(KEY, 3)
    result = ng.ParticleFilter(models.ten_dimensional, num_particles=5000, num_runs=50).run(KEY, y)
    assert_evidence(result, models.exact_ten_dimensional(y)[0])


@pytest.mark.slow
def test_volatility_against_an_independent_program(tmp_path, monkeypatch):
    papers_part = volatility._parts(False)[:1]
    monkeypatch.setattr(volatility, "_parts", lambda full: papers_part)
    assert (
        main(["reproduce", "volatility", "--out", str(tmp_path), "--runs", "24", "--thresholds", "0.005,0.05,0.5"]) == 0
    )
    ours, reference = pd.read_csv(tmp_path / "volatility.csv"), pd.read_csv(HERE / "volatility_reference.csv")
    assert list(ours) == list(reference)
    both = ours.merge(reference, on=["measure", "threshold"], suffixes=("", "_reference"))
    assert len(both) == 6 and (tmp_path / "volatility.png").exists()
    for name in ("resampling_rate", "mse"):
        error = np.hypot(both[f"{name}_se"], both[f"{name}_se_reference"])
        assert np.all(np.abs(both[name] - both[f"{name}_reference"]) < 4.5 * error + 5e-5)
        assert np.all(error < 0.012 * both[name])


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_numbers(tmp_path, capsys):
    command = ["reproduce", "gaussian", "--runs", "40", "--out"]
    killed, whole = tmp_path / "killed", tmp_path / "whole"
    with subprocess.Popen(
        [sys.executable, "-m", "numpyro_gess", *command, killed], stderr=subprocess.DEVNULL
    ) as process:
        while len(list(killed.rglob("*.npz"))) < 30 and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGKILL)
    assert process.returncode == -signal.SIGKILL and not (killed / "gaussian.csv").exists()
    finished = {path: path.stat().st_mtime_ns for path in killed.rglob("*.npz")}
    assert main([*command, str(killed)]) == main([*command, str(whole)]) == 0
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    xr.testing.assert_identical(xr.load_dataset(killed / "gaussian.nc"), xr.load_dataset(whole / "gaussian.nc"))
    assert main([*command, str(killed), "--seed", "1"]) == 1
    assert "other settings (seed)" in capsys.readouterr().err


def test_checkpoints_of_format_1(tmp_path):
    folder = tmp_path / "checkpoints" / "study"
    folder.mkdir(parents=True)
    np.savez(folder / "part-00000.npz", _header='{"format": 1, "settings": {"seed": 3, "x64": false}}', score=[1.5])
    units = Workspace(tmp_path, "study", {"seed": 3}).units("part", 2, lambda missing: [{"score": np.array(missing)}])
    assert [unit["score"].tolist() for unit in units] == [[1.5], [1]]
    (folder / "part-00001.npz").write_bytes(b"PK")
    with pytest.raises(ValueError, match=r"part-00001.npz is damaged"):
        Workspace(tmp_path, "study", {"seed": 3})


def test_a_resume_reads_each_checkpoint_once(tmp_path, monkeypatch):
    def compute(missing):
        return [{"index": np.array(index)} for index in missing]

    Workspace(tmp_path, "study", {}).units("part", 2, compute)
    read, load = [], np.load
    monkeypatch.setattr(np, "load", lambda path: read.append(path) or load(path))
    units = Workspace(tmp_path, "study", {}).units("part", 3, compute)
    assert [unit["index"] for unit in units] == [0, 1, 2] and len(read) == 3


@pytest.mark.parametrize("study", [simplex, gaussian, volatility])
@pytest.mark.parametrize("runs", [0, 1])
def test_too_few_runs_are_refused_before_any_work(study, runs, tmp_path):
    with pytest.raises(ValueError, match="--runs must be at least 2"):
        study.reproduce(tmp_path, runs=runs)
    assert not list(tmp_path.iterdir())
