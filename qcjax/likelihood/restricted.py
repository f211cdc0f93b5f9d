"""The coefficients' information in a linear model, X' V^-1 X, and its derivatives.

The restricted likelihood (REML) holds the log determinant of this matrix, and Satterthwaite's
degrees of freedom hold its slopes. It depends only on the parameters of the covariance V, which are
all the coordinates of a point after the coefficients. Here those are called `rho`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from qcjax.arrays import EitherArray
from qcjax.distribution.gaussian_groups import correlations_of
from qcjax.distribution.quadrature import loadings_of
from qcjax.likelihood.designs import RowDesign
from qcjax.likelihood.model import Chunk, Model, Parameters
from qcjax.matrices import cholesky, group_product

# Derivatives are taken in at most this many parameters at once, which bounds their memory.
_DIRECTIONS = 8

_Square = Float[Array, "coefficients coefficients"]


class CoefficientInformation(NamedTuple):
    """The information I at one point, with what REML needs of its derivatives in rho."""

    matrix: Float[EitherArray, "coefficients coefficients"]
    slopes: Float[EitherArray, "rho coefficients coefficients"]
    #: The Hessian of trace(W I), for a matrix W that is held fixed. So no second derivative of the
    #: whole matrix is ever formed.
    curvature: Float[EitherArray, "rho rho"]

    def flat(self) -> Float[Array, "length"]:
        """All parts in one vector, which can be summed over chunks and processes."""
        return jnp.concatenate([jnp.ravel(part) for part in self])

    @staticmethod
    def of(flat: Float[EitherArray, "length"], p: int, k: int) -> "CoefficientInformation":
        """The inverse of `flat`, for p coefficients and k other coordinates."""
        squares = flat[: -k * k].reshape(k + 1, p, p)
        return CoefficientInformation(squares[0], squares[1:], flat[-k * k :].reshape(k, k))


def differentiated(
    information: Callable[[Float[Array, "rho"]], _Square], rho: Float[Array, "rho"], weight: _Square
) -> CoefficientInformation:
    """Any engine's function for the information, with its derivatives. `weight` is W."""

    def weighted(rho: Float[Array, "rho"]) -> tuple[Float[Array, ""], _Square]:
        matrix = information(rho)
        return jnp.sum(weight * matrix), matrix

    (_, matrix), along = jax.linearize(jax.grad(weighted, has_aux=True), rho)
    runs = math.ceil(rho.size / _DIRECTIONS)
    directions = jnp.eye(runs * math.ceil(rho.size / runs), rho.size, dtype=rho.dtype)
    found = jax.lax.map(jax.vmap(along), directions.reshape(runs, -1, rho.size))
    curvature, slopes = (part.reshape(-1, *part.shape[2:])[: rho.size] for part in found)
    return CoefficientInformation(matrix, slopes, curvature)


def _with_effects(
    at: Parameters, chunk: Chunk, scale: Float[Array, "slots groups"], counts: Array | float
) -> _Square:
    """Under random effects, by a ridge regression of each covariate on the effects' loadings.

    The information is the sum of squares of its residuals and its coefficients. Woodbury's identity
    would give the same as a difference, which loses its digits when the effects are large.
    """
    assert at.random is not None
    x, loadings = chunk.design.x * scale, loadings_of(at.random.factor, chunk.effects) * scale
    gram = group_product(loadings, loadings.swapaxes(0, 1)) + jnp.eye(len(loadings))[..., None]
    _, inverse = cholesky(gram)
    cross = group_product(x, loadings.swapaxes(0, 1))
    explained = group_product(group_product(cross, inverse.swapaxes(0, 1)), inverse)
    rows = jnp.concatenate([x - group_product(explained, loadings), explained], axis=1)
    return RowDesign(rows).hessian(rows * counts)


def chunk_information(model: Model, rho: Float[Array, "rho"], chunk: Chunk) -> _Square:
    """A chunk's X' V^-1 X: for independent rows, random effects, or the Gaussian copula."""
    at = model.at(jnp.pad(rho, (model.n_coefficients, 0)))
    observed, counts = chunk.observed, 1.0 if chunk.weights is None else chunk.weights
    variance = chunk.bind(at.family).variance_at(jnp.zeros_like(chunk.y))
    scale = jnp.where(observed, jax.lax.rsqrt(variance), 0)
    if at.random is not None:
        return _with_effects(at, chunk, scale, counts)
    columns = chunk.design.directions(len(observed)) * scale
    if not at.covariance.is_independent:
        both, identity = observed[:, None] & observed[None], jnp.eye(len(observed))[..., None]
        correlation = jnp.where(both, correlations_of(at.covariance, chunk.slots), identity)
        _, inverse = cholesky(correlation)
        columns = group_product(group_product(columns, inverse.swapaxes(0, 1)), inverse)
    return chunk.design.hessian(columns * scale * counts)
