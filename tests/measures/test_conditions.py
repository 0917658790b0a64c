import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import numpyro_gess as ng

STABLE = [*ng.measures.DEFAULT_MEASURES, "nonzero", "n_plus", "HR(3)"]
ALL = [*STABLE, "t1", "t2", *(f"{family}({r})" for family in "PDVS" for r in (0, 0.3, 1, 7, "inf"))]

# Multiples of 1/64 stay exact when shifted.
finite = st.integers(-3000, 3000).map(lambda k: k / 64)
log_weights = st.tuples(finite, st.lists(finite | st.just(-np.inf), max_size=30)).map(lambda t: np.array([t[0], *t[1]]))
pytestmark = pytest.mark.filterwarnings("ignore:these log-weights")


@given(log_weights, st.randoms(use_true_random=False))
def test_symmetry_and_bounds(x, random):
    values = ng.gess(x, ALL)
    assert ng.gess(random.sample(list(x), len(x)), ALL) == pytest.approx(values, rel=1e-12)
    assert all(1 <= value <= len(x) for value in values.values())


@given(st.integers(1, 200), finite)
def test_extremes(n, level):
    assert set(ng.gess(np.full(n, level), ALL).values()) == {n}
    vertex = np.where(np.arange(n) == n // 2, level, -np.inf)
    assert ng.gess(vertex, ALL) == pytest.approx(dict.fromkeys(ALL, 1), rel=1e-13)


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
