"""Whether one fit is a special case of another, and their likelihood ratio test.

Nesting is judged on the rows, by the spans of the columns and not by their names.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import special

from qcjax.covariance.exchangeable import Independent
from qcjax.design.reading import read_again
from qcjax.design.sample import Sample
from qcjax.errors import FitWarning, InputError, listing
from qcjax.estimation.fitting import FitContents
from qcjax.families.base import Family
from qcjax.inference import nested_names
from qcjax.inference.matching_rows import pairings
from qcjax.inference.nested_dependence import TOLERANCE, Side, covariance_edges, effects_edges
from qcjax.inference.variables import Variable, factor_levels, made_up_rows
from qcjax.inference.wald import Test

#: Special cases among the families, and whether each lies on the larger one's boundary.
_NESTED_FAMILIES = {
    ("poisson", "negative_binomial"): True,
    ("geometric", "negative_binomial"): False,
    ("exponential", "gamma"): False,
    ("bernoulli", "binomial"): False,
    ("binomial", "bernoulli"): False,
}
#: For each part of a model, how many of its restrictions lie on a boundary; None if not nested.
Edges = dict[str, int | None]
# Two searches for one maximum may end this far apart in loglikelihood.
_ROUNDING = 5e-6


def _within(columns: np.ndarray, basis: np.ndarray) -> bool:
    """Whether these columns lie in the span of the basis. Both are (columns, rows)."""
    left = columns.T - basis.T @ np.linalg.lstsq(basis.T, columns.T, rcond=1e-10)[0]
    sizes = np.maximum(np.abs(columns).max(axis=1), 1)
    return bool(np.all(np.abs(left) <= TOLERANCE * sizes))


def _predictor_edges(small: Side, large: Side) -> Edges:
    def cells(side: Side, values: np.ndarray | None, default: float) -> np.ndarray:
        return side.cells(np.full(side.sample.y.shape, default) if values is None else values)

    trials = [cells(side, side.sample.trials, 1) for side in (small, large)]
    shift = cells(small, small.sample.offset, 0) - cells(large, large.sample.offset, 0)
    terms, same_trials, zeros = True, True, []
    for j, y in enumerate(small.cells(small.sample.y)):
        seen = ~np.isnan(y)
        ours, theirs = small.rows[seen], large.rows[seen]
        columns = np.vstack([small.sample.basis[:, ours], shift[j, seen]])
        terms &= _within(columns, large.sample.basis[:, theirs])
        same_trials &= np.array_equal(trials[0][j, seen], trials[1][j, seen])
        few, many = (
            side.sample.seconds.get(side.sample.recipe.responses[side.responses[j]])
            for side in (small, large)
        )
        if few is None:
            zeros.append(0 if many is None else len(many))
        else:
            zeros.append(0 if many is not None and _within(few[:, ours], many[:, theirs]) else None)
    return {
        "terms or offset": 0 if terms else None,
        "trials": 0 if same_trials else None,
        "terms for zeros": None if None in zeros else sum(zeros),
    }


def _settings(family: Family) -> list[Any]:
    """The fields that neither a fit nor its table sets, such as a t's degrees of freedom."""
    given = ("trials", "formula", "covariates")
    fields = (f for f in dataclasses.fields(family) if "domain" not in f.metadata)
    values = (getattr(family, field.name) for field in fields if field.name not in given)
    # A family holds each of its functions in a wrapper of its own.
    return [getattr(value, "func", value) for value in values]


def _family_edges(small: FitContents, large: FitContents) -> int | None:
    def by_response(fit: FitContents) -> list[Family]:
        members = fit.fitted.model.family.per_response()
        return [members[j].without_excess_zeros() for j in np.argsort(fit.fitted.recipe.responses)]

    edges = 0
    for inner, outer in zip(by_response(small), by_response(large), strict=True):
        if type(inner) is type(outer):
            same = all(map(np.array_equal, _settings(inner), _settings(outer)))
            on_edge = False if same else None
        else:
            on_edge = _NESTED_FAMILIES.get((inner.name, outer.name))
        if on_edge is None or inner.link != outer.link:
            return None
        edges += on_edge
    return edges


def _sides(fits: list[FitContents], samples: list[Sample], rows: np.ndarray) -> Iterator[Side]:
    for fit, sample, own in zip(fits, samples, (rows, np.arange(rows.size)), strict=True):
        yield Side(fit.fitted, sample, np.argsort(sample.recipe.responses), own)


def _samples(fits: list[FitContents]) -> list[Sample] | None:
    """The rows of both fits. A loaded one reads those of the other, if it can."""
    if (held := fits[0].sample or fits[1].sample) is None:
        return None
    with contextlib.suppress(InputError):
        table = held.table.iloc[held.rows]
        samples = [fit.sample or fit.fitted.read(table, "responses") for fit in fits]
        if all(len(sample.rows) == len(held.rows) for sample in samples):
            return samples
    return None


