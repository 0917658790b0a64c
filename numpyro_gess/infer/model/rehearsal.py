"""Whether a model computes the same from two forms of its arguments, found without compiling anything.

A model that is handed NumPy data or a Python float may do its own 64-bit arithmetic on it, or ask for its type.
Tracing the argument would change that. So the model is rehearsed both ways, and what reaches its sites is compared.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.extend.core import Literal

from numpyro_gess._common import Array
from numpyro_gess.infer.model import distributions, missing
from numpyro_gess.infer.model.arguments import Split
from numpyro_gess.infer.model.control_flow import Loop
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Program, Scope, Time
from numpyro_gess.infer.model.traced import any_index, bodies_of, trace

# Operations that only move entries about, and so commute with rounding to 32 bits.
_REARRANGEMENTS: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": lambda x, shape, p: np.broadcast_to(
        np.expand_dims(x, tuple(set(range(len(shape))) - set(p["broadcast_dimensions"]))), shape
    ),
    "convert_element_type": lambda x, shape, p: x.astype(p["new_dtype"]),
    "copy": lambda x, shape, p: x,
    "device_put": lambda x, shape, p: x,
    "reshape": lambda x, shape, p: x.reshape(shape),
    "rev": lambda x, shape, p: np.flip(x, p["dimensions"]),
    "slice": lambda x, shape, p: x[tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * 99))],
    "squeeze": lambda x, shape, p: x.reshape(shape),
    "transpose": lambda x, shape, p: x.transpose(p["permutation"]),
}


def same_computation(programs: Sequence[Callable[..., Any]], params: Any, first: Split, second: Split) -> bool:
    """Whether all ``programs`` send the same things to their sites under both splits of the arguments."""
    return all(_outline(fn, params, first) == _outline(fn, params, second) for fn in programs)


def _outline(fn: Callable[..., Any], params: Any, split: Split) -> list[int]:
    """A hash of how each number that reaches a site is computed."""

    def rehearse(unknown: Array, arrays: list[Any]) -> list[Any]:
        rehearsal = _Rehearsal(Program(fn, *split.filled(arrays), params), unknown)
        values = rehearsal.run().values
        return jax.tree.leaves((rehearsal.seen, values))

    traced = trace(rehearse, any_index(), split.arrays)
    jaxpr = traced.jaxpr
    inputs = zip([*jaxpr.constvars, *jaxpr.invars], [*traced.constants, "unknown", *split.arrays], strict=True)
    found = {var: _known(value) for var, value in inputs}

    def read(atom: Any) -> np.ndarray | int:
        return _known(atom.val) if isinstance(atom, Literal) else found[atom]

    for equation in jaxpr.eqns:
        name, operands, out = equation.primitive.name, list(map(read, equation.invars)), equation.outvars
        if name in _REARRANGEMENTS and isinstance(x := operands[0], np.ndarray) and not _truncates(x, out[0]):
            found[out[0]] = _REARRANGEMENTS[name](x, out[0].aval.shape, equation.params)
        elif name == "lt" and all(isinstance(x, np.ndarray) and x.dtype.kind in "iu" for x in operands):
            found[out[0]] = np.asarray(operands[0] < operands[1])  # JAX looks for negative indices, in NumPy if it can
        else:
            recipe = (name, *map(str, bodies_of(equation)), *map(_hashed, operands))
            found.update({var: hash((recipe, place)) for place, var in enumerate(out)})
    return [_hashed(read(atom)) for atom in jaxpr.outvars]


def _known(value: Any) -> np.ndarray | int:
    """A constant as JAX would hold it, or a hash for what has no plain value."""
    if isinstance(value, str):
        return hash(value)
    if isinstance(value, jax.core.Tracer) or jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
        return hash(jnp.shape(value))
    return np.asarray(value).astype(jnp.result_type(value))


def _truncates(x: np.ndarray, out: Any) -> bool:
    return x.dtype.kind == "f" and not jnp.issubdtype(out.aval.dtype, jnp.floating)


def _hashed(value: np.ndarray | int) -> int:
    return value if isinstance(value, int) else hash((value.shape, value.dtype, value.tobytes()))


class _Rehearsal(Reader):
    """Notes what each site is given, draws nothing, and runs one step of a scan."""

    def __init__(self, program: Program, unknown: Array) -> None:
        super().__init__(program, Scope(None))
        self.seen: list[Any] = []
        self._unknown = unknown

    def latent(self, name: str, fn: dist.Distribution, sample_shape: tuple[int, ...], scale: Any) -> Array:
        self.seen.append((fn, scale))
        dtype = int if distributions.of_entries(fn).is_discrete else float
        return jnp.full(fn.shape(sample_shape), self._unknown, dtype)

    def observation(self, name: str, fn: dist.Distribution, given: Any, scale: Any, past_the_end: Array | None) -> Any:
        value, centre = missing.as_data(given, name), getattr(distributions.innermost(fn), "loc", 0)
        # A density starts by subtracting its centre, in 64 bits if both are NumPy arrays.
        self.seen.append((fn, value, scale, value - centre if np.ndim(centre) else None))
        return missing.in_type_of(fn, value, self.has_masked_integers)

    def scan(self, loop: Loop) -> tuple[Any, Any]:
        t = self._unknown
        carry, x = jax.tree.map(
            lambda leaf: leaf[t], (jax.tree.map(lambda c: jnp.asarray(c)[None], loop.init), loop.xs)
        )
        (carry, output), record = self.within(Scope(None, time=Time(t, t, loop.length)), loop.step, carry, x)
        self.seen.append((carry, output, record.values))
        return carry, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (loop.length, *jnp.shape(leaf))), output)

    def cond(self, pred: Array, branches: list[Callable[[], Any]]) -> Any:
        outcomes = [self.within(self.scope, branch) for branch in branches]
        self.seen.append((pred, [(output, record.values) for output, record in outcomes]))
        return jax.tree.map(jnp.asarray, outcomes[0][0])
