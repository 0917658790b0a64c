import functools
import json
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import numpyro_gess as ng
from numpyro_gess.__main__ import main
from numpyro_gess.stats.read import arviz_compat
from tests.helpers import KEY
from tests.infer import conjugate, linear

SAVED = Path(__file__).with_name("saved")


def importance():
    return ng.ImportanceSampler(conjugate.model, num_samples=200).run(KEY)


RESULTS = {
    "importance": importance,
    "reweight": lambda: ng.reweight(
        importance().resample(KEY), conjugate.model, functools.partial(conjugate.model, shape=3.0)
    ),
    "filter": lambda: ng.ParticleFilter(linear.model, num_particles=200, keep_paths=True).run(KEY, linear.GAPPY),
    "tempering": lambda: ng.TemperedSMC(conjugate.model, num_particles=200, num_runs=2).run(KEY),
    "external": lambda: ng.from_samples({"log_weights": np.arange(99.0), "n": np.arange(99) % 5}, -np.arange(99) / 30),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_round_trip(kind, tmp_path, capsys):
    result, path = RESULTS[kind](), str(tmp_path / "result.nc")
    result.to_arviz().to_netcdf(path)
    loaded = az.from_netcdf(path)
    assert loaded.attrs["gess_schema"] == 1
    ours = ng.summary(result, round_to="none")
    pd.testing.assert_frame_equal(ng.summary(loaded, round_to="none"), ours)
    assert ng.gess(loaded, "gini").item() == pytest.approx(float(ng.gess(result, "gini")), rel=1e-5)
    stock = az.summary(loaded, kind="stats", round_to="none")
    assert np.all(np.abs(stock["mean"] - ours["mean"]) < 4.5 * ours["sd"] / np.sqrt(result.log_weights.size))
    assert az.plot_forest(loaded) is not None
    result.print_summary()
    printed = capsys.readouterr().out
    assert main(["summary", path]) == 0 and capsys.readouterr().out == printed


@pytest.mark.parametrize("generation", ["0", "1"])
def test_saved_files_of_schema_1(generation):
    """Each was written under one generation of ArviZ, with the numbers that it gave before saving."""
    data = az.from_netcdf(str(SAVED / f"schema1_arviz{generation}.nc"))
    before = json.loads((SAVED / f"schema1_arviz{generation}.json").read_text())
    table = ng.summary(data, round_to="none")
    for column in before.keys() - {"mcse_mean", "ess_mean"}:  # those came from the scatter of two runs alone
        np.testing.assert_allclose(table[column], before[column], rtol=1e-12)
    np.testing.assert_allclose(table["ess_mean"], (table["sd"] / table["mcse_mean"]) ** 2)
    assert "Log-evidence" in str(ng.diagnose(data)) and " +- " in str(ng.diagnose(data))
    for group in ("posterior", "smc_stats", "filtered_mean", "filtered_sd", "observed_data"):
        assert len(data[group].data_vars) > 0
    assert data["smc_stats"]["resampled"].dtype == bool


def test_names_and_coordinates(tmp_path):
    result = ng.from_samples({"a/b": np.ones((3, 2))}, [0, -1, -2])
    data = result.to_arviz(coords={"side": ["l", "r"]}, dims={"a/b": ["side"]})
    data.to_netcdf(str(tmp_path / "names.nc"))
    assert list(ng.summary(data).index) == ["a.b[l]", "a.b[r]"]
    data.attrs["gess_schema"] = 3
    with pytest.raises(ValueError, match="upgrade"):
        ng.gess(data)
    with pytest.raises(ValueError, match="must start with"):
        ng.from_samples({"x": np.ones(2)}, np.zeros(3))


@pytest.mark.parametrize(
    ("fault", "message"), [("missing", "no such file"), ("cut", "not a whole"), ("bare", "no weights")]
)
def test_bad_files_give_one_line(fault, message, tmp_path, capsys):
    path = tmp_path / "file.nc"
    if fault == "cut":
        path.write_bytes((SAVED / "schema1_arviz1.nc").read_bytes()[:9000])
    if fault == "bare":
        arviz_compat.container({"posterior": xr.Dataset({"x": ("draw", [1.0])})}, {}).to_netcdf(str(path))
    assert main(["summary", str(path)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_command_reads_three_formats_and_takes_its_own_advice(tmp_path, capsys):
    x = np.random.default_rng(0).gamma(3, size=400)
    w = np.stack([np.exp(-x), np.exp(-2 * x)])
    w[:, 0] = np.nan
    dataset = xr.Dataset({"x": ("i", x), "label": ("i", ["a"] * 400), "w": (("beta", "i"), w)}, {"beta": [1, 2]})
    dataset.to_netcdf(tmp_path / "3.nc", engine="scipy")
    dataset.to_netcdf(tmp_path / "4.nc", engine="h5netcdf")
    dataset.to_zarr(tmp_path / "store", zarr_format=2)
    expected = ng.from_samples({"x": x[1:]}, -2 * x[1:])
    table = ng.stats.display.report.as_text(expected).split("\n\n")[1]
    for name in ("3.nc", "4.nc", "store"):
        command = ["summary", str(tmp_path / name)]
        for advice in ("--var-name w", "--sample-dims i", "--coords beta=2", "--nan-policy omit", "--var-names ~label"):
            assert main(command) == 1 and advice.split()[0] in capsys.readouterr().err
            command += advice.split()
        assert main(command) == 0 and "--no-log" in capsys.readouterr().err
        assert main([*command, "--no-log"]) == 0 and capsys.readouterr().out.endswith(f"{table}\n")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_container_in_zarr(tmp_path, capsys):
    result = RESULTS["external"]()
    data = result.to_arviz()
    (data.to_datatree() if arviz_compat.is_legacy() else data).to_zarr(tmp_path / "store")
    result.print_summary()
    printed = capsys.readouterr().out
    assert main(["summary", str(tmp_path / "store")]) == 0
    assert sorted(capsys.readouterr().out.splitlines()) == sorted(printed.splitlines())  # zarr keeps no order
    assert main(["summary", str(tmp_path)]) == 1 and "no zarr store" in capsys.readouterr().err
