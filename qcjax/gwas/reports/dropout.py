"""Telling the user when dropout may bias the effects on a repeated measure.

If people leave a study because of their earlier values, the data are missing at random (Rubin
1976). A likelihood that models the dependence among visits then still gives unbiased effects, and
one that does not model it may not.
"""

import numpy as np
from jaxtyping import Int

from qcjax.design.sample import LongSample
from qcjax.gwas.association.block import Scanner
from qcjax.gwas.association.null.adjustments import residuals
from qcjax.gwas.reports.log import Log

# The association of the trait with the number of visits counts from this many standard errors.
_CLEAR = 3


def _visits_follow_the_trait(scanner: Scanner, visits: Int[np.ndarray, "people"]) -> bool:
    """Whether people's mean residuals, or their trends, are associated with their numbers of
    visits.
    """
    null = scanner.null
    rows = residuals(
        np.vstack([np.log(visits), null.glm_scores / visits]), null.covariates[: null.n_fixed]
    )
    if rows[0].std() < 1e-6:
        return False
    products = rows[0] * rows[1:]
    return bool((products.sum(axis=1) ** 2 > _CLEAR**2 * np.vecdot(products, products)).any())


def _has_random_terms(scanner: Scanner, sample: LongSample) -> bool:
    """Whether the random effects span the level and, if it is tested, the slope."""
    if sample.effects is None:
        return False
    terms = np.vstack([np.ones(sample.y.size), *([] if scanner.trend is None else [scanner.trend])])
    fitted = sample.effects.T @ np.linalg.lstsq(sample.effects.T, terms.T)[0]
    return bool(np.allclose(fitted.T, terms, atol=1e-6 * np.abs(terms).max()))


def log_dropout(scanner: Scanner, log: Log) -> None:
    """Log a caution if visits follow the trait and the null lacks the random effects to cope."""
    sample = scanner.sample
    if not isinstance(sample, LongSample) or _has_random_terms(scanner, sample):
        return
    if not _visits_follow_the_trait(scanner, sample.sizes):
        return
    cause = "The number of visits follows the trait, as when people drop out."
    if scanner.trend is None:
        log(f"{cause} The p-values hold, but the effects may be biased. Give --random 1.")
    else:
        log.warn(
            f"{cause} Without a random level and slope, the effects are then biased, and an effect "
            "on the level can pass for one on the slope. Only the joint LOG10P holds. Give "
            f"--random '1 + {sample.recipe.roles.time or 'TIME'}'."
        )
