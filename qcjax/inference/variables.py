"""What a fit saw of each variable, so that a marginal effect means the same for any rows."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qcjax.design.sample import Recipe, Sample
from qcjax.design.terms import formulas
from qcjax.design.terms.learning import Learner, as_columns, is_factor
from qcjax.errors import InputError
from qcjax.tables.column_types import typed_columns
from qcjax.tables.frames import is_numeric

#: A number whose terms jump gets contrasts if it has no more distinct values than this.
MOST_STEPS = 12
_STRETCHES, _REPEATS = 512, 8


class Variable(NamedTuple):
    #: Whether it is compared by its levels: a factor, text, or a number that is 0 or 1.
    categorical: bool
    #: Its distinct values, with the reference first; None for a number that has many.
    levels: list[Any] | None
    lowest: Any = None
    highest: Any = None
    #: Whether this was judged from other rows, because a saved fit does not hold it.
    guessed: bool = False

    def examples(self, count: int) -> pd.Series:
        """Values that cycle through the levels, or through the range."""
        values = self.levels or [
            self.lowest + share * (self.highest - self.lowest) for share in np.linspace(0, 1, 7)
        ]
        return pd.Series(values).iloc[np.arange(count) % len(values)].reset_index(drop=True)


def terms_of(spec: Any) -> list[Any]:
    return list(getattr(spec, "formula", spec))


def mean_specs(recipe: Recipe) -> list[Any]:
    """Those of the fixed terms and of any second predictors."""
    return [recipe.spec, *(second.spec for second in recipe.seconds.values())]


def _computed(recipe: Recipe) -> list[tuple[Any, Any]]:
    """Each factor that is not a bare column, after its spec."""
    return [
        (spec, factor)
        for spec in mean_specs(recipe)
        for factor in dict.fromkeys(f for term in terms_of(spec) for f in term.factors)
        if not formulas.is_lookup(factor)
    ]


def variable_names(recipe: Recipe, columns: Any) -> list[str]:
    terms = [term for spec in mean_specs(recipe) for term in terms_of(spec)]
    return formulas.needed_columns(terms, columns, recipe.roles.context)


def pooled_names(recipe: Recipe, columns: Any) -> set[str]:
    """The variables of terms that use the other rows of a group."""
    found = set()
    for _, factor in _computed(recipe):
        names = formulas.factor_columns(factor, columns, recipe.roles.context)
        found.update(names if recipe.roles.groups in names and "groupby" in factor.expr else ())
    return found


def _describe(column: pd.Series, factor: bool) -> Variable:
    def levels() -> list[Any]:
        return list(column.astype("category").cat.remove_unused_categories().cat.categories)

    if column.dtype.kind in "Mm" and not factor:
        return Variable(False, None, column.min(), column.max())
    if factor or not is_numeric(column) or column.isin([0, 1]).all():
        return Variable(True, levels())
    # The first rows usually settle it, which spares a pass over a long column.
    few = column.iloc[:1000].nunique() <= MOST_STEPS and column.nunique() <= MOST_STEPS
    return Variable(False, levels() if few else None, float(column.min()), float(column.max()))


def variables_in(sample: Sample) -> dict[str, Variable]:
    """Each variable of the formula, as it is in these rows."""
    names = variable_names(sample.recipe, sample.table.columns)
    factors = {formulas.factor_column(factor) for _, factor in _computed(sample.recipe)}
    typed = typed_columns(sample.table, names)
    return {name: _describe(typed[name].iloc[sample.rows], name in factors) for name in names}


def _moments(recipe: Recipe) -> dict[str, tuple[float | None, float]]:
    """The mean and the mean square of each column of the designs, in the fitted rows.

    The transform makes a design orthonormal, so its inverse is a root of the cross-products.
    """
    found = {}
    seconds = ((second.names, second.transform) for second in recipe.seconds.values())
    for names, transform in (*seconds, (recipe.terms, recipe.transform)):
        root = np.linalg.inv(transform)
        products = root.T @ root
        for k, name in enumerate(names):
            found[name] = products[0, k] if names[0] == "Intercept" else None, products[k, k]
    return found


def factor_levels(specs: Iterable[Any]) -> dict[str, list[Any]]:
    """By column, the levels of those that enter these specs as factors."""
    found = {}
    for spec in specs:
        states = getattr(spec, "encoder_state", {})
        for factor in (factor for term in terms_of(spec) for factor in term.factors):
            state = states.get(factor.expr, (None, {}))[1]
            if "categories" in state and (name := formulas.factor_column(factor)):
                declared = re.search(r"\blevels\s*=", factor.expr)
                levels = list(state["categories"])
                found.setdefault(name, sorted(levels, key=str) if declared else levels)
    return found


def recovered(sample: Sample) -> dict[str, Variable]:
    """The variables of a saved fit that does not list them, as far as its terms tell.

    It holds the levels of its factors, and the first two moments of each number that is a term
    on its own. The rest has to come from the rows of `sample`.
    """
    levels, moments = factor_levels(sample.recipe.specs), _moments(sample.recipe)
    found = {}
    for name, seen in variables_in(sample).items():
        mean, square = moments.get(name, (None, None))
        values = seen.levels or [seen.lowest, seen.highest]
        if name in levels:
            found[name] = Variable(True, levels[name])
        elif mean is None or square is None:
            binary = seen.categorical and set(values) <= {0, 1}
            found[name] = seen._replace(levels=_zero_and_one(values)) if binary else seen
            found[name] = found[name]._replace(guessed=True)
        elif 0 < mean < 1 and abs(square - mean) < 1e-9 * mean:
            found[name] = Variable(True, _zero_and_one(values))
        else:
            few = None if seen.categorical else seen.levels
            found[name] = Variable(False, few, min(mean, *values), max(mean, *values), True)
    return found


def _zero_and_one(values: list[Any]) -> list[Any]:
    """In the type of these values, which shows in the label of the contrast."""
    return list(map(type(values[0]), (0, 1)))


def columns_read(recipe: Recipe, columns: Any) -> list[str]:
    """Every column that a fit reads for its predictors, its offsets and its trials."""
    context = recipe.roles.context
    sides = formulas.parse(recipe.roles.formula, columns, (), context, recipe.spec)
    terms = [term for spec in recipe.specs for term in terms_of(spec)]
    further = formulas.needed_columns(terms, columns, context)
    # An offset may be a number.
    roles = [name for name in recipe.roles.columns() if isinstance(name, str)]
    return list(dict.fromkeys([*sides.covariate_columns, *further, *roles]))


def made_up_rows(recipes: list[Recipe], variables: Mapping[str, Variable]) -> pd.DataFrame:
    """Rows that these fits can read, in groups of four, with the values combined at random."""
    rng, count, table = np.random.default_rng(0), 4_000, {}
    for recipe in recipes:
        for name in columns_read(recipe, list(variables)):
            if (own := variables.get(name)) is None:
                table[name] = rng.integers(1, 50, count)
            elif own.levels is None:
                table[name] = own.lowest + pd.Series(rng.random(count)) * (own.highest - own.lowest)
            else:
                table[name] = own.examples(count).iloc[rng.permutation(count)].array
    groups = {recipe.roles.groups: np.arange(count) // 4 for recipe in recipes}
    return pd.DataFrame(table | {name: own for name, own in groups.items() if name}, range(count))


def jumps(name: str, variables: Mapping[str, Variable], recipe: Recipe) -> bool:
    """Whether some term jumps as a number moves over its fitted range."""
    own = variables[name]
    if own.categorical or not isinstance(own.lowest, float):
        return False
    for spec, factor in _computed(recipe):
        names = formulas.factor_columns(factor, variables, recipe.roles.context)
        if name in names:
            frame = pd.DataFrame({k: variables[k].examples(_STRETCHES * _REPEATS) for k in names})
            learner = Learner(recipe.roles.context, getattr(spec, "transform_state", {}), False)
            try:
                with np.errstate(all="ignore"):
                    # A term that was never learned moves with the rows, and is refused later.
                    if _factor_jumps(factor, learner, frame, name, own) and not learner.unlearned:
                        return True
            except InputError:
                raise
            except Exception:  # A formula may run any code, which may refuse made-up rows.
                continue
    return False


def _factor_jumps(
    factor: Any, learner: Learner, frame: pd.DataFrame, name: str, variable: Variable
) -> bool:
    """Each row takes a stretch of the range and halves it, keeping the half that changes more."""

    def at(values: np.ndarray) -> Any:
        return learner.value(factor, frame.assign(**{name: values}))

    def change(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.abs(one - other), posinf=0).max(axis=1)

    edges = np.linspace(variable.lowest, variable.highest, _STRETCHES + 1)
    low, high = np.repeat(edges[:-1], _REPEATS), np.repeat(edges[1:], _REPEATS)
    ends = at(low), at(high)
    if is_factor(ends[0]):
        return bool(np.any(as_columns(ends[0]).astype(str) != as_columns(ends[1]).astype(str)))
    at_low, at_high = (as_columns(end).astype(float) for end in ends)
    least = 0.3 * change(at_low, at_high).max()
    for _ in range(30):
        at_middle = as_columns(at(middle := (low + high) / 2)).astype(float)
        left = change(at_low, at_middle) > change(at_middle, at_high)
        low, at_low = np.where(left, low, middle), np.where(left[:, None], at_low, at_middle)
        high, at_high = np.where(left, middle, high), np.where(left[:, None], at_middle, at_high)
        if change(at_low, at_high).max() <= least:
            return False
    return True
