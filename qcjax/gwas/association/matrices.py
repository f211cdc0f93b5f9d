"""Linear algebra on batches of small symmetric matrices, within kernels.

It is written in elementwise operations, and not with `jax.numpy.linalg`. On a CPU, that divides a
large batch among the threads that also run the kernels, and can leave them waiting for each other.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, namespace

# Jacobi's method stops when each entry off the diagonal is this small beside those on it.
_OFF_DIAGONAL, _MOST_SWEEPS = 1e-13, 30
# Up to this size, a loop over the pivots would cost more than their arithmetic.
_FEW_PIVOTS = 3


def diagonal(matrices: Float[EitherArray, "*batch n n"]) -> Float[EitherArray, "*batch n"]:
    size = matrices.shape[-1]
    return matrices.reshape(*matrices.shape[:-2], size * size)[..., :: size + 1]


def product(
    left: Float[EitherArray, "*batch m k"], right: Float[EitherArray, "*batch k n"]
) -> Float[EitherArray, "*batch m n"]:
    """The matrix product, in a form that XLA fuses with the operations around it."""
    return (left[..., None] * right[..., None, :, :]).sum(axis=-2)


def applied(
    matrices: Float[Array, "*batch m n"], vectors: Float[Array, "*batch n"]
) -> Float[Array, "*batch m"]:
    """Likewise for the product with a vector."""
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def restricted(
    matrices: Float[Array, "*batch n n"], kept: Bool[Array, "*batch n"]
) -> Float[Array, "*batch n n"]:
    """The matrices with the identity's rows and columns in place of those that are not `kept`."""
    return jnp.where(kept[..., None] & kept[..., None, :], matrices, jnp.eye(matrices.shape[-1]))


def inverse(
    matrices: Float[Array, "*batch n n"], unroll: bool = False
) -> Float[Array, "*batch n n"]:
    """The inverses of positive definite matrices, by Gauss-Jordan elimination.

    With `unroll` it takes longer to compile, and fewer launches on a GPU.
    """
    size = matrices.shape[-1]

    def eliminate(k: Array, a: Array) -> Array:
        row, column = (jax.lax.dynamic_index_in_dim(a, k, a.ndim - axis) for axis in (2, 1))
        pivot = jax.lax.dynamic_index_in_dim(row, k, a.ndim - 1)
        here = jnp.arange(size) == k
        row = jnp.where(here, 1, row) / pivot
        return jnp.where(here[:, None], row, jnp.where(here, 0, a) - column * row)

    return jax.lax.fori_loop(0, size, eliminate, matrices, unroll=unroll or size <= _FEW_PIVOTS)


def eigh(
    matrices: Float[EitherArray, "*batch n n"],
) -> tuple[Float[EitherArray, "*batch n"], Float[EitherArray, "*batch n n"]]:
    """The eigenvalues, in no particular order, and the eigenvectors as columns.

    A kernel uses Jacobi's method, and rotates disjoint pairs of coordinates together (Golub and Van
    Loan, Matrix Computations, section 8.5). Matrices on the host go to NumPy.
    """
    if namespace(matrices) is np:
        return np.linalg.eigh(matrices)
    size = matrices.shape[-1]
    own, eye = jnp.arange(size), jnp.eye(size)
    if size == 1:
        return matrices[..., 0], jnp.ones_like(matrices)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        step, a, _ = state
        sizes = jnp.abs(diagonal(a))
        large = jnp.abs(a) * (1 - eye) > _OFF_DIAGONAL * (sizes[..., None] + sizes[..., None, :])
        return large.any() & (step < _MOST_SWEEPS * size)

    def rotate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, a, vectors = state
        # In any `size` steps, each coordinate has every other as its partner once.
        partner = (step - own) % size
        paired = (partner[:, None] == own) * (1 - eye)
        entry = jnp.sum(paired * (a + a.mT), axis=-1)
        gap = applied(paired, diagonal(a)) - diagonal(a)
        sign = jnp.where(gap == 0, jnp.sign(partner - own), jnp.sign(gap))
        tangent = sign * entry / (jnp.abs(gap) + jnp.sqrt(gap**2 + entry**2) + 1e-300)
        cosine = jax.lax.rsqrt(1 + tangent**2)

        def turned(m: Array) -> Array:
            others = m.at[..., partner].get(mode="promise_in_bounds")
            return cosine[..., None, :] * (m - tangent[..., None, :] * others)

        return step + 1, turned(turned(a).mT), turned(vectors)

    start = jnp.ones((), int), matrices, jnp.broadcast_to(eye, matrices.shape)
    _, rotated, vectors = jax.lax.while_loop(unfinished, rotate, start)
    return diagonal(rotated), vectors


def from_eigenvalues(
    values: Float[EitherArray, "*batch n"], vectors: Float[EitherArray, "*batch n n"]
) -> Float[EitherArray, "*batch n n"]:
    """The symmetric matrices that have these eigenvalues and eigenvectors."""
    return product(vectors * values[..., None, :], vectors.mT)
