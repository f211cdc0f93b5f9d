"""An orthonormal basis for the design, so that no result depends on the covariates' units."""

from typing import NamedTuple

import numpy as np

from qcjax.arrays import strips
from qcjax.errors import InputError, listing
from qcjax.runtime.devices import ALONE, Team

_EPS = np.finfo(float).eps


class Basis(NamedTuple):
    #: (coefficients, rows), with values @ values.T = rows * I.
    values: np.ndarray
    #: The user's coefficients are `transform` times those on this basis.
    transform: np.ndarray


def _collinear(triangle: np.ndarray, column: int, names: list[str], centred: bool) -> InputError:
    weights = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
    partners = [name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-6]
    if not partners:
        what = "is constant, so it is collinear with the intercept" if centred else "is 0"
        return InputError(
            f"The column {names[column]!r} {what} in the rows used. Remove it from the formula."
        )
    return InputError(
        f"The columns {listing([*partners, names[column]])} are collinear in the rows used: the "
        "last follows from the others. Remove one of them from the formula."
    )


def _triangle(x: np.ndarray, gram: np.ndarray, sizes: np.ndarray, team: Team) -> np.ndarray:
    """R with R'R = the Gram matrix of x / sizes."""
    gram = gram / np.outer(sizes, sizes)
    if np.linalg.eigvalsh(gram)[0] > 1e-7:
        return np.linalg.cholesky(gram).T
    # The Gram matrix has lost the digits that tell near collinearity from exact.
    triangle = np.linalg.qr(team.join(np.asarray(np.linalg.qr(x.T, mode="r")))).R
    return triangle / (sizes * np.sqrt(team.total(x.shape[1])))


def orthonormalize(x: np.ndarray, names: list[str], team: Team = ALONE) -> Basis:
    """`x` is (coefficients, rows), and is overwritten. Collinear columns get an error."""
    p, n = len(x), int(team.total(x.shape[1]))
    if n <= p:
        raise InputError(
            f"{n} rows cannot determine {p} coefficients. Use fewer terms or more rows."
        )
    centred = not team.total(int(np.any(x[0] != 1)))
    means = team.total(x.sum(axis=1)) / n if centred else np.zeros(p)
    means[0] = 0
    x -= means[:, None]
    gram = team.total(x @ x.T) / n
    sizes = np.sqrt(np.diag(gram))
    # Centring cannot give back the digits that a far origin took.
    noise = 1e3 * _EPS * np.abs(means)
    sizes = np.where(sizes > noise, sizes, np.inf)
    triangle = _triangle(x, gram, sizes, team)
    lost = np.abs(np.diag(triangle)) <= 1e-11 + np.maximum.accumulate(noise / sizes) / 100
    if lost.any():
        raise _collinear(triangle, int(np.argmax(lost)), names, centred)
    transform = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]) / sizes[:, None]
    for strip in strips(x.shape[1], 8_192):
        x[:, strip] = transform.T @ x[:, strip]
    transform[0] -= means @ transform
    return Basis(x, transform)
