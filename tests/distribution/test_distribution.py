"""`QuasiCopula` against enumeration and quadrature."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import base, log_density, nodes
from scipy import integrate, stats
from simulated import FAMILIES

import qcjax as qc

pytestmark = pytest.mark.usefixtures("x64")
GAMMA = np.array([[1.2, 0.7, -0.4], [0.7, 0.9, 0.1], [-0.4, 0.1, 1.5]])
TRIPLES = [
    ("gaussian", "poisson", "bernoulli"),
    ("binomial", "gamma", "negative_binomial"),
    ("beta", "geometric", "exponential"),
]


def moments(mass, points):
    points, mass = points.reshape(-1, points.shape[-1]), mass.ravel()
    return mass @ points / mass.sum(), np.atleast_2d(np.cov(points.T, aweights=mass, ddof=0))


@pytest.mark.parametrize("names", TRIPLES)
def test_density_moments_marginals_and_conditionals(names):
    families, means = zip(*(FAMILIES[name] for name in names), strict=True)
    dist, bases = qc.QuasiCopula(list(families), means, GAMMA), list(map(base, families, means))
    axes, weights = zip(*(nodes(b, 70) for b in bases), strict=True)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    density = np.exp(log_density(bases, GAMMA, points))
    mass = density * np.einsum("i,j,k", *weights)
    close = lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-8)  # noqa: E731
    close(mass.sum(), 1)
    close(np.exp(dist.log_prob(points[::5, ::3])), density[::5, ::3])
    mean, covariance = moments(mass, points)
    close(dist.mean(), mean)
    close(dist.covariance(), covariance)
    close(dist.correlation(), covariance / np.sqrt(np.outer(*2 * [np.diag(covariance)])))

    pair = dist.marginal([2, 0])
    close(np.exp(pair.log_prob(points[:, 0][..., [2, 0]])), np.einsum("ijk,j", density, weights[1]))
    close(pair.covariance(), covariance[np.ix_([2, 0], [2, 0])])

    j, k = (int(np.searchsorted(axis, m)) for axis, m in zip(axes[1:], means[1:], strict=True))
    rest = dist.conditional([1], [axes[1][j]])
    close(
        np.exp(rest.log_prob(points[:, j][..., [0, 2]])),
        density[:, j] * weights[1][j] / mass[:, j].sum(),
    )
    for found, wanted in zip(
        (rest.mean(), rest.covariance()),
        moments(mass[:, j], points[:, j][..., [0, 2]]),
        strict=True,
    ):
        close(found, wanted)
    for last in (
        rest.conditional(1, axes[2][k]),
        dist.conditional([2, 1], [axes[2][k], axes[1][j]]),
    ):
        close(last.mean(), moments(mass[:, j, k], axes[0][:, None])[0])


EXTREMES = [
    (qc.Poisson(), 1e-3),
    (qc.Poisson(), 1e5),
    (qc.NegativeBinomial(0.1), 1.5),
    (qc.NegativeBinomial(0.1), 300.0),
    (qc.NegativeBinomial(1e9), 50.0),
    (qc.Gamma(0.1), 2.0),
    (qc.Gamma(1e5), 2.0),
    (qc.Binomial(10**5), 3e4),
    (qc.Beta(0.9), 0.3),
]
CASES = [*FAMILIES.values(), *EXTREMES]
IDS = [f"{family.name}-{mean:g}" for family, mean in CASES]


def oracle_cdf(family, mean, given):
    """Of the first of two components, given the second's residual."""
    b, gamma = base(family, mean), GAMMA[:2, :2]
    level = 1 + gamma[1, 1] * given**2 / 2

    def tilt(y):
        r = (y - b.mean()) / b.std()
        return (level + gamma[0, 1] * given * r + gamma[0, 0] * r**2 / 2) / (
            level + gamma[0, 0] / 2
        )

    if family.discrete:
        points = nodes(b)[0]
        table = np.r_[0, np.cumsum(b.pmf(points) * tilt(points))]
        return lambda y: table[np.searchsorted(points, y, side="right")]
    return np.vectorize(
        lambda y: integrate.quad(lambda u: tilt(b.ppf(u)), 0, b.cdf(y), epsabs=1e-10)[0]
    )


