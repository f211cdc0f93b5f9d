"""The covariates that a genotype is adjusted for in the score test.

They are the user's covariates, each person's means of those that vary over visits, the pattern of
missing traits or the number of visits, and any clearly needed nonlinear terms in these. Each row of
an array here is one variable, with a value for each person.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qcjax.design.sample import LongSample, Sample

# The z-score from which a nonlinear term is added, or missingness is taken to depend on a trait.
_CLEAR_Z = 2.5
# At most one nonlinear term is added for this many people.
_PEOPLE_PER_TERM = 100

_Variables = Float[np.ndarray, "variables people"]
_Basis = Float[np.ndarray, "terms people"]


def orthonormal(rows: _Variables) -> _Basis:
    """An orthonormal basis for the span of the centred rows."""
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    rows = (rows - rows.mean(axis=1, keepdims=True)) / np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])).T @ rows


def residuals(rows: _Variables, basis: _Basis) -> _Variables:
    """The residuals of each row's regression on a constant and a centred, orthonormal basis."""
    return rows - rows.mean(axis=1, keepdims=True) - rows @ basis.T @ basis


def extended(basis: _Basis, rows: _Variables) -> Float[np.ndarray, "more_terms people"]:
    """The orthonormal `basis`, followed by a basis for what the rows add to its span."""
    left = residuals(rows, basis)
    return np.vstack(
        [basis, orthonormal(left[np.vecdot(left, left) > 1e-10 * np.vecdot(rows, rows)])]
    )


def _person_covariates(sample: Sample) -> tuple[_Variables, _Variables]:
    """The covariates that are fixed within each person, and each person's means of the others."""
    design = np.linalg.inv(sample.recipe.transform).T @ sample.basis
    design -= design.mean(axis=1, keepdims=True)
    sizes = design.std(axis=1)
    varies = sizes > 1e-9 * np.linalg.norm(np.linalg.inv(sample.recipe.transform), axis=0)
    design = design[varies] / sizes[varies, None]
    if not isinstance(sample, LongSample):
        return design, design[:0]
    numbers = sample.group_numbers()
    sums = np.array([np.bincount(numbers, row) for row in design]).reshape(-1, sample.sizes.size)
    means = sums / sample.sizes
    fixed = np.abs(design - means[:, numbers]).max(axis=1) < 1e-6
    # A mean that is the same for everyone, like the mean time in a balanced study, differs only by
    # rounding errors, and those must not become a covariate.
    differs = means.std(axis=1) > 1e-9
    return means[fixed & differs], means[~fixed & differs]


def _is_predicted(row: Float[np.ndarray, "people"], traits: _Variables, basis: _Basis) -> bool:
    """Whether the traits clearly predict the row, after both are adjusted for the basis."""
    left = residuals(row[None], basis)[0]
    loadings = orthonormal(residuals(traits, basis)) @ left
    varies = left @ left > 1e-10 * (row @ row)
    return bool(varies and (loadings**2 * row.size > _CLEAR_Z**2 * (left @ left)).any())


