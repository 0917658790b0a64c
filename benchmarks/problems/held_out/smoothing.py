"""Smoothed paths, judged at every time."""

from functools import partial

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import numpyro_gess as ng
from benchmarks.problems.base import Case, setting
from benchmarks.problems.exact import forward_backward, grid_filter
from benchmarks.problems.held_out.helpers import ar_path, gaussian_path, latent_ar, markov_chain, path, variants


def smoothed(model, y, size):
    return setting(ng.ParticleFilter, model, y, method="smooth", num_particles=size)


def borehole_levels(vary):
    """A record with two gaps. After the second, the level may come back far from where it was."""
    length, persistence, scale, noise = vary.size(110), vary.persistence(0.96), vary.scale(0.27), vary.scale(0.4)
    levels, back = vary.rng.normal(ar_path(vary.rng, length, persistence, scale), noise), round(0.7 * length)
    levels[23:34] = levels[back - 7 : back] = np.nan
    model = partial(latent_ar, persistence=persistence, scale=scale, observe=lambda x: dist.Normal(x, noise))
    table = {
        "4000 particles": (levels, {"size": 4000}),
        "150 particles": (levels, {"size": 150}),
        "a jump across a gap": (levels + vary.scale(12) * scale * (np.arange(length) >= back), {"size": 2000}),
    }
    return variants(partial(smoothed, model), lambda y: gaussian_path(y, persistence, scale, noise), table)


def ward_occupancy(vary):
    """Beds in use, of which a share is reported: the state is an integer."""
    beds, rng, occupied = np.arange(160), vary.rng, [17]
    admitted, share = vary.scale(4.5), vary.scale(0.65)
    for _ in range(vary.size(55)):
        occupied.append(rng.poisson(admitted + 0.76 * occupied[-1]))
    reported = rng.poisson(share * np.array(occupied[1:]) + 0.3)

    def model(reported):
        markov_chain(reported, 17, lambda x: dist.Poisson(admitted + 0.76 * x), lambda x: dist.Poisson(share * x + 0.3))

    def truth(_):
        transition = stats.poisson.pmf(beds, admitted + 0.76 * beds[:, None])
        log_likelihood = stats.poisson.logpmf(reported[:, None], share * beds + 0.3)
        return path(*forward_backward(transition[17], transition, log_likelihood, beds))

    return Case({f"{size} particles": smoothed(model, reported, size) for size in (3000, 300, 40)}, truth)


def glucose_monitor(vary):
    """Heavy-tailed noise and a run of outliers, which is either a fault or a real excursion."""
    length, persistence, scale, noise = vary.size(75), vary.persistence(0.93), vary.scale(0.3), vary.scale(0.33)
    readings = ar_path(vary.rng, length, persistence, scale) + noise * vary.rng.standard_t(3, length)
    faulty = readings - vary.scale(2.9) * (abs(np.arange(length) - 2 * length // 3) <= 2)
    model = partial(latent_ar, persistence=persistence, scale=scale, observe=lambda x: dist.StudentT(3.0, x, noise))
    table = {
        "no fault": (readings, {"size": 4000}),
        "a run of outliers": (faulty, {"size": 4000}),
        "a run of outliers, 250 particles": (faulty, {"size": 250}),
    }
    return variants(
        partial(smoothed, model),
        lambda y: path(*grid_filter(y, persistence, scale, lambda y, x: stats.t.logpdf(y, 3, x, noise))),
        table,
    )


FAMILIES = borehole_levels, ward_occupancy, glucose_monitor
