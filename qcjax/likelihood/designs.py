"""How coefficients give the linear predictor, and how derivatives in it carry back to them."""

import abc
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.arrays import EitherArray

# Up to this many coefficients, a fused loop beats a matrix product.
_FEW = 6


def products(
    left: Float[Array, "m groups"], right: Float[Array, "n groups"]
) -> Float[Array, "m n"]:
    """`left @ right.T`, as a plain sum for small arrays, which XLA compiles more quickly."""
    if left.shape[1] < 300 and len(left) <= 16:
        return jnp.sum(left[:, None] * right[None], axis=2)
    return left @ right.T


@dataclasses.dataclass(frozen=True)
class Design(abc.ABC):
    """A linear map from the coefficients to the linear predictors, with its transpose."""

    x: Float[EitherArray, "terms ..."]

    @abc.abstractmethod
    def predictor(self, beta: Float[Array, "coefficients"]) -> Float[Array, "slots groups"]:
        """The linear predictors, without any offset."""

    @abc.abstractmethod
    def scores(self, gradient: Float[Array, "slots groups"]) -> Float[Array, "coefficients groups"]:
        """Each group's score in the coefficients, from its gradient in eta."""

    @abc.abstractmethod
    def pull_back(
        self, gradients: Float[Array, "directions slots groups"]
    ) -> Float[Array, "directions coefficients"]:
        """Several gradients in eta as gradients in the coefficients, summed over the groups."""

    @abc.abstractmethod
    def directions(self, slots: int) -> Float[Array, "directions slots #groups"]:
        """The directions in eta by which the Hessian in eta must be multiplied."""

    @abc.abstractmethod
    def hessian(
        self, products: Float[Array, "directions slots groups"]
    ) -> Float[Array, "coefficients coefficients"]:
        """The Hessian in the coefficients, from the Hessian in eta times each of `directions`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RowDesign(Design):
    """Repeated measures: each row has its own covariates, and all share the coefficients.

    `x` is (coefficients, slots, groups).
    """

    def predictor(self, beta: Float[Array, "coefficients"]) -> Float[Array, "slots groups"]:
        if len(self.x) <= _FEW:
            return jnp.sum(beta[:, None, None] * self.x, axis=0)
        return jnp.tensordot(beta, self.x, 1)

    def scores(self, gradient: Float[Array, "slots groups"]) -> Float[Array, "coefficients groups"]:
        return jnp.sum(self.x * gradient[None], axis=1)

    def pull_back(
        self, gradients: Float[Array, "directions slots groups"]
    ) -> Float[Array, "directions coefficients"]:
        if len(self.x) <= _FEW:
            return jnp.sum(jnp.sum(gradients[:, None] * self.x[None], axis=2), axis=-1)
        cells = self.x.shape[1] * self.x.shape[2]
        return gradients.reshape(-1, cells) @ self.x.reshape(-1, cells).T

    def directions(self, slots: int) -> Float[Array, "directions slots #groups"]:
        return self.x

    def hessian(
        self, products: Float[Array, "directions slots groups"]
    ) -> Float[Array, "coefficients coefficients"]:
        return self.pull_back(products)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TraitDesign(Design):
    """Several traits: a group's slots share their covariates, and each has its own coefficients.

    `x` is (terms, groups). The coefficients run through all terms of one trait, then of the next.
    """

    def predictor(self, beta: Float[Array, "coefficients"]) -> Float[Array, "slots groups"]:
        return jnp.sum(beta.reshape(-1, len(self.x), 1) * self.x[None], axis=1)

    def scores(self, gradient: Float[Array, "slots groups"]) -> Float[Array, "coefficients groups"]:
        return (gradient[:, None] * self.x[None]).reshape(-1, self.x.shape[1])

    def pull_back(
        self, gradients: Float[Array, "directions slots groups"]
    ) -> Float[Array, "directions coefficients"]:
        return (gradients.reshape(-1, self.x.shape[1]) @ self.x.T).reshape(len(gradients), -1)

    def directions(self, slots: int) -> Float[Array, "directions slots #groups"]:
        return jnp.eye(slots, dtype=self.x.dtype)[:, :, None]

    def hessian(
        self, products: Float[Array, "directions slots groups"]
    ) -> Float[Array, "coefficients coefficients"]:
        traits, terms = len(products), len(self.x)
        # Each block is symmetric and stands twice, so compute the upper ones alone.
        upper, place = np.triu_indices(traits), np.zeros((traits, traits), int)
        place[upper] = place.T[upper] = np.arange(len(upper[0]))
        blocks = self.pull_back(products[upper][:, None] * self.x[None]).reshape(-1, terms, terms)
        return blocks[place].transpose(0, 2, 1, 3).reshape(traits * terms, -1)
