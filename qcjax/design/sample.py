"""The arrays read from a table, and the padded chunks in which the likelihood receives them.

A cell is one response of one row. Cells are numbered through all rows of the first response, then
those of the second, and so on. A slot is a position within a group: a visit in a long table, or a
trait in a wide one. A chunk holds many groups, padded to the same number of slots.

In a model with many effects, each row is a group of its own, and the `factors` say which rows share
effects. The independent units are then the factors' clusters.
"""

import abc
import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from qcjax.covariance.base import Extent, Slots
from qcjax.covariance.unstructured import VISIT
from qcjax.design.basis import Aliases
from qcjax.design.categories import Categories
from qcjax.design.covariance_inputs import Features
from qcjax.design.factors import Factors
from qcjax.design.grouping import Grouping
from qcjax.design.terms.random_terms import Effects
from qcjax.design.terms.second_terms import Second
from qcjax.distribution.slots import GROUP
from qcjax.families.base import Family
from qcjax.likelihood.designs import RowDesign, TraitDesign
from qcjax.likelihood.model import Chunk
from qcjax.runtime.hardware import CPU, Hardware
from qcjax.runtime.padding import Block, blocks, chunk_cells, shared_widths, tight_widths
from qcjax.schedules import COPULA_CELL_DEPTH

# The derivatives in an unstructured Gamma take about as much memory as this many known matrices.
_UNSTRUCTURED = 10


@dataclasses.dataclass(frozen=True)
class Roles:
    """The formula, and the columns that the user named for each other part of the model.

    Without `groups` the table is wide: each row is a group, and its traits are the slots.
    """

    formula: str
    groups: str | None
    time: str | None = None
    #: Each of these three is either empty or has an entry for every response.
    offsets: tuple[str | None, ...] = ()
    trials: tuple[Any, ...] = ()
    events: tuple[Any, ...] = ()
    #: The user's own functions and constants, which the formula may name.
    context: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    weights: str | None = None
    #: The columns of each grouping factor, unless `groups` alone is the factor. With them, a long
    #: table's `groups` is just the name of the first.
    factors: tuple[tuple[str, ...], ...] = ()
    #: A column of independent units, in which all the factors are nested.
    clusters: str | None = None

    def factor_columns(self) -> tuple[tuple[str, ...], ...]:
        """The columns of each grouping factor. Plain `groups` count as one."""
        return self.factors or (() if self.groups is None else ((self.groups,),))

    def id_columns(self) -> list[str]:
        """The columns that only say which rows belong together."""
        named = (*itertools.chain(*self.factor_columns()), self.clusters)
        return [name for name in dict.fromkeys(named) if name is not None]

    def columns(self) -> list[str]:
        """The columns named as the groups, the time, an offset or a number of trials."""
        trials = [name for name in self.trials if isinstance(name, str)]
        named = (*self.id_columns(), self.time, *self.offsets, *trials)
        return [name for name in named if name is not None]


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What a fit learned from its table, so that another table can be read in the same way."""

    roles: Roles
    responses: list[str]
    #: For a response given by two labels, the one read as 0 and the one read as 1.
    labels: dict[str, tuple[str, str]]
    #: The names of the design matrix's columns, without those that are aliased.
    terms: list[str]
    #: formulaic's specification of that matrix, with factors' levels and transforms' states.
    spec: Any
    #: The user's coefficients are this matrix times the coefficients on the orthonormal basis.
    transform: Float[np.ndarray, "terms terms"]
    #: The distinct times, if Gamma or a user's matrix has a row for each.
    times: Float[np.ndarray, "times"] | None
    #: The unit in which times are counted, if a negative rho needs the gaps to be whole numbers.
    time_step: float | None = None
    #: Whether times with value labels are read as their numeric codes. Fits saved in format 1 used
    #: their ranks.
    coded_times: bool = False
    #: The design matrix's columns that were dropped as linear combinations of the others.
    aliases: Aliases = dataclasses.field(default_factory=dict)
    #: By trait, the terms that are aliased among the rows that have it.
    trait_aliases: dict[str, Aliases] = dataclasses.field(default_factory=dict)
    #: The state of the transforms in the responses and offsets, and the `Steps` of rounded times.
    response_state: dict[str, Any] = dataclasses.field(default_factory=dict)
    #: Messages for the user on how doubtful input was read.
    notes: list[str] = dataclasses.field(default_factory=list)
    #: The random terms, if the formula has any.
    effects: Effects | None = None
    #: By the name of the response: its ordered categories, and the terms of its second predictors.
    categories: dict[str, Categories] = dataclasses.field(default_factory=dict)
    seconds: dict[str, tuple[Second, ...]] = dataclasses.field(default_factory=dict)

    @property
    def all_seconds(self) -> list[Second]:
        """The second predictors of each response in turn."""
        return [second for name in self.responses for second in self.seconds.get(name, ())]

    @property
    def has_many_effects(self) -> bool:
        return self.effects is not None and self.effects.is_many

    @property
    def specs(self) -> list[Any]:
        """The specifications of the fixed terms, each random term and each second predictor."""
        seconds = [second.spec for second in self.all_seconds]
        return [self.spec, *(self.effects.specs if self.effects else ()), *seconds]

    def dropped(self) -> Bool[np.ndarray, "coefficients"]:
        """Which coefficients, response by response, are aliased among that response's rows."""
        aliases = (self.trait_aliases.get(name, ()) for name in self.responses)
        return np.array([term in own for own in aliases for term in self.terms])

    def whole_transform(self) -> Float[np.ndarray, "coefficients coefficients"]:
        """`transform` for the coefficients of all responses at once.

        Where a term is aliased for one trait, its coefficient becomes 0, and its effect passes to
        the terms of which it is a linear combination.
        """
        whole = np.kron(np.eye(len(self.responses)), self.transform)
        p = len(self.terms)
        for rows, response in zip(whole.reshape(-1, p, len(whole)), self.responses, strict=True):
            for name, weights in self.trait_aliases.get(response, {}).items():
                for other, weight in weights.items():
                    rows[self.terms.index(other)] += weight * rows[self.terms.index(name)]
                rows[self.terms.index(name)] = 0
        return whole


