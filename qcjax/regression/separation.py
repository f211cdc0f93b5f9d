"""Naming the terms whose coefficients run off to infinity."""

import numpy as np

from qcjax.regression.basis import Basis

_MOST_ROWS = 5_000


def _sparsest(moves: np.ndarray, signs: np.ndarray, loadings: np.ndarray) -> np.ndarray | None:
    """The mix of directions with the least total loading that pushes every row to its edge."""
    from scipy.optimize import linprog

    terms, count = loadings.shape
    chosen = np.argsort(np.abs(moves).sum(axis=0))
    chosen = (
        chosen[np.unique(np.linspace(0, 1, _MOST_ROWS) ** 4 * (chosen.size - 1) // 1).astype(int)]
        if chosen.size > _MOST_ROWS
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


def escaping_terms(
    escapes: np.ndarray, basis: Basis, terms: list[str], signs: np.ndarray
) -> list[str]:
    """The terms behind the directions `escapes`.

    `signs` is 1 for a response at the top of its range, -1 at the bottom and otherwise 0. Under
    complete separation every direction is flat, so look for the fewest terms that explain it.
    """
    escapes = escapes / np.linalg.norm(escapes, axis=1, keepdims=True)
    spread = np.linalg.norm(np.linalg.inv(basis.transform)[int(terms[0] == "Intercept") :], axis=0)
    loadings = spread[:, None] * (basis.transform @ escapes.T)
    moves = escapes @ basis.values
    moved = np.abs(moves).max(axis=0) > 1e-5
    mix = _sparsest(moves[:, moved], signs[moved], loadings) if len(escapes) > 1 else None
    weight = np.abs(loadings).max(axis=1) if mix is None else np.abs(loadings @ mix)
    return [
        term for term, size in zip(terms, weight, strict=True) if size > 1e-3 * weight.max()
    ] or terms[:1]
