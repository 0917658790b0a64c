import numpy as np
import pytest

import numpyro_gess as ng


@pytest.mark.parametrize("n", [2, 50, 5000])
def test_against_plain_simulation(n):
    names = [*ng.measures.DEFAULT_MEASURES, "n_plus", "HR(6)", "S(0)"]
    runs = min(4_000_000 // n, 200_000)
    weights = np.random.default_rng(n).dirichlet(np.ones(n), runs)
    for name, shares in ng.gess(weights, names, log=False, relative=True).items():
        error = shares.std() * np.sqrt(2 / runs)  # the threshold is simulated at least as finely
        assert abs(ng.default_threshold(name, n) - shares.mean()) <= 4.5 * error + 1e-12, name


def test_closed_forms_and_limits():
    assert ng.default_threshold("D(inf)", 2) == pytest.approx(np.log(2), rel=1e-12)
    assert ng.default_threshold("kish", 1) == 1
    limits = {"kish": 0.5, "sqrt": np.pi / 4, "l1": 1 - 1 / np.e, "perplexity": np.exp(np.euler_gamma - 1)}
    assert {name: ng.default_threshold(name, 10**12) for name in limits} == pytest.approx(limits, rel=1e-6)
    assert ng.default_threshold("inv_max", 10**12) == pytest.approx(1 / (np.log(1e12) + np.euler_gamma), rel=3e-3)


def test_users_function():
    assert ng.default_threshold(lambda log_w: 1 / np.exp(2 * log_w).sum(), 1000) == pytest.approx(0.501, abs=0.002)
    with pytest.raises(ValueError, match="outside"):
        ng.default_threshold(lambda log_w: 2.0 * len(log_w), 10)
    with pytest.raises(ValueError, match="at least 1"):
        ng.default_threshold("kish", 0)
