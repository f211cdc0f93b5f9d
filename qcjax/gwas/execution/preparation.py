"""Turning a cohort into what a scan's jobs need: a fitted null model, and a scanner.

A scan may do this up to three times, since ancestry and sex can join the covariates later.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Num

from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.ploidy import with_sexes
from qcjax.genotypes.reader import Source
from qcjax.gwas.association.block import Scanner, Testing
from qcjax.gwas.association.null.fitting import NullModel
from qcjax.gwas.cohort.assembly import Cohort
from qcjax.gwas.cohort.matching import SUBJECT
from qcjax.gwas.reports.log import Log
from qcjax.regression.fit_reports import contents_of
from qcjax.regression.longitudinal import Fit
from qcjax.regression.multivariate import MultivariateFit


class Prepared(NamedTuple):
    """A cohort, the null model that was fitted to it, and the scanner that tests against that."""

    cohort: Cohort
    null: Fit | MultivariateFit
    scanner: Scanner


def with_covariates(cohort: Cohort, columns: Mapping[str, Num[np.ndarray, "people"]]) -> Cohort:
    """The cohort with further covariates, each of which has one value for each person.

    If the table already has a column of that name, the new one is called "added NAME".
    """
    table, names = cohort.table.copy(deep=False), list(cohort.covariates)
    for name, values in columns.items():
        while name in table:
            name = f"added {name}"
        table[name] = values.astype(float)[table[SUBJECT]]
        names.append(name)
    return cohort._replace(table=table, covariates=names)


@dataclasses.dataclass(frozen=True)
class Preparation:
    """The parts of a scan that stay the same whenever its null model is fitted again."""

    model: NullModel
    testing: Testing
    #: The files to test, and the chosen variants of each.
    sources: list[Source]
    variants: list[pd.DataFrame]
    genome: Genome
    log: Log

    def __call__(self, cohort: Cohort, needs_maximum: bool = True) -> Prepared:
        """Fit the null model to the cohort, and make its scanner.

        Likelihood ratios need the null's maximum, so with refits a fit that does not converge is an
        error. A caller that handles that case itself passes `needs_maximum=False`.
        """
        variables, refits = self.model.variables, self.testing.refit != "none"
        # The cohort may have further readers, for the polygenic model's own files.
        readers = [
            with_sexes(*each, self.genome, self.log.once)
            for each in zip(cohort.readers, self.sources, self.variants, strict=False)
        ]
        null = self.model.fit(cohort, refits and needs_maximum, self.log)
        time = variables.time if variables.by_time else None
        scanner = Scanner.of(contents_of(null), readers, self.testing, self.model.device, time)
        return Prepared(cohort, null, scanner)
