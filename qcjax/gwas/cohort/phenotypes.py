"""Choosing the traits and covariates, and reading the codes that their columns use."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from jaxtyping import Num

from qcjax.design.categories import empty_messages, find_categories, order_text, scored
from qcjax.design.responses import read_response
from qcjax.design.terms.term_checks import check_text
from qcjax.errors import InputError, listing, unknown
from qcjax.families import make_family
from qcjax.families.base import Family
from qcjax.families.ordinal import Ordinal
from qcjax.genotypes.logs import Logger
from qcjax.genotypes.sample_ids import IDS
from qcjax.tables.frames import check_finite, is_numeric, row_name


def _by_kind(words: list[str]) -> dict[str, list[str]]:
    """Sort the words that follow a trait's family into trials, levels, zero and link."""
    kinds: dict[str, list[str]] = {}
    for word in words:
        if word.isdecimal():
            kind = "trials"
        elif "<" in word:
            kind = "levels"
        else:
            kind = "zero" if word == "zero" else "link"
        kinds.setdefault(kind, []).append(word)
    return kinds


def parse_traits(traits: str | Mapping[str, str | Family]) -> dict[str, Family]:
    """Each trait's family, from a mapping or from text such as "a:gaussian,b:bernoulli:probit"."""
    if isinstance(traits, Mapping) and traits:
        made = {name: make_family(family) for name, family in traits.items()}
        for name, family in made.items():
            if family.dispersion_predictor() is not None:
                raise InputError(
                    f"In a scan, {name!r} cannot have a dispersion formula. Give its plain family."
                )
            for formula in family.second_formulas().values():
                if formula.strip(" ~") != "1":
                    raise InputError(f"In a scan, {name!r} cannot have {formula!r}. Give '~ 1'.")
        return made
    parsed = {}
    for part in str(traits).split(","):
        name, *rest = (word.strip() for word in part.split(":"))
        if not name or not rest or name in parsed:
            raise InputError(
                f"Cannot read the trait {part!r}. Give each once, as in "
                "bmi:gaussian,smoker:bernoulli."
            )
        first = {kind: words[0] for kind, words in _by_kind(rest[1:]).items()}
        trials = int(first["trials"]) if "trials" in first else None
        levels = first["levels"].split("<") if "levels" in first else None
        zero = "~ 1" if "zero" in first else None
        family = make_family(rest[0], first.get("link"), trials, zero, levels)
        # `make_family` only checks the trials, since a fit reads them from its table.
        parsed[name] = family if trials is None else family.with_trials(float(trials))
    return parsed


def ignored_words(traits: str | Mapping[str, str | Family]) -> list[str]:
    """The words that `parse_traits` passes over, since an earlier word settled the same thing."""
    parts = [] if isinstance(traits, Mapping) else str(traits).split(",")
    kinds = (_by_kind([word.strip() for word in part.split(":")[2:]]) for part in parts)
    return [word for each in kinds for words in each.values() for word in words[1:]]


def _as_numbers(column: pd.Series) -> pd.Series:
    """A trait as floats, even if its numbers are held as categories or text.

    A column of labels, booleans or dates is returned as it is.
    """
    if column.dtype.kind in "bMm":
        return column
    if column.dtype.kind not in "iuf":
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
        if parsed.count() < column.count():
            return column
        column = parsed
    return column.astype(float)


