"""Each trait's own generalized linear model, with no variant and no dependence. All in NumPy."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from qcjax.design.sample import Sample
from qcjax.estimation.fitted_model import FittedModel
from qcjax.families.base import Family
from qcjax.families.mixed import members_of
from qcjax.families.ordinal import Ordinal
from qcjax.families.zeros import ZeroInflated
from qcjax.gwas.association.glms.rows import CANONICAL, unit_of, with_better_nuisance, working_rows
from qcjax.gwas.association.glms.scoring import Working, climb

_MOST_ROUNDS = 40


class Shape(NamedTuple):
    """How far a trait's likelihood is from a parabola in eta. Means are weighted."""

    #: The means of mu'' / mu' and of the slope of the log weight.
    curve: float
    growth: float
    #: A change in eta that is small beside the inverse of this is a linear one.
    bend: float
    #: The spread of the observed information about the expected, for a unit of it.
    noise: float


@dataclasses.dataclass(frozen=True)
class Glm:
    """Arrays run over the rows that have the trait, in the order of their subjects."""

    family: Family
    subjects: np.ndarray
    y: np.ndarray
    trials: np.ndarray | None
    #: (terms, rows). Once fitted, its information is the identity.
    basis: np.ndarray
    eta: np.ndarray
    #: If eta is the fit of only some of the rows, their shape.
    borrowed: Shape | None = None
    #: If the variant acts on the trend, each row's time from the mean.
    trend: np.ndarray | None = None

    def by_subject(self, values: np.ndarray, power: int, size: int) -> np.ndarray:
        """The sums of a derivative of this `power` in eta, as one in the variant's effect."""
        values = values if self.trend is None else values * self.trend**power
        return np.bincount(self.subjects, values, size)

    @property
    def has_log_scale(self) -> bool:
        return self.family.link not in ("identity", "inverse")

    def family_of(self, rows: Any) -> Family:
        return self.family if self.trials is None else self.family.with_trials(self.trials[rows])

    def working(self, eta: np.ndarray, rows: Any = slice(None)) -> Working:
        return working_rows(self.family_of(rows), self.y[rows], eta)

    @functools.cached_property
    def null(self) -> Working:
        return self.working(self.eta)

    @functools.cached_property
    def adjusted(self) -> tuple[np.ndarray, np.ndarray]:
        """The scores with Firth's adjustment, and the gradient that they give."""
        score, weight, curve = self.null
        score = score + weight * np.einsum("kr,kr->r", self.basis, self.basis) * curve / 2
        return score, self.basis @ score

    @functools.cached_property
    def gradient(self) -> np.ndarray:
        return self.basis @ self.null.score

    @property
    def is_canonical(self) -> bool:
        linear = (self.family.name, self.family.link) == ("gaussian", "identity")
        return linear or (self.family.name, self.family.link) in CANONICAL

    @functools.cached_property
    def _growth(self) -> np.ndarray:
        if self.is_canonical:
            return self.null.curve
        step = 1e-3 * unit_of(self.family, self.eta)
        with np.errstate(all="ignore"):
            growth = np.log(self.working(self.eta + step).weight / self.null.weight) / step
        return np.where(np.isfinite(growth), growth, 0)

    @property
    def shortfall(self) -> np.ndarray:
        """The expected information less the observed."""
        if self.has_moving_nuisance:
            step = 1e-4 * unit_of(self.family, self.eta)
            return self.null.weight + (self.working(self.eta + step).score - self.null.score) / step
        return self.null.score * (self._growth - self.null.curve)

    @functools.cached_property
    def shape(self) -> Shape:
        if self.borrowed:
            return self.borrowed
        _, weight, curve = self.null
        trend = np.ones_like(weight) if self.trend is None else self.trend
        shares = weight * trend**2 / (weight @ trend**2)
        curve, growth, least = curve * trend, self._growth * trend, self.has_log_scale * trend
        bend = np.sqrt(max(shares @ each**2 for each in (curve, growth, least)))
        noise = np.sqrt(np.mean(self.shortfall**2)) / weight.mean()
        return Shape(*map(float, (shares @ curve, shares @ growth, bend, noise)))

    def _whitened(self, least: float) -> "Glm":
        """Directions with no information are dropped: redundant ones, and those with no case."""
        values, vectors = np.linalg.eigh((self.basis * self.null.weight) @ self.basis.T)
        kept = values > least * values[-1]
        whitened = (vectors[:, kept] / np.sqrt(values[kept])).T @ self.basis
        return dataclasses.replace(self, basis=whitened)

    @property
    def has_moving_nuisance(self) -> bool:
        return isinstance(self.family, Ordinal | ZeroInflated)

    def fitted(self) -> "Glm":
        found = self._with_best_slopes()
        for _ in range(_MOST_ROUNDS * self.has_moving_nuisance):
            family = with_better_nuisance(found.family_of(slice(None)), self.y, found.eta)
            before, found = found, dataclasses.replace(found, family=family)._with_best_slopes()
            if np.std(found.eta - before.eta) + abs(np.mean(found.eta - before.eta)) < 1e-5:
                break
        return found

    def with_variant(self, genotype: np.ndarray) -> tuple[float, float] | None:
        """A variant's effect and its variance, by a whole fit to the subjects who have a call."""
        if (own := self.among(called := genotype >= 0)) is None:
            return None
        g = genotype[called][own.subjects] * (1.0 if own.trend is None else own.trend)
        terms = np.vstack([own.basis, g])
        full = dataclasses.replace(own, basis=terms).fitted()
        inverse = np.linalg.pinv((weighted := terms * full.null.weight) @ terms.T, 1e-13)
        return inverse[-1] @ weighted @ (full.eta - own.eta), inverse[-1, -1]

    def _with_best_slopes(self) -> "Glm":
        start = self._whitened(1e-12)
        point = climb(
            lambda _, shift: self.working(self.eta + shift),
            start.basis[None],
            self.has_log_scale,
        ).point[0]
        return dataclasses.replace(start, eta=self.eta + point @ start.basis)._whitened(1e-7)

    def among(self, called: np.ndarray) -> "Glm | None":
        """Fitted to some of the subjects; None if the trait is constant among them."""
        rows = np.flatnonzero(called[self.subjects])
        if not rows.size or np.ptp(self.y[rows]) == 0:
            return None
        return Glm(
            self.family,
            (np.cumsum(called) - 1)[self.subjects[rows]],
            self.y[rows],
            None if self.trials is None else self.trials[rows],
            self.basis.take(rows, axis=1),
            self.eta[rows],
            trend=None if self.trend is None else self.trend[rows],
        ).fitted()

    def borrowing(self, called: np.ndarray) -> "Glm | None":
        """All rows, at the coefficients of the `called`. None if those do not suit all."""
        if (own := self.among(called)) is None:
            return None
        rows = np.flatnonzero(called[self.subjects])
        basis = self.basis.take(rows, axis=1)
        shift = np.linalg.lstsq(basis @ basis.T, basis @ (own.eta - self.eta[rows]))[0]
        eta = self.eta + shift @ self.basis
        wide = dataclasses.replace(self, family=own.family, eta=eta, borrowed=own.shape)
        return wide._whitened(1e-12) if np.isfinite(wide.null.weight).all() else None


