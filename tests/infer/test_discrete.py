import sys
from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_gess as ng
from tests.helpers import KEY, assert_mean
from tests.infer import discrete


def test_reweight_sums_the_labels_out_and_draws_them_under_the_target():
    gaps, more = np.repeat([0.5, 2.0], 2000), np.append(discrete.Y, 1.0)
    result = ng.reweight({"gap": gaps}, partial(discrete.mixture, discrete.Y), partial(discrete.mixture, more, 0.6))
    old, new = discrete.mixture_parts(discrete.Y, gaps), discrete.mixture_parts(more, gaps, 0.6)
    np.testing.assert_allclose(result.log_weights, np.log(new.sum(0).prod(1) / old.sum(0).prod(1)), atol=1e-4)
    assert_mean(result.samples["z"] - new[1] / new.sum(0), 0, max_se=0.01)


def test_the_states_of_a_chain_are_drawn_jointly():
    model = partial(discrete.chain, discrete.SERIES)
    z = np.asarray(ng.reweight({"level": np.full(4000, 0.8)}, model, model).samples["z"])
    _, _, states, switches = discrete.chain_truth(discrete.SERIES, np.array([0.8]))
    assert_mean(z, states, max_se=0.015)
    assert_mean(np.diff(z) != 0, switches, max_se=0.01)
    assert discrete.TRANSITION[z[:, :-1], z[:, 1:]].min() > 0


def test_what_cannot_be_summed_out(monkeypatch):
    with pytest.raises(ValueError, match=r"give \['z'\] one"):
        ng.TemperedSMC(lambda: numpyro.sample("z", dist.Bernoulli(np.full(3, 0.5))), num_particles=9).run(KEY)
    monkeypatch.setitem(sys.modules, "numpyro.contrib.funsor", None)
    with pytest.raises(ImportError, match=r"\['z'\].*numpyro-gess\[discrete\]"):
        ng.TemperedSMC(discrete.mixture, num_particles=9).run(KEY, discrete.Y)
