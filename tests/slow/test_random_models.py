import pytest

from tests.infer.random_models import check_against_numpyro


@pytest.mark.compiles
@pytest.mark.parametrize("seed", range(12, 24))
def test_densities_and_gradients_are_numpyros(seed):
    """Twelve seeds in a row meet every kind of argument."""
    check_against_numpyro(seed)
