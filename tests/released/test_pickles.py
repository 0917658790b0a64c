"""Results that 0.1.0 pickled, under each of two JAX versions."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import numpyro_gess as ng
from tests.helpers import KEY
from tests.infer import linear
from tests.released import models


@pytest.fixture(params=["0.1.0-jax0.10.pickle", "0.1.0-jax0.12.pickle"])
def saved(request):
    return pickle.loads(Path(__file__).with_name(request.param).read_bytes())


def test_they_open_whole(saved):
    assert "Verdict" in repr(saved["diagnosis"])
    for name, result in saved["results"].items():
        for form in (result, result.to_arviz(), jax.tree.map(np.asarray, result), pickle.loads(pickle.dumps(result))):
            np.testing.assert_allclose(ng.summary(form, round_to="none")["mean"], saved["means"][name], rtol=1e-12)
            assert ng.diagnose(form).num_draws == result.log_weights.size


@pytest.mark.parametrize("name", models.FILTERS)
def test_filters_extend(saved, name):
    earlier = saved["results"][name]
    later = models.FILTERS[name].extend(earlier, KEY, models.Y[4:])
    np.testing.assert_array_equal(later.history.gess[..., :4], earlier.history.gess)
    np.testing.assert_allclose(later.history.log_evidence_increment.sum(-1), later.log_evidence, rtol=1e-5)
    error = np.sqrt(np.sum(1 / later.history.gess, -1))  # an upper estimate of the standard error
    assert np.all(abs(later.log_evidence - linear.smoother(models.Y, extra_cov=0.09)[0]) < 4 * error)
    assert later.filtered_mean["x"].shape[-1] == 6 and ng.diagnose(later).num_draws == later.log_weights.size
