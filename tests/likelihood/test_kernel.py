"""`group_log_prob`: values, padding, tails and precision."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import base, log_density
from simulated import FAMILIES

import qcjax as qc
from qcjax.runtime.padding import blocks, bucket_widths

AR1 = qc.AR1(0.8, 0.6)


def ragged(name, groups=6, slots=5, seed=0):
    (family, mean), rng = FAMILIES[name], np.random.default_rng(seed)
    eta = family.predictor(mean) + rng.uniform(-0.3, 0.3, (groups, slots))
    y = base(family, family.mean(eta)).rvs(random_state=rng).astype(float)
    return (
        family,
        eta,
        y,
        rng.random((groups, slots)) < 0.7,
        rng.permuted(rng.random((groups, slots)).cumsum(1), axis=1),
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_matches_the_dense_density_whatever_the_padding_holds(name, x64):
    family, eta, y, mask, time = ragged(name)
    mask[0] = False

    def total(modules, eta, y, time):
        values = qc.group_log_prob(*modules, eta, y, mask, time=time)
        return values.sum(), values

    run = jax.jit(jax.grad(total, argnums=(0, 1), has_aux=True))
    with jax.numpy_rank_promotion("raise"):
        clean = run((family, AR1), eta, y, time)
        dirty = run((family, AR1), *(np.where(mask, a, np.nan) for a in (eta, y, time)))
    jax.tree.map(np.testing.assert_array_equal, clean, dirty)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(dirty))
    expected = [
        log_density(
            [base(family, family.mean(e)) for e in eta[g, m]],
            0.8 * 0.6 ** np.abs(time[g, m, None] - time[g, m]),
            y[g, m],
        )
        for g, m in enumerate(mask)
        if g
    ]
    np.testing.assert_allclose(dirty[1], [0, *expected], rtol=1e-11)


@pytest.mark.parametrize("name", FAMILIES)
def test_float32_is_within_2e_5_for_each_response(name, x64):
    family, eta, y, mask, _ = ragged(name, groups=200)
    eta, y = eta.astype(np.float32), y.astype(np.float32)
    run = jax.jit(
        jax.vmap(
            jax.value_and_grad(
                lambda e, y, m: qc.group_log_prob(family, AR1, e[None], y[None], m[None])[0]
            )
        )
    )
    single, double = run(eta, y, mask), run(eta.astype(float), y.astype(float), mask)
    assert single[0].dtype == np.float32
    np.testing.assert_allclose(single[0], double[0], atol=2e-5 * 5)
    np.testing.assert_allclose(single[1], double[1], atol=1e-4)


def exact_pair(kind, eta):
    """Two responses of 1 and 0 with the same eta and theta = 0.5, in high precision."""
    eta = mpmath.mpf(eta)
    if kind == "log":
        mu = mpmath.exp(eta)
        logs, variance = eta - 2 * mu, mu
    else:
        tail = {"logit": lambda e: 1 / (1 + mpmath.exp(-e)), "probit": mpmath.ncdf}.get(kind)
        mu, rest = (
            (tail(eta), tail(-eta))
            if tail
            else (-mpmath.expm1(-mpmath.exp(eta)), mpmath.exp(-mpmath.exp(eta)))
        )
        variance = mu * rest
        logs = mpmath.log(variance)
    return logs + mpmath.log((1 + (1 - 2 * mu) ** 2 / variance / 4) / 1.5)


@pytest.mark.parametrize(
    ("link", "etas"),
    [
        ("logit", [-800, -40, 40, 800]),
        ("probit", [-60, -9, 9, 60]),
        ("cloglog", [-800, -30, 3, 8]),
        ("log", [-900, -40, 40, 300]),
    ],
)
def test_far_tails(link, etas, x64):
    family = qc.Poisson() if link == "log" else qc.Bernoulli(link=link)

    def value(eta):
        return qc.group_log_prob(family, qc.RandomIntercept(0.5), jnp.full((1, 2), eta), [[1, 0]])[
            0
        ]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.array(etas, float))
    with mpmath.workdps(60):
        np.testing.assert_allclose(values, [float(exact_pair(link, e)) for e in etas], rtol=1e-9)
        wanted = [float(mpmath.diff(lambda e: exact_pair(link, e), e)) for e in etas]
    np.testing.assert_allclose(slopes, wanted, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    "covariance",
    [
        AR1,
        qc.CompoundSymmetry(1, 0.2),
        qc.VarianceComponents(["intercept", "slope(x)", "nested(x)"]),
    ],
)
def test_built_in_structures_never_form_gamma(covariance):
    def run(eta):
        y = qc.group_sample(jax.random.key(0), qc.Poisson(), covariance, eta, columns={"x": eta})
        return qc.group_log_prob(qc.Poisson(), covariance, eta, y, columns={"x": eta}).sum()

    assert "777,777" not in str(jax.make_jaxpr(jax.grad(run))(np.zeros((2, 777), np.float32)))


@given(st.lists(st.integers(1, 3000), min_size=1, max_size=40), st.sampled_from([1024, 8192]))
def test_every_row_lands_in_one_cell(sizes, cells):
    sizes = np.array(sizes)
    made = list(blocks(sizes, bucket_widths(sizes, cells), cells))
    assert sorted(np.concatenate([block.rows[block.mask] for block in made])) == list(
        range(sizes.sum())
    )
    for block in made:
        np.testing.assert_array_equal(
            block.mask.sum(axis=0)[: block.groups.size], sizes[block.groups]
        )


def test_one_huge_group_does_not_pad_the_rest():
    sizes = np.r_[np.full(50_000, 3), 2_000]
    assert (
        sum(block.mask.size for block in blocks(sizes, bucket_widths(sizes, 8192), 8192))
        < 1.2 * sizes.sum()
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: qc.group_log_prob(qc.Poisson(), AR1, np.zeros((2, 3)), np.zeros((3, 2))),
            r"y has shape \(3, 2\)",
        ),
        (
            lambda: qc.group_log_prob("poisson", AR1, np.zeros((2, 3)), np.zeros((2, 3))),
            "qc.Poisson",
        ),
        (
            lambda: qc.group_log_prob(
                qc.Poisson(), qc.CompoundSymmetry(1, -0.9), np.zeros((2, 3)), np.zeros((2, 3))
            ),
            "semidefinite for a group of 3",
        ),
        (lambda: qc.AR1(1, 1.2), "rho=1.2"),
        (lambda: qc.Binomial(2.5), "whole number"),
        (lambda: qc.Poisson(link="logit"), "link"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(qc.InputError, match=words):
        call()


def test_import_and_fit_change_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); import qcjax as qc\n"
        "[getattr(qc, name) for name in qc.__all__]\n"
        "fit = qc.fit('smoke ~ age', qc.datasets.nhefs(), 'seqn', 'poisson', "
        "covariance='independent')\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert jax.numpy.ones(1).dtype == 'float32' and fit.params.dtype == 'float64'"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)
