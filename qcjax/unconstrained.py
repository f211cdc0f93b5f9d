"""Families and covariances in unconstrained coordinates, for training by gradient descent.

qcjax's own solvers respect the bounds on parameters, but general optimizers and samplers do not. So
each parameter is written as a smooth function of a free real number: a scaled logistic function if
it has two bounds, and a shifted softplus if it has one.
"""

import math
from collections.abc import Hashable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.arrays import as_float, is_concrete
from qcjax.distribution.slots import Extent
from qcjax.errors import InputError
from qcjax.parameters import Parametric

Module = TypeVar("Module", bound=Parametric)
# A parameter that is given at a bound starts this far inside it, since the bound itself corresponds
# to an infinite free number.
_INSIDE = 1e-4
# An infinite parameter, such as the negative binomial's r in the Poisson limit, starts here.
_FOR_INFINITY = 1e8


def _bounded(raw: Float[Array, "*shape"], lower: float, upper: float) -> Float[Array, "*shape"]:
    """Map free real numbers into the range from `lower` to `upper`."""
    if math.isfinite(lower) and math.isfinite(upper):
        return jnp.clip(lower + (upper - lower) * jax.nn.sigmoid(raw), lower, upper)
    # Softplus underflows to 0 far to the left. The floor keeps a positive parameter positive, and
    # is large enough that its low powers do not underflow either.
    distance = jax.nn.softplus(raw) + jnp.finfo(raw.dtype).tiny ** 0.25
    if math.isfinite(lower):
        return lower + distance
    return upper - distance if math.isfinite(upper) else raw


def _unbounded(value: Float[Array, "*shape"], lower: float, upper: float) -> Float[Array, "*shape"]:
    """The inverse of `_bounded`, after moving any value on a bound to just inside it."""
    if math.isfinite(lower) and math.isfinite(upper):
        share = jnp.clip((value - lower) / (upper - lower), _INSIDE, 1 - _INSIDE)
        return jax.scipy.special.logit(share)
    if not (math.isfinite(lower) or math.isfinite(upper)):
        return value
    distance = value - lower if math.isfinite(lower) else upper - value
    distance = jnp.where(
        distance > 0, jnp.where(jnp.isinf(distance), _FOR_INFINITY, distance), _INSIDE
    )
    # The inverse of softplus, log(exp(distance) - 1), in a form that does not overflow.
    return distance + jnp.log(-jnp.expm1(-distance))


def _comparable(leaf: Any) -> Hashable:
    """A hashable stand-in for a leaf, by which two modules can be compared.

    Concrete arrays and text are compared by their contents. Traced arrays and all other objects are
    compared by identity.
    """
    if not (eqx.is_array_like(leaf) and is_concrete(leaf)):
        return leaf if isinstance(leaf, str) else id(leaf)
    array = np.asarray(leaf)
    return array.dtype.str, array.shape, array.tobytes()


class _Fixed:
    """Holds the original module as static data, so that optimizers do not see its other arrays.

    Those arrays, such as a binomial's trials, are data and must not be trained. JAX compares static
    data to decide whether to compile again, so two of these are equal if their modules differ only
    in the values of their parameters. Otherwise each new `Unconstrained` would be compiled anew.
    """

    def __init__(self, module: Any) -> None:
        self.module = module
        leaves, structure = jax.tree.flatten(module.with_values([None] * len(module.declared())))
        self._key = structure, tuple(map(_comparable, leaves))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


class Unconstrained(eqx.Module, Generic[Module]):
    """A family or a covariance whose parameters are held as free real numbers.

    This is a pytree whose only leaves are those numbers, so any optimizer can update it and no step
    can take a parameter out of its range. Differentiate with respect to this object, and pass its
    `value` to `group_log_prob`.

    Args:
        module: the family or covariance to start from. A parameter on a bound starts just inside
            it.
        largest_group: the size of the largest group. With it, compound symmetry's rho may go down
            to -1 / (largest_group - 1). Without it, rho stays at 0 or above.
        whole_gaps: whether all times differ by whole numbers. If not, set it false, and AR(1)'s rho
            stays at 0 or above, since a negative number has no fractional powers.

    Attributes:
        raw: the free numbers: one array for each parameter, in that parameter's shape.

    Raises:
        InputError: if a parameter starts outside its range.

    Examples:
        Even a very long step leaves theta positive:

        >>> import jax
        >>> import qcjax as qc
        >>> free = qc.Unconstrained(qc.RandomIntercept(0.5))
        >>> round(float(free.value.theta), 3)
        0.5
        >>> gradient = jax.grad(lambda free: free.value.theta)(free)
        >>> free = jax.tree.map(lambda p, g: p - 100 * g, free, gradient)
        >>> bool(0 < free.value.theta < 0.001)
        True
    """

    raw: tuple[Float[Array, "..."], ...]
    _fixed: _Fixed = eqx.field(static=True, repr=False)
    _ranges: tuple[tuple[float, float], ...] = eqx.field(static=True, repr=False)

    def __init__(
        self, module: Module, *, largest_group: int | None = None, whole_gaps: bool = True
    ) -> None:
        if not isinstance(module, Parametric):
            raise InputError(f"Got {module!r}. Give a family or a covariance.")
        extent = Extent(largest_group or math.inf, alternates=whole_gaps)
        limits = module.limits(extent)
        ranges, raw = [], []
        for name, domain, value in module.plain().declared():
            lower, upper = map(float, limits.get(name, (domain.lower, domain.upper)))
            value = as_float(value)
            outside = jnp.any((value < lower) | (value > upper))
            if is_concrete(outside) and outside:
                raise InputError(
                    f"{name} is {value}, outside {lower:g} to {upper:g}. Start it inside, or give "
                    "largest_group to allow a negative rho."
                )
            ranges.append((lower, upper))
            raw.append(_unbounded(value, lower, upper))
        self.raw, self._fixed, self._ranges = tuple(raw), _Fixed(module), tuple(ranges)

    @property
    def value(self) -> Module:
        """The family or covariance that the free numbers stand for, with parameters in range."""
        pairs = zip(self.raw, self._ranges, strict=True)
        return self._fixed.module.with_values([_bounded(raw, *ends) for raw, ends in pairs])
