"""What a scan returns."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qcjax.gwas.association.variants.score_test import Found, Note
from qcjax.gwas.reports import statistics
from qcjax.regression.longitudinal import Fit
from qcjax.regression.multivariate import MultivariateFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class Scan:
    """The result of `scan`.

    Attributes:
        table: a row for each variant, in file order, with the columns of the results file.
        null: the fit without any variant.
        log: what was read, matched, dropped and found.
        files: those that were written.
    """

    table: pd.DataFrame
    null: Fit | MultivariateFit
    threshold: float
    log: tuple[str, ...]
    files: tuple[Path, ...]

    def __repr__(self) -> str:
        return "\n".join(self.log)

    @property
    def inflation(self) -> float:
        """The genomic inflation factor."""
        return statistics.inflation(self.table)

    @property
    def leads(self) -> pd.DataFrame:
        """The lead variant of each 1 Mb window that passes the threshold."""
        return statistics.lead_variants(self.table, self.threshold)

    def manhattan(self) -> "Figure":
        from qcjax.plots.scans import manhattan

        return manhattan(self.table, self.leads, self.threshold)

    def qq(self) -> "Figure":
        from qcjax.plots.scans import qq

        return qq(self.table["LOG10P"], self.inflation)


def results_table(variants: pd.DataFrame, found: Found, traits: list[str]) -> pd.DataFrame:
    chisq, df = found["chisq"], len(traits)
    columns: dict[str, Any] = {
        "EAF": found["eaf"],
        "N": found["n"].astype(np.int64),
        "CHISQ": chisq,
        "LOG10P": statistics.log10p(chisq, df),
        "LRT_CHISQ": found["lrt"],
        "LRT_LOG10P": statistics.log10p(found["lrt"], df),
    }
    # One trait's Wald statistic cannot truly exceed the joint one; for rare variants it would.
    errors = np.maximum(found["se"], np.abs(found["beta"]) / np.sqrt(np.maximum(chisq, 4))[:, None])
    for j, trait in enumerate(traits):
        columns |= {f"BETA_{trait}": found["beta"][:, j], f"SE_{trait}": errors[:, j]}
    notes = pd.Series([None, *(note.name for note in list(Note)[1:])], dtype="str")
    columns["NOTE"] = notes.array.take(found["note"])
    for j, trait in enumerate(traits):
        columns[f"GLM_BETA_{trait}"] = found["glm_beta"][:, j]
        columns[f"GLM_SE_{trait}"] = found["glm_se"][:, j]
    return variants.assign(**columns)
