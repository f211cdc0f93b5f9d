"""The quasi-copula as a NumPyro distribution."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from qcjax.covariance.base import Covariance
from qcjax.families.base import Family
from qcjax.interop.batched import Batched
from qcjax.interop.extras import needs_extra

with needs_extra("NumPyro", "numpyro"):
    from numpyro.distributions import Distribution, constraints

__all__ = ["QuasiCopula"]


class _Responses(constraints.ParameterFreeConstraint):
    """The support that is declared to NumPyro, which accepts any vector.

    A stricter one would reject padding, which may hold NaN. Outside the true support, `log_prob` is
    -inf.
    """

    event_dim = 1

    def __call__(self, x: Any) -> Any:
        return jnp.ones(jnp.shape(x)[:-1], bool)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.ones_like(prototype)


class QuasiCopula(Distribution):
    """The quasi-copula as a NumPyro distribution, in which one event is one group's responses.

    The arguments are those of `qc.group_log_prob`, but any number of batch axes may take the place
    of the axis of groups. They broadcast against each other to give `batch_shape`, and
    `event_shape` is (slots,). Use it at sites that are observed or predicted. It cannot be a latent
    site for NUTS, since it declares no support to transform to.

    Args:
        family: the base distribution, or a list with one for each slot.
        covariance: the structure of Gamma. Its parameters may have batch axes.
        eta: the linear predictors, of shape (..., slots).
        mask: true for real slots and false for padding, of shape (..., slots). By default, all
            slots are real.
        time: the time of each slot, of shape (..., slots), for a covariance such as `AR1`.
        columns: further arrays that the covariance names, such as a slope's covariate.
        c: the constant beside the quadratic form. It may have batch axes.
        validate_args: NumPyro's usual switch for validation.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> from qcjax.interop.numpyro import QuasiCopula
        >>> dist = QuasiCopula(qc.Poisson(), qc.RandomIntercept(0.5), jnp.zeros((3, 2)))
        >>> dist.batch_shape, dist.event_shape
        ((3,), (2,))
        >>> log_prob = jax.jit(dist.log_prob)(jnp.array([[0, 0], [0, 1], [1, 1]]))
        >>> [round(float(value), 3) for value in log_prob]
        [-1.712, -2.182, -2.405]
    """

    arg_constraints = {}  # noqa: RUF012
    support: Any = _Responses()  # pyright: ignore[reportIncompatibleMethodOverride]
    pytree_data_fields = ("groups",)

    def __init__(
        self,
        family: Family | Sequence[Family],
        covariance: Covariance,
        eta: Any,
        mask: Any = None,
        *,
        time: Any = None,
        columns: Mapping[str, Any] | None = None,
        c: Any = 1.0,
        validate_args: bool | None = None,
    ) -> None:
        self.groups = Batched.of(family, covariance, eta, mask, time, columns, c)
        shape = self.groups.eta.shape
        super().__init__(shape[:-1], shape[-1:], validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... slots"]:
        """Draw groups of responses.

        Args:
            key: a JAX random key.
            sample_shape: the shape of the independent draws for each group.

        Returns:
            An array of shape `sample_shape + batch_shape + (slots,)`.
        """
        return self.groups.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "..."]:
        """The log density of each group.

        Args:
            value: the responses, of shape (..., slots).
            intermediates: ignored. It is part of NumPyro's interface.

        Returns:
            An array whose shape is `batch_shape`, broadcast against the leading axes of `value`.
        """
        return self.groups.log_prob(value)

    @property
    def mean(self) -> Float[Array, "*batch slots"]:
        """The exact mean of each response, of shape `batch_shape + (slots,)`."""
        return self.groups.moments().mean

    @property
    def variance(self) -> Float[Array, "*batch slots"]:
        """The exact variance of each response, of shape `batch_shape + (slots,)`."""
        return self.groups.moments().variance
