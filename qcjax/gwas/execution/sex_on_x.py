"""Testing X against a null model that has sex as a covariate, as plink2 does.

A male's genotype on X varies twice as much as a female's. If a trait also varies more in one sex,
as a binary trait does wherever it is commoner, a model without sex has the score's variance wrong.
The other chromosomes keep the user's own model.
"""

import dataclasses
import functools

import numpy as np

from qcjax.errors import InputError
from qcjax.genotypes.ploidy import haploid_on_x
from qcjax.gwas.association.block import Job, Scanner
from qcjax.gwas.association.null.adjustments import residuals
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.variants.score_test import Found
from qcjax.gwas.cohort.matching import SUBJECT
from qcjax.gwas.cohort.uninformative import without_decided_levels
from qcjax.gwas.execution.preparation import Preparation, Prepared, with_covariates
from qcjax.gwas.relatives.polygenic import Polygenic

# Sex counts as a covariate already if the others leave less than this share of its variation. They
# may differ from it by a few clerical errors, and those few could not carry a coefficient.
_LEFT = 0.03
_PLACE = "(place in the cohort)"


def _part(job: Job, rows: np.ndarray) -> Job:
    arrays = {name: v[rows] for name, v in job._asdict().items() if isinstance(v, np.ndarray)}
    return job._replace(**arrays, older=job.older and {k: v[rows] for k, v in job.older.items()})


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScannerWithSex(Scanner):
    """It passes the variants on X to a scanner of their own."""

    #: It has no device, which could not be sent to a worker, and takes this scanner's.
    on_x: Scanner
    #: For each source, the numbers of its variants on X.
    x: list[np.ndarray]

    @functools.cached_property
    def _placed(self) -> Scanner:
        return dataclasses.replace(self.on_x, device=self.device)

    def refit_into(self, found: Found, row: int, source: int, variant: int) -> None:
        if variant not in self.x[source]:
            super().refit_into(found, row, source, variant)
        elif self.on_x.testing.refit != "none":
            self._placed.refit_into(found, row, source, variant)

    def __call__(self, job: Job) -> Found:
        is_x = np.isin(job.variants, self.x[job.source])
        if not is_x.any():
            return super().__call__(job)
        # An earlier release's refits on X were made without sex.
        on_x = self._placed(_part(job._replace(older=None), is_x))
        if is_x.all():
            return on_x
        others = super().__call__(_part(job, ~is_x))
        order = np.argsort(np.r_[np.flatnonzero(is_x), np.flatnonzero(~is_x)])
        return {name: np.concatenate([on_x[name], others[name]])[order] for name in on_x}


def _carried_over(model: Polygenic, before: Null, after: Null, kept: np.ndarray) -> Polygenic:
    """The polygenic model of the null `before`, for the subjects `kept` in the null `after`.

    Adding sex changes the scores by a function of the covariates and by a factor, and the adjusted
    scores are linear in them. So they need no second fit, for which a later job has no genotypes.
    """
    model = model.among(kept)
    rows, covariates = model.scores.shape[1], after.covariates
    old = residuals(np.vstack([before.scores, before.glm_scores])[:rows, kept], covariates)
    new = np.vstack([after.scores, after.glm_scores])[:rows]
    factors = np.vecdot(new, old) / np.vecdot(old, old)
    scores = factors[:, None] * residuals(model.scores[-1], covariates)
    return dataclasses.replace(model, scores=np.broadcast_to(scores, model.scores.shape))


def with_sex_on_x(prepared: Prepared, prepare: Preparation) -> Scanner:
    """The scanner, with a second null model if X is tested and the covariates lack sex."""
    cohort, _, scanner = prepared
    genome, log, null = prepare.genome, prepare.log, scanner.null
    x = [t.index[genome.codes(t["CHROM"]) == "X"].to_numpy() for t in prepare.variants]
    male = np.zeros(null.size, bool)
    for reader, source, numbers in zip(scanner.readers, prepare.sources, x, strict=True):
        if numbers.size:
            male |= haploid_on_x(reader, source, genome, log.once)
    left = residuals(1.0 * male[None], null.covariates[: null.n_fixed])[0]
    if left @ left <= _LEFT * male.size * male.var():
        return scanner

    log("On X, sex is added to the covariates. The other chromosomes do without it.")
    cohort = with_covariates(cohort, {"male": male})
    cohort = cohort._replace(table=cohort.table.assign(**{_PLACE: cohort.table[SUBJECT]}))
    traits, sex = prepare.model.variables.traits, cohort.covariates[-1]
    try:
        cohort = without_decided_levels(cohort, traits, lambda line: log(f"On X, {line}"))
        # Only one sex may be left, if the other has no cases.
        covariates = (
            cohort.covariates if cohort.table[sex].nunique() > 1 else cohort.covariates[:-1]
        )
        _, fit, on_x = prepare(cohort._replace(covariates=covariates), needs_maximum=False)
    except InputError as error:
        log.warn(
            "X is tested without sex after all, so its p-values may be too small. With sex as the "
            f"covariate {sex!r}: {str(error).split('. ')[0]}."
        )
        return scanner
    testing, model = on_x.testing, scanner.polygenic
    if testing.refit != "none" and not fit.converged:
        log.warn("The null model with sex did not converge, so no variant on X is refitted.")
        testing = dataclasses.replace(testing, refit="none")
    if model is not None:
        model = _carried_over(model, null, on_x.null, np.unique(cohort.table[_PLACE]))
    on_x = dataclasses.replace(on_x, testing=testing, polygenic=model, device=None)
    own = {field.name: getattr(scanner, field.name) for field in dataclasses.fields(scanner)}
    return ScannerWithSex(**own, on_x=on_x, x=x)