def _with_own_nuisance(glm: Glm) -> Glm:
    """Dependence takes up some of the dispersion, which in these two families moves the slopes."""
    from scipy import optimize, stats

    y, mu = glm.y, np.asarray(glm.family.mean(glm.eta))

    def loss(log: float) -> float:
        size = np.exp(log)
        if glm.family.name == "beta":
            return -np.sum(stats.beta.logpdf(y, size * mu, size * (1 - mu)))
        return -np.sum(stats.nbinom.logpmf(y, size, size / (size + mu)))

    best: Any = optimize.minimize_scalar(loss, bounds=(-8, 16), options={"xatol": 1e-3})
    family = glm.family.with_values([np.asarray(np.exp(best.x))])
    return dataclasses.replace(glm, family=family).fitted()


def own_glms(fitted: FittedModel, sample: Sample) -> Iterator[Glm]:
    beta, family = jax.tree.map(np.asarray, fitted.model.at(fitted.x)[:2])
    subjects = sample.group_numbers()[: len(sample.rows)]
    order = np.argsort(subjects, kind="stable")
    eta = beta.reshape(len(sample.y), -1) @ sample.basis
    eta = eta if sample.offset is None else eta + sample.offset
    dependent = fitted.model.kinds or fitted.model.random is not None
    for j, member in enumerate(members_of(family)):
        rows = order[~np.isnan(sample.y[j, order])]
        trials = None if sample.trials is None else sample.trials[j, rows]
        basis = sample.basis.take(rows, axis=1)
        glm = Glm(member, subjects[rows], sample.y[j, rows], trials, basis, eta[j, rows]).fitted()
        if member.name in ("negative_binomial", "beta") and dependent:
            glm = _with_own_nuisance(glm)
        yield glm
