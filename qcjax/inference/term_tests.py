"""Wald tests of type III, for each term of a formula.

A term's hypothesis is stated for the linear predictor itself, and not for its coefficients, so it
does not depend on the contrasts that code a factor. It takes differences over the term's own
factors, averages equally over the levels of other factors, and holds other numbers where the
reference grid has them. Here a *factor* is any one piece of a term, such as `C(arm)` or `bs(x)`.
"""

import copy
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from jaxtyping import Float, Int
from scipy import linalg

from qcjax.design.sample import Recipe
from qcjax.design.terms import formulas
from qcjax.design.terms.learning import Learner, as_columns, is_factor, not_learned
from qcjax.design.terms.matrices import encode_values
from qcjax.errors import InputError
from qcjax.estimation.fit_facts import FitStatistics
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.linear_terms import second_names
from qcjax.inference import linear_functions
from qcjax.inference.reference_grid import Grid, Reference, crossed, value_text
from qcjax.inference.satterthwaite import has_satterthwaite
from qcjax.inference.variables import terms_of
from qcjax.inference.wald import joint_p_value, wald_statistic

# A factor is evaluated on at least this many made-up rows, to learn the form of its value.
_EXAMPLES = 64


class _Factor:
    """One factor of a design, with the *points* on which a term's columns are worked out.

    Those of a categorical factor are its levels. A term is linear in the columns of any other, so
    its points are the unit vectors.
    """

    def __init__(self, factor: Any, spec: Any, recipe: Recipe, reference: Reference) -> None:
        self.factor, self.roles, self.reference = factor, recipe.roles, reference
        self.state = getattr(spec, "transform_state", {})
        columns = [*reference.variables, self.roles.groups]
        self.read = formulas.factor_columns(factor, columns, self.roles.context)
        self.names = [name for name in self.read if name in reference.variables]
        # Only the form of this value is used, so even a term that needs the fitted rows will do.
        state = {key: own for key, own in self.state.items() if not key.startswith("rows of ")}
        self.example = self._value(self._examples(), copy.deepcopy(state), True)
        known = getattr(spec, "encoder_state", {}).get(factor.expr, (None, {}))[1].get("categories")
        self.levels = None
        if known is not None and not formulas.factor_column(factor):
            self.levels = list(known)
        elif known is not None or is_factor(self.example):
            # A level that was declared but never seen is no part of any average.
            self.levels = list(
                pd.Series(getattr(self.example, "__wrapped__", self.example)).unique()
            )
        self.size = len(self.levels or as_columns(self.example).T)

    def _examples(self) -> pd.DataFrame:
        own = {name: self.reference.variables[name] for name in self.names}
        count = max([_EXAMPLES, *(len(each.levels or ()) for each in own.values())])
        columns = {}
        for name, each in own.items():
            shares = np.linspace(0.001, 0.999, count)
            values = each.levels or [each.lowest + s * (each.highest - each.lowest) for s in shares]
            columns[name] = self.reference.column(name, values).array[
                np.arange(count) % len(values)
            ]
        return pd.DataFrame(columns, range(count))

    def _value(self, frame: pd.DataFrame, state: dict[str, Any], is_example: bool) -> Any:
        if formulas.is_lookup(self.factor):
            return frame[self.factor.expr]
        # All that can be missing is the column of groups, of which each row gets its own.
        frame = frame.assign(**{k: np.arange(len(frame)) for k in self.read if k not in frame})
        learner = Learner(self.roles.context, state, is_example, self.roles.groups)
        try:
            with np.errstate(all="ignore"):
                value = learner.value(self.factor, frame)
        except InputError:
            raise
        except Exception as error:  # A formula may run any code.
            raise InputError(
                f"The term {self.factor.expr!r} fails on rows other than those fitted, with "
                f"{error!r}. Compute it as a column first, and fit again."
            ) from None
        if learner.unlearned:
            raise not_learned(self.factor.expr)
        return value

    def at(self, points: Int[np.ndarray, " rows"]) -> Any:
        """A value for formulaic in the form of the factor's own, with a row at each point."""
        plain, columns = (
            getattr(self.example, "__wrapped__", self.example),
            np.eye(self.size)[points],
        )
        if self.levels:
            value = pd.Series(pd.Categorical.from_codes(points, pd.Index(self.levels)))  # pyright: ignore
        elif isinstance(plain, dict | pd.DataFrame):
            keys = [key for key in plain if not str(key).startswith("__")]
            value = dict(zip(keys, columns.T, strict=True))
        else:
            value = columns[:, 0] if np.ndim(plain) == 1 else columns
        metadata = getattr(self.example, "__formulaic_metadata__", None)
        return value if metadata is None else FactorValues(value, metadata=metadata)

    def differences(self) -> Float[np.ndarray, "differences points"]:
        """Each level less the mean of all, which singles out none of them; or each column."""
        if not self.levels:
            return np.eye(self.size)
        return (np.eye(self.size) - 1 / self.size)[: 1 if self.size == 2 else None]

    @functools.cached_property
    def average(self) -> tuple[Float[np.ndarray, "1 points"], str]:
        """The weights of its points in the test of another term, and the same in words."""
        equally = f"on average over {formulas.factor_column(self.factor) or self.factor.expr}"
        if self.levels:
            return np.full((1, self.size), 1 / self.size), equally
        if as_columns(self.example).dtype == bool:
            return np.full((1, self.size), 0.5), equally
        grid = Grid.of(self.reference, [], None, "equal")
        value = self._value(grid.table(grid.cells(self.names)), self.state, False)
        if not np.isfinite(mean := as_columns(value).astype(float).mean(axis=0)).all():
            raise InputError(f"{self.factor.expr} is not defined at its variables' means.")
        words = [
            f"on average over {name}"
            if name in grid.averaged
            else f"at the mean of {name}, {value_text(grid.values[name][0])}"
            for name in self.names
        ]
        return mean[None], " and ".join(words)


