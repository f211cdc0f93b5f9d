"""A model's parameters, and the coordinates in which solvers move them.

`Parameters` holds them by name. A solver needs one vector, which we call a *point*. It holds, in
order: the coefficients; the entries of any random effects' Cholesky factor; the family's
parameters; the constant c; and Gamma's parameters.

The density has the factor (c + r' Gamma r / 2) / (c + tr(Gamma) / 2), in which the paper fixes c at
1. Only the ratio of Gamma to c matters. Leaving c free makes infinite Gamma the ordinary bound c =
0, while each variance component keeps its own bound at 0.

That gives one coordinate too many, so each group adds log(s) - s + 1 to the objective, where s is c
plus the mean of tr(Gamma) / 2. This term is 0 at its maximum, s = 1, so it fixes the common scale
and moves no estimate. In balanced data it also makes the objective concave in c and the variance
components.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray, namespace
from qcjax.covariance.base import Covariance, Extent, Slots
from qcjax.covariance.dependence import Dependence
from qcjax.covariance.many_effects import WithManyEffects
from qcjax.covariance.random_effects import RandomEffects
from qcjax.covariance.with_effects import WithEffects
from qcjax.distribution.quadrature import Rule
from qcjax.families.base import Family
from qcjax.likelihood.designs import Design
from qcjax.likelihood.ranks import check_shared

#: The logit of an excess zero that stands for minus infinity, and so for no excess at all.
NO_EXCESS = -60.0


class Chunk(NamedTuple):
    """The data of some padded groups. The last axis of every array runs over the groups."""

    design: Design
    y: Float[EitherArray, "slots groups"]
    slots: Slots
    offset: Float[EitherArray, "slots groups"] | None = None
    trials: Float[EitherArray, "slots groups"] | None = None
    missing: Bool[EitherArray, "slots groups"] | None = None
    #: Each group's weight.
    weights: Float[EitherArray, "groups"] | None = None
    #: The covariates of the random effects, (effects, slots, groups).
    effects: Float[EitherArray, "effects slots groups"] = None
    #: For each response, the covariates of any second predictor, with the terms on the first axis.
    seconds: tuple[Float[EitherArray, "terms *slots groups"], ...] | None = None
    #: Under independence, each row's own weight.
    row_weights: Float[EitherArray, "slots groups"] | None = None

    @property
    def observed(self) -> Bool[EitherArray, "slots groups"]:
        return self.slots.mask if self.missing is None else self.slots.mask & ~self.missing

    def predictor(self, beta: Float[Array, "coefficients"]) -> Float[Array, "slots groups"]:
        eta = self.design.predictor(beta)
        return eta if self.offset is None else eta + self.offset

    def bind(self, family: Family) -> Family:
        """The family with this chunk's trials and the covariates of its second predictor."""
        family = family if self.trials is None else family.with_trials(self.trials)
        return family if self.seconds is None else family.with_covariates(self.seconds)


class Parameters(NamedTuple):
    """A model's parameters by name. It is a pytree; solvers see it as one vector, a *point*."""

    #: The coefficients, on the orthonormal basis of the design.
    beta: Float[EitherArray, "coefficients"]
    family: Family
    #: The constant beside Gamma. Only their ratio matters, and 0 stands for infinite Gamma.
    c: Float[EitherArray, ""]
    covariance: Covariance
    random: RandomEffects | None