def _on_rows(fits: list[FitContents], samples: list[Sample]) -> Edges:
    """Under the pairing of the rows that leaves the fewest parts not nested."""
    tried = []
    for rows in pairings(fits, samples):
        small, large = _sides(fits, samples, rows)
        edges = _predictor_edges(small, large)
        edges |= {"covariance": covariance_edges(small, large)}
        tried.append(edges | {"random effects": effects_edges(small, large)})
        if None not in tried[-1].values():
            break
    return min(tried, key=lambda edges: list(edges.values()).count(None))


def _without_rows(fits: list[FitContents], variables: Mapping[str, Variable]) -> Edges:
    """Terms that are nested on made-up rows, which hold every level, are nested on any."""
    small, large = fits
    recipes = [fit.fitted.recipe for fit in fits]
    levels = factor_levels(spec for recipe in recipes for spec in recipe.specs)
    known = dict(variables) | {name: Variable(True, own) for name, own in levels.items()}
    edges: Edges = nested_names.predictor_edges(small, large)
    edges |= {"covariance": nested_names.covariance_edges(small, large)}
    edges |= {"random effects": nested_names.effects_edges(small, large)}
    with contextlib.suppress(InputError):
        table = made_up_rows(recipes, known)
        samples = []
        for fit, recipe in zip(fits, recipes, strict=True):
            family = fit.fitted.model.family
            sample = read_again(table, recipe, family, Independent(), "covariates", time=None)
            samples.append(dataclasses.replace(sample, y=np.zeros(sample.y.shape)))
        sides = list(_sides(fits, samples, np.arange(len(table))))
        found = _predictor_edges(*sides) | {"random effects": effects_edges(*sides)}
        edges |= {part: count for part, count in found.items() if count is not None}
    return edges


def _boundaries(small: FitContents, large: FitContents, variables: Mapping[str, Variable]) -> int:
    samples = _samples(fits := [small, large])
    edges = _without_rows(fits, variables) if samples is None else _on_rows(fits, samples)
    edges["family or link"] = _family_edges(small, large)
    if wrong := [part for part, count in edges.items() if count is None]:
        unsure = " A loaded fit holds no rows, so if they are nested, fit both again to show it."
        raise InputError(
            f"The fits are not nested: the smaller one's {listing(wrong)} is no special case of "
            f"the larger one's. Use qc.compare for AIC and BIC.{unsure * (samples is None)}"
        )
    return sum(count or 0 for count in edges.values())


def _shortfall(small: FitContents, large: FitContents) -> tuple[str, ...]:
    """The larger model holds the smaller, so a lower loglikelihood is not its maximum."""
    short = small.record.loglik - large.record.loglik
    if short <= 1e-9:
        return ()
    fault = f"The larger model fits worse, by {short:.3g}: its search missed the best maximum"
    if short <= _ROUNDING:
        return (f"{fault} by no more than its tolerance, so the statistic is given as 0.",)
    if short > _ROUNDING + 2 * (small.record.loglik_error + large.record.loglik_error):
        raise InputError(f"{fault}. Try another solver, or use qc.compare.")
    message = (
        f"{fault}, or the quadrature is off by that much. The statistic is given as 0. Fit both "
        "with more `nodes` to tell which."
    )
    warnings.warn(message, FitWarning, stacklevel=4)
    return (message,)


def likelihood_ratio_test(
    first: FitContents, second: FitContents, variables: Mapping[str, Variable]
) -> Test:
    """`variables` is what the two fits know of theirs."""
    small, large = sorted((first, second), key=lambda fit: fit.record.n_parameters)
    df = large.record.n_parameters - small.record.n_parameters
    for record in (small.record, large.record):
        if record.ridge or not record.converged:
            fault = "has a ridge. Fit it without" if record.ridge else "did not converge. Mend that"
            raise InputError(
                f"A likelihood ratio needs two maxima, but {record.formula!r} {fault}."
            )
    if not df:
        raise InputError(
            "The fits have as many parameters, so they are not nested. Use qc.compare."
        )
    edges, notes = _boundaries(small, large, variables), _shortfall(small, large)
    statistic = 2 * (large.record.loglik - small.record.loglik)
    statistic = statistic if statistic > 1e-8 else 0.0
    p, reference = float(special.chdtrc(df, statistic)), f"chi-square({df})"
    if edges:
        p = (p + float(special.chdtrc(df - 1, statistic) if df > 1 else statistic == 0)) / 2
        reference = f"an even mixture of chi-square({df - 1}) and {reference}, for the boundary"
        reference += "; approximate, since several restrictions lie on it" if edges > 1 else ""
    if large.fitted.covariance_name == "markov" != small.fitted.covariance_name:
        p, reference = min(2 * p, 1.0), f"{reference}; doubled, since either sign could have won"
    return Test("Likelihood ratio test", statistic, df, p, reference, notes=notes)
