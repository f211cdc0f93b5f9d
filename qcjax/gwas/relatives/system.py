"""The covariance of the standardized scores, V = h2 A K A + (1 - h2) I, and solving with it.

A holds the scores' standard deviations, so a person who lacks a trait drops out of that trait's
model. All vectors are kept orthogonal to the covariates, which makes the fit a restricted (REML)
one. Linear systems are solved by conjugate gradients (Hestenes and Stiefel 1952), many at once, so
that one pass over the genotypes advances them all. The vectors stay on the device throughout.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import strips
from qcjax.errors import InputError
from qcjax.gwas.relatives.kinship import Kinship
from qcjax.gwas.relatives.vectors import dots, on_device, padded
from qcjax.runtime.compiled import call
from qcjax.runtime.transfers import to_host

_MOST_PASSES = 500
# A combination of the weighted covariates is taken to vanish if its sum of squares is below this
# share of the largest. That happens to sex, for instance, among the people who have a male trait.
_COLLINEAR = 1e-12


class Weighting(NamedTuple):
    """What each vector of a stack takes from the row of scores that it belongs to."""

    #: The diagonal of A.
    score_sd: Float[Array, "vectors people"]
    #: C, which holds the intercept and the covariates, and the pseudo-inverse of C A A C'.
    terms: Float[Array, "terms people"]
    inverse: Float[Array, "vectors terms terms"]

    def projected(self, vectors: Float[Array, "vectors people"]) -> Float[Array, "vectors people"]:
        """Within a kernel, the residuals on A C', with 0 for people who lack the trait."""
        # The normal equations square the condition number, so they need float64.
        sums = (self.score_sd.astype(float) * vectors) @ self.terms.T
        fitted = jnp.sum(self.inverse * sums[:, None], axis=2) @ self.terms
        residuals = jnp.where(self.score_sd > 0, vectors - self.score_sd * fitted, 0)
        return residuals.astype(vectors.dtype)


def _projected(weighting: Weighting, vectors: Array) -> tuple[Array, Array, Array]:
    vectors = weighting.projected(vectors)
    return vectors, dots(vectors, vectors), jnp.zeros_like(vectors)


def projected(
    weighting: Weighting, vectors: Float[Array, "vectors people"]
) -> tuple[Float[Array, "vectors people"], Float[Array, "vectors"], Float[Array, "vectors people"]]:
    """How an iteration starts: the projected vectors, their squared norms, and a stack of zeros."""
    return call(_projected, weighting, vectors)


class _Iterate(NamedTuple):
    """The state of conjugate gradients."""

    solution: Float[Array, "vectors people"]
    residual: Float[Array, "vectors people"]
    direction: Float[Array, "vectors people"]
    #: The residuals' squared norms.
    squares: Float[Array, "vectors"]


def _conjugate_gradient_step(
    weighting: Weighting,
    state: _Iterate,
    genetic: Float[Array, "vectors people"],
    h2: Float[Array, "vectors"],
    active: Bool[Array, "vectors"],
) -> _Iterate:
    """Advance the `active` systems. `genetic` is A K A times their directions."""

    def ratio(above: Array, below: Array) -> Array:
        return jnp.where(active, above / below, 0).astype(jnp.float32)[:, None]

    image = (1 - h2[:, None]) * state.direction + h2[:, None] * weighting.projected(genetic)
    step_length = ratio(state.squares, dots(state.direction, image))
    residual = state.residual - step_length * image
    squares = dots(residual, residual)
    direction = residual + ratio(squares, state.squares) * state.direction
    return _Iterate(state.solution + step_length * state.direction, residual, direction, squares)


