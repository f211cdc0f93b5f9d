"""Testing X against a null model that has sex as a covariate, as plink2 does.

A male's genotype on X is 0 or 2, so it varies twice as much as a female's. If a trait also varies
more in one sex, as a binary trait does in the sex where it is commoner, a model without sex gets
the variance of the score wrong. The other chromosomes keep the user's own model.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Int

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
from qcjax.runtime.transfers import DeviceMemoryError

# Sex counts as a covariate already if the covariates leave less than this share of its variance.
# The user's column for sex may differ from the genotypes' by a few clerical errors, and those few
# people could not support a coefficient of their own.
_UNEXPLAINED_SHARE = 0.03
# A column that keeps each person's original number while some people are dropped.
_PLACE = "(place in the cohort)"


def _part(job: Job, rows: Bool[np.ndarray, "variants"]) -> Job:
    """The job for only some of its variants."""
    arrays = {name: v[rows] for name, v in job._asdict().items() if isinstance(v, np.ndarray)}
    return job._replace(**arrays, older=job.older and {k: v[rows] for k, v in job.older.items()})


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScannerWithSex(Scanner):
    """A scanner that passes the variants on X to a second scanner, whose null model has sex."""

    #: This has no device of its own, since a device could not be sent to a worker. `_placed` gives
    #: it that of the main scanner.
    on_x: Scanner
    #: For each source, the numbers of its variants on X.
    x: list[Int[np.ndarray, "variants"]]

    @functools.cached_property
    def _placed(self) -> Scanner:
        return dataclasses.replace(self.on_x, device=self.device)

    def scanner_for(self, source: int, variant: int) -> Scanner:
        return self._placed if variant in self.x[source] else self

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


def _carried_over(
    model: Polygenic, before: Null, after: Null, kept: Int[np.ndarray, "kept"]
) -> Polygenic:
    """Adapt the polygenic model of the null `before` to the null `after`, which has sex.

    `kept` has the numbers of the people who remain in `after`. Adding sex changes the scores
    roughly by a function of the covariates and by a factor, and the adjusted scores are linear in
    the scores. So the model need not be fitted again, which a job that reads a shared model could
    not do, as it lacks the model's genotypes. X leaves no chromosome out, so every LOCO group gets
    the scores of the whole model.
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
    # What the covariates leave unexplained of sex. It is 0 if X is not tested.
    left = residuals(1.0 * male[None], null.covariates[: null.n_fixed])[0]
    if left @ left <= _UNEXPLAINED_SHARE * male.size * male.var():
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
    except DeviceMemoryError:
        # The model that is tested must not depend on the device's memory.
        raise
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
