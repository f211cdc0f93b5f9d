"""The exact loglikelihood of a mixed model and its gradient, to judge a fit by.

Nested intercepts are integrated level by level on a grid. All else is by a long importance sample.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special
from scipy.sparse.csgraph import connected_components
from scipy.stats import qmc

from benchmarks.shared.exact_model import MixedModel

#: Independent parts of the importance sample, whose spread gives its error.
BATCHES = 8


class Exact(NamedTuple):
    loglik: float
    #: The change from a grid of twice the step, or the Monte Carlo standard error.
    error: float
    gradient: np.ndarray
    #: The covariance of the gradient's Monte Carlo error.
    noise: np.ndarray


class Verdict(NamedTuple):
    method: str
    #: At the fit's estimates, and its error.
    loglik: float
    error: float
    #: How much higher the exact maximum is.
    gain: float
    #: From each estimate to the exact maximum, in standard errors, and the largest error of that.
    distances: pd.Series
    distance_error: float


def judge(case, table, fit, draws=2**15):
    """Takes one Newton step on the exact likelihood. Estimates on a boundary are held there."""
    model, covariance = MixedModel(case, table), fit.cov_params("model")
    free = covariance.index[np.diag(covariance) > 0].drop(list(fit.at_boundary), errors="ignore")
    covariance = covariance.loc[free, free].to_numpy()
    errors = np.sqrt(np.diag(covariance))
    steps = pd.Series(1e-4 * errors, free)
    if model.is_nested:
        method, exact = "quadrature", by_quadrature(model, fit.params, steps)
    else:
        method, exact = "sampling", by_sampling(model, fit.params, steps, draws)
    step = covariance @ exact.gradient
    noise = np.sqrt(np.diag(covariance @ exact.noise @ covariance)) / errors
    gain, distances = step @ exact.gradient / 2, pd.Series(step / errors, free)
    return Verdict(method, exact.loglik, exact.error, gain, distances, noise.max())


def _moved(params, name, step):
    return params + step * (params.index == name)


def by_quadrature(model, params, steps):
    """The gradient is by central differences, with `steps` for the parameters that it names."""
    reach = 10 * np.sqrt(sum(model.root(term, params).item() ** 2 for term in model.terms)) + 1e-3
    value, error, points = np.inf, np.inf, 32
    while error > 1e-4 and points < 4096:
        points *= 2
        grid = np.linspace(-reach, reach, points + 1)
        before, value = value, _on_grid(model, params, grid)
        error = abs(value - before)
    gradient = [
        np.subtract(*(_on_grid(model, _moved(params, name, s), grid) for s in (step, -step)))
        / (2 * step)
        for name, step in steps.items()
    ]
    return Exact(value, error, np.array(gradient), np.zeros((len(steps), len(steps))))


def _on_grid(model, params, grid):
    """A level's likelihood is a function of the sum of the effects above it, held on the grid.

    Integrating its own effect out is then a convolution, by the trapezoid rule.
    """
    (outcome,) = model.families
    members = np.arange(len(model.table))
    logs = model.log_density(outcome, members, params)(
        model.predictor(outcome, params)[:, None] + grid
    )
    for term in reversed(model.terms):
        logs = _indicators(term.codes[members]).T @ logs
        top = logs.max(axis=1, keepdims=True)
        # The floor keeps the products clear of subnormal numbers, which are slow.
        scaled = np.exp(np.maximum(logs - top, -300))
        logs = top + np.log(scaled @ _normal_kernel(grid, abs(model.root(term, params).item())))
        members = np.unique(term.codes, return_index=True)[1]
    return logs[:, grid.size // 2].sum()


def _normal_kernel(grid, sd):
    ratio = (grid[1] - grid[0]) / max(sd, 1e-100)
    if ratio > 1:
        # The grid cannot resolve so narrow a density. Three points have the same variance.
        return linalg.toeplitz(np.r_[1 - ratio**-2, ratio**-2 / 2, np.zeros(grid.size - 2)])
    exponent = np.maximum(-0.5 * (ratio * np.arange(grid.size)) ** 2, -300)
    return linalg.toeplitz(ratio * np.exp(exponent) / np.sqrt(2 * np.pi))


def _indicators(codes):
    return sparse.csr_array((np.ones(codes.size), (np.arange(codes.size), codes)))


def by_sampling(model, params, steps, draws, seed=0):
    """Each independent cluster gets `draws` points. The gradient is the posterior mean score."""
    levels = sparse.hstack([_indicators(term.codes) for term in model.terms]).tocsr()
    labels = connected_components(levels.T @ levels)[1][model.terms[0].codes]
    point, rng = _Point(model, params, steps), np.random.default_rng(seed)
    parts = [
        _Cluster(point, np.flatnonzero(labels == label)).integrate(draws, rng)
        for label in np.unique(labels)
    ]
    loglik, variance, gradient, noise = map(sum, zip(*parts, strict=True))
    return Exact(loglik, np.sqrt(variance), gradient, noise)


class _Point:
    """What all clusters share at one value of the parameters."""

    def __init__(self, model, params, steps):
        self.model, self.params, self.steps = model, params, steps
        self.roots = [model.root(term, params) for term in model.terms]
        self.predictors = {name: model.predictor(name, params) for name in model.families}
        self.moved = {name: _moved(params, name, step) for name, step in steps.items()}
        #: For each term, (parameters, effects, effects).
        self.root_slopes = [
            np.array([(model.root(term, self.moved[n]) - root) / s for n, s in steps.items()])
            for term, root in zip(model.terms, self.roots, strict=True)
        ]


class _Cluster:
    """The integral over one cluster's standardized effects v. A cell is an observed response."""

    def __init__(self, point, rows):
        model, self.point = point.model, point
        self.rows = {name: rows[~np.isnan(y[rows])] for name, y in model.y.items()}
        ends = np.cumsum([0, *map(len, self.rows.values())])
        self.cells = {name: slice(*ends[k : k + 2]) for k, name in enumerate(self.rows)}
        self.densities = {n: model.log_density(n, r, point.params) for n, r in self.rows.items()}
        self.fixed = np.concatenate([point.predictors[n][r] for n, r in self.rows.items()])[:, None]
        # How a coefficient moves the cells' predictors, and how another parameter moves a density.
        self.x, self.others = np.zeros((len(point.steps), ends[-1])), []
        for outcome, own in self.rows.items():
            names, x = model.coefficient_names(outcome), model.x.to_numpy()[own]
            for k, name in enumerate(point.steps.index):
                if name in names:
                    self.x[k, self.cells[outcome]] = x[:, names.index(name)]
                elif model.is_in_density(name, outcome):
                    moved = model.log_density(outcome, own, point.moved[name])
                    self.others.append((k, self.cells[outcome], moved))
        self.z, roots = [], []
        for term, root in zip(model.terms, point.roots, strict=True):
            z = linalg.block_diag(*(term.z.to_numpy()[own] for own in self.rows.values()))
            codes = term.codes[np.concatenate(list(self.rows.values()))]
            codes, q = np.unique(codes, return_inverse=True)[1], len(root)
            places = np.repeat(np.arange(len(z)), q), (q * codes[:, None] + np.arange(q)).ravel()
            self.z.append(sparse.csr_array((z.ravel(), places)))
            roots += [root] * (codes.max() + 1)
        self.loadings = sparse.hstack(self.z).tocsr() @ sparse.block_diag(roots, format="csr")
        self.size = self.loadings.shape[1]

    def logs(self, eta):
        return np.concatenate([f(eta[self.cells[name]]) for name, f in self.densities.items()])

    def curvature(self, v):
        eta = self.fixed + self.loadings @ v
        return (2 * self.logs(eta) - self.logs(eta + 1e-3) - self.logs(eta - 1e-3)) / 1e-6

    def precision(self, curvature):
        weighted = self.loadings * np.maximum(curvature, 0)[:, None]
        return np.eye(self.size) + (self.loadings.T @ weighted).toarray()

    def at(self, v):
        """The log of the joint density at each v, its gradient in v, and the parameters' scores."""
        eta = self.fixed + self.loadings @ v
        logs = self.logs(eta)
        slopes = (self.logs(eta + 1e-7) - logs) / 1e-7
        scores, start = self.x @ slopes, 0
        for k, cells, moved in self.others:
            scores[k] += (moved(eta[cells]) - logs[cells]).sum(axis=0) / self.point.steps.iloc[k]
        for z, root_slopes in zip(self.z, self.point.root_slopes, strict=True):
            shape = (-1, root_slopes.shape[-1], v.shape[1])
            own, start = v[start : start + z.shape[1]].reshape(shape), start + z.shape[1]
            products = np.einsum("lan,lbn->abn", (z.T @ slopes).reshape(shape), own)
            scores += np.tensordot(root_slopes, products, 2)
        joint = logs.sum(axis=0) - (v**2).sum(axis=0) / 2
        return joint, self.loadings.T @ slopes - v, scores

    def mode(self):
        v = np.zeros((self.size, 1))
        for _ in range(100):
            value, slope, _ = self.at(v)
            precision = self.precision(self.curvature(v)[:, 0])
            step = np.linalg.solve(precision, slope)
            if (slope.T @ step).item() < 1e-4:
                break
            while not self.at(v + step)[0] >= value:
                step /= 2
            v = v + step
        return v, precision

    def sample(self, mean, precision, count, rng):
        """Scrambled Sobol points, their log weights, and the gradients and scores there."""
        normal = special.ndtri(qmc.Sobol(self.size, rng=rng).random(count).T + 2.0**-31)
        # The sinh gives tails heavier than any normal's, so the weights have a finite variance.
        bend = (0.05 / self.size) ** 0.25
        factor = np.linalg.cholesky(precision)
        v = mean + linalg.solve_triangular(factor.T, np.sinh(bend * normal) / bend)
        proposal = -(normal**2 / 2 + np.log(np.cosh(bend * normal))).sum(axis=0)
        # Small pieces stay in the processor's cache.
        pieces = np.array_split(v, 1 + count * len(self.fixed) // 100_000, axis=1)
        joint, slopes, scores = (np.hstack(p) for p in zip(*map(self.at, pieces), strict=True))
        return v, joint - proposal - np.log(np.diag(factor)).sum(), slopes, scores

    def integrate(self, draws, rng):
        """The loglikelihood and its gradient, each followed by the variance of its error."""
        mean, precision = self.mode()
        for count in (256, 1024):
            # The proposal moves from the mode to the posterior's mean and mean curvature.
            v, logs, slopes, scores = self.sample(mean, precision, count, rng)
            weights = special.softmax(logs)
            precision = self.precision(self.curvature(v) @ weights)
            mean = (v + np.linalg.solve(precision, slopes)) @ weights[:, None]
        # The gradient in v has a posterior mean of 0, so it serves as a control variate.
        controls = np.vstack([slopes, np.ones(count)]) * np.sqrt(weights)
        loading = np.linalg.lstsq(controls.T, (scores * np.sqrt(weights)).T)[0][:-1].T
        shift, masses, sums = logs.max(), np.zeros(BATCHES), np.zeros((BATCHES, len(scores)))
        for k in range(BATCHES):
            _, logs, slopes, scores = self.sample(mean, precision, draws // BATCHES, rng)
            weights = np.exp(logs - shift) / logs.size
            masses[k], sums[k] = weights.sum(), scores @ weights - loading @ (slopes @ weights)
        mass, gradient = masses.mean(), sums.sum(axis=0) / masses.sum()
        noise = np.cov((sums - masses[:, None] * gradient).T / mass) / BATCHES
        return np.log(mass) + shift, np.var(masses / mass, ddof=1) / BATCHES, gradient, noise
