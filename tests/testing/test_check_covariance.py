"""`check_covariance` passes the built-in structures and other right ones, and catches slips."""

import jax.numpy as jnp
import numpy as np
import pytest

import qcjax as qc
from qcjax.testing import check_covariance


class Banded(qc.Covariance):
    sigma2: float = qc.parameter("scale", default=1.0)
    rho: float = qc.parameter(bounds=(-0.5, 0.5), default=0.0)

    def matrix(self, slots):
        d = slots.mask.size
        return self.sigma2 * (jnp.eye(d) + self.rho * (jnp.eye(d, k=1) + jnp.eye(d, k=-1)))


class Fading(qc.Covariance):
    """It cannot do without times."""

    length: float = qc.parameter("positive", default=1.0)

    def matrix(self, slots):
        return jnp.exp(-jnp.abs(slots.time[:, None] - slots.time[None]) / self.length)


RIGHT = {
    "cs": qc.CompoundSymmetry(),
    "independent": qc.Independent(),
    "intercept": qc.RandomIntercept(np.array([0.5, 1.0])),
    "ar1": qc.AR1(),
    "markov": qc.Markov(),
    "components": qc.VarianceComponents(["identity", "slope(x)", "nested(f)", np.eye(3)]),
    "unstructured": qc.Unstructured(np.eye(4, 2)),
    "banded": Banded(),
    "fading": Fading(),
}


def quick(names, *chosen):
    return [
        name if name in chosen else pytest.param(name, marks=pytest.mark.slow) for name in names
    ]


@pytest.mark.parametrize("name", quick(RIGHT, "cs"))
def test_right_structures_pass(name):
    check_covariance(RIGHT[name])


class Wide(Banded):
    # It fails only in groups of more than 12, and only near the bounds.
    rho: float = qc.parameter(bounds=(-0.515, 0.515), default=0.0)


def banded(**methods):
    return type("Slip", (Banded,), methods)()


SLIPS = {
    "positive semidefiniteness": Wide(),
    "symmetry": banded(matrix=lambda self, slots: jnp.tril(Banded.matrix(self, slots))),
    "the fast form quadratic": banded(
        quadratic=lambda self, r, _: self.sigma2 * (r @ r + self.rho * r[1:] @ r[:-1])
    ),
    "the fast form diagonal": banded(diagonal=lambda self, _: self.sigma2**2),
    "the fast form recall": banded(recall=lambda self, memory, r, *_: (memory, self.rho * r)),
    "padding": banded(matrix=lambda self, slots: Banded.matrix(self, slots) / slots.mask.size),
    "finite derivatives": banded(
        matrix=lambda self, slots: jnp.sqrt(self.sigma2 * jnp.eye(slots.mask.size))
    ),
    "use as a pytree": banded(matrix=lambda self, s: float(self.sigma2) * np.eye(s.mask.size)),
}


@pytest.mark.parametrize("name", quick(SLIPS, "positive semidefiniteness"))
def test_a_planted_slip_is_named(name):
    with pytest.raises(AssertionError, match=f"fails the check of {name} at sigma2 = .*, but "):
        check_covariance(SLIPS[name])