class Hypothesis(NamedTuple):
    """That some linear functions of the parameters are all 0. They need not be independent."""

    matrix: Float[np.ndarray, "functions columns"]
    #: How many independent ones there would be if all were estimable.
    full_rank: int
    notes: tuple[str, ...] = ()
    #: Why there is no test, if there is none.
    reason: str | None = None


def _independent(matrix: Float[np.ndarray, "functions columns"]) -> Int[np.ndarray, " rank"]:
    """A largest set of linearly independent rows."""
    if not matrix.any():
        return np.zeros(0, int)
    used = matrix[:, matrix.any(axis=0)]
    scaled = (used / np.abs(used).max(axis=0)).T
    triangle, order = linalg.qr(scaled, mode="r", pivoting=True)  # pyright: ignore
    sizes = np.abs(np.diag(triangle))
    return order[: np.sum(sizes > 1e-9 * sizes[0])]  # pyright: ignore


def _evenly_mixed(
    matrix: Float[np.ndarray, "functions columns"], rank: int
) -> Float[np.ndarray, "rank columns"]:
    """Independent rows that are orthonormal combinations of them all, and so favour no level."""
    used = matrix[:, matrix.any(axis=0)]
    return (
        np.linalg.svd(used / np.abs(used).max(axis=0), full_matrices=False).U[:, :rank].T @ matrix
    )


def _of_design(
    spec: Any, recipe: Recipe, reference: Reference
) -> tuple[dict[str, Hypothesis], list[str]]:
    """Each term's hypothesis about the columns of one design, and the names of those columns."""
    terms = terms_of(spec)
    pieces = [[f for f in term.factors if f.eval_method.value != "literal"] for term in terms]
    distinct = {f.expr: f for f in itertools.chain(*pieces)}
    factors = {key: _Factor(f, spec, recipe, reference) for key, f in distinct.items()}
    members = [[f.expr for f in own] for own in pieces]

    # The design is built once, with a block of rows for each term that crosses its factors' points.
    blocks = [pd.DataFrame(crossed(factors[k].size for k in own), columns=own) for own in members]
    points = pd.concat(blocks).fillna(0).astype(int)
    values = {key: own.at(points[key].to_numpy()) for key, own in factors.items()}
    made = encode_values(terms, values, len(points), dict(getattr(spec, "encoder_state", {})))
    rows = np.split(np.asarray(made, float), np.cumsum([len(own) for own in blocks])[:-1])
    stops = np.cumsum([len(own.columns) for own in made.model_spec.structure])
    tables = [np.split(own, stops[:-1], axis=1)[k] for k, own in enumerate(rows)]

    def functions(effect: frozenset[str], where: list[str]) -> Float[np.ndarray, "rows columns"]:
        """Differences over the factors in `effect`. Only terms that hold them all contribute."""
        order, parts = [key for key in factors if key in effect], []
        count = int(np.prod([len(factors[key].differences()) for key in order]))
        for own, table in zip(members, tables, strict=True):
            if not effect <= set(own):
                parts.append(np.zeros((count, table.shape[1])))
                continue
            others = [key for key in own if key not in effect]
            where += [factors[key].average[1] for key in others]
            weights = [factors[key].differences() for key in order]
            weights += [factors[key].average[0] for key in others]
            table = table.reshape(*(factors[key].size for key in own), -1)
            table = table.transpose(*map(own.index, order + others), -1).reshape(
                -1, table.shape[-1]
            )
            parts.append(linear_functions.combine(functools.reduce(np.kron, weights), table))
        return np.hstack(parts)

    found, taken = {}, {frozenset()}
    for own in sorted(filter(None, members), key=len):
        # If the formula lacks a lower term, as `a + a:b` lacks `b`, this one also holds its effect.
        choices = [[[key], []] if factors[key].levels else [[key]] for key in own]
        effects = [frozenset(itertools.chain(*each)) for each in itertools.product(*choices)]
        effects, name, where = [each for each in effects if each not in taken], ":".join(own), []
        taken.update(effects)
        try:
            parts = [np.zeros((0, stops[-1])), *(functions(each, where) for each in effects)]
        except InputError as error:
            found[name] = Hypothesis(np.zeros((0, stops[-1])), 0, reason=str(error))
            continue
        notes = (f"is tested {' and '.join(dict.fromkeys(where))}",) * bool(where)
        found[name] = Hypothesis(np.vstack(parts), len(_independent(np.vstack(parts))), notes)
    return found, [str(name) for name in made.model_spec.column_names]


