"""Whether one fit's Gamma, or its random effects, are a special case of another's.

Two structures give each group the same matrix if they give the same quadratic forms in random
vectors. So the comparison is of numbers, and does not depend on names, units or codings. Each
answer is the number of restrictions that lie on a boundary, or None if they are not nested.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from qcjax.covariance.unstructured import VISIT
from qcjax.design.sample import LongSample, Sample
from qcjax.estimation.fitted_model import FittedModel
from qcjax.likelihood.model import Chunk, Model

#: The share of a quantity that may lie outside a span, for rounding.
TOLERANCE = 1e-6
# This many forms far outnumber the entries of an unstructured Gamma over visits.
_FEWEST_FORMS = 400


class Side(NamedTuple):
    """A fit, with its cells set against those of the other fit."""

    fitted: FittedModel
    sample: Sample
    #: Its responses and its rows, in the order that the two fits share.
    responses: np.ndarray
    rows: np.ndarray

    def cells(self, values: np.ndarray) -> np.ndarray:
        return values[np.ix_(self.responses, self.rows)]

    def groups(self) -> np.ndarray:
        """Its own numbers for the groups, in the order in which the shared rows meet them."""
        numbers = self.sample.group_numbers()[self.rows]
        return numbers[np.sort(np.unique(numbers, return_index=True)[1])]

    def probes(self) -> list[np.ndarray]:
        """Random values for its cells, which are the same for both fits."""
        rng, found = np.random.default_rng(0), []
        least = max(_FEWEST_FORMS, 2 * len(self.responses) ** 2)
        for _ in range(-(-least // self.sample.sizes.size)):
            values = np.empty(self.sample.y.shape)
            values[np.ix_(self.responses, self.rows)] = rng.normal(size=values.shape)
            found.append(np.where(np.isnan(self.sample.y), 0, values))
        return found

    def sums(self, z: np.ndarray) -> np.ndarray:
        """Z'r for each probe r of each group, where `z` is (columns, rows)."""
        numbers, order = self.sample.group_numbers(), self.groups()
        return np.hstack(
            [[np.bincount(numbers, x * r[0])[order] for x in z] for r in self.probes()]
        )


def _matrix_behind(forms: np.ndarray, sums: np.ndarray, free: np.ndarray) -> np.ndarray | None:
    """The symmetric M, with entries only where `free`, for which s'Ms gives these forms."""
    j, k = np.nonzero(np.tril(free))
    products = (sums[j] * sums[k] * np.where(j == k, 1, 2)[:, None]).T
    entries = np.linalg.lstsq(products, forms)[0]
    if np.linalg.norm(products @ entries - forms) > TOLERANCE * np.linalg.norm(forms):
        return None
    matrix = np.zeros(free.shape)
    matrix[j, k] = matrix[k, j] = entries
    return matrix


def _rank(matrix: np.ndarray) -> int:
    values = np.abs(np.linalg.eigvalsh(matrix))
    return int(np.sum(values > 1e-9 * values.max()))


def effects_edges(small: Side, large: Side) -> int | None:
    """Each direction in which the smaller fit's effects cannot vary is a variance at 0."""
    few, many = (side.fitted.model.random for side in (small, large))
    if few is None or many is None:
        return None if few is not None else 0 if many is None else len(many.names)
    ours, theirs = (
        side.sums(cast(np.ndarray, cast(LongSample, side.sample).effects))
        for side in (small, large)
    )
    free, rng = np.equal.outer(many.blocks, many.blocks), np.random.default_rng(0)
    total = np.zeros(free.shape)
    # Any covariance of a block is a sum of ones of rank 1, so it is enough to try some of those.
    for block in np.repeat(np.unique(few.blocks), 8):
        direction = rng.normal(size=len(few.blocks)) * np.equal(few.blocks, block)
        matrix = _matrix_behind((direction @ ours) ** 2, theirs, free)
        if matrix is None or np.linalg.eigvalsh(matrix)[0] < -TOLERANCE * np.trace(matrix):
            return None
        total += matrix / np.trace(matrix)
    return len(total) - _rank(total)


def _quadratic(model: Model, x: Array, chunk: Chunk, _: Array, coordinates: Array) -> Array:
    form = jax.vmap(model.covariance.at(coordinates).quadratic, in_axes=-1)
    return form(jnp.where(chunk.slots.mask, chunk.y, 0), chunk.slots)


def _forms(side: Side, coordinates: np.ndarray) -> np.ndarray:
    """r' Gamma r for each probe r of each group, at these coordinates of the covariance."""
    (fitted, sample), found = side.fitted.folded(side.sample), []
    for r in side.probes():
        values, rows = np.empty(sample.sizes.size), dataclasses.replace(sample, y=r)
        for block, forms in fitted.each_chunk(_quadratic, rows, np.asarray(coordinates, float)):
            values[block.groups] = forms[: block.groups.size]
        found.append(values[side.groups()])
    return np.concatenate(found)


