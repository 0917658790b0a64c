"""The measurements behind the rules of ``diagnose``: how often mean +- 2 mcse_mean covers the truth."""

import jax
import numpy as np
import pandas as pd
from scipy import stats

import numpyro_gess as ng
from numpyro_gess.experiments import models


def run(options):
    rng, rows = np.random.default_rng(0), []
    for _ in range(4000):
        n, proposal = rng.choice([100, 1000, 4000]), stats.norm(rng.uniform(0, 3.5), rng.uniform(0.5, 1.5))
        x = proposal.rvs(n, random_state=rng)
        result = ng.from_samples(x, stats.norm.logpdf(x) - proposal.logpdf(x))
        row, diagnosis = ng.summary(result, round_to="none", ci_kind="eti").iloc[0], ng.diagnose(result)
        rows.append(
            (
                diagnosis.verdict,
                diagnosis.pareto_k > diagnosis.pareto_k_limit,
                row["gess_kish"],
                abs(row["mean"]) < 2 * row["mcse_mean"],
            )
        )
    table = pd.DataFrame(rows, columns=["verdict", "k-hat above limit", "kish", "covered"])
    for groups in (["verdict"], ["k-hat above limit", pd.cut(table.kish, [0, 10, 100, np.inf])]):
        print(table.groupby(groups, observed=True).covered.agg(["mean", "size"]).round(2))

    (y,), _ = models.simulate_volatility(jax.random.key(0), 50)
    rows = []
    for n in (30, 100, 300, 1000, 3000):
        runs = ng.ParticleFilter(models.volatility, num_particles=n, num_runs=1000).run(jax.random.key(n), y)
        errors = np.asarray(runs.log_evidence) - models.exact_volatility(y)[0]
        rows += zip(np.asarray(runs.history.gess).min(1), errors**2, strict=True)
    table = pd.DataFrame(rows, columns=["lowest kish", "squared error"])
    by_lowest = table.groupby(pd.cut(table["lowest kish"], [0, 10, 100, np.inf]), observed=True)["squared error"]
    print(by_lowest.agg(rmse_of_log_evidence=lambda errors: errors.mean() ** 0.5, runs="size").round(2))
