"""A Gaussian copula in plain NumPy and SciPy, to judge qcjax's by.

It gives the loglikelihood at any estimates, on many random points, and the usual two-stage fit:
each margin as if the responses were independent, and then the correlations with the margins fixed.
"""

import dataclasses
import itertools

import numpy as np
from scipy import optimize, special, stats
from scipy.stats import qmc

from qcjax.estimation.fitting import Options
from qcjax.estimation.objectives import objective_of
from qcjax.regression.fit_reports import contents_of


def _distribution(family, eta, parameters, trials):
    mu = np.exp(eta)
    match family:
        case "gaussian":
            return stats.norm(eta, parameters["sigma"])
        case "gamma":
            return stats.gamma(parameters["shape"], scale=mu / parameters["shape"])
        case "bernoulli" | "binomial":
            return stats.binom(trials, special.expit(eta))
        case "negative_binomial" if np.isfinite(r := parameters["r"]):
            return stats.nbinom(r, r / (r + mu))
    return stats.poisson(mu)


def margin(family, y, eta, parameters, trials=1):
    """The two ends of each response's normal score, and its log density if it is continuous."""
    seen, y = ~np.isnan(y), np.nan_to_num(y, nan=np.nanmin(y))
    density = np.zeros(y.size)
    if family == "ordinal":
        cuts = np.r_[-np.inf, [v for name, v in parameters.items() if "cut[" in name], np.inf]
        category = np.unique(y, return_inverse=True)[1]
        gaps = np.stack([cuts[category], cuts[category + 1]]) - eta
        below, above = special.expit(gaps), special.expit(-gaps)
    else:
        base = _distribution(family, eta, parameters, trials)
        discrete = hasattr(base.dist, "pmf")
        below, above = (tail(np.stack([y - discrete, y])) for tail in (base.cdf, base.sf))
        density = density if discrete else base.logpdf(y)
    ends = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    return np.where(seen, ends, np.nan), density[seen].sum()


def log_probability(ends, matrix, points, seed=0):
    """The sum over groups of what the margins' log densities leave out of the loglikelihood.

    `ends` is (2, groups, slots), with NaN where there is no response. Continuous slots come first.
    """
    seen, (_, groups, size) = ~np.isnan(ends[0]), ends.shape
    factor = np.linalg.cholesky(np.where(seen[:, None] & seen[..., None], matrix, np.eye(size)))
    rng = np.random.default_rng(seed)
    u, shifts = qmc.Sobol(size, seed=rng).random(points), rng.random((groups, size))
    total = 0.0
    for run in np.array_split(np.arange(groups), groups * points // 100_000 + 1):
        e, log_weight = np.zeros((run.size, size, points)), 0.0
        for j in range(size):
            mean, sd = (factor[run, j, None] @ e)[:, 0], factor[run, j, j, None]
            own, used = (
                np.nan_to_num(ends[:, run, j, None], posinf=np.inf, neginf=-np.inf),
                seen[run, j, None],
            )
            low, high = (own - mean) / sd
            if np.array_equal(*own):
                e[:, j], step = low, (own[0] ** 2 - low**2) / 2 - np.log(sd)
            else:
                sign = np.where(low + high > 0, -1, 1)
                below, above = np.sort(special.ndtr(sign * np.stack([low, high])), axis=0)
                share = np.abs(2 * ((u[:, j] + shifts[run, j, None]) % 1) - 1)
                share = np.where(sign > 0, share, 1 - share)
                e[:, j] = sign * special.ndtri(
                    np.clip(below + share * (above - below), 1e-300, 1 - 1e-16)
                )
                step = np.log(np.maximum(above - below, 1e-300))
            log_weight = log_weight + np.where(used, step, 0)
        total += np.sum(special.logsumexp(log_weight, axis=1) - np.log(points))
    return total


def trait_scores(case, table, fit):
    """The traits' names, continuous ones first; their scores' ends; and their log densities."""
    names = sorted(case.families, key=lambda name: case.families[name] not in ("gaussian", "gamma"))
    linear, found = fit.predict(table, kind="linear"), []
    for name in names:
        own = {
            key.removeprefix("family.").removesuffix(f"[{name}]"): value
            for key, value in fit.params.items()
            if key.endswith(f"[{name}]") or key.startswith(f"{name}:cut")
        }
        eta = np.ravel(linear[name])
        found.append(margin(case.families[name], table[name].to_numpy(float), eta, own))
    return names, np.stack([ends for ends, _ in found], axis=2), sum(part for _, part in found)


def pairwise_correlations(ends):
    """Each correlation by maximum likelihood for its own pair of slots."""
    matrix = np.eye(ends.shape[2])
    for j, k in itertools.combinations(range(len(matrix)), 2):

        def loss(rho, pair=ends[..., [j, k]]):
            return -log_probability(pair, np.array([[1, rho], [rho, 1]]), 16)

        found = optimize.minimize_scalar(loss, bounds=(-0.99, 0.99), options={"xatol": 1e-3})
        matrix[j, k] = matrix[k, j] = found.x
    return matrix


def largest_shift(fit, points):
    """How many standard errors a Newton step on this many points moves any of qcjax's estimates."""
    _, fitted, sample = contents_of(fit)
    covariance = fitted.model.covariance.with_points(points)
    model = dataclasses.replace(fitted.model, covariance=covariance)
    found = objective_of(model, sample, Options().site())(fitted.x)
    free = ~model.held(fitted.x, fitted.bounds)
    inverse = np.linalg.pinv(-found.hessian[np.ix_(free, free)])
    with np.errstate(invalid="ignore"):
        return np.nanmax(np.abs(inverse @ found.gradient[free]) / np.sqrt(np.diag(inverse)))
