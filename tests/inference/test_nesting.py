"""lr_test judges nesting by what the models can express, and not by names or the rows' order."""

import dataclasses
import functools

import numpy as np
import pytest
from scipy import stats
from simulated import long_table, trait_table

import qcjax as qc

TABLE = long_table(spread=0.6).assign(
    k=lambda t: t.t % 3,
    visit=lambda t: t.groupby("id").cumcount(),
    late=lambda t: np.where(t.t > 4, "yes", "no"),
    sex=lambda t: np.where(t.id % 2, "F", "M"),
    one=1.0,
)
SHUFFLED = TABLE.sample(frac=1, random_state=0)
TABLES = {
    "same": TABLE,
    "shuffled": SHUFFLED,
    "new index": SHUFFLED.reset_index(drop=True),
    "renamed": SHUFFLED.reset_index(drop=True).assign(u=lambda t: 5 - 3 * t.pop("x")),
    "days": SHUFFLED.assign(t=7 * SHUFFLED.t),
    "another x": TABLE.assign(x=TABLE.x[::-1].to_numpy()),
}
TABLES["renamed"] = TABLES["renamed"].drop(columns="x", errors="ignore")


@functools.cache
def fit(terms, covariance="independent", table="same", **options):
    return qc.fit(f"y ~ {terms}", TABLES[table], "id", "poisson", covariance=covariance, **options)


def assert_tests(small, large, df, boundary):
    test, statistic = qc.lr_test(small, large), max(2 * (large.loglik - small.loglik), 0)
    assert test.df == df and test.statistic == pytest.approx(statistic, abs=1e-7)
    assert ("mixture" in test.reference) == boundary
    if statistic > 1e-6:
        tails = [stats.chi2.sf(statistic, k) if k else 0 for k in (df - boundary, df)]
        assert test.p_value == pytest.approx(np.mean(tails))


def loaded(found, path):
    found.save(path)
    return qc.load(path)


NESTED = {
    "a line in a factor": (lambda: (fit("k"), fit("C(k)", table="shuffled")), 1, False),
    "with a new index": (lambda: (fit("k + x"), fit("x * C(k)", table="new index")), 3, False),
    "renamed and rescaled": (lambda: (fit("x"), fit("u + z", table="renamed")), 1, False),
    "an offset in a term": (lambda: (fit("x + offset(z)"), fit("z + x", table="days")), 1, False),
    "an effect for each level": (
        lambda: (fit("x + (1 | id)"), fit("x + (0 + late | id)")),
        2,
        True,
    ),
    "a variance for each sex": (
        lambda: (fit("x + (1 | id)"), fit("x + (0 + sex || id)")),
        1,
        False,
    ),
    "a rescaled slope": (
        lambda: (fit("x + (0 + x | id)"), fit("u + (u | id)", table="renamed")),
        2,
        True,
    ),
    "a component by another name": (
        lambda: (fit("x", "random_intercept"), fit("x", ("slope(one)", "identity"), "new index")),
        1,
        True,
    ),
    "two components in compound symmetry": (
        lambda: (fit("1", ("slope(one)", "identity")), fit("x", "cs")),
        1,
        False,
    ),
    "another unit of time": (
        lambda: (fit("1", "ar1", time="t"), fit("x", "ar1", "days", time="t")),
        1,
        False,
    ),
    "rho of 1": (lambda: (fit("x", "random_intercept"), fit("x", "ar1", time="t")), 1, True),
}


@pytest.mark.parametrize(("pair", "df", "boundary"), NESTED.values(), ids=NESTED)
def test_nested_fits_are_tested(pair, df, boundary):
    assert_tests(*pair(), df, boundary)
    assert len(qc.compare(*pair())) == 2


NOT_NESTED = {
    "one name for two columns": (lambda: (fit("x"), fit("x + z", table="another x")), "terms"),
    "the same, shuffled": (
        lambda: (fit("x", table="days"), fit("x + z", table="another x")),
        "terms",
    ),
    "another slope": (lambda: (fit("x + (0 + z | id)"), fit("x + (x | id)")), "random effects"),
    "uncorrelated at another origin": (
        lambda: (fit("1 + (0 + x | id)"), fit("u + (u || id)", table="renamed")),
        "random effects",
    ),
    "AR(1) in another order": (
        lambda: (fit("1", "ar1"), fit("x", "ar1", "shuffled")),
        "covariance",
    ),
    "AR(1) with other gaps": (lambda: (fit("1", "ar1"), fit("x", "ar1", time="t")), "covariance"),
    "a negative rho": (
        lambda: (fit("1", "cs"), fit("x", ("slope(one)", "identity"))),
        "covariance",
    ),
}


@pytest.mark.parametrize(("pair", "part"), NOT_NESTED.values(), ids=NOT_NESTED)
def test_others_are_refused(pair, part):
    with pytest.raises(qc.InputError, match=f"not nested.*{part}"):
        qc.lr_test(*pair())


@pytest.mark.slow
def test_an_unstructured_gamma_holds_only_what_follows_from_the_visits():
    table = TABLE[TABLE.visit < 3]
    free = qc.fit("y ~ x", table, "id", "poisson", covariance="unstructured", time="visit")
    by_visit, by_row = (
        qc.fit("y ~ x", table, "id", "poisson", covariance=[f"slope({name})"])
        for name in ("visit", "z")
    )
    assert_tests(by_visit, free, 5, True)
    with pytest.raises(qc.InputError, match=r"not nested.*covariance"):
        qc.lr_test(by_row, free)


@pytest.mark.slow
def test_traits_in_another_order():
    table = trait_table()
    small = qc.fit_multivariate("a + c ~ 1", table, ["gaussian", "poisson"], covariance="cs")
    large = qc.fit_multivariate("c + a ~ x", table[::-1], ["poisson", "gaussian"])
    assert_tests(small, large, 3, False)


@pytest.mark.parametrize("case", ["a line in a factor", "an effect for each level"])
def test_saved_fits(case, tmp_path):
    pair, df, boundary = NESTED[case]
    small, large = pair()
    first, second = loaded(small, tmp_path / "a.json"), loaded(large, tmp_path / "b.json")
    for fits in ((first, large), (small, second), (first, second)):
        assert_tests(*fits, df, boundary)
    with pytest.raises(qc.InputError, match=r"not nested.*terms"):
        qc.lr_test(loaded(fit("z"), tmp_path / "c.json"), second)


def test_a_larger_fit_that_is_lower_is_never_a_silent_zero():
    small, large = fit("k"), fit("C(k)")

    def short_by(gap, error=0.0):
        changes = {"loglik": small.loglik - gap, "loglik_error": error}
        record = dataclasses.replace(large._record, **changes)
        return qc.lr_test(small, qc.Fit(large._analysis._replace(record=record)))

    with pytest.raises(qc.InputError, match="missed the best maximum"):
        short_by(0.01)
    with pytest.warns(qc.FitWarning, match="missed the best maximum"):
        assert short_by(0.01, error=0.01).statistic == 0
    assert "missed the best maximum" in str(short_by(1e-6))
