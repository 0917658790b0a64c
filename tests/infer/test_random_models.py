import pytest

from tests.infer.random_models import check_against_numpyro


@pytest.mark.parametrize("seed", [4])
def test_densities_and_gradients_are_numpyros(seed):
    """tests/slow runs more seeds."""
    check_against_numpyro(seed)
