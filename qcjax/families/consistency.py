"""A numerical check that the moments which a user's family states are those of its `log_prob`.

A quasi-copula is a density only if each base distribution sums to 1 and its standardized residual
has mean 0 and variance 1. A family that misstates its moments can reach a higher likelihood than
the right one, so the mistake would not show in the fit. This module sums or integrates `log_prob`
to find the true moments, and allows for the error of doing so.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray
from qcjax.families.base import Family

#: The relative difference that counts as a fault, beyond the error of the sum or the integral.
TOLERANCE = 1e-3
PROPERTIES = ("total probability", "mean", "variance", "skewness", "kurtosis")
# The number of points at which one compiled call evaluates the density.
_BATCH = 16_384
# How far the points extend from the mean, in standard deviations. Sums stop sooner, since the log
# gamma functions in a count's probability lose their digits far out.
_REACH_OF_SUMS, _REACH_OF_INTEGRALS = 1e9, 1e30
# A sum takes every whole number within this distance of a centre.
_EVERY_COUNT = 4_000

LogDensity = Callable[[Float[np.ndarray, "points"]], Float[np.ndarray, "points"]]


class Discrepancy(NamedTuple):
    """A property whose `stated` value at `eta` differs from the one `found` numerically."""

    #: One of `PROPERTIES`.
    name: str
    eta: float
    stated: float
    found: float


class MassRule(NamedTuple):
    """A quadrature rule: points, and the probability that each stands for.

    The probabilities come from a `fine` rule and from a `coarse` one. The difference between the
    two results estimates the error.
    """

    points: Float[np.ndarray, "points"]
    fine: Float[np.ndarray, "points"]
    coarse: Float[np.ndarray, "points"]
    #: Marks points so near an end of the support that floats cannot resolve the density there.
    unresolved: Bool[np.ndarray, "points"]
    #: How far the points extend, in standard deviations.
    reach: float
    #: The stated mean and standard deviation.
    centre: float
    size: float
    #: The values at which a sum or an integral can be cut short, and stay as accurate.
    edges: Float[np.ndarray, "edges"]

    def among(self, kept: Bool[np.ndarray, "points"]) -> "MassRule":
        """The rule with only some of its points."""
        return MassRule(*(part[kept] for part in self[:4]), *self[4:])  # pyright: ignore

    @property
    def is_resolved(self) -> bool:
        """False if it missed most of the density, and so could agree only by a huge error bound."""
        return abs(self.fine.sum() - 1) < 0.5

    def expectation(self, values: Float[np.ndarray, "points"]) -> tuple[float, float]:
        """The expectation of `values`, and a generous bound on its error.

        The bound covers the rule's coarseness, the tail beyond its reach, and the points at the
        ends of the support.
        """
        distance = np.abs(self.points - self.centre) / self.size
        terms = np.where(self.fine > 0, self.fine * values, 0)
        inner, outer = (
            np.abs(terms[(distance > self.reach**a) & (distance <= self.reach**b)]).sum()
            for a, b in ((0.3, 0.6), (0.6, 0.9))
        )
        # The two stretches of the tail are equally long on a log scale. If the outer one adds as
        # much as the inner, the sum diverges. Otherwise the rest is taken as a geometric series.
        if outer > 0.999 * inner and outer > TOLERANCE:
            return np.inf, 0.0
        gap = abs(terms.sum() - np.where(self.coarse > 0, self.coarse * values, 0).sum())
        beyond = outer * outer / (inner - outer) if inner > outer else 0
        return terms.sum(), 3 * (gap + beyond) + 100 * np.abs(terms[self.unresolved]).sum()


def is_built_in(family: Family) -> bool:
    """Whether the family is one of this package's own, which need no check."""
    return type(family).__module__.startswith("qcjax.")


@eqx.filter_jit
def _log_prob(
    family: Family, y: Float[EitherArray, "points"], eta: Float[EitherArray, ""]
) -> Float[Array, "points"]:
    return family.log_prob(y, jnp.full_like(y, eta))


