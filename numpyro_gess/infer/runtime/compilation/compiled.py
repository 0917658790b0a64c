"""Compiling a function of a model's arguments as seldom as is safe."""

from __future__ import annotations

import threading
import traceback
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import current_trace, warn
from numpyro_gess.infer.model import arguments
from numpyro_gess.infer.model.arguments import Fingerprint, Split
from numpyro_gess.infer.model.traced import trace
from numpyro_gess.infer.runtime.compilation import digests
from numpyro_gess.infer.runtime.compilation.dry_run import signature_of
from numpyro_gess.infer.runtime.compilation.executables import Executables, types_of
from numpyro_gess.infer.runtime.compilation.signature import Signature

NUMPYRO_LOCK = threading.RLock()  # NumPyro's handler stack is global, so one thread traces at a time
with jax.ensure_compile_time_eval():
    _UNTRACED = current_trace()
CAPACITY = 32
_MASK_DROPPED = (
    "the model drops the mask of an argument, as jnp.array and np.asarray do. Its masked entries were made NaN, "
    "which a comparison or a cast to integers would turn into data; pass the masked array itself to obs"
)
_SERIES_REFUSED = "JAX cannot compute with a pandas Series, so the model was given its values, which have no labels"


class _Way(NamedTuple):
    """One way to pass the arguments. Its error is the model's own only if it traces nothing, and so ``is_as_given``."""

    split: Split
    is_checked: bool = True
    is_as_given: bool = False
    warning: str | None = None


class _Call(NamedTuple):
    """A traced function with its constants. It ``holds_tracers`` if it belongs to an enclosing transformation."""

    flat: Any
    constants: list[Any]
    shapes: Any
    signature: Signature | None
    holds_tracers: bool = False


class Bound:
    """A function of its inputs alone, traced but not yet compiled. ``shapes`` describes what it returns."""

    def __init__(self, call: _Call, arrays: list[Any]) -> None:
        self.shapes, self.holds_tracers, self._call, self._arrays = call.shapes, call.holds_tracers, call, arrays

    @property
    def is_ready(self) -> bool:
        return self._call.flat.is_ready

    def start_compiling(self, inputs: Any) -> None:
        self._call.flat.start(self._call.constants, *jax.tree.leaves((inputs, self._arrays)))

    def __call__(self, inputs: Any) -> Any:
        leaves = self._call.flat(self._call.constants, *jax.tree.leaves((inputs, self._arrays)))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), leaves)


