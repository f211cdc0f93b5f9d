"""Arrays inside a family or a covariance that no optimizer should see.

JAX takes every array in a pytree for something to trace and to differentiate. But a fitted module
also holds settings, such as the Markov form's smallest gap or a number of points. A gradient of 0
would not protect them, since weight decay moves every leaf, and `jax.grad` refuses integers.
"""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from qcjax.parameters import Parametric

Module = TypeVar("Module", bound=Parametric)
Tree = TypeVar("Tree")


class Constant(np.ndarray):
    """A NumPy array that is part of a pytree's structure, and not one of its leaves."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        # What is computed from a constant is an ordinary array.
        array = np.asarray(array)
        return array[()] if return_scalar else array


def constant(value: Any) -> Constant:
    return np.asarray(value).view(Constant)


def _contents(array: Constant) -> tuple[tuple[()], tuple[str, tuple[int, ...], bytes]]:
    return (), (array.dtype.str, array.shape, array.tobytes())


def _from_contents(contents: tuple[str, tuple[int, ...], bytes], _: Any) -> Constant:
    dtype, shape, data = contents
    return constant(np.frombuffer(data, dtype).reshape(shape))


jax.tree_util.register_pytree_node(Constant, _contents, _from_contents)


def only_parameters_as_leaves(module: Module) -> Module:
    """A copy whose parameters are JAX arrays, and whose other numbers are all constants."""
    values = [jax.tree.map(jnp.asarray, item.value) for item in module.declared()]
    fixed = jax.tree.map(lambda leaf: constant(leaf) if eqx.is_array_like(leaf) else leaf, module)
    return fixed.with_values(values)


def in_dtype(tree: Tree, dtype: Any) -> Tree:
    """The tree with its floats in this dtype, and each constant as an ordinary NumPy array."""

    def convert(leaf: Any) -> Any:
        leaf = np.array(leaf) if isinstance(leaf, Constant) else leaf
        return leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Constant))
