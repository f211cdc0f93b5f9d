"""An orthonormal basis for the design matrix, so that no result depends on the covariates' units.

The columns are centred and scaled, and then multiplied by the inverse of R from their QR
decomposition. Matrices are held transposed, with a row for each term.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qcjax.arrays import strips
from qcjax.errors import InputError, listing
from qcjax.runtime.devices import ALONE, Team

_EPS = np.finfo(float).eps


#: For each aliased column, its coefficients as a linear combination of the columns that are kept.
Aliases = dict[str, dict[str, float]]


class Basis(NamedTuple):
    """An orthonormal design, the way back to the user's terms, and the columns dropped."""

    #: Scaled so that values @ values.T is the number of rows times the identity.
    values: Float[np.ndarray, "terms rows"]
    #: The user's coefficients are this matrix times the coefficients on the basis.
    transform: Float[np.ndarray, "terms terms"]
    aliases: Aliases


def _triangle(
    x: Float[np.ndarray, "terms rows"],
    gram: Float[np.ndarray, "terms terms"],
    sizes: Float[np.ndarray, "terms"],
    team: Team,
) -> Float[np.ndarray, "rank terms"]:
    """The upper triangular R for which R'R is the mean cross-product matrix of x / sizes.

    A Cholesky factor is the cheap way, and is used if that matrix is well conditioned.
    """
    gram = gram / np.outer(sizes, sizes)
    if np.linalg.eigvalsh(gram)[0] > 1e-7:
        return np.linalg.cholesky(gram).T
    # Cross products have lost the digits that tell near collinearity from exact, so decompose x
    # itself. Each process reduces its own rows, and their triangles are then reduced together.
    triangle = np.linalg.qr(team.join(np.asarray(np.linalg.qr(x.T, mode="r")))).R
    return triangle / (sizes * np.sqrt(team.total(x.shape[1])))


def _independent(
    triangle: Float[np.ndarray, "rank terms"], limits: Float[np.ndarray, "terms"]
) -> Bool[np.ndarray, "terms"]:
    """Which columns are further than their `limits` from the span of the earlier ones.

    The diagonal of R shows this only up to the first aliased column. So this uses Gram-Schmidt,
    with each projection done twice for accuracy.
    """
    kept = np.zeros(limits.size, bool)
    found = np.zeros((0, len(triangle)))
    for k, column in enumerate(triangle.T):
        for _ in range(2):
            column = column - found @ column @ found
        if (size := np.linalg.norm(column)) > limits[k]:
            kept[k] = True
            found = np.vstack([found, column / size])
    return kept


def orthonormalize(
    x: Float[np.ndarray, "terms rows"], names: list[str], team: Team = ALONE
) -> Basis:
    """The orthonormal basis of a design, without its aliased columns. `x` is overwritten."""
    n = int(team.total(x.shape[1]))
    # Centring leaves the model unchanged only if the first column is an intercept.
    centred = not team.total(int(np.any(x[0] != 1)))
    means = team.total(x.sum(axis=1)) / n if centred else np.zeros(len(x))
    means[0] = 0
    x -= means[:, None]
    gram = team.total(x @ x.T) / n
    sizes = np.sqrt(np.diag(gram))
    # A column with a large mean was stored with a large rounding error, which centring does not
    # remove. If it varies by no more than that it is constant, and an infinite size makes it 0.
    noise = 1e3 * _EPS * np.abs(means)
    sizes = np.where(sizes > noise, sizes, np.inf)
    triangle = _triangle(x, gram, sizes, team)
    aliases = {}
    limits = 1e-11 + np.maximum.accumulate(noise / sizes) / 100
    if n < len(x) or np.any(np.abs(np.diag(triangle)) <= limits):
        kept = _independent(triangle, limits)
        # Regress the aliased columns on those kept, and return to the user's units and origins.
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


def obeys(
    x: Float[np.ndarray, "terms rows"],
    names: list[str],
    aliases: Aliases,
    sizes: Float[np.ndarray, "terms"],
) -> Bool[np.ndarray, "rows"]:
    """The rows in which each aliased column is the same combination of the others as in the fit.

    Only those rows can be predicted. `sizes` are the columns' typical values, for the tolerance.
    """
    fine = np.ones(x.shape[1], bool)
    place = {name: k for k, name in enumerate(names)}
    for name, weights in aliases.items():
        parts = [place[name], *map(place.get, weights)]
        factors = np.array([-1, *weights.values()])
        slack = 1e-10 * np.abs(factors) @ (np.abs(x[parts]) + sizes[parts, None]) + 1e-13
        fine &= np.abs(factors @ x[parts]) <= slack
    return fine
