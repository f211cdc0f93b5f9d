"""The first and second derivatives of `tails`, against arithmetic with many digits."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import qcjax as qc
from qcjax.families.tails import negative_binomial_tails


def count_oracle(mass, y, mu, variance):
    terms = [(mass(k), (k - mu) / mp.sqrt(variance)) for k in range(int(y) + 1)]
    lower = sum(f for f, _ in terms)
    first, second = sum(f * r for f, r in terms), sum(f * (r * r - 1) for f, r in terms)
    return lower, 1 - lower, first, second


def negative_binomial(y, eta, alpha):
    mu = mp.exp(eta)
    zero = (1 + alpha * mu) ** (-1 / alpha) if alpha else mp.exp(-mu)

    def mass(k):
        return zero * mp.fprod((1 + j * alpha) * mu / (1 + alpha * mu) / (j + 1) for j in range(k))

    return count_oracle(mass, y, mu, mu * (1 + alpha * mu))


def binomial(y, eta, n):
    p = 1 / (1 + mp.exp(-eta))
    return count_oracle(
        lambda k: mp.binomial(n, k) * p**k * (1 - p) ** (n - k), y, n * p, n * p * (1 - p)
    )


def continuous_oracle(partial, mu, variance):
    """From `partial(k)`, the mean of Y^k over Y <= y."""
    m0, m1, m2 = map(partial, range(3))
    second = (m2 - 2 * mu * m1 + mu * mu * m0) / variance - m0
    return m0, 1 - m0, (m1 - mu * m0) / mp.sqrt(variance), second


def gamma(y, eta, a):
    scale = mp.exp(eta) / a

    def partial(k):
        return scale**k * mp.gammainc(a + k, 0, y / scale) / mp.gamma(a)

    return continuous_oracle(partial, a * scale, a * scale**2)


def beta(y, eta, phi):
    p = 1 / (1 + mp.exp(-eta))
    a, b = p * phi, (1 - p) * phi
    return continuous_oracle(
        lambda k: mp.betainc(a + k, b, 0, y) / mp.beta(a, b), p, p * (1 - p) / (1 + phi)
    )


# Each case has the function, its oracle, which of (y, eta, parameter) move, and the points. They
# include whole-number parameters, the Poisson limit, the switch between sides and both far tails.
CASES = {
    "negative_binomial": (
        lambda y, eta, alpha: negative_binomial_tails(y, jnp.exp(eta), alpha),
        negative_binomial,
        (1, 2),
        [
            *[(y, 0.7, alpha) for y in (0, 1, 6) for alpha in (0, 1e-9, 1 / 8, 0.5, 1, 30)],
            *[(y, np.log(y + 2) + step, 0) for y in (0, 3) for step in (-0.002, 0, 1e-9, 0.002)],
            *[(40, -1, 0), (2, 4.5, 0), (0, -25, 0.5), (30, 3.4, 0.01), (3, 9, 0.5)],
        ],
    ),
    "binomial": (
        lambda y, eta, n: qc.Binomial(n).tails(y, eta),
        binomial,
        (1,),
        [(0, 0.3, 1), (0, -2, 9), (4, 0, 9), (8, 1, 9), (2, 12, 9), (7, -12, 9), (30, 0.1, 60)],
    ),
    "gamma": (
        lambda y, eta, shape: qc.Gamma(shape).tails(y, eta),
        gamma,
        (0, 1, 2),
        [
            *[(y, 0.1, shape) for y in (0.2, 3) for shape in (0.05, 1, 2, 8)],
            *[(1.5 + step, 0, 2) for step in (-0.002, 0, 1e-9)],
            *[(1e-12, 0, 3), (40, 0, 3), (1.05, 0, 400)],
        ],
    ),
    "beta": (
        lambda y, eta, precision: qc.Beta(precision).tails(y, eta),
        beta,
        (0, 1, 2),
        [
            *[(y, 0, precision) for y in (0.2, 0.5, 0.9) for precision in (0.3, 2, 4)],
            *[(1e-9, 1, 5), (0.999, -1, 20), (0.3, -0.8, 300)],
        ],
    ),
}


def exact_derivatives(oracle, point, moving):
    """Central differences, with so many digits that a tiny step leaves no error."""
    with mp.workdps(150):
        h, unit = mp.mpf(10) ** -20, np.eye(3, dtype=int)[list(moving)]

        def at(steps):
            moved = (mp.mpf(float(v)) + h * int(k) for v, k in zip(point, steps, strict=True))
            return np.array(oracle(*moved))

        first = [(at(a) - at(-a)) / (2 * h) for a in unit]
        second = [
            [(at(a + b) - at(a - b) - at(b - a) + at(-a - b)) / (4 * h * h) for b in unit]
            for a in unit
        ]
        return [np.array(v, float).T for v in (at(0 * unit[0]), first, second)]


def derivatives(function, moving, outer):
    def at(point):
        def tails(moved):
            given = dict(zip(moving, moved, strict=True))
            value = jnp.stack(function(*(given.get(k, point[k]) for k in range(3))))
            return value, value

        def slopes(moved):
            first, value = jax.jacrev(tails, has_aux=True)(moved)
            return first, (value, first)

        second, (value, first) = outer(slopes, has_aux=True)(point[np.array(moving)])
        return value, first, second

    return jax.jit(jax.vmap(at))


@pytest.mark.parametrize(
    ("name", "outer"),
    [
        ("negative_binomial", jax.jacfwd),
        pytest.param("binomial", jax.jacrev, marks=pytest.mark.slow),
        pytest.param("gamma", jax.jacrev, marks=pytest.mark.slow),
        pytest.param("beta", jax.jacfwd, marks=pytest.mark.slow),
    ],
)
def test_derivatives_of_tails_are_exact(name, outer, x64):
    function, oracle, moving, points = CASES[name]
    # At the last two points the mean is extreme, and the prefactor may underflow.
    extremes = [(points[0][0], eta, points[0][2]) for eta in (-50, 50)]
    found = derivatives(function, moving, outer)(jnp.array([*points, *extremes], float))
    found = [np.asarray(part) for part in found]
    assert not [k for part in found for k, row in enumerate(part) if not np.isfinite(row).all()]
    for k, point in enumerate(points):
        exact = exact_derivatives(oracle, point, moving)
        for order, (part, wanted) in enumerate(zip(found, exact, strict=True)):
            error, size = (np.abs(v).reshape(4, -1).max(axis=1) for v in (part[k] - wanted, wanted))
            # A derivative near 0 is judged beside the value, and a partial moment beside its tail.
            floor = 1e-12 * (np.abs(exact[0]) + exact[0][:2].min())
            assert (error <= 1e-9 * size + floor).all(), (point, order, error / size)
