"""SMC2, judged on the parameters and the last state."""

import numpyro_gess as ng
from benchmarks.problems.base import Case, setting
from benchmarks.problems.held_out import state_space
from benchmarks.problems.held_out.helpers import last_step, variants


def learned(table) -> Case:
    return variants(
        lambda series, **options: setting(ng.SMC2, series.model, series.y, **options),
        lambda series: last_step(series.solve()),
        table,
    )


def sizes(parameters, states=None, **options):
    return {"num_particles": parameters, "num_state_particles": states, **options}


def inflation_online(vary):
    clean, shocked = state_space.inflation_gap(vary), state_space.inflation_gap(vary, outlier=7.5)
    return learned(
        {
            "defaults": (clean, sizes(600)),
            "40 particles": (clean, sizes(40, 60)),
            "an outlier": (shocked, sizes(400, 50)),
        }
    )


def reactor_online(vary):
    series = state_space.reactor_temperature(vary)
    return learned({"defaults": (series, sizes(600)), "5 state particles": (series, sizes(400, 5))})


def ponds_online(vary):
    series = state_space.occupied_ponds(vary)
    return learned({"defaults": (series, sizes(500)), "few particles, one move": (series, sizes(100, 10, num_moves=1))})


def moths_online(vary):
    short, long = state_space.moth_trap(vary, 40), state_space.moth_trap(vary, 260)
    return learned({"defaults": (short, sizes(600)), "long series, 20 state particles": (long, sizes(64, 20))})


def clock_online(vary):
    informed, vague = state_space.clock_drift(vary, 0.4), state_space.clock_drift(vary, 2.5)
    return learned({"informed priors": (informed, sizes(500, 150)), "vague priors": (vague, sizes(500, 80))})


def surveys_online(vary):
    few, many = state_space.regional_surveys(vary, 2), state_space.regional_surveys(vary, 9)
    return learned({"2 regions": (few, sizes(600)), "9 regions": (many, sizes(100, 40))})


FAMILIES = inflation_online, reactor_online, ponds_online, moths_online, clock_online, surveys_online
