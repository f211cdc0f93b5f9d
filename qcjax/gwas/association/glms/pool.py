"""The rows of many small GLMs, laid end to end in arrays of one shape.

One variant has ten carriers and the next has ten thousand, and JAX compiles for each shape.
So the rows are pooled. A pool is cut into runs of equal length, and each fit takes as many whole
runs as it needs. Sums are taken within runs and then over a fit's runs, so a fit's result does not
depend on which others share its pool.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray
from qcjax.runtime.hardware import Hardware
from qcjax.schedules import (
    GLM_POOL_GROWTH,
    GLM_POOL_ROWS,
    GLM_POOL_RUNS,
    GLM_ROWS_PER_VARIANT,
    GLM_RUN_ROWS,
    GLM_TERM_MULTIPLE,
    TERM_MULTIPLE,
)


def padded_rows(rows: int) -> int:
    """Round up to a power of two, or to one and a half times that, so that shapes are few."""
    power = 1 << (max(rows, GLM_POOL_ROWS) - 1).bit_length()
    return power * 3 // 4 if GLM_POOL_ROWS < rows <= power * 3 // 4 else power


def padded_terms(terms: int) -> int:
    """The columns of a design that has this many covariates. The last is kept for a variant."""
    return max((terms // GLM_TERM_MULTIPLE + 1) * GLM_TERM_MULTIPLE, TERM_MULTIPLE)


class Layout(NamedTuple):
    """The shape of a pool."""

    runs: int
    #: The rows in each run.
    length: int
    #: The most fits that it holds. Each costs an inversion at every step, even if it is unused.
    fits: int

    @staticmethod
    def holding(rows: int, terms: int, fits: int = 1) -> "Layout":
        """The smallest layout with room for this many rows, given the number of covariates."""
        size, (shortest, longest) = padded_rows(rows), GLM_RUN_ROWS
        # The smallest pool has one shape for all uses, so a small cohort compiles a single kernel.
        fits = size if size == GLM_POOL_ROWS else fits
        wanted = longest if fits == 1 else min(max(size // GLM_POOL_RUNS, shortest), longest)
        # Each run yields an information matrix, which should be smaller than the run's design.
        wanted = max(wanted, 2 * padded_terms(terms))
        length = 1 << (wanted - 1).bit_length()
        runs = -(-size // length)
        return Layout(runs, length, min(fits, -(-runs // 4)))

    @staticmethod
    def choices(hardware: Hardware, rows: int, terms: int, variants: int) -> list["Layout"]:
        """The layouts for a GLM of this many `rows`, from the smallest to one that holds them all.

        The first suits the device, and serves most variants. The others hold one variant each.
        """
        # The design takes a small part of a tile, since every step costs as much as in a full pool.
        room = min(hardware.tile_cells // (16 * padded_terms(terms)), GLM_POOL_GROWTH * rows)
        # Even on a CPU a large batch gets a larger pool, lest launches take most of its time.
        room = max(room, min(GLM_ROWS_PER_VARIANT * variants, rows))
        layouts = [Layout.holding(room, terms, variants)]
        while layouts[-1].rows < rows:
            larger = GLM_POOL_GROWTH * layouts[-1].rows
            layouts.append(Layout.holding(larger if 2 * larger <= rows else rows, terms))
        return layouts

    @property
    def rows(self) -> int:
        return self.runs * self.length

    def runs_for(self, rows: Int[np.ndarray, "fits"]) -> Int[np.ndarray, "fits"]:
        return np.maximum(-(-rows // self.length), 1)

    def shared_out(
        self, fits: Int[np.ndarray, "chosen"], rows: Int[np.ndarray, "fits"]
    ) -> Iterator[Int[np.ndarray, "pooled"]]:
        """Divide the numbers of some `fits` among pools, given how many rows every fit has.

        A pool steps until its slowest fit is done. Fits of like size need like numbers of steps, so
        they go together.
        """
        fits = fits[np.argsort(rows[fits], kind="stable")]
        while fits.size:
            ends = np.cumsum(self.runs_for(rows[fits[: self.fits]]))
            pooled, fits = np.split(fits, [np.count_nonzero(ends <= self.runs)])
            yield pooled


class Pool(NamedTuple):
    """Some GLMs of one family, each to be fitted from coefficients of 0."""

    #: Scaled so that each term has an information of about 1. Padding has a design of zeros.
    design: Float[EitherArray, "runs terms length"]
    y: Float[EitherArray, "runs length"]
    offset: Float[EitherArray, "runs length"]
    trials: Float[EitherArray, "runs length"] | None
    #: The fit to which each run belongs, in rising order.
    owner: Int[EitherArray, "runs"]
    #: Which places hold a fit, and which of those take Firth's adjustment.
    used: Bool[EitherArray, "fits"]
    firth: Bool[EitherArray, "fits"]
    #: A quadratic that stands in for the loglikelihood of any rows that a fit leaves out.
    other_gradient: Float[EitherArray, "fits terms"]
    other_information: Float[EitherArray, "fits terms terms"]

    @staticmethod
    def of_one(
        basis: Float[np.ndarray, "terms rows"],
        y: Float[np.ndarray, "rows"],
        offset: Float[np.ndarray, "rows"],
        trials: Float[np.ndarray, "rows"] | None,
    ) -> "Pool":
        """A pool that holds a single GLM, with all its rows."""
        layout, terms = Layout.holding(y.size, len(basis)), padded_terms(len(basis))
        design, shape = np.zeros((terms, layout.rows)), (layout.runs, layout.length)
        design[: len(basis), : y.size] = basis

        def in_runs(values: np.ndarray) -> np.ndarray:
            return np.pad(values.astype(float), (0, layout.rows - y.size), "edge").reshape(shape)

        return Pool(
            np.ascontiguousarray(design.reshape(terms, *shape).swapaxes(0, 1)),
            in_runs(y),
            in_runs(offset),
            None if trials is None else in_runs(trials),
            np.zeros(layout.runs, np.int32),
            np.arange(layout.fits) == 0,
            np.zeros(layout.fits, bool),
            np.zeros((layout.fits, terms)),
            np.zeros((layout.fits, terms, terms)),
        )

    def predictor(self, coefficients: Float[Array, "fits terms"]) -> Float[Array, "runs length"]:
        """The design times each fit's coefficients."""
        return jnp.einsum("rk,rkl->rl", coefficients[self.owner], self.design)


def sum_by_fit(
    values: Float[Array, "runs *any"], owner: Int[Array, "runs"], fits: int
) -> Float[Array, "fits *any"]:
    return jax.ops.segment_sum(
        values, owner, fits, indices_are_sorted=True, mode="promise_in_bounds"
    )


def cross_products(
    design: Float[Array, "runs terms length"],
    vectors: list[Float[Array, "runs length"]],
    weight: Float[Array, "runs length"],
    owner: Int[Array, "runs"],
    fits: int,
) -> tuple[tuple[Float[Array, "fits terms"], ...], Float[Array, "fits terms terms"]]:
    """Each fit's X'v for each of the `vectors`, and its X'WX, from a single product."""
    left = jnp.concatenate([design * weight[:, None], *(v[:, None] for v in vectors)], axis=1)
    sums = sum_by_fit(jnp.einsum("rjl,rkl->rjk", left, design), owner, fits)
    return jnp.unstack(sums[:, -len(vectors) :], axis=1), sums[:, : -len(vectors)]
