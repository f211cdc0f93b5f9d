"""Whether a family's stated moments are those of its own `log_prob`.

A quasi-copula is a density only if each base sums to 1 and its residual has mean 0 and variance 1.
A family that misstates them can fit better than the right one, so they are found numerically.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray
from qcjax.families.base import Family

#: The relative difference that counts as a fault, beyond the error of the sum or the integral.
TOLERANCE = 1e-3
PROPERTIES = ("total probability", "mean", "variance", "skewness", "kurtosis")
_BATCH = 16_384
# How many standard deviations the points reach. Far out, a count's log gammas lose their digits.
_REACH_OF_SUMS, _REACH_OF_INTEGRALS = 1e9, 1e30
_EVERY_COUNT = 4_000

LogDensity = Callable[[np.ndarray], np.ndarray]


class Discrepancy(NamedTuple):
    #: One of `PROPERTIES`.
    name: str
    eta: float
    stated: float
    found: float


class _Rule(NamedTuple):
    """Points with their probabilities, by a finer rule and a coarser one, which shows the error."""

    points: np.ndarray
    fine: np.ndarray
    coarse: np.ndarray
    #: The points beside an end of the support, between which and the end no float may lie.
    cramped: np.ndarray
    reach: float


def is_built_in(family: Family) -> bool:
    return type(family).__module__.startswith("qcjax.")


@eqx.filter_jit
def _log_prob(family: Family, y: AnyArray, eta: AnyArray) -> Array:
    return family.log_prob(y, jnp.full_like(y, eta))


def _log_density(family: Family, eta: float) -> LogDensity:
    """Minus infinity outside the support. All batches have one shape, so it compiles once."""

    def evaluate(y: np.ndarray) -> np.ndarray:
        batches = np.resize(y, (-(-y.size // _BATCH), _BATCH))
        values = np.concatenate([_log_prob(family, batch, np.asarray(eta)) for batch in batches])
        inside = np.asarray(family.contains(y)) & np.isfinite(values[: y.size])
        return np.where(inside, values[: y.size], -np.inf)

    return evaluate


def _around(centre: float, nearest: float, farthest: float, ratio: float) -> np.ndarray:
    """Points on both sides whose distances grow geometrically, to suit any scale and any tail."""
    distances = np.exp(np.arange(np.log(nearest), np.log(farthest), np.log(ratio)))
    return centre + np.concatenate([-distances, [0], distances])


def _sum_rule(density: LogDensity, centres: list[float], size: float) -> _Rule:
    """Every whole number near a centre or 0; further out, the trapezoidal rule on some."""
    reach, near = _REACH_OF_SUMS * size, np.arange(-_EVERY_COUNT, _EVERY_COUNT)
    parts = [np.r_[c + near, _around(c, _EVERY_COUNT, reach, 1.005)] for c in (*centres, 0)]
    points = np.unique(np.rint(np.concatenate(parts)))
    widths, mass = np.gradient(points), np.exp(density(points))
    kept = (np.arange(points.size) % 2 == 0) | (widths < 2)
    coarse = np.zeros(points.size)
    coarse[kept] = np.gradient(points[kept])
    return _Rule(points, widths * mass, coarse * mass, np.zeros(points.size, bool), _REACH_OF_SUMS)


def _ends(density: LogDensity, points: np.ndarray) -> Iterator[float]:
    """Where the support begins and ends among these rising points, to the last digit."""
    inside = np.isfinite(density(points))
    changes = np.flatnonzero(inside[:-1] != inside[1:])
    for k in {*changes[:1], *changes[-1:]}:
        low, high = points[k : k + 2]
        for _ in range(5):
            between = np.linspace(low, high, _BATCH)
            past = int(np.argmax(np.isfinite(density(between)) != inside[k]))
            low, high = between[max(past - 1, 0)], between[past]
        yield float(high if inside[k] else low)


def _integral_rule(density: LogDensity, centres: list[float], size: float) -> _Rule:
    """Gauss-Legendre rules on panels that shrink towards each centre and each end."""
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
    cramped = (np.abs(points - ends[:, None]) < 100 * nearest[:, None]).any(axis=0)
    return _Rule(points, fine, coarse, cramped, _REACH_OF_INTEGRALS)


def _with_atom(rule: _Rule, mass: float) -> _Rule:
    extras = (0.0, mass, mass, False)
    return _Rule(*map(np.append, rule[:4], extras), rule.reach)  # pyright: ignore


def _readings(
    family: Family, density: LogDensity, centres: list[float], size: float, seen: np.ndarray
) -> Iterator[_Rule]:
    """Each way of summing `log_prob` that the responses allow.

    A family need not declare its support, or that it is discrete, to be fitted. It is at fault
    only if none of these agrees with it.
    """
    whole, rules = bool(np.all(seen == np.rint(seen))), []
    if whole:
        rules.append(_sum_rule(density, centres, size))
    if not family.discrete:
        rules.append(_integral_rule(density, centres, size))
        if family.has_atom or np.any(seen == 0):
            rules.append(_with_atom(rules[-1], np.exp(density(np.zeros(1))[0])))
    lowest, highest = seen.min(), seen.max()
    supports = [(-np.inf, np.inf), family.support_range(), (0, np.inf), (0, 1), (1, np.inf)]
    supports += [(lowest, np.inf), (lowest, highest), (0, highest)] * whole
    for rule in rules:
        for lower, upper in supports:
            if lower <= lowest and highest <= upper:
                inside = (rule.points >= lower) & (rule.points <= upper)
                yield _Rule(*(part[inside] for part in rule[:4]), rule.reach)  # pyright: ignore


def _expectation(rule: _Rule, values: np.ndarray, distance: np.ndarray) -> tuple[float, float]:
    """The sum of the values times the probabilities, and a generous bound on its error."""
    terms = np.where(rule.fine > 0, rule.fine * values, 0)
    inner, outer = (
        np.abs(terms[(distance > rule.reach**a) & (distance <= rule.reach**b)]).sum()
        for a, b in ((0.3, 0.6), (0.6, 0.9))
    )
    # A tail that adds as much over each further stretch has no finite sum.
    if outer > 0.999 * inner and outer > TOLERANCE:
        return np.inf, 0.0
    gap = abs(terms.sum() - np.where(rule.coarse > 0, rule.coarse * values, 0).sum())
    beyond = outer * outer / (inner - outer) if inner > outer else 0
    return terms.sum(), 3 * (gap + beyond) + 100 * np.abs(terms[rule.cramped]).sum()


def _compare(rule: _Rule, stated: dict[str, float], eta: float, size: float) -> Discrepancy | None:
    centre = stated["mean"]
    distance = np.abs(rule.points - centre) / size
    total, error = _expectation(rule, np.ones_like(distance), distance)
    if not abs(total - 1) <= TOLERANCE + error:
        return Discrepancy(PROPERTIES[0], eta, 1.0, total)
    z = (rule.points - centre) / size
    for power, name in enumerate(PROPERTIES[1 : len(stated) + 1], 1):
        value, error = _expectation(rule, z**power, distance)
        origin, unit = {"mean": (centre, size), "variance": (0, size**2)}.get(name, (0, 1))
        found, wanted = origin + unit * value / total, stated[name]
        slack = unit * error + TOLERANCE * max(unit, abs(wanted - origin)) * (
            1 if power < 3 else 10
        )
        # Only the first two moments have to exist.
        if power > 2 and not (np.isfinite(found) and np.isfinite(wanted)):
            break
        if not abs(found - wanted) <= slack:
            # Each higher moment is taken about this one, so it would only repeat the fault.
            return Discrepancy(name, eta, wanted, found)
    return None


def _stated(family: Family, eta: float) -> dict[str, float]:
    methods = family.mean, family.variance_at, family.skewness_at, family.kurtosis_at
    stated = {}
    with contextlib.suppress(NotImplementedError):
        for name, method in zip(PROPERTIES[1:], methods, strict=True):
            stated[name] = float(np.ravel(method(np.full(1, eta)))[0])
    return stated


def find_discrepancy(family: Family, eta: float, responses: np.ndarray) -> Discrepancy | None:
    """The first property of the family at `eta` that its `log_prob` contradicts, if any.

    Call it with float64 enabled.

    Args:
        family: with one value for each of its parameters, trials and covariates.
        responses: some values in its support, the first of them likely at this `eta`.
    """
    with np.errstate(all="ignore"):
        stated = _stated(family, eta)
        if not np.isfinite(stated["mean"]):
            return None
        usable = 0 < stated["variance"] < np.inf
        size = stated["variance"] ** 0.5 if usable else float(np.std(responses)) or 1.0
        centres, faults = [stated["mean"], float(responses[0])], []
        for rule in _readings(family, _log_density(family, eta), centres, size, responses):
            if (fault := _compare(rule, stated, eta, size)) is not None:
                faults.append(fault)
            elif abs(rule.fine.sum() - 1) < 0.5:
                # Further from 1, it passed only because the rule could not resolve the density.
                return None
    # A reading that sums to 1 is the one that was meant; failing that, the first with a finite sum.
    return min(faults, key=lambda f: (f.name == PROPERTIES[0], not f.found < 1e100), default=None)
