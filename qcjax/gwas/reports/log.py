"""The log of a scan."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from qcjax.errors import printable
from qcjax.gwas.reports import statistics


class Log:
    """Call it with each line, which it keeps and passes on."""

    def __init__(self, listener: Callable[[str], None] | None) -> None:
        self.lines: list[str] = []
        self._listener = listener

    def __call__(self, line: str) -> None:
        self.lines.append(printable(line))
        if self._listener is not None:
            self._listener(self.lines[-1])


def findings(table: pd.DataFrame, threshold: float) -> list[str]:
    notes = ", ".join(f"{count} {note}" for note, count in table["NOTE"].value_counts().items())
    hits, leads = (
        (table["LOG10P"] >= -np.log10(threshold)).sum(),
        statistics.lead_variants(table, threshold),
    )
    return [
        f"Tested {table['CHISQ'].count()} of {len(table)} variants, and refitted "
        f"{table['LRT_CHISQ'].count()}. Notes: {notes or 'none'}.",
        f"Genomic inflation factor (lambda): {statistics.inflation(table):.3f}",
        f"{hits} variants have p < {threshold:g}, with {len(leads)} lead variants.",
        "Effects are per effect allele: BETA on the link scale of each trait's base mean, and "
        "GLM_BETA on that of its own GLM. Samples are assumed unrelated.",
    ]
