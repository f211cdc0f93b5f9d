"""The one interface for models of the dependence within a group.

A model of dependence takes a base distribution for each response, and gives their joint
distribution. The paper's quasi-copula (`Covariance`), the Markov form (`Markov`) and random effects
on top of either (`WithEffects`) all answer the same questions, so the code that estimates, predicts
and reports does not need to know which of them it holds.
"""

import abc
from typing import NamedTuple

import equinox as eqx
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray
from qcjax.distribution.mixtures import Mixture
from qcjax.distribution.slots import Extent, Slots
from qcjax.families.base import Family


class Bases(NamedTuple):
    """The base distributions of some padded groups, which a model of dependence joins."""

    family: Family
    #: The linear predictors, without any random effects.
    eta: Float[Array, "slots groups"]
    slots: Slots
    #: The constant beside Gamma in the quasi-copula's density. 0 stands for infinite Gamma.
    c: Float[Array, ""]
    #: The covariates of any random effects.
    z: Float[Array, "effects slots groups"] | None = None
    #: The slots whose response was not observed, and is integrated out. Only traits have any.
    missing: Bool[Array, "slots groups"] | None = None


class Dependence(eqx.Module):
    """A model of the dependence within a group, at given values of its parameters."""

    @abc.abstractmethod
    def log_density(self, bases: Bases, y: Float[Array, "slots groups"]) -> Float[Array, "groups"]:
        """Each group's log density. It is -inf where a response is outside the support."""

    @abc.abstractmethod
    def distribution(self, bases: Bases) -> Mixture:
        """The joint distribution, which gives moments, conditionals and draws."""

    @abc.abstractmethod
    def points_per_row(self) -> int:
        """At how many points a row's moments are evaluated. It is 1 for a closed form."""

    @abc.abstractmethod
    def estimates(self, c: Float[EitherArray, ""]) -> dict[str, Float[EitherArray, ""]]:
        """The parameters under the names that a fit reports. At c = 0, scales stay finite."""

    @abc.abstractmethod
    def ranges(self, extent: Extent) -> dict[str, tuple[float, float]]:
        """The ranges of those `estimates` whose range is not just that of a declared parameter."""

    @abc.abstractmethod
    def on_boundary(self, c: float) -> set[str]:
        """The `estimates` that are at an end of their range which no solver's bound describes."""
