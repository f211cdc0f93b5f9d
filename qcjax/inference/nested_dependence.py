"""Gathering from two fits' rows what is needed to compare their models of dependence.

The rules are in `covariance/special_cases.py`. They compare quadratic forms in random vectors,
called probes, which are drawn here so that both fits see the same value in the same cell.
"""

import dataclasses
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from qcjax.covariance import special_cases
from qcjax.covariance.special_cases import Neighbours, Probed
from qcjax.covariance.unstructured import VISIT
from qcjax.design.sample import LongSample, Sample
from qcjax.design.time_steps import common_step
from qcjax.estimation.fitted_model import FittedModel
from qcjax.likelihood.model import Bounds, Chunk, Model

# The fewest quadratic forms to compare. They must far outnumber the entries of an unstructured
# Gamma over visits, or some matrix would reproduce them by chance.
_FEWEST_FORMS = 400


class AlignedFit(NamedTuple):
    """A fit and its sample, with the order that lines its cells up with those of another fit."""

    fitted: FittedModel
    sample: Sample
    #: The numbers of its own responses and rows, in the order that the two fits share.
    responses: Int[np.ndarray, "responses"]
    rows: Int[np.ndarray, "rows"]

    def cells(
        self, values: Float[np.ndarray, "responses rows"]
    ) -> Float[np.ndarray, "responses rows"]:
        """Put values for its own cells in the shared order."""
        return values[np.ix_(self.responses, self.rows)]

    def groups(self) -> Int[np.ndarray, "groups"]:
        """Its own numbers for the groups, in the order in which the shared rows meet them."""
        numbers = self.sample.group_numbers()[self.rows]
        return numbers[np.sort(np.unique(numbers, return_index=True)[1])]

    def probes(self) -> list[Float[np.ndarray, "responses rows"]]:
        """Standard normal values for its cells, the same in both fits, and 0 where missing."""
        rng, found = np.random.default_rng(0), []
        least = max(_FEWEST_FORMS, 2 * len(self.responses) ** 2)
        for _ in range(math.ceil(least / self.sample.sizes.size)):
            values = np.empty(self.sample.y.shape)
            values[np.ix_(self.responses, self.rows)] = rng.normal(size=values.shape)
            found.append(np.where(np.isnan(self.sample.y), 0, values))
        return found

    def sums(self, z: Float[np.ndarray, "columns rows"]) -> Float[np.ndarray, "columns probes"]:
        """Z'r for each probe r of each group."""
        numbers, order = self.sample.group_numbers(), self.groups()
        return np.hstack(
            [[np.bincount(numbers, x * r[0])[order] for x in z] for r in self.probes()]
        )


def effects_boundaries(small: AlignedFit, large: AlignedFit) -> int | None:
    """How many variances of the larger fit's effects the smaller holds at 0; None if not nested."""
    few, many = small.fitted.model.random, large.fitted.model.random
    if few is None:
        return 0 if many is None else len(many.names)
    if many is None:
        return None
    ours, theirs = (
        side.sums(cast(np.ndarray, cast(LongSample, side.sample).effects))
        for side in (small, large)
    )
    return special_cases.effects_boundaries(few, many, ours, theirs)


def _quadratic(
    model: Model,
    x: Float[Array, "coordinates"],
    chunk: Chunk,
    _: Array,
    coordinates: Float[Array, "gamma_coordinates"],
) -> Float[Array, "groups"]:
    """r' Gamma r for each group, where the chunk's responses hold the probe r."""
    form = jax.vmap(model.covariance.at(coordinates).quadratic, in_axes=-1)
    return form(jnp.where(chunk.slots.mask, chunk.y, 0), chunk.slots)


def _forms(
    side: AlignedFit, coordinates: Float[np.ndarray, "gamma_coordinates"]
) -> Float[np.ndarray, "probes"]:
    """r' Gamma r for each probe r of each group, at these coordinates of the covariance."""
    (fitted, sample), found = side.fitted.folded(side.sample), []
    for r in side.probes():
        values, rows = np.empty(sample.sizes.size), dataclasses.replace(sample, y=r)
        for block, forms in fitted.each_chunk(_quadratic, rows, np.asarray(coordinates, float)):
            values[block.groups] = forms[: block.groups.size]
        found.append(values[side.groups()])
    return np.concatenate(found)


def _by_visit(side: AlignedFit) -> Float[np.ndarray, "visits probes"]:
    """Each probe's entry at each visit, or for each trait."""
    if isinstance(side.sample, LongSample):
        visits = side.sample.features.by_row[VISIT]
        return side.sums(np.equal.outer(np.unique(visits), visits))
    return np.hstack([r[:, side.groups()] for r in side.probes()])


def _neighbours(side: AlignedFit) -> Neighbours:
    """Successive rows of a group, or successive traits, by their places in the shared order."""
    if not isinstance(side.sample, LongSample):
        places = np.argsort(side.responses)
        return Neighbours(places[:-1], places[1:], np.ones(places.size - 1))
    earlier, later = side.sample.grouping.neighbours()
    time = side.sample.grouping.time
    gaps = np.ones(earlier.size) if time is None else time[later] - time[earlier]
    places = np.argsort(side.rows)
    return Neighbours(places[earlier], places[later], gaps)


def covariance_bounds(fitted: FittedModel) -> Bounds:
    """The bounds of the covariance's own coordinates."""
    own = fitted.model.marks(*fitted.model.kinds)
    return Bounds(fitted.bounds.lower[own], fitted.bounds.upper[own])


def _probed(side: AlignedFit) -> Probed:
    lower, upper = covariance_bounds(side.fitted)
    return Probed(
        side.fitted.parameters.covariance,
        lower,
        upper,
        forms=lambda coordinates: _forms(side, coordinates),
        by_visit=lambda: _by_visit(side),
        neighbours=lambda: _neighbours(side),
        on_steps=lambda: common_step(_neighbours(side).gaps) is not None,
    )


def covariance_boundaries(small: AlignedFit, large: AlignedFit) -> int | None:
    """How many restrictions on the larger fit's Gamma lie on a boundary; None if not nested."""
    return special_cases.covariance_boundaries(_probed(small), _probed(large))
