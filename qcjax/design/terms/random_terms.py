"""Random effects in lme4's notation: finding them in a formula, and their covariates."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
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
    #: The formula without them.
    fixed: str
    groups: str | None
    #: For each, the terms before its bar, and whether they are correlated.
    parts: tuple[tuple[str, bool], ...]


@dataclasses.dataclass(frozen=True)
class Effects:
    """What a fit learned of its random terms."""

    #: One for each term of the formula.
    specs: list[Any]
    names: list[str]
    #: Effects are correlated only if they have the same number here.
    blocks: list[int]
    #: The user's effects are this times those on the orthonormal basis.
    transform: np.ndarray

    def learned(self) -> list[Any]:
        return [self.names, *(getattr(spec, "transform_state", None) for spec in self.specs)]


def _bracketed(tokens: list[Any]) -> Iterator[tuple[int, int, int]]:
    """The places of each outermost bracket that holds a bar, of that bar, and of its end."""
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
        # Cutting out the term would leave its + behind, and a 1 would bring back an intercept.
        kept = formula[done:start].rstrip()
        fixed, done = fixed + (kept[:-1].rstrip() if kept.endswith("+") else kept + " 1"), stop
    if len(set(groups)) > 1:
        raise InputError(
            f"The formula has random effects for {listing(dict.fromkeys(groups))}, crossed or "
            f"nested. {_POSSIBLE} Keep the one that identifies independent subjects, and enter "
            "another as a factor, C(...), or if it is nested as covariance=['nested(...)']."
        )
    return RandomTerms(fixed + formula[done:], groups[0] if groups else None, tuple(parts))


def new_effects(matrices: list[Any], terms: RandomTerms) -> Effects:
    names = [name for matrix in matrices for name in matrix.names]
    if len(names) > MOST_EFFECTS or len(set(names)) < len(names):
        raise InputError(
            f"The random effects are {listing(names)}. {_POSSIBLE} Each may stand only once: "
            "(0 + t | id) is a slope alone."
        )
    blocks: list[int] = []
    for matrix, (_, correlated) in zip(matrices, terms.parts, strict=True):
        blocks += [len(blocks) + k * (not correlated) for k in range(len(matrix.names))]
    return Effects([matrix.spec for matrix in matrices], names, blocks, np.zeros(0))


def standardized(effects: Effects, z: np.ndarray, team: Team) -> Effects:
    """With a transform that makes each block of the covariates `z` orthonormal."""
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


def check_identified(effects: Effects, z: np.ndarray, groups: np.ndarray, team: Team) -> None:
    """Two covariances of the effects must not give every group the same one.

    `z` is on the effects' basis, and `groups` numbers its rows.
    """
    rows, columns = np.nonzero(np.tril(np.equal.outer(effects.blocks, effects.blocks)))
    grams = np.array([[np.bincount(groups, a * b) for a in z] for b in z])
    a, b, c, d = rows[:, None], columns[:, None], rows, columns
    products = team.total(np.vecdot(grams[a, c], grams[b, d]) + np.vecdot(grams[a, d], grams[b, c]))
    sizes = np.sqrt(np.diag(products)) + 1e-150
    if np.linalg.eigvalsh(products / np.outer(sizes, sizes))[0] < 1e-10:
        raise InputError(
            f"The data cannot tell apart the variances and correlations of {listing(effects.names)}"
            ", as when a factor is constant within each group. For a variance in each of its "
            "levels, write (0 + arm || id)."
        )
