"""A variant's effects and their standard errors, in each trait's GLM and in the joint model.

Most effects are small, and one Newton step from the null model gives them from the products that
the test has already made. The step's error is estimated, and where it may pass `TOLERANCE` the GLM
is iterated to convergence. The joint model's effects are one step, corrected by the GLMs' results.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qcjax.gwas.association.glms.iteration import TOLERANCE, iterated_effects
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.variants.moments import Moments
from qcjax.gwas.association.variants.products import VARIANTS

# With this many carriers and a normal trait, the sandwich variance gets as much weight as the
# smooth one. A trait with heavier tails needs more carriers.
_CARRIERS = 100
# A variant's fit includes the family's nuisance parameters once it passes all three of these: the
# SD of its term in eta, times `Nonlinearity.rate`; its carriers; and its chi-square statistic.
# Between the two values of each, the result is interpolated.
_LARGE_EFFECT, _MANY_CARRIERS, _CLEAR_CHISQ = (0.05, 0.1), (25, 50), (7, 9)
# Whatever its standard error, a step is not trusted beyond this relative error, or if it moves a
# carrier's eta by more than this, times `Nonlinearity.rate`.
_MOST_RELATIVE_ERROR, _LONGEST_STEP = 0.1, 0.3

_ByTrait = Float[np.ndarray, "variants traits"]
#: Reads the genotypes of some of the variants, which are given by their places in the `Moments`.
GenotypeReader = Callable[[Int[np.ndarray, "chosen"]], Float[np.ndarray, "chosen people"]]


class _Estimates(NamedTuple):
    beta: _ByTrait
    se: _ByTrait
    #: The model-based standard error at the estimate, over that at the null model.
    se_ratio: _ByTrait


class _GenotypeMoments(NamedTuple):
    variance: Float[np.ndarray, "variants 1"]
    #: The third central moment, over the variance.
    skew: Float[np.ndarray, "variants 1"]
    #: The root of the fourth over the variance: about 1, a carrier's genotype, for a rare variant.
    extent: Float[np.ndarray, "variants 1"]
    #: How many have both a call and the trait.
    people: _ByTrait
    #: The effective number of carriers: those people, over the genotype's kurtosis.
    carriers: _ByTrait


class _Fits(NamedTuple):
    """The GLMs' results so far. The later stages overwrite some entries."""

    beta: _ByTrait
    #: The variance of the effect if the GLM is true.
    variance: _ByTrait
    #: The sandwich variance over that.
    dispersion: _ByTrait


def ramp(values: Float[np.ndarray, "*any"], start: float, end: float) -> Float[np.ndarray, "*any"]:
    """0 up to `start`, 1 from `end`, and linear between.

    As the weight between two methods, it keeps a result from jumping where the method changes.
    """
    return np.clip((values - start) / (end - start), 0, 1)


