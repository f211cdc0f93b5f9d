"""How coefficients give the linear predictor, and how derivatives in it carry back to them."""

import abc
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray

# Up to this many coefficients, a fused loop beats a matrix product.
_FEW = 6


def products(left: Array, right: Array) -> Array:
    """`left @ right.T`. For short rows XLA writes out a product that is slow to compile."""
    if left.shape[1] < 300 and len(left) <= 16:
        return jnp.sum(left[:, None] * right[None], axis=2)
    return left @ right.T


@dataclasses.dataclass(frozen=True)
class Design(abc.ABC):
    """A linear map from coefficients to `eta`, which is (slots, groups)."""

    x: AnyArray

    @abc.abstractmethod
    def predictor(self, beta: Array) -> Array: ...

    @abc.abstractmethod
    def scores(self, gradient: Array) -> Array:
        """From a gradient in eta to each group's score, (coefficients, groups)."""

    @abc.abstractmethod
    def pull_back(self, gradients: Array) -> Array:
        """From k gradients in eta to their totals in beta, (k, coefficients)."""

    @abc.abstractmethod
    def directions(self, slots: int) -> Array:
        """The directions in eta along which curvature is needed."""

    @abc.abstractmethod
    def hessian(self, products: Array) -> Array:
        """The Hessian in beta, from the Hessian in eta times each of `directions`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RowDesign(Design):
    """Each row has its own covariates: `x` is (coefficients, slots, groups)."""

    def predictor(self, beta: Array) -> Array:
        if len(self.x) <= _FEW:
            return jnp.sum(beta[:, None, None] * self.x, axis=0)
        return jnp.tensordot(beta, self.x, 1)

    def scores(self, gradient: Array) -> Array:
        return jnp.sum(self.x * gradient[None], axis=1)

    def pull_back(self, gradients: Array) -> Array:
        if len(self.x) <= _FEW:
            return jnp.sum(jnp.sum(gradients[:, None] * self.x[None], axis=2), axis=-1)
        cells = self.x.shape[1] * self.x.shape[2]
        return gradients.reshape(-1, cells) @ self.x.reshape(-1, cells).T

    def directions(self, slots: int) -> Array:
        return self.x

    def hessian(self, products: Array) -> Array:
        return self.pull_back(products)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TraitDesign(Design):
    """A group's slots share their covariates, `x` of (terms, groups), and each has its own
    coefficients. Those run trait by trait."""

    def predictor(self, beta: Array) -> Array:
        return jnp.sum(beta.reshape(-1, len(self.x), 1) * self.x[None], axis=1)

    def scores(self, gradient: Array) -> Array:
        return (gradient[:, None] * self.x[None]).reshape(-1, self.x.shape[1])

    def pull_back(self, gradients: Array) -> Array:
        return (gradients.reshape(-1, self.x.shape[1]) @ self.x.T).reshape(len(gradients), -1)

    def directions(self, slots: int) -> Array:
        return jnp.eye(slots, dtype=self.x.dtype)[:, :, None]

    def hessian(self, products: Array) -> Array:
        traits, terms = len(products), len(self.x)
        # Each block is symmetric and stands twice, so compute the upper ones alone.
        upper, place = np.triu_indices(traits), np.zeros((traits, traits), int)
        place[upper] = place.T[upper] = np.arange(len(upper[0]))
        blocks = self.pull_back(products[upper][:, None] * self.x[None]).reshape(-1, terms, terms)
        return blocks[place].transpose(0, 2, 1, 3).reshape(traits * terms, -1)
