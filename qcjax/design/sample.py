"""The arrays of a table, and the padded chunks made from them.

A cell is one response of one row. Cells are numbered response by response.
"""

import abc
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from qcjax.covariance.base import Extent, Slots
from qcjax.covariance.unstructured import VISIT
from qcjax.design.basis import Aliases
from qcjax.design.categories import Categories
from qcjax.design.covariance_inputs import Features
from qcjax.design.grouping import Grouping
from qcjax.design.terms.random_terms import Effects
from qcjax.design.terms.second_terms import Second
from qcjax.families.base import Family
from qcjax.likelihood.designs import RowDesign, TraitDesign
from qcjax.likelihood.model import Chunk
from qcjax.runtime.padding import Block, blocks, chunk_cells, shared_widths


@dataclasses.dataclass(frozen=True)
class Roles:
    """Which columns play which part. Without `groups`, each row is a group of traits."""

    formula: str
    groups: str | None
    time: str | None = None
    #: These three hold an entry for each response, or for none.
    offsets: tuple[str | None, ...] = ()
    trials: tuple[Any, ...] = ()
    events: tuple[Any, ...] = ()
    context: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    weights: str | None = None

    def columns(self) -> list[str]:
        trials = [name for name in self.trials if isinstance(name, str)]
        named = (self.groups, self.time, *self.offsets, *trials)
        return [name for name in named if name is not None]


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What a fit learned from its table, so that another table is read the same way."""

    roles: Roles
    responses: list[str]
    #: For a response given by two labels, the one read as 0 and the one read as 1.
    labels: dict[str, tuple[str, str]]
    terms: list[str]
    spec: Any
    #: The user's coefficients are this times those on the orthonormal basis.
    transform: np.ndarray
    #: The distinct times, when a user's matrix has a row for each.
    times: np.ndarray | None
    #: The step in which times are counted, when a negative rho needs one.
    time_step: float | None = None
    #: Whether times with value labels are their codes. Fits of format 1 ranked them.
    coded_times: bool = False
    #: The formula's columns that are not among the `terms`.
    aliases: Aliases = dataclasses.field(default_factory=dict)
    #: By trait, the terms that are aliased among the rows that have it.
    trait_aliases: dict[str, Aliases] = dataclasses.field(default_factory=dict)
    #: What the transforms of the responses and offsets learned, and any steps behind rounded times.
    response_state: dict[str, Any] = dataclasses.field(default_factory=dict)
    #: How doubtful input was read.
    notes: list[str] = dataclasses.field(default_factory=list)
    effects: Effects | None = None
    #: By response: an ordinal one's categories, and the terms of a second predictor.
    categories: dict[str, Categories] = dataclasses.field(default_factory=dict)
    seconds: dict[str, Second] = dataclasses.field(default_factory=dict)

    @property
    def specs(self) -> list[Any]:
        """Those of the fixed terms, and of each random term and second predictor."""
        seconds = [second.spec for second in self.seconds.values()]
        return [self.spec, *(self.effects.specs if self.effects else ()), *seconds]

    def dropped(self) -> np.ndarray:
        """Which coefficients, response by response, are left out for being aliased."""
        aliases = (self.trait_aliases.get(name, ()) for name in self.responses)
        return np.array([term in own for own in aliases for term in self.terms])

    def whole_transform(self) -> np.ndarray:
        """`transform` for all responses. An aliased term's effect goes to those that it follows."""
        whole, p = np.kron(np.eye(len(self.responses)), self.transform), len(self.terms)
        for rows, response in zip(whole.reshape(-1, p, len(whole)), self.responses, strict=True):
            for name, weights in self.trait_aliases.get(response, {}).items():
                for other, weight in weights.items():
                    rows[self.terms.index(other)] += weight * rows[self.terms.index(name)]
                rows[self.terms.index(name)] = 0
        return whole


