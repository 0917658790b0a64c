"""The rarer families, and the common ones with enough draws to show an error of one in a thousand."""

import pytest

from tests.draws.cases import COMMON, CORE, OTHERS, assert_fits


@pytest.mark.parametrize("name", CORE)
def test_with_many_draws(name):
    assert_fits(CORE[name], 1_500_000, x64=False)


@pytest.mark.parametrize("name", OTHERS)
def test_float32_fits(name):
    assert_fits(OTHERS[name], 100_000, x64=False)


@pytest.mark.parametrize("name", [*COMMON, *OTHERS])
def test_float64_fits(name):
    assert_fits((COMMON | OTHERS)[name], 30_000, x64=True)