class Compiled:
    """``fn(inputs, model_args, model_kwargs, **options)``, where ``programs`` are the model and its guide.

    The arguments are traced as far as the programs cannot tell: all arrays and floats, else the JAX arrays, else
    none. Whatever is not traced is known by its contents, and so is what the programs read from closures and globals.
    When those change, or cannot be pickled, ``fn`` is traced again. It is compiled again only if more than the values
    of its arrays differ. The latest ``capacity`` programs are kept.
    """

    def __init__(
        self, fn: Callable[..., Any], programs: Sequence[Callable[..., Any]], params: Any, capacity: int = CAPACITY
    ) -> None:
        self._fn, self._signature_of, self._capacity = fn, partial(signature_of, programs, params), capacity
        self._programs = programs
        self._context: Hashable = None
        self._calls: OrderedDict[Hashable, _Call | None] = OrderedDict()
        self.executables = Executables(capacity)

    def __call__(self, inputs: Any, args: tuple, kwargs: dict[str, Any], **options: Any) -> Any:
        return self.bound(inputs, args, kwargs, **options)(inputs)

    def bound(self, inputs: Any, args: tuple, kwargs: dict[str, Any], **options: Any) -> Bound:
        """For any inputs of the same types as these."""
        errors: list[Exception] = []
        unfit: list[Hashable] = []
        context = jnp.result_type(float), *map(Fingerprint, self._programs)
        if context != self._context:
            arguments.require_current_arrays(self._programs)
            self._context = context
        for way in self._ways((args, kwargs), errors):
            arrays = [x.astype(jnp.result_type(x)) if type(x) is np.ndarray else x for x in way.split.arrays]
            key = (Fingerprint((way.split.rest, options)), types_of((inputs, arrays)), way[1:], context)
            is_telling = way.is_as_given or not way.is_checked
            if (call := self._calls.get(key)) is None and (key not in self._calls or is_telling):
                try:
                    call = self._prepare(key, inputs, way, options)
                except Exception as error:  # a model can object to a tracer in any way; a real mistake comes again
                    errors += [error] if is_telling else []
            if call is None:
                unfit.append(key)
            elif call.signature is None or call.signature.survives_rounding(way.split.arrays):
                for failed in unfit:
                    self._remember(failed, None)
                return Bound(call, arrays)
        # A later form's error is the more telling only if the model got as far as one of our own checks.
        raise next(filter(_is_ours, errors), errors[0])

    def _ways(self, given: Any, errors: list[Exception]) -> Iterator[_Way]:
        """Best first. Other forms of the arguments are for models that JAX refuses, as the ``errors`` so far show."""
        warning = None
        if self._loses_masks(given):
            given, warning = arguments.with_nan_under_masks(given), _MASK_DROPPED
        yield from _ways_to_trace(given, warning)
        if (plain := arguments.without_masks(given)) is not given:
            yield from _ways_to_trace(plain, warning)
        if isinstance(errors[-1], TypeError | AttributeError | ValueError) and not _is_ours(errors[-1]):
            if (plainer := arguments.without_series(plain)) is not plain:
                yield from _ways_to_trace(plainer, warning := _SERIES_REFUSED)
            if isinstance(errors[-1], TypeError | AttributeError):  # such as y.at, or y[t] for a traced t
                yield _Way(arguments.split(plainer, arguments.is_numeric), is_checked=False, warning=warning)

    def _loses_masks(self, given: Any) -> bool:
        if (changed := arguments.with_hidden_entries_changed(given)) is given:
            return False
        try:
            with NUMPYRO_LOCK:
                return not self._signature_of(Split([], given)).matches(self._signature_of(Split([], changed)))
        except Exception:  # it will come again
            return False

    def _prepare(self, key: Hashable, inputs: Any, way: _Way, options: dict) -> _Call | None:
        split, signature = way.split, None
        with NUMPYRO_LOCK:
            as_given = arguments.split(split.filled(split.arrays), arguments.is_jax_array)
            if way.is_checked and len(as_given.arrays) < len(split.arrays):
                signature = self._signature_of(split)
                if not (signature.survives_rounding(split.arrays) and signature.matches(self._signature_of(as_given))):
                    return None
            traced = trace(lambda inputs, xs: self._fn(inputs, *split.filled(xs), **options), inputs, split.arrays)
        if way.warning:
            warn(way.warning)
        if not way.is_checked:
            arguments.warn_if_rounded(split.arrays)
        flat = partial(jax.core.eval_jaxpr, traced.jaxpr)
        if is_staging() or has_tracers(traced.constants):
            return _Call(jax.jit(flat), traced.constants, traced.shapes, signature, holds_tracers=True)
        constants = [c if isinstance(c, jax.Array) else jax.device_put(np.array(c)) for c in traced.constants]
        return self._remember(key, _Call(self.executables.of(flat, traced.jaxpr), constants, traced.shapes, signature))

    def _remember(self, key: Hashable, call: _Call | None) -> _Call | None:
        with NUMPYRO_LOCK:
            self._calls[key] = call
            self._calls.move_to_end(key)
            if len(self._calls) > self._capacity:
                self._calls.popitem(last=False)
        return call


def _ways_to_trace(form: Any, warning: str | None) -> Iterator[_Way]:
    count = None
    for is_traced in () if is_staging() else (arguments.is_numeric, arguments.is_jax_array):
        if 0 < len((split := arguments.split(form, is_traced)).arrays) != count:
            count = len(split.arrays)
            yield _Way(split, warning=warning)
    yield _Way(Split([], form), is_as_given=True, warning=warning)


def _is_ours(error: Exception) -> bool:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return frames[-1].f_globals["__name__"].startswith("numpyro_gess.")


def is_staging() -> bool:
    """True while an enclosing ``jit`` or ``scan`` traces even constants."""
    return current_trace() != _UNTRACED and isinstance(jnp.zeros(()) + 0, jax.core.Tracer)


def has_tracers(tree: Any) -> bool:
    return next(_tracers(tree), None) is not None


def hash_of_tracers(tree: Any) -> jax.Array:
    return digests.of_values(_tracers(tree))


def _tracers(tree: Any) -> Iterator[Any]:
    for leaf in jax.tree.leaves(tree, lambda node: isinstance(node, dict)):  # its keys may not be sortable
        if isinstance(leaf, dict):
            yield from _tracers(list(leaf.values()))
        elif isinstance(leaf, jax.core.Tracer):
            yield leaf
