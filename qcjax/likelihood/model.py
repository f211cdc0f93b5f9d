"""The coordinates in which a model is fitted.

A point is (beta, any random effects' factor, the family's parameters, c, Gamma's parameters).

The likelihood depends only on the ratio of Gamma to c, so with c free, infinite Gamma is the
ordinary bound c = 0 and each variance component keeps its own bound at 0. The spare dimension is
pinned by adding log(s) - s + 1 for each group, where s is c plus the mean of tr(Gamma) / 2. That
term is 0 at its maximum, s = 1, so it moves no estimate; and in balanced data it makes the
objective concave in c and the variance components.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray, namespace
from qcjax.covariance.base import Covariance, Extent, Slots
from qcjax.covariance.dependence import Dependence
from qcjax.covariance.random_effects import RandomEffects
from qcjax.covariance.with_effects import WithEffects
from qcjax.distribution.quadrature import Rule
from qcjax.families.base import Family
from qcjax.likelihood.designs import Design
from qcjax.likelihood.ranks import check_shared

#: A logit that stands for minus infinity.
NO_EXCESS = -60.0


class Chunk(NamedTuple):
    """Some padded groups. The last axis of every array runs over them."""

    design: Design
    y: AnyArray
    slots: Slots
    offset: AnyArray | None = None
    trials: AnyArray | None = None
    missing: AnyArray | None = None
    #: Each group's weight.
    weights: AnyArray | None = None
    #: The covariates of the random effects, (effects, slots, groups).
    effects: AnyArray = None
    #: For each response, those of any second predictor, with the terms first.
    seconds: tuple[AnyArray, ...] | None = None
    #: Under independence, each row's own weight.
    row_weights: AnyArray | None = None

    @property
    def observed(self) -> AnyArray:
        return self.slots.mask if self.missing is None else self.slots.mask & ~self.missing

    def predictor(self, beta: Array) -> Array:
        eta = self.design.predictor(beta)
        return eta if self.offset is None else eta + self.offset

    def bind(self, family: Family) -> Family:
        family = family if self.trials is None else family.with_trials(self.trials)
        return family if self.seconds is None else family.with_covariates(self.seconds)


class Parameters(NamedTuple):
    """A model's parameters by name. It is a pytree; solvers see it as one vector, a *point*."""

    #: The coefficients, on the orthonormal basis of the design.
    beta: AnyArray
    family: Family
    #: The constant beside Gamma. Only their ratio matters, and 0 stands for infinite Gamma.
    c: AnyArray
    covariance: Covariance
    random: RandomEffects | None


