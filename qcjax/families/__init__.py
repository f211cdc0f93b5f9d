"""The base distributions, and their names."""

from qcjax.errors import InputError, unknown
from qcjax.families.base import Family
from qcjax.families.binary import Bernoulli, Binomial
from qcjax.families.continuous import Beta, Exponential, Gamma, Gaussian
from qcjax.families.counts import Geometric, NegativeBinomial, Poisson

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
    )
}


def make_family(family: str | Family, link: str | None = None, trials: object = None) -> Family:
    """The family that a user's `family`, `link` and `trials` arguments describe."""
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
    if trials is not None and not isinstance(made, Binomial):
        raise InputError(f"trials={trials!r} needs the binomial family. Remove one of the two.")
    return made
