"""Each variant's scores, variances and informations, from its products with the null model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.gwas.association.missing_calls.called import Called
from qcjax.gwas.association.null.constants import Constants
from qcjax.gwas.association.null.relatedness import AmongRelatives
from qcjax.gwas.association.variants.calls import Calls
from qcjax.gwas.association.variants.products import Sums
from qcjax.matrices import applied, diagonal, inverse, product

_ByVariant = Float[Array, "variants"]
_ByTrait = Float[Array, "variants traits"]
_Matrices = Float[Array, "variants traits traits"]


class Moments(NamedTuple):
    """All that the tests and the one-step effects need, among the people who have a call."""

    #: The number of those people, and their mean genotype.
    size: _ByVariant
    mean: _ByVariant
    #: The frequencies of 0, 1 and 2 minor alleles.
    frequencies: Float[Array, "variants 3"]
    #: The share of the genotype's variance that the adjustments explain.
    explained: _ByVariant
    #: The joint model's score, its covariance and the information.
    score: _ByTrait
    covariance: _Matrices
    joint_information: _Matrices
    #: Each GLM's score, and its expected and observed information.
    glm_score: _ByTrait
    glm_information: _ByTrait
    observed_information: _ByTrait
    #: Two variances of the GLM's score: from `smoothed_sd`, and from the squared scores themselves.
    smooth_variance: _ByTrait
    sandwich_variance: _ByTrait
    #: The variance of the genotype that the adjustments explain beyond the user's fixed covariates,
    #: over its residual variance. The GLMs are not adjusted for that part.
    further_explained: _ByVariant
    #: The squared difference in mean genotype between those who have the trait and everyone, over
    #: the residual variance.
    mean_shift: _ByTrait
    #: See `Called.eta_shift`.
    eta_shift: _ByTrait
    #: The score that tests each trait alone, and its variance. See `Null.tests_glms`.
    trait_score: _ByTrait
    trait_variance: _ByTrait
    related: AmongRelatives | None = None


class Products(NamedTuple):
    """A genotype's products with each kind of vector in `Null.columns`."""

    #: These are of the centred genotype, so its product with the constant, which comes first, is 0.
    loadings: Float[Array, "variants padded_terms"]
    score: _ByTrait
    glm_score: _ByTrait
    #: The sum over those who have each trait. It is 0 for a trait that everyone has.
    with_trait: _ByTrait
    cross_information: _Matrices | None
    of_relatives: Float[Array, "variants columns"]
    #: The rest are of its squared residual.
    residual: _ByVariant
    expected: _ByTrait
    sandwich: _ByTrait
    glm_variances: _ByTrait
    information_gaps: _ByTrait
    sd_products: _Matrices
    mixed_information: _Matrices | None

    @staticmethod
    def of(sums: Sums, null: Constants) -> "Products":
        (terms, traits), mixed = null.raw_loadings.shape, null.total_information is not None
        pairs = traits * (traits + 1) // 2
        edges = np.cumsum([terms - 1, *3 * [traits], pairs * mixed])
        loadings, score, glm_score, with_trait, cross, others = jnp.split(
            sums.linear, edges, axis=1
        )
        edges = np.cumsum([1, *4 * [traits], pairs])
        residual, expected, sandwich, variances, gaps, sd_products, information = jnp.split(
            sums.squares, edges, axis=1
        )
        # For each entry of a symmetric matrix, its place in the list of the upper triangle.
        place = np.zeros((traits, traits), int)
        place[np.triu_indices(traits)] = place.T[np.triu_indices(traits)] = range(pairs)
        return Products(
            loadings=jnp.pad(loadings, [(0, 0), (1, 0)]),
            score=score,
            glm_score=glm_score,
            with_trait=with_trait,
            cross_information=cross[:, place] if mixed else None,
            of_relatives=others,
            residual=residual[:, 0],
            expected=expected,
            sandwich=sandwich,
            glm_variances=variances,
            information_gaps=gaps,
            sd_products=sd_products[:, place],
            mixed_information=information[:, place] if mixed else None,
        )


