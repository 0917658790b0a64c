"""Whether a model computes the same from two forms of its arguments, found without compiling anything.

A model that is handed NumPy data or a Python float may do its own 64-bit arithmetic on it, or ask for its type.
Tracing the argument could change that. So the model gets a dry run both ways, and what reaches its sites is compared.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from numpyro_gess._common import Array
from numpyro_gess.infer.model.arguments import Split
from numpyro_gess.infer.model.control_flow import Loop
from numpyro_gess.infer.model.distributions import introspection, missing
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Program, Scope, Time
from numpyro_gess.infer.model.traced import any_index, trace
from numpyro_gess.infer.runtime.compilation.signature import Signature


def signature_of(programs: Sequence[Callable[..., Any]], params: Any, split: Split) -> Signature:
    """How all that reaches the sites of ``programs`` is computed."""

    def run_dry(unknown: Array, arrays: list[Any]) -> list[Any]:
        dry_runs = [_DryRun(Program(fn, *split.filled(arrays), params), unknown) for fn in programs]
        return jax.tree.leaves([(dry_run.run().values, dry_run.seen) for dry_run in dry_runs])

    return Signature(trace(run_dry, any_index(), split.arrays), split.arrays)


def step_inputs(
    model: Callable[..., Any], params: Any, draws_observations: bool, unknown: Array, args: tuple, kwargs: dict
) -> list[Array]:
    """All that reaches the sites and the next carry at each step, if every latent and the carry hold ``unknown``."""
    dry_run = _EveryStep(Program(model, args, kwargs, params), unknown)
    dry_run.draws_observations = draws_observations
    dry_run.run()
    return dry_run.steps


def _broadcast_together(first: Any, second: Any) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(jnp.shape(first)[::-1], jnp.shape(second)[::-1], strict=False))


class _DryRun(Reader):
    """Notes what each site is given, draws nothing, and runs one step of a scan."""

    def __init__(self, program: Program, unknown: Array) -> None:
        super().__init__(program, Scope(None))
        self.seen: list[Any] = []
        self._unknown = unknown

    def latent(self, name: str, fn: dist.Distribution, sample_shape: tuple[int, ...], scale: Any) -> Array:
        self.seen.append((introspection.numbers_in(fn), scale))
        dtype = int if introspection.of_entries(fn).is_discrete else float
        return self.placeholder(fn.shape(sample_shape), dtype)

    def placeholder(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return jnp.full(shape, self._unknown, dtype)

    def observation(self, name: str, fn: dist.Distribution, given: Any, scale: Any, past_the_end: Array | None) -> Any:
        value, centre = missing.as_data(given, name), getattr(introspection.innermost(fn), "loc", None)
        has_centre = introspection.is_numeric(centre) and _broadcast_together(value, centre)
        # A density starts by subtracting its centre, in 64 bits if neither is JAX's.
        self.seen.append((introspection.numbers_in(fn), value, scale, value - centre if has_centre else None))
        return missing.in_type_of(fn, value, self.has_masked_integers)

    def scan(self, loop: Loop) -> tuple[Any, Any]:
        t = self.placeholder((), int)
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


class _EveryStep(_DryRun):
    """Runs each step of the outer scan from the same carry."""

    draws_observations: bool
    steps: list[Array]

    def placeholder(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Never 0, which would hide whatever it multiplies."""
        is_whole = not jnp.issubdtype(dtype, jnp.inexact)
        return jnp.full(shape, jnp.ceil(self._unknown) if is_whole else self._unknown, dtype)

    def observation(self, name: str, fn: dist.Distribution, given: Any, scale: Any, past_the_end: Array | None) -> Any:
        if self.draws_observations:
            if isinstance(introspection.innermost(fn), dist.Unit):  # a factor is left out
                return given
            data = missing.as_data(given, name)
            given = self.placeholder(jnp.shape(data), jnp.result_type(data))
        return super().observation(name, fn, given, scale, past_the_end)

    def scan(self, loop: Loop) -> tuple[Any, Any]:
        if self.scope.time:
            return super().scan(loop)
        start = jax.tree.map(lambda leaf: self.placeholder(jnp.shape(leaf), jnp.result_type(leaf)), loop.init)

        def step(t: Array, x: Any) -> tuple[Any, list[Array]]:
            self.seen = []
            (carry, output), record = self.within(Scope(None, time=Time(t, t, loop.length)), loop.step, start, x)
            seen = jax.tree.leaves((jnp.zeros(()), self.seen, carry, record.values))
            numbers = jax.Array, np.ndarray, np.bool_, np.number, int, float  # JAX 0.10's ArrayLike matches no tracer
            return output, [jnp.asarray(leaf) for leaf in seen if isinstance(leaf, numbers)]

        outputs, self.steps = jax.vmap(step)(jnp.arange(loop.length), loop.xs)
        return start, outputs
