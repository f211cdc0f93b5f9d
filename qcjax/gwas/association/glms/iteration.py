"""A variant's effect in one trait's GLM, by Fisher scoring to convergence.

With a rare variant, only the carriers' linear predictors move far from the null model. So only
their rows are evaluated, and a quadratic approximation stands in for everyone else's. A variant is
fitted again on all rows if that approximation could be too coarse. Where the maximum is infinite,
as when no carrier is a case, Firth's estimate takes its place.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qcjax.gwas.association.glms.derivatives import RowDerivatives
from qcjax.gwas.association.glms.glm import Glm
from qcjax.gwas.association.glms.scoring import Quadratic, fisher_scoring
from qcjax.schedules import GLM_SHORT_RUN

#: The error that is allowed in an effect, in standard errors.
TOLERANCE = 0.02
# Variants are fitted together in batches of about this many rows in all, which stay in cache.
_BATCH_ROWS = 2**15
# A fit has converged when the squared length of its step, in standard errors, is below this.
_DECREMENT = 1e-6
# An information that has fallen by this factor marks an infinite maximum, or none.
_FLAT = 1e4
# The columns of a fit's results. The last is the error due to the quadratic, in standard errors.
_EFFECT, _VARIANCE, _DISPERSION, _ERROR = range(4)


class _Variant(NamedTuple):
    #: The rows to evaluate.
    rows: Int[np.ndarray, "rows"]
    #: Their counts of the minor allele, or NaN where the call is missing.
    values: Float[np.ndarray, "rows"]
    firth: bool
    #: What the rows with no call contribute to the null model's quadratic, if it must be removed.
    uncalled: Quadratic | None = None


def _quadratic(glm: Glm, rows: Int[np.ndarray, "rows"], firth: bool) -> Quadratic:
    """The quadratic approximation to these rows' loglikelihood at the null model."""
    basis = glm.basis.take(rows, axis=1)
    score = glm.firth_adjusted[0] if firth else glm.null.score
    gradient = basis @ score[rows]
    basis *= np.sqrt(glm.null.weight[rows])
    return Quadratic(gradient, basis @ basis.T)


def _other_rows(
    glm: Glm,
    variants: list[_Variant],
    rows: Int[np.ndarray, "variants rows"],
    basis: Float[np.ndarray, "variants terms rows"],
) -> Quadratic:
    """The quadratic of each variant's non-carriers: the whole cohort's, less that of its `rows`.

    The `basis` is that of those rows, with zeros for padding.
    """
    count, terms, _ = basis.shape
    score, total = glm.firth_adjusted if variants[0].firth else (glm.null.score, glm.gradient)
    # The variant's own term comes last, and non-carriers have no part in it.
    gradient, information = np.zeros((count, terms + 1)), np.zeros((count, terms + 1, terms + 1))
    gradient[:, :terms] = total - np.matvec(basis, score[rows])
    of_carriers = (basis * glm.null.weight[rows][:, None]) @ basis.mT
    information[:, :terms, :terms] = np.eye(terms) - of_carriers
    for k, variant in enumerate(variants):
        if variant.uncalled:
            gradient[k, :terms] -= variant.uncalled.gradient
            information[k, :terms, :terms] -= variant.uncalled.information
    return Quadratic(gradient, information)


