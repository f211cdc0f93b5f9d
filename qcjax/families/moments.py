"""What a family reports about its standardized residual, r = (y - mean) / standard deviation."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float


class Residual(NamedTuple):
    """A standardized residual, held as `factor * exp(exponent)`.

    Far in a tail the residual itself would overflow, whereas the log density that it enters is
    still finite. Keeping the exponent apart lets the likelihood rescale a group's residuals first.
    """

    factor: Float[Array, "..."]
    exponent: Float[Array, "..."] | float = 0.0


class Tails(NamedTuple):
    """The tail probabilities and partial moments of a base distribution at a point y.

    A quasi-copula multiplies the base density by a quadratic in the standardized residual r, so
    these four numbers give its marginal and conditional distribution functions.

    Args:
        lower: P(Y <= y).
        upper: P(Y > y). It is computed directly, since 1 - `lower` loses the digits of a small one.
        first: E[r; Y <= y], the mean of r times the indicator of Y <= y.
        second: E[r^2 - 1; Y <= y].

    Examples:
        A standard normal at y = 0:

        >>> import qcjax as qc
        >>> qc.Tails(lower=0.5, upper=0.5, first=-0.3989, second=0.0).upper
        0.5
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    first: Float[Array, "..."]
    second: Float[Array, "..."]
