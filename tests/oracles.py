"""The model in plain NumPy and SciPy, with dense matrices and derivatives worked by hand."""

import numpy as np
from scipy import special, stats

import qcjax as qc


def base(family, mu):
    """The SciPy distribution of a family at a mean."""
    match family:
        case qc.Gaussian():
            return stats.norm(mu, family.sigma)
        case qc.Poisson():
            return stats.poisson(mu)
        case qc.Bernoulli() | qc.Binomial():
            return stats.binom(np.asarray(family.trials).astype(int), mu / family.trials)
        case qc.NegativeBinomial():
            return stats.nbinom(family.r, family.r / (family.r + mu))
        case qc.Geometric():
            return stats.geom(1 / (1 + mu), loc=-1)
        case qc.Gamma() | qc.Exponential():
            return stats.gamma(family.shape, scale=mu / family.shape)
    return stats.beta(mu * family.precision, (1 - mu) * family.precision)


def log_base(distribution, y):
    return distribution.logpmf(y) if hasattr(distribution.dist, "pmf") else distribution.logpdf(y)


def log_density(bases, gamma, y, c=1.0):
    """At points `y` of (..., d)."""
    columns = np.moveaxis(np.asarray(y, float), -1, 0)
    r = np.stack([(v - b.mean()) / b.std() for b, v in zip(bases, columns, strict=True)], axis=-1)
    quadratic = np.einsum("...j,jk,...k", r, np.asarray(gamma), r)
    total = sum(log_base(b, v) for b, v in zip(bases, columns, strict=True))
    return total + np.log((c + quadratic / 2) / (c + np.trace(gamma) / 2))


def nodes(distribution, count=400):
    """Points and weights that integrate against Lebesgue or counting measure."""
    if hasattr(distribution.dist, "pmf"):
        top = min(distribution.support()[1], distribution.isf(1e-15) * 1.5 + 5)
        points = np.arange(max(np.floor(distribution.mean() - 12 * distribution.std()), 0), top + 1)
        return points, np.ones(points.size)
    t, weights = np.polynomial.legendre.leggauss(count)
    low, high = distribution.ppf(1e-17), distribution.isf(1e-17)
    return low + (high - low) * (t + 1) / 2, weights * (high - low) / 2


def link_parts(link, eta):
    """The inverse link and its first two derivatives."""
    e, p, phi = np.exp(eta), special.expit(eta), stats.norm.pdf(eta)
    return {
        "identity": (eta, 1 + 0 * eta, 0 * eta),
        "log": (e, e, e),
        "inverse": (1 / eta, -1 / eta**2, 2 / eta**3),
        "logit": (p, p * (1 - p), p * (1 - p) * (1 - 2 * p)),
        "probit": (stats.norm.cdf(eta), phi, -eta * phi),
        "cloglog": (1 - np.exp(-e), e * np.exp(-e), e * (1 - e) * np.exp(-e)),
    }[link]


def family_parts(family, y, m):
    """Derivatives of log f and of the variance v in the mean m and the nuisance k.

    Each is (m, k, mm, mk, kk). k is log sigma, 1 / r, log shape or log precision.
    """
    psi, psi1 = special.digamma, lambda x: special.polygamma(1, x)
    e = y - m
    match family:
        case qc.Gaussian():
            v = family.sigma**2
            return (e / v, e**2 / v - 1, -1 / v, -2 * e / v, -2 * e**2 / v), (0, 2 * v, 0, 0, 4 * v)
        case qc.Poisson():
            return (y / m - 1, 0, -y / m**2, 0, 0), (1, 0, 0, 0, 0)
        case qc.Bernoulli() | qc.Binomial():
            n = family.trials
            log_f = (y / m - (n - y) / (n - m), 0, -y / m**2 - (n - y) / (n - m) ** 2, 0, 0)
            return log_f, (1 - 2 * m / n, 0, -2 / n, 0, 0)
        case qc.Geometric():
            log_f = (y / m - (y + 1) / (1 + m), 0, -y / m**2 + (y + 1) / (1 + m) ** 2, 0, 0)
            return log_f, (1 + 2 * m, 0, 2, 0, 0)
        case qc.NegativeBinomial():
            r = family.r
            by_r = psi(y + r) - psi(r) + np.log(r / (r + m)) - e / (r + m)
            by_rr = psi1(y + r) - psi1(r) + 1 / r - 1 / (r + m) + e / (r + m) ** 2
            mm, mk = -y / m**2 + (y + r) / (r + m) ** 2, -(r**2) * e / (r + m) ** 2
            log_f = (
                y / m - (y + r) / (r + m),
                -(r**2) * by_r,
                mm,
                mk,
                r**4 * by_rr + 2 * r**3 * by_r,
            )
            return log_f, (1 + 2 * m / r, m**2, 2 / r, 2 * m, 0)
        case qc.Gamma() | qc.Exponential():
            a = family.shape
            k = a * (np.log(a * y / m) + 1 - y / m - psi(a))
            log_f = (a * e / m**2, k, a * (m - 2 * y) / m**3, a * e / m**2, k + a - a**2 * psi1(a))
            return log_f, (2 * m / a, -(m**2) / a, 2 / a, -2 * m / a, m**2 / a)
    phi = family.precision
    a, b, w = m * phi, (1 - m) * phi, 1 / (1 + phi)
    by_a, by_b = np.log(y) - psi(a) + psi(phi), np.log1p(-y) - psi(b) + psi(phi)
    by_m, k = phi * (by_a - by_b), a * by_a + b * by_b
    mk, kk = (
        by_m - phi * (a * psi1(a) - b * psi1(b)),
        k + phi**2 * psi1(phi) - a**2 * psi1(a) - b**2 * psi1(b),
    )
    s, t = m * (1 - m), -phi * w**2
    variance = ((1 - 2 * m) * w, s * t, -2 * w, (1 - 2 * m) * t, s * t * (1 - 2 * phi * w))
    return (by_m, k, -(phi**2) * (psi1(a) + psi1(b)), mk, kk), variance