def _estimable_part(
    matrix: Float[np.ndarray, "functions columns"],
    columns: list[str],
    recipe: Recipe,
    response: str,
) -> Float[np.ndarray, "functions columns"]:
    """The functions, projected on those of their combinations that are estimable."""
    violations = linear_functions.violations(matrix, columns, recipe, response)
    if not violations.any():
        return matrix
    violations = violations[:, violations.any(axis=0)]
    kept = linalg.null_space((violations / np.linalg.norm(violations, axis=0)).T, rcond=1e-8)
    projection = kept @ kept.T
    return linear_functions.combine(np.where(np.abs(projection) > 1e-12, projection, 0), matrix)


def hypotheses(
    recipe: Recipe, parameters: list[str], reference: Reference
) -> Iterator[tuple[str, Hypothesis]]:
    """Each term's name, with its hypothesis about the reported parameters."""

    def named(term: str, own: Hypothesis, matrix: np.ndarray) -> Hypothesis:
        notes = tuple(f"{term} {note}." for note in own.notes)
        return own._replace(matrix=matrix[matrix.any(axis=1)], notes=notes)

    main, columns = _of_design(recipe.spec, recipe, reference)
    across: dict[str, list[np.ndarray]] = {term: [] for term in main}
    for response, names in linear_functions.coefficients_by_response(recipe).items():
        trait = names[recipe.terms[0]].removesuffix(recipe.terms[0])
        for term, own in main.items():
            rows = _estimable_part(own.matrix, columns, recipe, response)
            matrix = linear_functions.on_parameters(rows, columns, recipe, response, parameters)
            across[term].append(matrix)
            yield trait + term, named(term, own, matrix)
        for second in recipe.seconds.get(response, ()):
            places = [parameters.index(name) for name in second_names(recipe, response, second)]
            for term, own in _of_design(second.spec, recipe, reference)[0].items():
                matrix = own.matrix @ np.eye(len(parameters))[places]
                yield (
                    f"{trait}{second.prefix}:{term}",
                    named(f"{second.prefix}:{term}", own, matrix),
                )
    if (traits := len(recipe.responses)) > 1:
        for term, own in main.items():
            whole = own._replace(full_rank=traits * own.full_rank)
            yield term, named(term, whole, np.vstack(across[term]))


def term_table(
    fitted: FittedModel,
    record: FitStatistics,
    tested: list[tuple[str, Hypothesis]],
    freedom: Callable[[str, Float[np.ndarray, "contrasts parameters"]], float],
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The tests; notes on how to read them; and the reasons for any that is missing or partial."""
    rows, notes, reasons = [], [], []
    for term, own in tested:
        matrix = own.matrix[_independent(own.matrix)]
        both, rank = linear_functions.with_slopes(matrix, fitted), len(matrix)
        statistic = wald_statistic(both[:, 0], both[:, 1:] @ both[:, 1:].T) if rank else np.nan
        if not rank:
            reason = own.reason or (
                "It is aliased with other terms, or its test needs combinations of levels that "
                "the fit never saw. Compare fits with and without it by qc.lr_test."
            )
        elif linear_functions.lacks_error(matrix, record).any():
            reason = "A coefficient is on its boundary or undetermined. Use qc.lr_test."
        elif np.isnan(statistic):
            reason = (
                "Too few groups inform its coefficients. Merge levels, or use cov_type='model'."
            )
        else:
            matrix = _evenly_mixed(own.matrix, rank) if has_satterthwaite(fitted) else matrix
            p, denominator = joint_p_value(statistic, rank, freedom(term, matrix), fitted)
            rows.append((statistic, rank, denominator, p))
            notes += own.notes
            if rank < own.full_rank:
                reasons.append(
                    f"Only {rank} of the {own.full_rank} contrasts of {term} are tested, since "
                    "empty cells or aliased columns leave the others inestimable."
                )
            continue
        rows.append((np.nan, rank, np.nan, np.nan))
        reasons.append(f"{term} has no test. {reason}")
    index = pd.Index([term for term, _ in tested], name="term")
    return (
        pd.DataFrame(rows, index, ["statistic", "df", "df_denominator", "p_value"]),
        notes,
        reasons,
    )
