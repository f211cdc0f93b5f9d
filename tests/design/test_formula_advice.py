"""What a user is told about a formula that does not do what was probably meant."""

import warnings

import numpy as np
import pandas as pd
import pytest

import qcjax as qc
from qcjax.design.reading import read_again, read_sample
from qcjax.design.sample import Roles
from qcjax.errors import InputWarning
from qcjax.families import make_family

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "id": np.repeat(range(40), 4),
        "y": RNG.poisson(2, 160),
        "x": RNG.normal(size=160),
        "w w": RNG.uniform(1, 2, 160),
        "sex": np.repeat(["F", "M"], 80),
    }
)


def read(mean, zero=None):
    family = make_family("poisson", zero=zero)
    return read_sample(TABLE, Roles(f"y ~ {mean}", "id"), family, qc.Independent())


@pytest.mark.parametrize(
    ("mean", "zero", "idle"),
    [
        ("scale(x) + sex", "~ . - x", "x"),
        ("x + sex", "~ . - sex - `w w` + I(x ** 2 - 1)", "`w w`"),
        ("x + sex", "~ (. - x:sex) + `w w`", "x:sex"),
    ],
)
def test_subtracting_a_term_that_the_dot_lacks_warns_once(mean, zero, idle):
    with pytest.warns(InputWarning, match=f"subtracting {idle} removes no term") as caught:
        recipe = read(mean, zero).recipe
        read_again(TABLE, recipe, make_family("poisson", zero=zero), qc.Independent(), "responses")
    assert recipe.notes == [str(warning.message) for warning in caught]
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("mean", "zero"),
    [
        ("scale(x) + sex", "~ . - scale(x)"),
        ("x * sex", "~ . - sex:x"),
        ("x + sex + `w w`", "~ . - (x + `w w`) - 1"),
        ("0 + x", "~ . - 1"),
        ("x", "~ (-1) + ."),
    ],
)
def test_subtracting_a_term_that_is_there_is_silent(mean, zero):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not read(mean, zero).recipe.notes


def test_advice_on_unidentified_effects_marks_its_columns_as_an_example():
    with pytest.raises(qc.InputError, match=r"sex\[T.M\].*for example, with a factor named arm"):
        read("x + (1 + sex | id)")
