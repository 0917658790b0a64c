"""The programs that make the reference files still make them."""

import pytest

from tests.helpers import python
from tools import measures_reference, volatility_reference


def test_measures_are_reproduced_to_the_last_digit():
    assert measures_reference.regenerate().splitlines() == measures_reference.REFERENCE.read_text().splitlines()


def test_volatility_is_reproduced_within_standard_errors():
    reference = volatility_reference.read_reference()
    for row in volatility_reference.simulate([("kish", 0.005), ("inv_max", 0.1)], runs=12):
        stored = reference[row.measure, row.threshold]
        for score in ("resampling_rate", "mse"):
            assert volatility_reference.distance(row, stored, score) < volatility_reference.SIGMAS
        assert row.resampling_rate_se < 0.01 * stored.resampling_rate and row.mse_se < 0.02 * stored.mse


@pytest.mark.parametrize("tool", [measures_reference, volatility_reference])
def test_a_reference_owes_nothing_to_the_package(tool):
    code = f"import runpy, sys; runpy.run_path({tool.__file__!r}); assert 'numpyro_gess' not in sys.modules"
    assert python("-c", code).returncode == 0
