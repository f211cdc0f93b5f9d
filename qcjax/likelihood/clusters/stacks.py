"""Positive definite matrices, stacked on their last axis, with derivatives in closed form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from qcjax.distribution.quadrature import times
from qcjax.matrices import Square, cholesky, group_product
from qcjax.schedules import LARGEST_ELIMINATED_TOGETHER


def take(values: Float[Array, "... size"], index: UInt32[Array, "*shape"]) -> Array:
    """`values[..., index]`, with no test of the index."""
    return values.at[..., index].get(mode="promise_in_bounds")


def sums(values: Array, index: UInt32[Array, "*shape"], size: int) -> Float[Array, "... size"]:
    """The sums of the values that have each index. It is the transpose of `take`."""
    zeros = jnp.zeros((*values.shape[: values.ndim - index.ndim], size), values.dtype)
    return zeros.at[..., index].add(values, mode="promise_in_bounds")


class Factorization(NamedTuple):
    #: Terms whose sum, over any diagonal block of the matrix, is that block's log determinant.
    log_pivots: Float[Array, "size stack"]
    inverse: Square
    #: The inverse W of the Cholesky factor, so that W'W is the inverse of the matrix.
    root: Square


def _inverse_cholesky(matrix: Square) -> Square:
    size = len(matrix)
    if size == 1:
        return jax.lax.rsqrt(matrix)
    if size <= LARGEST_ELIMINATED_TOGETHER:
        return cholesky(matrix)[1]

    def of_one(one: Float[Array, "size size"]) -> Array:
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(one), np.eye(size), lower=True)

    # The matrices go one by one, since a batched call of LAPACK can hang on a CPU.
    return jnp.moveaxis(jax.lax.map(of_one, jnp.moveaxis(matrix, -1, 0)), 0, -1)


@jax.custom_jvp
def factorize(matrix: Square) -> Factorization:
    root = _inverse_cholesky(matrix)
    log_pivots = -2 * jnp.log(jnp.diagonal(root).T)
    return Factorization(log_pivots, group_product(root.swapaxes(0, 1), root), root)


@factorize.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Any, Any]:
    # Each result has its own rule, so XLA drops the products for any that a kernel does not use.
    # The gradient of a log determinant then needs none.
    _, inverse, root = found = factorize(*primals)
    (change,), size = tangents, len(root)
    halved = jnp.tri(size)[..., None] - jnp.eye(size)[..., None] / 2
    whitened = group_product(group_product(root, change), root.swapaxes(0, 1))
    return found, Factorization(
        jnp.sum(inverse * change, axis=1),
        -group_product(group_product(inverse, change), inverse),
        -group_product(whitened * halved, root),
    )


def solve(matrix: Square, inverse: Square, right: Float[Array, "size stack"]) -> Array:
    """The solution of the system. Its derivatives are further solutions, and not of `inverse`."""
    inverse = jax.lax.stop_gradient(inverse)
    return jax.lax.custom_linear_solve(
        lambda x: times(matrix, x), right, lambda _, b: times(inverse, b), symmetric=True
    )
