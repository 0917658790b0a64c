"""Smoothed paths, judged at every time."""

from functools import partial

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import numpyro_gess as ng
from benchmarks.problems.base import Case, problems
from benchmarks.problems.exact import forward_backward, grid_filter
from benchmarks.problems.held_out.helpers import ar_path, gaussian_path, latent_ar, markov_chain, path, variants


def smoothed(model, y, size):
    def build():
        sampler = ng.ParticleFilter(model, num_particles=size, progress_bar=False)
        return lambda key: sampler.smooth(key, y)

    return build


def borehole_levels():
    """A record with two gaps. After the second, the level may come back far from where it was."""
    rng = np.random.default_rng(9501)
    levels = rng.normal(ar_path(rng, 110, 0.96, 0.27), 0.4)
    levels[23:34] = levels[71:78] = np.nan
    model = partial(latent_ar, persistence=0.96, scale=0.27, observe=lambda x: dist.Normal(x, 0.4))
    table = {
        "4000 particles": (levels, {"size": 4000}),
        "150 particles": (levels, {"size": 150}),
        "a jump across a gap": (levels + 3.3 * (np.arange(110) >= 78), {"size": 2000}),
    }
    return variants(partial(smoothed, model), lambda y: gaussian_path(y, 0.96, 0.27, 0.4), table)


def ward_occupancy():
    """Beds in use, of which a share is reported: the state is an integer."""
    beds, rng, occupied = np.arange(140), np.random.default_rng(9502), [17]
    for _ in range(55):
        occupied.append(rng.poisson(4.5 + 0.76 * occupied[-1]))
    reported = rng.poisson(0.65 * np.array(occupied[1:]) + 0.3)

    def model(reported):
        markov_chain(reported, 17, lambda x: dist.Poisson(4.5 + 0.76 * x), lambda x: dist.Poisson(0.65 * x + 0.3))

    def truth(_):
        transition = stats.poisson.pmf(beds, 4.5 + 0.76 * beds[:, None])
        log_likelihood = stats.poisson.logpmf(reported[:, None], 0.65 * beds + 0.3)
        return path(*forward_backward(transition[17], transition, log_likelihood, beds))

    return Case({f"{size} particles": smoothed(model, reported, size) for size in (3000, 300, 40)}, truth)


def glucose_monitor():
    """Heavy-tailed noise and a run of outliers, which is either a fault or a real excursion."""
    rng = np.random.default_rng(9503)
    readings = ar_path(rng, 75, 0.93, 0.3) + 0.33 * rng.standard_t(3, 75)
    faulty = readings - 2.9 * np.isin(np.arange(75), range(44, 49))
    model = partial(latent_ar, persistence=0.93, scale=0.3, observe=lambda x: dist.StudentT(3.0, x, 0.33))
    table = {
        "no fault": (readings, {"size": 4000}),
        "a run of outliers": (faulty, {"size": 4000}),
        "a run of outliers, 250 particles": (faulty, {"size": 250}),
    }
    return variants(
        partial(smoothed, model),
        lambda y: path(*grid_filter(y, 0.93, 0.3, lambda y, x: stats.t.logpdf(y, 3, x, 0.33))),
        table,
    )


PROBLEMS = problems("smoother", borehole_levels, ward_occupancy, glucose_monitor)
