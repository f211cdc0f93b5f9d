"""A table's size may choose how a fit is computed, but never what it reports.

Each case fits a table just below a size at which the code changes its method, and again with one
more group. A group's influence is about 1 / sqrt(groups) of a standard error on an estimate, and
about 1 / groups on the relative width of an interval.
"""

import numpy as np
import pandas as pd
import pytest

import qcjax as qc
from qcjax import schedules

PAPER, MIXED = "y ~ x + z", "y ~ x + z + (1 | id)"
# The formula, the covariance, the size of each group, and the number of groups at the change.
CASES = {
    "the raised sandwich": (PAPER, "random_intercept", 5, schedules.MANY_GROUPS),
    "small tables' chunks": (PAPER, "random_intercept", 5, schedules.SMALL_DATA // 5),
    "further starts": (PAPER, "random_intercept", 5, 3 * schedules.START_SUBSAMPLE_GROUPS[1]),
    "small tables' chunks, with nodes": (MIXED, None, 5, schedules.SMALL_DATA // 5),
    "the first nodes": (MIXED, None, 5, schedules.FEW_ROWS // 5),
    "the scan of the effects' size": (MIXED, None, 5, 3 * schedules.EFFECTS_SUBSAMPLE_ROWS // 5),
    "a start with a large Gamma": (MIXED, "markov", 5, 3 * schedules.EFFECTS_SUBSAMPLE_GROUPS),
    "moments of a subsample": (MIXED, "markov", 5, schedules.SUMMARY_GROUPS + 100),
}


def counts(groups, size, seed=0):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    table = pd.DataFrame({"id": ids, "x": rng.normal(size=ids.size)})
    table["z"], effects = rng.normal(size=groups)[ids], 0.9 * rng.normal(size=groups)[ids]
    return table.assign(y=rng.poisson(np.exp(1 + 0.3 * table.x + effects)))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_one_more_group(case):
    formula, covariance, size, groups = CASES[case]
    table = counts(groups + 1, size)
    # An ordinary group has an ordinary influence.
    table.loc[table.id == groups, ["x", "z", "y"]] = [[0.5, 0.5, 3 + k % 3] for k in range(size)]
    before, after = (
        qc.fit(formula, rows, "id", "poisson", covariance=covariance)
        for rows in (table[table.id < groups], table)
    )
    errors = before.std_errors.iloc[:3]
    assert ((after.coef - before.coef).abs() < 3 * errors / groups**0.5).all()
    widths = [np.ptp(fit.conf_int().iloc[:3].to_numpy(), axis=1) for fit in (before, after)]
    np.testing.assert_allclose(*widths, rtol=max(10 / groups, 2e-3))
    means = [fit.implied_correlation["mean"] for fit in (before, after)]
    np.testing.assert_allclose(*means, atol=1e-3)


def test_a_rare_level_has_few_degrees_of_freedom_among_many_groups():
    """The sandwich of a log ratio of means has a closed form, in which we reweight each group."""
    table = counts(2_000, 5).assign(z=lambda rows: 1 * (rows.id < 8))
    fit = qc.fit("y ~ z", table, "id", "poisson", covariance="independent")
    totals, rare = table.groupby("id").y.sum().to_numpy(), np.arange(2_000) < 8

    def sandwich(weights):
        gaps = totals - np.where(rare, totals[rare].mean(), totals[~rare].mean())
        return sum(
            weights[own] @ gaps[own] ** 2 / (weights[own].sum() * totals[own].mean()) ** 2
            for own in (rare, ~rare)
        )

    steps = 1e-5 * np.eye(2_000)
    influence = np.array([sandwich(1 + step) - sandwich(1 - step) for step in steps]) / 2e-5
    right = 2 * sandwich(np.ones(2_000)) ** 2 / (2_000 * influence.var())
    assert right < 20 and fit.df_inference["z"] == pytest.approx(right, rel=1e-4)
