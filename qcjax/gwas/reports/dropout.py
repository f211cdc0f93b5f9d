"""Telling the user when dropout biases the effects on a repeated measure."""

import numpy as np

from qcjax.design.sample import LongSample
from qcjax.gwas.association.block import Scanner
from qcjax.gwas.association.null.adjustments import residuals
from qcjax.gwas.reports.log import Log

# The tie between the trait and the number of visits counts as clear from this many standard errors.
_CLEAR = 3


def _visits_follow_the_trait(scanner: Scanner, visits: np.ndarray) -> bool:
    """Whether a person's mean residual, or their trend, goes with their number of visits."""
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
    """Only a likelihood that holds the visits' whole dependence corrects for dropout."""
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
