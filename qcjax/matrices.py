"""Linear algebra on batches of small symmetric matrices.

It is written in elementwise operations, and not with `jax.numpy.linalg`. On a CPU, that divides a
large batch among the threads that also run the kernels, and can leave them waiting for each other.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, namespace

# Jacobi's method stops when each entry off the diagonal is this small beside those on it.
_OFF_DIAGONAL, _MOST_SWEEPS = 1e-13, 30
# The pivots of an inversion are taken this many at a time. A matrix with no more needs no loop.
_PANEL = 4
# Matrices up to this size are multiplied in a fused loop, which is quicker than a library call.
_SMALL_MATRIX = 12

#: A matrix for each group. The groups come last, as they do in all the arrays of a fit.
Square = Float[Array, "size size groups"]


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
    matrices: Float[EitherArray, "*batch n n"], kept: Bool[EitherArray, "*batch n"]
) -> Float[EitherArray, "*batch n n"]:
    """The matrices with the identity's rows and columns in place of those that are not `kept`."""
    xp = namespace(matrices, kept)
    identity = xp.eye(kept.shape[-1], dtype=matrices.dtype)
    return xp.where(kept[..., None] & kept[..., None, :], matrices, identity)


def _eliminated(matrices: Float[Array, "*batch n n"], pivots: range) -> Float[Array, "*batch n n"]:
    """Gauss-Jordan elimination at a few pivots together.

    Their own block is inverted first, entry by entry. A GPU then takes two launches for all these
    pivots, and not one for each.
    """
    eye, here = np.eye(matrices.shape[-1]), np.isin(np.arange(matrices.shape[-1]), pivots)
    block = {(i, j): matrices[..., i : i + 1, j : j + 1] for i in pivots for j in pivots}
    for k in pivots:
        reciprocal = 1 / block[k, k]
        row = {j: reciprocal if j == k else block[k, j] * reciprocal for j in pivots}
        block = {
            (i, j): row[j] if i == k else (0 if j == k else entry) - block[i, k] * row[j]
            for (i, j), entry in block.items()
        }
    rows = {j: jnp.where(here, eye[j], matrices[..., j : j + 1, :]) for j in pivots}
    columns = {i: jnp.where(here[:, None], -eye[:, [i]], matrices[..., i : i + 1]) for i in pivots}
    change = sum(columns[i] * sum(block[i, j] * rows[j] for j in pivots) for i in pivots)
    return jnp.where(here | here[:, None], 0, matrices) - change


def inverse(
    matrices: Float[Array, "*batch n n"], unroll: bool = False
) -> Float[Array, "*batch n n"]:
    """The inverses of positive definite matrices, by Gauss-Jordan elimination.

    With `unroll` it takes longer to compile, and fewer launches on a GPU.
    """
    size = matrices.shape[-1]
    if unroll or size <= _PANEL:
        for first in range(0, size, _PANEL):
            matrices = _eliminated(matrices, range(first, min(first + _PANEL, size)))
        return matrices

    def eliminate(k: Array, a: Array) -> Array:
        row, column = (jax.lax.dynamic_index_in_dim(a, k, a.ndim - axis) for axis in (2, 1))
        pivot = jax.lax.dynamic_index_in_dim(row, k, a.ndim - 1)
        here = jnp.arange(size) == k
        row = jnp.where(here, 1, row) / pivot
        return jnp.where(here[:, None], row, jnp.where(here, 0, a) - column * row)

    return jax.lax.fori_loop(0, size, eliminate, matrices)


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
    own, eye = np.arange(size), np.eye(size)
    if size == 1:
        return matrices[..., 0], jnp.ones_like(matrices)
    # In any `size` steps, each coordinate has every other as its partner once.
    partners = (own[:, None] - own) % size
    # The matrix and its eigenvectors are held in one array, so that they are turned together.
    is_matrix = np.array([True, False])[:, None, None]

    def rotate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, step, both = state
        a = both[..., 0, :, :]
        partner = jnp.asarray(partners).at[step % size].get(mode="promise_in_bounds")

        def entries(rows: Array, columns: Array) -> Array:
            flat = a.reshape(*a.shape[:-2], -1)
            return flat.at[..., rows * size + columns].get(mode="promise_in_bounds")

        entry = jnp.where(partner == own, 0, entries(own, partner) + entries(partner, own))
        gap = entries(partner, partner) - diagonal(a)
        sign = jnp.where(gap == 0, jnp.sign(partner - own), jnp.sign(gap))
        tangent = sign * entry / (jnp.abs(gap) + jnp.sqrt(gap**2 + entry**2) + 1e-300)
        cosine = jax.lax.rsqrt(1 + tangent**2)

        def turned(m: Array) -> Array:
            others = m.at[..., partner].get(mode="promise_in_bounds")
            return cosine[..., None, None, :] * (m - tangent[..., None, None, :] * others)

        both = turned(both)
        both = jnp.where(is_matrix, turned(both.mT), both)
        a = both[..., 0, :, :]
        sizes = jnp.abs(diagonal(a))
        large = jnp.abs(a) * (1 - eye) > _OFF_DIAGONAL * (sizes[..., None] + sizes[..., None, :])
        return (large & (step < _MOST_SWEEPS * size)).any(), step + 1, both

    start = jnp.array(True), jnp.ones((), int), jnp.where(is_matrix, matrices[..., None, :, :], eye)
    rotated, vectors = jnp.unstack(jax.lax.while_loop(lambda s: s[0], rotate, start)[2], axis=-3)
    return diagonal(rotated), vectors


def from_eigenvalues(
    values: Float[EitherArray, "*batch n"], vectors: Float[EitherArray, "*batch n n"]
) -> Float[EitherArray, "*batch n n"]:
    """The symmetric matrices that have these eigenvalues and eigenvectors."""
    return product(vectors * values[..., None, :], vectors.mT)


def group_product(a: Square, b: Square) -> Array:
    """Each group's matrix product, with the groups on the last axis."""
    if len(b) <= _SMALL_MATRIX:
        return jnp.sum(a[:, :, None] * b[None], axis=1)
    return jnp.einsum("mng,nkg->mkg", a, b, precision="highest")


@jax.custom_jvp
def cholesky(matrix: Square) -> tuple[Square, Square]:
    """Each group's lower triangular Cholesky factor, and its inverse.

    Gaussian elimination on the matrix beside the identity gives both. It is vectorized over the
    groups, since a library call for each of many small matrices would be far slower.
    """
    size = len(matrix)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype)[..., None], matrix.shape)

    def eliminate(rows: Array, j: Array) -> tuple[Array, Array]:
        pivot = rows[j] * jax.lax.rsqrt(rows[j, j])[None]
        return rows - pivot[:size, None] * pivot[None], pivot

    pivots = jax.lax.scan(eliminate, jnp.hstack([matrix, identity]), jnp.arange(size))[1]
    lower = np.tri(size, dtype=bool)[..., None]
    return jnp.where(lower, pivots[:, :size].swapaxes(0, 1), 0), pivots[:, size:]


@cholesky.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Any, Any]:
    # Differentiating the loop would store a matrix for each of its steps. The derivative has a
    # closed form (Murray, 2016), which needs only products.
    factor, inverse = cholesky(*primals)
    size = len(factor)
    halved = (np.tri(size) - np.eye(size) / 2)[..., None].astype(factor.dtype)
    change = group_product(group_product(inverse, tangents[0]), inverse.swapaxes(0, 1)) * halved
    return (factor, inverse), (group_product(factor, change), -group_product(change, inverse))
