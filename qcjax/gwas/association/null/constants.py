"""The few numbers of a null model that a scan's kernels need, beside its vectors over people.

Whatever can be an array is one, and the covariates are padded, so that null models of different
sizes share their kernels.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray
from qcjax.gwas.association.null.relatedness import Corrections
from qcjax.gwas.association.null.scores import Null


class Constants(NamedTuple):
    """The fields are those of `Null`, unless they are described here."""

    size: Float[EitherArray, ""]
    #: The number of covariates, without the constant or the padding.
    terms: Int[EitherArray, ""]
    n_fixed: Int[EitherArray, ""]
    n_missingness: Int[EitherArray, ""]
    scale: Float[EitherArray, "traits"]
    information: Float[EitherArray, "traits traits"]
    raw_loadings: Float[EitherArray, "padded_terms traits"]
    #: Whether some of the cohort lack each trait.
    incomplete: Bool[EitherArray, "traits"]
    tests_glms: Bool[EitherArray, ""]
    #: These two are those of each GLM's `Nonlinearity`.
    weight_slope: Float[EitherArray, "traits"]
    rate: Float[EitherArray, "traits"]
    #: Whether the traits are the level and the slope of a repeated measure.
    level_and_slope: bool
    #: The sum of `Null.person_information`, if there are random effects.
    total_information: Float[EitherArray, "traits traits"] | None
    relatedness: Corrections | None

    @staticmethod
    def of(null: Null) -> "Constants":
        traits, by_person = len(null.scores), null.person_information
        spare = null.padded_terms - len(null.raw_loadings)
        return Constants(
            size=np.array(null.size, float),
            terms=np.array(len(null.covariates)),
            n_fixed=np.array(null.n_fixed),
            n_missingness=np.array(null.n_missingness),
            scale=null.scale,
            information=null.information,
            raw_loadings=np.pad(null.raw_loadings, [(0, spare), (0, 0)]),
            incomplete=np.isin(np.arange(traits), null.incomplete_traits),
            tests_glms=np.array(null.tests_glms),
            weight_slope=np.array([glm.nonlinearity.weight_slope for glm in null.glms]),
            rate=np.array([glm.nonlinearity.rate for glm in null.glms]),
            level_and_slope=null.repeated and traits > 1,
            total_information=None if by_person is None else by_person.sum(axis=2),
            relatedness=null.relatedness and null.relatedness.corrections(null.held),
        )
