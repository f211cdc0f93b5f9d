"""A variant's effects and their standard errors, in each trait's GLM and in the joint model.

Most effects are small, and one Newton step from the null model gives them from the products that
the test has already made. The step's error is estimated, and where it may pass `TOLERANCE` the GLM
is iterated to convergence. The joint model's effects are one step, corrected by the GLMs' results.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray, namespace
from qcjax.genotypes.on_device import Genotypes
from qcjax.gwas.association.glms.iteration import TOLERANCE, Fits, PlacedGlm
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.variants.moments import Moments
from qcjax.matrices import applied, inverse, product, restricted
from qcjax.runtime.compiled import Packed, call, fetch
from qcjax.runtime.devices import Site
from qcjax.runtime.transfers import to_host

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

_ByTrait = Float[EitherArray, "variants traits"]
_OfTraits = Float[EitherArray, "traits"]


class _Traits(NamedTuple):
    """What the effects need to know of the null model. See `Null`, `Glm` and `Nonlinearity`."""

    size: Float[EitherArray, ""]
    n_fixed: Float[EitherArray, ""]
    trait_counts: Float[EitherArray, "1 traits"]
    scale: _OfTraits
    kurtosis: _OfTraits
    weight_variation: _OfTraits
    nonlinearity: Float[EitherArray, "4 traits"]
    has_repeats: Bool[EitherArray, "traits"]
    may_be_overdispersed: Bool[EitherArray, "traits"]
    refits_nuisance: Bool[EitherArray, "traits"]
    #: The information that belongs in the bread of the sandwich, over the expected information.
    bread: _OfTraits
    #: None if the joint model has no dependence.
    regression_on_glms: Float[EitherArray, "traits traits"] | None

    @staticmethod
    def of(null: Null) -> "_Traits":
        glms = null.glms
        # If a family that is fitted in full is the wrong model, its expected information may be far
        # from the observed.
        bread = [
            max(glm.null.observed.sum() / glm.null.weight.sum(), 0.1) if glm.refits_nuisance else 1
            for glm in glms
        ]
        return _Traits(
            size=np.array(null.size, float),
            n_fixed=np.array(null.n_fixed, float),
            trait_counts=null.trait_counts,
            scale=null.scale,
            kurtosis=null.kurtosis,
            weight_variation=null.weight_variation,
            nonlinearity=np.array([glm.nonlinearity for glm in glms]).T,
            has_repeats=np.array([glm.has_repeats for glm in glms]),
            may_be_overdispersed=np.array([glm.may_be_overdispersed for glm in glms]),
            refits_nuisance=np.array([glm.refits_nuisance for glm in glms]),
            bread=np.array(bread, float),
            regression_on_glms=None if null.independent else null.regression_on_glms,
        )


class _Wanted(NamedTuple):
    """Which effects need more than a step."""

    iterated: Bool[EitherArray, "variants traits"]
    #: See `PlacedGlm.iterated_effects`.
    strict: Bool[EitherArray, "variants traits"]
    #: Which need a fit that includes the family's parameters, to judge by the effects so far.
    refitted: Bool[EitherArray, "variants traits"]


class _Estimates(NamedTuple):
    beta: _ByTrait
    se: _ByTrait
    #: The model-based standard error at the estimate, over that at the null model.
    se_ratio: _ByTrait


class _GenotypeMoments(NamedTuple):
    variance: Float[EitherArray, "variants 1"]
    #: The third central moment, over the variance.
    skew: Float[EitherArray, "variants 1"]
    #: The root of the fourth over the variance: about 1, a carrier's genotype, for a rare variant.
    extent: Float[EitherArray, "variants 1"]
    #: How many have both a call and the trait.
    people: _ByTrait
    #: The effective number of carriers: those people, over the genotype's kurtosis.
    carriers: _ByTrait


def ramp(
    values: Float[EitherArray, "*any"], start: float, end: float
) -> Float[EitherArray, "*any"]:
    """0 up to `start`, 1 from `end`, and linear between.

    As the weight between two methods, it keeps a result from jumping where the method changes.
    """
    return namespace(values).clip((values - start) / (end - start), 0, 1)


def _blend(quick: _ByTrait, exact: _ByTrait, weight: _ByTrait) -> _ByTrait:
    """Interpolate, but ignore a value that has no weight, since it may not be finite."""
    between = jnp.where(weight < 1, quick + weight * (exact - quick), exact)
    return jnp.where(weight > 0, between, quick)


def _genotype_moments(null: _Traits, m: Moments) -> _GenotypeMoments:
    gaps = jnp.arange(3) - jnp.sum(m.frequencies * jnp.arange(3), axis=1, keepdims=True)
    second, third, fourth = (
        jnp.sum(m.frequencies * gaps**power, axis=1, keepdims=True) for power in (2, 3, 4)
    )
    # The frequencies are those of the minor allele, which need not be the one that is counted.
    skew = jnp.where(m.mean[:, None] > 1, -third, third) / second
    people = m.size[:, None] * null.trait_counts / null.size
    return _GenotypeMoments(
        second, skew, jnp.sqrt(fourth / second), people, people * second**2 / fourth
    )


def _corrected_step(null: _Traits, m: Moments, g: _GenotypeMoments, step: _ByTrait) -> Fits:
    """The Newton `step`, corrected to second order for how it moves the means and weights."""
    curvature, weight_slope, _, _ = null.nonlinearity
    bias = jnp.clip((2 * weight_slope - curvature) * g.skew * step, -0.5, 0.5)
    beta = step * jnp.where(bias == 0, 1, jnp.log1p(bias) / bias)
    information = m.glm_information * null.scale**2
    variance = jnp.exp(-jnp.clip(weight_slope * g.skew * beta, -1, 1)) / information
    # The squared scores are those of the null model, so what the variant explains is taken off. The
    # effect also changes the carriers' variance through their mean, and that is no overdispersion.
    dispersion = (
        jnp.maximum(m.sandwich_variance - m.glm_score**2 / g.carriers, 0) / m.glm_information
    )
    dispersion *= jnp.exp(-jnp.clip((2 * curvature - weight_slope) * g.skew * beta, -1, 1))
    return Fits(beta, variance, dispersion)


def _dispersion(null: _Traits, m: Moments, g: _GenotypeMoments, sandwich: _ByTrait) -> _ByTrait:
    """The factor on the model's variance of an effect.

    A rare variant's `sandwich` estimate rests on a few squares, so it is shrunk to the smooth one.
    """
    weight = g.carriers / (g.carriers + _CARRIERS * jnp.maximum(null.kurtosis - 1, 2) / 2)
    smooth = jnp.maximum(m.smooth_variance - m.glm_score**2 / g.people, 0.01 * m.smooth_variance)
    smooth /= m.glm_information
    return jnp.where(null.may_be_overdispersed, smooth + weight * (sandwich - smooth), 1)


def _iteration_weight(
    null: _Traits, m: Moments, g: _GenotypeMoments, step: _ByTrait, se: _ByTrait
) -> _ByTrait:
    """0 where the corrected `step` is accurate, rising to 1 where iteration must replace it."""
    _, _, rate, noise = null.nonlinearity
    length, sampling = jnp.abs(step) * rate * g.extent, g.carriers**-0.5
    further = jnp.abs(m.further_explained)[:, None]
    # The step's relative error has these parts. First, the third-order term, and the error in the
    # second-order one from treating the carriers as typical of the cohort.
    error = length * (length / 6 + (sampling + jnp.abs(m.explained[:, None]) ** 0.5 / 2) / 2)
    # Second, the gap between the observed and the expected information.
    error += noise * length * sampling + (m.observed_information / m.glm_information - 1) ** 2
    # Third, the genotype was centred and adjusted over everyone and without the GLM's weights.
    error += m.mean_shift + null.has_repeats * further
    error += (null.weight_variation + noise**2) * ((null.n_fixed + 1) / m.size[:, None] + further)
    over_limits = [
        error * jnp.abs(step) / (TOLERANCE * se),
        error / _MOST_RELATIVE_ERROR,
        length / _LONGEST_STEP,
    ]
    # The step fades out as its error passes the limit, so the blend's error stays within that.
    return jnp.nan_to_num(ramp(jnp.stack(over_limits).max(axis=0), 1, 2), nan=1)


def _nuisance_weight(null: _Traits, m: Moments, g: _GenotypeMoments, beta: _ByTrait) -> _ByTrait:
    """The weight of a full fit, for effects large enough to move a nuisance parameter."""
    _, _, rate, _ = null.nonlinearity
    weight = ramp(jnp.abs(beta * rate) * jnp.sqrt(g.variance), *_LARGE_EFFECT)
    weight *= ramp(g.carriers, *_MANY_CARRIERS)
    weight *= ramp(m.glm_score**2 / m.smooth_variance, *_CLEAR_CHISQ)
    return jnp.where(null.refits_nuisance, weight, 0)


def _glm_effects(
    null: _Traits, m: Moments, iterated: Fits, refitted: Float[Array, "2 variants traits"]
) -> tuple[_Estimates, _Wanted]:
    g = _genotype_moments(null, m)
    step = m.glm_score / m.observed_information / null.scale
    fits = _corrected_step(null, m, g, step)
    se = jnp.sqrt(_dispersion(null, m, g, fits.dispersion) * fits.variance)
    # Missing calls are handled exactly if leaving them out would move the null model, or if they
    # would hold more than a trace of the genotype's variance.
    missing_variance = g.variance * (1 - m.size[:, None] / null.size)
    strict = (m.eta_shift > TOLERANCE * se) | (missing_variance > 0.001)
    weight = _iteration_weight(null, m, g, step, se)
    beta, variance, dispersion = (
        _blend(*pair, weight) for pair in zip(fits, iterated, strict=True)
    )
    # Where the information at the estimate is of no use, that at the null model takes its place.
    information = m.glm_information * null.scale**2
    variance = jnp.where(jnp.isinf(variance), 1 / information, variance)
    in_full = _nuisance_weight(null, m, g, beta)
    share = jnp.where(jnp.isnan(refitted[0]), 0, in_full)
    beta, variance = _blend(beta, refitted[0], share), _blend(variance, refitted[1], share)
    se = jnp.sqrt(_dispersion(null, m, g, dispersion) * variance) / null.bread
    wanted = _Wanted(weight > 0, strict, in_full > 0)
    return _Estimates(beta, se, jnp.sqrt(variance * information)), wanted


def _among_relatives(null: _Traits, m: Moments, glm: _Estimates) -> tuple[Moments, _Estimates]:
    """Move each effect by a Newton step, from the GLM's score to the one adjusted for relatives."""
    assert m.related is not None
    share, adjusted, adjusted_se = m.related
    # The GLMs keep more of the genotype's variance than the adjusted scores do.
    ratio = 1 + m.further_explained[:, None]
    information = m.glm_information * null.scale
    # The step is shorter where the information at the estimate is greater than at the null.
    step = (adjusted * ratio - m.glm_score) / information * jnp.minimum(glm.se_ratio, 1) ** 2
    # Where the covariates all but decide the trait, the carriers' scores have far less variance
    # than the GLM expects, and the standard error must grow as the GLM's own does.
    widening = glm.se / (jnp.sqrt(m.smooth_variance) / information * glm.se_ratio)
    se = adjusted_se * ratio / information * glm.se_ratio * jnp.fmax(widening / 1.1, 1)
    covariance = m.covariance / (share[:, :, None] * share[:, None])
    return (
        m._replace(score=m.score / share, covariance=covariance, glm_score=adjusted * ratio),
        glm._replace(beta=glm.beta + step, se=se),
    )