@dataclasses.dataclass(frozen=True)
class Codes:
    """How to read the values that PLINK's conventions make ambiguous.

    PLINK writes -9 for a missing value, and may code a binary trait as 1 for controls, 2 for cases
    and 0 for missing. Where the data do not settle which is meant, the user must say.
    """

    minus_nine: str | None
    binary_coding: str | None
    log: Logger
    #: This gathers the options that changed how some column was read. See `Cohort.applied`.
    applied: set[str] = dataclasses.field(default_factory=set)

    def __post_init__(self) -> None:
        if self.minus_nine not in (None, "missing", "value"):
            raise unknown("--minus-nine", self.minus_nine, ["missing", "value"])
        if self.binary_coding not in (None, "01", "12"):
            raise unknown("--binary-coding", self.binary_coding, ["01", "12"])

    def _without_minus_nine(self, column: pd.Series, possible: bool) -> pd.Series:
        """The column with -9 made missing, unless the user says that it is a value.

        `possible` is whether -9 could be a real value here. If it could not, as in a count, it is
        taken as missing without asking.
        """
        marked = column.isin([-9] if is_numeric(column) else [-9, "-9"])
        if possible and marked.any():
            self.applied.add("minus_nine")
        if not marked.any() or (possible and self.minus_nine == "value"):
            return column
        if possible and self.minus_nine is None:
            raise InputError(
                f"The column {column.name!r} is -9 in {marked.sum()} rows, which PLINK uses for "
                "missing. Say which it is: --minus-nine missing, or --minus-nine value."
            )
        self.log(f"{column.name}: read -9 as missing in {marked.sum()} rows.")
        return column.mask(marked)

    def _case_status(self, column: pd.Series) -> pd.Series:
        """A binary trait's numbers as 0 and 1. A column that needs no change is returned itself."""
        found = set(column.dropna().unique())
        if column.dtype.kind not in "iuf":
            return column
        self.applied.add("binary numbers")
        if {0, 2} <= found:
            self.applied.add("binary_coding")
        if (stray := column.notna() & ~column.isin([0, 1, 2])).any():
            first = int(np.argmax(stray))
            raise InputError(
                f"The binary trait {column.name!r} is {column.iloc[first]:g} in {row_name(first)}. "
                "Code it as 0/1 or 1/2, make that value missing, or choose another family."
            )
        if {0, 2} <= found and self.binary_coding != "12":
            raise InputError(
                f"The binary trait {column.name!r} holds {listing(sorted(map(int, found)))}. "
                "If 1 is a control, 2 a case and 0 missing, give --binary-coding 12. If they are "
                "counts, choose another family."
            )
        if 2 not in found and self.binary_coding == "12":
            raise InputError(
                f"With --binary-coding 12, the trait {column.name!r} has no case: "
                f"{(column == 1).sum()} controls (1), and {(column == 0).sum()} missing (0). "
                "If it is coded 0/1, leave out --binary-coding, or code all binary traits alike."
            )
        if 2 not in found:
            return column
        if self.binary_coding == "01":
            raise InputError(
                f"The trait {column.name!r} holds 2, so it is not coded 0/1. "
                "Leave out --binary-coding."
            )
        return column.mask(column == 0) - 1

    def _ordered(
        self, column: pd.Series, levels: tuple[Any, ...] | None
    ) -> Num[np.ndarray, "rows"]:
        """An ordinal trait as the scores of its categories. `levels` gives any labels' order."""
        column = self._without_minus_nine(column, possible=is_numeric(column) and not levels)
        categories = find_categories(column, levels)
        for line in (
            f"{column.name}: read as {order_text(categories)}.",
            *empty_messages({str(column.name): categories}),
        ):
            self.log(line)
        return scored(column, categories)

    def trait(self, column: pd.Series, family: Family) -> Num[np.ndarray, "rows"]:
        """A trait's column as numbers that its family accepts, with NaN where it is missing."""
        if family.is_ordered:
            return self._ordered(column, cast(Ordinal, family).levels)
        possible = bool(family.contains(np.float64(-9)))
        column = self._without_minus_nine(_as_numbers(column), possible)
        coded = self._case_status(column) if family.is_binary else column
        y, labels = read_response(coded, family, None, None)
        if family.is_binary:
            control, case = labels or ("01" if coded is column else "12")
            self.log(
                f"{column.name}: read as {control}/{case}, with {np.sum(y == 1)} cases ({case}) "
                f"and {np.sum(y == 0)} controls."
            )
        return y

    def covariate(self, column: pd.Series, categorical: bool) -> pd.Series:
        """A covariate's column as floats, or as categories if it is `categorical` or holds text."""
        column = self._without_minus_nine(column, possible=True)
        if is_numeric(column) and not categorical:
            values = column.dropna().astype(float)
            check_finite(values.to_numpy(), values.index, f"The covariate {column.name!r}")
            return column.astype(float)
        if is_numeric(column):
            self.applied.add("categorical")
        # plink2 writes a missing category as NONE.
        column = column.mask(column.isin(["NONE"]))
        if not categorical and not isinstance(column.dtype, pd.CategoricalDtype):
            remedy = f"If it is a factor, give --categorical {column.name}."
            for note in check_text(column.dropna(), remedy):
                self.log(note)
        elif pd.to_numeric(column.drop_duplicates().astype(object), errors="coerce").notna().any():
            # Without --categorical, numbers among the labels would have been questioned.
            self.applied.add("categorical")
        return column.astype("category")


def chosen_covariates(
    pheno: pd.DataFrame,
    covar: pd.DataFrame | None,
    names: Sequence[str] | None,
    traits: Sequence[str],
    time: str | None,
) -> list[str]:
    """The covariates' names: those given, or else all of `covar` but its IDs and the time."""
    offered = [] if covar is None else [name for name in covar.columns if name not in (*IDS, "SID")]
    chosen = (
        [name for name in offered if name != time] if names is None else list(dict.fromkeys(names))
    )
    for name in chosen:
        if name not in offered and name not in pheno:
            raise unknown("covariate", name, [*offered, *pheno])
        if name in traits:
            raise InputError(
                f"{name!r} is both a trait and a covariate. Name the covariates (--covariates)."
            )
    return chosen
