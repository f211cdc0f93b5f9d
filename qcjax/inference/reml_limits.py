"""What a restricted likelihood cannot tell.

It is the likelihood of the residuals from the fixed terms. So it does not hold the coefficients,
and fits with other fixed terms have likelihoods of other data.
"""

from collections.abc import Sequence

import numpy as np

from qcjax.errors import InputError
from qcjax.estimation.fitted_model import FittedModel


def check_same_likelihood(first: FittedModel, other: FittedModel) -> None:
    """Refuse two fits to the same rows unless both are by ML, or by REML with one design."""
    if first.reml is None and other.reml is None:
        return
    if first.reml is None or other.reml is None:
        raise InputError(
            "One fit is by REML and another by maximum likelihood, so their likelihoods cannot be "
            "compared. Fit both without `reml`; or, if their fixed terms are the same, with it."
        )
    both = f"{first.recipe.roles.formula!r} and {other.recipe.roles.formula!r}"
    same_count = np.sum(~first.recipe.dropped()) == np.sum(~other.recipe.dropped())
    if not (same_count and np.allclose(first.reml.span, other.reml.span, rtol=1e-5, atol=1e-5)):
        raise InputError(
            f"{both} have different fixed terms, so their REML likelihoods cannot be compared. "
            "Fit both without `reml`, or use wald_test() on the larger."
        )
    if abs(shift := first.reml.constant - other.reml.constant) > 1e-6:
        raise InputError(
            f"The fixed terms of {both} differ in their units or coding, which alone moves a REML "
            f"loglikelihood by {abs(shift):.3g}. Write the fixed terms alike in both, or fit both "
            "without `reml`."
        )


def names_to_profile(
    fitted: FittedModel, names: Sequence[str], wanted: Sequence[str] | None
) -> Sequence[str] | None:
    """The parameters `wanted`, among `names`. Under REML they cannot be coefficients."""
    if fitted.reml is None:
        return wanted
    count = fitted.layout.n_coefficients
    wanted = [wanted] if isinstance(wanted, str) else list(wanted or names[count:])
    for name in wanted:
        if name in names[:count]:
            raise InputError(
                f"{name!r} has no profile, since a REML likelihood does not hold the coefficients. "
                "Use conf_int() or bootstrap(), or fit without `reml`."
            )
    return wanted
