"""Arguments that differ between groups. There are as many groups as slots, to hide any mix-up."""

import jax
import numpy as np
import pytest
from scipy import stats
from simulated import long_table

import qcjax as qc

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

RNG = np.random.default_rng(0)
ETA, Y, X = RNG.normal(size=(3, 2, 3, 3))
MASK, TIME = RNG.random((2, 3, 3)) < 0.8, RNG.uniform(0.5, 2, (2, 3, 3)).cumsum(-1)
THETA, C, SIGMA = RNG.uniform(0.2, 2, (3, 2, 3))
RHO = np.array([0.1, 0.5, 0.9])


def by_hand(base, r, gamma, mask=True, c=1.0):
    r, diagonal = r * mask, np.einsum("...jj->...j", gamma) * mask
    quadratic = np.einsum("...j,...jk,...k->...", r, gamma, r)
    return (base * mask).sum(-1) + np.log((c + quadratic / 2) / (c + diagonal.sum(-1) / 2))


def gaussian(gamma, eta=ETA, y=Y, sigma=1.0, **more):
    return by_hand(stats.norm.logpdf(y, eta, sigma), (y - eta) / sigma, gamma, **more)


def scaled(weights, matrices):
    return weights[..., None, None] * matrices


def close(found, wanted):
    assert found.shape == wanted.shape
    np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-5)


@pytest.fixture(params=["numpyro", "tfp"])
def adapter(request):
    return pytest.importorskip(f"qcjax.interop.{request.param}").QuasiCopula


def everything(adapter):
    """A distribution with each argument batched, and its log density at `Y`."""
    family, covariance = qc.Gaussian(SIGMA[..., None]), qc.AR1(THETA, RHO)
    gamma = scaled(THETA, RHO[:, None, None] ** np.abs(TIME[..., None] - TIME[..., None, :]))
    wanted = gaussian(gamma, ETA[0], sigma=SIGMA[..., None], mask=MASK, c=C[:, :1])
    return adapter(family, covariance, ETA[0], MASK, time=TIME, c=C[:, :1]), wanted


class Own(qc.Covariance):
    size: float = qc.parameter("scale", default=1.0)
    by_slot: jax.Array = qc.parameter("positive", default=1.0)

    def matrix(self, slots):
        return self.size * jax.numpy.outer(self.by_slot, self.by_slot)


@pytest.mark.parametrize(
    ("covariance", "shape"),
    [
        (qc.RandomIntercept(THETA[0]), np.ones((3, 3))),
        (qc.CompoundSymmetry(THETA[0], RHO), scaled(RHO, 1 - np.eye(3)) + np.eye(3)),
        (
            qc.VarianceComponents(["intercept", "identity"], THETA[0, :, None] * [1, 2]),
            1 + 2 * np.eye(3),
        ),
        (Own(THETA[0], RHO), np.outer(RHO, RHO)),
    ],
)
def test_a_covariance_for_each_group(covariance, shape):
    found = qc.group_log_prob(qc.Gaussian(), covariance, ETA[0], Y[0], MASK[0], c=C[0])
    close(found, gaussian(scaled(THETA[0], shape), ETA[0], Y[0], mask=MASK[0], c=C[0]))


def test_draws_follow_each_groups_theta_independently():
    theta = np.tile([0.0, 5.0], 3000)
    eta = np.zeros((6000, 2))
    y = qc.group_sample(jax.random.key(0), qc.Gaussian(), qc.RandomIntercept(theta), eta)
    # E[y1 y2] = theta / (1 + theta) for two slots.
    np.testing.assert_allclose(np.prod(y, axis=1).reshape(-1, 2).mean(0), [0, 5 / 6], atol=0.1)


def test_every_argument_has_batch_axes(adapter):
    dist, wanted = everything(adapter)
    assert tuple(dist.batch_shape) == (2, 3)
    close(jax.jit(lambda d: d.log_prob(Y))(dist), wanted)


