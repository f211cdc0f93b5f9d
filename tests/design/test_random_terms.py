"""Reading nested, crossed and multivariate random terms. Nothing here fits a model."""

import numpy as np
import pandas as pd
import pytest

import qcjax as qc
from qcjax.covariance.exchangeable import Independent
from qcjax.design.factors import factor_values, read_factors
from qcjax.design.reading import read_sample
from qcjax.design.sample import Roles
from qcjax.design.terms.random_terms import random_terms
from qcjax.estimation.clusters import too_few_clusters
from qcjax.gwas.cohort.assembly import Variables

ROW = np.arange(720)
RNG = np.random.default_rng(0)
# Twelve schools of ten pupils, who are numbered from 0 in each school and answer six items.
TABLE = pd.DataFrame(
    {
        "school": ROW // 60,
        "pupil": ROW // 6 % 10,
        "id": ROW // 6,
        "item": list("abcdef") * 120,
        "arm": ROW % 2,
        "row": ROW,
        "x": RNG.normal(size=720),
        "y": RNG.normal(size=720),
        "z": RNG.normal(size=720),
        "b": RNG.integers(2, size=720),
        "k": RNG.poisson(2, 720),
    }
)


def read(terms, table=TABLE, response="y", family=None, clusters=None):
    formula = f"{response} ~ x + {terms}"
    found = random_terms(formula)
    roles = Roles(
        formula, found.groups, None, (None,), (None,), (None,), {}, None, found.factors, clusters
    )
    return read_sample(table, roles, family or qc.Gaussian(), Independent())


@pytest.mark.parametrize(
    ("terms", "factors", "owners"),
    [
        ("(1 | a/b/c)", ["a", "b:a", "c:b:a"], (0, 1, 2)),
        ("(1 | a:b) + (0 + x | b:a)", ["a:b"], (0, 0)),
        ("(1 | (a/b)) + (1 | c) + (0 + x || a)", ["a", "b:a", "c"], (0, 0, 1, 2)),
        ("(1 | a/(b + c))", ["a", "b:a", "c:a"], (0, 1, 2)),
        ("(x | `a/b`:`my id`)", ["a/b:my id"], (0,)),
    ],
)
def test_the_notation_of_lme4(terms, factors, owners):
    found = random_terms(f"y ~ x + {terms}")
    assert [":".join(columns) for columns in found.factors] == factors
    assert found.owners == owners and found.fixed == "y ~ x"


def test_labels_that_recur_are_nested_only_if_the_formula_says_so():
    nested, crossed = (
        read(t).factors for t in ("(1 | school/pupil)", "(1 | school) + (1 | pupil)")
    )
    assert [len(labels) for labels in nested.labels] == [12, 120] and nested.is_nested(1, 0)
    assert np.array_equal(nested.clusters, TABLE.school)
    assert [len(labels) for labels in crossed.labels] == [12, 10] and not crossed.clusters.any()


def test_clusters_follow_chains_of_shared_levels_in_any_order_of_rows():
    table = pd.DataFrame({"a": list("ppqqrsst"), "b": [1, 2, 2, 3, 3, 4, 5, 5]})
    for order in (np.arange(8), np.array([7, 2, 5, 0, 4, 1, 6, 3])):
        factors = read_factors(table.iloc[order], [["a"], ["b"]], None)
        assert np.array_equal(factors.clusters, np.array([0, 0, 0, 0, 0, 1, 1, 1])[order])


def test_a_colon_in_a_label_merges_no_levels():
    table = pd.DataFrame({"a": ["1:2", "1"], "b": ["3", "2:3"]})
    assert factor_values(table, ["a", "b"]).nunique() == 2


def test_one_combined_factor_is_read_like_a_column():
    options = {"data": TABLE, "covariance": "cs"}
    combined = qc.pad("y ~ (x | school:pupil)", **options)
    assert np.array_equal(combined.rows, qc.pad("y ~ (x | id)", **options).rows)


def test_a_count_may_have_an_effect_for_each_row():
    assert read("(1 | id) + (1 | row)", response="k", family=qc.Poisson()).factors is not None


def test_a_response_that_is_constant_in_each_level_may_still_have_a_maximum():
    assert read("(1 | id) + (1 | item)", response="pupil", family=qc.Poisson()).factors is not None
    assert read("(0 + x | id) + (1 | item)", response="pupil").factors is not None