def _joint_effects(
    null: _Traits, m: Moments, tested: Bool[Array, "variants traits"], glm: _Estimates
) -> tuple[_ByTrait, _ByTrait]:
    """The effects and standard errors in the joint model of each variant's `tested` traits."""
    assert null.regression_on_glms is not None
    bread = inverse(restricted(m.joint_information, tested))
    step = applied(bread, jnp.where(tested, m.score, 0)) / null.scale
    variances = jnp.sum(product(bread, restricted(m.covariance, tested)) * bread, axis=2)
    # The joint step is a multiple of the GLM's step, plus what the other traits add. The first part
    # is replaced by the GLM's converged effect, and the second is shortened where the information
    # at the estimate is greater than at the null.
    glm_information = jnp.maximum(m.glm_information, 1e-100)
    multiple = jnp.sum(bread * null.regression_on_glms.T, axis=2) * glm_information
    others = step - multiple * m.glm_score / glm_information / null.scale
    beta = multiple * glm.beta + others * jnp.minimum(glm.se_ratio, 1)
    return beta, jnp.sqrt(variances) / null.scale * glm.se_ratio


def _blended_effects(
    null: _Traits,
    m: Moments,
    tested: Bool[Array, "variants traits"],
    iterated: Float[Array, "3 variants traits"],
    refitted: Float[Array, "2 variants traits"],
) -> tuple[dict[str, _ByTrait], _Wanted]:
    """The effects, given the fits that have been made so far, and which fits they need."""
    glm, wanted = _glm_effects(null, m, Fits(*iterated), refitted)
    if m.related is not None:
        m, glm = _among_relatives(null, m, glm)
    beta, se = glm[:2] if null.regression_on_glms is None else _joint_effects(null, m, tested, glm)
    wanted = wanted._replace(iterated=wanted.iterated & tested, refitted=wanted.refitted & tested)
    return {"beta": beta, "se": se, "glm_beta": glm.beta, "glm_se": glm.se}, wanted


