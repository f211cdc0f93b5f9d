"""The reference grid of Searle, Speed and Milliken (1980), on which means and terms are compared.

The grid crosses the levels of all factors, and holds each number at its mean. As in emmeans, a
number with only two values counts as a factor, so that no result depends on how those are coded.
`Reference` is all that the grid needs from the fitted table, and a saved fit stores it.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from qcjax.design.sample import LongSample, Recipe, Sample
from qcjax.design.terms import formulas
from qcjax.errors import InputError, unknown
from qcjax.estimation.fitted_model import FittedModel
from qcjax.inference.prediction import mean_needs_rows
from qcjax.inference.variables import (
    MOST_STEPS,
    Variable,
    describe,
    jumps,
    pooled_names,
    terms_of,
)
from qcjax.tables.column_types import typed_columns
from qcjax.tables.frames import ValueLabel, cell_text

WEIGHTS = ("equal", "observed")
#: The most combinations of levels over which one mean is taken with equal weights.
MOST_CELLS = 100_000
#: The most observed combinations that a saved fit lists. Any more would come close to its rows.
MOST_SAVED_CELLS = 2_000


class Reference(NamedTuple):
    """What the grid needs from the fitted rows. Saved fits store these fields by name."""

    #: Every column that E[Y] reads. Those marked `categorical` are the grid's factors.
    variables: dict[str, Variable]
    #: The value at which each of the others is held.
    means: dict[str, Any]
    #: For each categorical column: its categories, whether they are ordered, and any value labels'
    #: codes. A formula may read any of these.
    dtypes: dict[str, tuple[list[Any], bool, list[Any]]]
    #: The combinations of the factors' levels that occur, and each one's share of the rows.
    cells: Int[np.ndarray, "cells factors"] | None
    shares: Float[np.ndarray, " cells"] | None
    #: The times of the group in which E[Y] is taken, if it depends on them.
    visits: list[Any] | None

    @property
    def factors(self) -> list[str]:
        return [name for name, own in self.variables.items() if own.categorical]

    def default_values(self, name: str) -> list[Any]:
        """The levels of a factor, or the one value at which a number is held."""
        own = self.variables[name]
        return list(own.levels or ()) if own.categorical else [self.means[name]]

    def column(self, name: str, values: Iterable[Any]) -> pd.Series:
        """These values, in the type that the column had in the fitted table."""
        if name not in self.dtypes:
            return pd.Series(list(values))
        categories, ordered, codes = self.dtypes[name]
        pairs = zip(categories, codes, strict=True)
        categories = [own if code is None else ValueLabel(own, code) for own, code in pairs]
        # pandas would turn value labels into plain text, if it were left to choose their type.
        index = pd.Index(categories) if set(codes) == {None} else pd.Index(categories, dtype=object)
        return pd.Series(pd.Categorical(list(values), index, ordered))

    def stored(self) -> dict[str, Any]:
        """The fields to save."""
        few = self.shares is not None and len(self.shares) <= MOST_SAVED_CELLS
        return (self if few else self._replace(cells=None, shares=None))._asdict()

    @staticmethod
    def restored(fields: Mapping[str, Any]) -> "Reference":
        variables = {name: Variable(*own) for name, own in fields["variables"].items()}
        return Reference(**{**fields, "variables": variables})


def _sides(recipe: Recipe, columns: Any) -> formulas.Sides:
    return formulas.parse(recipe.roles.formula, columns, (), recipe.roles.context, recipe.spec)


def _columns_of(recipe: Recipe, terms: Iterable[Any], named: Iterable[Any], columns: Any) -> list:
    """The columns that these terms of the formula and these arguments of the fit read."""
    terms = [term for term in terms if hasattr(term, "factors")]
    found = formulas.needed_columns(terms, columns, recipe.roles.context)
    return [*found, *(name for name in named if isinstance(name, str))]


def offset_columns(recipe: Recipe, columns: Any) -> list[str]:
    return _columns_of(recipe, _sides(recipe, columns).offsets, recipe.roles.offsets, columns)


def _visits(sample: LongSample, size: int, is_variable: bool) -> Int[np.ndarray, " visits"]:
    """The rows whose times the reference group has.

    That is every planned visit, if the model has such. Otherwise the group is the middle one, in
    the order of their times, among those of the commonest `size`.
    """
    grouping = sample.grouping
    assert grouping.time is not None
    _, first = np.unique(grouping.time, return_index=True)
    if sample.recipe.times is not None or (is_variable and first.size <= MOST_STEPS):
        return first
    size = grouping.sizes[np.argmin(np.abs(grouping.sizes - size))]
    rows = grouping.rows(grouping.starts[grouping.sizes == size, None] + np.arange(size))
    return rows[np.lexsort(grouping.time[rows].T[::-1])[len(rows) // 2]]


def reference_of(fitted: FittedModel, sample: Sample) -> Reference:
    """Summarize the fitted rows. Means and shares allow for any sampling weights."""
    recipe, roles, columns = fitted.recipe, fitted.recipe.roles, sample.table.columns
    terms = [term for spec in recipe.specs for term in terms_of(spec)]
    trials = _columns_of(recipe, _sides(recipe, columns).trials, roles.trials, columns)
    in_terms = _columns_of(recipe, terms, (), columns)
    in_gamma = [name for name in fitted.source.columns() if name != roles.time]
    names = [*in_terms, *offset_columns(recipe, columns), *trials, *in_gamma]
    pooled = pooled_names(recipe, columns)
    names = [name for name in dict.fromkeys(names) if name not in pooled & {roles.groups}]
    timed = [roles.time] if roles.time and mean_needs_rows(fitted) else []
    frame = typed_columns(sample.table, list(dict.fromkeys([*names, *timed]))).iloc[sample.rows]

    computed = [
        factor for term in terms for factor in term.factors if not formulas.is_lookup(factor)
    ]
    declared = set(map(formulas.factor_column, computed))
    variables = {name: describe(frame[name], name in declared) for name in names}
    means = {}
    for name, own in dict(variables).items():
        few = len(own.levels or ())
        steps = few > 2 and name not in pooled and jumps(name, variables, recipe)
        if name in in_terms and (own.categorical or few == 2 or steps):
            variables[name] = own._replace(categorical=True)
        elif frame[name].dtype.kind in "Mm":
            days = (frame[name] - own.lowest) / pd.Timedelta(days=1)
            mean = pd.Timedelta(days=np.average(days, weights=sample.weights))
            means[name] = own.lowest + (mean.round("s") if days.max() >= 1 else mean)
        elif frame[name].dtype.kind in "biuf":
            values = frame[name].to_numpy(float)
            ends = float(values.min()), float(values.max())
            mean = float(np.clip(np.average(values, weights=sample.weights), *ends))
            means[name] = max(round(mean), 1) if name in trials else mean
            variables[name] = Variable(False, own.levels, *ends)

    dtypes = {
        str(name): (
            list(dtype.categories),
            bool(dtype.ordered),
            [getattr(label, "code", None) for label in dtype.categories],
        )
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype)
    }
    visits = None
    if timed:
        rows = _visits(cast(LongSample, sample), fitted.typical_size, roles.time in names)
        visits = list(frame[timed[0]].iloc[rows])
    reference = Reference(variables, means, dtypes, None, None, visits)
    codes = [
        pd.Index(reference.default_values(name)).get_indexer(pd.Index(frame[name]))
        for name in reference.factors
    ]
    weights = np.ones(len(frame)) if sample.weights is None else sample.weights
    cells, shares = _totals(np.array(codes, int).reshape(len(codes), len(frame)).T, weights)
    return reference._replace(cells=cells, shares=shares / shares.sum())


def _totals(
    codes: Int[np.ndarray, "rows factors"], weights: Float[np.ndarray, " rows"]
) -> tuple[Int[np.ndarray, "cells factors"], Float[np.ndarray, " cells"]]:
    """The distinct rows of `codes`, and the total weight of each."""
    cell = np.zeros(len(codes), int)
    for column in codes.T:
        cell = pd.factorize(cell * (column.max() + 1) + column, sort=True)[0]
    return codes[np.unique(cell, return_index=True)[1]], np.bincount(cell, weights)


def crossed(sizes: Iterable[int]) -> Int[np.ndarray, "cells axes"]:
    """Every combination of indices below these sizes. The last changes fastest."""
    sizes = list(sizes)
    return np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T


def value_text(value: Any) -> str:
    """A level or a number as it appears in a label or a note."""
    return (
        f"{value:.6g}" if isinstance(value, float) else cell_text(value).removesuffix(" 00:00:00")
    )


def level_among(name: str, value: Any, levels: list[Any]) -> Any:
    """The level that a user means. It may be given as text, as it is on the command line."""
    for same in (lambda a, b: a == b, lambda a, b: str(a) in (str(b), value_text(b))):
        if found := [level for level in levels if same(value, level)]:
            return found[0]
    raise unknown(f"level of {name!r}", value, levels)


def _given_values(name: str, given: Any, own: Variable) -> list[Any]:
    """Check one entry of `at`."""
    values = [given] if np.ndim(given) == 0 and not isinstance(given, set) else list(given)
    if own.categorical:
        values = [level_among(name, value, own.levels or []) for value in values]
    else:
        kind = float if isinstance(own.lowest, Real) else type(own.lowest)
        try:
            values = [kind(value) for value in values]
        except (TypeError, ValueError):
            values = []
    if not values or any(pd.isna(value) or value in (np.inf, -np.inf) for value in values):
        raise InputError(f"at gives {given!r} for {name!r}. Give one of its values, or a list.")
    return list(dict.fromkeys(values))


@dataclasses.dataclass(frozen=True)
class Grid:
    """The values of every variable. A mean is reported for each combination of those `shown`."""

    reference: Reference
    values: dict[str, list[Any]]
    shown: list[str]
    #: The factors that are averaged with their observed frequencies. All others count equally.
    observed: list[str]

    @staticmethod
    def of(reference: Reference, shown: list[str], at: Any, weights: str) -> "Grid":
        """Check a user's choices, and make their grid."""
        if weights not in WEIGHTS:
            raise unknown("weights of a mean", weights, WEIGHTS)
        if not isinstance(at := {} if at is None else at, Mapping):
            raise InputError(f"at is {at!r}. Give a dict, such as {{'age': [40, 60]}}.")
        for name in (*shown, *at):
            if name not in reference.variables:
                raise unknown("variable of the formula", name, reference.variables)
            if shown.count(name) > 1:
                raise InputError(f"{name!r} is named twice among the variables and `by`. Drop one.")
        values = {}
        for name, own in reference.variables.items():
            if name in at:
                values[name] = _given_values(name, at[name], own)
            elif name not in shown:
                values[name] = reference.default_values(name)
            elif own.levels is not None:
                values[name] = list(own.levels)
            else:
                ends = ", ".join(map(value_text, (own.lowest, own.highest)))
                raise InputError(
                    f"{name!r} is a number with many values. Say which to use, as in "
                    f"at={{{name!r}: [{ends}]}}; or for its slope, use marginal_effects()."
                )
        others = [name for name in reference.factors if name not in (*shown, *at)]
        return Grid(reference, values, shown, others if weights == "observed" else [])

    @property
    def averaged(self) -> list[str]:
        return [k for k, own in self.values.items() if len(own) > 1 and k not in self.shown]

    def cells(self, names: list[str]) -> Int[np.ndarray, "cells variables"]:
        """Every combination of these variables, as indices of values. The others have index 0."""
        sizes = [len(self.values[name]) for name in names]
        if (count := math.prod(sizes)) > MOST_CELLS:
            raise InputError(
                f"The grid has {count} combinations of {', '.join(names)}, and the limit is "
                f"{MOST_CELLS}. Give weights='observed', or hold some of them fixed with at=."
            )
        return self._placed(names, crossed(sizes))

    def _placed(self, names: list[str], codes: np.ndarray) -> Int[np.ndarray, "cells variables"]:
        whole = np.zeros((len(codes), len(self.values)), int)
        whole[:, [list(self.values).index(name) for name in names]] = codes
        return whole

    def average(
        self, additive: Iterable[Iterable[str]] | None = None
    ) -> tuple[Int[np.ndarray, "cells variables"], Float[np.ndarray, " cells"]]:
        """The cells over which each mean is taken, and their weights, which add up to 1.

        If what is averaged is a sum of terms, `additive` lists the variables of each. Variables
        that share no term then need not be crossed: the mean is the first cell's value plus each
        set's own mean change from it. That keeps the grid small when there are many factors.
        """
        equal = [name for name in self.averaged if name not in self.observed]
        if self.observed:
            known = self.reference
            assert known.cells is not None and known.shares is not None
            places = [known.factors.index(name) for name in self.observed]
            seen, shares = _totals(known.cells[:, places], known.shares)
            given = self.cells(equal)
            cells = self._placed(self.observed, seen)[:, None] + given
            return np.concatenate(cells), np.repeat(shares, len(given)) / len(given)
        sets: list[set[str]] = []
        for names in [equal] if additive is None else additive:
            joined = set(names).intersection(equal)
            sets = [
                *(own for own in sets if not own & joined),
                joined.union(*(own for own in sets if own & joined)),
            ]
        parts = [self.cells([name for name in equal if name in own]) for own in sets if own]
        weights = [np.full(len(part), 1 / len(part)) for part in parts]
        if len(parts) != 1:
            parts, weights = [*parts, self.cells([])], [*weights, [1 - len(parts)]]
        return np.concatenate(parts), np.concatenate(weights)

    def table(self, cells: Int[np.ndarray, "rows variables"]) -> pd.DataFrame:
        """The rows of data that these cells stand for."""
        columns = {
            name: self.reference.column(name, own).array[codes]
            for (name, own), codes in zip(self.values.items(), cells.T, strict=True)
        }
        return pd.DataFrame(columns, range(len(cells)))

    def notes(self, names: Iterable[str]) -> list[str]:
        """In words, what was done with those of these variables that are not shown."""
        names = [name for name in self.values if name in set(names)]
        notes, known = [], self.reference.variables
        for is_observed, how in (False, "equal weights"), (True, "their observed frequencies"):
            own = [k for k in self.averaged if k in names and (k in self.observed) == is_observed]
            notes += [f"Averaged over {', '.join(own)}, with {how}."] * bool(own)
        fixed = [name for name in names if name not in (*self.averaged, *self.shown)]
        if held := [f"{name} = {value_text(self.values[name][0])}" for name in fixed]:
            notes.append(f"Held at {', '.join(held)}.")
        for name in names:
            own, values = known[name], self.values[name]
            if not own.categorical and (min(values) < own.lowest or max(values) > own.highest):
                ends = " to ".join(map(value_text, (own.lowest, own.highest)))
                notes.append(f"In the fitted rows, {name} ran only from {ends}.")
        return notes
