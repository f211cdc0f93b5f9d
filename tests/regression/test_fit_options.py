"""An option of a fit, or of one of its methods, either has its effect or says that it had none.

The options come from the signatures, so a new one fails here until it is given a case.
"""

import contextlib
import functools
import inspect
import io
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from simulated import long_table, poisson_fit, series_table

import qcjax as qc

TABLE = long_table().assign(
    w=lambda t: 1.0 + t.id % 3,
    n=lambda t: t.y + 2,
    b=lambda t: np.where(t.y > 2, "high", "low"),
    g=lambda t: t.y.clip(upper=2),
    c=lambda t: t.y * (t.index % 3 > 0),
    pair=lambda t: t.id // 2,
)
LONG = {"formula": "y ~ x + z", "data": TABLE, "groups": "id", "family": "poisson"}
PLAIN = LONG | {"covariance": "independent"}
MIXED = LONG | {"formula": "y ~ x + (1 | id)"}
WIDE = {"formula": "z + y ~ x", "data": TABLE, "families": ["gaussian", "poisson"]}
APART = WIDE | {"covariance": "independent"}
ORDINAL = PLAIN | {"formula": "g ~ x", "family": "ordinal"}
SERIES = {"formula": "y ~ x", "data": series_table(), "groups": "id"}
COPULA = SERIES | {"copula": "gaussian"}
SOME = TABLE.head(40)


class Case(NamedTuple):
    value: Any
    #: "effect", "warns" or "refused".
    outcome: str
    #: The other arguments. For a method, `on` holds those of the fit.
    beside: dict[str, Any]


def effect(value, base=None, **beside):
    return Case(value, "effect", (base or {}) | beside)


def warns(value, base=None, **beside):
    return Case(value, "warns", (base or {}) | beside)


def refused(value, base=None, **beside):
    return Case(value, "refused", (base or {}) | beside)


def shared(base):
    """The options that the two kinds of fit have in common, for one that has no Gamma."""
    return {
        "ridge": [warns(1.0, base)],
        "solver": [refused("none", base)],
        "cov_type": [effect("model", base)],
        # There is one device here. tests/runtime/test_devices.py makes more.
        "device": [refused("cpu:99", base)],
        "distributed": [refused(True, base)],
        # It is a namespace, which several formulas may share, so unused names are no fault.
        "context": [effect({"abs": np.square}, base, formula=base["formula"] + " + abs(x)")],
        "weights": [effect("w", base)],
    }