class Part(NamedTuple):
    """The rows in which one response was observed."""

    family: Family
    y: np.ndarray
    basis: np.ndarray
    offset: np.ndarray | None

    def predictor(self, coefficients: np.ndarray) -> np.ndarray:
        eta = coefficients @ self.basis
        return eta if self.offset is None else eta + self.offset

    def residuals(self, coefficients: np.ndarray) -> np.ndarray:
        eta = self.predictor(coefficients)
        return np.array((self.y - self.family.mean(eta)) / self.family.variance_at(eta) ** 0.5)


@dataclasses.dataclass(frozen=True)
class Sample(abc.ABC):
    """The usable rows of a table, in its order."""

    recipe: Recipe
    #: The user's table, and the positions in it of the rows used.
    table: pd.DataFrame
    rows: pd.Index
    lacking: dict[str, int]
    #: (terms, rows)
    basis: np.ndarray
    #: (responses, rows); NaN where a response was not observed.
    y: np.ndarray
    offset: np.ndarray | None
    trials: np.ndarray | None
    complete: bool
    #: Like `y`: the cells whose mean the fit determines, if aliasing or 0 trials rule some out.
    estimable: np.ndarray | None = dataclasses.field(default=None, kw_only=True)
    #: By response, the covariates of a second predictor, (terms, rows).
    seconds: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, kw_only=True)
    #: Each row's sampling weight, on any scale. A fit gives them a mean of 1.
    weights: np.ndarray | None = dataclasses.field(default=None, kw_only=True)

    @property
    @abc.abstractmethod
    def sizes(self) -> np.ndarray:
        """The number of slots in each group."""

    @abc.abstractmethod
    def group_numbers(self) -> np.ndarray:
        """The group of each cell."""

    @abc.abstractmethod
    def extent(self) -> Extent: ...

    @abc.abstractmethod
    def blocks(
        self, platform: str = "cpu", multiple: int = 1, chosen: np.ndarray | None = None
    ) -> Iterator[Block]:
        """The chunks' places, with `rows` as cell numbers. `chosen` masks the groups to take."""

    @abc.abstractmethod
    def _layout(self, block: Block) -> tuple[RowDesign | TraitDesign, Slots]: ...

    def chunk(self, block: Block, family: Family) -> Chunk:
        y, offset, trials = (_take(v, block.rows) for v in (self.y, self.offset, self.trials))
        missing = None
        if not self.complete:
            missing = np.isnan(y)
            y = np.where(missing, [[member.typical] for member in family.per_response()], y)
            missing &= block.mask
        design, slots = self._layout(block)
        rows = block.rows if len(self.y) == 1 else block.rows[0]
        return Chunk(design, y, slots, offset, trials, missing, seconds=self._seconds(rows))

    def _seconds(self, rows: Any) -> tuple[Any, ...] | None:
        if not self.seconds:
            return None
        own = map(self.seconds.get, self.recipe.responses)
        return tuple(None if x is None else x[:, rows] for x in own)

    def terms(self) -> np.ndarray:
        """Those of all linear predictors."""
        return np.vstack([self.basis, *self.seconds.values()])

    def member(self, family: Family, j: int, rows: Any = slice(None)) -> Family:
        """The family of one response, with the trials and the covariates of these rows."""
        member = family.per_response()[j]
        member = member if self.trials is None else member.with_trials(self.trials[j, rows])
        return member.with_covariates(own[j : j + 1]) if (own := self._seconds(rows)) else member

    def parts(self, family: Family) -> Iterator[Part]:
        for j in range(len(self.y)):
            seen = slice(None) if self.complete else np.flatnonzero(~np.isnan(self.y[j]))
            offset = None if self.offset is None else self.offset[j, seen]
            yield Part(self.member(family, j, seen), self.y[j, seen], self.basis[:, seen], offset)

    def fingerprint(self) -> str:
        """The same for two samples with the same responses in the same groups, in any order."""
        mixed = self._group_hashes()
        for values in self.y[np.argsort(self.recipe.responses)]:
            mixed = pd.util.hash_array(
                mixed ^ pd.util.hash_array(np.nan_to_num(values, nan=np.inf) + 0.0)
            )
        return f"{len(mixed)}:{mixed.sum():016x}"

    def _group_hashes(self) -> np.ndarray:
        return np.zeros(len(self.rows), np.uint64)


