"""Each variant's scores, variances and informations, from its products with the null model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qcjax.gwas.association.missing_calls.called import Called
from qcjax.gwas.association.null.relatedness import AmongRelatives
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.variants.products import Sums

_ByVariant = Float[np.ndarray, "variants"]
_ByTrait = Float[np.ndarray, "variants traits"]
_Matrices = Float[np.ndarray, "variants traits traits"]


class Moments(NamedTuple):
    """All that the tests and the one-step effects need, among the people who have a call."""

    #: The number of those people, and their mean genotype.
    size: _ByVariant
    mean: _ByVariant
    #: The frequencies of 0, 1 and 2 minor alleles.
    frequencies: Float[np.ndarray, "variants 3"]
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

    def take(self, rows: Int[np.ndarray, "chosen"], traits: list[int]) -> "Moments":
        """The moments of some variants and some traits."""
        taken = {}
        for name, values in zip(self._fields[:-1], self[:-1], strict=True):
            trait_axes = 0 if name == "frequencies" else np.ndim(values) - 1
            taken[name] = np.asarray(values)[np.ix_(rows, *[np.array(traits)] * trait_axes)]
        related = self.related and AmongRelatives(*(part[rows][:, traits] for part in self.related))
        return Moments(**taken, related=related)


def _genotype_frequencies(
    mean: _ByVariant, variation: _ByVariant, called: _ByVariant
) -> Float[np.ndarray, "variants 3"]:
    """Those of 0, 1 and 2 minor alleles. Dosages get the nearest to their mean and variance."""
    minor = np.minimum(mean, 2 - mean)
    two = np.clip((variation / called + minor**2 - minor) / 2, 0, minor / 2)
    return np.stack([1 - minor + two, minor - 2 * two, two], axis=1)


def _adjusted_for_relatives(
    null: Null,
    score: _ByTrait,
    covariance: _Matrices,
    products: Float[np.ndarray, "variants columns"],
    squares: _ByTrait,
    called: _ByVariant,
) -> tuple[_Matrices, AmongRelatives]:
    """Call `Relatedness.adjust`, which takes every trait of the scan, even any this null lacks."""
    assert null.relatedness is not None
    widen = np.eye(null.held.size)[null.held]
    covariance, related = null.relatedness.adjust(
        score @ widen, widen.T @ covariance @ widen, products, squares @ widen + ~null.held, called
    )
    return (
        covariance[:, null.held][:, :, null.held],
        AmongRelatives(*(part[:, null.held] for part in related)),
    )


def moments_of(sums: Sums, called: Called, null: Null, variation: _ByVariant) -> Moments:
    """The moments of some variants. `variation` is each genotype's centred sum of squares."""
    traits, terms, entries = len(null.scores), len(null.covariates), len(null.information_rows)
    # The products come in the order of `Null.columns`.
    edges = [*np.cumsum([terms, traits, traits, entries]), null.widths[0] - len(null.has_trait)]
    loadings, score, glm_score, cross_information, of_relatives, with_trait = np.split(
        sums.linear, edges, axis=1
    )
    pairs = traits * (traits + 1) // 2
    edges = np.cumsum([1, traits, traits, pairs, len(null.glm_score_sd), entries])
    residual, expected, sandwich, sd_products, glm_variances, mixed_information, gaps = np.split(
        sums.squares, edges, axis=1
    )
    observed = expected.copy()
    observed[:, null.noncanonical] -= gaps
    # For each entry of a symmetric matrix, its place in the list of the upper triangle.
    place = np.zeros((traits, traits), int)
    place[np.triu_indices(traits)] = place.T[np.triu_indices(traits)] = range(pairs)
    variances = sd_products[:, np.diag(place)]

    # Regress the genotype among the called on a constant and all adjustments, and on a constant and
    # the user's fixed covariates. The genotype is centred, so its product with the constant is 0.
    loadings, fixed = np.pad(loadings, [(0, 0), (1, 0)]), null.n_fixed + 1
    slopes = np.matvec(called.inverse, loadings)
    fixed_slopes = np.matvec(called.fixed_inverse, loadings[:, :fixed])
    # The GLMs hold only the second set, which leaves a residual variance larger by this factor.
    glm_ratio = (variation - np.vecdot(fixed_slopes, loadings[:, :fixed]))[:, None] / residual
    # The usual correction for the degrees of freedom that the regression has used.
    df_ratio = (sums.called / (sums.called - terms - 1))[:, None]
    mean_shift = np.zeros_like(score)
    mean_shift[:, null.incomplete_traits] = with_trait / called.trait_counts

    score = score - np.vecmat(slopes, called.scores)
    covariance = called.covariance * sd_products[:, place] * df_ratio[..., None]
    related = None
    if null.relatedness is not None:
        covariance, related = _adjusted_for_relatives(
            null, score, covariance, of_relatives, variances, sums.called
        )
    if not null.tests_glms:
        trait_score, trait_variance = score, np.einsum("vjj->vj", covariance)
    elif related is None:
        trait_score = glm_score - np.vecmat(slopes, called.glm_scores)
        trait_variance = called.trait_variance * glm_variances * df_ratio
    else:
        trait_score = related.glm_score * related.information_share
        trait_variance = (related.glm_score_se * related.information_share) ** 2

    information = expected * glm_ratio * called.weight_ratio
    if null.person_information is None:
        roots = np.sqrt(np.maximum(information, 1e-100))
        joint = null.information * roots[:, :, None] * roots[:, None]
    else:
        # Under dropout, the carriers of an allele that moves the trait have fewer or more visits.
        # So each person's own information is summed, and the intercept and trend are profiled out.
        total = null.person_information.sum(axis=2) * (sums.called / null.size)[:, None, None]
        cross = cross_information[:, place]
        joint = mixed_information[:, place] * glm_ratio[..., None]
        joint -= cross @ np.linalg.solve(total, cross)
    return Moments(
        size=sums.called,
        mean=sums.mean,
        frequencies=_genotype_frequencies(sums.mean, variation, sums.called),
        explained=1 - residual[:, 0] / variation,
        score=score,
        covariance=covariance,
        joint_information=joint,
        glm_score=glm_score - np.vecmat(fixed_slopes, called.glm_scores[:, :fixed]),
        glm_information=information,
        observed_information=observed * glm_ratio * called.weight_ratio,
        smooth_variance=called.glm_variance * variances * glm_ratio * df_ratio,
        sandwich_variance=sandwich * called.unexplained * glm_ratio * df_ratio,
        further_explained=glm_ratio[:, 0] - 1,
        mean_shift=mean_shift**2 * sums.called[:, None] / residual,
        eta_shift=called.eta_shift,
        trait_score=trait_score,
        trait_variance=trait_variance,
        related=related,
    )
