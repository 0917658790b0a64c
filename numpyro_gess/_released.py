"""The old homes of what released pickles name, and of what released docs import."""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

from numpyro_gess.infer.importance import reweighting
from numpyro_gess.infer.state_space import dynamics, particle_filter, time_loop
from numpyro_gess.infer.state_space.learning import smc2_state
from numpyro_gess.smc.evidence import estimate
from numpyro_gess.smc.mcmc import adaptive_walk
from numpyro_gess.smc.proposals import fitting


class _Dropped:
    """Unpickles as None."""

    def __new__(cls, *fields: Any) -> Any:
        return None


class _Tally:
    """Unpickles SMC2's diagnostics of 0.2.0."""

    def __new__(cls, variance: Any, autocorrelation: Any, stranded: Any, *rest: Any) -> Any:
        return smc2_state.Diagnostics(variance, autocorrelation, *rest[:-2])


class _Run:
    """Unpickles SMC2's state of 0.2.0, which also held the tuning of its moves."""

    def __new__(cls, *fields: Any) -> Any:
        return smc2_state.LoopState(*fields[:4], *fields[5:])


def _module(**members: Any) -> ModuleType:
    module = ModuleType(__name__)
    vars(module).update(members)
    return module


_MOVED = {
    "infer.dynamics": dynamics,
    "infer.filtering": time_loop,
    "infer.particle_filter": particle_filter,
    "infer.reweight": reweighting,
    "infer.state_space.learning.parameter_loop": _module(
        Particle=smc2_state.ParameterParticle, Row=smc2_state.Row, Run=_Run, Tally=_Tally
    ),
    "smc.adaptive_walk": adaptive_walk,
    "smc.estimate": estimate,
    "smc.population_fits": fitting,
    "smc.pseudo_marginal": _module(Tuning=_Dropped),
}
sys.modules.update({f"{__package__}.{old}": module for old, module in _MOVED.items()})
