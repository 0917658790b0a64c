"""A traced program's signature: its structure, and the data that enter it once all work on data alone is done."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from numpyro_gess.infer.model.traced import Traced, bodies_of, inner_constants

_TOLERANCE = 2e-6  # some twenty roundings in 32 bits


def _broadcast(x: np.ndarray, *, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: Any) -> np.ndarray:
    return np.broadcast_to(np.expand_dims(x, tuple(set(range(len(shape))) - set(broadcast_dimensions))), shape)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _plain(fn: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: fn(*operands)


# The JAX primitives that a model's own NumPy arithmetic commonly turns into.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: _plain(getattr(np, name)) for name in ("abs", "add", "copy", "exp", "log", "sqrt")},
    "broadcast_in_dim": _broadcast,
    "convert_element_type": _plain(np.asarray),
    "device_put": _plain(np.asarray),
    "div": _plain(np.divide),
    "integer_pow": lambda x, *, y: x**y,
    "lt": _plain(np.less),
    "mul": _plain(np.multiply),
    "neg": _plain(np.negative),
    "pow": _plain(np.power),
    "reduce_max": lambda x, *, axes, **_: x.max(axes),
    "reduce_min": lambda x, *, axes, **_: x.min(axes),
    "reduce_sum": lambda x, *, axes, **_: x.sum(axes),
    "reshape": lambda x, *, new_sizes, **_: x.reshape(new_sizes),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "sub": _plain(np.subtract),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
}
_REARRANGEMENTS = {"broadcast_in_dim", "copy", "device_put", "reshape", "rev", "slice", "squeeze", "transpose"}


class Signature:
    """It describes a function whose last arguments are ``arrays``. Constants and NumPy arrays count as data."""

    def __init__(self, traced: Traced, arrays: Sequence[Any]) -> None:
        jaxpr = traced.jaxpr
        self._inputs = jaxpr.invars[len(jaxpr.invars) - len(arrays) :]
        constants = zip(jaxpr.constvars, traced.constants, strict=True)
        self._constants = {var: np.array(value) for var, value in constants if _has_plain_value(value)}
        is_data = {
            *self._constants,
            *(var for var, x in zip(self._inputs, arrays, strict=True) if not isinstance(x, jax.Array)),
        }
        self._on_data: list[Any] = []
        self._entering: list[Any] = []
        recipes: dict[Any, int] = {}
        varying = set(map(id, self._inputs))
        computed: set[Any] = set()

        def recipe_of(atom: Any) -> int:
            if isinstance(atom, Literal) or atom in is_data:
                self._entering.append(atom)
            elif atom in recipes:
                return recipes[atom]
            return hash((atom.aval.shape, atom.aval.dtype))

        for equation in _live_equations(jaxpr):
            name, out = equation.primitive.name, equation.outvars
            if name in _IN_NUMPY and all(isinstance(x, Literal) or x in is_data for x in equation.invars):
                self._on_data.append(equation)
                is_data.add(out[0])
                if varying & (sources := set(map(id, equation.invars))):
                    varying.add(id(out[0]))
                    if computed & sources or not _is_exact(equation):
                        computed.add(id(out[0]))
            elif name == "convert_element_type" and equation.invars[0].aval.dtype == out[0].aval.dtype:
                recipes[out[0]] = recipe_of(equation.invars[0])  # only a weak type is made firm
            else:
                recipe = (name, *map(str, bodies_of(equation)), *map(recipe_of, equation.invars))
                recipes.update({var: hash((recipe, place)) for place, var in enumerate(out)})
        self._structure = list(map(recipe_of, jaxpr.outvars))
        self._inner = [np.asarray(value) for value in inner_constants(jaxpr) if _has_plain_value(value)]
        self._arrays, self._at_risk = arrays, [atom for atom in self._entering if id(atom) in computed]

    def matches(self, other: Signature) -> bool:
        mine, theirs = (each._data(each._entering, each._arrays, wide=True) + each._inner for each in (self, other))
        return self._structure == other._structure and len(mine) == len(theirs) and all(map(_agree, mine, theirs))

    def survives_rounding(self, arrays: Sequence[Any]) -> bool:
        """Whether the arithmetic on these data gives the same in JAX's types as in NumPy's 64 bits."""
        both = (self._data(self._at_risk, arrays, wide=wide) for wide in (True, False))
        return not self._at_risk or all(map(_agree, *both))

    def _data(self, wanted: list[Any], arrays: Sequence[Any], *, wide: bool) -> list[np.ndarray]:
        def typed(value: Any, var: Any) -> np.ndarray:
            dtype = np.dtype(var.aval.dtype)
            return np.asarray(value).astype(
                {"f": float, "i": np.int64}.get(dtype.kind, dtype) if wide else dtype, copy=False
            )

        given = {**self._constants, **dict(zip(self._inputs, arrays, strict=True))}
        found = {var: typed(value, var) for var, value in given.items() if not isinstance(value, jax.Array)}

        def read(atom: Any) -> np.ndarray:
            return typed(atom.val, atom) if isinstance(atom, Literal) else found[atom]

        with np.errstate(all="ignore"):
            for equation in self._on_data:
                value = _IN_NUMPY[equation.primitive.name](*map(read, equation.invars), **equation.params)
                found[equation.outvars[0]] = typed(value, equation.outvars[0])
            return list(map(read, wanted))


def _is_exact(equation: Any) -> bool:
    """Whether it only moves entries about, and so commutes with rounding."""
    if equation.primitive.name == "convert_element_type":
        return jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)
    return equation.primitive.name in _REARRANGEMENTS


def _live_equations(jaxpr: Any) -> list[Any]:
    needed, live = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if needed & set(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            live.append(equation)
    return live[::-1]


def _has_plain_value(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer) and not jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    if a.shape != b.shape or a.dtype.kind != "f":
        return np.array_equal(a, b)
    sizes = abs(a[np.isfinite(a)])
    typical = np.median(sizes[:: sizes.size // 200 + 1]) if sizes.size else 0
    return np.allclose(a, b, rtol=_TOLERANCE, atol=_TOLERANCE * typical, equal_nan=True)