def _blend(quick: np.ndarray, exact: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Interpolate, but ignore `quick` at a weight of 1, where it may not be finite."""
    return np.where(weight < 1, quick + weight * (exact - quick), exact)


def _genotype_moments(null: Null, m: Moments) -> _GenotypeMoments:
    gaps = np.arange(3) - (m.frequencies @ np.arange(3))[:, None]
    second, third, fourth = (np.vecdot(m.frequencies, gaps**power)[:, None] for power in (2, 3, 4))
    # The frequencies are those of the minor allele, which need not be the one that is counted.
    skew = np.where(m.mean[:, None] > 1, -third, third) / second
    people = m.size[:, None] * null.trait_counts / null.size
    return _GenotypeMoments(
        second, skew, np.sqrt(fourth / second), people, people * second**2 / fourth
    )


def _corrected_step(null: Null, m: Moments, g: _GenotypeMoments, step: _ByTrait) -> _Fits:
    """The Newton `step`, corrected to second order for how it moves the means and weights."""
    curvature, weight_slope, _, _ = np.array([glm.nonlinearity for glm in null.glms]).T
    bias = np.clip((2 * weight_slope - curvature) * g.skew * step, -0.5, 0.5)
    beta = step * np.divide(np.log1p(bias), bias, out=np.ones_like(bias), where=bias != 0)
    information = m.glm_information * null.scale**2
    variance = np.exp(-np.clip(weight_slope * g.skew * beta, -1, 1)) / information
    # The squared scores are those of the null model, so what the variant explains is taken off. The
    # effect also changes the carriers' variance through their mean, and that is no overdispersion.
    dispersion = (
        np.maximum(m.sandwich_variance - m.glm_score**2 / g.carriers, 0) / m.glm_information
    )
    dispersion *= np.exp(-np.clip((2 * curvature - weight_slope) * g.skew * beta, -1, 1))
    return _Fits(beta, variance, dispersion)


def _dispersion(null: Null, m: Moments, g: _GenotypeMoments, sandwich: _ByTrait) -> _ByTrait:
    """The factor on the model's variance of an effect.

    A rare variant's `sandwich` estimate rests on a few squares, so it is shrunk to the smooth one.
    """
    weight = g.carriers / (g.carriers + _CARRIERS * np.maximum(null.kurtosis - 1, 2) / 2)
    smooth = np.maximum(m.smooth_variance - m.glm_score**2 / g.people, 0.01 * m.smooth_variance)
    smooth /= m.glm_information
    estimated = np.array([glm.may_be_overdispersed for glm in null.glms])
    return np.where(estimated, smooth + weight * (sandwich - smooth), 1)


def _iteration_weight(
    null: Null, m: Moments, g: _GenotypeMoments, step: _ByTrait, se: _ByTrait
) -> _ByTrait:
    """0 where the corrected `step` is accurate, rising to 1 where iteration must replace it."""
    _, _, rate, noise = np.array([glm.nonlinearity for glm in null.glms]).T
    length, sampling = np.abs(step) * rate * g.extent, g.carriers**-0.5
    further = np.abs(m.further_explained)[:, None]
    # The step's relative error has these parts. First, the third-order term, and the error in the
    # second-order one from treating the carriers as typical of the cohort.
    error = length * (length / 6 + (sampling + np.abs(m.explained[:, None]) ** 0.5 / 2) / 2)
    # Second, the gap between the observed and the expected information.
    error += noise * length * sampling + (m.observed_information / m.glm_information - 1) ** 2
    # Third, the genotype was centred and adjusted over everyone and without the GLM's weights.
    error += m.mean_shift + np.array([glm.has_repeats for glm in null.glms]) * further
    error += (null.weight_variation + noise**2) * ((null.n_fixed + 1) / m.size[:, None] + further)
    over_limits = [
        error * np.abs(step) / (TOLERANCE * se),
        error / _MOST_RELATIVE_ERROR,
        length / _LONGEST_STEP,
    ]
    # The step fades out as its error passes the limit, so the blend's error stays within that.
    return np.nan_to_num(ramp(np.max(over_limits, axis=0), 1, 2), nan=1)


def _iterate(
    null: Null,
    m: Moments,
    fits: _Fits,
    weight: _ByTrait,
    strict: Bool[np.ndarray, "variants traits"],
    genotypes: GenotypeReader,
) -> None:
    """Blend the converged results into the `fits`, wherever they have any `weight`."""
    needed = weight > 0
    waiting = np.flatnonzero(needed.any(axis=1))
    for start in range(0, waiting.size, VARIANTS):
        batch = waiting[start : start + VARIANTS]
        calls = genotypes(batch)
        for j, glm in enumerate(null.glms):
            if (rows := batch[needed[batch, j]]).size:
                chosen = calls if rows.size == batch.size else calls[needed[batch, j]]
                results = iterated_effects(glm, chosen, 2 * (m.mean[rows] > 1), strict[rows, j])
                for values, exact in zip(fits, results.T, strict=True):
                    values[rows, j] = _blend(values[rows, j], exact, weight[rows, j])


def _refit_nuisance(
    null: Null, m: Moments, g: _GenotypeMoments, fits: _Fits, genotypes: GenotypeReader
) -> None:
    """Blend full fits into the `fits`, for effects large enough to move a nuisance parameter."""
    for j, glm in enumerate(null.glms):
        if not glm.refits_nuisance:
            continue
        size = np.abs(fits.beta[:, j] * glm.nonlinearity.rate) * np.sqrt(g.variance[:, 0])
        weight = ramp(size, *_LARGE_EFFECT) * ramp(g.carriers[:, j], *_MANY_CARRIERS)
        weight *= ramp(m.glm_score[:, j] ** 2 / m.smooth_variance[:, j], *_CLEAR_CHISQ)
        for row in np.flatnonzero(weight > 0):
            if full := glm.with_variant(genotypes(np.array([row]))[0]):
                for values, exact in zip((fits.beta, fits.variance), full, strict=True):
                    values[row, j] += weight[row] * (exact - values[row, j])


def _glm_effects(null: Null, m: Moments, genotypes: GenotypeReader) -> _Estimates:
    g = _genotype_moments(null, m)
    step = m.glm_score / m.observed_information / null.scale
    fits = _corrected_step(null, m, g, step)
    se = np.sqrt(_dispersion(null, m, g, fits.dispersion) * fits.variance)
    # Missing calls are handled exactly if leaving them out would move the null model, or if they
    # would hold more than a trace of the genotype's variance.
    missing_variance = g.variance * (1 - m.size[:, None] / null.size)
    strict = (m.eta_shift > TOLERANCE * se) | (missing_variance > 0.001)
    _iterate(null, m, fits, _iteration_weight(null, m, g, step, se), strict, genotypes)
    # Where the information at the estimate is of no use, that at the null model takes its place.
    information = m.glm_information * null.scale**2
    np.copyto(fits.variance, 1 / information, where=np.isinf(fits.variance))
    _refit_nuisance(null, m, g, fits, genotypes)
    se = np.sqrt(_dispersion(null, m, g, fits.dispersion) * fits.variance)
    for j, glm in enumerate(null.glms):
        if glm.refits_nuisance:
            # If the model of such a family is wrong, its expected information may be far from the
            # observed, which is what belongs in the bread of the sandwich.
            se[:, j] /= max(glm.null.observed.sum() / glm.null.weight.sum(), 0.1)
    return _Estimates(fits.beta, se, np.sqrt(fits.variance * information))


def _among_relatives(null: Null, m: Moments, glm: _Estimates) -> tuple[Moments, _Estimates]:
    """Move each effect by a Newton step, from the GLM's score to the one adjusted for relatives."""
    assert m.related is not None
    share, adjusted, adjusted_se = m.related
    # The GLMs keep more of the genotype's variance than the adjusted scores do.
    ratio = 1 + m.further_explained[:, None]
    information = m.glm_information * null.scale
    # The step is shorter where the information at the estimate is greater than at the null.
    step = (adjusted * ratio - m.glm_score) / information * np.minimum(glm.se_ratio, 1) ** 2
    # Where the covariates all but decide the trait, the carriers' scores have far less variance
    # than the GLM expects, and the standard error must grow as the GLM's own does.
    widening = glm.se / (np.sqrt(m.smooth_variance) / information * glm.se_ratio)
    se = adjusted_se * ratio / information * glm.se_ratio * np.fmax(widening / 1.1, 1)
    covariance = m.covariance / (share[:, :, None] * share[:, None])
    return (
        m._replace(score=m.score / share, covariance=covariance, glm_score=adjusted * ratio),
        glm._replace(beta=glm.beta + step, se=se),
    )


def effects(null: Null, m: Moments, genotypes: GenotypeReader) -> dict[str, _ByTrait]:
    """`beta` and `se` in the joint model, and `glm_beta` and `glm_se` in each trait's GLM."""
    with np.errstate(all="ignore"):
        glm = _glm_effects(null, m, genotypes)
        if m.related is not None:
            m, glm = _among_relatives(null, m, glm)
    beta, se = glm.beta, glm.se
    if not null.independent:
        glm_information = np.maximum(m.glm_information, 1e-100)
        inverse = np.linalg.inv(m.joint_information)
        step = np.matvec(inverse, m.score) / null.scale
        se = np.sqrt(np.einsum("vjk,vkl,vjl->vj", inverse, m.covariance, inverse)) / null.scale
        # The joint step is a multiple of the GLM's step, plus what the other traits add. The first
        # part is replaced by the GLM's converged effect, and the second is shortened where the
        # information at the estimate is greater than at the null.
        multiple = np.einsum("vjk,kj->vj", inverse, null.regression_on_glms) * glm_information
        others = step - multiple * m.glm_score / glm_information / null.scale
        beta = multiple * glm.beta + others * np.minimum(glm.se_ratio, 1)
        se = se * glm.se_ratio
    return {"beta": beta, "se": se, "glm_beta": glm.beta, "glm_se": glm.se}
