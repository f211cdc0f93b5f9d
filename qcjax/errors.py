"""The errors and warnings that qcjax raises."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The data or the arguments cannot be used. The message gives the cause and a remedy."""


class InputWarning(UserWarning):
    """The input was read in a way that may not be what was meant."""


class FitWarning(UserWarning):
    """A fit came back, but some of its numbers need care."""


class ConvergenceWarning(FitWarning):
    """The search stopped short of a maximum."""


class SeparationWarning(FitWarning):
    """A term predicts some responses perfectly, so its coefficient has no finite estimate."""


def listing(values: Iterable[object], most: int = 12) -> str:
    """Quote some values for a message. `repr` keeps control characters off the terminal."""
    shown = [repr(str(value)) for value in values]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def unknown(kind: str, name: object, choices: Iterable[object]) -> InputError:
    """The error for a name that is not among the choices, with the nearest one."""
    names = [str(choice) for choice in choices]
    folded = {choice.casefold(): choice for choice in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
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
