"""What a scan returns."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qcjax.gwas.association.variants.effects import ramp
from qcjax.gwas.association.variants.score_test import Found, Note
from qcjax.gwas.reports import statistics
from qcjax.gwas.reports.files import read_results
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
        heritability: with `related`, each trait's, on the scale of its scores.
    """

    table: pd.DataFrame
    null: Fit | MultivariateFit
    threshold: float
    log: tuple[str, ...]
    files: tuple[Path, ...]
    heritability: pd.Series | None = None

    def __post_init__(self) -> None:
        if self.table is None:
            # It was left on disk, and `__getattr__` reads it if it is ever wanted.
            del vars(self)["table"]

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> pd.DataFrame:
            if name != "table":
                raise AttributeError(f"A Scan has no {name!r}.")
            return vars(self).setdefault(name, read_results(self.files[0]))

    def __repr__(self) -> str:
        return "\n".join(self.log)

    @property
    def inflation(self) -> float:
        """The genomic inflation factor."""
        return statistics.inflation(self.table["LOG10P"], statistics.degrees_of_freedom(self.table))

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


def _error_of_the_test(beta: np.ndarray, se: np.ndarray, chisq: np.ndarray) -> np.ndarray:
    """The error that makes an effect's Wald test its calibrated one, as SAIGE and regenie report.

    Meta-analysis reads the effect and its error, and ignores the p-value. Near a statistic of 0
    their ratio is unstable, so the model's error stays until either z-score passes 1.
    """
    with np.errstate(all="ignore"):
        wald, score = np.abs(beta / se), np.sqrt(chisq)
        target = np.maximum(score, np.minimum(wald, 1))
        z = wald + ramp(np.maximum(wald, score), 1, 1.5) * (target - wald)
        # An effect near 0 beside a large statistic must not earn the study a huge weight.
        return np.maximum(np.where(z > 0, np.abs(beta) / z, se), se / 2)


def results_table(
    variants: pd.DataFrame, found: Found, traits: list[str], slope: bool, own: bool
) -> pd.DataFrame:
    """With `slope`, the last of the `traits` is the effect on the trend.

    With `own`, it is the table for exporting each trait alone: BETA and SE are those that go with
    the trait's own test, and each trait also gets the N and the EAF of those who have it.
    """
    chisq, df = found["chisq"], found["df"].astype(np.int64)
    columns: dict[str, Any] = {
        "EAF": found["eaf"],
        "N": found["n"].astype(np.int64),
        "CHISQ": chisq,
        "LOG10P": statistics.log10p(chisq, df),
        "LRT_CHISQ": found["lrt"],
        "LRT_LOG10P": statistics.log10p(found["lrt"], df),
    }
    if own:
        beta = found["trait_beta"]
        errors = _error_of_the_test(beta, found["trait_se"], found["trait_chisq"])
    else:
        # A Wald statistic cannot truly exceed the joint one, or the trait's own if that tests the
        # same effect. For rare variants and skewed traits it would.
        beta = found["beta"]
        ceiling = np.where(beta == found["trait_beta"], found["trait_chisq"], chisq[:, None])
        errors = np.maximum(found["se"], np.abs(beta) / np.sqrt(np.maximum(ceiling, 4)))
    for j, trait in enumerate(traits):
        columns |= {f"BETA_{trait}": beta[:, j], f"SE_{trait}": errors[:, j]}
    notes = pd.Series([None, *(note.name for note in list(Note)[1:])], dtype="str")
    columns["NOTE"] = notes.array.take(found["note"])
    for j, trait in enumerate(traits):
        columns[f"GLM_BETA_{trait}"] = found["glm_beta"][:, j]
        columns[f"GLM_SE_{trait}"] = found["glm_se"][:, j]
    columns["INFO"] = found["info"]
    for kind in ("BETA", "SE", "GLM_BETA", "GLM_SE") if slope else ():
        columns[f"{kind}_{traits[-1]}"] = columns.pop(f"{kind}_{traits[-1]}")
    columns["DF"] = df
    for j, trait in enumerate(traits):
        columns[f"LOG10P_{trait}"] = statistics.log10p(found["trait_chisq"][:, j], 1)
    for j, trait in enumerate(traits if own else ()):
        columns |= {f"N {trait}": found["trait_n"][:, j], f"EAF {trait}": found["trait_eaf"][:, j]}
    return variants.assign(**columns)
