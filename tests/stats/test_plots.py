import io

import numpy as np
import pytest
from matplotlib import rc_context
from matplotlib.figure import Figure

import numpyro_gess as ng
from tests.helpers import KEY
from tests.infer import linear

LOG_WEIGHTS = np.random.default_rng(0).normal(size=300)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_profile(ax):
    line = ng.plot_profile(LOG_WEIGHTS, ax=ax).lines[0]
    landmarks = ng.gess(LOG_WEIGHTS, ["nonzero", "sqrt", "perplexity", "kish", "inv_max"])
    np.testing.assert_allclose(np.interp(ax.get_xticks(), *line.get_data()), list(landmarks.values()))


def test_lorenz_area_is_gini(ax):
    x, y = ng.plot_lorenz(LOG_WEIGHTS, ax=ax).lines[0].get_data()
    assert 2 * np.trapezoid(y, x) == pytest.approx(ng.gess(LOG_WEIGHTS, "gini", relative=True))


def test_growth_ends_at_the_whole_sample(ax):
    assert ng.plot_growth(LOG_WEIGHTS, "l1", ax=ax).lines[0].get_ydata()[-1] == pytest.approx(
        ng.gess(LOG_WEIGHTS, "l1")
    )


def test_history(ax):
    result = ng.ParticleFilter(linear.model, num_particles=100, criterion=ng.Criterion("gini", 0.6)).run(KEY, linear.Y)
    curve, marks, threshold = ng.plot_history(result.to_arviz(), ax=ax).lines
    np.testing.assert_array_equal(curve.get_ydata(), result.history.gess)
    np.testing.assert_array_equal(marks.get_xdata(), np.flatnonzero(result.history.resampled))
    assert threshold.get_ydata()[0] == pytest.approx(60)
    with pytest.raises(ValueError, match="an SMC sampler"):
        ng.plot_history(LOG_WEIGHTS)


def test_labels_stay_text(ax):
    ng.plot_lorenz(LOG_WEIGHTS, label=r"_$\nope$ <b>", ax=ax)
    with rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture := io.StringIO(), format="svg")
    assert r"_$\nope$ &lt;b&gt;" in picture.getvalue()


def test_nearly_equal_weights_look_level(ax):
    low, high = ng.plot_profile(0.01 * LOG_WEIGHTS, ax=ax).get_ylim()
    assert low <= 1 and high >= 300
    assert ng.plot_profile(np.zeros(5000), ax=ax).get_ylim()[1] >= 5000


def test_history_of_tempering_shows_its_temperatures(ax):
    temperatures, level = np.array([0.002, 0.07, 1.0]), np.full(3, 50.0)
    result = ng.SMCResult(
        **vars(ng.from_samples(np.arange(100), np.zeros(100))),
        history=ng.History(level, level > 0, -level, level, temperatures),
        **{"lineage": np.arange(100), "failed_step": -1, "num_steps": 3, "threshold": 0.5},
    )
    ng.plot_history(result, ax=ax)
    np.testing.assert_array_equal(ax.figure.axes[1].lines[0].get_ydata(), temperatures)
    assert "temperature" in [text.get_text() for text in ax.get_legend().get_texts()]
