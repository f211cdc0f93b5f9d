"""Linear functions of a fit's coefficients, given as combinations of rows of its design.

Such a function is *estimable* if it does not depend on which aliased columns were dropped (Searle,
1971). A difference of two means can be estimable when neither mean is.
"""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from qcjax.design.basis import obeys
from qcjax.design.sample import Recipe
from qcjax.estimation.fit_facts import FitStatistics
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.linear_terms import coefficient_names, second_names
from qcjax.inference.prediction import error_directions


def combine(
    weights: Float[np.ndarray, "... sums rows"], rows: Float[np.ndarray, "... rows columns"]
) -> Float[np.ndarray, "... sums columns"]:
    """The matrix product, with exact zeros where its terms cancel.

    Which coefficients a function involves decides its degrees of freedom, so a rounding error must
    not pass for a weight.
    """
    product = weights @ rows
    return np.where(np.abs(product) <= 1e-11 * (np.abs(weights) @ np.abs(rows)), 0, product)


def violations(
    rows: Float[np.ndarray, "functions columns"], columns: list[str], recipe: Recipe, response: str
) -> Float[np.ndarray, "functions aliases"]:
    """How far each function departs from each aliasing relation. An estimable one has only 0s."""
    aliases = recipe.aliases | recipe.trait_aliases.get(response, {})
    sizes = np.zeros(len(columns))
    kept = [columns.index(name) for name in recipe.terms]
    sizes[kept] = np.linalg.norm(np.linalg.inv(recipe.transform), axis=0)
    found = np.zeros((len(rows), len(aliases)))
    for k, (name, weights) in enumerate(aliases.items()):
        others = rows[:, [columns.index(other) for other in weights]] @ np.array(
            [*weights.values()]
        )
        fine = obeys(rows.T, columns, {name: weights}, sizes)
        found[:, k] = np.where(fine, 0, rows[:, columns.index(name)] - others)
    return found


def coefficients_by_response(recipe: Recipe) -> dict[str, dict[str, str]]:
    """For each response, the reported name of each column of the design."""
    names, count = coefficient_names(recipe), len(recipe.terms)
    return {
        response: dict(zip(recipe.terms, names[j * count : (j + 1) * count], strict=True))
        for j, response in enumerate(recipe.responses)
    }


def on_parameters(
    rows: Float[np.ndarray, "functions columns"],
    columns: list[str],
    recipe: Recipe,
    response: str,
    parameters: list[str],
) -> Float[np.ndarray, "functions parameters"]:
    """The same functions, as weights on the reported parameters. Aliased columns count as 0."""
    matrix = np.zeros((len(rows), len(parameters)))
    for column, name in coefficients_by_response(recipe)[response].items():
        weights = rows[:, [columns.index(column)]]
        if column == "Intercept" and response in recipe.categories:
            # The cuts take the intercept's place. Measuring from their mean, as emmeans does, makes
            # the predictor independent of the factors' reference levels.
            cuts = np.char.startswith(parameters, name.removesuffix("Intercept") + "cut[")
            matrix[:, cuts] = -weights / cuts.sum()
        elif column not in recipe.trait_aliases.get(response, ()):
            matrix[:, [parameters.index(name)]] = weights
    return matrix


def with_slopes(
    matrix: Float[np.ndarray, "functions parameters"], fitted: FittedModel
) -> Float[np.ndarray, "functions 1+errors"]:
    """Each function's value, then its slope along each of the `error_directions`."""
    layout = fitted.layout.matrix
    points = np.column_stack([fitted.x, error_directions(fitted).T])
    return matrix[:, : len(layout)] @ layout @ points


def lacks_error(
    matrix: Float[np.ndarray, "functions parameters"], record: FitStatistics
) -> Bool[np.ndarray, " functions"]:
    """Which functions involve a parameter that has no standard error."""
    blank = np.isnan(np.diag(record.estimates.covariances[record.cov_type]))
    return np.count_nonzero(matrix[:, blank], axis=1) > 0


def gives_ratios(fitted: FittedModel) -> dict[str, bool]:
    """For each response, whether exp() of a difference in its linear predictor is a ratio.

    That is a ratio of means, odds or hazards; or of geometric means, for a response `log(y)`.
    """
    members = zip(fitted.recipe.responses, fitted.model.family.per_response(), strict=True)
    return {
        name: own.transform.is_log
        or own.link in ("logit", "cloglog")
        or (own.transform.is_linear and name.startswith(("log(", "np.log(")))
        for name, own in members
    }


def logs_of_ratios(fitted: FittedModel) -> set[str]:
    """The names of the coefficients that are logarithms, and so are worth exponentiating."""
    recipe, found = fitted.recipe, set()
    for response, is_ratio in gives_ratios(fitted).items():
        found.update(coefficients_by_response(recipe)[response].values() if is_ratio else ())
        for second in recipe.seconds.get(response, ()):
            if second.prefix in ("zero", "dispersion"):
                found.update(second_names(recipe, response, second))
    return found


def exponentiated(table: pd.DataFrame, chosen: Any) -> pd.DataFrame:
    """The table with exp() of the chosen rows' estimates and limits. Their tests are unchanged.

    Their standard errors follow by the delta method.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        changed = {name: np.exp(table[name].to_numpy()) for name in ("estimate", "lower", "upper")}
        changed["std_error"] = changed["estimate"] * table["std_error"].to_numpy()
    return table.assign(**{k: np.where(chosen, new, table[k]) for k, new in changed.items()})
