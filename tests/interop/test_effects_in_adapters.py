"""Random effects and pathwise gradients in the NumPyro and TFP classes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import qcjax as qc

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

# There are as many groups as slots, to hide any mix-up of the axes.
RNG = np.random.default_rng(0)
ETA, Y = RNG.normal(size=(2, 3, 3))
Z, FACTORS = RNG.normal(size=(3, 3, 2)), np.tril(RNG.uniform(0.3, 0.8, (2, 1, 2, 2)))
MASK = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 0]], bool)


@pytest.fixture(params=["numpyro", "tfp"])
def adapter(request):
    return pytest.importorskip(f"qcjax.interop.{request.param}").QuasiCopula


def is_tfp(dist):
    return hasattr(dist, "reparameterization_type")


def moment(dist, name):
    return getattr(dist, name)() if is_tfp(dist) else getattr(dist, name)


def sample(dist, count):
    key = jax.random.key(0)
    return dist.sample(count, seed=key) if is_tfp(dist) else dist.sample(key, (count,))


def is_pathwise(dist):
    if is_tfp(dist):
        return "FULLY" in repr(dist.reparameterization_type)
    assert dist.has_rsample == ("eta" in dist.reparametrized_params)
    return dist.has_rsample


@pytest.mark.slow
def test_batched_effects_give_the_linear_mixed_model(adapter):
    random = jax.vmap(jax.vmap(qc.RandomEffects))(FACTORS)
    z = np.where(MASK[..., None], Z, np.nan)
    dist = adapter(qc.Gaussian(), qc.Independent(), ETA, MASK, random=random, z=z, nodes=3)
    assert tuple(dist.batch_shape) == (2, 3)
    loadings = Z @ FACTORS
    cov = np.eye(3) + loadings @ loadings.swapaxes(-1, -2)
    wanted = [
        [
            stats.multivariate_normal.logpdf(Y[g, m], ETA[g, m], own[g][m][:, m])
            for g, m in enumerate(MASK)
        ]
        for own in cov
    ]

    @jax.jit
    def everything(dist):
        return dist.log_prob(Y), moment(dist, "mean"), moment(dist, "variance"), sample(dist, 4_000)

    log_prob, mean, variance, draws = map(np.asarray, everything(dist))
    np.testing.assert_allclose(log_prob, wanted, rtol=1e-4)
    np.testing.assert_allclose(mean, np.stack([ETA * MASK] * 2), atol=1e-5)
    np.testing.assert_allclose(variance, np.einsum("...jj->...j", cov) * MASK, rtol=1e-4)
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.1)
    if is_tfp(dist):
        part = dist[1, 1:].copy(nodes=4)
        np.testing.assert_allclose(jax.jit(part.log_prob)(Y[1:]), wanted[1][1:], rtol=1e-4)


@pytest.mark.slow
def test_moments_over_an_intercept_and_their_gradient(adapter):
    def moments(sd):
        dist = adapter(qc.Poisson(), qc.Independent(), ETA, random=qc.RandomEffects(sd), nodes=1)
        return jnp.stack([moment(dist, "mean"), moment(dist, "variance")])

    def lognormal(sd):
        mean = jnp.exp(ETA + sd**2 / 2)
        return jnp.stack([mean, mean + mean**2 * jnp.expm1(sd**2)])

    found, wanted = (
        jax.jit(lambda s, f=f: (f(s), jax.jacrev(f)(s)))(1.5) for f in (moments, lognormal)
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-4)


def test_it_says_whether_draws_have_gradients(adapter):
    effects = qc.RandomEffects(0.5)
    for family, random, wanted in [
        (qc.Gamma(), effects, True),
        ([qc.Beta(), qc.Gaussian(), qc.Exponential()], effects, True),
        (qc.Gamma(link="identity"), None, True),
        (qc.Gamma(link="identity"), effects, False),
        (qc.Poisson(), None, False),
        ([qc.Gaussian(), qc.Gaussian(), qc.Bernoulli()], None, False),
        (qc.ZeroInflated(qc.Gamma()), None, False),
    ]:
        dist = adapter(family, qc.RandomIntercept(0.5), ETA, random=random)
        assert is_pathwise(dist) == is_pathwise(jax.tree.map(lambda a: a, dist)) == wanted


def test_continuous_unpadded_responses_can_be_latent(adapter):
    def constrained(family, mask=None):
        dist = adapter(family, qc.RandomIntercept(0.5), ETA, mask)
        if is_tfp(dist):
            onto = dist.experimental_default_event_space_bijector()
        else:
            transforms = pytest.importorskip("numpyro.distributions.transforms")
            onto = None if dist.support(ETA * np.nan).all() else transforms.biject_to(dist.support)
        return onto and np.asarray(onto(jnp.array([-3.0, 0, 3])))

    assert 0 < constrained(qc.Beta())[0] < constrained(qc.Beta())[2] < 1
    assert 0 < constrained(qc.Gamma())[0] < 1 < constrained(qc.Gamma())[2]
    assert constrained(qc.Gaussian())[0] == -3
    assert constrained(qc.Gaussian(), MASK) is None and constrained(qc.Poisson()) is None


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"z": Z}, "Give qc.RandomEffects"),
        ({"random": qc.RandomEffects([1.0, 1.0])}, "z is missing"),
        ({"random": qc.RandomEffects(1.0), "z": Z}, r"z has shape \(3, 3, 2\)"),
        ({"random": qc.RandomEffects([1.0, 1.0]), "z": Z[:, :2]}, r"z has shape \(3, 2, 2\)"),
        ({"random": qc.RandomEffects(1.0), "nodes": 0}, "nodes is 0"),
    ],
)
def test_bad_effects_are_refused(adapter, more, message):
    with pytest.raises(qc.InputError, match=message):
        adapter(qc.Poisson(), qc.Independent(), ETA, **more)
