"""PMMH, judged on the parameters and whole paths."""

from benchmarks.problems.base import Case, chains
from benchmarks.problems.held_out import state_space
from benchmarks.problems.held_out.helpers import variants


def chained(table) -> Case:
    return variants(
        lambda series, **options: chains(series.model, series.y, **options), lambda series: series.solve(), table
    )


def lengths(warmup, draws, particles):
    return {"warmup": warmup, "draws": draws, "num_particles": particles}


def inflation_chains(vary):
    clean, shocked = state_space.inflation_gap(vary), state_space.inflation_gap(vary, outlier=7.5)
    return chained(
        {
            "long chains": (clean, lengths(600, 3000, 120)),
            "short chains": (clean, lengths(60, 150, 120)),
            "an outlier": (shocked, lengths(500, 2000, 80)),
        }
    )


def reactor_chains(vary):
    series = state_space.reactor_temperature(vary)
    return chained({"long chains": (series, lengths(600, 3000, 80)), "6 particles": (series, lengths(500, 2000, 6))})


def ponds_chains(vary):
    series = state_space.occupied_ponds(vary)
    return chained(
        {"long chains": (series, lengths(600, 3000, 50)), "hardly any warm-up": (series, lengths(20, 500, 25))}
    )


def clock_chains(vary):
    informed, vague = state_space.clock_drift(vary, 0.4), state_space.clock_drift(vary, 2.5)
    return chained(
        {"informed priors": (informed, lengths(600, 3000, 180)), "vague priors": (vague, lengths(500, 2500, 80))}
    )


FAMILIES = inflation_chains, reactor_chains, ponds_chains, clock_chains
