"""One more person moves no result by more than their own influence, at any threshold of size.

The influence is what that person changes in statsmodels' fit of the called.
"""

import numpy as np
import pytest
from cohorts import N
from scipy import special, stats

from qcjax.gwas.association.block import _IMPUTED
from qcjax.schedules import PEOPLE_TO_SHARE_NULLS
from tests.gwas.association.test_scan_effects import FAMILIES, fitted, people, scan


def measures(found):
    """The effects, their errors, and the z-scores."""
    z = stats.norm.isf(10**-found.LOG10P_y / 2)
    return np.column_stack([found.GLM_BETA_y, found.GLM_SE_y, z])


def peers(genotypes, table):
    fits = [fitted(g, table, "y", FAMILIES.Binomial()) for g in genotypes]
    return np.array([[fit.params[0], fit.bse[0], abs(fit.tvalues[0])] for fit in fits])


def assert_within_influence(found, wanted, room):
    """Rows are consecutive cohorts. The `room` is in standard errors."""
    units = wanted[1:, ..., [1, 1, 1]] ** [1, 1, 0]
    excess = (np.abs(np.diff(found, axis=0)) - np.abs(np.diff(wanted, axis=0))) / units
    assert np.all(excess < room), excess.max(axis=0)


def case_control(seed, n):
    rng, table = people(seed, n)
    return rng, table.assign(y=rng.binomial(1, special.expit(table.x - 1)))


@pytest.mark.slow
def test_the_person_from_whom_variants_share_nulls():
    rng, table = case_control(0, n := PEOPLE_TO_SHARE_NULLS)
    array = (table.y == 0) & (rng.random(n) < 0.6)
    # Stray missing calls, then those of one array, then rates that depend on the trait.
    chances = [0.01, 0.02, 0.1, 0.3, *4 * [array + 0.01], *8 * [0.6 * (table.y == 0)]]
    strong = np.arange(len(chances)) % 4 == 3
    genotypes = np.array(
        [
            rng.binomial(2, special.expit(0.3 * (k % 2) * table.x + 0.4 * effect * table.y - 1))
            + np.where(rng.random(n) < chance, np.nan, 0)
            for k, (chance, effect) in enumerate(zip(chances, strong, strict=True))
        ]
    )
    cohorts = [(genotypes[:, :size], table[:size]) for size in (n - 1, n)]
    found = np.array([measures(scan(*each, "y:bernoulli")) for each in cohorts])
    wanted = np.array([peers(*each) for each in cohorts])
    # A shared null may cost a weak variant as much as a person with a large residual would.
    shared = (np.arange(len(chances)) >= 4) & ~strong
    assert_within_influence(found, wanted, np.where(shared, 3, 0.3)[:, None] / np.sqrt(n))
    apart = measures(scan(genotypes, table, "y:bernoulli", block_size=1))
    np.testing.assert_allclose(apart[~shared], found[1, ~shared], rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_each_further_carrier(seed):
    """From 20 carriers to 300, which passes from iterated effects to those of one step."""
    rng, table = case_control(seed, N)
    rank = np.argsort(np.argsort(rng.random(N) - 0.02 * seed * table.y))
    counts = np.arange(20, 300)
    genotypes = [1.0 * (rank < carriers) for carriers in counts]
    found = measures(scan(genotypes, table, "y:bernoulli"))
    # A typical carrier's influence is one over the root of their number. The peer's z-score is
    # Wald's, which among few carriers moves less than a score test's.
    room = np.outer(counts[1:] ** -0.5, [0.1, 0.1, 0.3])
    assert_within_influence(found, peers(genotypes, table), room)


def test_each_further_missing_call_in_a_refit():
    rng, table = people(0)
    g = rng.binomial(2, 0.3, N)
    table["y"] = 0.5 * g + table.x + rng.normal(size=N)
    counts = range(int(_IMPUTED[0] * N) - 2, int(_IMPUTED[1] * N) + 4)
    genotypes = [np.where(np.arange(N) < count, np.nan, g) for count in counts]
    found = np.sqrt(scan(genotypes, table, "y:gaussian", refit="all").LRT_CHISQ)
    fits = [fitted(each, table, "y", FAMILIES.Gaussian()) for each in genotypes]
    wanted = np.sqrt([f.nobs * np.log1p(f.tvalues[0] ** 2 / f.df_resid) for f in fits])
    assert np.all(np.abs(np.diff(found)) < np.abs(np.diff(wanted)) + 1 / np.sqrt(N))
    assert found.iloc[-1] == pytest.approx(wanted[-1], abs=1e-4)