class Part(NamedTuple):
    """The data of one response, in the rows in which it was observed."""

    family: Family
    y: Float[np.ndarray, "rows"]
    basis: Float[np.ndarray, "terms rows"]
    offset: Float[np.ndarray, "rows"] | None

    def predictor(self, coefficients: Float[np.ndarray, "terms"]) -> Float[np.ndarray, "rows"]:
        """The linear predictor, for coefficients on the orthonormal basis."""
        eta = coefficients @ self.basis
        return eta if self.offset is None else eta + self.offset

    def residuals(self, coefficients: Float[np.ndarray, "terms"]) -> Float[np.ndarray, "rows"]:
        """The Pearson residuals, for coefficients on the orthonormal basis."""
        eta = self.predictor(coefficients)
        return np.array((self.y - self.family.mean(eta)) / self.family.variance_at(eta) ** 0.5)


@dataclasses.dataclass(frozen=True)
class Sample(abc.ABC):
    """The usable rows of a table as arrays, in the table's own order."""

    recipe: Recipe
    #: The user's table, and the positions in it of the rows used.
    table: pd.DataFrame
    rows: pd.Index
    #: The number of missing values in each column that has some.
    lacking: dict[str, int]
    #: The design matrix, transposed and transformed to be orthonormal on the fitted rows.
    basis: Float[np.ndarray, "terms rows"]
    #: The responses, with NaN where one was not observed.
    y: Float[np.ndarray, "responses rows"]
    offset: Float[np.ndarray, "responses rows"] | None
    trials: Float[np.ndarray, "responses rows"] | None
    #: Whether every response was observed in every row.
    complete: bool
    #: The cells whose mean the fit determines. None if neither aliasing nor 0 trials rule any out.
    estimable: Bool[np.ndarray, "responses rows"] | None = dataclasses.field(
        default=None, kw_only=True
    )
    #: By response, the stacked covariates of its second predictors.
    seconds: dict[str, Float[np.ndarray, "second_terms rows"]] = dataclasses.field(
        default_factory=dict, kw_only=True
    )
    #: Each row's sampling weight, on any scale. A fit gives them a mean of 1.
    weights: Float[np.ndarray, "rows"] | None = dataclasses.field(default=None, kw_only=True)
    #: Whether it is read for the Gaussian copula, which has a matrix and its own points for each
    #: group.
    for_copula: bool = dataclasses.field(default=False, kw_only=True)
    #: The random effects' covariates.
    effects: Float[np.ndarray, "effects rows"] | None = dataclasses.field(
        default=None, kw_only=True
    )
    #: The grouping factors of many effects. None also if the rows were read for their margins.
    factors: Factors | None = dataclasses.field(default=None, kw_only=True)

    @property
    @abc.abstractmethod
    def sizes(self) -> Int[np.ndarray, "groups"]:
        """The number of slots in each group."""

    @abc.abstractmethod
    def group_numbers(self) -> Int[np.ndarray, "cells"]:
        """The group of each cell."""

    @property
    def unit_sizes(self) -> Int[np.ndarray, "units"]:
        """The groups' `sizes`; or with many effects, the number of rows in each cluster."""
        return self.sizes if self.factors is None else np.bincount(self.factors.clusters)

    def unit_numbers(self) -> Int[np.ndarray, "cells"]:
        """The independent unit of each cell: its group, or with many effects its cluster."""
        if self.factors is None:
            return self.group_numbers()
        return np.tile(self.factors.clusters, len(self.y))

    @abc.abstractmethod
    def extent(self) -> Extent:
        """The facts about the groups that set a covariance's bounds and starting values."""

    @abc.abstractmethod
    def blocks(
        self,
        hardware: Hardware = CPU,
        multiple: int = 1,
        chosen: Bool[np.ndarray, "groups"] | None = None,
    ) -> Iterator[Block]:
        """Divide the groups into chunks. Each block's `rows` are the numbers of its cells.

        Args:
            hardware: the description of the device, which sets the size of a chunk.
            multiple: the number of devices, among which each chunk divides evenly.
            chosen: the groups to take; by default, all.
        """

    @abc.abstractmethod
    def _layout(self, block: Block) -> tuple[RowDesign | TraitDesign, Slots]:
        """A block's design matrix, and what the covariance knows about its slots."""

    def chunk(self, block: Block, family: Family) -> Chunk:
        """The padded arrays of one block. A missing response is given a value in the support."""
        y, offset, trials = (_take(v, block.rows) for v in (self.y, self.offset, self.trials))
        missing = None
        if not self.complete:
            missing = np.isnan(y)
            y = np.where(missing, [[member.typical] for member in family.per_response()], y)
            missing &= block.mask
        design, slots = self._layout(block)
        if self.for_copula:
            numbers = {GROUP: np.tile(block.group_numbers(), (len(y), 1))}
            slots = dataclasses.replace(slots, columns=slots.columns | numbers)
        rows = block.rows if len(self.y) == 1 else block.rows[0]
        return Chunk(design, y, slots, offset, trials, missing, seconds=self._seconds(rows))

    def _seconds(self, rows: Any) -> tuple[Any, ...] | None:
        """For each response, the covariates of its second predictors in these rows, or None."""
        if not self.seconds:
            return None
        own = map(self.seconds.get, self.recipe.responses)
        return tuple(None if x is None else x[:, rows] for x in own)

    def depth(self) -> int:
        """About how many numbers a cell carries: its covariates, and its part of a dense Gamma."""
        copula = self.for_copula and COPULA_CELL_DEPTH + 20 * int(self.sizes.max())
        return len(self.basis) + sum(map(len, self.seconds.values())) + copula

    def terms(self) -> Float[np.ndarray, "all_terms rows"]:
        """The covariates of the mean, followed by those of every second predictor."""
        return np.vstack([self.basis, *self.seconds.values()])

    def member(self, family: Family, j: int, rows: Any = slice(None)) -> Family:
        """The family of response `j`, holding the trials and second covariates of these rows."""
        member = family.per_response()[j]
        member = member if self.trials is None else member.with_trials(self.trials[j, rows])
        return member.with_covariates(own[j : j + 1]) if (own := self._seconds(rows)) else member

    def parts(self, family: Family) -> Iterator[Part]:
        """The data of each response in turn."""
        for j in range(len(self.y)):
            seen = slice(None) if self.complete else np.flatnonzero(~np.isnan(self.y[j]))
            offset = None if self.offset is None else self.offset[j, seen]
            yield Part(self.member(family, j, seen), self.y[j, seen], self.basis[:, seen], offset)

    def partitions(self) -> list[tuple[Int[np.ndarray, "rows"], pd.Index]]:
        """For the groups, or for each grouping factor: each row's level, and the levels' labels."""
        factors = self.factors
        return [] if factors is None else list(zip(factors.codes, factors.labels, strict=True))

    def row_keys(self, by_groups: bool = True) -> Int[np.ndarray, "rows"]:
        """A hash of each row's responses and, if `by_groups`, of the labels of its groups."""
        keys = np.zeros(len(self.rows), np.uint64)
        for codes, labels in self.partitions() if by_groups else ():
            keys += _label_hashes(labels)[codes]
        for values in self.y[np.argsort(self.recipe.responses)]:
            # Equal values must have equal bits: NaN has many patterns, and adding 0 turns -0.0
            # into 0.0.
            plain = np.nan_to_num(values, nan=np.inf) + 0.0
            keys = pd.util.hash_array(keys ^ pd.util.hash_array(plain))
        return keys

    def fingerprint(self, by_groups: bool = True) -> str:
        """A hash of all the `row_keys`, which ignores the order of the rows.

        It tells whether two fits used the same data, so that their likelihoods can be compared.
        """
        return f"{len(self.rows)}:{self.row_keys(by_groups).sum():016x}"


