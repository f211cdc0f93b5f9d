"""Pathwise gradients of draws and quantiles, against exact derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import qcjax as qc

KEY = jax.random.key(0)


def assert_unbiased(draws, exact, point):
    """`draws` gives statistics (draws, k), whose means are `exact`. Both are functions of `point`.

    Forward mode gives each draw's gradient, and so a standard error. Reverse mode must agree.
    """
    each = np.asarray(jax.jit(jax.jacfwd(draws))(point))
    error = each.std(axis=0) / np.sqrt(len(each))
    wanted = np.asarray(jax.jit(jax.jacrev(exact))(point))
    assert np.all(np.abs(each.mean(axis=0) - wanted) <= 4.5 * error + 1e-8)
    assert np.median(error) < 0.05 * np.abs(wanted).max()
    reverse = jax.jit(jax.grad(lambda point: draws(point).mean(axis=0).sum()))(point)
    np.testing.assert_allclose(reverse, each.mean(axis=0).sum(axis=0), rtol=1e-7, atol=1e-10)


def test_a_quantile_and_the_cdf_have_derivatives(x64):
    def normal(point):
        return qc.QuasiCopula(qc.Gaussian(point[1]), point[:1], np.zeros((1, 1)))

    def both(point):
        return jnp.stack([normal(point).quantile(point[2]), normal(point).cdf(0.3)])

    run = jax.jit(jax.jacrev(both))
    for p in (1e-12, 0.4, 0.99):
        z, at = stats.norm.ppf(p), stats.norm.pdf(0.3, 1, 2)
        wanted = [[1, z, 2 / stats.norm.pdf(z)], [-at, 0.35 * at, 0]]
        np.testing.assert_allclose(run(jnp.array([1, 2, p])), wanted, rtol=1e-9)


@pytest.mark.slow
def test_a_quantile_has_second_derivatives(x64):
    def quantile(shape):
        return qc.QuasiCopula(qc.Gamma(shape), [2.0], [[0.0]]).quantile(0.7)

    shapes = 2 + np.array([-1e-3, 0, 1e-3])
    wanted = np.diff(stats.gamma.ppf(0.7, shapes, scale=2 / shapes), 2) / 1e-6
    np.testing.assert_allclose(jax.jit(jax.grad(jax.grad(quantile)))(2.0), wanted[0], rtol=1e-5)


@pytest.mark.slow
def test_draws_of_a_vector_give_the_derivatives_of_its_moments(x64):
    def dist(point):
        gamma = jnp.array([[1, point[0]], [point[0], point[1]]])
        return qc.QuasiCopula([qc.Gamma(point[2]), qc.Beta(point[3])], point[4:], gamma)

    def draws(point):
        y = dist(point).sample(KEY, 3_000)
        return jnp.column_stack([y, y[:, 0] * y[:, 1]])

    def exact(point):
        mean = dist(point).mean()
        return jnp.append(mean, dist(point).covariance()[0, 1] + mean.prod())

    assert_unbiased(draws, exact, jnp.array([0.5, 0.8, 2.0, 4.0, 1.5, 0.3]))


@pytest.mark.slow
@pytest.mark.parametrize("markov", [False, True])
def test_gradients_pass_through_effects_and_padding(markov, x64):
    groups, time = 8_000, np.array([0, 1.5, np.nan])
    mask = np.broadcast_to(~np.isnan(time), (groups, 3))

    def draws(point):
        eta, sigma, sd, theta, rho = point
        y = qc.group_sample(
            KEY,
            qc.Gaussian(sigma),
            qc.Markov(theta) if markov else qc.AR1(theta, rho),
            jnp.where(mask, eta, jnp.nan),
            mask,
            time=None if markov else time,
            random=qc.RandomEffects(sd),
        )
        return jnp.column_stack([y[:, 0], y[:, 0] ** 2, y[:, 0] * y[:, 1]])

    def exact(point):
        eta, sigma, sd, theta, rho = point
        square, product = 1 + theta / (1 + theta), theta * rho**1.5 / (1 + theta)
        if markov:
            r, weights = np.polynomial.hermite_e.hermegauss(100)
            square, product = 1, weights @ (theta * r * r / (1 + theta * (r * r + 1) / 2))
            product /= weights.sum()
        shared = eta**2 + sd**2
        return jnp.stack([eta, shared + sigma**2 * square, shared + sigma**2 * product])

    assert_unbiased(draws, exact, jnp.array([0.4, 1.2, 0.7, 0.8, 0.6]))


@pytest.mark.parametrize(
    ("family", "random"),
    [
        ([qc.Bernoulli(), qc.Gaussian()], None),
        (qc.ZeroInflated(qc.Exponential(), 0.3), None),
        (qc.Exponential(link="identity"), qc.RandomEffects(0.5)),
    ],
)
def test_draws_have_no_gradient_where_it_would_be_biased(family, random):
    def total(eta):
        return qc.group_sample(KEY, family, qc.RandomIntercept(1.0), eta, random=random).sum()

    # The gradient is known to be 0 from tracing alone, so nothing need be compiled.
    def gradient_is_constant(eta):
        linear = jax.make_jaxpr(jax.linearize(total, eta)[1])(eta).jaxpr
        used = [*linear.outvars, *(v for equation in linear.eqns for v in equation.invars)]
        assert not any(v is linear.invars[0] for v in used)

    jax.eval_shape(gradient_is_constant, jnp.ones((4, 2)))


@pytest.mark.slow
def test_gradients_are_finite_where_draws_underflow():
    def total(point):
        eta = jnp.full((3_000, 2), point[0])
        return qc.group_sample(KEY, qc.Gamma(point[1]), qc.RandomIntercept(point[2]), eta).mean()

    value, gradient = jax.jit(jax.value_and_grad(total))(jnp.array([0.0, 0.03, 0.5]))
    assert np.isfinite(gradient).all()
    # The linear predictor is the log of a scale.
    np.testing.assert_allclose(gradient[0], value, rtol=1e-3)
