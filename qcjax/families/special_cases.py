"""Which families are special cases of which, as a likelihood ratio test must know."""

import dataclasses
from typing import Any

import numpy as np

from qcjax.families.base import Family

# For a smaller and a larger family, how many restrictions lie on the larger one's boundary.
_SPECIAL_CASES = {
    # The Poisson has a dispersion of 0, the least there is. The next two hold a parameter at 1.
    ("poisson", "negative_binomial"): 1,
    ("geometric", "negative_binomial"): 0,
    ("exponential", "gamma"): 0,
    # These are one family if the trials agree, which is a matter of the data.
    ("bernoulli", "binomial"): 0,
    ("binomial", "bernoulli"): 0,
}
_FIELDS_FROM_DATA = ("trials", "formula", "covariates")


def _settings(family: Family) -> list[Any]:
    """The fields that neither a fit nor its table sets, such as a t's degrees of freedom."""
    fixed = (field for field in dataclasses.fields(family) if "domain" not in field.metadata)
    values = (getattr(family, field.name) for field in fixed if field.name not in _FIELDS_FROM_DATA)
    # Each family wraps a function in an object of its own, so compare what is inside.
    return [getattr(value, "func", value) for value in values]


def family_boundaries(small: Family, large: Family) -> int | None:
    """How many restrictions of `large` to `small` lie on a boundary; None if they are not nested.

    Both are families of one response. Excess zeros and dispersion formulas are left aside, since
    whether those are nested depends on their covariates.
    """
    small, large = small.innermost(), large.innermost()
    if small.link != large.link:
        return None
    if type(small) is type(large):
        return 0 if all(map(np.array_equal, _settings(small), _settings(large))) else None
    return _SPECIAL_CASES.get((small.name, large.name))
