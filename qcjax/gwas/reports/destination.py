"""Where a scan writes, and in what order."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qcjax.errors import InputError, check_share, unknown
from qcjax.genotypes.reader import Source
from qcjax.gwas.reports.files import named, write_summaries, write_tsv
from qcjax.gwas.reports.log import Log, findings
from qcjax.gwas.reports.result import Scan
from qcjax.gwas.reports.ssf import Study, write_ssf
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
    ref_allele: str | None

    @property
    def parts(self) -> Path | None:
        """The folder of checkpoints and unfinished files."""
        return self.prefix and named(self.prefix, "parts")

    def check(self, inputs: Iterable[Any]) -> None:
        check_share("threshold", self.threshold)
        if self.ref_allele not in (None, "effect", "other", "unknown"):
            raise unknown("--ref-allele", self.ref_allele, ["effect", "other", "unknown"])
        if self.prefix is None or not (results := named(self.prefix, "tsv")).exists():
            return
        paths = [Path(given) for given in inputs if isinstance(given, str | os.PathLike)]
        if any(path.resolve() == results.resolve() for path in paths):
            raise InputError(f"{results} is an input. Choose another --out.")
        if not self.overwrite:
            raise InputError(
                f"{results} exists. Give --overwrite to replace it, or choose another --out."
            )

    def references(self, sources: list[Source], variants: list[pd.DataFrame]) -> Any:
        """For each row of the results, which allele is the reference's."""
        each = pd.Categorical([self.ref_allele or source.reference for source in sources])
        return each.take(np.repeat(np.arange(len(each)), list(map(len, variants))))

    def report(
        self, table: pd.DataFrame, null: Fit | MultivariateFit, study: Study, log: Log
    ) -> Scan:
        for line in findings(table, self.threshold):
            log(line)
        files = []
        if (prefix := self.prefix) is not None:
            files = [named(prefix, "tsv"), named(prefix, "log")]
            files += write_summaries(table, prefix, self.threshold, self.parts)
            files += write_ssf(table, prefix, study, self.parts, log) if self.ssf else []
            with atomically(files[1], self.parts) as file:
                file.write("\n".join([*log.lines, "", str(null.summary()), ""]).encode())
            # The results come last: once they exist, everything does.
            write_tsv(table, files[0], self.parts)
            log(f"Wrote {', '.join(map(str, files))}")
        return Scan(table, null, self.threshold, tuple(log.lines), tuple(files))
