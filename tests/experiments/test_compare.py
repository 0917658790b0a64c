import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpyro.infer import Predictive

import numpyro_gess as ng
from numpyro_gess.experiments import at_equal_rate, plot_comparison, threshold_for_rate
from tests.helpers import KEY
from tests.infer import linear


def exact(y):
    return linear.smoother(np.asarray(y))[0], {"x": linear.filtered(np.asarray(y))[0]}


@pytest.mark.compiles
def test_scores_against_plain_filters():
    options = {"num_particles": 50, "num_runs": 1500}
    table = ng.compare_criteria(linear.model, KEY, linear.Y, thresholds=[1, 0, 0.4], exact=exact, **options)
    plain = ng.ParticleFilter(linear.model, criterion=ng.Criterion("inv_max", 0.4), **options).run(
        jax.random.key(1), linear.Y
    )
    cell = table.sel(measure="inv_max", threshold=0.4)
    expected = {
        "resampling_rate": plain.history.resampled.mean(),
        "log_evidence_var": plain.log_evidence.var(),
        "mse_to_exact": ((plain.filtered_mean["x"] - exact(linear.Y)[1]["x"]) ** 2).mean(),
    }
    for name, value in expected.items():
        assert abs(cell[name] - float(value)) < 4.5 * np.sqrt(2) * cell[f"{name}_se"] < 0.3 * value
    # Common random numbers: where two criteria decide alike, the runs are the same.
    ends = table.log_evidence_var_by_run.sel(threshold=[0, 1])
    np.testing.assert_allclose(ends.sel(measure="kish"), ends.sel(measure="inv_max"), atol=1e-5)


def test_a_simulator_keeps_the_data_out_of_the_evidence_variance():
    @jax.jit
    def simulate(key):
        draw = Predictive(
            lambda: numpyro.contrib.control_flow.scan(linear.step, linear.START, None, length=6), num_samples=1
        )(key)
        return (draw["y"][0],), {"x": draw["x"][0]}

    table = ng.compare_criteria(
        linear.model, KEY, simulator=simulate, num_particles=2000, measures="l1", thresholds=[0.5], num_runs=300
    )
    assert 0 < table.log_evidence_var.item() < 0.02
    assert abs(table.mse.item() - np.mean(linear.filtered(linear.Y)[1] ** 2)) < 4.5 * table.mse_se.item() < 0.08


def known_comparison():
    """Scores are (1 or 1.1) / rate times a run's common factor; the second measure resamples twice as often."""
    thresholds, noise = np.array([0, 0.1, 0.2, 0.4]), np.random.default_rng(0).lognormal(size=(30, 1, 1))
    rates = np.array([thresholds, 2 * thresholds]) * np.ones((30, 1, 1))
    by_run = {"resampling_rate": rates, "mse": noise * np.array([[1], [1.1]]) / np.maximum(rates, 1e-3)}
    table = xr.Dataset(coords={"measure": ["$a", "b"], "threshold": thresholds})
    for name, values in by_run.items():
        table[f"{name}_by_run"] = ("run", "measure", "threshold"), values
        table[name], table[f"{name}_se"] = table[f"{name}_by_run"].mean("run"), 0 * table[f"{name}_by_run"].mean("run")
    return table


def test_equal_rate_is_paired():
    paired = at_equal_rate(known_comparison(), [0.3, 0.9]).sel(measure="b")
    np.testing.assert_allclose(paired[["lower", "ratio", "upper"]].to_dataarray(), [[1.1, np.nan]] * 3)
    assert paired.threshold[0] == pytest.approx(0.15) == threshold_for_rate(known_comparison(), "b", 0.3)
    with pytest.raises(ValueError, match="outside"):
        threshold_for_rate(known_comparison(), "b", 0.9)
    ax = plot_comparison(known_comparison(), ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[1].get_xdata(), [0.2, 0.4, 0.8])


def test_failures_and_bad_input():
    def impossible(y):
        numpyro.contrib.control_flow.scan(lambda c, v: (c, numpyro.sample("y", dist.Exponential(), obs=v)), 0, y)

    with pytest.raises(ValueError, match="step 1 of run 0"):
        ng.compare_criteria(impossible, KEY, linear.Y, num_particles=5, measures="kish", num_runs=2)
    for options in ({"thresholds": [2]}, {"num_runs": 1}, {"truth": {"z": linear.Y}}):
        with pytest.raises(ValueError, match=r"thresholds|num_runs|true 'z'"):
            ng.compare_criteria(linear.model, KEY, linear.Y, num_particles=5, **options)
