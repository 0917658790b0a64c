"""Measures by name."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

from numpyro_gess.measures import named
from numpyro_gess.measures.base import Measure, MeasureFunction, MeasureLike, UserMeasure
from numpyro_gess.measures.families import D, Family, HugginsRoy, P, S, V

DEFAULT_MEASURES = ("kish", "inv_max", "sqrt", "l1", "gini", "perplexity")

_FAMILIES: dict[str, type[Family]] = {"p": P, "d": D, "v": V, "s": S, "hr": HugginsRoy, "hugginsroy": HugginsRoy}
_MEMBER = re.compile(rf"({'|'.join(_FAMILIES)})\((.*)\)")
_BY_NAME: dict[str, Measure] = {}


def register_measure(name: str, fn: Measure | MeasureFunction) -> None:
    """Make ``fn`` available under ``name`` wherever a measure is taken.

    name
        Letter case is ignored. A built-in name is refused; registering your own again replaces it.
    fn
        A measure object, or a function from normalised log-weights of shape ``(N,)``, with -inf for a zero weight,
        to one number. Write it with ``jax.numpy`` to use it in SMC.

    >>> import numpy as np
    >>> import numpyro_gess as ng
    >>> ng.register_measure("cubic", lambda log_w: np.exp(3 * log_w).sum() ** -0.5)
    >>> ng.gess(np.log([0.5, 0.3, 0.15, 0.05]), "cubic").round(4)
    np.float64(2.5359)
    """
    if not isinstance(name, str) or not callable(fn):
        raise TypeError("register_measure takes a name and a function of normalised log-weights")
    key = name.strip().lower()
    if not key or key in _BUILT_IN or _MEMBER.fullmatch(key):
        raise ValueError(f"the name {name!r} is empty or taken by a built-in measure; choose another")
    _BY_NAME[key] = fn if isinstance(fn, Measure) else UserMeasure(name, fn)


def resolve(measure: MeasureLike) -> Measure:
    """The measure object for a name, a measure or a function."""
    if isinstance(measure, Measure):
        return measure
    if isinstance(measure, str):
        return _look_up(measure)
    _refuse_whole_family(measure)
    if callable(measure):
        return UserMeasure(getattr(measure, "__name__", type(measure).__name__), measure)
    raise TypeError(f"a measure is a name, a measure object or a function, got {measure!r}")


def is_single(measures: Any) -> bool:
    return isinstance(measures, str) or not isinstance(measures, Iterable)


def resolve_many(measures: Any) -> dict[str, Measure]:
    """Measures by label: a mapping's key, a name as the caller wrote it, else the measure's own."""
    if isinstance(measures, Mapping):
        return {label: resolve(measure) for label, measure in measures.items()}
    listed = [measures] if is_single(measures) else list(measures)
    if not listed:
        raise ValueError("the list of measures is empty")
    by_label: dict[str, Measure] = {}
    for given in listed:
        measure = resolve(given)
        label = given if isinstance(given, str) else measure.name
        if by_label.setdefault(label, measure) != measure:
            raise ValueError(f"two measures are both called {label!r}; pass a dict of label: measure")
    return by_label


def _refuse_whole_family(measure: object) -> None:
    if isinstance(measure, type) and issubclass(measure, Family):
        raise TypeError(f"{measure.__name__} is a family: give its order, as in {measure.__name__}(3)")


def _look_up(name: str) -> Measure:
    key = name.strip().lower()
    if key in _BY_NAME:
        return _BY_NAME[key]
    if member := _MEMBER.fullmatch(key):
        numerator, slash, denominator = member[2].partition("/")
        try:
            order = float(numerator) / (float(denominator) if slash else 1)
        except (ValueError, ZeroDivisionError):
            raise ValueError(f"the order in measure {name!r} must be a number or inf") from None
        return _FAMILIES[member[1]](order)
    raise ValueError(
        f"unknown measure {name!r}; known: {', '.join(_BY_NAME)}, and the families P(r), D(r), V(r), S(r), HR(r)"
    )


_BY_NAME.update((name, getattr(named, name)) for name in (*DEFAULT_MEASURES, "nonzero", "n_plus", "t1", "t2"))
_BY_NAME.update(
    p2=named.kish, d_inf=named.inv_max, s_half=named.sqrt, q=named.l1, per=named.perplexity, v0=named.nonzero
)
_BUILT_IN = frozenset(_BY_NAME)
