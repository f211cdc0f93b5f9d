"""A variant's effect in one trait's GLM, by Fisher scoring to convergence.

With a rare variant, only the carriers' linear predictors move far from the null model. So only
their rows are evaluated, and a quadratic approximation stands in for everyone else's. A variant is
fitted again on all rows if that approximation could be too coarse. Where the maximum is infinite,
as when no carrier is a case, Firth's estimate takes its place.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray
from qcjax.families.base import Family
from qcjax.genotypes.on_device import Genotypes
from qcjax.gwas.association.glms.carriers import (
    Gathered,
    GlmRows,
    Listed,
    Plan,
    Variants,
    by_row,
    gather_pool,
    list_rows,
)
from qcjax.gwas.association.glms.derivatives import as_argument
from qcjax.gwas.association.glms.glm import Glm
from qcjax.gwas.association.glms.pool import Layout, Pool, sum_by_fit
from qcjax.gwas.association.glms.scoring import Maximum, fisher_scoring
from qcjax.runtime.compiled import Packed, call, fetch, pack
from qcjax.runtime.devices import Site
from qcjax.runtime.transfers import to_host
from qcjax.schedules import GLM_LISTED_PARTS, GLM_LISTED_VARIANTS, GLM_POOL_ROWS

#: The error that is allowed in an effect, in standard errors.
TOLERANCE = 0.02
# A fit has converged when the squared length of its step, in standard errors, is below this.
_DECREMENT = 1e-6
# An information that has fallen by this factor marks an infinite maximum, or none.
_FLAT = 1e4
# The rows of the fits' results. The error is that due to the quadratic, in standard errors.
_EFFECT, _VARIANCE, _DISPERSION, _ERROR, _SEPARATED = range(5)


class Fits(NamedTuple):
    """Variants' results in GLMs."""

    beta: Float[EitherArray, "variants *traits"]
    #: The variance of the effect if the GLM is true.
    variance: Float[EitherArray, "variants *traits"]
    #: The sandwich variance over that.
    dispersion: Float[EitherArray, "variants *traits"]


class _Scoring(NamedTuple):
    """What the fits need to know of a `Glm`, beside its rows."""

    family: Family
    quasi_factor: Float[EitherArray, ""] | None
    has_trials: bool
    #: `Nonlinearity.rate`, over the total weight of the rows.
    error_rate: Float[EitherArray, ""]


def _squared_by_person(
    values: Float[Array, "runs length"], first: Bool[Array, "runs length"] | None
) -> Float[Array, "runs length"]:
    """The square of each person's sum of the `values`, in the `first` of their rows."""
    if first is None:
        return values**2
    person = jnp.cumsum(first.ravel()) - 1
    sums = jax.ops.segment_sum(values.ravel(), person, person.size, indices_are_sorted=True)
    return jnp.where(first, sums[person].reshape(first.shape) ** 2, 0)


def _pool_results(
    pool: Pool, best: Maximum, gathered: Gathered, error_rate: Float[Array, ""]
) -> Float[Array, "5 fits"]:
    """The results of a pool's fits, with NaN for those that failed."""
    point, variance, unit = best.coefficients, best.inverse_information[:, -1, -1], gathered.unit
    # The dispersion is the effect's sandwich variance, clustered by person, over the model's.
    influence = pool.predictor(best.inverse_information[:, -1])
    squares = _squared_by_person(influence * best.score, gathered.first)
    by_run = jnp.stack([squares, influence**2 * best.weight], axis=1).sum(axis=2)
    sandwich, model = sum_by_fit(by_run, pool.owner, unit.size).T
    # The quadratic omits a cubic term, whose gradient grows as the square of the covariates' step.
    error = error_rate * jnp.sum(point[:, :-1] ** 2, axis=1) / 2 * unit / jnp.sqrt(variance)
    results = [point[:, -1] / unit, variance / unit**2, sandwich / (model + 1e-300), error]
    found = best.converged & (variance > 0) & (variance < _FLAT)
    return jnp.stack([*(jnp.where(found, part, jnp.nan) for part in results), gathered.separated])


def fit_pool(
    genotypes: Genotypes,
    glm: GlmRows,
    variants: Variants,
    listed: Listed,
    plan: Plan,
    length: int,
    scoring: _Scoring,
    run: Callable[..., Any] = operator.call,
) -> Float[Array, "5 fits"]:
    """The results of a pool. It is one kernel, or on the host with `run=call` it is three."""
    pool, gathered = run(gather_pool, genotypes, glm, variants, listed, plan, length)
    pool = pool if scoring.has_trials else pool._replace(trials=None)
    best = run(fisher_scoring, scoring.family, scoring.quasi_factor, pool, np.array(_DECREMENT))
    pool = pool._replace(trials=None)
    return run(_pool_results, pool, best, gathered, scoring.error_rate * ~plan.all_rows)


