"""Each error names the cause and a remedy."""

import numpy as np
import pandas as pd
import pytest
from simulated import long_table, trait_table

import qcjax as qc

TABLE = long_table()


def spoiled(column, value, row=4):
    table = TABLE.astype({column: object if isinstance(value, str) else float})
    table.loc[row, column] = value
    return {"data": table}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"formula": "y ~ arn"}, "column 'arn'. Did you mean 'arm'"),
        ({"formula": "y ~ log(zz)"}, "column 'zz'. Did you mean 'z'"),
        ({"groups": "idd"}, "Did you mean 'id'"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"covariance": "ar"}, "Did you mean 'ar1'"),
        ({"solver": "bfgs"}, "Did you mean 'lbfgs'"),
        ({"device": "gpu"}, r"no such device.*\[cuda\]"),
        ({"distributed": True}, "jax.distributed.initialize"),
        ({"ridge": -1}, "ridge is -1"),
        ({"formula": "y ~ x + (1 | arm)"}, "Leave out `groups`"),
        ({"formula": "y ~ x + (1 | id) + (1 | arm)"}, r"'arm', whose level.*\(1 \| id:arm\)"),
        ({"formula": "y ~ x + (1 | C(id))"}, r"no C\(\).*\(1 \+ t \| id\)"),
        ({"formula": "y ~ x:(1 | id)"}, r"with a \+"),
        ({"formula": "y ~ x + (x + z + t | id)", "covariance": "ar1"}, "up to 3 random effects"),
        ({"formula": "y ~ x + (1 | id) + (x | id)"}, "only once"),
        ({"formula": "y ~ x + (w | id)", "data": TABLE.assign(w=2)}, "'w' is constant"),
        ({"formula": "y ~ x + (1 | id)", "nodes": 500}, "up to 201"),
        ({"nodes": 5}, "for random effects"),
        ({"groups": None}, r"Give `groups`.*\(1 \| id\)"),
        ({"formula": "y ~ lag(x)"}, "across groups"),
        ({"formula": "y ~ x +* ("}, "Cannot read the formula"),
        ({"formula": "y + z ~ x"}, "fit_multivariate"),
        (spoiled("y", -1), "'y' is -1 in row 5.*poisson"),
        (spoiled("y", 2.5), "'y' is 2.5 in row 5"),
        (spoiled("y", "many"), "'y' holds 'many' in row 5"),
        (spoiled("x", np.inf), "'x' is inf in row 5"),
        (spoiled("x", "refused"), r"'x' holds numbers, but 'refused' in row 5.*C\(x\)"),
        ({**spoiled("z", -np.inf), "offset": "z"}, "offset 'z' is -inf"),
        ({"formula": "y ~ log(x)"}, r"'log\(x\)' is nan"),
        ({"family": "bernoulli"}, "outside the support of the bernoulli"),
        ({"family": "binomial"}, "needs trials"),
        ({"formula": "arm ~ x", "family": "bernoulli"}, "labels 'a', 'b', 'c'"),
        ({"formula": "y ~ 0 + x", "data": TABLE.assign(x=0)}, "'x' is 0"),
        ({"data": TABLE.assign(y=0)}, "is 0 in every row"),
        ({"data": TABLE.assign(id=1)}, "single group"),
        ({"data": TABLE.assign(id=TABLE.index)}, "singleton"),
        ({"data": TABLE.assign(x=np.nan)}, "No complete row"),
        ({"data": TABLE.assign(t=TABLE.t // 4), "time": "t"}, "'t' repeats the value"),
        (
            {
                "data": TABLE.assign(t=[f"0{1 + k % 6}/0{k % 7 + 1}/2020" for k in TABLE.index]),
                "time": "t",
            },
            "ambiguous",
        ),
        ({"covariance": [lambda rows: -np.eye(len(rows))]}, "not positive semidefinite"),
        ({"covariance": [np.eye(3)]}, "6 rows in the largest group"),
        (
            {"formula": "y ~ C(id)", "data": long_table(groups=3000)},
            "'id' has 3000 levels.*limit is 1000",
        ),
        (
            {
                "covariance": [lambda rows: np.eye(len(rows))],
                "data": long_table(groups=2, sizes=(2001, 2001)),
            },
            "limit for a dense Gamma",
        ),
    ],
)
def test_longitudinal(change, words):
    with pytest.raises(qc.InputError, match=words):
        qc.fit(**{"formula": "y ~ x", "data": TABLE, "groups": "id", "family": "poisson", **change})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"families": ["gaussian"] * 3}, "families has 3 entries"),
        ({"formula": "a ~ x"}, "one trait"),
        ({"rank": 3}, "from 1 to 2"),
        ({"covariance": ["slope(x)"]}, "takes the components"),
        ({"data": trait_table().assign(b=np.nan)}, "'b' is missing in every row"),
        ({"data": trait_table().assign(a=lambda t: t.a[:2])}, "rows that have 'a'.*2 rows"),
    ],
)
def test_multivariate(change, words):
    with pytest.raises(qc.InputError, match=words):
        qc.fit_multivariate(
            **{
                "formula": "a + b ~ x",
                "data": trait_table(),
                "families": ["gaussian", "bernoulli"],
                **change,
            }
        )


@pytest.mark.parametrize("complete", [True, False])
def test_separation_names_the_term(complete):
    table = long_table("bernoulli")
    table["marker"] = table.y + 0.1 * table.z if complete else table.y * (table.z > 0.8)
    with pytest.warns(qc.SeparationWarning, match="'marker'") as caught:
        fit = qc.fit("y ~ x + marker", table, "id", "bernoulli")
    assert not fit.converged and "'x'" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("labels", "event", "sign"),
    [
        ([False, True], None, 1),
        (["no", "yes"], None, 1),
        (["control", "case"], None, 1),
        (["well", "ill"], "ill", 1),
        (["well", "ill"], None, -1),
        ([1, 2], 2, 1),
    ],
)
def test_binary_labels(labels, event, sign):
    table = long_table("bernoulli")
    fit = qc.fit(
        "y ~ x",
        table.assign(y=pd.Series(labels)[table.y].to_numpy()),
        "id",
        "bernoulli",
        event=event,
    )
    np.testing.assert_allclose(
        fit.coef, sign * qc.fit("y ~ x", table, "id", "bernoulli").coef, rtol=1e-6
    )
    if not isinstance(labels[0], bool):
        assert f"The event in y is '{labels[sign > 0]}'" in fit.summary()
