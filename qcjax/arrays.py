"""Helpers for code that serves both NumPy, on the host, and JAX."""

from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Float

Tree = TypeVar("Tree")
# For code that runs on NumPy's arrays and on JAX's, as in `Float[EitherArray, "slots groups"]`.
# The two libraries' stubs do not mix, so a static checker is not asked to follow it.
if TYPE_CHECKING:
    EitherArray = Any
else:
    EitherArray = jax.Array | np.ndarray


def namespace(*values: object) -> Any:
    """The module `jax.numpy` if any of the values is a JAX array, and otherwise `numpy`.

    On the host, every eager call of `jax.numpy` would compile a kernel, so one formula serves both.
    """
    for value in values:
        # The test for JAX's arrays is slow, and a fit asks some hundred times.
        if type(value) is not np.ndarray and isinstance(value, jax.Array):
            return jnp
    return np


def special(*values: object) -> Any:
    """The special functions that go with `namespace`."""
    if namespace(*values) is jnp:
        from jax.scipy import special as functions
    else:
        from scipy import special as functions
    return functions


def strips(length: int, width: int = 65_536) -> list[slice]:
    """Slices that cut a long axis into runs whose temporary arrays stay in the CPU's cache."""
    return [slice(start, start + width) for start in range(0, length, width)]


def is_concrete(*values: object) -> bool:
    """Whether the values can be read now, as opposed to being traced."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(values))


def as_leaf(value: Any) -> Float[EitherArray, "..."]:
    """Make a number an array, which optimizers then train. A plain number keeps its float64."""
    if isinstance(value, jax.Array):
        return value
    return np.asarray(value, dtype=float) if is_concrete(value) else jnp.asarray(value)


def cast(tree: Tree, dtype: Any) -> Tree:
    """Give the floating leaves of a tree the caller's dtype."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array | np.ndarray | np.generic) and leaf.dtype.kind == "f":
            return jnp.asarray(leaf, dtype)
        return leaf

    return jax.tree.map(convert, tree)


def as_float(value: Any) -> jax.Array:
    """A JAX array that keeps a floating dtype and otherwise takes the default one."""
    value = jnp.asarray(value)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
