"""The log of a scan."""

import warnings
from collections.abc import Callable

from qcjax.errors import FitWarning, counted, printable
from qcjax.gwas.reports.overview import Overview

#: From this many variants, a scan is taken to be mostly of null ones.
GENOME = 1_000
_INFLATED = 1.2
# This relative error in the scores' variances makes p = 5e-8 half again as frequent.
_UNEVEN = 0.06


class Log:
    """Call it with each line, which it keeps and passes on."""

    def __init__(self, listener: Callable[[str], None] | None) -> None:
        self.lines: list[str] = []
        self._listener = listener

    def __call__(self, line: str) -> None:
        self.lines.append(printable(line))
        if self._listener is not None:
            self._listener(self.lines[-1])

    def once(self, line: str) -> None:
        """For a step that a scan may take several times."""
        if printable(line) not in self.lines:
            self(line)

    def warn(self, line: str) -> None:
        """Without a listener, nobody may read the log."""
        self(f"Warning: {line}")
        if self._listener is None:
            warnings.warn(line, FitWarning, stacklevel=2)


def log_findings(
    overview: Overview, related: bool, variance_error: float, remedy: str, log: Log
) -> None:
    """`variance_error` is that of the variants' scores, and the `remedy` is the advice for it."""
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
    # The median's error is 2.3 / sqrt(count). A short list may also be all candidates.
    if not related and inflation > max(_INFLATED, 1 + 8 / max(tested * overview.df, 1) ** 0.5):
        (log.warn if tested >= GENOME else log)(
            f"The inflation factor is {inflation:.2f}. If the cohort holds relatives or several "
            "ancestries, these p-values are too small: give --related (related=True)."
        )
    elif variance_error > _UNEVEN:
        log.warn(
            "A trait's variance differs between genetic groups, such as ancestries, that the null "
            f"model does not know. The variance of a variant's score is typically off by "
            f"{variance_error:.0%}, so the smallest p-values are too small, whatever the inflation "
            f"factor says. {remedy}"
        )
