"""What Markov chains say of themselves: divergences, r-hat and their effective sample size."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpyro import diagnostics
from scipy import special, stats

_SHORTEST = 20
_COLUMNS_AT_ONCE = 256


class Chains(NamedTuple):
    """How many chains were pooled, one after the other, and which of their transitions diverged."""

    number: int
    diverging: Any = None

    def signals(self, draws: Mapping[str, Any]) -> dict[str, float]:
        """The largest split r-hat and the least ESS are those of normal scores (Vehtari et al., 2021)."""
        found = {} if self.diverging is None else {"divergent_share": float(np.mean(self.diverging))}
        columns = [np.reshape(x, (len(x), -1)) for x in draws.values() if np.issubdtype(x.dtype, np.floating)]
        if not columns or len(columns[0]) < _SHORTEST * self.number:
            return found
        table, r_hats = np.hstack(columns), [1.0]
        # A chain that stands still has no autocorrelation to show it. Single entries may, as in a Cholesky factor.
        sizes = [float(len({row.tobytes() for row in table}))]
        table = table[:, np.ptp(table, axis=0) > 0]
        for start in range(0, table.shape[1], _COLUMNS_AT_ONCE):
            ranks = stats.rankdata(table[:, start : start + _COLUMNS_AT_ONCE], axis=0)
            scores = special.ndtri((ranks - 0.5) / len(ranks)).reshape(self.number, -1, ranks.shape[1])
            with np.errstate(all="ignore"):
                r_hats.append(np.max(diagnostics.split_gelman_rubin(scores)))
                size = diagnostics.effective_sample_size(scores)
            sizes.append(np.min(size, where=size > 0, initial=len(ranks)))  # it is negative for antithetic draws
        return found | {"r_hat": float(np.max(r_hats)), "chain_ess": float(min(sizes))}