def _corners(fitted: FittedModel) -> np.ndarray | None:
    """The coordinates of the matrices whose nonnegative sums make up the structure, if any do."""
    if set(fitted.model.kinds) == {"scale"}:
        return np.eye(len(fitted.model.kinds))
    if fitted.covariance_name == "cs":
        return np.array([[1, fitted.bounds.lower[-1]], [1, 1]])
    return None


def _ordinary(fitted: FittedModel) -> np.ndarray:
    """Coordinates with nothing special about them, at which Gamma has its highest rank."""
    values = np.random.default_rng(0).uniform(0.3, 0.7, fitted.model.size)
    return np.clip(values, *fitted.bounds)[fitted.model.c_index + 1 :]


def _weights(forms: np.ndarray, corners: list[np.ndarray]) -> np.ndarray | None:
    """The nonnegative shares of the corners that add up to these forms."""
    units = np.array([corner / (np.linalg.norm(corner) or 1) for corner in corners])
    weights, miss = optimize.nnls(units.T, forms / (np.linalg.norm(forms) or 1))
    return weights if miss < TOLERANCE else None


def _in_corners(small: Side, large: Side, outer: np.ndarray) -> int | None:
    if (inner := _corners(small.fitted)) is None:
        return None
    corners, used = [_forms(large, corner) for corner in outer], np.zeros(len(outer), bool)
    for corner in inner:
        if (weights := _weights(_forms(small, corner), corners)) is None:
            return None
        used |= weights > TOLERANCE
    return int(np.sum(~used))


def _in_unstructured(small: Side, large: Side) -> int | None:
    if isinstance(sample := large.sample, LongSample):
        visits = sample.features.by_row[VISIT]
        sums = large.sums(np.equal.outer(np.unique(visits), visits))
    else:
        sums = np.hstack([r[:, large.groups()] for r in large.probes()])
    forms = _forms(small, _ordinary(small.fitted))
    matrix = _matrix_behind(forms, sums, np.ones((len(sums),) * 2, bool))
    allowed = getattr(large.fitted.model.covariance, "rank", len(sums))
    if matrix is None or (rank := _rank(matrix)) > allowed:
        return None
    return 0 if rank == allowed else 2


def _neighbours(side: Side) -> np.ndarray:
    """Pairs of neighbouring cells, by their shared numbers, with the gap in time between them."""
    if not isinstance(side.sample, LongSample):
        places = np.argsort(side.responses)
        earlier, later, gaps = places[:-1], places[1:], np.ones(places.size - 1)
    else:
        (earlier, later), time = side.sample.grouping.neighbours(), side.sample.grouping.time
        gaps = np.ones(earlier.size) if time is None else time[later] - time[earlier]
        earlier, later = np.argsort(side.rows)[[earlier, later]]
    if side.fitted.covariance_name == "ar1":
        # It is the same backwards, unlike the Markov form.
        earlier, later = np.minimum(earlier, later), np.maximum(earlier, later)
    return np.array([earlier, later, gaps / gaps.mean()])[:, np.lexsort((later, earlier))]


def _in_same_series(small: Side, large: Side) -> int | None:
    """For AR(1) or the Markov form in both fits. The unit of time is free."""
    ours, theirs = _neighbours(small), _neighbours(large)
    few, many = (side.fitted.model.covariance.n_estimated() for side in (small, large))
    # With no decay the gaps have no say, and that is a boundary of the fit that has one.
    same_gaps = few == 1 or np.allclose(ours[2], theirs[2], rtol=TOLERANCE)
    return many - few if few <= many and same_gaps and np.all(ours[:2] == theirs[:2]) else None


def _in_ar1(small: Side, large: Side) -> int | None:
    """Its members that have no parameter but a scale are those at rho = 1 and at rho = 0."""
    if (inner := _corners(small.fitted)) is None or len(inner) > 1:
        return None
    forms = _forms(small, inner[0])
    for rho in (1, 0):
        if _weights(forms, [_forms(large, np.array([1, rho]))]) is not None:
            return int(rho == 1 or large.fitted.bounds.lower[-1] == 0)
    return None


def covariance_edges(small: Side, large: Side) -> int | None:
    inner, outer = small.fitted.model.covariance, large.fitted.model.covariance
    if inner.name == "independent":
        return outer.n_estimated()
    if inner.name == outer.name and inner.name in ("random_intercept", "cs"):
        return 0
    if inner.name == outer.name and inner.name in ("ar1", "markov"):
        return _in_same_series(small, large)
    if "markov" in (inner.name, outer.name):
        return None
    if (corners := _corners(large.fitted)) is not None:
        return _in_corners(small, large, corners)
    if outer.name == "unstructured":
        return _in_unstructured(small, large)
    if outer.name == "ar1":
        return _in_ar1(small, large)
    if type(inner) is not type(outer) or inner.labels() != outer.labels():
        return None
    own = _ordinary(small.fitted)
    return None if _weights(_forms(small, own), [_forms(large, own)]) is None else 0
