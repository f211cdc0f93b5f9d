"""What `fit_arrays` returns."""

import enum

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.covariance.base import Covariance
from qcjax.covariance.random_effects import RandomEffects
from qcjax.families.base import Family


class Status(enum.IntEnum):
    """How `fit_arrays` ended. Compiled code cannot raise an error, so it returns one of these.

    Attributes:
        CONVERGED: a maximum was found.
        NOT_CONVERGED: the search stalled or used up `max_evaluations`. The estimates are those of
            the point where it stopped.
        INVALID_DATA: a value is not finite, a response lies outside the family's support (or,
            for the Gaussian copula, at an end with no point mass), or there are under two groups.
        COLLINEAR: the columns of `x`, or those of `z`, are linearly dependent.
        SEPARATION: some responses are predicted perfectly, so a coefficient runs to infinity.

    Examples:
        >>> import qcjax as qc
        >>> qc.Status(3).name  # For a fit, write qc.Status(int(result.status)).
        'COLLINEAR'
    """

    CONVERGED = 0
    NOT_CONVERGED = 1
    INVALID_DATA = 2
    COLLINEAR = 3
    SEPARATION = 4


class ArrayFit(eqx.Module):
    """The result of `fit_arrays`. It is a pytree, so under `vmap` each array gains a batch axis.

    Attributes:
        coef: the coefficients, (coefficients,). They are NaN if the data were invalid or
            collinear, and so are `loglik` and the two covariances.
        family: the family, with its estimates.
        covariance: the structure of Gamma or the Gaussian copula, with its estimates.
        c: 1; or 0 if the estimate of Gamma is infinite, and then `covariance` holds its shape.
        loglik: the full loglikelihood, without any ridge penalty.
        robust_cov: the sandwich covariance of `coef`, (coefficients, coefficients), with the
            usual correction for few groups. It carries no gradient.
        model_cov: the covariance of `coef` from the inverse observed information, of the same
            shape. It carries no gradient either.
        status: a `Status`, as an integer array.
        random: the random effects with their estimates, or None if the model has none.

    Examples:
        >>> import numpy as np
        >>> import qcjax as qc
        >>> y = np.array([[0, 1], [2, 3], [1, 1], [4, 2], [0, 2], [3, 5]], float)
        >>> result = qc.fit_arrays(qc.Poisson(), qc.Independent(), np.ones((6, 2, 1)), y)
        >>> bool(result.converged), round(float(result.std_errors[0]), 2)
        (True, 0.28)
    """

    coef: Float[Array, "terms"]
    family: Family
    covariance: Covariance
    c: Float[Array, ""]
    loglik: Float[Array, ""]
    robust_cov: Float[Array, "terms terms"]
    model_cov: Float[Array, "terms terms"]
    status: Int[Array, ""]
    random: RandomEffects | None = None

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def std_errors(self) -> Float[Array, "terms"]:
        """The sandwich standard errors of `coef`, from `robust_cov`."""
        return jnp.sqrt(jnp.diagonal(self.robust_cov, axis1=-2, axis2=-1))
