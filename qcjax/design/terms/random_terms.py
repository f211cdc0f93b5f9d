"""Random effects in the notation of lme4, such as (1 + t | id): their terms and covariates."""

import dataclasses
import functools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import formulaic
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
    "Write random effects as in lme4: (1 | id), (1 + t | id), (1 + t || id), (1 | school/pupil) or "
    "(1 | id) + (1 | item)."
)
#: The most effects of one factor, over all responses. Their correlations grow as the square.
MOST_OF_A_FACTOR = 40


class RandomTerms(NamedTuple):
    """A formula's text, separated into its fixed part and its random terms."""

    #: The formula without its random terms.
    fixed: str
    #: The columns of each grouping factor. (1 | a/b) has the two factors a and b:a.
    factors: tuple[tuple[str, ...], ...]
    #: For each term of each factor in turn, the text before its bar, and whether its effects are
    #: correlated.
    parts: tuple[tuple[str, bool], ...]
    #: The index of each part's factor.
    owners: tuple[int, ...]

    @property
    def groups(self) -> str | None:
        """The name of the first factor, or None if there is no random term."""
        return ":".join(self.factors[0]) if self.factors else None


@dataclasses.dataclass(frozen=True)
class Effects:
    """What a fit learned about its random terms."""

    #: A specification for each part of the formula's `RandomTerms`.
    specs: list[Any]
    names: list[str]
    #: Each effect's block of the covariance matrix. Effects in different blocks are uncorrelated.
    blocks: list[int]
    #: The user's effects are this matrix times the effects on the orthonormal basis.
    transform: Float[np.ndarray, "effects effects"]
    #: These three are empty unless the model has many effects. For each effect they give the index
    #: of its factor, of the response that it moves, and of its column among those of the `specs`.
    factors: Sequence[int] = ()
    responses: Sequence[int] = ()
    columns: Sequence[int] = ()

    @property
    def is_many(self) -> bool:
        """Whether they are beyond the quadrature over one factor's few effects."""
        return bool(self.factors)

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


def _factors(text: str, term: str) -> list[tuple[str, ...]]:
    """The columns of each factor that the `text` after a bar stands for."""
    try:
        terms: Any = list(formulaic.Formula(f"0 + ({text})", _ordering="none"))  # pyright: ignore
    except (FormulaicError, SyntaxError):
        terms = []
    if not terms or any(f.eval_method.value != "lookup" for each in terms for f in each.factors):
        raise InputError(
            f"Cannot read the groups of {term}. Name their columns bare, with no C() or other "
            f"function: make a column of anything computed. {_POSSIBLE}"
        )
    # lme4 names the inner factor of a/b as b:a.
    step = -1 if "/" in re.sub("`[^`]*`", "", text) else 1
    return [tuple(factor.expr for factor in each.factors)[::step] for each in terms]


@functools.lru_cache(maxsize=64)
def random_terms(formula: str) -> RandomTerms:
    """Find the random terms in a formula, and sort them by their grouping factors."""
    try:
        tokens: list[Any] = list(tokenize(formula)) if "|" in formula else []
    except FormulaicError:
        # The formula's parser will say what is wrong.
        tokens = []
    fixed, done, factors, parts = "", 0, {}, []
    for first, bar, last in _bracketed(tokens):
        start, stop = tokens[first].source_start, tokens[last].source_end + 1
        term, after = formula[start:stop], formula[stop:].lstrip()[:1]
        if (
            "~" not in formula[:start]
            or formula[:start].rstrip()[-1] not in "+~"
            or after not in "+-"
        ):
            raise InputError(f"Add {term} to the formula's right side with a +. {_POSSIBLE}")
        before = formula[start + 1 : tokens[bar].source_start]
        for columns in _factors(formula[tokens[bar].source_end + 1 : stop - 1], term):
            # a:b and b:a are one factor.
            owner, _ = factors.setdefault(frozenset(columns), (len(factors), columns))
            parts.append((owner, (before, tokens[bar].token == "|")))
        # Cut out the term together with its +. Putting a 1 in its place would undo an earlier 0 or
        # -1, so that is done only right after the ~.
        kept = formula[done:start].rstrip()
        fixed += kept[:-1].rstrip() if kept.endswith("+") else kept + " 1"
        done = stop
    parts.sort(key=lambda part: part[0])
    return RandomTerms(
        fixed + formula[done:],
        tuple(columns for _, columns in factors.values()),
        tuple(part for _, part in parts),
        tuple(owner for owner, _ in parts),
    )


def new_effects(
    matrices: list[Any], terms: RandomTerms, responses: list[str], clustered: bool
) -> Effects:
    """The effects of a new fit, from each random term's matrix. `standardized` adds the basis.

    Each response has its own copy of every effect. `clustered` says that the independent units
    were given, and are not the levels of a factor.
    """
    each, column = [], 0
    for matrix, (_, correlated), owner in zip(matrices, terms.parts, terms.owners, strict=True):
        first = len(each)
        for j, response in enumerate(responses):
            for k, name in enumerate(matrix.names):
                label = f"{response}:{name}" if len(responses) > 1 else name
                each.append((label, first if correlated else len(each), owner, j, column + k))
        column += len(matrix.names)
    names, blocks, *places = map(list, zip(*each, strict=True))
    for k, columns in enumerate(terms.factors):
        own = [name for name, owner in zip(names, places[0], strict=True) if owner == k]
        if len(set(own)) < len(own):
            raise InputError(
                f"The random effects of {':'.join(columns)!r} are {listing(own)}. Each may stand "
                "only once: (0 + t | id) is a slope alone, and (1 | a/b) includes (1 | a)."
            )
        if len(own) > MOST_OF_A_FACTOR:
            raise InputError(
                f"{':'.join(columns)!r} has {len(own)} random effects, and the limit for one "
                f"factor is {MOST_OF_A_FACTOR}. For a factor f with many levels, write "
                "(1 | id) + (1 | id:f) in place of (f | id)."
            )
    many = clustered or len(terms.factors) > 1 or len(responses) > 1 or len(names) > MOST_EFFECTS
    specs = [matrix.spec for matrix in matrices]
    return Effects(specs, names, blocks, np.zeros(0), *(places if many else ()))


def standardized(effects: Effects, z: Float[np.ndarray, "effects rows"], team: Team) -> Effects:
    """`effects` with the transform that makes each block of the covariates `z` orthonormal.

    The responses share their covariates, so each response's part of a block is taken on its own.
    """
    transforms = []
    parts = list(zip(effects.blocks, effects.responses or [0] * len(z), strict=True))
    for part in dict.fromkeys(parts):
        chosen = [k for k, own in enumerate(parts) if own == part]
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
