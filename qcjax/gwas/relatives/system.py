"""The covariance of standardized scores, V = h2 A K A + (1 - h2) I, and solving with it.

A holds the scores' spreads, so a person who lacks a trait drops out. All vectors are kept
orthogonal to the covariates, which makes the fit a restricted one.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from qcjax.arrays import strips
from qcjax.errors import InputError
from qcjax.gwas.relatives.kinship import Kinship

_MOST_PASSES = 500
# The solver holds about ten arrays of this many cells.
_CELLS = 2**25


@dataclasses.dataclass(frozen=True)
class System:
    """Each vector belongs to one of the `rows` of scores, and leaves out a LOCO group."""

    kinship: Kinship
    #: (rows, samples), with a mean square of 1 among those who have the trait.
    spreads: np.ndarray
    #: For each row, an orthonormal basis of the covariates times its spreads.
    bases: list[np.ndarray]

    @staticmethod
    def of(kinship: Kinship, spreads: np.ndarray, covariates: np.ndarray) -> "System":
        terms, bases = np.vstack([np.full(kinship.size, kinship.size**-0.5), covariates]), []
        for spread in spreads:
            _, sizes, basis = np.linalg.svd(terms * spread, full_matrices=False)
            bases.append(basis[sizes > 1e-6 * sizes[0]].astype(np.float32))
        return System(kinship, spreads.astype(np.float32), bases)

    def projected(self, vectors: np.ndarray, rows: np.ndarray) -> np.ndarray:
        vectors = np.where((self.spreads > 0)[rows], vectors, 0).astype(np.float32, copy=False)
        for row in np.unique(rows):
            own, basis = vectors[rows == row], self.bases[row]
            vectors[rows == row] = own - own @ basis.T @ basis
        return vectors

    def genetic(self, vectors: np.ndarray, rows: np.ndarray, loco_groups: np.ndarray) -> np.ndarray:
        """A K A times each vector."""
        spreads = self.spreads[rows]
        return self.projected(spreads * self.kinship.times(spreads * vectors, loco_groups), rows)

    def solve(
        self,
        heritability: np.ndarray,
        vectors: np.ndarray,
        rows: np.ndarray,
        loco_groups: np.ndarray,
        tolerance: float,
        advance: Callable[[int], None],
    ) -> np.ndarray:
        """Overwrites projected vectors with inv(V) times them, by conjugate gradients."""
        batches = -(-vectors.size // _CELLS)
        for part in strips(len(vectors), -(-len(vectors) // batches)):
            h2 = heritability[rows[part], None].astype(np.float32)
            vectors[part] = self._solve(
                h2, vectors[part], rows[part], loco_groups[part], tolerance, advance
            )
        return vectors

    def _solve(
        self,
        h2: np.ndarray,
        residual: np.ndarray,
        rows: np.ndarray,
        loco_groups: np.ndarray,
        tolerance: float,
        advance: Callable[[int], None],
    ) -> np.ndarray:
        solution, direction = np.zeros_like(residual), residual.copy()
        squares = np.vecdot(residual, residual)
        enough, at = tolerance**2 * squares, np.arange(len(residual))
        for _ in range(_MOST_PASSES):
            going = squares > enough[at]
            advance(int(np.sum(~going)))
            if not going.all():
                at, residual, direction, squares = (
                    a[going] for a in (at, residual, direction, squares)
                )
            if not at.size:
                return solution
            image = (1 - h2[at]) * direction
            if h2[at].any():
                image += h2[at] * self.genetic(direction, rows[at], loco_groups[at])
            length = (squares / np.vecdot(direction, image))[:, None]
            solution[at] += length * direction
            residual -= length * image
            before, squares = squares, np.vecdot(residual, residual)
            direction *= (squares / before)[:, None]
            direction += residual
        raise InputError(
            f"The polygenic model did not converge in {_MOST_PASSES} passes. Add the leading "
            "principal components to the covariates, or thin --model-variants."
        )
