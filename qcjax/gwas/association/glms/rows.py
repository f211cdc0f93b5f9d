"""Each row's score and information in its linear predictor, on the host."""

from typing import Any

import numpy as np
from scipy import optimize, special

from qcjax.families.base import Family
from qcjax.families.binary import Binomial
from qcjax.families.counts import CountFamily
from qcjax.families.ordinal import Ordinal
from qcjax.families.zeros import ZeroInflated
from qcjax.gwas.association.glms.scoring import Working

CANONICAL = {("bernoulli", "logit"), ("binomial", "logit"), ("poisson", "log")}


def unit_of(family: Family, eta: np.ndarray) -> Any:
    """A typical change in eta."""
    return np.abs(eta) + 1e-100 if family.link in ("identity", "inverse") else 1.0


def _nuisance(family: Family) -> float:
    return float(family.declared()[0].value)


def _beta_terms(y: np.ndarray, mu: np.ndarray, precision: float) -> tuple[np.ndarray, np.ndarray]:
    """The score and the information in the mean. The beta is no exponential dispersion family."""
    a, b = precision * mu, precision * (1 - mu)
    score = precision * (special.logit(y) - special.digamma(a) + special.digamma(b))
    return score, precision**2 * (special.zeta(2, a) + special.zeta(2, b))


def _exponential(family: Family, y: np.ndarray, eta: np.ndarray) -> Working:
    mu = np.asarray(family.mean(eta))
    variance, (lower, upper) = np.asarray(family.variance(mu)), family.mean_range()
    if (family.name, family.link) in CANONICAL:
        return Working(y - mu, variance, 1 - 2 * mu / upper)
    if family.link == "identity":
        slope, curve = np.asarray(family.mean(np.ones_like(eta))), np.zeros_like(eta)
    else:
        step = 1e-4 * unit_of(family, eta)
        above, below = (np.asarray(family.mean(eta + gap)) for gap in (step, -step))
        slope = (above - below) / (2 * step)
        curve = (above - 2 * mu + below) / (step**2 * np.where(slope == 0, np.inf, slope))
    if family.name == "beta":
        residual, precision = _beta_terms(y, mu, _nuisance(family))
    else:
        precision = 1 / np.maximum(variance, 1e-200)
        residual = (y - mu) * precision
    slope = np.where((mu >= lower) & (mu <= upper), slope, np.nan)
    return Working(slope * residual, slope**2 * precision, curve)


def _ordinal(family: Ordinal, y: np.ndarray, eta: np.ndarray) -> Working:
    above, mass, below = (np.array(family.masses(eta + step)) for step in (1e-3, 0, -1e-3))
    scores, bend = np.log(above / below) / 2e-3, (above - 2 * mass + below) / 1e-6
    scores = np.nan_to_num(scores, posinf=0, neginf=0)
    own, weight = (
        np.searchsorted(family.scores, y + 0 * np.nan_to_num(eta))[None],
        np.sum(mass * scores**2, axis=0) + 1e-200,
    )
    return Working(np.take_along_axis(scores, own, 0)[0], weight, np.sum(scores * bend, 0) / weight)


def _mass_at_zero(family: Family, eta: np.ndarray) -> np.ndarray:
    mu = np.asarray(family.mean(eta))
    if isinstance(family, Binomial):
        return (1 - mu / family.trials) ** family.trials
    if isinstance(family, CountFamily):
        alpha = max(float(family.dispersion), 1e-12)
        return np.exp(-np.log1p(alpha * mu) / alpha)
    zeros: Any = np.zeros_like(eta)
    return np.exp(family.log_prob(zeros, eta + zeros)) if family.discrete else zeros


def _inflated(family: ZeroInflated, y: np.ndarray, eta: np.ndarray) -> Working:
    base, share = family.base, np.asarray(family.probability)
    score, weight, curve = _exponential(base, np.where(y == 0, base.typical, y), eta)
    at_zero = _exponential(base, 0 * y, eta).score if base.discrete else 0
    mass = _mass_at_zero(base, eta)
    # The chance that a zero is one of the excess.
    excess = share / (share + (1 - share) * mass)
    weight = (1 - share) * (weight - at_zero**2 * mass * excess)
    return Working(np.where(y == 0, at_zero * (1 - excess), score), weight, curve)


def working_rows(family: Family, y: np.ndarray, eta: np.ndarray) -> Working:
    with np.errstate(all="ignore"):
        if isinstance(family, Ordinal):
            return _ordinal(family, y, eta)
        if isinstance(family, ZeroInflated):
            return _inflated(family, y, eta)
        return _exponential(family, y, eta)


def _better_cuts(family: Ordinal, y: np.ndarray, eta: np.ndarray) -> Ordinal:
    """A step by the outer products of the scores, halved until the cuts still rise."""
    cuts, own = np.array(family.cuts, float), np.searchsorted(family.scores, y)[None]

    def with_cuts(cuts: np.ndarray) -> Ordinal:
        return family.replace(first=np.asarray(cuts[0]), gaps=tuple(np.diff(cuts)))

    def masses(cuts: np.ndarray) -> np.ndarray:
        return np.take_along_axis(np.array(with_cuts(cuts).masses(eta)), own, 0)[0]

    scores = np.array([masses(cuts + d) - masses(cuts - d) for d in 1e-6 * np.eye(cuts.size)])
    scores /= 2e-6 * masses(cuts)
    step = np.linalg.lstsq(scores @ scores.T, scores.sum(axis=1), 1e-10)[0]
    step /= max(np.abs(step).max(), 1, *(-2 * np.diff(step) / np.diff(cuts)))
    return with_cuts(cuts + step)


def _better_share(family: ZeroInflated, y: np.ndarray, eta: np.ndarray) -> ZeroInflated:
    mass = _mass_at_zero(family.base, eta)[y == 0]

    def loss(logit: float) -> float:
        return y.size * np.logaddexp(0, logit) - np.log(np.exp(logit) + mass).sum()

    best: Any = optimize.minimize_scalar(loss, bounds=(-20, 10), options={"xatol": 1e-5})
    return family.replace(coefficients=(np.asarray(best.x),))


def with_better_nuisance(family: Family, y: np.ndarray, eta: np.ndarray) -> Family:
    """Cuts and the share of excess zeros move the slopes, so a new fit must move them too."""
    with np.errstate(all="ignore"):
        if isinstance(family, Ordinal):
            return _better_cuts(family, y, eta)
        return _better_share(family, y, eta) if isinstance(family, ZeroInflated) else family
