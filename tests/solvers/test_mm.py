import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import qcjax as qc

pytestmark = pytest.mark.usefixtures("x64")


def terms(seed):
    rng = np.random.default_rng(seed)
    r = rng.normal(size=(200, 4)) * 1.1 + 0.35 * rng.normal(size=(200, 1))
    return np.c_[r.sum(1) ** 2, (r**2).sum(1)] / 2, np.full((200, 2), 2.0)


def loglik(theta, b, c):
    return np.sum(np.log1p(b @ theta) - np.log1p(c @ theta))


def test_update_never_lowers_the_likelihood():
    update = jax.jit(qc.mm_update)

    @given(st.integers(0, 10**6), st.lists(st.floats(0, 1e3), min_size=2, max_size=2))
    def holds(seed, theta):
        b, c = terms(seed)
        assert (
            loglik(np.asarray(update(np.array(theta), b, c)), b, c) >= loglik(theta, b, c) - 1e-10
        )

    holds()


def test_it_is_a_primitive_that_batches():
    b, c = map(np.stack, zip(terms(0), terms(1), strict=True))
    theta = np.array([0.3, 0.2])
    batched = jax.vmap(qc.mm_update, in_axes=(None, 0, 0))
    assert "mm_update" in str(jax.make_jaxpr(batched)(theta, b, c))
    by_hand = (
        theta * (b / (1 + b @ theta)[..., None]).sum(1) / (c / (1 + c @ theta)[..., None]).sum(1)
    )
    np.testing.assert_allclose(jax.jit(batched)(theta, b, c), by_hand, rtol=1e-12)


@pytest.mark.parametrize("shrink", [1.0, 0.6])
def test_fixed_point_and_its_implicit_derivative(shrink):
    b, c = terms(0)
    b[:, 1] *= shrink
    solve = jax.jit(lambda b: qc.mm_fixed_point(np.ones(2), b, c))
    best = optimize.minimize(
        lambda t: -loglik(t, b, c), [0.1, 0.1], bounds=[(0, None)] * 2, tol=1e-13
    ).x
    np.testing.assert_allclose(solve(b), best, atol=1e-5)
    assert (solve(b)[1] == 0) == (shrink < 1)
    direction = np.random.default_rng(1).random(b.shape)
    numeric = (solve(b + 1e-5 * direction) - solve(b - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose(
        np.tensordot(jax.jacrev(solve)(b), direction, 2), numeric, rtol=1e-4, atol=1e-7
    )


def test_a_fixed_point_at_infinity_is_nan():
    assert np.isnan(
        qc.mm_fixed_point(np.ones(1), np.full((5, 1), 2.0), np.ones((5, 1)), maxiter=200)
    ).all()