class Bounds(NamedTuple):
    lower: AnyArray
    upper: AnyArray

    def holding(self, held: AnyArray, x: AnyArray) -> "Bounds":
        """These bounds with the `held` coordinates fixed at `x`."""
        xp = namespace(x, self.lower)
        return Bounds(xp.where(held, x, self.lower), xp.where(held, x, self.upper))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A family and a covariance, as functions of one vector. Their own values go unused."""

    family: Family
    covariance: Covariance
    n_coefficients: int = dataclasses.field(metadata={"static": True})
    #: The mean of tr(Gamma) / 2 for one unit of each scale parameter.
    weights: AnyArray
    ridge: AnyArray | None = None
    random: RandomEffects | None = None
    rule: Rule | None = None
    #: The runs of the family's coordinates that give a logit of excess zeros, intercept first.
    zeros: tuple[tuple[int, int], ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )

    @staticmethod
    def of(
        family: Family, covariance: Covariance, n_coefficients: int, ridge: float = 0
    ) -> "Model":
        check_shared(covariance)
        weights = np.ones(sum(domain.kind == "scale" for domain in covariance.domains()))
        return Model(
            family, covariance, n_coefficients, weights, np.asarray(float(ridge)) if ridge else None
        )

    @functools.cached_property
    def kinds(self) -> list[str]:
        return [domain.kind for domain in self.covariance.domains()]

    def with_nodes(self, count: int, derived: bool = True) -> "Model":
        return dataclasses.replace(self, rule=Rule.of(count, derived))

    @property
    def family_index(self) -> int:
        return self.n_coefficients + (0 if self.random is None else self.random.entries.size)

    def effects_at(self, x: AnyArray) -> RandomEffects:
        assert self.random is not None
        return self.random.at(x[self.n_coefficients : self.family_index])

    @property
    def slack(self) -> float:
        """How far, in standard errors, quadrature may set the gradient apart from the value."""
        return 0.0 if self.random is None else 0.2

    @functools.cached_property
    def c_index(self) -> int:
        return self.family_index + len(self.family.domains())

    def zero_places(self) -> list[np.ndarray]:
        return [self.family_index + np.arange(*run) for run in self.zeros or ()]

    def coefficient_information(self, hessian: AnyArray) -> AnyArray:
        """With the gaps of ordinal cuts profiled out, since they can run off with a coefficient."""
        members, p = self.family.per_response(), self.n_coefficients
        marks = [member.is_ordered for member in members for _ in member.domains()]
        if not (gaps := self.family_index + np.flatnonzero(marks)).size:
            return -hessian[:p, :p]
        cross, own = hessian[gaps, :p], hessian[np.ix_(gaps, gaps)]
        return cross.T @ namespace(hessian).linalg.lstsq(own, cross, None)[0] - hessian[:p, :p]

    def without_excess(self, x: np.ndarray, places: np.ndarray) -> np.ndarray:
        x = x.copy()
        x[places], x[places[0]] = 0, NO_EXCESS
        return x

    @property
    def size(self) -> int:
        return self.c_index + 1 + len(self.kinds)

    def indices(self, *kinds: str) -> np.ndarray:
        """Where a point holds Gamma's parameters of these kinds."""
        places = enumerate(self.kinds, self.c_index + 1)
        return np.array([index for index, kind in places if kind in kinds], dtype=int)

    def marks(self, *kinds: str) -> np.ndarray:
        """`indices` as a mask over a point."""
        return np.array([False] * (self.c_index + 1) + [kind in kinds for kind in self.kinds])

    def split(self, x: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """beta; the family's coordinates; c followed by Gamma's."""
        return x[: self.n_coefficients], x[self.family_index : self.c_index], x[self.c_index :]

    def at(self, x: AnyArray) -> Parameters:
        """The parameters at a point."""
        beta, nuisance, dependence = self.split(x)
        family, covariance = self.family.at(nuisance), self.covariance.at(dependence[1:])
        random = None if self.random is None else self.effects_at(x)
        return Parameters(beta, family, dependence[0], covariance, random)

    @staticmethod
    def point(parameters: Parameters) -> AnyArray:
        """The inverse of `at`."""
        beta, family, c, covariance, random = parameters
        effects = [] if random is None else [random.coordinates()]
        c = namespace(c).reshape(c, 1)
        parts = [beta, *effects, family.coordinates(), c, covariance.coordinates()]
        return namespace(*parts).concatenate(parts)

    def dependence(self, parameters: Parameters) -> Dependence:
        """The whole model of dependence: Gamma or the Markov form, under any random effects."""
        if parameters.random is None:
            return parameters.covariance
        return WithEffects(parameters.random, parameters.covariance, self.rule)

    def bounds(self, extent: Extent) -> Bounds:
        limits = self.covariance.limits(extent)
        labelled = zip(self.covariance.labels(), self.covariance.domains(), strict=True)
        pairs = [
            *[(-np.inf, np.inf)] * self.family_index,
            *[domain.coordinate_bounds() for domain in self.family.domains()],
            (0.0, np.inf) if self.indices("scale", "root").size else (1.0, 1.0),
            *[limits.get(label, domain.coordinate_bounds()) for label, domain in labelled],
        ]
        for places in self.zero_places():
            pairs[places[0]] = NO_EXCESS, np.inf
        return Bounds(*namespace(*jax.tree.leaves(pairs)).asarray(pairs, dtype=float).T)

    def gamma_size(self, dependence: AnyArray) -> AnyArray:
        """The mean of tr(Gamma) / 2."""
        scales = [dependence[index - self.c_index] for index in self.indices("scale")]
        size = sum(self.weights[k] * scale for k, scale in enumerate(scales))
        roots = self.indices("root") - self.c_index
        return size + (dependence[roots] ** 2).sum() / 2 if roots.size else size

    def penalty(self, dependence: Array) -> Array:
        """What each group adds to the objective besides its loglikelihood."""
        c = dependence[0]
        s = c + self.gamma_size(dependence)
        total = jnp.log(s) - s + 1
        if self.ridge is None:
            return total
        report = self.covariance.at(dependence[1:]).report()
        squares = sum(report[label] ** 2 for label in sorted(self.covariance.scale_labels()))
        return total - self.ridge * squares / (2 * c**2)

    def with_strength(self, x: AnyArray, strength: AnyArray) -> AnyArray:
        """`x` with Gamma rescaled so that s = 1 and c = 1 - strength."""
        xp, position = namespace(x, strength), np.arange(self.size)
        factor = strength / self.gamma_size(x[self.c_index :])
        x = xp.where(self.marks("scale"), x * factor, x)
        x = xp.where(self.marks("root"), x * xp.sqrt(factor), x)
        return xp.where(position == self.c_index, 1 - strength, x)

    def at_unit_c(self, x: AnyArray) -> AnyArray:
        """The same model with c = 1, unless c is 0."""
        xp = namespace(x)
        c = xp.where(x[self.c_index] > 0, x[self.c_index], 1)
        linear = self.marks("scale") | (np.arange(self.size) == self.c_index)
        return x / xp.where(linear, c, xp.where(self.marks("root"), xp.sqrt(c), 1))

    def held(self, x: AnyArray, bounds: Bounds) -> AnyArray:
        """The coordinates on a bound. Gamma = 0 has no shape, so it holds all of its own."""
        held = (x <= bounds.lower) | (x >= bounds.upper)
        for places in self.zero_places():
            held = held | (held[places[0]] & np.isin(np.arange(self.size), places))
        if not self.indices("scale", "root").size:
            return held
        return held | ((np.arange(self.size) >= self.c_index) & (self.strength(x) == 0))

    def strength(self, x: AnyArray) -> AnyArray:
        """The share of the density that is dependent: 0 at Gamma = 0, and 1 at infinite Gamma."""
        size = self.gamma_size(x[self.c_index :])
        return size / (x[self.c_index] + size)