def _one_genotype(genotypes: Genotypes, row: Int[Array, ""]) -> Float[Array, "padded_people"]:
    return genotypes.at(row, jnp.arange(genotypes.width))


def _placed(null: Null, width: int, site: Site) -> tuple[Packed, list[PlacedGlm]]:
    """What the effects need of a null, on the device. It is kept for as long as the null is."""
    placed = null.placed
    if (key := ("effects", site.devices[0], width)) not in placed:
        glms = [PlacedGlm(glm, width, site) for glm in null.glms]
        placed.setdefault(key, (site.place(_Traits.of(null), split=False), glms))
    return placed[key]


def batch_effects(
    null: Null,
    moments: Moments,
    tested: Bool[EitherArray, "variants traits"],
    genotypes: Genotypes,
    site: Site,
) -> dict[str, _ByTrait]:
    """`beta` and `se` in the joint model, and `glm_beta` and `glm_se` in each trait's GLM.

    The `genotypes` are those of the null's people. Entries that are not `tested` mean nothing.
    """
    traits, glms = _placed(null, genotypes.width, site)
    iterated, refitted = (np.full((parts, *tested.shape), np.nan) for parts in (3, 2))

    def so_far() -> tuple[dict[str, _ByTrait], _Wanted]:
        # The fits are copied, since a CPU may still be reading them when they next change.
        fits = iterated.copy(), refitted.copy()
        found, wanted = call(_blended_effects, traits, moments, tested, *fits)
        return found, to_host(wanted)

    found, wanted = so_far()
    if wanted.iterated.any():
        major = 2 * (to_host(moments.mean) > 1)
        for j in np.flatnonzero(wanted.iterated.any(axis=0)):
            chosen, strict = wanted.iterated[:, j], wanted.strict[:, j]
            iterated[:, chosen, j] = glms[j].iterated_effects(genotypes, chosen, major, strict)
        found, wanted = so_far()
    if wanted.refitted.any():
        for row, j in np.argwhere(wanted.refitted):
            genotype = fetch(_one_genotype, genotypes, row)[: null.size]
            refitted[:, row, j] = null.glms[j].with_variant(genotype) or np.nan
        found, _ = so_far()
    return found
