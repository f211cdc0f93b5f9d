"""The log of a scan, and the closing lines that sum up its findings."""

import warnings
from collections.abc import Callable

from qcjax.errors import FitWarning, counted, printable
from qcjax.gwas.reports.overview import Overview

#: A scan of at least this many variants is assumed to be mostly of variants with no effect.
GENOME = 1_000
# An inflation factor above this is reported, if chance cannot explain it.
_INFLATED = 1.2
# With fewer tested variants than this, the median may be a true signal, and says nothing of the
# cohort.
_FEWEST_FOR_INFLATION = 100
# A relative error of this size in the scores' variances makes p-values below 5e-8 about 1.5 times
# as frequent as they should be.
_MOST_VARIANCE_ERROR = 0.06


class Log:
    """A scan's log. Call it with a line, which it keeps and passes to the `listener`, if any."""

    def __init__(self, listener: Callable[[str], None] | None) -> None:
        self.lines: list[str] = []
        self._listener = listener

    def __call__(self, line: str) -> None:
        self.lines.append(printable(line))
        if self._listener is not None:
            self._listener(self.lines[-1])

    def once(self, line: str) -> None:
        """Log a line unless it is there already. This is for steps that a scan may repeat."""
        if printable(line) not in self.lines:
            self(line)

    def warn(self, line: str) -> None:
        """Log a warning. With no listener the log may go unread, so Python warns as well."""
        self(f"Warning: {line}")
        if self._listener is None:
            warnings.warn(line, FitWarning, stacklevel=2)


def log_inflation(inflation: float, tested: int, df: int, log: Log) -> bool:
    """Advise --related if the inflation factor is too high, and return whether it is."""
    # By chance, the inflation factor has a standard error of about 2.3 / sqrt(tests), and this
    # allows 3.5 of those. A short list may hold only candidates, which are expected to be inflated,
    # so it gets a plain line.
    limit = max(_INFLATED, 1 + 8 / max(tested * df, 1) ** 0.5)
    if inflated := tested >= _FEWEST_FOR_INFLATION and inflation > limit:
        (log.warn if tested >= GENOME else log)(
            f"The inflation factor is {inflation:.2f}. If the cohort holds relatives or several "
            "ancestries, these p-values are too small: give --related (related=True)."
        )
    return inflated


def log_findings(
    overview: Overview, related: bool, variance_error: float, remedy: str, log: Log
) -> None:
    """Log the counts, the inflation factor and the hits, and warn if the tests look inflated.

    `variance_error` is the typical relative error in the variance of a variant's score, and
    `remedy` is the advice to give if that is large.
    """
    notes = ", ".join(f"{count} {note}" for note, count in overview.notes.most_common())
    tested, inflation = overview.log10p.size, overview.inflation
    log(
        f"Tested {tested} of {overview.variants} variants, and refitted {overview.refitted}. "
        f"Notes: {notes or 'none'}."
    )
    log(f"Genomic inflation factor (lambda): {inflation:.3f}")
    hits = "1 variant has" if overview.hits == 1 else f"{overview.hits} variants have"
    log(f"{hits} p < {overview.threshold:g}, with {counted(len(overview.leads), 'lead variant')}.")
    log(
        "Effects are per effect allele: BETA on the link scale of each trait's base mean, and "
        "GLM_BETA on that of its own GLM. "
        + ("Both allow for relatives." if related else "Samples are assumed unrelated.")
    )
    inflated = not related and log_inflation(inflation, tested, overview.df, log)
    if not inflated and variance_error > _MOST_VARIANCE_ERROR:
        log.warn(
            "A trait's variance differs between genetic groups, such as ancestries, that the null "
            f"model does not know. The variance of a variant's score is typically off by "
            f"{variance_error:.0%}, so the smallest p-values are too small, whatever the inflation "
            f"factor says. {remedy}"
        )
