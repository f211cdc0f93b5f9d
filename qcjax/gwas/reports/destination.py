"""Where a scan writes, and in what order."""

import dataclasses
import itertools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qcjax.errors import InputError, check_share, unknown
from qcjax.genotypes.reader import Source
from qcjax.gwas.reports.files import named, write_summaries, write_tsv
from qcjax.gwas.reports.log import Log
from qcjax.gwas.reports.overview import Overview
from qcjax.gwas.reports.ssf import Study, write_ssf
from qcjax.regression.longitudinal import Fit
from qcjax.regression.multivariate import MultivariateFit
from qcjax.tables.writing import atomically


def _set_aside(path: Path, log: Log) -> None:
    """Rename another program's log, so that it is not overwritten.

    plink2 writes its log under the prefix of the genotypes, which a user may also give to --out.
    """
    if path.is_file() and b"\nNull model: " not in path.read_bytes():
        names = (named(path, f"old{number or ''}") for number in itertools.count())
        moved = path.rename(next(name for name in names if not name.exists()))
        log(f"{path} was not the log of a scan, so it was moved to {moved}.")


@dataclasses.dataclass(frozen=True)
class Destination:
    """A scan's options for its output. Without a prefix, nothing is written."""

    prefix: Path | None
    threshold: float
    ssf: bool
    overwrite: bool
    ref_allele: str | None
    #: Whether the results are left on disk, and not gathered in memory.
    stream: bool

    @property
    def parts(self) -> Path | None:
        """The folder of checkpoints and unfinished files."""
        return self.prefix and named(self.prefix, "parts")

    @property
    def model(self) -> Path | None:
        """The scan's own file for a polygenic model."""
        return self.prefix and named(self.prefix, "model.npz")

    def check(self, inputs: Iterable[Any]) -> None:
        """Before any work, refuse bad options, and outputs that would replace inputs or results."""
        check_share("threshold", self.threshold)
        if self.ref_allele not in (None, "effect", "other", "unknown"):
            raise unknown("--ref-allele", self.ref_allele, ["effect", "other", "unknown"])
        if self.stream and self.prefix is None:
            raise InputError("stream=True leaves the results on disk. Give `out`, their prefix.")
        if self.prefix is None:
            return
        outputs = {named(self.prefix, ending).resolve() for ending in ("tsv", "log", "leads.tsv")}
        for given in inputs:
            if isinstance(given, str | os.PathLike) and Path(given).resolve() in outputs:
                raise InputError(f"{given} is an input. Choose another --out.")
        if (results := named(self.prefix, "tsv")).exists() and not self.overwrite:
            raise InputError(
                f"{results} exists. Give --overwrite to replace it, or choose another --out."
            )

    def references(self, sources: list[Source], variants: list[pd.DataFrame]) -> Any:
        """For each row of the results, which allele is the reference genome's, as in `Study`."""
        each = pd.Categorical([self.ref_allele or source.reference for source in sources])
        return each.take(np.repeat(np.arange(len(each)), list(map(len, variants))))

    def write_log(self, null: Fit | MultivariateFit, log: Log) -> None:
        """Write PREFIX.log: the lines so far, and the null model's summary."""
        assert self.prefix is not None
        path = named(self.prefix, "log")
        if not self.overwrite:
            _set_aside(path, log)
        with atomically(path, self.parts) as file:
            file.write("\n".join([*log.lines, "", str(null.summary()), ""]).encode())

    def write(
        self,
        strips: Iterable[pd.DataFrame],
        by_trait: Iterable[pd.DataFrame],
        overview: Overview,
        null: Fit | MultivariateFit,
        study: Study,
        log: Log,
    ) -> list[Path]:
        """Write all of a scan's files, and return their paths. The results' path comes first.

        `strips` are the parts of the results table. `by_trait` are those of the table for exporting
        each trait alone, and are read only for `ssf`.
        """
        if (prefix := self.prefix) is None:
            return []
        files = [named(prefix, "tsv"), named(prefix, "log")]
        files += write_summaries(overview, prefix, self.parts)
        files += write_ssf(by_trait, prefix, study, self.parts, log) if self.ssf else []
        self.write_log(null, log)
        # The results are written last, so if they exist, all the other files do too.
        write_tsv(strips, files[0], self.parts)
        log(f"Wrote {', '.join(map(str, files))}")
        return files
