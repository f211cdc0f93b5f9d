"""Random effects in the notation of lme4, such as (1 + t | id): their terms and covariates."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from jaxtyping import Float, Int
from scipy import linalg

from qcjax.covariance.random_effects import MOST_EFFECTS
from qcjax.design.basis import orthonormalize
from qcjax.errors import InputError, listing
from qcjax.runtime.devices import Team

_POSSIBLE = (
    f"Random effects take one grouping column, with up to {MOST_EFFECTS} effects, as in "
    "(1 | id), (1 + t | id) or (1 + t || id)."
)


class RandomTerms(NamedTuple):
    """A formula's text, separated into its fixed part and its random terms."""

    #: The formula without its random terms.
    fixed: str
    groups: str | None
    #: For each random term, the text before its bar, and whether its effects are correlated.
    parts: tuple[tuple[str, bool], ...]


@dataclasses.dataclass(frozen=True)
class Effects:
    """What a fit learned about its random terms."""

    #: A specification for each random term of the formula.
    specs: list[Any]
    names: list[str]
    #: Each effect's block of the covariance matrix. Effects in different blocks are uncorrelated.
    blocks: list[int]
    #: The user's effects are this matrix times the effects on the orthonormal basis.
    transform: Float[np.ndarray, "effects effects"]

    def learned(self) -> list[Any]:
        """The names and the transforms' states, on which the processes of a fit must agree."""
        return [self.names, *(getattr(spec, "transform_state", None) for spec in self.specs)]


def _bracketed(tokens: list[Any]) -> Iterator[tuple[int, int, int]]:
    """For each outermost bracket with a bar, the indices of its opening, its bar and its close."""
    depth, first, bar = 0, 0, None
    for place, token in enumerate(tokens):
        if token.kind is Token.Kind.OPERATOR and "|" in token.token:
            if depth != 1 or bar is not None:
                raise InputError(f"Cannot read the formula's '|'. {_POSSIBLE}")
            bar = place
        elif token.kind is Token.Kind.CONTEXT:
            first = place if depth == 0 else first
            depth += 1 if token.token in "([" else -1
            if depth == 0 and bar is not None:
                yield first, bar, place
                bar = None


@functools.lru_cache(maxsize=64)
def random_terms(formula: str) -> RandomTerms:
    """Find the random terms in a formula, and check that they share one column of groups."""
    try:
        tokens: list[Any] = list(tokenize(formula)) if "|" in formula else []
    except FormulaicError:
        # The formula's parser will say what is wrong.
        tokens = []
    fixed, done, groups, parts = "", 0, [], []
    for first, bar, last in _bracketed(tokens):
        start, stop = tokens[first].source_start, tokens[last].source_end + 1
        term, after = formula[start:stop], formula[stop:].lstrip()[:1]
        if (
            "~" not in formula[:start]
            or formula[:start].rstrip()[-1] not in "+~"
            or after not in "+-"
        ):
            raise InputError(f"Add {term} to the formula's right side with a +. {_POSSIBLE}")
        if last != bar + 2 or tokens[bar + 1].kind is not Token.Kind.NAME:
            raise InputError(
                f"{term} has nested, combined or computed groups. {_POSSIBLE} Name the column "
                "bare, with no C(). For a:b, make one column of the two. For school/class, take "
                "(1 | school) with covariance=['nested(class)']."
            )
        groups.append(tokens[bar + 1].token)
        parts.append((formula[start + 1 : tokens[bar].source_start], tokens[bar].token == "|"))
        # Cut out the term together with its +. Putting a 1 in its place would undo an earlier 0 or
        # -1, so that is done only right after the ~.
        kept = formula[done:start].rstrip()
        fixed += kept[:-1].rstrip() if kept.endswith("+") else kept + " 1"
        done = stop
    if len(set(groups)) > 1:
        raise InputError(
            f"The formula has random effects for {listing(dict.fromkeys(groups))}, crossed or "
            f"nested. {_POSSIBLE} Keep the one that identifies independent subjects, and enter "
            "another as a factor, C(...), or if it is nested as covariance=['nested(...)']."
        )
    return RandomTerms(fixed + formula[done:], groups[0] if groups else None, tuple(parts))


def new_effects(matrices: list[Any], terms: RandomTerms) -> Effects:
    """The effects of a new fit, from each random term's matrix. `standardized` adds the basis."""
    names = [name for matrix in matrices for name in matrix.names]
    if len(names) > MOST_EFFECTS or len(set(names)) < len(names):
        raise InputError(
            f"The random effects are {listing(names)}. {_POSSIBLE} Each may stand only once: "
            "(0 + t | id) is a slope alone."
        )
    blocks: list[int] = []
    for matrix, (_, correlated) in zip(matrices, terms.parts, strict=True):
        first = len(blocks)
        blocks += [first if correlated else first + k for k in range(len(matrix.names))]
    return Effects([matrix.spec for matrix in matrices], names, blocks, np.zeros(0))


def standardized(effects: Effects, z: Float[np.ndarray, "effects rows"], team: Team) -> Effects:
    """`effects` with the transform that makes each block of the covariates `z` orthonormal."""
    transforms = []
    for block in dict.fromkeys(effects.blocks):
        chosen = np.flatnonzero(np.equal(effects.blocks, block))
        _, transform, aliases = orthonormalize(z[chosen], [effects.names[k] for k in chosen], team)
        if aliases:
            raise InputError(
                f"The random effect {listing(aliases)} is constant or follows from the others in "
                "the rows used. Remove it from its term."
            )
        transforms.append(transform)
    return dataclasses.replace(effects, transform=linalg.block_diag(*transforms))


def check_identified(
    effects: Effects,
    z: Float[np.ndarray, "effects rows"],
    groups: Int[np.ndarray, "rows"],
    team: Team,
) -> None:
    """Require that the data can determine every free entry of the effects' covariance matrix D.

    A group with the covariates Z sees D only through Z D Z', which is linear in D. So D is
    identified if that map, over all groups, has no null space: its Gram matrix must be nonsingular.
    `z` is on the effects' orthonormal basis, and `groups` gives each row's group number.
    """
    rows, columns = np.nonzero(np.tril(np.equal.outer(effects.blocks, effects.blocks)))
    grams = np.array([[np.bincount(groups, a * b) for a in z] for b in z])
    a, b, c, d = rows[:, None], columns[:, None], rows, columns
    products = team.total(np.vecdot(grams[a, c], grams[b, d]) + np.vecdot(grams[a, d], grams[b, c]))
    sizes = np.sqrt(np.diag(products)) + 1e-150
    if np.linalg.eigvalsh(products / np.outer(sizes, sizes))[0] < 1e-10:
        raise InputError(
            f"The data cannot tell apart the variances and correlations of {listing(effects.names)}"
            ", as when a factor is constant within each group. Give such a factor a variance in "
            "each of its levels: for example, with a factor named arm and groups named id, write "
            "(0 + arm || id)."
        )