def row_derivatives(family, y, eta):
    """log f and r of one response, each with its gradient and Hessian in (eta, nuisance)."""
    m, m1, m2 = (getattr(family, "trials", 1) * part for part in link_parts(family.link, eta))
    distribution = base(family, m)
    log_f, variance = (
        (np.array([a * m1, k]), np.array([[aa * m1**2 + a * m2, ak * m1], [ak * m1, kk]]))
        for a, k, aa, ak, kk in family_parts(family, y, m)
    )
    v, (dv, ddv), de, dde = distribution.var(), variance, np.array([-m1, 0]), np.diag([-m2, 0])
    s, ds = v**-0.5, -dv / 2 * v**-1.5
    dds = -ddv / 2 * v**-1.5 + 0.75 * np.outer(dv, dv) * v**-2.5
    ddr = dde * s + np.outer(de, ds) + np.outer(ds, de) + (y - m) * dds
    return (log_base(distribution, y), *log_f), ((y - m) * s, de * s + (y - m) * ds, ddr)


def group_derivatives(rows, maps, gamma, slopes, curvatures):
    """A group's loglikelihood, score and Hessian in (mean parameters, Gamma's parameters).

    `maps[j]`, (2, mean parameters), gives row j's eta and nuisance. `slopes` and `curvatures`
    are Gamma's derivatives in its parameters.
    """
    value = sum(log_f[0] for log_f, _ in rows)
    score = sum(log_f[1] @ a for (log_f, _), a in zip(rows, maps, strict=True))
    hessian = sum(a.T @ log_f[2] @ a for (log_f, _), a in zip(rows, maps, strict=True))
    r = np.array([row[1][0] for row in rows])
    jacobian = np.array([row[1][1] @ a for row, a in zip(rows, maps, strict=True)])
    bend = sum(w * a.T @ row[1][2] @ a for w, row, a in zip(gamma @ r, rows, maps, strict=True))
    top, bottom = 1 + r @ gamma @ r / 2, 1 + np.trace(gamma) / 2
    d_top = np.r_[jacobian.T @ gamma @ r, slopes @ r @ r / 2]
    cross = slopes @ r @ jacobian
    dd_top = np.block(
        [[jacobian.T @ gamma @ jacobian + bend, cross.T], [cross, curvatures @ r @ r / 2]]
    )
    p, q = len(score), len(slopes)
    d_bottom = np.r_[np.zeros(p), np.trace(slopes, axis1=1, axis2=2) / 2]
    dd_bottom = np.pad(np.trace(curvatures, axis1=2, axis2=3) / 2, (p, 0))
    return (
        value + np.log(top / bottom),
        np.pad(score, (0, q)) + d_top / top - d_bottom / bottom,
        np.pad(hessian, (0, q))
        + dd_top / top
        - np.outer(d_top, d_top) / top**2
        - dd_bottom / bottom
        + np.outer(d_bottom, d_bottom) / bottom**2,
    )