def _label_hashes(labels: pd.Index) -> Int[np.ndarray, "labels"]:
    return pd.util.hash_array(labels.astype(str).to_numpy(dtype=object))


def _correlation(columns: Float[np.ndarray, "groups slots"]) -> Float[np.ndarray, "slots slots"]:
    """The correlations of the columns, each from the rows that have both; 0 where undefined."""
    if np.ptp(columns, axis=0).min() > 0:
        # No value is missing and no column is constant, so one matrix product gives them all.
        return np.atleast_2d(np.corrcoef(columns.T))
    return pd.DataFrame(columns).corr().fillna(0).to_numpy()


def _take(values: Float[np.ndarray, "..."] | None, cells: Int[np.ndarray, "..."]) -> Any:
    """The values of these cells. Indices of padding may be out of range, and are clipped."""
    return None if values is None else np.take(values, cells, mode="clip")


@dataclasses.dataclass(frozen=True)
class LongSample(Sample):
    """A sample from a long table, which has one response and a row for each measurement."""

    grouping: Grouping
    features: Features
    #: Whether the covariance is given the times themselves, and not just the order that they set.
    timed: bool
    #: Whether the weights belong to rows, and not to groups.
    by_row: bool = False

    @property
    def sizes(self) -> Int[np.ndarray, "groups"]:
        return self.grouping.sizes

    def extent(self) -> Extent:
        if (visits := self.features.by_row.get(VISIT)) is None:
            return self.grouping.extent()
        # An unstructured Gamma starts from the responses' correlations between visits.
        wide = np.full((self.sizes.size, len(cast(np.ndarray, self.recipe.times))), np.nan)
        wide[self.group_numbers(), visits] = self.y[0]
        return dataclasses.replace(self.grouping.extent(), correlation=_correlation(wide))

    def group_numbers(self) -> Int[np.ndarray, "cells"]:
        numbers = np.repeat(np.arange(self.sizes.size), self.sizes)
        if self.grouping.order is not None:
            numbers[self.grouping.order] = numbers.copy()
        return numbers

    def depth(self) -> int:
        dense = len(self.features.by_group) + _UNSTRUCTURED * (VISIT in self.features.by_row)
        return super().depth() + (dense and dense * int(self.sizes.max()))

    def label_hashes(self) -> np.ndarray:
        """For each group, a pseudo-random number that depends on its label alone."""
        return _label_hashes(self.grouping.labels)

    def partitions(self) -> list[tuple[Int[np.ndarray, "rows"], pd.Index]]:
        return super().partitions() or [(self.group_numbers(), self.grouping.labels)]

    def blocks(
        self,
        hardware: Hardware = CPU,
        multiple: int = 1,
        chosen: Bool[np.ndarray, "groups"] | None = None,
    ) -> Iterator[Block]:
        cells = chunk_cells(self.y.size, len(self.basis), self.depth(), hardware)
        widths = shared_widths(self.sizes, cells, integrated=self.recipe.effects is not None)
        widths = tight_widths(self.sizes, cells) if self.for_copula else widths
        widths = [1] if self.recipe.has_many_effects else widths
        for block in blocks(self.sizes, widths, cells, multiple, chosen, self.for_copula):
            yield block._replace(rows=self.grouping.rows(block.rows))

    def chunk(self, block: Block, family: Family) -> Chunk:
        z = None if self.effects is None else np.take(self.effects, block.rows, axis=1, mode="clip")
        chunk = super().chunk(block, family)
        weights = _take(self.weights, block.rows)
        if weights is None or self.by_row:
            return chunk._replace(effects=z, row_weights=weights)
        return chunk._replace(effects=z, weights=weights[0])

    def _layout(self, block: Block) -> tuple[RowDesign, Slots]:
        time = _take(self.grouping.time if self.timed else None, block.rows)
        design = RowDesign(np.take(self.basis, block.rows, axis=1, mode="clip"))
        return design, Slots(block.mask, time, self.features.padded(block), ordered=True)


