"""The null model's sums over the people who have a call, and whether it still fits those people."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.gwas.association.null.constants import Constants
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.null.variances import per_weight
from qcjax.matrices import diagonal, inverse, product, restricted

# The null is fitted again if the variance of the scores among the called differs from the cohort's
# by this factor, or if their mean given the covariates is this many standard deviations from 0.
_VARIANCE_RATIO, _MEAN_SCORE = 1.2, 0.1
# It is also fitted again if that would move a GLM's eta by this much through its intercept, or
# through its slopes. Both are in units of 1 / `Nonlinearity.rate`.
_INTERCEPT_SHIFT, _SLOPES_SHIFT = 0.15, 0.075
# A covariate is nearly constant among the called from this variance inflation factor.
_MOST_INFLATION = 20

_ByTrait = Float[Array, "variants traits"]


class Called(NamedTuple):
    """For each variant. Here the covariates, "terms", start with a constant and are padded."""

    #: The inverse of the covariates' Gram matrix, and likewise for the user's fixed covariates.
    #: Both are 0 in the rows and columns of any other terms.
    inverse: Float[Array, "variants terms terms"]
    fixed_inverse: Float[Array, "variants terms terms"]
    #: The products of the covariates with the joint scores, and with the GLMs' scores.
    scores: Float[Array, "variants terms traits"]
    glm_scores: Float[Array, "variants terms traits"]
    #: The covariance of the joint scores, and the variance of the GLMs' scores, as multiples of
    #: what `Null.score_sd` implies. Times a genotype's weighted squares, they give the variant's.
    covariance: Float[Array, "variants traits traits"]
    glm_variance: _ByTrait
    #: Likewise for the GLMs' scores after all adjustments, if `Null.tests_glms`.
    trait_variance: _ByTrait
    #: The share of the GLM scores' sum of squares that fitting the GLM again would leave.
    unexplained: _ByTrait
    #: The root mean square by which that fit would move eta, and its factor on the weights.
    eta_shift: _ByTrait
    weight_ratio: _ByTrait
    #: How many have each trait.
    trait_counts: _ByTrait
    #: Whether the called differ so much from the cohort that they need a null of their own.
    needs_refit: Bool[Array, "variants"]


def tallied(null: Null) -> Float[np.ndarray, "vectors people"]:
    """The vectors whose Gram matrix over the called is all that `summary` needs."""
    has_trait = np.ones_like(null.scores)
    has_trait[null.incomplete_traits] = null.has_trait
    rows = [np.ones(null.size), null.padded_covariates, null.scores, null.glm_scores, null.score_sd]
    return np.vstack([*rows, null.glm_weights, has_trait, null.glm_score_variances])


def tallied_count(null: Null) -> int:
    """The number of those vectors."""
    return null.padded_terms + 6 * len(null.scores)


def paired_count(null: Null) -> int:
    """How many of them, from the first, are multiplied in pairs. The rest are only summed."""
    return null.padded_terms + 3 * len(null.scores)


def summary(
    null: Constants,
    products: Float[Array, "variants paired vectors"],
    fitted: Float[Array, "paired vectors"],
    unroll: bool,
) -> Called:
    """Summarize the Gram matrices of the `tallied` vectors.

    `fitted` is the matrix of the people whom the null was fitted to. `unroll` is as for `inverse`.
    """
    # Those people are summarized along with the variants, in the first row.
    products = jnp.concatenate([fitted[None], products])
    # Where each kind of vector lies: z for the covariates, u for the joint scores, e for the GLMs'.
    terms, traits = null.raw_loadings.shape
    edges = np.cumsum([terms, *6 * [traits]]).tolist()
    z, u, e, sd, weights, has_trait, glm_variances = map(slice, [0, *edges], edges)
    size, trait_counts = products[:, 0, 0], products[:, 0, has_trait]

    # Three regressions: on all terms, on the user's fixed covariates, and on all but the
    # adjustments for missing traits.
    lasts = jnp.stack([null.terms, null.n_fixed, null.terms - null.n_missingness])
    used = jnp.arange(terms) <= lasts[:, None]
    grams = products[:, None, z, z] + np.array([1e-9, 0, 1e-9])[:, None, None] * jnp.eye(terms)
    inverses = inverse(restricted(grams, used), unroll) * (used[:, None] & used[:, :, None])
    scores, glm_scores, sd_products = products[:, z, u], products[:, z, e], products[:, sd, sd]
    by_all, explained, by_rest = jnp.unstack(
        jnp.sum(glm_scores[:, None] * product(inverses, glm_scores[:, None]), axis=2), axis=1
    )

    # A pattern is degenerate if a covariate is nearly constant among the called, if they are too
    # few, or if none of them has some trait.
    inflated = ~(jnp.abs(diagonal(inverses[:, 0])) * size[:, None] <= _MOST_INFLATION * null.size)
    weight = products[:, 0, weights]
    degenerate = (inflated & (np.arange(terms) > 0)).any(axis=1) | (size < null.terms + traits + 3)
    degenerate |= ~((trait_counts >= 1) & (weight > 0)).all(axis=1)

    fitted_scores = product(scores.mT, product(inverses[:, 0], scores))
    covariance = per_weight(products[:, u, u] - fitted_scores, sd_products)
    squares = jnp.maximum(diagonal(products[:, e, e]), 1e-100)
    residual = jnp.maximum(squares - explained, 0)
    adjusted = jnp.maximum(squares - by_all, 0)

    # One step of Fisher scoring, with equal weights, tells how far a new fit would move each GLM.
    intercept_shift = glm_scores[:, 0] / weight / null.scale
    eta_shift = jnp.sqrt(jnp.abs(explained) * size[:, None]) / weight / null.scale
    distance = (intercept_shift / _INTERCEPT_SHIFT) ** 2
    distance += (eta_shift**2 - intercept_shift**2) / _SLOPES_SHIFT**2
    differs = (distance * null.rate**2 > 1) | (explained > _MEAN_SCORE**2 * squares)
    # If an adjustment for missing traits predicts a trait among the called, it would remove that
    # trait's signal. A new null makes the two orthogonal again.
    differs |= by_all - by_rest > _MEAN_SCORE**2 / 4 * squares
    ratio = diagonal(covariance) / diagonal(covariance[0])
    differs |= ~((ratio < _VARIANCE_RATIO) & (ratio > 1 / _VARIANCE_RATIO))

    def finite(values: Array) -> Array:
        """A degenerate pattern will get another null, and has the cohort's values until then."""
        return jax.vmap(jnp.where, (0, None, 0))(degenerate[1:], values[0], values[1:])

    return Called(
        inverse=finite(inverses[:, 0]),
        fixed_inverse=finite(inverses[:, 1]),
        scores=finite(scores),
        glm_scores=finite(glm_scores),
        covariance=finite(covariance),
        glm_variance=finite(residual / jnp.maximum(diagonal(sd_products), 1e-100)),
        trait_variance=finite(adjusted / jnp.maximum(products[:, 0, glm_variances], 1e-100)),
        unexplained=finite(residual / squares),
        eta_shift=finite(eta_shift),
        weight_ratio=finite(jnp.exp(jnp.clip(null.weight_slope * intercept_shift, -1, 1))),
        trait_counts=trait_counts[1:],
        needs_refit=((degenerate | differs.any(axis=1)) & (size < null.size - 0.5))[1:],
    )