def test_columns_matrices_and_trials_have_batch_axes(adapter):
    trials, known = np.arange(2.0, 8).reshape(2, 3), scaled(THETA, np.eye(3))
    covariance = qc.VarianceComponents({"s": "slope(x)", "k": {}}, [0.5, 2.0])
    dist = adapter([qc.Binomial(trials)] * 3, covariance, np.zeros(3), columns={"x": X, "k": known})
    n, y = trials[..., None], np.arange(3.0)
    gamma = 0.5 * X[..., None] * X[..., None, :] + 2 * known
    wanted = by_hand(stats.binom.logpmf(y, n, 0.5), (y - n / 2) / np.sqrt(n / 4), gamma)
    close(jax.jit(lambda d: d.log_prob(y))(dist), wanted)


def test_stacked_distributions_keep_their_own_parameters(adapter):
    made = jax.vmap(lambda theta: adapter(qc.Gaussian(), qc.RandomIntercept(theta), ETA[0]))(RHO)
    close(made.log_prob(Y[0]), gaussian(scaled(RHO[:, None], np.ones((3, 3))), ETA[0], Y[0]))


def test_tfp_slices_every_argument():
    from qcjax.interop.tfp import QuasiCopula, tfd

    dist, wanted = everything(QuasiCopula)
    log_prob = jax.jit(lambda d, y: d.log_prob(y))
    for index in [np.s_[::-1], np.s_[:, [2, 0, 1]], np.s_[1, 2], np.s_[None, :, 1:]]:
        close(log_prob(dist[index].copy(), Y[index]), wanted[index])
    inner = tfd.Independent(dist, 1)[::-1].distribution
    close(log_prob(inner, Y[::-1]), wanted[::-1])
    with pytest.raises(IndexError):
        dist[2]


def test_masked_mixtures_and_plates():
    from numpyro import distributions

    from qcjax.interop.numpyro import QuasiCopula

    theta, mask, y = THETA[:, 0], MASK[0, :, None], Y[0, :, None]
    parts = QuasiCopula(qc.Gaussian(), qc.RandomIntercept(theta), ETA[0, 0], mask)
    wanted = gaussian(scaled(theta, np.ones((3, 3))), ETA[0, 0], y, mask=mask)
    mixture = distributions.MixtureSameFamily(distributions.Categorical(np.ones(2) / 2), parts)
    close(jax.jit(mixture.log_prob)(Y[0]), np.log(np.exp(wanted).mean(-1)))
    wide = parts.expand((4, 3, 2)).mask(np.array([True, False]))
    close(jax.jit(wide.log_prob)(y), np.broadcast_to(wanted * [1, 0], (4, 3, 2)))
    drawn = jax.jit(wide.sample)(jax.random.key(0))
    np.testing.assert_array_equal(drawn != 0, np.broadcast_to(mask, (4, 3, 2, 3)))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"covariance": qc.RandomIntercept(np.ones(4))}, r"theta has shape \(4,\)"),
        ({"c": np.ones(4)}, r"c has shape \(4,\)"),
        ({"time": np.ones((4, 3))}, r"time has shape \(4, 3\)"),
        ({"family": [qc.Gaussian(np.ones(4))] * 3}, r"has shape \(4,\)"),
        ({"covariance": qc.CompoundSymmetry(1, np.array([0, -0.75, 0]))}, "rho=-0.75"),
    ],
)
def test_what_does_not_fit_is_named(adapter, change, words):
    given = {"family": qc.Gaussian(), "covariance": qc.AR1(), "eta": ETA[0], **change}
    with pytest.raises(qc.InputError, match=words):
        qc.group_log_prob(y=Y[0], **given)
    with pytest.raises(qc.InputError, match=words):
        adapter(**given).log_prob(Y[0])


def test_a_fit_has_one_theta():
    covariance = qc.RandomIntercept(RHO)
    with pytest.raises(qc.InputError, match="one for all groups"):
        qc.fit_arrays(qc.Gaussian(), covariance, X[0, ..., None], Y[0])
    with pytest.raises(qc.InputError, match="one for all groups"):
        qc.fit("y ~ x", long_table(), "id", "poisson", covariance=covariance)