def tilted(family, mean, dtype=float):
    dist = qc.QuasiCopula([family, qc.Gaussian()], np.array([mean, 0], dtype), GAMMA[:2, :2])
    return dist.conditional([1], [1.5])


@pytest.mark.parametrize(
    ("family", "mean"),
    [
        pytest.param(*case, marks=[pytest.mark.slow] * (case[0].name in ("gamma", "beta")))
        for case in CASES
    ],
    ids=IDS,
)
def test_cdf_quantile_and_draws(family, mean):
    dist, cdf = tilted(family, mean), oracle_cdf(family, mean, 1.5)
    levels = np.array([1e-6, 0.01, 0.2, 0.5, 0.8, 0.99, 1 - 1e-4])
    y = np.asarray(dist.quantile(levels))
    np.testing.assert_allclose(dist.cdf(y), cdf(y), rtol=2e-6, atol=1e-9)
    if family.discrete:
        assert np.all(cdf(y) >= levels) and np.all(cdf(y - 1) < levels)
        np.testing.assert_array_equal(dist.quantile(np.minimum(dist.cdf(y), levels.max())), y)
    else:
        np.testing.assert_allclose(cdf(y), levels, rtol=2e-6, atol=1e-9)
    draws = np.asarray(dist.sample(jax.random.key(1), 20_000))[:, 0]
    assert_fits(draws, y[1:], cdf)


def assert_fits(draws, edges, cdf):
    edges = np.unique(edges)
    expected = np.diff(np.r_[0, cdf(edges), 1]) * draws.size
    counts, possible = (
        np.bincount(np.searchsorted(edges, draws), minlength=expected.size),
        expected > 1e-6,
    )
    assert not counts[~possible].any()
    p = 2 * np.minimum(stats.poisson.cdf(counts, expected), stats.poisson.sf(counts - 1, expected))
    assert p[possible].min() > 2e-4


@pytest.mark.parametrize(
    ("family", "mean"), [EXTREMES[k] for k in (0, 1, 3, 5)], ids=["rare", "huge", "nb", "gamma"]
)
def test_float32_draws_keep_their_tails(family, mean):
    with jax.enable_x64(False):
        draws = tilted(family, mean, np.float32).sample(jax.random.key(2), 20_000)[:, 0]
    assert draws.dtype == np.float32 and np.all(family.contains(np.asarray(draws)))
    edges = tilted(family, mean).quantile(np.array([1e-3, 0.01, 0.2, 0.5, 0.8, 0.99, 1 - 1e-3]))
    assert_fits(np.asarray(draws), np.asarray(edges), oracle_cdf(family, mean, 1.5))


COLUMNS = {"x": np.array([0.5, -1, 2, 1]), "f": np.array([3, 1, 3, 1])}
TIME = np.array([0, 3, 1, 5.0])
LAG = np.abs(np.subtract.outer(*2 * [np.arange(4)]))


@pytest.mark.parametrize(
    ("covariance", "gamma", "more"),
    [
        (qc.RandomIntercept(2.0), np.full((4, 4), 2.0), {}),
        (qc.CompoundSymmetry(3.0, -0.3), 3.9 * np.eye(4) - 0.9, {"c": 0.0}),
        (qc.AR1(3.0, -0.7), 3 * (-0.7) ** LAG, {}),
        (qc.AR1(3.0, 0.7), 3 * 0.7 ** np.abs(TIME[:, None] - TIME), {"time": TIME}),
        (
            qc.VarianceComponents(
                ["intercept", "identity", "slope(x)", "nested(f)", 0.5**LAG], [1, 0.2, 2, 1.5, 1]
            ),
            1
            + 0.2 * np.eye(4)
            + 2 * np.outer(*2 * [COLUMNS["x"]])
            + 1.5 * (LAG % 2 == 0)
            + 0.5**LAG,
            {"columns": COLUMNS},
        ),
    ],
    ids=["intercept", "cs", "ar1", "ar1-time", "components"],
)
def test_ragged_groups_are_drawn_from_the_joint_distribution(covariance, gamma, more):
    n, means = 20_000, np.array([0.3, 0.5, 0.6, 0.2])
    mask = np.repeat([[1, 1, 1, 1], [1, 0, 1, 1]], n, axis=0).astype(bool)
    eta = np.where(mask, qc.Bernoulli().predictor(means), np.nan)
    draws = np.asarray(
        qc.group_sample(jax.random.key(0), qc.Bernoulli(), covariance, eta, mask, **more)
    )
    assert not draws[~mask].any()
    for part, kept in ((draws[:n], mask[0]), (draws[n:], mask[-1])):
        points = np.array(list(itertools.product([0, 1], repeat=kept.sum())))
        mass = np.exp(
            log_density(
                list(map(stats.bernoulli, means[kept])),
                gamma[np.ix_(kept, kept)],
                points,
                more.get("c", 1),
            )
        )
        counts = np.bincount(
            (part[:, kept] @ 2 ** np.arange(kept.sum())[::-1]).astype(int), minlength=mass.size
        )
        assert stats.chisquare(counts, n * mass).pvalue > 1e-3