def _plan(
    layout: Layout,
    variants: Int[np.ndarray, "pooled"],
    rows: Int[np.ndarray, "pooled"],
    all_rows: bool,
    firth: bool,
) -> Plan:
    """One pool for these variants. The last takes the spare runs, and leaves them as padding."""
    runs = layout.runs_for(rows)
    runs[-1] += layout.runs - runs.sum()
    owner = np.repeat(np.arange(runs.size, dtype=np.int32), runs)
    start = (np.arange(layout.runs) - (np.cumsum(runs) - runs)[owner]) * layout.length
    by_fit = np.full((2, layout.fits), -1, np.int32)
    by_fit[:, : runs.size] = variants, rows
    return Plan(
        by_fit[0], by_fit[1], owner, start.astype(np.int32), np.array(all_rows), np.array(firth)
    )


@dataclasses.dataclass(frozen=True)
class PlacedGlm:
    """A GLM whose rows go to the device when a variant first needs them, and then stay there."""

    glm: Glm
    #: That of the genotypes.
    width: int
    site: Site

    @functools.cached_property
    def _rows(self) -> Packed:
        return self.site.place(GlmRows.of(self.glm, self.width), split=False)

    @functools.cached_property
    def _scoring(self) -> _Scoring:
        glm = self.glm
        rate = np.array(glm.nonlinearity.rate / glm.null.weight.sum())
        return _Scoring(glm.family, as_argument(glm.quasi_factor), glm.trials is not None, rate)

    @functools.cached_property
    def _placed_scoring(self) -> Packed:
        return self.site.place(self._scoring, split=False)

    def _fit_pool(
        self, batch: tuple[Any, Any, Any, Any], plan: Plan, layout: Layout
    ) -> Float[np.ndarray, "5 fits"]:
        if layout.rows > GLM_POOL_ROWS:
            return fetch(fit_pool, *batch, plan, layout.length, self._placed_scoring)
        # With small data the time goes to compiling, so each step is a kernel that many can share.
        # Only the first depends on the size of the cohort, and only the second on the family.
        return to_host(fit_pool(*batch, plan, layout.length, self._scoring, call))

    def _fit_variants(
        self, genotypes: Genotypes, variants: Variants
    ) -> Float[np.ndarray, "5 real"]:
        """The results of the `variants` that are not padding."""
        glm, hardware, count = self.glm, self.site.hardware, np.count_nonzero(variants.place >= 0)
        size, words = genotypes.values.shape
        given = pack(genotypes), self._rows, pack(variants)
        at_once = min(max(hardware.tile_cells // words, 1), variants.place.size)
        listed, counts = call(list_rows, *given, at_once)
        carriers, uncalled = to_host(counts)[:count].T
        batch, results = (*given, pack(listed)), np.full((5, count), np.nan)
        layouts = Layout.choices(hardware, genotypes.width, len(glm.basis), size)

        def fit(which: Bool[np.ndarray, "real"], all_rows: bool, firth: bool) -> None:
            """Fit each of these variants in the smallest kind of pool that holds it."""
            rows = np.where(all_rows, glm.y.size, carriers + variants.strict[:count] * uncalled)
            kinds = np.searchsorted([layout.rows for layout in layouts], rows)
            for kind in sorted(set(kinds[which].tolist())):
                layout = layouts[kind]
                for pooled in layout.shared_out(np.flatnonzero(which & (kinds == kind)), rows):
                    plan = _plan(layout, pooled, rows[pooled], all_rows, firth)
                    results[:, pooled] = self._fit_pool(batch, plan, layout)[:, : pooled.size]

        fit(2 * carriers < glm.y.size - uncalled, all_rows=False, firth=False)
        # What is left is fitted on all rows: by maximum likelihood, and failing that by Firth's.
        fit(~(results[_ERROR] < TOLERANCE), all_rows=True, firth=False)
        fit(np.isnan(results[_EFFECT]) & (results[_SEPARATED] == 0), all_rows=True, firth=True)
        return results

    def iterated_effects(
        self,
        genotypes: Genotypes,
        chosen: Bool[np.ndarray, "variants"],
        major: Int[np.ndarray, "variants"],
        strict: Bool[np.ndarray, "variants"],
    ) -> Fits:
        """The results of the `chosen` variants, of which there is at least one.

        `major` is each variant's commoner homozygote, 0 or 2. Unless a variant is `strict`, and if
        it is rare, its missing calls may be counted as that homozygote.
        """
        glm, places = self.glm, np.flatnonzero(chosen)
        if glm.has_repeats:
            genotypes = call(by_row, genotypes, self._rows, self.site.hardware.is_wide)
        strict = strict | (glm.subset_nonlinearity is not None)
        # Few of a large batch are chosen, so room is made for only a part of it at a time.
        size = max(chosen.size // GLM_LISTED_PARTS, min(chosen.size, GLM_LISTED_VARIANTS))
        parts = np.pad(places, (0, -places.size % size), constant_values=-1).reshape(-1, size)
        results = np.hstack(
            [self._fit_variants(genotypes, Variants(k, major[k], strict[k])) for k in parts]
        )
        if glm.family.transform.is_linear:
            # At the edge of the mean's range the information is infinite, and no guide to errors.
            results[_VARIANCE, results[_SEPARATED] == 1] = np.inf
        # The fits counted the minor allele, which is the other allele if the major homozygote is 2.
        return Fits(results[_EFFECT] * (1 - major[places]), *results[[_VARIANCE, _DISPERSION]])
