"""NumPyro models in, results out."""

import sys

from numpyro_gess.infer.importance import reweighting
from numpyro_gess.infer.state_space import dynamics, particle_filter, time_loop

# A pickle names the module of each class that it holds, so the paths of 0.1.0 must stay importable.
_MOVED = {"dynamics": dynamics, "filtering": time_loop, "particle_filter": particle_filter, "reweight": reweighting}
sys.modules.update({f"{__name__}.{old}": module for old, module in _MOVED.items()})
