"""What ``evidence``, ``loo`` and ``lfo`` cost from a cold start, beside the fit, refitting, and ArviZ's own repair."""

import json
import subprocess
import sys
import warnings
from functools import partial

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, log_likelihood, util
from scipy import special

import numpyro_gess as ng
from benchmarks.calibration_of_fits import VALIDATIONS, validation
from benchmarks.timing import timed

_SIZES = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4, "chain_method": "vectorized", "progress_bar": False}


def refitted(problem, folds):
    """Each fold's score from a fit without it. The mask is an argument, so that NUTS compiles once."""

    def model(kept):
        with _MaskData(mask=kept):
            problem.model()

    mcmc, scores = MCMC(NUTS(model), **_SIZES | {"chain_method": "sequential"}, jit_model_args=True), []
    for left_out in folds:
        mcmc.run(jax.random.key(1), ~left_out)
        terms = np.asarray(log_likelihood(problem.model, mcmc.get_samples())["y"])[:, left_out].sum(1)
        scores.append(special.logsumexp(terms, b=1 / len(terms)))
    return np.array(scores)


class _MaskData(handlers.mask):
    def process_message(self, msg):
        if msg.get("name") == "y":
            super().process_message(msg)


def matched_by_arviz(problem, mcmc):
    """``az.loo_moment_match``, with the two densities that it asks for."""
    free = jax.vmap(partial(util.unconstrain_fn, problem.model, (), {}))(mcmc.get_samples())
    unravel = ravel_pytree(jax.tree.map(lambda x: x[0], free))[1]

    def terms(x):
        draw = util.constrain_fn(problem.model, (), {}, unravel(x))
        return log_likelihood(problem.model, draw, batch_ndims=0)["y"]

    def over_draws(fn):
        each = jax.jit(jax.vmap(jax.vmap(fn)))
        return lambda upars: np.asarray(each(jnp.asarray(upars.transpose("chain", "draw", ...).values)), float)

    density = over_draws(lambda x: -util.potential_energy(problem.model, (), {}, unravel(x)))
    pointwise, dims = over_draws(terms), ("chain", "draw")
    flat = np.asarray(jax.vmap(lambda draw: ravel_pytree(draw)[0])(free), float)
    data = az.from_numpyro(mcmc, log_likelihood=True)
    return az.loo_moment_match(
        data,
        az.loo(data, pointwise=True),
        log_prob_upars_fn=lambda upars: xr.DataArray(density(upars), dims=dims),
        log_lik_i_upars_fn=lambda upars, i: xr.DataArray(pointwise(upars)[..., i], dims=dims),
        upars=xr.DataArray(flat.reshape(4, 1000, -1), dims=(*dims, "parameter")),
        var_name="y",
    ).elpd_i.values


def measure(name, task):
    """One task after one fit, in this process."""
    build, scheme = VALIDATIONS[name]
    score, exact = validation(problem := build(), scheme)
    mcmc = MCMC(NUTS(problem.model), **_SIZES)
    fit = timed(lambda: (mcmc.run(jax.random.key(0)), mcmc.get_samples()))[1]
    if task == "evidence":
        return {"fit, s": fit, "evidence / fit": timed(lambda: ng.evidence(mcmc))[1] / fit}
    found, seconds = timed(lambda: score(mcmc).folds)
    is_bad = (found["pareto_k"] > 0.7).to_numpy()
    row = {"bad folds": int(is_bad.sum()), "ours / fit": seconds / fit, "its worst": abs(found["elpd"] - exact).max()}
    rivals = {}
    if scheme != "future":
        labels = problem.groups if scheme == "group" else np.arange(problem.rows)
        rivals["refits"] = partial(refitted, problem, labels == np.flatnonzero(is_bad)[:, None]), exact[is_bad]
    if scheme == "row" and hasattr(az, "loo_moment_match"):
        rivals["ArviZ"] = partial(matched_by_arviz, problem, mcmc), exact
    for rival, (call, truth) in rivals.items():
        scores, seconds = timed(call)
        row |= {f"{rival} / fit": seconds / fit, f"worst of {rival}": abs(scores - truth).max(initial=0)}
    return row


def run(options):
    rows = {name: {} for name in VALIDATIONS if not name.startswith("held out")}
    for name, task in ((name, task) for name in rows for task in ("evidence", "folds")):
        printed = subprocess.check_output([sys.executable, "-m", __name__, name, task], text=True)
        rows[name] |= json.loads(printed.splitlines()[-1])
    print(pd.DataFrame(rows).T.round(2).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(*sys.argv[1:]), default=float))
