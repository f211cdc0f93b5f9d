"""What the test of a term means when that term is also part of an interaction.

In `y ~ x * sex`, the coefficient of `x` is its effect only where the columns of `sex` are 0, which
is at the reference level. This module works out where that is, from the names of the coefficients
and from formulaic's record of the contrasts, so that a Wald test can say so.
"""

import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from qcjax.design.sample import Recipe
from qcjax.design.terms import formulas
from qcjax.errors import listing
from qcjax.inference.variables import terms_of

#: What `Test.at` holds for a factor whose contrasts sum to zero.
AVERAGE = "average"
# How formulaic labels the columns of sum, Helmert, difference and polynomial contrasts.
_SUMS_TO_ZERO = re.compile(r"[SHD]\..*|\.[LQC]|\^\d+", re.DOTALL)


class Piece(NamedTuple):
    """One factor of a coefficient's name, such as `C(sex)[T.M]`."""

    expression: str
    #: The column behind `x` or `C(x)`, and otherwise the expression.
    variable: str
    #: What stands in the square brackets, such as `T.M`.
    label: str | None


class Coefficient(NamedTuple):
    """A column of a design, with its name taken apart."""

    #: Which linear predictor it belongs to, as in `bmi:` or `zero:`.
    prefix: str
    term: str
    pieces: list[Piece]
    #: formulaic's description of the design that it belongs to.
    spec: Any
    #: For a column that was dropped as aliased, the coefficients that absorbed its effect.
    absorbed_by: list[str] | None

    @property
    def variables(self) -> set[str]:
        return {piece.variable for piece in self.pieces}


class Conditions(NamedTuple):
    """The last three fields of a `Test`."""

    at: dict[str, Any]
    with_interactions: tuple[str, ...]
    notes: tuple[str, ...]


def _pieces(column: str, spec: Any) -> list[Piece]:
    """Split a column's name into factors, by matching them: a label may itself hold a colon."""
    factors = {factor.expr: factor for term in terms_of(spec) for factor in term.factors}
    any_factor = "|".join(map(re.escape, sorted(factors, key=len, reverse=True)))
    pattern = rf"({any_factor})(?:\[(.*?)\])?(?::(?={any_factor})|\Z)"
    pieces, start = [], 0
    while match := re.compile(pattern, re.DOTALL).match(column, start):
        variable = formulas.factor_column(factors[match[1]]) or match[1]
        pieces.append(Piece(match[1], variable, match[2]))
        start = match.end()
    return pieces


def _with_products_split(pieces: list[Piece]) -> Iterator[Piece]:
    """Split each `I(x * z)` into `x` and `z`, since it is their interaction written by hand."""
    for piece in pieces:
        if match := re.fullmatch(r"I\(([^\W\d]\w*(?: ?\* ?[^\W\d]\w*)+)\)", piece.expression):
            names = re.findall(r"\w+", match[1])
            if len(set(names)) == len(names):
                yield from (Piece(name, name, None) for name in names)
                continue
        yield piece


def coefficients_of(recipe: Recipe) -> dict[str, Coefficient]:
    """The coefficients of every linear predictor by name, with any dropped as aliased."""
    found = {}
    for response in recipe.responses:
        trait = "" if recipe.roles.groups else f"{response}:"
        aliases = recipe.aliases | recipe.trait_aliases.get(response, {})
        predictors = [(trait, [*recipe.terms, *recipe.aliases], recipe.spec, aliases)]
        for second in recipe.seconds.get(response, ()):
            predictors.append((f"{trait}{second.prefix}:", second.names, second.spec, {}))
        for prefix, columns, spec, dropped in predictors:
            for column in columns:
                pieces = _pieces(column, spec)
                term = ":".join(piece.expression for piece in pieces) or column
                absorbed_by = (
                    [prefix + name for name in dropped[column]] if column in dropped else None
                )
                pieces = list(_with_products_split(pieces))
                found[prefix + column] = Coefficient(
                    prefix, prefix + term, pieces, spec, absorbed_by
                )
    return found


