"""The rank-based inverse normal transformation of Gaussian traits (Blom 1958)."""

from collections.abc import Callable, Mapping

import pandas as pd
from scipy import special

from qcjax.errors import InputError, listing
from qcjax.families.base import Family
from qcjax.gwas.cohort.assembly import Cohort

# The log suggests the transformation for a trait whose skewness is beyond this.
_SKEWED = 1.0


def _normal_scores(values: pd.Series) -> pd.Series:
    """The normal quantiles of the ranks, with Blom's offset of 3/8. Ties share their mean rank."""
    return special.ndtri((values.rank() - 3 / 8) / (values.count() + 1 / 4))


def with_normal_scores(
    cohort: Cohort, traits: Mapping[str, Family], wanted: bool, log: Callable[[str], None]
) -> Cohort:
    """The cohort with its Gaussian traits transformed, if that is `wanted`.

    If it is not, the log suggests it for any trait that is skewed.
    """
    table = cohort.table
    names = [name for name, f in traits.items() if f.is_normal and f.transform.is_linear]
    if not wanted:
        for name, skewness in table[names].skew().items():
            if abs(skewness) > _SKEWED:
                log(f"{name} has a skewness of {skewness:.1f}. --rank-normal may gain much power.")
        return cohort
    if not names:
        raise InputError(
            f"--rank-normal is for Gaussian traits with the identity link, and {listing(traits)} "
            "has none. Leave it out."
        )
    log(f"Gave {', '.join(names)} the normal scores of their ranks. Their effects are in SDs.")
    return cohort._replace(table=table.assign(**{n: _normal_scores(table[n]) for n in names}))
