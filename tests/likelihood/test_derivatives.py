"""Autodiff against scores and Hessians derived by hand."""

import jax
import numpy as np
import pytest
from oracles import base, group_derivatives, row_derivatives
from simulated import FAMILIES

import qcjax as qc
from qcjax.covariance.base import Slots
from qcjax.families.mixed import Mixed
from qcjax.likelihood.derivatives import derivatives
from qcjax.likelihood.designs import RowDesign, TraitDesign
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.compiled import fetch

SIZES = np.array([4, 1, 3, 4, 2])
RNG = np.random.default_rng(0)
TIME = np.cumsum(RNG.integers(1, 4, (4, 5)), axis=0).astype(float)
COLUMN, LEVEL = RNG.normal(size=(4, 5)), RNG.integers(0, 2, (4, 5))
MATRIX = np.cov(RNG.normal(size=(4, 6)))


def linear(weights, matrices):
    matrices = np.array(matrices).reshape(len(weights), *np.shape(matrices)[1:])
    return np.tensordot(weights, matrices, 1), matrices, np.zeros((len(weights), *matrices.shape))


def scaled(scale, shape, slope, bend):
    return (
        scale * shape,
        np.array([shape, scale * slope]),
        np.array([[0 * shape, slope], [slope, scale * bend]]),
    )


def autoregressive(times, rho=-0.4):
    lag = np.abs(times[:, None] - times)
    return scaled(0.7, rho**lag, lag * rho ** (lag - 1), lag * (lag - 1) * rho ** (lag - 2))


def components(d, g):
    x, level = COLUMN[:d, g], LEVEL[:d, g]
    matrices = [np.ones((d, d)), np.eye(d), np.outer(x, x), level[:, None] == level, MATRIX[:d, :d]]
    return linear([0.3, 0.2, 0.5, 0.4, 0.6], matrices)


COVARIANCES = {
    "random_intercept": (qc.RandomIntercept(0.6), lambda d, g: linear([0.6], [np.ones((d, d))])),
    "independent": (qc.Independent(), lambda d, g: linear([], np.zeros((0, d, d)))),
    "cs": (
        qc.CompoundSymmetry(0.7, 0.3),
        lambda d, g: scaled(0.7, 0.3 + 0.7 * np.eye(d), 1 - np.eye(d), np.zeros((d, d))),
    ),
    "ar1": (qc.AR1(0.7, -0.4), lambda d, g: autoregressive(np.arange(d, dtype=float))),
    "ar1_gaps": (qc.AR1(0.7, -0.4), lambda d, g: autoregressive(TIME[:d, g])),
    "components": (
        qc.VarianceComponents(
            ["intercept", "identity", "slope(x)", "nested(f)", MATRIX], [0.3, 0.2, 0.5, 0.4, 0.6]
        ),
        components,
    ),
}


def totals(model, x, chunk):
    """The kernel's own, without the term that only pins the scale of (c, Gamma)."""
    found, groups = derivatives(model, x, chunk), chunk.y.shape[1]
    gauge = lambda x: groups * model.penalty(x[model.c_index :])  # noqa: E731
    constant = jax.numpy.where(chunk.observed, model.family.log_constant(chunk.y), 0).sum()
    return (
        found.totals.loglik + constant,
        found.totals.gradient - jax.grad(gauge)(x),
        found.totals.hessian - jax.hessian(gauge)(x),
    )


def compare(family, covariance, beta, chunk, by_hand):
    model = Model.of(family, covariance, beta.size)
    x = np.r_[beta, family.coordinates(), 1, covariance.coordinates()]
    value, score, hessian = fetch(totals, model, x, chunk)
    keep, expected = (
        np.arange(x.size) != model.c_index,
        [sum(parts) for parts in zip(*by_hand, strict=True)],
    )
    for found, wanted in zip(
        (value, score[keep], hessian[np.ix_(keep, keep)]), expected, strict=True
    ):
        np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-8)


CASES = [
    *((name, None, "cs" if k % 2 else "ar1", 2) for k, name in enumerate(FAMILIES)),
    *(("gaussian", None, name, 2) for name in COVARIANCES if name != "ar1"),
    ("poisson", None, "random_intercept", 8),
    *(
        (name, link, "random_intercept", 2)
        for name, link in [
            ("bernoulli", "probit"),
            ("binomial", "cloglog"),
            ("bernoulli", "log"),
            ("poisson", "identity"),
            ("gamma", "inverse"),
        ]
    ),
]


@pytest.mark.parametrize(("name", "link", "structure", "p"), CASES)
def test_longitudinal(name, link, structure, p):
    (family, mean), (covariance, dense) = FAMILIES[name], COVARIANCES[structure]
    family, rng = family.replace(link=link or family.link), np.random.default_rng(1)
    x = np.concatenate([np.ones((1, 4, 5)), rng.uniform(-1, 1, (p - 1, 4, 5))])
    beta = np.r_[family.predictor(mean), np.full(p - 1, 0.1)]
    eta = np.tensordot(beta, x, 1)
    y, k = base(family, family.mean(eta)).rvs(random_state=rng).astype(float), len(family.domains())
    by_hand = [
        group_derivatives(
            [row_derivatives(family, y[j, g], eta[j, g]) for j in range(d)],
            [
                np.array([np.r_[x[:, j, g], np.zeros(k)], np.r_[np.zeros(p), np.ones(k)]])
                for j in range(d)
            ],
            *dense(d, g),
        )
        for g, d in enumerate(SIZES)
    ]
    time = TIME if structure == "ar1_gaps" else None
    slots = Slots(np.arange(4)[:, None] < SIZES, time, {"x": COLUMN, "f": LEVEL}, ordered=True)
    compare(family, covariance, beta, Chunk(RowDesign(x), y, slots), by_hand)


@pytest.mark.parametrize("rank", [3, 1])
def test_scores_in_b_and_l(rank):
    rng = np.random.default_rng(2)
    families, means = zip(
        *(FAMILIES[name] for name in ("bernoulli", "gaussian", "poisson")), strict=True
    )
    x, factor = np.vstack([np.ones(5), rng.normal(size=5)]), np.tril(rng.normal(size=(3, rank)))
    b = np.array(
        [[family.predictor(mean), 0.2] for family, mean in zip(families, means, strict=True)]
    )
    eta = b @ x
    y = np.array(
        [base(f, f.mean(row)).rvs(random_state=rng) for f, row in zip(families, eta, strict=True)],
        float,
    )
    units = np.eye(3 * rank).reshape(-1, 3, rank)[np.flatnonzero(np.tril(np.ones((3, rank))))]
    slopes = np.array([e @ factor.T + factor @ e.T for e in units])
    curvatures = np.array([[e @ f.T + f @ e.T for f in units] for e in units])
    by_hand = [
        group_derivatives(
            [row_derivatives(families[j], y[j, g], eta[j, g]) for j in range(3)],
            [
                np.array([np.r_[np.kron(np.eye(3)[j], x[:, g]), 0], np.r_[np.zeros(6), j == 1]])
                for j in range(3)
            ],
            factor @ factor.T,
            slopes,
            curvatures,
        )
        for g in range(5)
    ]
    chunk = Chunk(TraitDesign(x), y, Slots(np.ones((3, 5), bool)))
    compare(Mixed(families, tuple("abc")), qc.Unstructured(factor), b.ravel(), chunk, by_hand)
