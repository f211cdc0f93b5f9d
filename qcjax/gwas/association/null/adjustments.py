"""What a genotype is adjusted for. Rows run over subjects."""

import numpy as np

from qcjax.design.sample import LongSample, Sample

# A curve counts as clear from this many standard errors, and so does a tie to another trait.
_CLEAR = 2.5


def orthonormal(rows: np.ndarray) -> np.ndarray:
    """A basis of what the rows add to a constant."""
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    rows = (rows - rows.mean(axis=1, keepdims=True)) / np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])).T @ rows


def residuals(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return rows - rows.mean(axis=1, keepdims=True) - rows @ basis.T @ basis


def extended(basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The orthonormal `basis`, then what the rows add to it."""
    left = residuals(rows, basis)
    return np.vstack(
        [basis, orthonormal(left[np.vecdot(left, left) > 1e-10 * np.vecdot(rows, rows)])]
    )


def _design(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The covariates that are fixed for each subject, and the subjects' means of the others."""
    design = np.linalg.inv(sample.recipe.transform).T @ sample.basis
    design -= design.mean(axis=1, keepdims=True)
    sizes = design.std(axis=1)
    varies = sizes > 1e-9 * np.linalg.norm(np.linalg.inv(sample.recipe.transform), axis=0)
    design = design[varies] / sizes[varies, None]
    if not isinstance(sample, LongSample):
        return design, design[:0]
    numbers = sample.group_numbers()
    means = (
        np.array([np.bincount(numbers, row) for row in design]).reshape(-1, sample.sizes.size)
        / sample.sizes
    )
    fixed = np.abs(design - means[:, numbers]).max(axis=1) < 1e-6
    # Rounding must not make a covariate of one that is the same for all, like the mean time.
    differs = means.std(axis=1) > 1e-9
    return means[fixed & differs], means[~fixed & differs]


def _follows(row: np.ndarray, traits: np.ndarray, basis: np.ndarray) -> bool:
    """Whether the traits clearly predict the row, beyond the basis."""
    left = residuals(row[None], basis)[0]
    loadings = orthonormal(residuals(traits, basis)) @ left
    varies = left @ left > 1e-10 * (row @ row)
    return bool(varies and (loadings**2 * row.size > _CLEAR**2 * (left @ left)).any())


def _with_curves(covariates: np.ndarray, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The orthonormal `covariates`, and any clear curve that the scores trace against `rows`.

    Off the model they do trace curves, and so do allele frequencies against ancestry. A linear
    adjustment alone would take the match for an association.
    """
    rows = rows[[len(np.unique(row)) > 2 for row in rows]]
    z = np.clip((rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True), -4, 4)
    curves = residuals(np.vstack([z * z, z * z * z, np.abs(z)]), covariates)
    scores = residuals(scores, covariates)
    for _ in range(min(len(curves), scores.shape[1] // 100)):
        fresh = np.vecdot(curves, curves) > 1e-6 * scores.shape[1]
        evidence = fresh[:, None] * (curves @ scores.T) ** 2 / (curves**2 @ scores.T**2 + 1e-300)
        if not evidence.max() > _CLEAR**2:
            break
        curve = curves[None, evidence.max(axis=1).argmax()]
        curve = curve / np.linalg.norm(curve)
        scores, curves = residuals(scores, curve), residuals(curves, curve)
        covariates = np.vstack([covariates, curve])
    return covariates


def adjustments(sample: Sample, scores: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, int]:
    """An orthonormal basis, and how many of its first rows span the subjects' fixed covariates.

    It holds which responses a subject has, in case genotypes go with that. But where that follows
    from a trait, as when only cases are measured, adjusting for it would remove the trait's signal.
    So the part that the GLMs' scores, `own`, predict is left in the genotype.
    """
    fixed, means = _design(sample)
    plain = orthonormal(fixed)
    if isinstance(sample, LongSample):
        presence, causes = np.log(sample.sizes)[None], [np.vstack([own, own / sample.sizes])]
    else:
        presence = 1.0 * np.isnan(sample.y)
        causes = [np.delete(own, j, axis=0) for j in range(len(own))]
    free, tied = [], []
    for row, traits in zip(presence, causes, strict=True):
        if not _follows(row, traits, plain):
            free.append(row)
            continue
        # When people drop out, their mean time is one more measure of how many visits they had.
        alike = np.array([abs(np.corrcoef(mean, row)[0, 1]) > 0.5 for mean in means], bool)
        tied += [row, *means[alike]]
        means = means[~alike]
    loose = np.vstack([means, *free])
    basis = _with_curves(extended(plain, loose), np.vstack([fixed, loose]), scores)
    # These come last: beside them, a curve could stand in for the trait that they follow.
    # Each is kept apart from every trait, or two together could span one, as with subtypes.
    every = np.vstack([own, *causes])
    apart = [residuals(row[None], extended(basis, every)) for row in tied]
    apart = [row for row in apart if row.std() > 1e-6]
    return extended(basis, np.vstack([basis[:0], *apart])), len(plain)
