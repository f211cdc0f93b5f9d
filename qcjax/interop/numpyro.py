"""The quasi-copula as a NumPyro distribution."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from qcjax.covariance.base import Covariance
from qcjax.covariance.random_effects import RandomEffects
from qcjax.families.base import Family
from qcjax.interop.batched import Batched
from qcjax.interop.extras import needs_extra

with needs_extra("NumPyro", "numpyro"):
    from numpyro.distributions import Distribution, constraints

__all__ = ["QuasiCopula"]


class _Responses(constraints.ParameterFreeConstraint):
    """The support that is declared if responses may be discrete or padded: any vector.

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
    `event_shape` is (slots,).

    If every response is continuous, draws carry pathwise gradients and `has_rsample` is true; see
    `qc.group_sample`. If they also share one support and there is no `mask`, it can be a latent
    site for NUTS. Otherwise use it at sites that are observed or predicted.

    Args:
        family: the base distribution, or a list with one for each slot.
        covariance: the structure of Gamma, whose parameters may have batch axes; or one
            `GaussianCopula` for all groups.
        eta: the linear predictors, of shape (..., slots).
        mask: true for real slots and false for padding, of shape (..., slots). By default, all
            slots are real.
        time: the time of each slot, of shape (..., slots), for a covariance such as `AR1`.
        columns: further arrays that the covariance names, such as a slope's covariate.
        c: the constant beside the quadratic form. It may have batch axes.
        random: random effects, which `log_prob`, `mean` and `variance` integrate out and `sample`
            draws. To give them batch axes, make them with `jax.vmap(qc.RandomEffects)`.
        z: their covariates, of shape (..., slots, effects). By default, ones.
        nodes: the quadrature nodes for each effect. Check the result with more.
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
        random: RandomEffects | None = None,
        z: Any = None,
        nodes: int = 15,
        validate_args: bool | None = None,
    ) -> None:
        self.groups = Batched.of(family, covariance, eta, mask, time, columns, c, random, z, nodes)
        shape = self.groups.eta.shape
        super().__init__(shape[:-1], shape[-1:], validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=1)  # pyright: ignore[reportArgumentType]
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The responses' interval, if they are continuous and unpadded; or else any vector."""
        if (ends := self.groups.interval()) is None:
            return _Responses()
        lowest, highest = ends
        if math.isfinite(lowest) and math.isfinite(highest):
            each = constraints.interval(lowest, highest)
        elif math.isfinite(lowest):
            each = constraints.greater_than_eq(lowest)
        else:
            each = constraints.less_than(highest) if math.isfinite(highest) else constraints.real
        return constraints.independent(each, 1)

    @property
    def has_rsample(self) -> bool:
        """Whether draws carry pathwise gradients. If not, their gradients are 0."""
        return self.groups.is_reparameterized()

    @property
    def reparametrized_params(self) -> list[str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The arguments in which draws carry pathwise gradients."""
        names = ["family", "covariance", "eta", "time", "columns", "c", "random", "z"]
        return names if self.has_rsample else []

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
        """The mean of each response, of shape `batch_shape + (slots,)`."""
        return self.groups.moments().mean

    @property
    def variance(self) -> Float[Array, "*batch slots"]:
        """The variance of each response, of shape `batch_shape + (slots,)`."""
        return self.groups.moments().variance
