"""The covariance of the standardized scores, V = h2 A K A + (1 - h2) I, and solving with it.

A holds the scores' standard deviations, so a person who lacks a trait drops out of that trait's
model. All vectors are kept orthogonal to the covariates, which makes the fit a restricted (REML)
one. Linear systems are solved by conjugate gradients (Hestenes and Stiefel 1952), many at once, so
that one pass over the genotypes advances them all.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from qcjax.arrays import strips
from qcjax.errors import InputError
from qcjax.gwas.relatives.kinship import Kinship
from qcjax.schedules import POLYGENIC_SOLVER_CELLS

_MOST_PASSES = 500


@dataclasses.dataclass(frozen=True)
class System:
    """The matrices V of all rows of scores.

    Its methods take a stack of vectors. For each vector, `rows` says which row of scores it belongs
    to, and `loco_groups` says which LOCO group its kinship omits.
    """

    kinship: Kinship
    #: The diagonals of A. Each has a mean square of 1 among the people who have the trait.
    score_sd: Float[np.ndarray, "rows people"]
    #: For each row, an orthonormal basis for A times the intercept and the covariates.
    bases: list[Float[np.ndarray, "terms people"]]

    @staticmethod
    def of(
        kinship: Kinship,
        score_sd: Float[np.ndarray, "rows people"],
        covariates: Float[np.ndarray, "terms people"],
    ) -> "System":
        intercept = np.full(kinship.size, kinship.size**-0.5)
        terms = np.vstack([intercept, covariates])
        bases = []
        for sd in score_sd:
            _, sizes, basis = np.linalg.svd(terms * sd, full_matrices=False)
            bases.append(basis[sizes > 1e-6 * sizes[0]].astype(np.float32))
        return System(kinship, score_sd.astype(np.float32), bases)

    def projected(
        self, vectors: Float[np.ndarray, "vectors people"], rows: Int[np.ndarray, "vectors"]
    ) -> Float[np.ndarray, "vectors people"]:
        """The vectors' residuals on the covariates, with 0 for people who lack the trait."""
        vectors = np.where((self.score_sd > 0)[rows], vectors, 0).astype(np.float32, copy=False)
        for row in np.unique(rows):
            own, basis = vectors[rows == row], self.bases[row]
            vectors[rows == row] = own - own @ basis.T @ basis
        return vectors

    def genetic(
        self,
        vectors: Float[np.ndarray, "vectors people"],
        rows: Int[np.ndarray, "vectors"],
        loco_groups: Int[np.ndarray, "vectors"],
    ) -> Float[np.ndarray, "vectors people"]:
        """A K A times each vector, projected off the covariates."""
        score_sd = self.score_sd[rows]
        return self.projected(score_sd * self.kinship.times(score_sd * vectors, loco_groups), rows)

    def solve(
        self,
        heritability: Float[np.ndarray, "rows"],
        vectors: Float[np.ndarray, "vectors people"],
        rows: Int[np.ndarray, "vectors"],
        loco_groups: Int[np.ndarray, "vectors"],
        tolerance: float,
        advance: Callable[[int], None],
    ) -> Float[np.ndarray, "vectors people"]:
        """Overwrite the `vectors`, which must be projected already, with inv(V) times them.

        A vector is done when its residual's norm has fallen to `tolerance` times its own. `advance`
        is told how many more are done.
        """
        batches = -(-vectors.size // POLYGENIC_SOLVER_CELLS)
        for part in strips(len(vectors), -(-len(vectors) // batches)):
            h2 = heritability[rows[part], None].astype(np.float32)
            vectors[part] = self._solve(
                h2, vectors[part], rows[part], loco_groups[part], tolerance, advance
            )
        return vectors

    def _solve(
        self,
        h2: Float[np.ndarray, "vectors 1"],
        residual: Float[np.ndarray, "vectors people"],
        rows: Int[np.ndarray, "vectors"],
        loco_groups: Int[np.ndarray, "vectors"],
        tolerance: float,
        advance: Callable[[int], None],
    ) -> Float[np.ndarray, "vectors people"]:
        """Conjugate gradients from a start of zero, where the residual is the right-hand side."""
        solution, direction = np.zeros_like(residual), residual.copy()
        squares = np.vecdot(residual, residual)
        enough = tolerance**2 * squares
        # The systems that have not converged. The others leave the working arrays.
        active = np.arange(len(residual))
        for _ in range(_MOST_PASSES):
            unfinished = squares > enough[active]
            advance(int(np.sum(~unfinished)))
            if not unfinished.all():
                active, residual, direction, squares = (
                    a[unfinished] for a in (active, residual, direction, squares)
                )
            if not active.size:
                return solution
            image = (1 - h2[active]) * direction
            if h2[active].any():
                image += h2[active] * self.genetic(direction, rows[active], loco_groups[active])
            step_length = (squares / np.vecdot(direction, image))[:, None]
            solution[active] += step_length * direction
            residual -= step_length * image
            before, squares = squares, np.vecdot(residual, residual)
            direction *= (squares / before)[:, None]
            direction += residual
        raise InputError(
            f"The polygenic model did not converge in {_MOST_PASSES} passes. Add the leading "
            "principal components to the covariates, or thin --model-variants."
        )