def _correlation(columns: np.ndarray) -> np.ndarray:
    return pd.DataFrame(columns).corr().fillna(0).to_numpy()


def _take(values: np.ndarray | None, cells: np.ndarray) -> Any:
    return None if values is None else np.take(values, cells, mode="clip")


@dataclasses.dataclass(frozen=True)
class LongSample(Sample):
    """One response, and a row for each measurement."""

    grouping: Grouping
    features: Features
    #: Whether the covariance can see the times, beyond the order that they give.
    timed: bool
    #: The random effects' covariates, (effects, rows).
    effects: np.ndarray | None = None
    #: Whether the weights belong to rows, and not to groups.
    by_row: bool = False

    @property
    def sizes(self) -> np.ndarray:
        return self.grouping.sizes

    def extent(self) -> Extent:
        if (visits := self.features.by_row.get(VISIT)) is None:
            return self.grouping.extent()
        wide = np.full((self.sizes.size, len(cast(np.ndarray, self.recipe.times))), np.nan)
        wide[self.group_numbers(), visits] = self.y[0]
        return dataclasses.replace(self.grouping.extent(), correlation=_correlation(wide))

    def group_numbers(self) -> np.ndarray:
        numbers = np.repeat(np.arange(self.sizes.size), self.sizes)
        if self.grouping.order is not None:
            numbers[self.grouping.order] = numbers.copy()
        return numbers

    def label_hashes(self) -> np.ndarray:
        """For each group, a pseudo-random number that depends on its label alone."""
        return pd.util.hash_array(self.grouping.labels.astype(str).to_numpy(dtype=object))

    def _group_hashes(self) -> np.ndarray:
        return self.label_hashes()[self.group_numbers()]

    def blocks(
        self, platform: str = "cpu", multiple: int = 1, chosen: np.ndarray | None = None
    ) -> Iterator[Block]:
        cells = chunk_cells(self.y.size, len(self.basis), platform)
        widths = shared_widths(self.sizes, cells, integrated=self.recipe.effects is not None)
        for block in blocks(self.sizes, widths, cells, multiple, chosen):
            yield block._replace(rows=self.grouping.rows(block.rows))

    def chunk(self, block: Block, family: Family) -> Chunk:
        z = None if self.effects is None else np.take(self.effects, block.rows, axis=1, mode="clip")
        chunk, weights = super().chunk(block, family), _take(self.weights, block.rows)
        if weights is None or self.by_row:
            return chunk._replace(effects=z, row_weights=weights)
        return chunk._replace(effects=z, weights=weights[0])

    def _layout(self, block: Block) -> tuple[RowDesign, Slots]:
        time = _take(self.grouping.time if self.timed else None, block.rows)
        design = RowDesign(np.take(self.basis, block.rows, axis=1, mode="clip"))
        return design, Slots(block.mask, time, self.features.padded(block), ordered=True)


@dataclasses.dataclass(frozen=True)
class WideSample(Sample):
    """Several traits, and a row for each subject."""

    @property
    def sizes(self) -> np.ndarray:
        return np.full(len(self.rows), len(self.y))

    def group_numbers(self) -> np.ndarray:
        return np.tile(np.arange(len(self.rows)), len(self.y))

    def extent(self) -> Extent:
        return Extent(len(self.y), correlation=_correlation(self.y.T))

    def blocks(
        self, platform: str = "cpu", multiple: int = 1, chosen: np.ndarray | None = None
    ) -> Iterator[Block]:
        traits, rows = self.y.shape
        cells = chunk_cells(self.y.size, len(self.basis), platform)
        for block in blocks(self.sizes, [traits], cells, multiple, chosen):
            yield block._replace(rows=block.rows[0] // traits + rows * np.arange(traits)[:, None])

    def chunk(self, block: Block, family: Family) -> Chunk:
        return super().chunk(block, family)._replace(weights=_take(self.weights, block.rows[0]))

    def _layout(self, block: Block) -> tuple[TraitDesign, Slots]:
        design = TraitDesign(np.take(self.basis, block.rows[0], axis=1, mode="clip"))
        return design, Slots(block.mask, ordered=True)
