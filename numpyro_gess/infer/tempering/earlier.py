"""What the result of ``update`` inherits from the posterior that it started from."""

from __future__ import annotations

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from numpyro_gess.infer.earlier.draws import Earlier
from numpyro_gess.infer.results import SMCResult


def continued(earlier: Earlier, later: SMCResult) -> SMCResult:
    """``later`` measures a ratio of evidences. The earlier evidence joins its first increment."""
    increments = later.history.log_evidence_increment.at[..., 0].add(earlier.log_evidence)
    inherited = {"doubtful_start": False, **earlier.signals()}
    return replace(
        later,
        log_weights=later.log_weights + earlier.log_evidence,
        log_evidence=later.log_evidence + earlier.log_evidence,
        log_evidence_se=jnp.hypot(later.log_evidence_se, earlier.log_evidence_se),
        history=replace(later.history, log_evidence_increment=increments),
        signals={
            **later.signals,
            "path_log_evidence": later.signals["path_log_evidence"] + earlier.log_evidence,
            **{name: jnp.full(np.shape(later.log_evidence), x) for name, x in inherited.items()},
        },
    )
