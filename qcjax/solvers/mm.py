"""The minorize-maximize update for variance components, as a JAX primitive.

With the means fixed, the loglikelihood in theta is sum log(1 + b theta) - sum log(1 + c theta),
where b[i, k] = r_i' Omega_ik r_i / 2 and c[i, k] = tr(Omega_ik) / 2.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from qcjax.arrays import AnyArray, as_float, namespace
from qcjax.errors import InputError
from qcjax.runtime.meshes import array_entry


def _slopes(theta: AnyArray, terms: AnyArray) -> AnyArray:
    """The gradient of sum log(1 + terms theta). Leading axes are batches."""
    totals = 1 + (terms * theta[..., None, :]).sum(axis=-1, keepdims=True)
    return (terms / totals).sum(axis=-2)


def mm_step(theta: AnyArray, b: AnyArray, c: AnyArray) -> AnyArray:
    """The primitive's arithmetic. On NumPy arrays it compiles nothing."""
    xp, below = namespace(theta, b, c), _slopes(theta, c)
    # A component that is zero in every group has no say; leave its weight alone.
    return xp.where(below > 0, theta * _slopes(theta, b) / xp.where(below > 0, below, 1), theta)


def _batch(operands: tuple[Array, ...], axes: tuple[int | None, ...]) -> tuple[Array, int]:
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
    return mm_update_p.bind(*primals), jax.jvp(mm_step, tuple(primals), dense)[1]


def _abstract(theta: Any, b: Any, c: Any) -> Any:
    return theta.update(weak_type=False)


mm_update_p = Primitive("mm_update")
mm_update_p.def_impl(jax.jit(mm_step))
mm_update_p.def_abstract_eval(_abstract)
mlir.register_lowering(mm_update_p, mlir.lower_fun(mm_step, multiple_results=False))
batching.primitive_batchers[mm_update_p] = _batch
ad.primitive_jvps[mm_update_p] = _jvp


def _operands(theta: Any, b: Any, c: Any) -> tuple[Array, Array, Array]:
    theta, b, c = as_float(theta), as_float(b), as_float(c)
    if b.ndim != 2 or b.shape != c.shape or theta.shape != b.shape[1:]:
        raise InputError(
            f"theta, b and c have shapes {theta.shape}, {b.shape} and {c.shape}. "
            "Give (components,), (groups, components) and (groups, components)."
        )
    dtype = jnp.result_type(theta, b, c)
    return theta.astype(dtype), b.astype(dtype), c.astype(dtype)


@array_entry
def mm_update(theta: Any, b: Any, c: Any) -> Array:
    """One MM update of the variance components. It never lowers the likelihood.

    Args:
        theta: the current weights, (components,), nonnegative. A weight of 0 stays 0.
        b: r' Omega r / 2 for each group and component, (groups, components).
        c: tr(Omega) / 2, likewise.
    """
    return mm_update_p.bind(*_operands(theta, b, c))


def _score(theta: Array, b: Array, c: Array) -> Array:
    return _slopes(theta, b) - _slopes(theta, c)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _fixed_point(theta: Array, b: Array, c: Array, tol: float, maxiter: int) -> Array:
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
    limit = jnp.where(jnp.abs(new - old) <= tol * new, new, 0)
    return jnp.where(jnp.all(settled(old, new)), limit, jnp.nan)


@_fixed_point.defjvp
def _fixed_point_jvp(
    tol: float, maxiter: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    start, b, c = primals
    theta = _fixed_point(start, b, c, tol, maxiter)
    # The positive weights keep their score at zero; the others stay where they are.
    free = (theta != 0) & jnp.any(c > 0, axis=0)
    hessian = jax.jacfwd(_score)(theta, b, c)
    hessian = jnp.where(free[:, None] & free[None, :], hessian, jnp.eye(theta.size, dtype=b.dtype))
    drift = jax.jvp(functools.partial(_score, theta), (b, c), tangents[1:])[1]
    return theta, -jnp.linalg.solve(hessian, jnp.where(free, drift, 0))


@array_entry
def mm_fixed_point(
    theta: Any, b: Any, c: Any, *, tol: float | None = None, maxiter: int = 20_000
) -> Array:
    """The limit of `mm_update` from `theta`, differentiable in `b` and `c`.

    Derivatives come from the implicit function theorem, not from the iterations. A weight that
    tends to 0 is returned as 0. The result is NaN if `maxiter` updates do not settle it, as
    when the weights grow without limit.

    Args:
        tol: the relative change at which to stop: by default 1e-12, or 1e-6 in float32.
    """
    theta, b, c = _operands(theta, b, c)
    if tol is None:
        tol = 1e-12 if theta.dtype == np.float64 else 1e-6
    return _fixed_point(theta, b, c, tol, maxiter)
