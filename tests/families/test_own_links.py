"""A user's link gives what a built-in one would, and what a likelihood written by hand does."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cohorts import assert_same_results
from scipy import optimize, stats
from simulated import long_table

import qcjax as qc
from qcjax.families.links import LINKS


class Softplus(qc.Link):
    sharpness: float = 1.0

    def mean(self, eta):
        return jax.nn.softplus(self.sharpness * eta) / self.sharpness

    def predictor(self, mu):
        return mu + jnp.log(-jnp.expm1(-self.sharpness * mu)) / self.sharpness


class Pair(qc.Link):
    forth: object
    back: object

    def mean(self, eta):
        return self.back(eta)

    def predictor(self, mu):
        return self.forth(mu)


COPIES = {
    "log": Pair(jnp.log, jnp.exp),
    "identity": Pair(jnp.positive, jnp.positive),
    "cloglog": Pair(lambda p: jnp.log(-jnp.log1p(-p)), lambda eta: 1 - jnp.exp(-jnp.exp(eta))),
}


def facts(link):
    return link.mean_range, link.has_units, link.has_pole, link.takes_any_predictor


def test_the_range_and_the_shape_are_found():
    def found(link):
        return facts(qc.Gaussian(link=link).transform)

    for name, link in COPIES.items():
        assert found(link) == facts(LINKS[name])
    assert found(Softplus()) == ((0, math.inf), True, False, True)
    assert found(Pair(lambda mu: mu**-2, lambda eta: eta**-0.5)) == facts(LINKS["inverse"])
    guessing = Pair(lambda p: -jnp.log(0.5 / (p - 0.5) - 1), lambda e: (1 + jax.nn.sigmoid(e)) / 2)
    assert found(guessing) == ((0.5, 1), False, False, True)


def test_links_never_share_a_kernel_and_keep_float64_on_the_host():
    def value(family):
        return qc.group_log_prob(family, qc.Independent(), jnp.ones((1, 2)), [[2, 0]], [[1, 0]])[0]

    compiled = jax.jit(value)
    for k in (1.0, np.float64(2.0)):
        family, mu = qc.Poisson(link=Softplus(k)), np.logaddexp(0, k) / k
        assert compiled(family) == pytest.approx(stats.poisson(mu).logpmf(2), rel=1e-5)
        assert family.mean(np.ones(3)) == pytest.approx(mu, rel=1e-14)


def test_a_probability_that_rounds_to_1(x64):
    def value(eta):
        family = qc.Bernoulli(link=COPIES["cloglog"])
        return qc.group_log_prob(family, qc.RandomIntercept(1.0), eta + jnp.zeros((1, 1)), [[1]])[0]

    assert jax.jit(jax.value_and_grad(value))(5.0) == pytest.approx((-math.log(1.5), 0))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: qc.Poisson(link=Softplus), r"write Softplus\(\)"),
        (lambda: qc.Poisson(link=jax.nn.softplus), "subclass of qc.Link"),
        (lambda: qc.Poisson(link=Pair(jnp.log, jax.nn.softplus)), r"predictor\(0.3\)\) is 0.262"),
        (lambda: qc.Poisson(link=Pair(np.log, np.exp)), "jax.numpy"),
        (lambda: qc.Ordinal(link=Softplus()), "'logit' or 'probit'"),
        (lambda: Softplus(np.ones(2)), "'sharpness'.*constant"),
    ],
)
def test_bad_links(make, words):
    with pytest.raises(qc.InputError, match=words):
        make()


def test_a_fit_is_the_maximum_and_can_be_saved(tmp_path):
    table = long_table()
    fit = qc.fit("y ~ x", table, "id", "poisson", link=Softplus(), covariance="independent")

    def means(beta):
        return np.logaddexp(0, beta[0] + beta[1] * table.x)

    best = optimize.minimize(lambda b: -stats.poisson(means(b)).logpmf(table.y).sum(), [2, 0])
    np.testing.assert_allclose(fit.coef, best.x, atol=1e-4)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert "Softplus(sharpness=1.0) link" in str(fit.summary())
    fit.save(path := tmp_path / "fit.json")
    with pytest.raises(qc.InputError, match=r"classes=\[Softplus\]"):
        qc.load(path)
    found = qc.load(path, classes=[Softplus]).predict(table)
    np.testing.assert_allclose(np.ravel(found), means(fit.coef.to_numpy()), rtol=1e-12)


@pytest.mark.slow
def test_random_effects_as_under_the_built_in_link():
    table = long_table("bernoulli", spread=2.0)
    own, known = (
        qc.fit("y ~ x + (1 | id)", table, family="bernoulli", link=link)
        for link in (COPIES["cloglog"], "cloglog")
    )
    np.testing.assert_allclose(own.params, known.params, atol=1e-5)
    np.testing.assert_allclose(own.predict(table), known.predict(table), atol=1e-5)


@pytest.mark.slow
def test_traits_and_scans_as_under_the_built_in_link(cohort):
    links = COPIES["log"], "log"
    own, known = (
        qc.fit_multivariate("a + b ~ x", cohort.table, ["gaussian", "poisson"], links={"b": link})
        for link in links
    )
    np.testing.assert_allclose(own.params, known.params, atol=1e-5)
    own, known = (
        qc.scan(cohort.bed, cohort.pheno, {"b": qc.Poisson(link=link)}, cohort.covar)
        for link in links
    )
    assert_same_results(own.table, known.table)
