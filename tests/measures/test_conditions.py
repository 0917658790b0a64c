import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import numpyro_gess as ng
from numpyro_gess.measures.registry import resolve
from numpyro_gess.measures.weights import Weights
from tests.helpers import SKEWED

STABLE = [*ng.measures.DEFAULT_MEASURES, "nonzero", "n_plus", "HR(3)"]
ALL = [*STABLE, "t1", "t2", *(f"{family}({r})" for family in "PDVS" for r in (0, 0.3, 1, 7, "inf"))]

# Multiples of 1/64 stay exact when shifted.
finite = st.integers(-3000, 3000).map(lambda k: k / 64)
log_weights = st.tuples(finite, st.lists(finite | st.just(-np.inf), max_size=30)).map(lambda t: np.array([t[0], *t[1]]))
pytestmark = pytest.mark.filterwarnings("ignore:these log-weights")


def unclamped(x):
    """The formulas themselves: ``gess`` forces its values into [1, N], so no bound could fail there."""
    with np.errstate(all="ignore"):
        return {name: resolve(name).formula(Weights(x)).item() for name in ALL}


@given(log_weights, st.randoms(use_true_random=False))
def test_symmetry(x, random):
    assert ng.gess(random.sample(list(x), len(x)), ALL) == pytest.approx(ng.gess(x, ALL), rel=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(log_weights.filter(lambda x: len(x) > 1), st.sampled_from([1e-6, 0.01, 1]))
def test_bounds(dtype, x, spread):
    rounding = 32 * np.finfo(dtype).eps
    for name, value in unclamped((spread * x).astype(dtype)).items():
        assert 1 - rounding <= value <= len(x) * (1 + rounding), name


@given(st.integers(1, 200), finite)
def test_extremes(n, level):
    assert set(ng.gess(np.full(n, level), ALL).values()) == {n}
    vertex = np.where(np.arange(n) == n // 2, level, -np.inf)
    assert ng.gess(vertex, ALL) == pytest.approx(dict.fromkeys(ALL, 1), rel=1e-13)
    if n > 1:
        assert unclamped(np.full(n, level)) == pytest.approx(dict.fromkeys(ALL, n), rel=1e-13)
        assert unclamped(vertex) == pytest.approx(dict.fromkeys(ALL, 1), rel=1e-13)


@given(log_weights, st.integers(2, 5))
def test_stability(x, m):
    assert ng.gess(np.tile(x, m), STABLE, relative=True) == pytest.approx(ng.gess(x, STABLE, relative=True), rel=1e-12)


@given(log_weights, st.integers(-(10**9), 10**9))
def test_shift_invariance(x, shift):
    assert ng.gess(x + shift, ALL) == ng.gess(x, ALL)


@given(log_weights)
def test_ordering_of_section_5_1(x):
    assert np.all(np.diff(list(ng.gess(x, ["inv_max", "kish", "perplexity", "sqrt", "nonzero"]).values())) >= -1e-13)


@pytest.mark.parametrize(
    ("names", "degeneracy", "stable"),
    [
        ("P(2) S(0.5) D(inf) l1 gini perplexity", None, True),
        ("P(1) S(1) D(1) V(1) S(inf) P(3) D(2) V(0.5)", None, False),
        ("P(0) P(inf) V(inf)", 1, False),
        ("S(0) D(0) t1 t2", 2, False),
        ("V(0)", 1, True),
        ("n_plus", 2, True),
    ],
)
def test_classes_of_the_paper(names, degeneracy, stable):
    for name in names.split():
        found = ng.classify(name)
        assert (found.proper, found.degeneracy, found.stable) == (degeneracy is None, degeneracy, stable), name
        assert found.conditions == {"C1": True, "C2": True, "C3": True, "C4": degeneracy is None, "C5": stable}
        assert set(found.counterexamples) == {c for c, holds in found.conditions.items() if not holds}
        for example in found.counterexamples.values():
            assert ng.gess(example.weights, name, log=False) == pytest.approx(example.value)


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda log_w: 1 / max(np.exp(log_w[0]), 1 / len(log_w)), "C1"),
        (lambda log_w: np.exp(2 * log_w).sum(), "C2"),
        (lambda log_w: float(len(log_w)), "C3"),
        (lambda log_w: np.nan, "C2"),
    ],
)
def test_a_function_that_is_no_gess(function, broken):
    found = ng.classify(function)
    assert not (found.conditions[broken] or found.proper or found.stable)
    assert broken in found.counterexamples and found.degeneracy is None


@pytest.mark.parametrize(
    ("distort", "broken", "value"),
    [(lambda kish, n: 2 * kish - 1, "C2", 3), (lambda kish, n: 2 * kish - n, "C3", 0)],
)
def test_a_subclass_is_judged_before_the_clamp(distort, broken, value):
    class Wrong(ng.measures.Measure):
        name = "wrong"

        def formula(self, weights):
            return distort(weights.total**2 / weights.sum(weights.scaled**2), weights.n)

    assert 1 <= Wrong()(np.log(SKEWED)) <= 4
    found = ng.classify(Wrong())
    assert [name for name in ("C1", "C2", "C3") if not found.conditions[name]] == [broken]
    assert found.counterexamples[broken].value == value and not found.is_gess


def test_a_subclass_without_a_formula():
    class InverseMaximum(ng.measures.Measure):
        name = "inverse maximum"

        def of(self, weights):
            return weights.total[..., 0]

    assert ng.classify(InverseMaximum()).proper
