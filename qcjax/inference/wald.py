"""Wald tests of linear contrasts."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from qcjax.errors import InputError, listing, printable, unknown
from qcjax.inference.interactions import Coefficient, columns_of, conditions


@dataclasses.dataclass(frozen=True, repr=False)
class Test:
    """A test's result.

    Attributes:
        statistic: on the chi-square scale.
        df: the number of restrictions.
        reference: the distribution behind `p_value`, in words.
        contrasts: for a Wald test, each contrast's estimate and standard error.
        at: for a Wald test of a term that is part of an interaction, the level or value of each
            other variable at which it holds; `"average"` under contrasts that sum to zero.
        with_interactions: in that case, what to give `wald_test` to test the interactions too.
        notes: what else a reader must know, in words.
    """

    __test__ = False

    name: str
    statistic: float
    df: int
    p_value: float
    reference: str
    contrasts: pd.DataFrame | None = None
    at: dict[str, Any] = dataclasses.field(default_factory=dict)
    with_interactions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        head = f"{self.name}: statistic {self.statistic:.4g}, df {self.df}, p = {self.p_value:.3g}"
        table = (
            [] if self.contrasts is None else [self.contrasts.rename(index=printable).to_string()]
        )
        return "\n".join(
            [head, f"Reference: {self.reference}.", *table, *map(printable, self.notes)]
        )


def _equation(
    text: str, names: list[str], known: dict[str, Coefficient]
) -> list[tuple[str, np.ndarray, float]]:
    text = text.strip()
    # A factor's name stands for all of its columns.
    family = [name for name in names if name == text]
    family = family or [name for name in columns_of(text, known) if name in names]
    family = family or [name for name in names if re.sub(r"\[[^\]]*\]", "", name) == text]
    if family:
        return [(name, np.array([name == other for other in names], float), 0.0) for name in family]
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(
        rf"`?(?<![\w.])({choices})(?![\w\[])`?", lambda m: f" p{names.index(m[1])}_ ", text
    )
    if stray := re.search(r"(?<![\w.])(?!p\d+_ )[^\W\d][^\s=+*/,-]*", plain):
        raise unknown("parameter", stray[0], names)
    try:
        found = LinearConstraints.from_spec(plain, [f"p{k}_" for k in range(len(names))])
    except (FormulaicError, ValueError, RuntimeError, KeyError):
        raise InputError(
            f"Cannot read the contrast {text!r}. Write it like 'a - 2 * b = 0'."
        ) from None
    rows = zip(found.constraint_matrix, found.constraint_values, strict=True)
    several = found.n_constraints > 1
    return [(f"{text} [{k}]" if several else text, *row) for k, row in enumerate(rows, 1)]


def _contrasts(
    given: Any, names: list[str], coefficients: int, known: dict[str, Coefficient]
) -> list[tuple[str, np.ndarray, float]]:
    given = [given] if isinstance(given, str) else list(given)
    if given and all(isinstance(item, str) for item in given):
        return [row for text in given for row in _equation(text, names, known)]
    matrix = np.atleast_2d(np.asarray(given, dtype=float))
    if matrix.ndim != 2 or matrix.shape[1] not in (coefficients, len(names)):
        raise InputError(
            f"The contrasts have shape {matrix.shape}. Give a column for each of {listing(names)}, "
            "or for the coefficients alone."
        )
    matrix = np.pad(matrix, [(0, 0), (0, len(names) - matrix.shape[1])])
    return [(f"contrast {k}", row, 0.0) for k, row in enumerate(matrix, 1)]


def wald_test(
    given: Any,
    params: pd.Series,
    covariance: np.ndarray,
    coefficients: int,
    freedom: np.ndarray,
    known: dict[str, Coefficient],
) -> Test:
    names = list(params.index)
    labels, matrix, values = map(
        np.array, zip(*_contrasts(given, names, coefficients, known), strict=True)
    )
    used = np.flatnonzero(matrix.any(axis=0))
    if blank := [names[k] for k in used if np.isnan(covariance[k, k])]:
        raise InputError(
            f"{listing(blank)} has no standard error, being on its boundary or undetermined, so no "
            "Wald test applies. Use qc.lr_test."
        )
    matrix = matrix[:, used]
    gap, spread = (
        matrix @ params.to_numpy()[used] - values,
        matrix @ covariance[np.ix_(used, used)] @ matrix.T,
    )
    errors, q = np.sqrt(np.diag(spread)), len(gap)
    if (
        not errors.all()
        or np.linalg.eigvalsh(correlation := spread / np.outer(errors, errors))[0] < 1e-12
    ):
        raise InputError(
            "The contrasts are not independent, or outnumber the groups. Remove those that follow "
            "from the others."
        )
    statistic = float((gap / errors) @ np.linalg.solve(correlation, gap / errors))
    table = pd.DataFrame({"estimate": gap + values, "std_error": errors}, labels)
    if np.isinf(freedom).all():
        p, reference = float(special.chdtrc(q, statistic)), f"chi-square({q})"
    else:
        # Hotelling's form allows for a covariance that is itself estimated from the groups.
        below = max(used.size / np.sum(1 / freedom[used]) - q + 1, 1)
        p = float(special.fdtrc(q, below, statistic * below / ((below + q - 1) * q)))
        reference = f"F({q}, {below:.4g}), sandwich covariance"
    where = conditions([names[k] for k in used], known)
    return Test("Wald test", statistic, q, p, reference, table, *where)
