"""Naming the terms whose coefficients run off to infinity."""

import numpy as np

from qcjax.design.sample import Part, Recipe
from qcjax.schedules import SEPARATION_ROWS


def _sparsest(moves: np.ndarray, signs: np.ndarray, loadings: np.ndarray) -> np.ndarray | None:
    """The mix of directions with the least total loading that pushes every row to its edge."""
    from scipy.optimize import linprog

    terms, count = loadings.shape
    chosen = np.argsort(np.abs(moves).sum(axis=0))
    chosen = (
        chosen[
            np.unique(np.linspace(0, 1, SEPARATION_ROWS) ** 4 * (chosen.size - 1) // 1).astype(int)
        ]
        if chosen.size > SEPARATION_ROWS
        else chosen
    )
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


def _edge_signs(part: Part) -> np.ndarray:
    lowest, highest = part.family.support_range()
    return (part.y >= highest).astype(int) - (part.y <= lowest)


def escaping_terms(
    escapes: np.ndarray, parts: list[Part], recipe: Recipe, names: list[str]
) -> list[str]:
    """The terms behind the directions `escapes`.

    Under complete separation every direction is flat, so look for the fewest that explain it.
    """
    if not escapes.size:
        return []
    escapes = escapes / np.linalg.norm(escapes, axis=1, keepdims=True)
    pieces = np.split(escapes, len(parts), axis=1)
    spread = np.linalg.inv(recipe.transform)[int(recipe.terms[0] == "Intercept") :]
    scaled = np.linalg.norm(spread, axis=0)[:, None] * recipe.transform
    loadings = np.vstack([scaled @ piece.T for piece in pieces])
    moves = np.hstack([piece @ part.basis for piece, part in zip(pieces, parts, strict=True)])
    signs, moved = np.concatenate(list(map(_edge_signs, parts))), np.abs(moves).max(axis=0) > 1e-5
    mix = _sparsest(moves[:, moved], signs[moved], loadings) if len(escapes) > 1 else None
    weight = np.abs(loadings).max(axis=1) if mix is None else np.abs(loadings @ mix)
    found = [name for name, size in zip(names, weight, strict=True) if size > 1e-3 * weight.max()]
    return found or names[:1]
