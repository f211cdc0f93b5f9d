"""Where a scan writes, and in what order."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from qcjax.errors import InputError, check_share
from qcjax.gwas.reports.files import named, write_summaries, write_tsv
from qcjax.gwas.reports.log import Log, findings
from qcjax.gwas.reports.result import Scan
from qcjax.gwas.reports.ssf import write_ssf
from qcjax.regression.longitudinal import Fit
from qcjax.regression.multivariate import MultivariateFit
from qcjax.tables.writing import atomically


@dataclasses.dataclass(frozen=True)
class Destination:
    """Without a prefix, nothing is written."""

    prefix: Path | None
    threshold: float
    ssf: bool
    overwrite: bool

    @property
    def parts(self) -> Path | None:
        """The folder of checkpoints and unfinished files."""
        return self.prefix and named(self.prefix, "parts")

    def check(self, inputs: Iterable[Any]) -> None:
        check_share("threshold", self.threshold)
        if self.prefix is None or not (results := named(self.prefix, "tsv")).exists():
            return
        paths = [Path(given) for given in inputs if isinstance(given, str | os.PathLike)]
        if any(path.resolve() == results.resolve() for path in paths):
            raise InputError(f"{results} is an input. Choose another --out.")
        if not self.overwrite:
            raise InputError(
                f"{results} exists. Give --overwrite to replace it, or choose another --out."
            )

    def report(
        self, table: pd.DataFrame, null: Fit | MultivariateFit, sizes: Mapping[str, int], log: Log
    ) -> Scan:
        """`sizes` counts the subjects who have each trait."""
        for line in findings(table, self.threshold):
            log(line)
        files = []
        if (prefix := self.prefix) is not None:
            files = [named(prefix, "tsv"), named(prefix, "log")]
            files += write_summaries(table, prefix, self.threshold, self.parts)
            files += write_ssf(table, prefix, sizes, self.parts) if self.ssf else []
            with atomically(files[1], self.parts) as file:
                file.write("\n".join([*log.lines, "", str(null.summary()), ""]).encode())
            # The results come last: once they exist, everything does.
            write_tsv(table, files[0], self.parts)
            log(f"Wrote {', '.join(map(str, files))}")
        return Scan(table, null, self.threshold, tuple(log.lines), tuple(files))
