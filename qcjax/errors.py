"""The errors and warnings that qcjax raises, and helpers for wording their messages."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The data or the arguments cannot be used. The message gives the cause and a remedy.

    It is a `ValueError`. The commands print it as one line, and exit with status 2.

    Examples:
        >>> import qcjax as qc
        >>> try:
        ...     qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poison")
        ... except qc.InputError as error:
        ...     print(str(error).partition(" Choose")[0])
        Unknown family 'poison'. Did you mean 'poisson'?
    """


class InputWarning(UserWarning):
    """The input was read in a way that may not be what was meant, or an option had no effect.

    Examples:
        >>> import pathlib, warnings
        >>> import qcjax as qc
        >>> _ = pathlib.Path("ages.csv").write_text("id,age\\n1,34\\n2,51\\n")
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     table = qc.read_table("ages.csv", missing=["-99"])  # no cell holds -99
        >>> caught[0].category is qc.InputWarning
        True
    """


class FitWarning(UserWarning):
    """A fit was returned, but some of its numbers need care. The message says which.

    This is the base class of `ConvergenceWarning` and `SeparationWarning`. A fit also keeps the
    messages in its `warnings` attribute.

    Examples:
        Stop at any doubtful fit, by turning these warnings into errors:

        >>> import warnings
        >>> import qcjax as qc
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", qc.FitWarning)
        ...     fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
        >>> fit.converged
        True
    """


class ConvergenceWarning(FitWarning):
    """The search stopped before it reached a maximum of the likelihood.

    The fit's `converged` is then false, and its estimates are only the last point of the search.

    Examples:
        In a simulation, silence the warning and count the failures instead:

        >>> import warnings
        >>> import qcjax as qc
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", qc.ConvergenceWarning)
        ...     fits = [qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")]
        >>> sum(not fit.converged for fit in fits)
        0
    """


class SeparationWarning(FitWarning):
    """A term predicts some responses perfectly, so its coefficient has no finite estimate.

    This happens, for instance, when nobody at one level of a factor has the event. The likelihood
    then keeps rising as the coefficient goes to infinity (Albert and Anderson, 1984), and its Wald
    test and interval mean nothing.

    Examples:
        >>> import warnings
        >>> import qcjax as qc
        >>> data = qc.datasets.nhefs()
        >>> data.loc[data["age"] > 70, "smoke"] = 0
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     fit = qc.fit("smoke ~ I(age > 70)", data, "seqn", "poisson")
        >>> any(each.category is qc.SeparationWarning for each in caught)
        True
    """


def listing(values: Iterable[object], most: int = 12) -> str:
    """The first `most` values, quoted and joined for a message, with a count of any others.

    They are quoted by `repr`, which keeps control characters off the terminal.
    """
    shown = [repr(str(value)) for value in values]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(number: int, noun: str) -> str:
    """A count with its noun, as in "1 row" or "3 rows"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def unknown(kind: str, name: object, choices: Iterable[object]) -> InputError:
    """The error for a name that is not among the choices. It suggests the closest, if any is."""
    names = [str(choice) for choice in choices]
    by_lower_case = {choice.casefold(): choice for choice in names}
    near = difflib.get_close_matches(str(name).casefold(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[near[0]]!r}?" if near else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from {listing(names)}.")


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise InputError(f"alpha is {alpha}. Give a number between 0 and 1: 0.05 for 95%.")


def check_share(name: str, value: float) -> None:
    if not 0 < value <= 1:
        raise InputError(f"{name} is {value}. Give a number above 0 and up to 1.")


def printable(text: object) -> str:
    """Users' text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def no_copula_in_scans() -> InputError:
    """The error for a scan that was asked for the Gaussian copula, in Python or by the command."""
    return InputError(
        "A scan's null model cannot be the Gaussian copula, whose likelihood can need a numerical "
        "integral for each person at each refitted variant. So a scan has no choice of copula or "
        "correlation. Leave those out: the scan's test is calibrated on the genotypes, so it keeps "
        "its level even if the null understates the traits' correlation."
    )
