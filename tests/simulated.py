"""Tables drawn with NumPy alone."""

import functools

import numpy as np
import pandas as pd
from oracles import base

import qcjax as qc

#: Each family with typical nuisance parameters, and a typical mean.
FAMILIES = {
    "gaussian": (qc.Gaussian(1.3), 0.7),
    "poisson": (qc.Poisson(), 2.5),
    "bernoulli": (qc.Bernoulli(), 0.35),
    "binomial": (qc.Binomial(6), 2.2),
    "negative_binomial": (qc.NegativeBinomial(3.0), 2.0),
    "geometric": (qc.Geometric(), 1.2),
    "gamma": (qc.Gamma(4.0), 1.8),
    "exponential": (qc.Exponential(), 0.8),
    "beta": (qc.Beta(12.0), 0.4),
}


def long_table(name="poisson", groups=150, spread=0.3, seed=0, sizes=(2, 6)):
    """A random-intercept GLMM on ragged groups, with gaps in time."""
    rng = np.random.default_rng(seed)
    family, mean = FAMILIES[name]
    group = np.repeat(np.arange(groups), rng.integers(sizes[0], sizes[1] + 1, groups))
    table = pd.DataFrame(
        {"id": group, "x": rng.normal(size=group.size), "z": rng.random(group.size)}
    )
    table["t"] = pd.Series(rng.integers(1, 4, group.size)).groupby(group).cumsum()
    table["arm"] = rng.choice(["a", "b", "c"], groups)[group]
    eta = family.predictor(mean) + 0.25 * table.x + rng.normal(0, spread, groups)[group]
    return table.assign(y=base(family, family.mean(eta.to_numpy())).rvs(random_state=rng))


def trait_table(n=600, seed=0, correlation=0.3):
    """A Gaussian, a binary and a count trait that share a latent Gaussian."""
    rng = np.random.default_rng(seed)
    x, shared = rng.normal(size=(2, n))
    latent = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=(3, n))
    return pd.DataFrame(
        {
            "x": x,
            "a": 1 + 0.5 * x + latent[0],
            "b": (0.3 * x + latent[1] > 0.3).astype(float),
            "c": rng.poisson(np.exp(0.5 + 0.2 * x + 0.4 * latent[2])).astype(float),
        }
    )


TRAITS = ["gaussian", "bernoulli", "poisson"]


@functools.cache
def poisson_fit(covariance="random_intercept"):
    return qc.fit("y ~ x + z", long_table(), "id", "poisson", covariance=covariance)


@functools.cache
def trait_fit():
    table = trait_table()
    table.loc[:99, "a"] = table.loc[50:199, "c"] = np.nan
    return qc.fit_multivariate("a + b + c ~ x", table, TRAITS), table


@functools.cache
def mixed_fit():
    return qc.fit("y ~ x + (1 | id)", long_table(), family="poisson", covariance="markov")


def series_table(groups=120, seed=0):
    """Gaussian series with a lasting part, a fading one and noise. Some visits are missed."""
    rng = np.random.default_rng(seed)
    gaps = np.abs(np.subtract.outer(*[np.arange(4)] * 2))
    errors = rng.multivariate_normal(np.zeros(4), 0.1 + 0.85 * 0.6**gaps + 0.05 * np.eye(4), groups)
    group, t = np.indices(errors.shape).reshape(2, -1)
    table = pd.DataFrame({"id": group, "t": t, "x": rng.normal(size=t.size)})
    table = table.assign(y=1 + 0.5 * table.x + 2 * errors.ravel())
    return table[rng.random(t.size) > 0.1].reset_index(drop=True)


@functools.cache
def copula_fit(correlation="exchangeable"):
    time = None if correlation == "exchangeable" else "t"
    return qc.fit(
        "y ~ x", series_table(), "id", copula="gaussian", correlation=correlation, time=time
    )