class Bounds(NamedTuple):
    lower: Float[EitherArray, "coordinates"]
    upper: Float[EitherArray, "coordinates"]

    def holding(
        self, held: Bool[EitherArray, "coordinates"], x: Float[EitherArray, "coordinates"]
    ) -> "Bounds":
        """These bounds with the `held` coordinates fixed at `x`."""
        xp = namespace(x, self.lower)
        return Bounds(xp.where(held, x, self.lower), xp.where(held, x, self.upper))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """The structure of a model, which gives a point its meaning.

    Its family, covariance and random effects serve as templates. `at` fills in their values.
    """

    family: Family
    covariance: Covariance
    n_coefficients: int = dataclasses.field(metadata={"static": True})
    #: The mean of tr(Gamma) / 2 for one unit of each scale parameter.
    weights: Float[EitherArray, "scales"]
    ridge: Float[EitherArray, ""] | None = None
    random: RandomEffects | None = None
    rule: Rule | None = None
    #: For each response with excess zeros, the start and stop of their coefficients among the
    #: family's parameters. The intercept comes first.
    zeros: tuple[tuple[int, int], ...] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )
    #: With many effects, the `Sizes` of the rule that integrates them.
    points: Int[np.ndarray, "3"] | None = None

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
        """The kind of each of Gamma's parameters, as `parameter` declares it."""
        return [domain.kind for domain in self.covariance.domains()]

    def with_nodes(self, count: int, derived: bool = True) -> "Model":
        return dataclasses.replace(self, rule=Rule.of(count, derived))

    @property
    def family_index(self) -> int:
        """Where the family's parameters begin in a point."""
        return self.n_coefficients + (0 if self.random is None else self.random.entries.size)

    def effects_at(self, x: Float[EitherArray, "coordinates"]) -> RandomEffects:
        assert self.random is not None
        return self.random.at(x[self.n_coefficients : self.family_index])

    @property
    def slack(self) -> float:
        """How much a step of one standard error may lower the objective and still be accepted.

        With quadrature, the computed gradient is not exactly that of the computed value.
        """
        return 0.0 if self.random is None else 0.2

    @functools.cached_property
    def c_index(self) -> int:
        """Where a point holds c. Gamma's parameters follow it."""
        return self.family_index + len(self.family.domains())

    def zero_places(self) -> list[Int[np.ndarray, "terms"]]:
        """For each response with excess zeros, where a point holds their coefficients."""
        return [self.family_index + np.arange(*run) for run in self.zeros or ()]

    def coefficient_information(
        self, hessian: Float[EitherArray, "coordinates coordinates"]
    ) -> Float[EitherArray, "coefficients coefficients"]:
        """The information in the coefficients, with the gaps between ordinal cuts profiled out.

        Under separation a cut can run to infinity along with a coefficient, and the coefficients'
        own block of the Hessian would not show that.
        """
        members, p = self.family.per_response(), self.n_coefficients
        marks = [member.is_ordered for member in members for _ in member.domains()]
        if not (gaps := self.family_index + np.flatnonzero(marks)).size:
            return -hessian[:p, :p]
        cross, own = hessian[gaps, :p], hessian[np.ix_(gaps, gaps)]
        return cross.T @ namespace(hessian).linalg.lstsq(own, cross, None)[0] - hessian[:p, :p]

    def without_excess(
        self, x: Float[np.ndarray, "coordinates"], places: Int[np.ndarray, "terms"]
    ) -> Float[np.ndarray, "coordinates"]:
        """The point `x` with no excess zeros, for the coefficients at `places`."""
        x = x.copy()
        x[places], x[places[0]] = 0, NO_EXCESS
        return x

    @property
    def size(self) -> int:
        return self.c_index + 1 + len(self.kinds)

    def indices(self, *kinds: str) -> Int[np.ndarray, "chosen"]:
        """Where a point holds Gamma's parameters of these kinds."""
        places = enumerate(self.kinds, self.c_index + 1)
        return np.array([index for index, kind in places if kind in kinds], dtype=int)

    def marks(self, *kinds: str) -> Bool[np.ndarray, "coordinates"]:
        """`indices` as a mask over a point."""
        return np.array([False] * (self.c_index + 1) + [kind in kinds for kind in self.kinds])

    def split(
        self, x: Float[EitherArray, "coordinates"]
    ) -> tuple[
        Float[EitherArray, "coefficients"], Float[EitherArray, "phi"], Float[EitherArray, "dep"]
    ]:
        """A point's coefficients; its family's parameters; and c followed by Gamma's parameters."""
        return x[: self.n_coefficients], x[self.family_index : self.c_index], x[self.c_index :]

    def at(self, x: Float[EitherArray, "coordinates"]) -> Parameters:
        """The parameters at a point."""
        beta, nuisance, dependence = self.split(x)
        family, covariance = self.family.at(nuisance), self.covariance.at(dependence[1:])
        random = None if self.random is None else self.effects_at(x)
        return Parameters(beta, family, dependence[0], covariance, random)

    @staticmethod
    def point(parameters: Parameters) -> Float[EitherArray, "coordinates"]:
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
        kind = WithManyEffects if parameters.random.is_many else WithEffects
        return kind(parameters.random, parameters.covariance, self.rule)

    def bounds(self, extent: Extent) -> Bounds:
        """The range of each coordinate. If Gamma has no scale to estimate, c is held at 1."""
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

    def gamma_size(self, dependence: Float[EitherArray, "dep"]) -> Float[EitherArray, ""]:
        """The groups' mean of tr(Gamma) / 2, from the last part of `split`."""
        scales = [dependence[index - self.c_index] for index in self.indices("scale")]
        size = sum(self.weights[k] * scale for k, scale in enumerate(scales))
        roots = self.indices("root") - self.c_index
        return size + (dependence[roots] ** 2).sum() / 2 if roots.size else size

    def penalty(self, dependence: Float[Array, "dep"]) -> Float[Array, ""]:
        """What each group adds to its loglikelihood: the term that fixes s at 1, less any ridge."""
        c = dependence[0]
        s = c + self.gamma_size(dependence)
        total = jnp.log(s) - s + 1
        if self.ridge is None:
            return total
        report = self.covariance.at(dependence[1:]).report()
        squares = sum(report[label] ** 2 for label in sorted(self.covariance.scale_labels()))
        return total - self.ridge * squares / (2 * c**2)

    def with_strength(
        self, x: Float[EitherArray, "coordinates"], strength: Float[EitherArray, ""]
    ) -> Float[EitherArray, "coordinates"]:
        """The point `x` with Gamma rescaled to this `strength`, and with s = 1."""
        xp, position = namespace(x, strength), np.arange(self.size)
        factor = strength / self.gamma_size(x[self.c_index :])
        x = xp.where(self.marks("scale"), x * factor, x)
        x = xp.where(self.marks("root"), x * xp.sqrt(factor), x)
        return xp.where(position == self.c_index, 1 - strength, x)

    def at_unit_c(self, x: Float[EitherArray, "coordinates"]) -> Float[EitherArray, "coordinates"]:
        """The same model with c = 1, unless c is 0."""
        xp = namespace(x)
        c = xp.where(x[self.c_index] > 0, x[self.c_index], 1)
        linear = self.marks("scale") | (np.arange(self.size) == self.c_index)
        return x / xp.where(linear, c, xp.where(self.marks("root"), xp.sqrt(c), 1))

    def held(
        self, x: Float[EitherArray, "coordinates"], bounds: Bounds
    ) -> Bool[EitherArray, "coordinates"]:
        """Which coordinates are on a bound, and so are held fixed for standard errors.

        At Gamma = 0 its shape has no effect, so all of its parameters are held.
        """
        held = (x <= bounds.lower) | (x >= bounds.upper)
        for places in self.zero_places():
            held = held | (held[places[0]] & np.isin(np.arange(self.size), places))
        if not self.indices("scale", "root").size:
            return held
        return held | ((np.arange(self.size) >= self.c_index) & (self.strength(x) == 0))

    def gamma_vanishes(self, x: Float[np.ndarray, "coordinates"]) -> bool:
        """Whether there is a Gamma with a scale, and that is 0."""
        return bool(self.indices("scale", "root").size and self.strength(x) == 0)

    def strength(self, x: Float[EitherArray, "coordinates"]) -> Float[EitherArray, ""]:
        """The strength of dependence, tr(Gamma) / (2 c + tr(Gamma)) for an average group.

        It runs from 0 at Gamma = 0 to 1 at infinite Gamma.
        """
        size = self.gamma_size(x[self.c_index :])
        return size / (x[self.c_index] + size)
