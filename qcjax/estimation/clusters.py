"""What a fit with many effects reports about its factors, and whether it can have a sandwich."""

import dataclasses

import numpy as np
from jaxtyping import Int

from qcjax.design.sample import Sample
from qcjax.errors import InputError

#: The sandwich and the cluster bootstrap need this many clusters of equal size, or their worth.
FEWEST_CLUSTERS = 10


@dataclasses.dataclass(frozen=True)
class FactorFacts:
    """The factors of a fit with many effects. The names of the fields are stored in saved fits."""

    names: list[str]
    #: How many levels each has.
    levels: list[int]
    #: For each factor, the others in which it is nested.
    parents: list[list[str]]
    #: Why the clusters cannot give a sandwich or a bootstrap; None if they can.
    too_few_clusters: str | None
    #: Whether the fit ended on the normal approximation to the effects' posterior, since the
    #: importance sample degenerated.
    approximate: bool


def effective_number(sizes: Int[np.ndarray, "clusters"]) -> float:
    """How many equal clusters would share the rows as evenly as these do (Kish's formula)."""
    return float(sizes.sum()) ** 2 / float(np.sum(np.square(sizes, dtype=float)))


def too_few_clusters(sample: Sample) -> str | None:
    """Why the sample's clusters cannot estimate a variance, as a clause; None if they can."""
    if sample.factors is None:
        return None
    sizes, terms = sample.unit_sizes, len(sample.basis)
    if sizes.size == 1:
        return "the rows form a single cluster"
    if sizes.size < FEWEST_CLUSTERS:
        return f"there are only {sizes.size} independent clusters, and {FEWEST_CLUSTERS} are needed"
    if (worth := effective_number(sizes)) < FEWEST_CLUSTERS:
        return (
            f"the {sizes.size} independent clusters are so unequal that they count as "
            f"{np.floor(10 * worth) / 10:g}, and {FEWEST_CLUSTERS} are needed"
        )
    if sizes.size <= terms:
        return f"there are only {sizes.size} independent clusters for {terms} coefficients"
    return None


def possible_cov_type(sample: Sample, asked: str) -> str:
    """The kind of standard errors to report: the model's, if the clusters are too few."""
    if (reason := too_few_clusters(sample)) is None:
        return asked
    if sample.weights is not None:
        raise InputError(
            f"Sampling weights need sandwich standard errors, but {reason}. Leave out `weights`, "
            "or enter the factor with the fewest levels as a fixed term, C(...)."
        )
    return "model"


def factor_facts(sample: Sample, approximate: bool) -> FactorFacts | None:
    if (factors := sample.factors) is None:
        return None
    names = list(factors.names)
    parents = [
        [name for k, name in enumerate(names) if k != j and factors.is_nested(j, k)]
        for j in range(len(names))
    ]
    levels = [len(labels) for labels in factors.labels]
    return FactorFacts(names, levels, parents, too_few_clusters(sample), bool(approximate))
