"""The likelihood inside other models. Each recovers known parameters."""

import functools
import importlib
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from simulated import long_table

import qcjax as qc

BETA, THETA = np.array([0.6, 0.4]), 0.4


@functools.cache
def data(groups=600):
    rng = np.random.default_rng(0)
    x = np.stack([np.ones((groups, 4)), rng.uniform(-1.5, 1.5, (groups, 4))], axis=-1)
    mask = np.arange(4) < rng.integers(2, 5, (groups, 1))
    y = qc.group_sample(jax.random.key(0), qc.Poisson(), qc.RandomIntercept(THETA), x @ BETA, mask)
    return x, np.where(mask, y, np.nan), mask


def test_a_network_trains_on_minibatches():
    key, x = jax.random.key(0), np.random.default_rng(0).uniform(-2, 2, (4000, 4, 1))
    y = qc.group_sample(key, qc.Gaussian(0.5), qc.AR1(1.0, 0.6), np.sin(2 * x[..., 0]))
    model = (
        eqx.nn.MLP(1, "scalar", 16, 1, jax.nn.tanh, key=key),
        qc.Unconstrained(qc.Gaussian()),
        qc.Unconstrained(qc.AR1(0.3, 0.0)),
    )
    weights, rest = eqx.partition(model, eqx.is_inexact_array)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 2500))

    def loss(weights, rows):
        network, family, covariance = eqx.combine(weights, rest)
        eta = jax.vmap(jax.vmap(network))(jnp.asarray(x)[rows])
        return -qc.group_log_prob(family.value, covariance.value, eta, y[rows]).mean()

    def step(state, rows):
        updates, memory = optimizer.update(jax.grad(loss)(state[0], rows), state[1])
        return (eqx.apply_updates(state[0], updates), memory), None

    (weights, _), _ = jax.lax.scan(
        step, (weights, optimizer.init(weights)), jax.random.randint(key, (2500, 128), 0, 4000)
    )
    network, family, covariance = eqx.combine(weights, rest)
    grid = np.linspace(-1.8, 1.8, 20)
    np.testing.assert_allclose(jax.vmap(network)(grid[:, None]), np.sin(2 * grid), atol=0.08)
    assert family.value.sigma == pytest.approx(0.5, abs=0.03)
    assert covariance.value.rho == pytest.approx(0.6, abs=0.12)
    assert covariance.value.sigma2 == pytest.approx(1, abs=0.5)


