"""The base distributions of the responses, and the names by which a user asks for them."""

from collections.abc import Sequence
from typing import Any

from qcjax.errors import InputError, unknown
from qcjax.families.base import Family
from qcjax.families.binary import Bernoulli, Binomial
from qcjax.families.continuous import Beta, Exponential, Gamma, Gaussian
from qcjax.families.counts import Geometric, NegativeBinomial, Poisson
from qcjax.families.dispersion import with_dispersion
from qcjax.families.links import Link
from qcjax.families.ordinal import Ordinal
from qcjax.families.zeros import ZeroInflated

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Gaussian,
        Poisson,
        Bernoulli,
        Binomial,
        NegativeBinomial,
        Geometric,
        Gamma,
        Exponential,
        Beta,
        Ordinal,
    )
}


def make_family(
    family: str | Family,
    link: str | Link | None = None,
    trials: object = None,
    zero: str | None = None,
    levels: Sequence[Any] | None = None,
    dispersion: str | None = None,
) -> Family:
    """The family that the arguments of `fit` describe, after checking that they go together.

    A binomial that is asked for by name gets one trial as a placeholder. The real `trials` are read
    with the table.
    """
    if isinstance(family, Family):
        if link not in (None, family.link):
            raise InputError(
                f"link={link!r} contradicts the family's own link, {family.link!r}. "
                f"Write {type(family).__name__}(link={link!r})."
            )
        made = family
    elif isinstance(family, type):
        raise InputError(f"family needs an instance: write {family.__name__}(), with brackets.")
    elif isinstance(family, str) and family in FAMILIES:
        options: dict[str, object] = {} if link is None else {"link": link}
        if family == "binomial":
            if trials is None:
                raise InputError(
                    "The binomial family needs trials: a number or a column. "
                    "For responses of 0 and 1, use the family 'bernoulli'."
                )
            options["trials"] = 1.0
        made = FAMILIES[family](**options)  # pyright: ignore[reportArgumentType]
    else:
        raise unknown("family", family, FAMILIES)
    if trials is not None and not isinstance(made.innermost(), Binomial):
        raise InputError(
            f"trials={trials!r} needs the binomial family. Give it, or leave out the trials."
        )
    if levels is not None:
        if not isinstance(made, Ordinal) or isinstance(levels, str):
            raise InputError(f"levels={levels!r} must be a list, and needs the ordinal family.")
        made = made.replace(levels=tuple(levels))
    for name, formula in {"zero": zero, "dispersion": dispersion}.items():
        if formula is not None and not isinstance(formula, str):
            raise InputError(f"{name} is {formula!r}. Give a formula, such as '~ 1' or '~ age'.")
    made = made if zero is None else ZeroInflated(made, formula=zero)
    return made if dispersion is None else with_dispersion(made, dispersion)
