"""When to resample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from numpyro_gess._common import AnyArray, Array
from numpyro_gess.measures import Measure, default_threshold, named
from numpyro_gess.measures.base import MeasureLike
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.measures.registry import resolve
from numpyro_gess.measures.weights import Weights


class CriterionLike(Protocol):
    """Any JAX function from normalised log-weights of shape ``(N,)`` to one boolean.

    They come as a JAX array, except from :func:`for_particles`, whose library works in NumPy.
    """

    def __call__(self, log_weights: Any, /) -> ArrayLike: ...


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False)
class Criterion:
    """Resample when G-ESS <= threshold * N.

    Calling the criterion on log-weights of shape ``(..., N)`` gives booleans ``(...)``.

    measure
        A name, a measure object, or a JAX function of normalised log-weights.
    threshold
        A share of N: 0 never fires, 1 always does, and None means :func:`default_threshold`. It is a pytree leaf,
        so ``jit`` and ``vmap`` sweep it without recompiling.

    >>> import numpy as np
    >>> log_weights = np.log([0.5, 0.3, 0.15, 0.05])
    >>> bool(Criterion("kish", 0.6)(log_weights)), bool(Criterion("inv_max", 0.6)(log_weights))
    (False, True)
    """

    measure: Measure
    threshold: AnyArray | float | None

    def __init__(self, measure: MeasureLike = "kish", threshold: AnyArray | float | None = None) -> None:
        if threshold is not None and not isinstance(threshold, jax.core.Tracer):
            share = np.asarray(threshold)
            if share.dtype.kind not in "fiu" or not np.all((share >= 0) & (share <= 1)):
                raise ValueError(f"threshold is a share of N, between 0 and 1; got {threshold!r}")
        vars(self).update(measure=resolve(measure), threshold=threshold)

    def __call__(self, log_weights: AnyArray) -> AnyArray:
        if np.ma.is_masked(log_weights):  # masked entries leave N too, which then differs by row
            rows = log_weights.reshape(-1, log_weights.shape[-1])
            return np.reshape([self(np.ma.compressed(row)) for row in rows], log_weights.shape[:-1])[()]
        return self.fires(array_gess(log_weights, self.measure), np.shape(log_weights)[-1])

    def share(self, n: int) -> AnyArray | float:
        """The threshold in force, as a share of N.

        n
            The number of weights, on which the default threshold depends.

        >>> Criterion("gini").share(50), Criterion("gini", 0.3).share(50)
        (0.51, 0.3)
        """
        return default_threshold(self.measure, n) if self.threshold is None else self.threshold

    def fires(self, gess: AnyArray, n: int) -> AnyArray:
        """The decision for a G-ESS that is already known.

        gess
            The measure's value, as a count, of any shape.
        n
            The number of weights.

        >>> Criterion("kish", 0.5).fires(np.array([40.0, 60.0]), 100).tolist()
        [True, False]
        """
        share = self.share(n)
        return ((gess <= share * float(n)) & (share > 0)) | (share >= 1)

    def tree_flatten(self) -> tuple[tuple[Any], Measure]:
        return (self.threshold,), self.measure

    @classmethod
    def tree_unflatten(cls, measure: Measure, leaves: tuple[Any]) -> Criterion:
        criterion = object.__new__(cls)  # JAX passes placeholders as leaves, which must skip the checks
        vars(criterion).update(measure=measure, threshold=leaves[0])
        return criterion


DEFAULT_CRITERION = Criterion()


def as_pytree(criterion: CriterionLike) -> Any:
    """``criterion`` in a form that can be an argument of a jitted function."""
    if not callable(criterion):
        raise TypeError(f"criterion must be a Criterion(measure, threshold) or a function, got {criterion!r}")
    return criterion if isinstance(criterion, Criterion) else jax.tree_util.Partial(criterion)


def measure_of(criterion: CriterionLike) -> Measure:
    """The measure to report: the criterion's own, or ``kish`` beside a plain function."""
    return criterion.measure if isinstance(criterion, Criterion) else named.kish


def decide(criterion: CriterionLike, weights: Weights) -> tuple[Array, Array]:
    """The G-ESS to report, and whether to resample."""
    gess = measure_of(criterion).of(weights)
    if isinstance(criterion, Criterion):
        fire = jnp.asarray(criterion.fires(gess, weights.n))
    else:
        fire = jnp.asarray(criterion(weights.log_normalised))
    if fire.shape != () or fire.dtype != bool:
        raise TypeError(f"a criterion must give one boolean, got {fire.dtype} of shape {fire.shape}")
    return jnp.asarray(gess), fire
