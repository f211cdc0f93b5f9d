"""What the code that reads a scan's inputs needs of its log."""

from collections.abc import Sequence
from typing import Protocol

from qcjax.errors import listing


class Logger(Protocol):
    """A scan's log. Call it with a plain line, or call `warn` with a warning."""

    def __call__(self, line: str) -> None: ...

    def warn(self, line: str) -> None: ...


def no_effect(flag: str, reason: str) -> str:
    """The one wording for an option that did nothing, so that a user can search a log for it."""
    return f"{flag} had no effect: {reason}"


def log_unmatched(
    flag: str, unmatched: Sequence[str], listed: int, target: str, log: Logger
) -> None:
    """Log the entries of an option's list that match nothing.

    A list is often made for a larger study, so this is a warning only if they are over half.
    """
    if len(unmatched):
        (log.warn if 2 * len(unmatched) > listed else log)(
            f"{len(unmatched)} of the {listed} entries of {flag} had no effect, since they match "
            f"no {target}: {listing(unmatched, 3)}."
        )
