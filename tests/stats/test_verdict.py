import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_gess as ng
from tests.helpers import KEY
from tests.infer import linear

NORMAL = np.random.default_rng(0).normal(size=4000)


@pytest.mark.parametrize(
    ("log_weights", "verdict"),
    [
        (0.3 * NORMAL, "reliable"),
        (np.zeros(4000), "reliable"),
        (np.where(NORMAL > 1, 0, -np.inf), "reliable"),
        (np.where(NORMAL > 2.2, 0, -np.inf), "doubtful"),
        (8 * NORMAL, "unreliable"),
        (np.zeros(1), "unreliable"),
    ],
)
def test_verdicts(log_weights, verdict):
    diagnosis = ng.diagnose(log_weights)
    assert diagnosis.verdict == verdict and bool(diagnosis.advice) == (verdict != "reliable")
    assert diagnosis.gess == pytest.approx(ng.gess(log_weights, ng.measures.DEFAULT_MEASURES))


def test_a_high_gess_with_a_bad_k_hat_is_not_trusted():
    diagnosis = ng.diagnose(np.log(1 + 0.001 * stats.pareto(1).ppf((np.arange(4000) + 0.5) / 4000)))
    assert diagnosis.gess["kish"] > 3800 and diagnosis.pareto_k > 0.7
    assert diagnosis.verdict == "unreliable" and "cannot be trusted" in str(diagnosis)


def test_resampling_does_not_hide_a_collapse(capsys):
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 1e-3), obs=0.5)

    result = ng.TemperedSMC(model, num_particles=500, schedule=[1.0]).run(KEY)
    assert ng.gess(result) == 500 and ng.diagnose(result).verdict == "unreliable"
    result.print_summary()
    printed = capsys.readouterr().out
    assert f"at least {result.history.num_unique[0]} per step" in printed and "mcse_mean is NaN" in printed


def test_mcse_of_several_runs_comes_from_their_scatter():
    result = ng.ParticleFilter(linear.model, num_particles=5000, num_runs=8).run(KEY, linear.Y)
    scatter = np.asarray(result.filtered_mean["x"])[:, -1].std(ddof=1) / np.sqrt(8)
    assert ng.summary(result, round_to="none").loc["x", "mcse_mean"] == pytest.approx(scatter, rel=0.1)
