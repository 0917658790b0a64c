"""The posterior that ``update`` starts from, and what the new result inherits from it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC

from numpyro_gess._common import Array
from numpyro_gess.infer.results import Result, SMCResult, draws_of
from numpyro_gess.infer.runtime.compiled import has_tracers
from numpyro_gess.stats.verdict import diagnose


class Earlier(NamedTuple):
    """Weighted draws ``(M, ...)``, with any runs pooled."""

    draws: dict[str, Array]
    log_weights: Array
    log_evidence: Any = 0.0
    log_evidence_se: Any = 0.0
    is_doubtful: bool = False

    @classmethod
    def read(cls, earlier: Result | MCMC | Mapping[str, Array]) -> Earlier:
        if not isinstance(earlier, Result):
            draws = draws_of(earlier)
            return cls(draws, jnp.zeros(len(next(iter(draws.values())))))
        axes, logs = earlier.log_weights.ndim, jnp.ravel(earlier.log_evidence)
        draws = jax.tree.map(lambda leaf: jnp.reshape(leaf, (-1, *leaf.shape[axes:])), earlier.samples)
        shares = jax.nn.softmax(logs)
        error = jnp.linalg.norm(jnp.where(shares > 0, shares * jnp.ravel(earlier.log_evidence_se), 0))
        is_doubtful = not has_tracers(earlier) and diagnose(earlier).verdict != "reliable"
        log_weights = jnp.ravel(earlier.log_weights - earlier.log_weights.max())
        return cls(draws, log_weights, jax.nn.logsumexp(logs) - math.log(len(logs)), error, is_doubtful)

    def continued_by(self, later: SMCResult) -> SMCResult:
        """``later`` measures a ratio of evidences. The earlier evidence joins its first increment."""
        increments = later.history.log_evidence_increment.at[..., 0].add(self.log_evidence)
        return replace(
            later,
            log_weights=later.log_weights + self.log_evidence,
            log_evidence=later.log_evidence + self.log_evidence,
            log_evidence_se=jnp.hypot(later.log_evidence_se, self.log_evidence_se),
            history=replace(later.history, log_evidence_increment=increments),
            signals={
                **later.signals,
                "path_log_evidence": later.log_evidence + self.log_evidence,
                "doubtful_start": jnp.full(np.shape(later.log_evidence), self.is_doubtful),
            },
        )
