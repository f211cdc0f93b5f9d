"""The families and the responses that have no normal scores, and so no Gaussian copula."""

from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, namespace
from qcjax.errors import InputError
from qcjax.families.base import Family


def check_tails(family: Family) -> None:
    """Refuse a family that gives no distribution function."""
    for member in family.per_response():
        kind = type(member.innermost())
        if kind.tails is Family.tails and kind.tail_probabilities is Family.tail_probabilities:
            raise InputError(
                "The Gaussian copula needs each response's distribution function, and the family "
                f"{kind.__name__} has none. Give it a method tails(y, eta), or use the "
                "quasi-copula."
            )


def has_infinite_score(
    family: Family, y: Float[EitherArray, "*shape"]
) -> Bool[EitherArray, "*shape"]:
    """Which responses of one family lie at an end of its support, with no point mass there."""
    if family.discrete or family.is_normal:
        return namespace(y).zeros(y.shape, bool)
    lowest, highest = family.support_range()
    return ((y <= lowest) | (y >= highest)) & ((y != 0) | (not family.has_atom))
