"""The GLM with a variant in it, fitted to convergence.

Only a rare variant's carriers move far from the null, so a parabola stands in for the others.
"""

import itertools
from typing import NamedTuple

import numpy as np

from qcjax.gwas.association.glms.glm import Glm
from qcjax.gwas.association.glms.scoring import Parabola, Working, climb

#: The error that is allowed in an effect, in standard errors.
TOLERANCE = 0.02
_CELLS, _DECREMENT = 2**15, 1e-6
# An information that has fallen by this factor marks an infinite maximum, or none.
_FLAT = 1e4


class _Variant(NamedTuple):
    #: The rows to fit, and their minor alleles: NaN if uncalled.
    rows: np.ndarray
    values: np.ndarray
    firth: bool
    #: What the uncalled rows add to the null's parabola.
    uncalled: Parabola | None = None


def _parabola(glm: Glm, rows: np.ndarray, firth: bool) -> Parabola:
    basis, score = glm.basis.take(rows, axis=1), glm.adjusted[0] if firth else glm.null.score
    gradient = basis @ score[rows]
    basis *= np.sqrt(glm.null.weight[rows])
    return Parabola(gradient, basis @ basis.T)


def _batch(glm: Glm, variants: list[_Variant], whole: bool) -> np.ndarray:
    """The columns of `iterate`, and the error from the parabola."""
    lists, values = [each.rows for each in variants], [each.values for each in variants]
    firth = variants[0].firth
    sizes = np.array([len(each) for each in lists])
    listed = np.arange(max(sizes.max(), 1)) < sizes[:, None]
    rows, g = np.zeros(listed.shape, np.intp), np.full(listed.shape, np.nan)
    rows[listed], g[listed] = np.concatenate(lists), np.concatenate(values)
    live, g = ~np.isnan(g), np.nan_to_num(g)
    null, terms, eta = glm.null, len(glm.basis), glm.eta[rows]
    unit = np.sqrt(np.vecdot(null.weight[rows], g * g)) + 1e-150
    x = np.concatenate([glm.basis.take(rows, axis=1), [g / unit[:, None]]]).swapaxes(0, 1)
    rest = None
    if not whole:
        score, total = glm.adjusted if firth else (null.score, glm.gradient)
        own = x[:, :terms] * listed[:, None]
        rest = Parabola(np.zeros((len(x), terms + 1)), np.zeros((len(x), terms + 1, terms + 1)))
        rest.gradient[:, :terms] = total - np.matvec(own, score[rows])
        inside = (own * null.weight[rows][:, None]) @ own.mT
        rest.information[:, :terms, :terms] = np.eye(terms) - inside
        for k, each in enumerate(variants):
            if each.uncalled:
                rest.gradient[k, :terms] -= each.uncalled.gradient
                rest.information[k, :terms, :terms] -= each.uncalled.information
    # Rows of zeros add nothing, and stay at the null.
    x = x * live[:, None]

    def working(at: np.ndarray, shift: np.ndarray) -> Working:
        return glm.working(eta[at] + shift, rows[at])

    point, inverse, converged = climb(working, x, glm.has_log_scale, rest, firth, _DECREMENT)
    variance = inverse[:, -1, -1]
    score, weight, _ = working(np.arange(len(x)), (point[:, None] @ x)[:, 0])
    influence = (inverse[:, -1:] @ x)[:, 0]
    first = np.diff(glm.subjects[rows], axis=1, prepend=-1).ravel() != 0
    summed = np.add.reduceat((influence * score).ravel(), np.flatnonzero(first))
    observed = np.bincount(np.flatnonzero(first) // len(rows[0]), summed**2)
    dispersion = observed / (np.vecdot(influence**2, weight) + 1e-300)
    error = (not whole) * glm.shape.bend * np.sum(point[:, :terms] ** 2, axis=1) / 2
    error *= unit / np.sqrt(np.abs(variance)) / null.weight.sum()
    found = np.stack([point[:, -1] / unit, variance / unit**2, dispersion, error], axis=1)
    return np.where((converged & (variance > 0) & (variance < _FLAT))[:, None], found, np.nan)


def _on_the_edge(glm: Glm, carriers: np.ndarray) -> bool:
    """Whether no carrier is a case, say, or all are."""
    if not glm.family.discrete:
        return False
    y = glm.y[carriers]
    return any((y == end).all() for end in glm.family_of(carriers).support_range())


def _fit(glm: Glm, variants: list[_Variant], whole: bool) -> np.ndarray:
    def kind(k: int) -> tuple[bool, int]:
        return variants[k].firth, (len(variants[k].rows) ** 2).bit_length()

    found = np.empty((len(variants), 4))
    for _, run in itertools.groupby(sorted(range(len(variants)), key=kind), kind):
        alike = list(run)
        size = max(_CELLS // (len(variants[alike[0]].rows) + 1), 1)
        for start in range(0, len(alike), size):
            some = alike[start : start + size]
            found[some] = _batch(glm, [variants[k] for k in some], whole)
    return found


def iterate(glm: Glm, genotypes: np.ndarray, major: np.ndarray, strict: np.ndarray) -> np.ndarray:
    """Rows of the effect, its variance under the model, and the dispersion that is seen.

    `major` is each variant's commoner homozygote, 0 or 2. Unless `strict`, a rare variant's
    missing calls may count as that.
    """
    if not np.array_equal(glm.subjects, np.arange(genotypes.shape[1])):
        genotypes = genotypes.take(glm.subjects, axis=1)

    def minor(k: int, rows: np.ndarray) -> np.ndarray:
        g = genotypes[k, rows]
        counts = np.where(g >= 0, np.abs(g - major[k]), np.nan)
        return counts if glm.trend is None else counts * glm.trend[rows]

    few, firth = {}, np.zeros(len(genotypes), bool)
    found, everyone = np.full((len(genotypes), 4), np.nan), np.arange(glm.y.size)
    for k, g in enumerate(genotypes):
        known = g >= 0
        rows = np.flatnonzero((g != int(major[k])) & known)
        firth[k] = edge = _on_the_edge(glm, rows)
        if rows.size < np.count_nonzero(known) / 2:
            exact = strict[k] or glm.borrowed
            uncalled = _parabola(glm, np.flatnonzero(~known), edge) if exact else None
            few[k] = _Variant(rows, minor(k, rows), edge, uncalled)

    with np.errstate(all="ignore"):
        found[list(few)] = _fit(glm, list(few.values()), False)
        for adjusted in (False, True):
            left = np.flatnonzero(~(found[:, 3] < TOLERANCE) & (adjusted | ~firth))
            whole = [_Variant(everyone, minor(k, everyone), adjusted) for k in left.tolist()]
            found[left] = _fit(glm, whole, True)
    if glm.family.link == "identity":
        # At the edge of the mean's range the information is infinite, and no guide to the error.
        found[firth, 1] = np.inf
    found[:, 0] *= 1 - major
    return found[:, :3]
