"""Closed forms to test against."""

import numpy as np
from scipy import stats


def gaussian_posterior(mean_x, cov_x, noise_cov, y):
    """log p(y), E[x | y] and sd[x | y] for y = x + noise, by dense linear algebra. NaN entries are unseen."""
    seen = ~np.isnan(y)
    if not seen.any():
        return 0.0, mean_x, np.sqrt(np.diag(cov_x))
    cov_y = (cov_x + noise_cov)[np.ix_(seen, seen)]
    gain = np.linalg.solve(cov_y, cov_x[seen]).T
    log_evidence = stats.multivariate_normal(mean_x[seen], cov_y).logpdf(y[seen])
    return log_evidence, mean_x + gain @ (y - mean_x)[seen], np.sqrt(np.diag(cov_x - gain @ cov_x[seen]))