def _with_nonlinear_terms(
    covariates: _Basis, rows: _Variables, scores: Float[np.ndarray, "traits people"]
) -> Float[np.ndarray, "more_terms people"]:
    """The `covariates`, and the squares, cubes and absolute values of `rows` that predict a score.

    If the trait's model is wrong, its scores are a nonlinear function of the covariates. So is an
    allele's frequency of the ancestry components. After a linear adjustment alone, the two would be
    correlated, which would look like an association. Terms are chosen by forward selection.
    """
    people = scores.shape[1]
    rows = rows[[len(np.unique(row)) > 2 for row in rows]]
    z = np.clip((rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True), -4, 4)
    candidates = residuals(np.vstack([z * z, z * z * z, np.abs(z)]), covariates)
    scores = residuals(scores, covariates)
    for _ in range(min(len(candidates), people // _PEOPLE_PER_TERM)):
        unused = np.vecdot(candidates, candidates) > 1e-6 * people
        variances = candidates**2 @ scores.T**2 + 1e-300
        chisq = unused[:, None] * (candidates @ scores.T) ** 2 / variances
        if not chisq.max() > _CLEAR_Z**2:
            break
        term = candidates[None, chisq.max(axis=1).argmax()]
        term = term / np.linalg.norm(term)
        scores, candidates = residuals(scores, term), residuals(candidates, term)
        covariates = np.vstack([covariates, term])
    return covariates


def with_missingness(
    basis: _Basis,
    missingness: _Variables,
    traits: _Variables,
    among: Bool[np.ndarray, "people"] | slice = slice(None),
) -> Float[np.ndarray, "more_terms people"]:
    """The orthonormal `basis`, then the part of the `missingness` that the `traits` do not predict.

    The prediction is by least squares `among` some people, and holds for those alone. Among people
    whose missingness is constant, its residual from a wider regression is a multiple of the traits.
    """
    if not len(missingness):
        return basis
    constant = np.full(basis.shape[1], basis.shape[1] ** -0.5)
    predictors = np.vstack([constant, extended(basis, traits)])
    slopes = np.linalg.lstsq(predictors[:, among].T, missingness[:, among].T, rcond=1e-8)[0]
    left = missingness - slopes.T @ predictors
    return extended(basis, left[left.std(axis=1) > 1e-6 * missingness.std(axis=1) + 1e-12])


class Adjustments(NamedTuple):
    """An orthonormal basis of what genotypes are adjusted for, and what its rows are."""

    basis: _Basis
    #: How many of its first rows span the user's covariates that are fixed within a person.
    n_fixed: int
    #: How many of its last rows come from missingness that depends on the traits.
    n_missingness: int
    #: The traits' scores to which those last rows are kept orthogonal.
    protected_scores: _Variables


def adjustments(
    sample: Sample, scores: Float[np.ndarray, "traits people"], glm_scores: _Variables
) -> Adjustments:
    """What genotypes are adjusted for.

    The basis includes which traits a person lacks, or their number of visits, in case genotypes are
    associated with that. But missingness may depend on a trait, as when only cases are measured,
    and adjusting for it would then remove that trait's signal. So the part of it that the
    `glm_scores` predict is left out.
    """
    fixed, means = _person_covariates(sample)
    fixed_basis = orthonormal(fixed)
    # Each row of `missingness` has its own set of scores that might predict it.
    if isinstance(sample, LongSample):
        missingness = np.log(sample.sizes)[None]
        predictors = [np.vstack([glm_scores, glm_scores / sample.sizes])]
    else:
        missingness = 1.0 * np.isnan(sample.y)
        predictors = [np.delete(glm_scores, j, axis=0) for j in range(len(glm_scores))]
    unrelated, trait_dependent = [], []
    for row, traits in zip(missingness, predictors, strict=True):
        if not _is_predicted(row, traits, fixed_basis):
            unrelated.append(row)
            continue
        # When people drop out, their mean time is one more measure of how many visits they had.
        alike = np.array([abs(np.corrcoef(mean, row)[0, 1]) > 0.5 for mean in means], bool)
        trait_dependent += [row, *means[alike]]
        means = means[~alike]
    further = np.vstack([means, *unrelated])
    basis = extended(fixed_basis, further)
    basis = _with_nonlinear_terms(basis, np.vstack([fixed, further]), scores)
    # The trait-dependent rows come last, since a nonlinear term in one could mimic its trait.
    # Each is made orthogonal to every trait. Otherwise two together could span a trait, as the
    # missingness of two subtypes of a disease does.
    if not trait_dependent:
        return Adjustments(basis, len(fixed_basis), 0, basis[:0])
    protected = extended(basis, np.vstack([glm_scores, *predictors]))[len(basis) :]
    whole = with_missingness(basis, np.vstack(trait_dependent), protected)
    return Adjustments(whole, len(fixed_basis), len(whole) - len(basis), protected)