ALPHA = {"alpha": [effect(0.2)]}
DRAWS = {
    "data": [effect(SOME)],
    "seed": [effect(1), warns(1, on=PLAIN | {"family": "gaussian"})],
}
ARMS = {"variables": "arm", "on": PLAIN | {"formula": "y ~ arm * (x + b)"}}
ON_A_GRID = {
    "by": [effect("b", ARMS), refused("x", ARMS), refused("arm", ARMS)],
    "scale": [effect("response", ARMS), refused("log", ARMS)],
    "at": [effect({"x": 1}, ARMS), refused({"z": 1}, ARMS), refused({"x": "one"}, ARMS)],
    "weights": [effect("observed", ARMS), warns("observed", ARMS, by="b"), refused("w", ARMS)],
    "alpha": [effect(0.2, ARMS)],
    "data": [refused(SOME, ARMS)],
}
CASES = {
    "fit": shared(PLAIN)
    | {
        "groups": [effect("pair", PLAIN), refused("t", LONG, formula="y ~ (1 | id)")],
        "family": [effect("poisson", PLAIN), warns(qc.Ordinal([0, 1], [0, 1, 5]), ORDINAL)],
        "covariance": [effect("independent", LONG)],
        "link": [effect("identity", PLAIN), refused("identity", PLAIN, family=qc.Poisson())],
        "time": [
            effect("t", LONG, covariance="ar1"),
            *(warns("t", LONG, covariance=name) for name in (None, "cs", "independent")),
            warns("t", COPULA),
        ],
        "offset": [effect("t", PLAIN)],
        "trials": [effect("n", PLAIN, family=qc.Binomial(30)), refused("n", PLAIN)],
        "event": [effect("high", PLAIN, formula="b ~ x", family="bernoulli"), refused(1, PLAIN)],
        "copula": [effect("gaussian", SERIES), refused("gaussian", PLAIN), refused("t", LONG)],
        "correlation": [effect("ar1", COPULA), refused("ar1", LONG), refused("cs", COPULA)],
        "ridge": [effect(1.0, LONG), warns(1.0, PLAIN), refused(1.0, COPULA)],
        "solver": [effect("block", LONG)],
        "nodes": [
            effect(25, LONG, formula="y ~ x + (1 | id)"),
            refused(9, PLAIN),
            refused(9, COPULA),
        ],
        "zero": [effect("~ 1", PLAIN, formula="c ~ x"), refused("~ 1", PLAIN, family="gaussian")],
        "reml": [effect(True, PLAIN, family="gaussian"), refused(True, PLAIN)],
        "dispersion": [effect("~ x", PLAIN, family="gaussian"), refused("~ x", PLAIN)],
        "levels": [
            effect([2, 1, 0], ORDINAL),
            warns([2, 1, 0], ORDINAL, family=qc.Ordinal(levels=[0, 1, 2])),
            refused([0, 1], PLAIN),
        ],
    },
    "fit_multivariate": shared(APART)
    | {
        "families": [effect(["gaussian", "poisson"], APART)],
        "covariance": [effect("independent", WIDE)],
        "rank": [
            effect(1, WIDE),
            warns(1, WIDE, covariance=qc.Unstructured(np.eye(2))),
            refused(1, APART),
            refused(1, WIDE, copula="gaussian"),
        ],
        # Their effects need kernels of their own, and are in test_copula_methods.py.
        "copula": [refused("gaussian", APART)],
        "correlation": [refused("unstructured", WIDE), refused("ar1", WIDE, copula="gaussian")],
        "links": [effect({"y": "identity"}, APART), refused({"x": "log"}, APART)],
        "offset": [effect({"z": "t"}, APART)],
        "trials": [refused({"y": "n"}, APART)],
        "event": [refused({"y": 1}, APART)],
        "zero": [refused({"z": "~ 1"}, APART)],
        "dispersion": [refused({"y": "~ x"}, APART)],
        "reml": [refused(True, APART)],
        "levels": [refused({"y": [0, 1]}, APART)],
    },
    "predict": {
        "new": [effect(SOME)],
        "kind": [effect("linear"), refused("zero"), refused("probabilities")],
        "interval": [
            effect(True),
            effect(True, kind="linear"),
            effect(True, kind="probabilities", on=ORDINAL),
        ],
        "alpha": [effect(0.2, interval=True), warns(0.2)],
        "effects": [
            effect(True, kind="linear", on=MIXED),
            refused(True),
            refused(True, interval=True, on=MIXED),
            refused("pair", on=MIXED),
        ],
        "group_size": [
            effect(9),
            warns(9, kind="linear"),
            warns(9, kind="base_mean"),
            warns(9, on=PLAIN),
            warns(9, on=COPULA),
        ],
    },
    "predict_conditional": {"new": [effect(SOME, quantiles=())], "quantiles": [effect(())]},
    "simulate": {"seed": [effect(1)], "data": [effect(SOME, seed=1)]},
    "marginal_effects": {
        "variables": [effect(["x"])],
        "data": [effect(SOME)],
        "by": [effect("arm", variables="x"), refused("x")],
        **ALPHA,
    },
    "anova": {"data": [refused(SOME)]},
    "marginal_means": ON_A_GRID,
    "plot_means": ON_A_GRID,
    "contrasts": ON_A_GRID
    | {
        "reference": [effect("b", ARMS), refused("d", ARMS)],
        "adjust": [effect("holm", ARMS), refused("tukey", ARMS)],
        "exponentiate": [
            effect(True, ARMS),
            refused(True, ARMS, scale="response"),
            warns(True, ARMS, on=ARMS["on"] | {"family": "gaussian"}),
        ],
    },
    "profile_intervals": {
        "names": [effect(["x"])],
        "alpha": [effect(0.2, names=["x"])],
        "data": [refused(SOME, names=["x"])],
    },
    "bootstrap": {
        "replicates": [effect(3, on=PLAIN)],
        "kind": [refused("none", replicates=3, on=PLAIN)],
        "seed": [effect(1, replicates=3, on=PLAIN)],
        "progress": [effect(True, replicates=3, on=PLAIN)],
        "device": [refused("cpu:99", replicates=3, on=PLAIN)],
        "data": [refused(SOME, replicates=3, on=PLAIN)],
    },
    "check": DRAWS | {"alpha": [effect(1e-300, data=TABLE.assign(y=TABLE.y + TABLE.id % 2))]},
    "plot": DRAWS,
    "random_effects": {"data": [effect(SOME, on=MIXED)], "factor": [refused("pair", on=MIXED)]},
    # Its effect on the file is in test_many_effects.py.
    "save": {"effects": [refused("id", path="unwritten.json")]},
    "pad": {"data": [effect(SOME)], "width": [effect(9), refused(1)]},
    "cov_params": {"cov_type": [effect("model")]},
    "conf_int": ALPHA,
    "tidy": ALPHA
    | {"exponentiate": [effect(True), warns(True, on=PLAIN | {"family": "gaussian"})]},
    "summary": ALPHA,
}


