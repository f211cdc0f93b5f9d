"""Random effects in `fit_arrays`, against the fit of a table and against differences."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qcjax as qc

RNG = np.random.default_rng(3)
MASK = np.arange(5) < RNG.integers(2, 6, (120, 1))
X = np.stack([np.ones(MASK.shape), 3 + RNG.normal(size=MASK.shape)], axis=-1)
PADDED = np.where(MASK[..., None], X, np.nan)
LEVELS, SLOPES = RNG.normal(size=(2, 120, 1))
NOISE = RNG.normal(size=MASK.shape)
COUNTS = RNG.poisson(np.exp(0.2 * X[..., 1] + 0.6 * LEVELS + 0.3 * NOISE)).astype(float)


def table(y):
    return pd.DataFrame({"id": np.nonzero(MASK)[0], "x": X[MASK][:, 1], "y": y[MASK]})


def estimates(fit):
    return jnp.stack([*fit.coef, *fit.random.report().values(), fit.loglik])


def assert_like(fit, other, rtol):
    names = ["Intercept", "x", *other.params.filter(like="random.").index]
    assert fit.converged
    np.testing.assert_allclose(estimates(fit), [*other.params[names], other.loglik], rtol=rtol)
    np.testing.assert_allclose(fit.std_errors, other.std_errors[:2], rtol=10 * rtol)


@pytest.mark.slow
def test_correlated_effects_and_their_derivatives(x64):
    y = 1 + LEVELS + (0.5 + 0.4 * SLOPES + 0.3 * LEVELS) * (X[..., 1] - 3) + 0.7 * NOISE
    random = qc.RandomEffects(np.eye(2))

    def total(y, x):
        fit = qc.fit_arrays(qc.Gaussian(), qc.Independent(), x, y, MASK, random=random, z=x)
        return estimates(fit) @ np.array([1, 2, 3, 4, 5, 0.01]), fit

    run = jax.jit(jax.value_and_grad(total, (0, 1), has_aux=True))
    (_, fit), gradients = run(y, PADDED)
    assert_like(fit, qc.fit("y ~ x + (x | id)", table(y)), 1e-4)
    dy, dx, h = NOISE[::-1], np.stack([NOISE, NOISE[:, ::-1]], axis=-1), 1e-5
    up, down = (run(y + step * dy, PADDED + step * dx)[0][0] for step in (h, -h))
    slope = np.sum(gradients[0] * dy) + np.sum(gradients[1] * dx)
    np.testing.assert_allclose(slope, (up - down) / (2 * h), rtol=1e-5)
    twins = np.ones_like(X)
    assert run(y, twins)[0][1].status == qc.Status.COLLINEAR


@pytest.mark.slow
def test_a_batch_of_mixed_models_in_single_precision():
    random = qc.RandomEffects(1.0)
    # The second set of counts varies less between groups than a Poisson's would.
    ys = np.stack([COUNTS, np.broadcast_to(np.arange(5.0) % 2 + 1, MASK.shape), COUNTS - 1])
    fits = jax.jit(
        jax.vmap(
            lambda y: qc.fit_arrays(qc.Poisson(), qc.Independent(), PADDED, y, MASK, random=random)
        )
    )(ys)
    assert fits.coef.dtype == fits.random.entries.dtype == np.float32
    assert list(fits.status) == [qc.Status.CONVERGED] * 2 + [qc.Status.INVALID_DATA]
    assert 0 <= fits.random.entries[1, 0] < 1e-3
    other = qc.fit("y ~ x + (1 | id)", table(COUNTS), family="poisson")
    assert_like(jax.tree.map(lambda a: a[0], fits), other, 2e-3)


@pytest.mark.slow
def test_effects_beneath_a_gamma(x64):
    random, family = qc.RandomEffects(0.6), qc.Poisson()
    y = qc.group_sample(jax.random.key(2), family, qc.Markov(0.8), 0.3 * X[..., 1], random=random)

    def run(offset):
        fit = qc.fit_arrays(
            family, qc.Markov(), PADDED, y, MASK, offset=offset, random=random, nodes=31
        )
        return fit.coef[1], fit

    gradient, fit = jax.jit(jax.grad(run, has_aux=True))(np.zeros(MASK.shape))
    other = qc.fit(
        "y ~ x + (1 | id)", table(np.asarray(y)), None, family, covariance="markov", nodes=31
    )
    assert_like(fit, other, 1e-3)
    np.testing.assert_allclose(fit.covariance.theta, other.params["cov.theta"], rtol=1e-3)
    # An offset in proportion to a covariate is taken back by that covariate's coefficient.
    np.testing.assert_allclose(np.einsum("gs,gsk->k", gradient, X), [0, -1], atol=1e-4)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"z": X}, "Give qc.RandomEffects"),
        ({"random": qc.RandomEffects(1.0), "z": X}, "z has shape"),
        ({"random": qc.RandomEffects(1.0), "nodes": 1}, "nodes is 1, too few"),
        ({"random": qc.RandomEffects([1.0, 1.0]), "z": X, "nodes": 99}, "up to 65"),
    ],
)
def test_bad_effects_are_refused(more, message):
    with pytest.raises(qc.InputError, match=message):
        jax.eval_shape(lambda: qc.fit_arrays(qc.Poisson(), qc.Independent(), X, COUNTS, **more))


@pytest.mark.slow
def test_single_precision_is_kept_when_double_is_enabled(x64):
    def fit(x):
        random = qc.RandomEffects(1.0)
        return qc.fit_arrays(qc.NegativeBinomial(), qc.RandomIntercept(), x, COUNTS, random=random)

    *floats, _, entries = jax.tree.leaves(jax.eval_shape(fit, X.astype(np.float32)))
    assert {leaf.dtype for leaf in [*floats, entries]} == {np.dtype(np.float32)}


@pytest.mark.slow
def test_the_higher_of_two_maxima_is_found(x64):
    # The effects are tied to the covariate, so groups and rows disagree about its coefficient.
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(50), 4)
    for k in range(12):
        level, noise, slope = (rng.normal(size=(50, width)) for width in (1, 4, 1))
        x = level + 0.2 * noise
        y = 0.3 + 0.5 * x - 3 * level + 0.3 * x * slope + 0.3 * rng.normal(size=x.shape)
        if k in (5, 9, 11):
            design, random = np.stack([np.ones_like(x), x], axis=-1), qc.RandomEffects(np.eye(2))
            fit = qc.fit_arrays(qc.Gaussian(), qc.Independent(), design, y, random=random, z=design)
            rows = pd.DataFrame({"id": ids, "x": x.ravel(), "y": y.ravel()})
            with warnings.catch_warnings():
                # The fit of a table reports the other maximum.
                warnings.simplefilter("ignore")
                wanted = qc.fit("y ~ x + (x | id)", rows).loglik
            assert fit.converged and abs(fit.loglik - wanted) < 1e-4