def test_too_few_clusters_are_judged_by_their_effective_number():
    assert too_few_clusters(read("(1 | school/pupil)")) is None
    assert "single cluster" in too_few_clusters(read("(1 | id) + (1 | item)"))
    wider = read("(1 | id)", TABLE.assign(town=TABLE.school // 2), clusters="town")
    assert "only 6" in too_few_clusters(wider)
    # One giant school, and 30 of one pupil each.
    strays = TABLE.assign(school=np.maximum(TABLE.id, 89))
    assert "31 independent clusters are so unequal" in too_few_clusters(
        read("(1 | school/id)", strays)
    )


NESTED = "y ~ x + (1 | school/pupil)"


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ (1 | id) + (1 | school:pupil)", {}, "divide the rows in the same way"),
        ("y ~ (1 | id) + (1 | row)", {}, "'row' has only one row"),
        ("b ~ (1 | id/item)", {"family": "bernoulli"}, "'item:id' has only one row"),
        ("y ~ (0 + item | id)", {}, "no more rows"),
        ("id ~ (1 | id) + (1 | item)", {}, "same in all rows of each level of 'id'"),
        ("I(school < 6) ~ (1 | school/id)", {"family": "bernoulli"}, "each level of 'school'"),
        ("y ~ (arm | id) + (1 | id:arm)", {}, "follow from the others"),
        ("y ~ (C(school % 2) | id) + (1 | item)", {}, "constant within each level"),
        ("y ~ (1 | school/pupil) + (1 | school)", {}, "only once"),
        ("y ~ (C(id) | item)", {}, "limit for one factor"),
        (NESTED, {"data": TABLE.assign(school=1)}, "'school' has a single level"),
        (NESTED, {"groups": "item"}, "occurs in several of those groups"),
        (NESTED, {"covariance": "ar1"}, "Leave `covariance` out"),
        (NESTED, {"nodes": 5}, "Leave `nodes` out"),
        (NESTED, {"solver": "block"}, "Leave `solver` out"),
        (NESTED, {"copula": "gaussian"}, "no random terms"),
        (NESTED, {"weights": "id"}, "varies within the group school"),
        ("y ~ (1 | id) + (1 | item)", {"weights": "one"}, "weights need sandwich"),
        ("y + z ~ x + (1 | id)", {}, r"fit_multivariate, which takes.*\(1 \| id\)"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_remedy(formula, options, words):
    with pytest.raises(qc.InputError, match=words):
        qc.fit(formula, **{"data": TABLE.assign(one=1.0)} | options)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y + z ~ (1 | row)", {}, "only one row"),
        ("y + z ~ (1 | id)", {"copula": "gaussian"}, "no random terms"),
        ("y + apart ~ (1 | id)", {}, "no level has both"),
        ("y + pupil ~ (1 | id)", {}, "'pupil' is the same in all rows"),
    ],
)
def test_likewise_for_several_traits(formula, options, words):
    table = TABLE.assign(apart=TABLE.z.where(TABLE.id < 60), y=TABLE.y.where(TABLE.id >= 60))
    with pytest.raises(qc.InputError, match=words):
        qc.fit_multivariate(formula, table, **options)


def test_many_effects_cannot_be_padded():
    with pytest.raises(qc.InputError, match="no sum over padded groups"):
        qc.pad(NESTED, TABLE)


def test_a_scan_takes_no_more_than_three_effects():
    with pytest.raises(qc.InputError, match="up to 3 effects"):
        Variables({"y": qc.Gaussian()}, None, (), True, "t", (), "1 + t + u + v")


@pytest.mark.parametrize(
    ("flags", "is_default"), [([], True), (["--covariance", "unstructured"], False)]
)
def test_the_command_tells_a_stated_gamma_from_the_default(
    flags, is_default, command, tmp_path, monkeypatch
):
    def stop(table, roles, family, covariance, options):
        raise qc.InputError(f"Gamma is {covariance.name}.")

    monkeypatch.setattr("qcjax.regression.multivariate.analyse", stop)
    TABLE.to_csv(path := tmp_path / "rows.csv", index=False)
    result = command(
        "multivariate", str(path), "y + z ~ (1 | id)", "--families", "gaussian", *flags
    )
    assert f"Gamma is {'independent' if is_default else 'unstructured'}" in result.output
