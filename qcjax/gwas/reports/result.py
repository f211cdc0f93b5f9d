"""The object that a scan returns, and the columns of its table."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from qcjax.gwas.association.variants.effects import ramp
from qcjax.gwas.association.variants.score_test import Found, Note
from qcjax.gwas.cohort.assembly import Variables
from qcjax.gwas.reports import statistics
from qcjax.gwas.reports.files import read_results
from qcjax.regression.longitudinal import Fit
from qcjax.regression.multivariate import MultivariateFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class Scan:
    """The result of `scan`. Printing it shows the log.

    Attributes:
        table: a data frame with a row for each variant, in file order, and the columns of the
            results file. `LOG10P` is -log10 of the p-value of the joint test of all traits. Each
            trait has `BETA_<trait>`, `SE_<trait>` and `LOG10P_<trait>`. A binary trait also has the
            numbers and allele frequencies of cases and controls, such as `N_CASES_<trait>` and
            `EAF_CONTROLS_<trait>`. `NOTE` says why a variant was not tested. With `stream=True`,
            the table is read from disk when first used.
        null: the fit without any variant: a `Fit` for one trait, or else a `MultivariateFit`.
        threshold: the p-value below which a variant counts as a hit.
        log: the lines that say what was read, matched, dropped and found.
        files: the paths that were written, with the results first. It is empty without `out`.
        heritability: with `related=True`, a series with each trait's heritability, on the scale of
            its null scores. Otherwise None.

    Examples:
        >>> import numpy as np
        >>> import qcjax as qc
        >>> rng = np.random.default_rng(0)
        >>> genotypes = rng.binomial(2, 0.3, (500, 20))
        >>> people = {"y": 0.8 * genotypes[:, 2] + rng.normal(size=500)}
        >>> found = qc.scan(genotypes, people, "y:gaussian", refit="none")
        >>> found.table["ID"].head(3).tolist()
        ['v1', 'v2', 'v3']
        >>> found.leads["ID"].tolist()
        ['v3']
        >>> figure = found.manhattan()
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
        """The genomic inflation factor, lambda.

        It is the median test statistic, divided by the median that is expected if no variant has an
        effect. In a well-calibrated scan of a whole genome it is near 1.
        """
        return statistics.inflation(self.table["LOG10P"], statistics.degrees_of_freedom(self.table))

    @property
    def leads(self) -> pd.DataFrame:
        """The rows of `table` for the lead variants.

        A lead passes `threshold`, and no stronger lead lies within 500 kb of it.
        """
        return statistics.lead_variants(self.table, self.threshold)

    def manhattan(self) -> "Figure":
        """Draw each variant's -log10 p-value against its position, and label the leads.

        Returns:
            A Matplotlib figure.
        """
        from qcjax.plots.scans import manhattan

        return manhattan(self.table, self.leads, self.threshold)

    def qq(self) -> "Figure":
        """Draw the sorted -log10 p-values against those that are expected with no effects.

        Returns:
            A Matplotlib figure.
        """
        from qcjax.plots.scans import qq

        return qq(self.table["LOG10P"], self.inflation)


def _error_of_the_test(
    beta: Float[np.ndarray, "variants traits"],
    se: Float[np.ndarray, "variants traits"],
    chisq: Float[np.ndarray, "variants traits"],
) -> Float[np.ndarray, "variants traits"]:
    """The standard error with which an effect's Wald test agrees with its calibrated score test.

    A meta-analysis reads the effect and its standard error, and ignores the p-value. So the
    exported error is |beta| / z, as SAIGE and regenie report it. That ratio is unstable when both
    are near 0. The model's own error `se` is therefore kept until either z-score passes 1, and is
    fully replaced from 1.5.
    """
    with np.errstate(all="ignore"):
        wald, score = np.abs(beta / se), np.sqrt(chisq)
        target = np.maximum(score, np.minimum(wald, 1))
        z = wald + ramp(np.maximum(wald, score), 1, 1.5) * (target - wald)
        # An effect near 0 with a large statistic would get a tiny error, and so a huge weight in a
        # meta-analysis. The error is therefore never less than half the model's.
        return np.maximum(np.where(z > 0, np.abs(beta) / z, se), se / 2)


def results_table(
    variants: pd.DataFrame, found: Found, variables: Variables, for_export: bool
) -> pd.DataFrame:
    """The table of the `variants`, with the columns of the results file added from `found`.

    With `for_export`, this is the table for exporting each trait alone. BETA and SE are then those
    that go with the trait's own test, and each trait also gets the N and the EAF of the people who
    have it.
    """
    # With a slope, the last effect is that on the trend in time.
    traits, slope = variables.effects, variables.by_time
    chisq, df = found["chisq"], found["df"].astype(np.int64)
    columns: dict[str, Any] = {
        "EAF": found["eaf"],
        "N": found["n"].astype(np.int64),
        "CHISQ": chisq,
        "LOG10P": statistics.log10p(chisq, df),
        "LRT_CHISQ": found["lrt"],
        "LRT_LOG10P": statistics.log10p(found["lrt"], df),
    }
    if for_export:
        beta = found["trait_beta"]
        errors = _error_of_the_test(beta, found["trait_se"], found["trait_chisq"])
    else:
        # For rare variants and skewed traits, the Wald statistic can overstate the evidence. It
        # should not exceed the joint statistic, or the trait's own if that tests the same effect.
        # The error is raised to ensure this, wherever the Wald statistic is above 4.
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
    # The slope's columns are moved behind INFO, so that the others stand where they do without it.
    for kind in ("BETA", "SE", "GLM_BETA", "GLM_SE") if slope else ():
        columns[f"{kind}_{traits[-1]}"] = columns.pop(f"{kind}_{traits[-1]}")
    columns["DF"] = df
    for j, trait in enumerate(traits):
        columns[f"LOG10P_{trait}"] = statistics.log10p(found["trait_chisq"][:, j], 1)
    for j, trait in enumerate(variables.binary):
        cases, controls = found["by_status"][:, 2 * j].T, found["by_status"][:, 2 * j + 1].T
        columns |= {
            f"N_CASES_{trait}": cases[0].astype(np.int64),
            f"N_CONTROLS_{trait}": controls[0].astype(np.int64),
            f"EAF_CASES_{trait}": cases[1],
            f"EAF_CONTROLS_{trait}": controls[1],
        }
    for j, trait in enumerate(traits if for_export else ()):
        columns |= {f"N {trait}": found["trait_n"][:, j], f"EAF {trait}": found["trait_eaf"][:, j]}
    return variants.assign(**columns)
