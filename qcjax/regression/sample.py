"""A long table turned into arrays, and those into padded chunks."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from qcjax.covariance.base import Covariance, Slots
from qcjax.covariance.components import VarianceComponents
from qcjax.covariance.exchangeable import CompoundSymmetry, Independent, RandomIntercept
from qcjax.errors import InputError
from qcjax.families.base import Family
from qcjax.families.binary import Binomial
from qcjax.likelihood.designs import RowDesign
from qcjax.likelihood.model import Chunk
from qcjax.likelihood.padding import Block, blocks, bucket_widths, chunk_cells
from qcjax.regression import formulas
from qcjax.regression.basis import Basis, orthonormalize
from qcjax.regression.features import Features, feature_columns, gather_features
from qcjax.regression.grouping import Grouping, check_groups, group_rows
from qcjax.regression.responses import check_varies, response_values, trial_counts
from qcjax.tables.frames import as_frame, drop_incomplete, numbers, select, settle_types


@dataclasses.dataclass(frozen=True)
class Roles:
    """Which columns play which part."""

    formula: str
    groups: str
    time: str | None = None
    offset: str | None = None
    trials: str | float | None = None
    context: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def columns(self) -> list[str]:
        trials = self.trials if isinstance(self.trials, str) else None
        return [name for name in (self.groups, self.time, self.offset, trials) if name is not None]


@dataclasses.dataclass(frozen=True)
class Sample:
    """The complete rows of a table, in its order."""

    #: The columns used, indexed by position in the user's table.
    frame: pd.DataFrame
    dropped: int
    lacking: dict[str, int]
    response: str
    y: np.ndarray
    terms: list[str]
    spec: formulaic.ModelSpec
    basis: Basis
    offset: np.ndarray | None
    trials: np.ndarray | None
    grouping: Grouping
    features: Features
    #: Whether the covariance can see the times, beyond the order that they give.
    timed: bool

    def bind(self, family: Family) -> Family:
        return family if self.trials is None else family.replace(trials=self.trials)

    def predictor(self, coefficients: np.ndarray) -> np.ndarray:
        eta = coefficients @ self.basis.values
        return eta if self.offset is None else eta + self.offset

    def blocks(self, platform: str = "cpu", multiple: int = 1) -> Iterator[Block]:
        sizes = self.grouping.sizes
        cells = chunk_cells(len(self.y), len(self.terms), platform)
        return blocks(sizes, bucket_widths(sizes, cells), cells, multiple)

    def chunk(self, block: Block) -> Chunk:
        rows = self.grouping.rows(block.rows)

        def take(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else np.take(values, rows, axis=-1, mode="clip")

        time = take(self.grouping.time if self.timed else None)
        slots = Slots(block.mask, time, self.features.padded(block, rows), ordered=True)
        design = RowDesign(take(self.basis.values))
        return Chunk(design, take(self.y), slots, take(self.offset), take(self.trials))


def _is_timed(covariance: Covariance, grouping: Grouping) -> bool:
    blind = Independent | RandomIntercept | CompoundSymmetry | VarianceComponents
    if isinstance(covariance, blind):
        return False
    # Unit steps are AR(1)'s default, and its cheaper kernel.
    return not (covariance.name == "ar1" and np.all(np.nan_to_num(grouping.gaps(), nan=1) == 1))


def read_sample(data: Any, roles: Roles, family: Family, covariance: Covariance) -> Sample:
    table = as_frame(data)
    others = [*roles.columns(), *feature_columns(covariance)]
    select(table, others)
    sides = formulas.parse(roles.formula, table.columns, roles.columns(), roles.context)
    if len(sides.responses) != 1:
        raise InputError(
            f"The formula {roles.formula!r} has {len(sides.responses)} responses. Give one, or "
            "use fit_multivariate."
        )
    used = select(table, [*sides.response_columns, *sides.covariate_columns, *others])
    frame, lacking = drop_incomplete(used)
    grouping = group_rows(
        frame[roles.groups],
        None if roles.time is None else settle_types(frame[[roles.time]])[roles.time],
    )
    check_groups(grouping, roles.groups, dependent=not isinstance(covariance, Independent))

    trials = None
    if isinstance(family, Binomial):
        trials = trial_counts(family.trials if roles.trials is None else roles.trials, frame)
        family = family.replace(trials=trials)
    column = formulas.response_column(sides.responses[0], frame, roles.context)
    y = response_values(column, family)
    check_varies(y if trials is None else y / trials, column.name)
    matrix = formulas.materialize(
        sides.terms, settle_types(frame[sides.covariate_columns]), roles.context
    )
    return Sample(
        frame=frame,
        dropped=len(used) - len(frame),
        lacking=lacking,
        response=str(column.name),
        y=y,
        terms=matrix.names,
        spec=matrix.spec,
        basis=orthonormalize(matrix.values, matrix.names),
        offset=None if roles.offset is None else numbers(frame[roles.offset], "offset"),
        trials=trials,
        grouping=grouping,
        features=gather_features(covariance, table, frame, roles.groups, grouping),
        timed=_is_timed(covariance, grouping),
    )