@dataclasses.dataclass(frozen=True)
class System:
    """The matrices V of all rows of scores.

    Its methods take a stack of vectors. For each vector, `rows` says which row of scores it belongs
    to, and `loco_groups` says which LOCO group its kinship omits.
    """

    kinship: Kinship
    #: The diagonals of A. Each has a mean square of 1 among the people who have the trait.
    score_sd: Float[np.ndarray, "rows people"]
    #: As in `Weighting`.
    terms: Float[Array, "padded_terms padded_people"]
    inverses: Float[np.ndarray, "rows terms terms"]

    @staticmethod
    def of(
        kinship: Kinship,
        score_sd: Float[np.ndarray, "rows people"],
        covariates: Float[np.ndarray, "terms people"],
    ) -> "System":
        terms = np.vstack([np.full(kinship.size, kinship.size**-0.5), covariates])
        score_sd = score_sd.astype(np.float32)
        grams = np.array([weighted @ weighted.T for weighted in (terms * sd for sd in score_sd)])
        inverses = np.linalg.pinv(grams, _COLLINEAR, hermitian=True)
        return System(kinship, score_sd, kinship.terms(terms, np.float64), inverses)

    def weighting(self, rows: Int[np.ndarray, "vectors"], height: int) -> Weighting:
        """The weighting of a stack of this height, whose first vectors belong to these rows."""
        inverse = padded(self.inverses[rows], (height, *2 * [len(self.terms)]), float)
        score_sd = self.kinship.stack(self.score_sd[rows], height)
        return Weighting(score_sd, self.terms, on_device(self.kinship.site.devices[0], inverse))

    def genetic(
        self, weighting: Weighting, vectors: Float[Array, "vectors padded_people"]
    ) -> Float[Array, "vectors padded_people"]:
        """A K A times each vector, with nothing omitted from K. It is not yet projected."""
        whole = np.full(len(vectors), self.kinship.whole)
        return self.kinship.times(vectors, whole, weighting.score_sd)

    def solve(
        self,
        heritability: Float[np.ndarray, "rows"],
        vectors: Float[np.ndarray, "vectors people"],
        rows: Int[np.ndarray, "vectors"],
        loco_groups: Int[np.ndarray, "vectors"],
        tolerance: float,
        advance: Callable[[int], None],
    ) -> Float[np.ndarray, "vectors people"]:
        """Overwrite the `vectors` with inv(V) times their residuals on the covariates.

        A vector is done when its residual's norm has fallen to `tolerance` times its own. `advance`
        is told how many more are done.
        """
        height = self.kinship.stack_height(len(vectors))
        for part in strips(len(vectors), height):
            count = len(rows[part])
            solution = self._solve(
                self.weighting(rows[part], height),
                padded(heritability[rows[part]], (height,)),
                self.kinship.stack(vectors[part], height),
                loco_groups[part],
                tolerance,
                advance,
            )
            vectors[part] = to_host(solution)[:count, : self.kinship.size]
        return vectors

    def _solve(
        self,
        weighting: Weighting,
        h2: Float[np.ndarray, "padded_vectors"],
        vectors: Float[Array, "padded_vectors padded_people"],
        loco_groups: Int[np.ndarray, "vectors"],
        tolerance: float,
        advance: Callable[[int], None],
    ) -> Float[Array, "padded_vectors padded_people"]:
        """Conjugate gradients from a start of zero, where the residual is the right-hand side."""
        vectors, squares, zeros = projected(weighting, vectors)
        state = _Iterate(zeros, vectors, vectors, squares)
        enough, unfinished = tolerance**2 * to_host(squares), loco_groups.size
        for _ in range(_MOST_PASSES):
            active = to_host(state.squares) > enough
            before, unfinished = unfinished, int(active.sum())
            advance(before - unfinished)
            if not unfinished:
                return state.solution
            genetic = zeros
            if (wanted := np.flatnonzero(active & (h2 > 0))).size:
                genetic = self.kinship.times(
                    state.direction, loco_groups, weighting.score_sd, wanted
                )
            state = call(_conjugate_gradient_step, weighting, state, genetic, h2, active)
        raise InputError(
            f"The polygenic model did not converge in {_MOST_PASSES} passes. Add the leading "
            "principal components to the covariates, or thin --model-variants."
        )