def options_offered():
    functions = {"fit": qc.fit, "fit_multivariate": qc.fit_multivariate}
    for kind in (qc.Fit, qc.MultivariateFit):
        functions |= dict(inspect.getmembers(kind, inspect.isfunction))
    return {
        (name, option)
        for name, function in functions.items()
        for option, parameter in inspect.signature(function).parameters.items()
        if not name.startswith("_") and parameter.default is not parameter.empty
    }


def test_every_option_has_a_case():
    covered = {(name, option) for name, own in CASES.items() for option in own if own[option]}
    assert covered == options_offered()


def shown(result):
    """What a user can see of a result, as text."""
    if isinstance(result, qc.Fit | qc.MultivariateFit):
        # The count of evaluations tells solvers apart, which end at one maximum.
        numbers = result.tidy().round(9), result.loglik, result._record.evaluations
        return "".join(map(shown, numbers))
    if isinstance(result, pd.Series | pd.DataFrame):
        return result.to_csv()
    if hasattr(result, "savefig"):
        axes = result.get_axes()
        drawn = [line.get_xydata() for each in axes for line in each.lines]
        drawn += [dots.get_offsets() for each in axes for dots in each.collections]
        drawn += [each.get_ylim() for each in axes]
        return str([np.asarray(points).tolist() for points in drawn])
    return str(result) + shown(result.residuals) if hasattr(result, "residuals") else str(result)


def run(name, arguments):
    arguments, printed = dict(arguments), io.StringIO()
    if name.startswith("fit"):
        function = getattr(qc, name)
    else:
        on = arguments.pop("on", None)
        function = getattr(poisson_fit() if on is None else qc.fit(**on), name)
    with contextlib.redirect_stderr(printed):
        return shown(function(**arguments)) + printed.getvalue()


@pytest.mark.parametrize(
    ("name", "option", "case"),
    [
        pytest.param(name, option, case, id=f"{name}-{option}-{case.outcome}")
        for name, own in CASES.items()
        for option, cases in own.items()
        for case in cases
    ],
)
def test_an_option_has_its_effect_or_says_that_it_had_none(name, option, case):
    given = functools.partial(run, name, case.beside | {option: case.value})
    if case.outcome == "refused":
        with pytest.raises(qc.InputError):
            given()
    elif case.outcome == "warns":
        with pytest.warns(qc.InputWarning, match="has no effect"):
            given()
    else:
        # The groups have no default that can stand alone.
        without = {k: v for k, v in case.beside.items() if k != option or k == "groups"}
        with warnings.catch_warnings(action="error"):
            assert given() != run(name, without)


def test_the_summary_says_that_a_time_among_the_terms_changed_no_estimate():
    fit = qc.fit(**PLAIN | {"formula": "y ~ t", "time": "t"})
    assert any("has no effect on the estimates" in note for note in fit.summary().notes)