def _where_zero(piece: Piece, labels: set[str], spec: Any) -> tuple[str, Any, str]:
    """Where the columns of a factor, which have these `labels`, are all 0.

    The answer is a variable's name, its value there, and the same in words.
    """
    name = piece.expression
    state = getattr(spec, "encoder_state", {}).get(name, (None, {}))[1]
    if "categories" in state:
        # Under treatment contrasts, the one level without a column is the reference.
        left = [level for level in state["categories"] if f"T.{level}" not in labels]
        if len(left) == 1:
            level = left[0].item() if hasattr(left[0], "item") else left[0]
            shown = repr(str(level)) if isinstance(level, str) else level
            return piece.variable, level, f"at {piece.variable} = {shown}"
        if all(map(_SUMS_TO_ZERO.fullmatch, labels)):
            words = f"on average over the levels of {piece.variable}, with equal weights"
            return piece.variable, AVERAGE, words
    if labels:
        return name, 0.0, f"where all the columns of {name} are 0"
    centre = getattr(spec, "transform_state", {}).get(name, {}).get("center")
    if centre is not None and (match := re.fullmatch(r"(?:center|scale)\((\w+)(,.*)?\)", name)):
        return match[1], float(centre), f"at {match[1]} = {float(centre):.6g}, where {name} is 0"
    return name, 0.0, f"at {name} = 0"


def conditions(tested: Collection[str], known: dict[str, Coefficient]) -> Conditions:
    """Where a test of these coefficients holds, given the interactions that it leaves out."""
    at, notes = {}, []
    # The tested coefficients, to which those of their interactions are added.
    whole = list(tested)
    for term, own in {known[name].term: known[name] for name in tested if name in known}.items():
        containing = {
            name: other
            for name, other in known.items()
            if other.prefix == own.prefix and own.pieces and own.variables < other.variables
        }
        # A variable is not held anywhere if its interaction with this term is tested too.
        free = own.variables.union(
            *(containing[name].variables for name in tested if name in containing)
        )
        pieces = [
            p for other in containing.values() for p in other.pieces if p.variable not in free
        ]
        places = []
        for piece in {piece.expression: piece for piece in pieces}.values():
            labels = {p.label for p in pieces if p.expression == piece.expression and p.label}
            name, at[name], words = _where_zero(piece, labels, own.spec)
            places.append(words)
        if not places:
            continue
        whole += [name for name, other in containing.items() if other.absorbed_by is None]
        notes.append(
            f"{term} is part of an interaction, so this tests it only {' and '.join(places)}."
        )
        if lost := [
            name for name, c in containing.items() if set(c.absorbed_by or ()) & set(tested)
        ]:
            notes.append(
                f"{listing(lost)} was dropped as aliased, so the coefficients tested include its "
                "part, and some may compare other levels than those."
            )
    if not notes:
        return Conditions({}, (), ())
    names = tuple(dict.fromkeys(_shortest(name, whole, known) for name in whole))
    notes.append(f"To test it with its interactions, use wald_test({list(names)!r}).")
    return Conditions(at, names, tuple(notes))


def _shortest(name: str, chosen: list[str], known: dict[str, Coefficient]) -> str:
    """The name of a coefficient's term if all of that term is `chosen`, and otherwise its own."""
    if name not in known:
        return name
    term = known[name].term
    return term if set(columns_of(term, known)) <= set(chosen) else name


def columns_of(term: str, known: dict[str, Coefficient]) -> list[str]:
    """The estimated coefficients of a term. An interaction's factors may come in any order."""
    estimated = {name: own for name, own in known.items() if own.absorbed_by is None}
    if exact := [name for name, own in estimated.items() if own.term == term]:
        return exact
    factors = sorted(term.split(":"))
    return [
        name
        for name, own in estimated.items()
        if term.startswith(own.prefix) and sorted(own.term.split(":")) == factors
    ]
