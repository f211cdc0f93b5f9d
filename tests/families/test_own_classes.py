"""A user's family is held to its own density, and a user's classes pass through JAX as written."""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from jax.scipy import stats as densities
from scipy import stats
from simulated import long_table

import qcjax as qc
from qcjax.families.consistency import find_discrepancy


class Logistic(qc.Family):
    scale: float = qc.parameter("positive", default=1.0)
    link: str = "identity"

    def log_prob(self, y, eta):
        return densities.logistic.logpdf(y, eta, self.scale)

    def variance(self, mu):
        return (jnp.pi * self.scale) ** 2 / 3


class Slip(Logistic):
    def variance(self, mu):
        return self.scale**2


class Counts(qc.Family):
    """A Poisson that does not say that it is discrete."""

    inflation: float = 1.0
    link: str = "log"

    def log_prob(self, y, eta):
        return y * eta - jnp.exp(eta) - special.gammaln(y + 1)

    def variance(self, mu):
        return self.inflation * mu


class Given(qc.Family):
    density: Callable
    moments: tuple[float, float]
    link: str = "identity"

    def log_prob(self, y, eta):
        return self.density(y)

    def mean(self, eta):
        return self.moments[0] + 0 * eta

    def variance(self, mu):
        return self.moments[1] + 0 * mu


#: Each log density as a user might write it, beside SciPy's distribution.
DENSITIES = {
    "heavy tails": (lambda y: densities.t.logpdf(y, 2.2), stats.t(2.2)),
    "narrow and far": (lambda y: densities.laplace.logpdf(y, 1e4, 1e-3), stats.laplace(1e4, 1e-3)),
    "uniform": (lambda y: densities.uniform.logpdf(y, -2.3, 5), stats.uniform(-2.3, 5)),
    "poles at both ends": (lambda y: densities.beta.logpdf(y, 0.1, 0.6), stats.beta(0.1, 0.6)),
    "no stated support": (lambda y: -y / 3 - math.log(3), stats.expon(0, 3)),
    "pareto": (lambda y: densities.pareto.logpdf(y, 2.5), stats.pareto(2.5)),
    "skewed": (lambda y: densities.norm.logpdf(jnp.log(y), 0, 2) - jnp.log(y), stats.lognorm(2)),
    "large counts": (lambda y: densities.poisson.logpmf(y, 3e7), stats.poisson(3e7)),
    "long counts": (lambda y: densities.geom.logpmf(y, 1e-4), stats.geom(1e-4)),
    "0 or 1": (lambda y: y * math.log(0.3) + (1 - y) * math.log(0.7), stats.bernoulli(0.3)),
    "zipf": (lambda y: -4 * jnp.log(y) - math.log(math.pi**4 / 90), stats.zipf(4)),
}


@pytest.mark.parametrize(("density", "peer"), DENSITIES.values(), ids=DENSITIES)
def test_right_moments_pass_and_wrong_ones_are_named(density, peer, x64):
    mean, variance = map(float, peer.stats())
    y = peer.rvs(200, random_state=0).astype(float)

    def fault(*moments):
        return find_discrepancy(Given(density, moments), 0.0, y)

    assert fault(mean, variance) is None
    assert fault(mean, 1.05 * variance)[::3] == ("variance", pytest.approx(variance, rel=5e-3))
    wrong = fault(mean + 0.05 * variance**0.5, variance)
    assert wrong.name == "mean" and abs(wrong.found - mean) < 1e-3 * variance**0.5


def test_a_missing_constant_and_a_variance_that_does_not_exist(x64):
    y = np.array([0.3, -1.2])
    bare = find_discrepancy(Given(lambda y: -(y**2) / 2, (0.0, 1.0)), 0.0, y)
    assert bare[::3] == ("total probability", pytest.approx(math.sqrt(2 * math.pi)))
    endless = find_discrepancy(Given(lambda y: densities.t.logpdf(y, 1.8), (0.0, 1.0)), 0.0, y)
    assert endless[::3] == ("variance", np.inf)


def test_a_fit_names_the_property_the_place_and_both_values(tmp_path):
    with pytest.warns(qc.FitWarning, match="Slip of 'y'.*At eta = .*variance") as caught:
        fit = qc.fit("y ~ x", long_table("gaussian"), "id", Slip(), covariance="independent")
    stated, message = fit.params["family.scale"] ** 2, str(caught[0].message)
    assert f"{stated:.5g}" in message and f"{stated * np.pi**2 / 3:.5g}" in message
    assert fit.warnings == (message,)


