"""`check_score` takes derivatives in each of their usual forms, and names a wrong entry."""

import jax.numpy as jnp
import numpy as np
import pytest

import qcjax as qc
from qcjax.testing import check_score

POINT = {"b": np.array([0.3, -1.2]), "s": 2}


def function(p):
    return p["s"] * p["b"] @ p["b"] + jnp.log(p["s"])


def gradient(p):
    return {"b": 2 * p["s"] * p["b"], "s": p["b"] @ p["b"] + 1 / p["s"]}


def hessian(p):
    return {
        "b": {"b": 2 * p["s"] * np.eye(2), "s": 2 * p["b"]},
        "s": {"b": 2 * p["b"], "s": -1 / p["s"] ** 2},
    }


def test_right_derivatives_pass_as_trees_or_flat():
    check_score(function, gradient, POINT, hessian=hessian)
    flat = [[4, 0, 0.6], [0, 4, -2.4], [0.6, -2.4, -0.25]]
    check_score(function, [1.2, -4.8, 2.03], POINT, hessian=flat)


@pytest.mark.parametrize(
    ("derived", "words"),
    [
        (
            {"gradient": [1.2, -4.8001, 2.03]},
            r"gradient at point = .*point\['b'\]\[1\] is -4.8001, but autodiff gives -4.8\.",
        ),
        ({"gradient": lambda p: gradient(p) | {"s": np.nan}}, r"point\['s'\] is nan"),
        ({"gradient": np.zeros(2)}, "gradient's shape"),
        ({"hessian": np.diag([4, 4, -0.25])}, r"Hessian.*\[1\] and point\['s'\] is 0, but .* -2.4"),
    ],
)
def test_a_wrong_entry_is_named(derived, words):
    with pytest.raises(AssertionError, match=words):
        check_score(function, point=POINT, **derived)


def test_there_must_be_something_to_check():
    with pytest.raises(qc.InputError, match="nothing to check"):
        check_score(function, point=POINT)
