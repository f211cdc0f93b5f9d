"""An orthonormal basis for the design, so that no result depends on the covariates' units."""

from typing import NamedTuple

import numpy as np

from qcjax.arrays import strips
from qcjax.errors import InputError, listing
from qcjax.runtime.devices import ALONE, Team

_EPS = np.finfo(float).eps


#: For each column that follows from earlier ones, its weight on each of those that are kept.
Aliases = dict[str, dict[str, float]]


class Basis(NamedTuple):
    #: (coefficients, rows), with values @ values.T = rows * I.
    values: np.ndarray
    #: The user's coefficients are `transform` times those on this basis.
    transform: np.ndarray
    aliases: Aliases


def _triangle(x: np.ndarray, gram: np.ndarray, sizes: np.ndarray, team: Team) -> np.ndarray:
    """R with R'R = the Gram matrix of x / sizes."""
    gram = gram / np.outer(sizes, sizes)
    if np.linalg.eigvalsh(gram)[0] > 1e-7:
        return np.linalg.cholesky(gram).T
    # The Gram matrix has lost the digits that tell near collinearity from exact.
    triangle = np.linalg.qr(team.join(np.asarray(np.linalg.qr(x.T, mode="r")))).R
    return triangle / (sizes * np.sqrt(team.total(x.shape[1])))


def _independent(triangle: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Which columns add to the earlier ones. Past one that does not, the diagonal cannot tell."""
    kept, found = np.zeros(limits.size, bool), np.zeros((0, len(triangle)))
    for k, column in enumerate(triangle.T):
        for _ in range(2):
            column = column - found @ column @ found
        if (size := np.linalg.norm(column)) > limits[k]:
            kept[k], found = True, np.vstack([found, column / size])
    return kept


def orthonormalize(x: np.ndarray, names: list[str], team: Team = ALONE) -> Basis:
    """`x` is (coefficients, rows), and is overwritten. Aliased columns are left out."""
    n, centred = int(team.total(x.shape[1])), not team.total(int(np.any(x[0] != 1)))
    means = team.total(x.sum(axis=1)) / n if centred else np.zeros(len(x))
    means[0] = 0
    x -= means[:, None]
    gram = team.total(x @ x.T) / n
    sizes = np.sqrt(np.diag(gram))
    # Centring cannot give back the digits that a far origin took.
    noise = 1e3 * _EPS * np.abs(means)
    sizes = np.where(sizes > noise, sizes, np.inf)
    triangle, aliases = _triangle(x, gram, sizes, team), {}
    limits = 1e-11 + np.maximum.accumulate(noise / sizes) / 100
    if n < len(x) or np.any(np.abs(np.diag(triangle)) <= limits):
        kept = _independent(triangle, limits)
        weights = np.linalg.lstsq(triangle[:, kept], triangle[:, ~kept])[0]
        weights = np.where(np.abs(weights) > 1e-9, weights, 0) / sizes[kept, None]
        weights *= np.where(np.isfinite(sizes), sizes, 0)[~kept]
        weights[:1] += means[~kept] - means[kept] @ weights
        labels = np.array(names, object)
        aliases = {
            name: {other: float(w) for other, w in zip(labels[kept], column, strict=True) if w}
            for name, column in zip(labels[~kept], weights.T, strict=True)
        }
        x, means, sizes = x[kept], means[kept], sizes[kept]
        triangle = np.asarray(np.linalg.qr(triangle[:, kept], mode="r"))
    if not len(x):
        raise InputError(f"{listing(names)} is 0 in all the rows used. Add an intercept or a term.")
    if n <= len(x):
        raise InputError(
            f"{n} rows cannot determine {len(names)} coefficients. Use fewer terms or more rows."
        )
    transform = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]) / sizes[:, None]
    for strip in strips(x.shape[1], 8_192):
        x[:, strip] = transform.T @ x[:, strip]
    transform[0] -= means @ transform
    return Basis(x, transform, aliases)


def obeys(x: np.ndarray, names: list[str], aliases: Aliases, sizes: np.ndarray) -> np.ndarray:
    """The rows whose aliased columns follow from the others as in the fit. Only those can be
    predicted. `sizes` are typical values of the columns."""
    fine, place = np.ones(x.shape[1], bool), {name: k for k, name in enumerate(names)}
    for name, weights in aliases.items():
        parts, factors = [place[name], *map(place.get, weights)], np.array([-1, *weights.values()])
        slack = 1e-10 * np.abs(factors) @ (np.abs(x[parts]) + sizes[parts, None]) + 1e-13
        fine &= np.abs(factors @ x[parts]) <= slack
    return fine