def test_a_base_is_checked_inside_excess_zeros_and_among_traits():
    table = long_table().assign(y=lambda t: t.y * (t.index % 3 > 0))

    def fit(family):
        arguments = {"covariance": "independent", "zero": {"y": "~ 1"}}
        return qc.fit_multivariate("z + y ~ x", table, ["gaussian", family], **arguments)

    class Declared(Counts):
        discrete = True

    assert not fit(Declared(np.asarray(1.0))).warnings
    with pytest.warns(qc.FitWarning, match="Declared of 'y'.*variance"):
        fit(Declared(np.asarray(1.2)))


class Band(qc.Covariance):
    column: str
    sigma2: float = qc.parameter("scale", default=1.0)
    shape: Literal["flat", "falling"] = "flat"
    width: int = 1
    mirrored: bool = dataclasses.field(default=True, repr=False)
    squash: Callable = jnp.tanh

    def matrix(self, slots):
        d = slots.mask.size
        band = sum(jnp.eye(d, k=k) for k in range(1, self.width + 1))
        band = band + band.T if self.mirrored and self.shape == "flat" else band
        return self.sigma2 * (jnp.eye(d) + self.squash(0.2) * band)


def test_fields_that_are_not_numbers_pass_through_jit_grad_and_vmap(x64):
    y = np.array([[0.3, -1.0, 2.0]])

    def total(model):
        return qc.group_log_prob(*model, np.zeros((1, 3)), y).sum()

    def wanted(scale, sigma2=0.5):
        r = y[0] / stats.logistic(0, scale).std()
        gamma = sigma2 * (np.eye(3) + np.tanh(0.2) * (np.eye(3, k=1) + np.eye(3, k=-1)))
        weight = (1 + r @ gamma @ r / 2) / (1 + np.trace(gamma) / 2)
        return stats.logistic(0, scale).logpdf(y).sum() + np.log(weight)

    models = [(Logistic(scale), Band("t", 0.5)) for scale in (1.0, 2.0)]
    assert len(jax.tree.leaves(models[0])) == 2
    slope = (wanted(1 + 1e-6) - wanted(1 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(total))(models[0])[0].scale == pytest.approx(slope)
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    np.testing.assert_allclose(jax.jit(jax.vmap(total))(both), [wanted(1.0), wanted(2.0)])


def test_a_constant_variance_serves_beside_other_families(x64):
    def joint():
        return qc.QuasiCopula([Logistic(), qc.Poisson()], jnp.ones(2), jnp.zeros((2, 2)))

    assert jax.tree.structure(joint()) == jax.tree.structure(joint())
    found = jax.jit(lambda each: each.log_prob(jnp.ones(2)))(joint())
    assert found == pytest.approx(stats.logistic(1).logpdf(1) + stats.poisson(1).logpmf(1))


PUBLIC = {
    "own": lambda v: Logistic(v),
    "binomial": lambda v: qc.ZeroInflated(qc.Binomial(np.array([3, 4])), v),
    "ordinal": lambda v: qc.Ordinal([-1, v]),
    "negative binomial": lambda v: qc.NegativeBinomial(v),
    "ar1": lambda v: qc.AR1(v, 0.2),
    "cs": lambda v: qc.CompoundSymmetry(v, 0.2),
    "markov": lambda v: qc.Markov(v),
    "components": lambda v: qc.VarianceComponents(["slope(x)", np.eye(2)], [v, 1.0]),
    "unstructured": lambda v: qc.Unstructured(v * np.eye(2)),
    "effects": lambda v: qc.RandomEffects(v * np.eye(2)),
}


@pytest.mark.parametrize("make", PUBLIC.values(), ids=PUBLIC)
def test_other_values_of_the_parameters_keep_the_tree(make):
    for wrap in (lambda module: module, qc.Unconstrained):
        first, second = (jax.tree.structure(wrap(make(value))) for value in (0.3, 0.6))
        assert first == second and hash(first) == hash(second)
        assert not any(isinstance(leaf, str) for leaf in jax.tree.leaves(wrap(make(0.3))))


def test_what_is_held_fixed_tells_trees_apart():
    few, many = (qc.Unconstrained(qc.ZeroInflated(qc.Binomial(n))) for n in (3, 4))
    trials = jax.jit(lambda free: free.value.base.trials)
    assert (trials(few), trials(many)) == (3, 4)