def _fit_batch(
    glm: Glm, variants: list[_Variant], all_rows: bool
) -> Float[np.ndarray, "variants 4"]:
    """Fit variants that agree in `firth`, padded to one length. A failed fit gives NaN."""
    sizes = np.array([len(variant.rows) for variant in variants])
    listed = np.arange(max(sizes.max(), 1)) < sizes[:, None]
    rows, g = np.zeros(listed.shape, np.intp), np.full(listed.shape, np.nan)
    rows[listed] = np.concatenate([variant.rows for variant in variants])
    g[listed] = np.concatenate([variant.values for variant in variants])
    called = ~np.isnan(g)
    g = np.nan_to_num(g)
    terms, eta = len(glm.basis), glm.eta[rows]
    # Dividing by this gives the genotype an information of 1, like the terms of the basis.
    unit = np.sqrt(np.vecdot(glm.null.weight[rows], g * g)) + 1e-150
    x = np.concatenate([glm.basis.take(rows, axis=1), [g / unit[:, None]]]).swapaxes(0, 1)
    others = None if all_rows else _other_rows(glm, variants, rows, x[:, :terms] * listed[:, None])
    # Padding and missing calls get a design of zeros, so they add nothing to the fit.
    x = x * called[:, None]

    def derivatives(fits: np.ndarray, change: np.ndarray) -> RowDerivatives:
        if not change.any():
            chosen = rows[fits]
            return RowDerivatives(*(part[chosen] for part in glm.null))
        return glm.derivatives(eta[fits] + change, rows[fits])

    point, inverse, converged = fisher_scoring(
        derivatives, x, glm.has_log_scale, others, variants[0].firth, _DECREMENT
    )
    variance = inverse[:, -1, -1]

    # The dispersion is the effect's sandwich variance, clustered by person, over the model's.
    dispersion = np.ones(len(x))
    if glm.may_be_overdispersed:
        final = derivatives(np.arange(len(x)), (point[:, None] @ x)[:, 0])
        influence = (inverse[:, -1:] @ x)[:, 0]
        first_rows = np.flatnonzero(np.diff(glm.subjects[rows], axis=1, prepend=-1))
        by_person = np.add.reduceat((influence * final.score).ravel(), first_rows)
        sandwich = np.bincount(first_rows // len(rows[0]), by_person**2)
        dispersion = sandwich / (np.vecdot(influence**2, final.weight) + 1e-300)

    # The quadratic omits a cubic term, whose gradient grows as the square of the covariates' step.
    error = np.zeros(len(x))
    if not all_rows:
        error = glm.nonlinearity.rate * np.sum(point[:, :terms] ** 2, axis=1) / 2
        error *= unit / np.sqrt(np.abs(variance)) / glm.null.weight.sum()
    results = np.stack([point[:, -1] / unit, variance / unit**2, dispersion, error], axis=1)
    return np.where((converged & (variance > 0) & (variance < _FLAT))[:, None], results, np.nan)


def _is_separated(glm: Glm, carriers: Int[np.ndarray, "rows"]) -> bool:
    """Whether all carriers are at one end of the support, as when none is a case."""
    if not glm.family.discrete:
        return False
    y = glm.y[carriers]
    return any((y == end).all() for end in glm.family_of(carriers).support_range())


def _batches(variants: list[_Variant]) -> Iterator[list[int]]:
    """The numbers of the variants that are fitted together.

    A batch is padded to its longest variant, so their numbers of rows should be within a factor of
    sqrt(2). But every step of a batch launches a kernel, so small batches are merged for as long as
    they fit in one short run of rows.
    """

    def kind(k: int) -> tuple[bool, int]:
        return variants[k].firth, (len(variants[k].rows) ** 2).bit_length()

    groups: list[list[int]] = []
    for (firth, _), run in itertools.groupby(sorted(range(len(variants)), key=kind), kind):
        alike = list(run)
        longest = max(len(variants[k].rows) for k in alike)
        mergeable = groups and variants[groups[-1][0]].firth == firth
        if mergeable and (len(groups[-1]) + len(alike)) * longest <= GLM_SHORT_RUN:
            groups[-1] += alike
        else:
            groups.append(alike)
    for group in groups:
        size = max(_BATCH_ROWS // (len(variants[group[0]].rows) + 1), 1)
        for start in range(0, len(group), size):
            yield group[start : start + size]


def _fit(glm: Glm, variants: list[_Variant], all_rows: bool) -> Float[np.ndarray, "variants 4"]:
    results = np.empty((len(variants), 4))
    for batch in _batches(variants):
        results[batch] = _fit_batch(glm, [variants[k] for k in batch], all_rows)
    return results


def iterated_effects(
    glm: Glm,
    genotypes: Float[np.ndarray, "variants people"],
    major: Int[np.ndarray, "variants"],
    strict: Bool[np.ndarray, "variants"],
) -> Float[np.ndarray, "variants 3"]:
    """Each variant's effect, its variance under the model, and the sandwich variance over that.

    `major` is each variant's commoner homozygote, 0 or 2. Unless a variant is `strict`, and if it
    is rare, its missing calls may be counted as that homozygote.
    """
    if not np.array_equal(glm.subjects, np.arange(genotypes.shape[1])):
        genotypes = genotypes.take(glm.subjects, axis=1)

    def minor_alleles(k: int, rows: np.ndarray) -> np.ndarray:
        g = genotypes[k, rows]
        counts = np.where(g >= 0, np.abs(g - major[k]), np.nan)
        return counts if glm.trend is None else counts * glm.trend[rows]

    rare, separated = {}, np.zeros(len(genotypes), bool)
    for k, g in enumerate(genotypes):
        called = g >= 0
        carriers = np.flatnonzero((g != int(major[k])) & called)
        separated[k] = firth = _is_separated(glm, carriers)
        if carriers.size < np.count_nonzero(called) / 2:
            exact = strict[k] or glm.subset_nonlinearity
            uncalled = _quadratic(glm, np.flatnonzero(~called), firth) if exact else None
            rare[k] = _Variant(carriers, minor_alleles(k, carriers), firth, uncalled)

    results, everyone = np.full((len(genotypes), 4), np.nan), np.arange(glm.y.size)
    with np.errstate(all="ignore"):
        results[list(rare)] = _fit(glm, list(rare.values()), all_rows=False)
        # What is left is fitted on all rows: by maximum likelihood, and failing that by Firth's.
        for firth in (False, True):
            left = np.flatnonzero(~(results[:, _ERROR] < TOLERANCE) & (firth | ~separated))
            variants = [
                _Variant(everyone, minor_alleles(k, everyone), firth) for k in left.tolist()
            ]
            results[left] = _fit(glm, variants, all_rows=True)
    if glm.family.link == "identity":
        # At the edge of the mean's range the information is infinite, and no guide to the error.
        results[separated, _VARIANCE] = np.inf
    # The fits counted the minor allele, which is the other allele if the major homozygote is 2.
    results[:, _EFFECT] *= 1 - major
    return results[:, [_EFFECT, _VARIANCE, _DISPERSION]]
