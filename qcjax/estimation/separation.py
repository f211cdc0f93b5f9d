"""Naming the terms behind a separation (Albert and Anderson, 1984).

Under separation some responses can be predicted perfectly, and the likelihood keeps rising as the
coefficients run off in certain directions. The search finds those directions on the orthonormal
basis. Here they are traced back to the user's terms, for the warning.
"""

import numpy as np
from jaxtyping import Float, Int

from qcjax.design.sample import Part, Recipe
from qcjax.schedules import SEPARATION_ROWS


def _sparsest(
    moves: Float[np.ndarray, "directions rows"],
    signs: Int[np.ndarray, "rows"],
    loadings: Float[np.ndarray, "terms directions"],
) -> Float[np.ndarray, "directions"] | None:
    """The combination of directions that separates the rows with the least L1 norm in the terms.

    It must move each row's eta by at least 1 towards the end of the support given by its sign.
    That is a linear program, in the combination and a bound on each term's absolute value. The
    result is None if it has no solution.
    """
    from scipy.optimize import linprog

    terms, count = loadings.shape
    chosen = np.argsort(np.abs(moves).sum(axis=0))
    if chosen.size > SEPARATION_ROWS:
        # The rows that move least are the likeliest to bind, so they are sampled most densely.
        ranks = np.linspace(0, 1, SEPARATION_ROWS) ** 4 * (chosen.size - 1)
        chosen = chosen[np.unique(ranks.astype(int))]
    push = (moves * signs).T[chosen]
    result = linprog(
        np.r_[np.zeros(count), np.ones(terms)],
        A_ub=np.block(
            [
                [-push, np.zeros((len(push), terms))],
                [loadings, -np.eye(terms)],
                [-loadings, -np.eye(terms)],
            ]
        ),
        b_ub=np.r_[-np.ones(len(push)), np.zeros(2 * terms)],
        bounds=(None, None),
    )
    return result.x[:count] if result.success else None


def _edge_signs(part: Part) -> Int[np.ndarray, "rows"]:
    """1 for a response at the top of its support, -1 for one at the bottom, and otherwise 0."""
    lowest, highest = part.family.support_range()
    return (part.y >= highest).astype(int) - (part.y <= lowest)


def separating_terms(
    directions: Float[np.ndarray, "directions coefficients"],
    parts: list[Part],
    recipe: Recipe,
    names: list[str],
) -> list[str]:
    """The `names` of the coefficients that the separating `directions` move.

    Under complete separation the likelihood is flat in every direction. So where there are several,
    this looks for a few terms that are enough to separate the rows.
    """
    if not directions.size:
        return []
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    by_response = np.split(directions, len(parts), axis=1)
    # Each coefficient is scaled by its covariate's SD, so that units do not matter. That gives an
    # intercept a loading of 0.
    spread = np.linalg.inv(recipe.transform)[int(recipe.terms[0] == "Intercept") :]
    standardized = np.linalg.norm(spread, axis=0)[:, None] * recipe.transform
    loadings = np.vstack([standardized @ own.T for own in by_response])
    moves = np.hstack([own @ part.basis for own, part in zip(by_response, parts, strict=True)])
    signs = np.concatenate([_edge_signs(part) for part in parts])
    moved = np.abs(moves).max(axis=0) > 1e-5
    mix = _sparsest(moves[:, moved], signs[moved], loadings) if len(directions) > 1 else None
    weight = np.abs(loadings).max(axis=1) if mix is None else np.abs(loadings @ mix)
    found = [name for name, size in zip(names, weight, strict=True) if size > 1e-3 * weight.max()]
    return found or names[:1]
