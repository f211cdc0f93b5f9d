"""The fixed standard normal points on which the effects are integrated.

In up to three dimensions they are a product of Gauss-Hermite rules. In more, they are Sobol's
points, each followed by its negative. Every level and every cluster then shifts the points' binary
digits by its own seed, so that the errors cancel and do not pile up.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from qcjax.arrays import EitherArray
from qcjax.distribution.normal import inverse_cdf
from qcjax.distribution.quadrature import Rule
from qcjax.distribution.rectangles import hashed

#: By the number of dimensions, the numbers of nodes for each that a search may try in turn.
NODES = {
    1: (3, 5, 7, 11, 15, 21, 31, 45, 67, 101, 151, 201),
    2: (3, 5, 7, 9, 13, 19, 27, 41),
    3: (3, 5, 7, 9, 13, 17),
}
#: Likewise the numbers of Sobol's points, with their negatives.
DRAWS = (16, 64, 256, 1_024, 4_096, 16_384)
_BITS = 13


def choices(dimensions: int) -> tuple[int, ...]:
    """The sizes of the rules for so many dimensions, from the coarsest."""
    return NODES.get(dimensions, DRAWS) if dimensions else (1,)


def is_sampled(dimensions: int) -> bool:
    return dimensions > len(NODES)


@functools.cache
def _generators(dimensions: int) -> UInt32[np.ndarray, "bits dimensions"]:
    """Points whose combinations by exclusive or are the first 2 ** bits of Sobol's sequence."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimensions, scramble=False)
    points = [sequence.reset().fast_forward(2**bit).random(1)[0] for bit in range(_BITS)]
    return (np.array(points) * 2.0**32).astype(np.uint32)


class Points(NamedTuple):
    """A rule of any size. The size is an array, so one compiled kernel serves them all."""

    dimensions: int
    count: Int[EitherArray, ""]
    nodes: Rule

    @staticmethod
    def of(dimensions: int, size: int) -> "Points":
        """The rule with `size` nodes for each dimension, or with that many draws."""
        if is_sampled(dimensions):
            return Points(dimensions, np.asarray(size), Rule.of(1))
        return Points(dimensions, np.asarray(size**dimensions), Rule.of(size))

    def point(
        self, number: Int[Array, ""], axes: UInt32[Array, "*shape"], seeds: UInt32[Array, "*shape"]
    ) -> tuple[Float[Array, "*shape"], Float[Array, ""]]:
        """The point's coordinate along each of the `axes`, and its log weight."""
        if not is_sampled(self.dimensions):
            z, log_weight = self.nodes.node(number, max(self.dimensions, 1))
            shape = jnp.broadcast_shapes(axes.shape, seeds.shape)
            return jnp.broadcast_to(z[axes], shape), log_weight - z @ z / 2
        used = (number // 2 >> jnp.arange(_BITS)) % 2 == 1
        words = jnp.where(used[:, None], _generators(self.dimensions), np.uint32(0))
        words = jax.lax.reduce(words, np.uint32(0), jax.lax.bitwise_xor, (0,))
        words = words[axes] ^ hashed(hashed(seeds) + hashed(axes + 1))
        z = inverse_cdf((words.astype(float) + 0.5) * 2.0**-32)
        return z * (1 - 2 * (number % 2)), -jnp.log(self.count)


class TwoStageRule(NamedTuple):
    """Points for each cluster's outer effects; and, at each of those, for every inner level."""

    inner: Points
    outer: Points
    #: False if the outer points' importance weights have degenerated, and are taken as equal.
    reweighted: Bool[EitherArray, ""]
    #: 0 if only the value is wanted, and otherwise 1.
    derived: Int[EitherArray, ""]
