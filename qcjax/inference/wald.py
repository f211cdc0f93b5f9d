"""Wald tests of linear contrasts, and the result that every test returns.

With the sandwich, the statistic is referred to an F distribution, in the manner of Hotelling's
T-squared. With the model's own covariance it is referred to a chi-square; or, for a REML fit, to
lmerTest's F.
"""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from jaxtyping import Float
from scipy import special

from qcjax.errors import InputError, listing, printable, unknown
from qcjax.estimation.fitted_model import FittedModel
from qcjax.inference.interactions import Coefficient, columns_of, conditions
from qcjax.inference.satterthwaite import has_satterthwaite


@dataclasses.dataclass(frozen=True, repr=False)
class Test:
    """The result of `fit.wald_test()` or of `lr_test`. `print` it.

    Attributes:
        name: which test it is.
        statistic: the test statistic, on the chi-square scale even if the reference is F.
        df: the number of restrictions.
        p_value: the probability of a larger statistic under the restrictions.
        reference: the distribution behind `p_value`, in words.
        contrasts: for a Wald test, a table with each contrast's `estimate` and `std_error`.
        at: for a Wald test of a term that is part of an interaction, the level or value of each
            other variable at which the test holds. It is `"average"` under contrasts that sum to
            zero.
        with_interactions: in that case, what to give `wald_test` to test the interactions too.
        notes: what else a reader must know, in words.

    Examples:
        >>> import qcjax as qc
        >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
        >>> test = fit.wald_test("age")
        >>> test.df, test.p_value < 0.05
        (1, True)
    """

    # This tells pytest that the class holds no tests, despite its name.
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


# A label, a weight for each parameter, and the value of their weighted sum under the hypothesis.
_Restriction = tuple[str, Float[np.ndarray, "parameters"], float]


def _equation(text: str, names: list[str], known: dict[str, Coefficient]) -> list[_Restriction]:
    """The restrictions that one piece of text stands for: a name, or equations in names."""
    text = text.strip()
    # A factor's name stands for all of its columns.
    matches = [name for name in names if name == text]
    matches = matches or [name for name in columns_of(text, known) if name in names]
    matches = matches or [name for name in names if re.sub(r"\[[^\]]*\]", "", name) == text]
    if matches:
        return [
            (name, np.array([name == other for other in names], float), 0.0) for name in matches
        ]
    # formulaic's parser cannot read names such as `C(arm)[T.b]`, so each gives way to a
    # placeholder.
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(
        rf"`?(?<![\w.])({choices})(?![\w\[])`?", lambda m: f" p{names.index(m[1])}_ ", text
    )
    if stray := re.search(r"(?<![\w.])(?!p\d+_ )[^\W\d][^\s=+*/,-]*", plain):
        # Whole terms are choices too, so that `dose` leads to `C(dose)` and not to one level.
        terms = [known[name].term for name in names if name in known]
        raise unknown("parameter", stray[0], dict.fromkeys([*names, *terms]))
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
) -> list[_Restriction]:
    """The restrictions in the user's argument, which is text, a list of texts, or a matrix."""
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


def wald_statistic(
    gap: Float[np.ndarray, " contrasts"], spread: Float[np.ndarray, "contrasts contrasts"]
) -> float:
    """The statistic for estimates `gap` with the covariance `spread`; NaN if that is singular."""
    errors = np.sqrt(np.diag(spread))
    if not errors.all():
        return np.nan
    if np.linalg.eigvalsh(correlation := spread / np.outer(errors, errors))[0] < 1e-12:
        return np.nan
    return float((gap / errors) @ np.linalg.solve(correlation, gap / errors))


def joint_p_value(statistic: float, q: int, df: float, fitted: FittedModel) -> tuple[float, float]:
    """The p-value of a Wald test of `q` contrasts, and the denominator's degrees of freedom.

    `df` is that of the contrasts' covariance. Hotelling's form allows for its being estimated.
    Satterthwaite's are already those of F's denominator.
    """
    if np.isinf(df):
        return float(special.chdtrc(q, statistic)), np.inf
    if has_satterthwaite(fitted):
        return float(special.fdtrc(q, df, statistic / q)), df
    denominator = max(df - q + 1, 1)
    f = statistic * denominator / ((denominator + q - 1) * q)
    return float(special.fdtrc(q, denominator, f)), denominator


def wald_test(
    given: Any,
    params: pd.Series,
    covariance: Float[np.ndarray, "parameters parameters"],
    coefficients: int,
    freedom: Callable[[Float[np.ndarray, "contrasts parameters"]], float],
    known: dict[str, Coefficient],
    fitted: FittedModel,
) -> Test:
    """Test the contrasts `given`. The first `coefficients` of `params` belong to the mean."""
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
    df, matrix = freedom(matrix), matrix[:, used]
    gap = matrix @ params.to_numpy()[used] - values
    spread = matrix @ covariance[np.ix_(used, used)] @ matrix.T
    if np.isnan(statistic := wald_statistic(gap, spread)):
        raise InputError(
            "The contrasts are not independent, or outnumber the groups. Remove those that follow "
            "from the others."
        )
    table = pd.DataFrame({"estimate": gap + values, "std_error": np.sqrt(np.diag(spread))}, labels)
    q = len(gap)
    p, denominator = joint_p_value(statistic, q, df, fitted)
    reference = f"F({q}, {denominator:.4g})"
    if np.isinf(denominator):
        reference = f"chi-square({q})"
    elif has_satterthwaite(fitted):
        reference += f" at F = {statistic / q:.4g}, Satterthwaite's degrees of freedom"
    else:
        reference += ", sandwich covariance"
    where = conditions([names[k] for k in used], known)
    return Test("Wald test", statistic, q, p, reference, table, *where)