def test_mixed_draws_under_jit_and_vmap():
    def draw(key, mean):
        return qc.QuasiCopula(
            [qc.Gaussian(2.0), qc.Bernoulli(), qc.Gaussian(0.5)], mean, GAMMA
        ).sample(key, (2, 10_000))

    means = np.array([[0, 0.3, 1], [5, 0.8, -1]])
    draws = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0)), means))
    for mean, part in zip(means, draws.reshape(2, -1, 3), strict=True):
        dist = qc.QuasiCopula([qc.Gaussian(2.0), qc.Bernoulli(), qc.Gaussian(0.5)], mean, GAMMA)
        assert np.abs((part.mean(0) - dist.mean()) / np.sqrt(dist.variance() / 20_000)).max() < 4
        np.testing.assert_allclose(np.corrcoef(part.T), dist.correlation(), atol=0.025)


def test_parameters_may_differ_by_component():
    dist, y = qc.QuasiCopula(qc.Binomial([2, 5, 9]), [1, 2, 3], GAMMA), np.array([2, 0, 7])
    bases = [stats.binom(n, m / n) for n, m in [(2, 1), (5, 2), (9, 3)]]
    assert dist.log_prob(y) == pytest.approx(log_density(bases, GAMMA, y))
    assert dist.cdf(5, 1) == 1 and dist.marginal([2]).cdf(5) < 1


def test_outside_the_support():
    dist = qc.QuasiCopula([qc.Poisson(), qc.Gamma(2.0), qc.Bernoulli()], [1, 1, 0.5], GAMMA)
    values = dist.log_prob(
        [[-1, 1, 0], [0.5, 1, 0], [1, 0, 0], [1, -2, 1], [1, 1, 2], [1, np.inf, 1]]
    )
    assert np.all(values == -np.inf)
    np.testing.assert_array_equal(dist.cdf(jnp.array([-1, -np.inf, np.inf]), 0), [0, 0, 1])
    np.testing.assert_array_equal(dist.quantile(jnp.array([0, 1, 2]), 2), [0, 1, np.nan])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: qc.QuasiCopula(qc.Poisson(), [1, 2], GAMMA), r"shapes \(2,\) and \(3, 3\)"),
        (lambda: qc.QuasiCopula([qc.Poisson()] * 2, [1, 2, 3], GAMMA), "2 families"),
        (
            lambda: qc.QuasiCopula(qc.Poisson(), [1, 2], [[1, 2], [2, 1]]),
            "not positive semidefinite",
        ),
        (lambda: qc.QuasiCopula(qc.Bernoulli(), [0.5, 1.5, 0.5], GAMMA), r"base_mean\[1\] is 1.5"),
        (lambda: qc.QuasiCopula(qc.Poisson(), [1, 2, 3], GAMMA).log_prob([1, 2]), "y has shape"),
        (lambda: qc.QuasiCopula(qc.Poisson(), [1, 2, 3], GAMMA).marginal([0, 3]), "from 0 to 2"),
        (
            lambda: qc.QuasiCopula(qc.Poisson(), [1, 2, 3], GAMMA).conditional([0], [-1]),
            "outside the support",
        ),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(qc.InputError, match=words):
        call()