@pytest.mark.parametrize(
    "module",
    [
        qc.CompoundSymmetry(0.5, -0.1),
        qc.NegativeBinomial(3.0),
        qc.VarianceComponents(["intercept", np.eye(4)], [0.1, 2]),
    ],
)
def test_no_step_leaves_the_parameter_space(module):
    free = qc.Unconstrained(module, largest_group=4)
    np.testing.assert_allclose(free.value.coordinates(), module.coordinates(), rtol=1e-5)
    assert sum(leaf.size for leaf in jax.tree.leaves(free)) == len(module.domains())
    for step in (-1e4, 1e4):
        value = jax.tree.map(lambda raw, step=step: raw + step, free).value
        assert value.is_valid() and getattr(value, "rho", 0) >= np.float32(-1 / 3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.slow
def test_numpyro_nuts():
    import numpyro
    from numpyro import distributions, infer

    from qcjax.interop.numpyro import QuasiCopula

    x, y, mask = data()

    def model(y=None):
        beta = numpyro.sample("beta", distributions.Normal(0, 2).expand([2]).to_event())
        theta = numpyro.sample("theta", distributions.HalfNormal(1))
        with numpyro.plate("groups", len(x)):
            numpyro.sample(
                "y", QuasiCopula(qc.Poisson(), qc.RandomIntercept(theta), x @ beta, mask), obs=y
            )

    chain = infer.MCMC(infer.NUTS(model), num_warmup=200, num_samples=200, progress_bar=False)
    chain.run(jax.random.key(0), y)
    draws = chain.get_samples()
    for name, truth in (("beta", BETA), ("theta", THETA)):
        assert np.all(np.abs(draws[name].mean(0) - truth) < 3.5 * draws[name].std(0)) and np.all(
            draws[name].std(0) < 0.15
        )
    predicted = infer.Predictive(model, jax.tree.map(lambda a: a[:5], draws))(jax.random.key(1))[
        "y"
    ]
    assert predicted[:, mask].mean() == pytest.approx(np.nanmean(y), rel=0.06)
    fixed = QuasiCopula(qc.Poisson(), qc.RandomIntercept(THETA), x @ BETA, mask)
    assert jax.jit(lambda d: d.mean)(fixed)[mask].mean() == pytest.approx(np.nanmean(y), rel=0.05)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.slow
def test_tfp_joint_distribution():
    from scipy import optimize

    from qcjax.interop.tfp import QuasiCopula, tfd

    x, y, mask = data()
    joint = tfd.JointDistributionNamedAutoBatched(
        {
            "beta": tfd.Normal(jnp.zeros(2), 0.5),
            "theta": tfd.HalfNormal(1.0),
            "y": lambda beta, theta: QuasiCopula(
                qc.Poisson(), qc.RandomIntercept(theta), x @ beta, mask
            ),
        }
    )
    drawn = joint.sample(3, seed=jax.random.key(0))
    assert drawn["y"].shape == (3, *mask.shape) and np.isfinite(joint.log_prob(drawn)).all()
    loss = jax.jit(
        jax.value_and_grad(
            lambda v: (
                -joint.log_prob({"beta": v[:2], "theta": jnp.exp(v[2]), "y": y.astype(np.float32)})
            )
        )
    )
    mode = optimize.minimize(lambda v: jax.tree.map(np.float64, loss(v)), np.zeros(3), jac=True).x
    assert np.all(np.abs(np.r_[mode[:2] - BETA, np.exp(mode[2]) - THETA]) < [0.08, 0.08, 0.2])
    one = QuasiCopula(qc.Poisson(), qc.RandomIntercept(THETA), x @ BETA, mask)
    assert isinstance(one, tfd.Distribution) and (one.batch_shape, one.event_shape) == (
        (600,),
        (4,),
    )
    wanted = qc.group_log_prob(qc.Poisson(), qc.RandomIntercept(THETA), x @ BETA, y, mask)
    np.testing.assert_allclose(jax.jit(lambda d: d.log_prob(y))(one), wanted, rtol=1e-5)


@pytest.mark.parametrize(
    ("extra", "library"),
    [("numpyro", "numpyro.distributions"), ("tfp", "tensorflow_probability.substrates")],
)
def test_a_missing_extra_gives_the_command(extra, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"qcjax.interop.{extra}", raising=False)
    with pytest.raises(ImportError, match=rf"pip install '.\[{extra}\]'"):
        importlib.import_module(f"qcjax.interop.{extra}")


def as_table(x, y, mask):
    return pd.DataFrame({"id": np.nonzero(mask)[0], "x": x[mask][:, 1], "y": y[mask]})


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.slow
def test_array_fits_in_a_batch_report_their_status(double):
    x, y, mask = data()
    xs = np.stack([x, x, np.ones_like(x), np.stack([x[..., 0], 1.0 * (y == 0)], axis=-1)])
    ys = np.stack([y, y - 1, y, y])
    with jax.enable_x64(double):
        fits = jax.jit(
            jax.vmap(lambda x, y: qc.fit_arrays(qc.Poisson(), qc.RandomIntercept(), x, y, mask))
        )(xs, ys)
        fits = jax.tree.map(np.asarray, fits)
    status = qc.Status
    assert list(fits.status[:3]) == [status.CONVERGED, status.INVALID_DATA, status.COLLINEAR]
    assert fits.status[3] == status.SEPARATION and np.isnan(fits.coef[1:3]).all()
    table, rtol = qc.fit("y ~ x", as_table(x, y, mask), "id", "poisson"), 1e-6 if double else 1e-3
    np.testing.assert_allclose([*fits.coef[0], fits.covariance.theta[0]], table.params, rtol=rtol)
    np.testing.assert_allclose(
        [*np.sqrt(np.diag(fits.robust_cov[0])), fits.loglik[0]],
        [*table.std_errors[:2], table.loglik],
        rtol=rtol,
    )
    assert np.all(np.abs(table.params - [*BETA, THETA]) < 3.5 * table.std_errors)


@pytest.mark.slow
def test_array_fit_is_differentiable_in_the_data(x64):
    rng = np.random.default_rng(1)
    x, time = (
        np.stack([np.ones((150, 3)), rng.normal(size=(150, 3))], axis=-1),
        rng.uniform(0.5, 2, (150, 3)).cumsum(1),
    )
    y = np.asarray(
        qc.group_sample(jax.random.key(1), qc.Gaussian(), qc.AR1(1, 0.5), x @ BETA, time=time)
    )

    def estimates(x, y):
        fit = qc.fit_arrays(qc.Gaussian(), qc.AR1(), x, y, time=time)
        values = jnp.array(
            [*fit.coef, fit.covariance.sigma2, fit.covariance.rho, fit.family.sigma, fit.loglik]
        )
        return values, values

    run, (dx, dy), h = (
        jax.jit(jax.jacrev(estimates, (0, 1), has_aux=True)),
        (rng.normal(size=x.shape), rng.normal(size=y.shape)),
        1e-5,
    )
    (by_x, by_y), values = run(x, y)
    numeric = (run(x + h * dx, y + h * dy)[1] - run(x - h * dx, y - h * dy)[1]) / (2 * h)
    np.testing.assert_allclose(
        np.tensordot(by_x, dx, 3) + np.tensordot(by_y, dy, 2), numeric, rtol=1e-4, atol=1e-6
    )
    table = as_table(x, y, np.ones(y.shape, bool)).assign(t=time.ravel())
    np.testing.assert_allclose(
        values[:5], qc.fit("y ~ x", table, "id", covariance="ar1", time="t").params, rtol=1e-6
    )


class Logistic(qc.Family):
    scale: float = qc.parameter("positive", default=1.0)
    link: str = "identity"

    def log_prob(self, y, eta):
        return jax.scipy.stats.logistic.logpdf(y, eta, self.scale)

    def variance(self, mu):
        return (jnp.pi * self.scale) ** 2 / 3


class SquaredExponential(qc.Covariance):
    sigma2: float = qc.parameter("scale", default=1.0)
    length: float = qc.parameter("positive", default=1.0)

    def matrix(self, slots):
        return self.sigma2 * jnp.exp(-(((slots.time[:, None] - slots.time) / self.length) ** 2))


@pytest.mark.slow
def test_own_family_and_covariance(tmp_path):
    # Rejection from independent logistic draws, with a bound that 1e-4 of them exceed.
    rng, time = np.random.default_rng(0), np.arange(3.0)
    r = rng.logistic(size=(200_000, 3)) * np.sqrt(3) / np.pi
    weight = (
        1 + np.einsum("nj,jk,nk->n", r, 0.6 * np.exp(-(((time[:, None] - time) / 2) ** 2)), r) / 2
    )
    r = r[rng.random(len(r)) * 30 < weight]
    x = rng.normal(size=r.shape)
    table = pd.DataFrame({"id": np.arange(r.size) // 3, "t": np.arange(r.size) % 3, "x": x.ravel()})
    table["y"] = 1 + 0.5 * table.x + 0.7 * np.pi / np.sqrt(3) * r.ravel()
    fit = qc.fit("y ~ x", table, "id", Logistic(), covariance=SquaredExponential(), time="t")
    assert np.all(np.abs(fit.params - [1, 0.5, 0.6, 2, 0.7]) < 3.5 * fit.std_errors)
    assert "unknown for this family" in fit.summary()
    fit.save(tmp_path / "own.json")
    with pytest.raises(qc.InputError, match="classes="):
        qc.load(tmp_path / "own.json")
    loaded = qc.load(tmp_path / "own.json", classes=[Logistic, SquaredExponential])
    np.testing.assert_allclose(
        loaded.predict(table[:3], "base_mean"), fit.coef @ [np.ones(3), x[0]]
    )


@pytest.mark.slow
def test_own_covariance_is_sampled_through_its_matrix():
    table = long_table(groups=60)
    own = qc.fit("y ~ x", table, "id", "poisson", covariance=Decaying(), time="t")
    built_in = qc.fit("y ~ x", table, "id", "poisson", covariance="ar1", time="t")
    np.testing.assert_allclose(own.params, built_in.params, rtol=1e-6)
    np.testing.assert_allclose(own.implied_correlation, built_in.implied_correlation, rtol=1e-5)
    np.testing.assert_array_equal(own.simulate(1), built_in.simulate(1))


class Decaying(qc.Covariance):
    sigma2: float = qc.parameter("scale", default=1.0)
    rho: float = qc.parameter(bounds=(0.01, 1), default=0.5)

    def matrix(self, slots):
        return self.sigma2 * self.rho ** jnp.abs(slots.time[:, None] - slots.time)