def _genotype_frequencies(
    mean: _ByVariant, variation: _ByVariant, called: _ByVariant
) -> Float[Array, "variants 3"]:
    """Those of 0, 1 and 2 minor alleles. Dosages get the nearest to their mean and variance."""
    minor = jnp.minimum(mean, 2 - mean)
    two = jnp.clip((variation / called + minor**2 - minor) / 2, 0, minor / 2)
    return jnp.stack([1 - minor + two, minor - 2 * two, two], axis=1)


def moments_of(
    p: Products, calls: Calls, called: Called, null: Constants
) -> tuple[Moments, _ByVariant]:
    """The moments of some variants, and each genotype's centred sum of squares."""
    # Regress the genotype among the called on a constant and all adjustments, and on a constant and
    # the user's fixed covariates.
    slopes, fixed_slopes = (applied(m, p.loadings) for m in (called.inverse, called.fixed_inverse))
    # A genotype's sum of squares is that of its residual plus that of its fitted values.
    variation = p.residual + jnp.sum(slopes * p.loadings, axis=1)
    # The GLMs hold only the second set, which leaves a residual variance larger by this factor.
    glm_ratio = ((variation - jnp.sum(fixed_slopes * p.loadings, axis=1)) / p.residual)[:, None]
    # The usual correction for the degrees of freedom that the regression has used.
    df_ratio = (calls.size / (calls.size - null.terms - 1))[:, None]

    score, variances = p.score - applied(called.scores.mT, slopes), diagonal(p.sd_products)
    covariance = called.covariance * p.sd_products * df_ratio[..., None]
    if null.relatedness is None:
        related, adjusted = None, p.glm_score - applied(called.glm_scores.mT, slopes)
        adjusted_variance = called.trait_variance * p.glm_variances * df_ratio
    else:
        covariance, related = null.relatedness.adjust(
            score, covariance, p.of_relatives, variances, calls.size
        )
        adjusted = related.glm_score * related.information_share
        adjusted_variance = (related.glm_score_se * related.information_share) ** 2

    information = p.expected * glm_ratio * called.weight_ratio
    if null.total_information is None:
        roots = jnp.sqrt(jnp.maximum(information, 1e-100))
        joint = null.information * roots[:, :, None] * roots[:, None]
    else:
        # Under dropout, the carriers of an allele that moves the trait have fewer or more visits.
        # So each person's own information is summed, and the intercept and trend are profiled out.
        assert p.cross_information is not None and p.mixed_information is not None
        cross, share = p.cross_information, (calls.size / null.size)[:, None, None]
        joint = p.mixed_information * glm_ratio[..., None]
        joint -= product(cross, product(inverse(null.total_information), cross)) / share
    moments = Moments(
        size=calls.size,
        mean=calls.mean,
        frequencies=_genotype_frequencies(calls.mean, variation, calls.size),
        explained=1 - p.residual / variation,
        score=score,
        covariance=covariance,
        joint_information=joint,
        glm_score=p.glm_score - applied(called.glm_scores.mT, fixed_slopes),
        glm_information=information,
        observed_information=(p.expected - p.information_gaps) * glm_ratio * called.weight_ratio,
        smooth_variance=called.glm_variance * variances * glm_ratio * df_ratio,
        sandwich_variance=p.sandwich * called.unexplained * glm_ratio * df_ratio,
        further_explained=glm_ratio[:, 0] - 1,
        mean_shift=(p.with_trait / called.trait_counts) ** 2 * (calls.size / p.residual)[:, None],
        eta_shift=called.eta_shift,
        trait_score=jnp.where(null.tests_glms, adjusted, score),
        trait_variance=jnp.where(null.tests_glms, adjusted_variance, diagonal(covariance)),
        related=related,
    )
    return moments, variation
