"""Saving a result, and going on from the file."""

import subprocess
import sys
from collections import namedtuple
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import arviz as az
import h5netcdf
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan

import numpyro_gess as ng
from numpyro_gess.infer.model.traced import Leaves, restructured
from numpyro_gess.infer.storage.skeleton import put_together, taken_apart
from tests.helpers import KEY
from tests.released import models

TESTS = Path(__file__).parents[1]
Y = np.array([0.3, np.nan, 1.4, 0.9, -0.2, 0.6])


class Trend(NamedTuple):
    slope: float
    level: float


def trend(y, link=lambda x: x):
    def step(old, y_t):
        new = Trend(0.5 * old.slope, numpyro.sample("a/level", dist.Normal(old.level + old.slope)))
        numpyro.sample("y", dist.Normal(link(numpyro.deterministic("state", new).level)), obs=y_t)
        return new, None

    scan(step, Trend(1.0, 0.0), y)


def assert_same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def reloaded(result, folder):
    result.save(folder / "fit.nc")
    return ng.load(folder / "fit.nc")


@pytest.mark.parametrize("options", [{}, pytest.param({"num_runs": 2, "keep_paths": True}, marks=pytest.mark.compiles)])
def test_a_filter_goes_on_from_its_file(tmp_path, options):
    sampler = ng.ParticleFilter(trend, num_particles=50, **options)
    result = sampler.run(KEY, Y[:4])
    loaded = reloaded(result, tmp_path)
    assert_same(loaded, result)
    assert_same(sampler.extend(loaded, KEY, Y[4:]), sampler.extend(result, KEY, Y[4:]))
    assert_same(*(sampler.forecast(x, KEY, np.full(2, np.nan)) for x in (loaded, result)))
    assert str(ng.diagnose(az.from_netcdf(tmp_path / "fit.nc"))) == str(ng.diagnose(result)).replace("a/", "a.")


@pytest.mark.compiles
def test_smc2_goes_on_in_a_new_process(tmp_path):
    sampler = models.FILTERS["SMC2"]
    result = sampler.run(KEY, models.Y[:4])
    assert_same(reloaded(result, tmp_path), result)
    program = (
        "import sys, numpyro_gess as ng; from tests.helpers import KEY; from tests.released import models\n"
        "models.FILTERS['SMC2'].extend(ng.load(sys.argv[1]), KEY, models.Y[4:]).save(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "fit.nc"], check=True, cwd=TESTS.parent)
    assert_same(ng.load(tmp_path / "fit.nc"), sampler.extend(result, KEY, models.Y[4:]))


def test_the_file_names_no_type_and_holds_the_draws_once(tmp_path):
    result = ng.from_samples({"x": np.arange(5000.0)}, np.linspace(-1, 1, 5000), dependence="serial")
    loaded = reloaded(result, tmp_path)
    assert (loaded.dependence, loaded.samples["x"].dtype) == ("serial", np.float64)
    with h5netcdf.File(tmp_path / "fit.nc") as file:
        assert "samples.x" not in file["result"].variables
        assert b"numpyro_gess" not in file["result"]["skeleton"][...].tobytes()


def test_arguments_of_all_ordinary_kinds_survive():
    dates = pd.date_range("2020-01-01", periods=3)
    frame = pd.DataFrame({"y": [1.5, np.nan, 2], 7: ["a", "b", "c"]}, dates)
    given = frame, np.ma.masked_equal([1, 2], 2), {3: (None, "é", np.nan)}, np.zeros((0, 2)), np.array([1j]), KEY, len
    arrays = []
    skeleton = taken_apart(given, "", lambda name, values: arrays.append(values) or len(arrays) - 1)
    table, masked, nest, empty, complex_, key, function = put_together(skeleton, arrays.__getitem__, dict)
    pd.testing.assert_frame_equal(table, frame, check_freq=False)
    assert (masked.tolist(), str(nest), empty.shape, complex_) == ([1, None], str(given[2]), (0, 2), 1j)
    assert key == KEY and function is ...


@pytest.mark.parametrize("path", sorted(TESTS.glob("*/**/*.nc")), ids=lambda path: path.stem)
def test_released_files_load_as_far_as_they_go(path):
    result, data = ng.load(path), az.from_netcdf(str(path))
    pd.testing.assert_frame_equal(*(pd.DataFrame(ng.summary(x, round_to="none")) for x in (result, data)))
    assert ng.diagnose(result).verdict == ng.diagnose(data).verdict
    assert result.resample(KEY).keys() == result.samples.keys()
    if isinstance(result, ng.FilterResult):
        with pytest.raises(ValueError, match=r"result\.save keeps"):
            ng.ParticleFilter(trend, num_particles=5).forecast(result, KEY, Y)


def test_a_failed_save_keeps_the_old_file_and_other_files_are_named(tmp_path):
    result = ng.from_samples({"x": np.arange(50.0)}, np.zeros(50))
    result.save(path := tmp_path / "fit.nc")
    with pytest.raises((ValueError, TypeError)):
        replace(result, samples={"x": np.array([object()] * 50)}).save(path)
    assert [*tmp_path.iterdir()] == [path] and ng.load(path).samples["x"][7] == 7
    az.from_netcdf(path).isel(draw=slice(9)).to_netcdf(str(tmp_path / "thin.nc"))
    (tmp_path / "table.csv").write_text("x,weight\n1,2\n3,4\n")
    for name, cause in {"thin.nc": "thinned", "table.csv": "holds no result"}.items():
        with pytest.raises(ValueError, match=cause):
            ng.load(tmp_path / name)


def test_a_container_is_filled_by_name():
    saved = Leaves.of(Trend(slope=1, level=2))
    assert restructured([saved], [namedtuple("Turned", "level slope")(0, 0)]) == [(2, 1)]
    with pytest.raises(ValueError, match=r"\['a', 'b'\], where the result has \['slope', 'level'\]"):
        restructured([saved], [namedtuple("Other", "a b")(0, 0)])
