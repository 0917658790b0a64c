import pytest

from tests.infer.random_models import ARGUMENTS, check_against_numpyro


@pytest.mark.compiles
@pytest.mark.parametrize("seed", range(len(ARGUMENTS), 2 * len(ARGUMENTS)))
def test_densities_and_gradients_are_numpyros(seed):
    """These seeds meet every kind of argument."""
    check_against_numpyro(seed)
