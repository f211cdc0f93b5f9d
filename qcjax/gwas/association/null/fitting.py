"""Fitting the null model: the traits on the covariates, with no variant."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

from qcjax.errors import InputError
from qcjax.families.ordinal import Ordinal
from qcjax.gwas.association.null.messages import in_a_scans_words
from qcjax.gwas.cohort.assembly import Cohort, Variables, too_many_effects
from qcjax.gwas.cohort.matching import SUBJECT
from qcjax.regression.fit_reports import contents_of
from qcjax.regression.longitudinal import Fit, fit
from qcjax.regression.multivariate import MultivariateFit, fit_multivariate

_FEW_CASES = " If a trait has few cases, first try --covariance independent."


def _side(names: Iterable[Any]) -> str:
    """One side of a formula that adds up these columns."""
    for name in names:
        if not isinstance(name, str) or "`" in name:
            raise InputError(f"The column name {name!r} cannot stand in a formula. Rename it.")
    return " + ".join(name if name.isidentifier() else f"`{name}`" for name in names) or "1"


@dataclasses.dataclass(frozen=True)
class NullModel:
    """The user's choice of null model, which can be fitted to any cohort."""

    variables: Variables
    covariance: Any
    rank: int | None
    device: Any
    #: A scan may fit again with more covariates, and gives each warning once.
    _warned: set[str] = dataclasses.field(default_factory=set, init=False)

    @property
    def _may_lose_cases(self) -> bool:
        """Whether a dependence among traits could take the place of a binary trait's mean."""
        several = len(self.variables.traits) > 1 and self.covariance != "independent"
        return several and bool(self.variables.binary)

    def _fit(self, cohort: Cohort) -> Fit | MultivariateFit:
        traits, table, device = self.variables.traits, cohort.table, self.device
        formula = f"{_side(traits)} ~ {_side(cohort.covariates)}"
        # The table already holds numbers in place of an ordered trait's labels, so its family must
        # not look for the labels.
        families = [Ordinal(link=str(f.link)) if f.is_ordered else f for f in traits.values()]
        if len(families) > 1:
            covariance = self.covariance or "unstructured"
            return fit_multivariate(
                formula, table, families, covariance=covariance, rank=self.rank, device=device
            )
        repeated, time = self.variables.repeated, self.variables.time
        covariance = self.covariance if repeated else "independent"
        if self.variables.random is not None:
            formula += f" + ({self.variables.random} | `{SUBJECT}`)"
        return fit(
            formula, table, SUBJECT, families[0], covariance=covariance, time=time, device=device
        )

    def fit(
        self, cohort: Cohort, refits: bool, log: Callable[[str], None]
    ) -> Fit | MultivariateFit:
        """Fit the model and log it.

        A fit that did not converge is an error only if there will be `refits`. A likelihood ratio
        needs the maximum, but the score test is valid at any parameters.
        """
        null = in_a_scans_words(lambda: self._fit(cohort), self._warned)
        if contents_of(null).fitted.recipe.has_many_effects:
            # Only the fit can tell how many effects a factor's slopes make.
            raise too_many_effects(self.variables.random)
        log(
            f"Null model: {null.formula}, covariance {contents_of(null).fitted.covariance_name}, "
            f"loglikelihood {null.loglik:.3f}."
        )
        for message in null.warnings:
            log(f"Null model: {message}")
        if refits and not null.converged:
            raise InputError(
                "The null model did not converge, so no likelihood ratio can be trusted. Mend what "
                "the warning names, or give --refit none for the score test alone."
                + (_FEW_CASES if self._may_lose_cases else "")
            )
        return null
