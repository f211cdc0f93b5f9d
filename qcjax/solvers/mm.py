"""The minorize-maximize (MM) update for variance components, as a JAX primitive.

With the means fixed, the loglikelihood in theta is sum log(1 + b theta) - sum log(1 + c theta),
where b[i, k] = r_i' Omega_ik r_i / 2 and c[i, k] = tr(Omega_ik) / 2. An MM algorithm (Hunter and
Lange, 2004) maximizes a simpler function that touches this from below, and so never lowers it.
Here that multiplies each weight by the ratio of the two sums' derivatives.

The arithmetic is written once, in `_update`. JAX code reaches it through the primitive, and the
host calls it on NumPy arrays, since binding a primitive there would compile.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Float

from qcjax.arrays import EitherArray, as_float, namespace
from qcjax.errors import InputError
from qcjax.runtime.meshes import array_entry

#: How many updates a fit takes at a time. MM slows near the maximum, where Newton is at its best.
MM_STEPS = 8


def _slopes(
    theta: Float[EitherArray, "*batch components"],
    terms: Float[EitherArray, "*batch groups components"],
) -> Float[EitherArray, "*batch components"]:
    """The sum over groups of terms / (1 + terms theta), which is one side of the update's ratio."""
    totals = 1 + (terms * theta[..., None, :]).sum(axis=-1, keepdims=True)
    return (terms / totals).sum(axis=-2)


def _update(
    theta: Float[EitherArray, "*batch components"],
    b: Float[EitherArray, "*batch groups components"],
    c: Float[EitherArray, "*batch groups components"],
) -> Float[EitherArray, "*batch components"]:
    xp = namespace(theta, b, c)
    below = _slopes(theta, c)
    # A component that is zero in every group does not affect the likelihood. Its weight stays.
    return xp.where(below > 0, theta * _slopes(theta, b) / xp.where(below > 0, below, 1), theta)


def _batch(operands: tuple[Array, ...], axes: tuple[int | None, ...]) -> tuple[Array, int]:
    """The rule for vmap: give every operand the batch as its first axis."""
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    leading = [
        jnp.broadcast_to(operand, (size, *operand.shape))
        if axis is None
        else jnp.moveaxis(operand, axis, 0)
        for operand, axis in pairs
    ]
    return mm_update_p.bind(*leading), 0


def _jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    dense = tuple(map(ad.instantiate_zeros, tangents))
    return mm_update_p.bind(*primals), jax.jvp(_update, tuple(primals), dense)[1]


def _abstract(theta: Any, b: Any, c: Any) -> Any:
    """The result has theta's shape and dtype. That holds only if all operands share the dtype."""
    return theta.update(weak_type=False)


mm_update_p = Primitive("mm_update")
mm_update_p.def_impl(jax.jit(_update))
mm_update_p.def_abstract_eval(_abstract)
mlir.register_lowering(mm_update_p, mlir.lower_fun(_update, multiple_results=False))
batching.primitive_batchers[mm_update_p] = _batch
ad.primitive_jvps[mm_update_p] = _jvp


def _operands(theta: Any, b: Any, c: Any) -> tuple[Array, Array, Array]:
    """Check the shapes, and convert to the one dtype that the primitive needs."""
    theta, b, c = as_float(theta), as_float(b), as_float(c)
    if b.ndim != 2 or b.shape != c.shape or theta.shape != b.shape[1:]:
        raise InputError(
            f"theta, b and c have shapes {theta.shape}, {b.shape} and {c.shape}. "
            "Give (components,), (groups, components) and (groups, components)."
        )
    dtype = jnp.result_type(theta, b, c)
    return theta.astype(dtype), b.astype(dtype), c.astype(dtype)


def mm_step(
    theta: Float[EitherArray, "components"],
    b: Float[EitherArray, "groups components"],
    c: Float[EitherArray, "groups components"],
) -> Float[EitherArray, "components"]:
    """One update within a fit: by the primitive for JAX's arrays, and in NumPy on the host."""
    if namespace(theta, b, c) is np:
        return _update(theta, b, c)
    return mm_update_p.bind(*_operands(theta, b, c))


