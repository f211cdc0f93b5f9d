"""From a cohort to what a scan's jobs need. A scan may do this again with more covariates."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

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
    cohort: Cohort
    null: Fit | MultivariateFit
    scanner: Scanner


def with_covariates(cohort: Cohort, columns: Mapping[str, np.ndarray]) -> Cohort:
    """Each of the `columns` has a value for each subject."""
    table, names = cohort.table.copy(deep=False), list(cohort.covariates)
    for name, values in columns.items():
        while name in table:
            name = f"added {name}"
        table[name] = values.astype(float)[table[SUBJECT]]
        names.append(name)
    return cohort._replace(table=table, covariates=names)


@dataclasses.dataclass(frozen=True)
class Preparation:
    model: NullModel
    testing: Testing
    #: The files to test, and the chosen variants of each.
    sources: list[Source]
    variants: list[pd.DataFrame]
    genome: Genome
    log: Log

    def __call__(self, cohort: Cohort, needs_maximum: bool = True) -> Prepared:
        """Fit the null model. If it `needs_maximum` for refits and finds none, that is an error."""
        variables, refits = self.model.variables, self.testing.refit != "none"
        readers = [
            with_sexes(*each, self.genome, self.log.once)
            for each in zip(cohort.readers, self.sources, self.variants, strict=False)
        ]
        null = self.model.fit(cohort, refits and needs_maximum, self.log)
        time = variables.time if variables.by_time else None
        scanner = Scanner.of(contents_of(null), readers, self.testing, self.model.device, time)
        return Prepared(cohort, null, scanner)
