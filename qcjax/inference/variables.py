"""What a fit saw of each variable: its levels or its range, and whether its terms jump.

A fit keeps this, so that a marginal effect compares the same values whatever rows it is averaged
over. A "spec" here is formulaic's description of how a design is built from a table.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from qcjax.design.sample import Recipe, Sample
from qcjax.design.terms import formulas
from qcjax.design.terms.learning import Learner, as_columns, is_factor
from qcjax.errors import InputError
from qcjax.tables.column_types import typed_columns
from qcjax.tables.frames import is_numeric

#: A number whose terms jump gets contrasts if it has no more distinct values than this.
MOST_STEPS = 12
# The search for jumps cuts a variable's range into this many intervals, and tries each with this
# many values of the other variables.
_INTERVALS, _REPEATS = 512, 8
# A change counts as a jump if it is still this share of the largest change over an interval after
# this many bisections.
_JUMP_SHARE, _BISECTIONS = 0.3, 30


class Variable(NamedTuple):
    """The values that a column took in the rows fitted."""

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
    """The terms of a spec, or of a bare formula."""
    return list(getattr(spec, "formula", spec))


def mean_specs(recipe: Recipe) -> list[Any]:
    """The specs of the fixed terms and of any second predictors."""
    return [recipe.spec, *(second.spec for second in recipe.all_seconds)]


def _computed_factors(recipe: Recipe) -> list[tuple[Any, Any]]:
    """Each factor that is an expression and not a bare column, as a pair (spec, factor)."""
    return [
        (spec, factor)
        for spec in mean_specs(recipe)
        for factor in dict.fromkeys(f for term in terms_of(spec) for f in term.factors)
        if not formulas.is_lookup(factor)
    ]


def variable_names(recipe: Recipe, columns: Any) -> list[str]:
    """Those of the table's `columns` that the fixed terms or a second predictor use."""
    terms = [term for spec in mean_specs(recipe) for term in terms_of(spec)]
    return formulas.needed_columns(terms, columns, recipe.roles.context)


def pooled_names(recipe: Recipe, columns: Any) -> set[str]:
    """The variables of terms that use the other rows of a group, such as a group's mean."""
    found, ids = set(), set(recipe.roles.id_columns())
    for _, factor in _computed_factors(recipe):
        names = formulas.factor_columns(factor, columns, recipe.roles.context)
        found.update(names if ids.intersection(names) and "groupby" in factor.expr else ())
    return found


def describe(column: pd.Series, factor: bool) -> Variable:
    """Summarize a column. `factor` says whether the formula treats it as one."""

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
    factors = {formulas.factor_column(factor) for _, factor in _computed_factors(sample.recipe)}
    typed = typed_columns(sample.table, names)
    return {name: describe(typed[name].iloc[sample.rows], name in factors) for name in names}


def _moments(recipe: Recipe) -> dict[str, tuple[float | None, float]]:
    """The mean and the mean square of each column of the designs, in the rows fitted.

    The recipe's transform makes a design orthonormal, so its inverse is a square root of the
    design's cross-products. The mean is known only if the first column is an intercept.
    """
    found = {}
    seconds = ((second.names, second.transform) for second in recipe.all_seconds)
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
    """Reconstruct the variables of an older saved fit, which does not list them.

    Such a fit does hold the levels of its factors, and the first two moments of each number that is
    a term on its own. The rest has to be guessed from the rows of `sample`.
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
            # A mean square equal to the mean is the mark of a column of 0s and 1s.
            found[name] = Variable(True, _zero_and_one(values))
        else:
            few = None if seen.categorical else seen.levels
            found[name] = Variable(False, few, min(mean, *values), max(mean, *values), True)
    return found


def _zero_and_one(values: list[Any]) -> list[Any]:
    """0 and 1 in the type of these values, since the type shows in the label of a contrast."""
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
    """Synthetic rows that these fits can read, in groups of four, with values mixed at random."""
    rng = np.random.default_rng(0)
    count = 4_000
    table = {}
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
    """Whether some term, such as `I(age > 50)`, jumps as a number moves over its fitted range."""
    own = variables[name]
    if own.categorical or not isinstance(own.lowest, float):
        return False
    for spec, factor in _computed_factors(recipe):
        names = formulas.factor_columns(factor, variables, recipe.roles.context)
        if name in names:
            frame = pd.DataFrame({k: variables[k].examples(_INTERVALS * _REPEATS) for k in names})
            learner = Learner(recipe.roles.context, getattr(spec, "transform_state", {}), False)
            try:
                with np.errstate(all="ignore"):
                    # A term whose summaries of the data were not stored changes with the rows
                    # given. That is no jump, and is refused later with its own message.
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
    """Look for a discontinuity by bisection.

    Each row of `frame` takes one interval of the range and halves it again and again, keeping the
    half over which the factor changes more. A continuous change shrinks to nothing, and a jump does
    not.
    """

    def at(values: Float[np.ndarray, "rows"]) -> Any:
        return learner.value(factor, frame.assign(**{name: values}))

    def change(
        one: Float[np.ndarray, "rows columns"], other: Float[np.ndarray, "rows columns"]
    ) -> Float[np.ndarray, "rows"]:
        return np.nan_to_num(np.abs(one - other), posinf=0).max(axis=1)

    edges = np.linspace(variable.lowest, variable.highest, _INTERVALS + 1)
    low, high = np.repeat(edges[:-1], _REPEATS), np.repeat(edges[1:], _REPEATS)
    ends = at(low), at(high)
    if is_factor(ends[0]):
        return bool(np.any(as_columns(ends[0]).astype(str) != as_columns(ends[1]).astype(str)))
    at_low, at_high = (as_columns(end).astype(float) for end in ends)
    least = _JUMP_SHARE * change(at_low, at_high).max()
    for _ in range(_BISECTIONS):
        at_middle = as_columns(at(middle := (low + high) / 2)).astype(float)
        left = change(at_low, at_middle) > change(at_middle, at_high)
        low, at_low = np.where(left, low, middle), np.where(left[:, None], at_low, at_middle)
        high, at_high = np.where(left, middle, high), np.where(left[:, None], at_middle, at_high)
        if change(at_low, at_high).max() <= least:
            return False
    return True