@array_entry
def mm_update(theta: Any, b: Any, c: Any) -> Float[Array, "components"]:
    """One minorize-maximize (MM) update of the variance components, with the means fixed.

    For Gamma = sum of `theta[k] * Omega[k]`, the part of the loglikelihood that depends on theta
    is `sum(log(1 + b @ theta) - log(1 + c @ theta))`. The update never lowers it. It is a JAX
    primitive, and works under `jit`, `vmap` and `grad`.

    Args:
        theta: the current weights, (components,), nonnegative. A weight of 0 stays 0.
        b: r' Omega r / 2 for each group and component, (groups, components), where r holds the
            group's standardized residuals.
        c: tr(Omega) / 2 for each group and component, (groups, components).

    Returns:
        The new weights, (components,), in the common floating dtype of the arguments.

    Examples:
        >>> import qcjax as qc
        >>> b, c = [[4.0], [0.25]], [[1.0], [1.0]]
        >>> round(float(qc.mm_update([0.5], b, c)[0]), 3)
        0.583
    """
    return mm_update_p.bind(*_operands(theta, b, c))


def _score(
    theta: Float[Array, "components"],
    b: Float[Array, "groups components"],
    c: Float[Array, "groups components"],
) -> Float[Array, "components"]:
    """The difference of the update's two sides. At a fixed point it is 0 for a positive weight."""
    return _slopes(theta, b) - _slopes(theta, c)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _fixed_point(theta: Array, b: Array, c: Array, tol: float, maxiter: int) -> Array:
    # What one unit of each weight adds to tr(Gamma) / 2, by which a weight is judged negligible.
    weights = jnp.mean(c, axis=0)

    def settled(old: Array, new: Array) -> Array:
        """Each weight has stopped moving, or is falling and already negligible."""
        return (jnp.abs(new - old) <= tol * new) | ((new < old) & (new * weights <= tol))

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        count, old, new = state
        return (count < maxiter) & ~jnp.all(settled(old, new)) & jnp.all(jnp.isfinite(new))

    _, old, new = jax.lax.while_loop(
        unfinished,
        lambda state: (state[0] + 1, state[2], mm_update_p.bind(state[2], b, c)),
        (jnp.asarray(1), theta, mm_update_p.bind(theta, b, c)),
    )
    # A weight that settled while it was still falling tends to 0.
    limit = jnp.where(jnp.abs(new - old) <= tol * new, new, 0)
    return jnp.where(jnp.all(settled(old, new)), limit, jnp.nan)


@_fixed_point.defjvp
def _fixed_point_jvp(
    tol: float, maxiter: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    start, b, c = primals
    theta = _fixed_point(start, b, c, tol, maxiter)
    # By the implicit function theorem: as b and c change, the positive weights move so as to keep
    # their score at zero. The others stay where they are.
    free = (theta != 0) & jnp.any(c > 0, axis=0)
    hessian = jax.jacfwd(_score)(theta, b, c)
    hessian = jnp.where(free[:, None] & free[None, :], hessian, jnp.eye(theta.size, dtype=b.dtype))
    drift = jax.jvp(functools.partial(_score, theta), (b, c), tangents[1:])[1]
    return theta, -jnp.linalg.solve(hessian, jnp.where(free, drift, 0))


@array_entry
def mm_fixed_point(
    theta: Any, b: Any, c: Any, *, tol: float | None = None, maxiter: int = 20_000
) -> Float[Array, "components"]:
    """The limit of `mm_update` from `theta`, differentiable in `b` and `c`.

    Derivatives come from the implicit function theorem, not from the iterations, so their cost
    does not grow with the number of updates.

    Args:
        theta: the starting weights, (components,). Give positive ones, since 0 stays 0.
        b: r' Omega r / 2 for each group and component, (groups, components), as in `mm_update`.
        c: tr(Omega) / 2 for each group and component, (groups, components).
        tol: the relative change at which to stop: by default 1e-12, or 1e-6 in float32.
        maxiter: the most updates to take.

    Returns:
        The weights at the limit, (components,). A weight that tends to 0 is returned as 0. All
        are NaN if `maxiter` updates do not settle them, as when they grow without limit.

    Examples:
        >>> import qcjax as qc
        >>> b, c = [[4.0], [0.25]], [[1.0], [1.0]]
        >>> round(float(qc.mm_fixed_point([0.5], b, c)[0]), 2)
        1.0
    """
    theta, b, c = _operands(theta, b, c)
    if tol is None:
        tol = 1e-12 if theta.dtype == np.float64 else 1e-6
    return _fixed_point(theta, b, c, tol, maxiter)
