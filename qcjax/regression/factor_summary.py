"""What the summary of a fit with many effects says about its factors and its integral."""

import itertools

from qcjax.estimation.clusters import FactorFacts
from qcjax.estimation.fit_facts import FitStatistics

_APPROXIMATE = (
    "The fit is APPROXIMATE. With so many linked effects the importance weights degenerate, so it "
    "rests on a normal approximation to the effects' posterior. The loglikelihood is a lower "
    "bound, about {:.2g} too low, and the SDs of sparse binary data may be too small."
)


def _nearest_parents(facts: FactorFacts, own: list[str]) -> list[str]:
    """Those of a factor's parents that its other parents do not imply."""
    parents = dict(zip(facts.names, facts.parents, strict=True))

    def lies_above(outer: str, inner: str) -> bool:
        return outer in parents[inner] and inner not in parents[outer]

    return [name for name in own if not any(lies_above(name, other) for other in own)]


def factor_lines(record: FitStatistics, clusters: str | None) -> list[tuple[str, str]]:
    """The lines for the head of the summary. `clusters` is any column that the user gave."""
    facts = record.factors
    assert facts is not None
    lines = [
        ("Factor", f"{name}: {count} levels")
        for name, count in zip(facts.names, facts.levels, strict=True)
    ]
    smallest, largest = record.size_range
    sizes = f"{smallest} to {largest}" if smallest < largest else f"{largest}"
    named = "" if clusters is None else f" ({clusters})"
    method = f"{points:,} points for each row" if (points := record.loglik_nodes) else "exact"
    return [
        *lines,
        ("Clusters", f"{record.n_groups}{named}, of {sizes} rows"),
        ("Integral", "approximate" if facts.approximate else method),
    ]


def factor_notes(record: FitStatistics) -> list[str]:
    """Notes on any approximation, on which factors are nested, and on the standard errors."""
    facts = record.factors
    assert facts is not None
    parents = dict(zip(facts.names, facts.parents, strict=True))
    relations = [
        f"{name} is nested in {' and '.join(_nearest_parents(facts, own))}"
        for name, own in parents.items()
        if own
    ]
    relations += [
        f"{one} is crossed with {other}"
        for one, other in itertools.combinations(facts.names, 2)
        if one not in parents[other] and other not in parents[one]
    ]
    notes = [_APPROXIMATE.format(record.loglik_error)] if facts.approximate else []
    if relations:
        notes.append(f"In these rows, {'; '.join(relations)}.")
    if facts.too_few_clusters:
        notes.append(
            "The standard errors are the model's, and so assume that it is right. There is no "
            f"sandwich, since {facts.too_few_clusters}."
        )
    return notes