def chain_log_density(bases, thetas, sign, y, c=1.0):
    """The Markov form at points `y` of (..., d), as ratios of the paper's bivariate densities."""
    total, pair = log_base(bases[0], y[..., 0]), np.outer([1, sign], [1, sign])
    for t, theta in enumerate(thetas, 1):
        total = total + log_density(bases[t - 1 : t + 1], theta * pair, y[..., t - 1 : t + 1], c)
        total = total - log_density(bases[t - 1 : t], [[theta]], y[..., t - 1 : t], c + theta / 2)
    return total


def chain_score(rows, excess, theta, rho, sign):
    """The Markov form's score in each row's eta, in theta and in rho."""
    r, by_eta = (np.array(part) for part in zip(*((r[0], r[1][0]) for _, r in rows), strict=True))
    thetas, sums = theta * rho**excess, r[1:] + sign * r[:-1]
    above, below = 1 + thetas * sums**2 / 2, 1 + thetas * (r[:-1] ** 2 + 1) / 2
    by_r = (
        np.r_[0, thetas * sums / above] + np.r_[thetas * (sign * sums / above - r[:-1] / below), 0]
    )
    by_log = 1 / below - 1 / above
    base = np.array([log_f[1][0] for log_f, _ in rows])
    return base + by_r * by_eta, by_log.sum() / theta, by_log @ excess / rho


def effects_grid(factor, step=0.05, reach=8):
    """Effects, (points, effects), and their prior masses: brute force, with no adaptation."""
    axes = np.meshgrid(*[np.arange(-reach, reach + step / 2, step)] * len(factor))
    v = np.stack([axis.ravel() for axis in axes], axis=1)
    return v @ np.transpose(factor), np.prod(step * stats.norm.pdf(v), axis=1)


class WithZeros:
    """A positive distribution from SciPy, with a point mass at 0."""

    def __init__(self, positive, share):
        self.positive, self.share = positive, share

    def cdf(self, y):
        return (y >= 0) * self.share + (1 - self.share) * self.positive.cdf(y)

    def logpdf(self, y):
        return np.log1p(-self.share) + self.positive.logpdf(y)


def copula_log_density(bases, matrix, y):
    """The Gaussian copula's log density for one group. A response of NaN is left out."""
    seen = np.flatnonzero(~np.isnan(y))
    bases, matrix, y = [bases[j] for j in seen], matrix[np.ix_(seen, seen)], y[seen]
    pairs = list(zip(bases, y, strict=True))
    mass = np.array([hasattr(b, "pmf") or (isinstance(b, WithZeros) and v == 0) for b, v in pairs])
    lower, z = (stats.norm.ppf([b.cdf(v - step) for b, v in pairs]) for step in (1, 0))
    exact, total = ~mass, 0.0
    within, between = matrix[np.ix_(exact, exact)], matrix[np.ix_(mass, exact)]
    if exact.any():
        total += stats.multivariate_normal.logpdf(z[exact], cov=within)
        total += sum(bases[j].logpdf(y[j]) - stats.norm.logpdf(z[j]) for j in np.flatnonzero(exact))
    if mass.any():
        slopes = between @ np.linalg.inv(within)
        given = slopes @ z[exact], matrix[np.ix_(mass, mass)] - slopes @ between.T
        box = stats.multivariate_normal(*given, seed=0, abseps=1e-9, releps=1e-6)
        total += np.log(box.cdf(z[mass], lower_limit=lower[mass]))
    return total


def normal_and_pair_log_density(bases, matrix, y):
    """`copula_log_density` for rows of a normal and two discrete responses, by quadrature."""
    seen, y = ~np.isnan(y), np.nan_to_num(y)
    z = np.where(seen[:, 0], (y[:, 0] - bases[0].mean()) / bases[0].std(), 0)
    slopes = seen[:, :1] * matrix[0, 1:]
    sd = np.sqrt(1 - slopes**2)
    rho = (matrix[1, 2] - slopes.prod(axis=1)) / sd.prod(axis=1)

    def ends(j):
        scores = stats.norm.ppf([bases[j].cdf(y[:, j] - step) for step in (1, 0)])
        scores = np.where(seen[:, j], scores, [[-np.inf], [np.inf]])
        return np.clip((scores - slopes[:, j - 1] * z) / sd[:, j - 1], -9, 9)

    (low, high), other = ends(1), ends(2)
    t, weights = np.polynomial.legendre.leggauss(60)
    v = low + (high - low) * (t[:, None] + 1) / 2
    given = np.diff(special.ndtr((other[:, None] - rho * v) / np.sqrt(1 - rho**2)), axis=0)[0]
    mass = weights @ (stats.norm.pdf(v) * given) * (high - low) / 2
    return np.log(np.maximum(mass, 1e-300)) + seen[:, 0] * bases[0].logpdf(y[:, 0])