def log_density(family: Family, eta: float) -> LogDensity:
    """The log density at `eta` as a NumPy function, which is minus infinity off the support.

    It is evaluated in batches of one length, so that it compiles only once.
    """

    def evaluate(y: Float[np.ndarray, "points"]) -> Float[np.ndarray, "points"]:
        batches = np.resize(y, (-(-y.size // _BATCH), _BATCH))
        values = np.concatenate([_log_prob(family, batch, np.asarray(eta)) for batch in batches])
        inside = np.asarray(family.contains(y)) & np.isfinite(values[: y.size])
        return np.where(inside, values[: y.size], -np.inf)

    return evaluate


def _around(
    centre: float, nearest: float, farthest: float, ratio: float
) -> Float[np.ndarray, "points"]:
    """Points on both sides of a centre, at geometrically growing distances to suit any scale."""
    distances = np.exp(np.arange(np.log(nearest), np.log(farthest), np.log(ratio)))
    return centre + np.concatenate([-distances, [0], distances])


def _sum_rule(density: LogDensity, centres: list[float], size: float) -> MassRule:
    """A rule for a discrete family whose standard deviation is `size`.

    It takes every whole number near a centre or near 0. Further out, it applies the trapezoidal
    rule to a thinning selection of them.
    """
    reach, near = _REACH_OF_SUMS * size, np.arange(-_EVERY_COUNT, _EVERY_COUNT)
    parts = [np.r_[c + near, _around(c, _EVERY_COUNT, reach, 1.005)] for c in (*centres, 0)]
    points = np.unique(np.rint(np.concatenate(parts)))
    widths, mass = np.gradient(points), np.exp(density(points))
    kept = (np.arange(points.size) % 2 == 0) | (widths < 2)
    coarse = np.zeros(points.size)
    coarse[kept] = np.gradient(points[kept])
    masses, unresolved = (widths * mass, coarse * mass), np.zeros(points.size, bool)
    edges = points[(widths == 1) & (mass > 0)]
    return MassRule(points, *masses, unresolved, _REACH_OF_SUMS, centres[0], size, edges)


def _ends(density: LogDensity, points: Float[np.ndarray, "points"]) -> Iterator[float]:
    """Where the support begins and ends within these rising points, by repeated subdivision."""
    inside = np.isfinite(density(points))
    changes = np.flatnonzero(inside[:-1] != inside[1:])
    for k in {*changes[:1], *changes[-1:]}:
        low, high = points[k : k + 2]
        for _ in range(5):
            between = np.linspace(low, high, _BATCH)
            past = int(np.argmax(np.isfinite(density(between)) != inside[k]))
            low, high = between[max(past - 1, 0)], between[past]
        yield float(high if inside[k] else low)


def _integral_rule(density: LogDensity, centres: list[float], size: float) -> MassRule:
    """A rule for a continuous family whose standard deviation is `size`.

    It is composite Gauss-Legendre quadrature. The panels shrink towards each centre and each end of
    the support, where the density may have a peak or a singularity.
    """
    parts = [_around(c, 1e-7 * size, _REACH_OF_INTEGRALS * size, 1.2) for c in centres]
    edges = np.unique(np.concatenate([*parts, centres[0] + size * np.linspace(-8, 8, 257), [0, 1]]))
    ends = np.array([0.0, 1.0, *_ends(density, edges)])
    nearest = np.maximum(1e-14 * np.abs(ends), 1e-100 * size)
    graded = [
        _around(end, near, max(size, 4 * near), 2) for end, near in zip(ends, nearest, strict=True)
    ]
    edges = np.unique(np.concatenate([edges, *graded]))
    (nodes, weights), (others, rough) = map(np.polynomial.legendre.leggauss, (6, 3))
    middle, half = (edges[1:] + edges[:-1])[:, None] / 2, np.diff(edges)[:, None] / 2
    points = (middle + half * np.r_[nodes, others]).ravel()
    mass = np.exp(density(points))
    fine = (half * np.r_[weights, 0 * rough]).ravel() * mass
    coarse = (half * np.r_[0 * weights, rough]).ravel() * mass
    unresolved = (np.abs(points - ends[:, None]) < 100 * nearest[:, None]).any(axis=0)
    return MassRule(points, fine, coarse, unresolved, _REACH_OF_INTEGRALS, centres[0], size, edges)


def _with_atom(rule: MassRule, mass: float) -> MassRule:
    """The rule with a point mass at 0 added."""
    extras = (0.0, mass, mass, False)
    return MassRule(*map(np.append, rule[:4], extras), *rule[4:])  # pyright: ignore


def _mode(density: LogDensity, centre: float, size: float) -> float:
    """Where the density is highest near the centre. If it has a kink, that is the usual place."""
    for reach in 8 * size / np.array([1, _BATCH / 4, (_BATCH / 4) ** 2]):
        points = np.linspace(centre - reach, centre + reach, _BATCH)
        centre = float(points[np.argmax(density(points))])
    return centre


def candidate_rules(
    family: Family, eta: float, mean: float, size: float, seen: Float[np.ndarray, "rows"] | None
) -> Iterator[tuple[tuple[str, int], MassRule]]:
    """A rule for each kind of distribution that the family may be, with a label for that kind.

    A family can be fitted without declaring its support, or that it is discrete. So the plausible
    supports are all tried, and the family is at fault only if it agrees with none. Any responses
    `seen` narrow the choice, and the first of them should be a likely one.
    """
    density = log_density(family, eta)
    centres = [mean, _mode(density, mean, size) if seen is None else float(seen[0])]
    whole = seen is None or bool(np.all(seen == np.rint(seen)))
    rules = {}
    if not family.discrete:
        rules["integral"] = _integral_rule(density, centres, size)
    if whole and not family.has_atom:
        rules["sum"] = _sum_rule(density, centres, size)
    if not family.discrete and (family.has_atom or seen is None or np.any(seen == 0)):
        rules["atom"] = _with_atom(rules["integral"], np.exp(density(np.zeros(1))[0]))
    for kind, rule in rules.items():
        supports = [(-np.inf, np.inf), family.support_range(), (0, np.inf), (0, 1), (1, np.inf)]
        if seen is not None:
            lowest, highest = seen.min(), seen.max()
            supports += [(lowest, np.inf), (lowest, highest), (0, highest)] * whole
            supports = [(low, high) for low, high in supports if low <= lowest and highest <= high]
        elif kind == "sum":
            # A bounded count ends where its probabilities have added up to 1.
            for low in (0, 1):
                total = np.cumsum(np.where(rule.points >= low, rule.fine, 0))
                supports.append((low, rule.points[np.argmin(np.abs(total - 1))]))
        for number, (lower, upper) in enumerate(supports):
            yield (kind, number), rule.among((rule.points >= lower) & (rule.points <= upper))


def compare(
    rule: MassRule, stated: dict[str, float], eta: float, tolerance: float = TOLERANCE
) -> Discrepancy | None:
    """The first property on which the rule contradicts the `stated` moments, if there is one."""
    centre, size = rule.centre, rule.size
    total, error = rule.expectation(np.ones_like(rule.points))
    if not abs(total - 1) <= tolerance + error:
        return Discrepancy(PROPERTIES[0], eta, 1.0, total)
    z = (rule.points - centre) / size
    for power, name in enumerate(PROPERTIES[1 : len(stated) + 1], 1):
        value, error = rule.expectation(z**power)
        origin, unit = {"mean": (centre, size), "variance": (0, size**2)}.get(name, (0, 1))
        found, wanted = origin + unit * value / total, stated[name]
        leniency = 1 if power < 3 else 10
        slack = unit * error + tolerance * max(unit, abs(wanted - origin)) * leniency
        # Only the first two moments have to exist.
        if power > 2 and not (np.isfinite(found) and np.isfinite(wanted)):
            break
        if not abs(found - wanted) <= slack:
            # The higher moments are standardized by the lower, so they would repeat this fault.
            return Discrepancy(name, eta, wanted, found)
    return None


def stated_moments(family: Family, eta: float) -> dict[str, float]:
    """The moments that the family states at `eta`, up to the first that it does not define."""
    methods = family.mean, family.variance_at, family.skewness_at, family.kurtosis_at
    stated = {}
    with contextlib.suppress(NotImplementedError):
        for name, method in zip(PROPERTIES[1:], methods, strict=True):
            stated[name] = float(np.ravel(method(np.full(1, eta)))[0])
    return stated


def find_discrepancy(
    family: Family, eta: float, responses: Float[np.ndarray, "rows"]
) -> Discrepancy | None:
    """The first property of the family at `eta` that its `log_prob` contradicts, if any.

    Call it with float64 enabled.

    Args:
        family: a family with a single value for each of its parameters, trials and covariates.
        eta: the linear predictor at which to check it.
        responses: some values in its support. The first should be a likely one at this `eta`.
    """
    with np.errstate(all="ignore"):
        stated = stated_moments(family, eta)
        if not np.isfinite(stated["mean"]):
            return None
        usable = 0 < stated["variance"] < np.inf
        size = stated["variance"] ** 0.5 if usable else float(np.std(responses)) or 1.0
        faults = []
        rules = dict(candidate_rules(family, eta, stated["mean"], size, responses))
        # Responses that are all whole numbers are most likely counts.
        for label in sorted(rules, key=lambda label: label[0] != "sum"):
            if (fault := compare(rules[label], stated, eta)) is not None:
                faults.append(fault)
            elif rules[label].is_resolved:
                return None
    # Report the fault under a rule whose probabilities sum to 1, since that is the distribution
    # which the user meant. Failing that, take the first rule with a finite sum.
    return min(faults, key=lambda f: (f.name == PROPERTIES[0], not f.found < 1e100), default=None)