@dataclasses.dataclass(frozen=True)
class WideSample(Sample):
    """A sample from a wide table, which has several traits and a row for each subject."""

    @property
    def sizes(self) -> Int[np.ndarray, "groups"]:
        return np.full(len(self.rows), len(self.y))

    def group_numbers(self) -> Int[np.ndarray, "cells"]:
        return np.tile(np.arange(len(self.rows)), len(self.y))

    def depth(self) -> int:
        return super().depth() + _UNSTRUCTURED * len(self.y)

    def extent(self) -> Extent:
        return Extent(len(self.y), correlation=_correlation(self.y.T))

    def blocks(
        self,
        hardware: Hardware = CPU,
        multiple: int = 1,
        chosen: Bool[np.ndarray, "groups"] | None = None,
    ) -> Iterator[Block]:
        traits, rows = self.y.shape
        cells = chunk_cells(self.y.size, len(self.basis), self.depth(), hardware)
        first_cells = rows * np.arange(traits)[:, None]
        for block in blocks(self.sizes, [traits], cells, multiple, chosen, self.for_copula):
            # `blocks` numbers the cells subject by subject, whereas here they go trait by trait.
            yield block._replace(rows=block.rows[0] // traits + first_cells)

    def chunk(self, block: Block, family: Family) -> Chunk:
        chunk = super().chunk(block, family)._replace(weights=_take(self.weights, block.rows[0]))
        if self.effects is None or self.recipe.effects is None:
            return chunk
        moves = np.equal.outer(self.recipe.effects.responses, np.arange(len(self.y)))
        z = np.take(self.effects, block.rows[:1], axis=1, mode="clip")
        return chunk._replace(effects=z * moves[:, :, None])

    def _layout(self, block: Block) -> tuple[TraitDesign, Slots]:
        design = TraitDesign(np.take(self.basis, block.rows[0], axis=1, mode="clip"))
        return design, Slots(block.mask, ordered=True)
