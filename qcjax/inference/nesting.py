"""Whether one fit is a special case of another, and their likelihood ratio test.

Nesting is judged on the rows, by the spans of the columns and not by their names, so a change of
units or of contrasts does not hide it. If a restriction lies on the boundary of the parameter
space, as a variance of 0 does, the statistic follows a mixture of chi-squares (Self and Liang,
1987).
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from qcjax.covariance.exchangeable import Independent
from qcjax.covariance.special_cases import TOLERANCE, gains_factors
from qcjax.design.reading import read_again
from qcjax.design.sample import Sample
from qcjax.design.terms.second_terms import with_places
from qcjax.errors import FitWarning, InputError, listing
from qcjax.estimation.fitting import FitContents
from qcjax.families.base import Family
from qcjax.families.special_cases import family_boundaries
from qcjax.inference.matching_rows import pairings
from qcjax.inference.nested_dependence import AlignedFit, covariance_boundaries, effects_boundaries
from qcjax.inference.nested_factors import factor_boundaries
from qcjax.inference.nesting_without_rows import boundaries_by_name
from qcjax.inference.variables import Variable, factor_levels, made_up_rows
from qcjax.inference.wald import Test

#: For each part of a model, how many of its restrictions lie on a boundary; None if not nested.
Boundaries = dict[str, int | None]
# Two searches for one maximum may end this far apart in loglikelihood.
_ROUNDING = 5e-6


def _within(
    columns: Float[np.ndarray, "columns rows"], basis: Float[np.ndarray, "terms rows"]
) -> bool:
    """Whether these columns lie in the span of the basis."""
    left = columns.T - basis.T @ np.linalg.lstsq(basis.T, columns.T, rcond=1e-10)[0]
    sizes = np.maximum(np.abs(columns).max(axis=1), 1)
    return bool(np.all(np.abs(left) <= TOLERANCE * sizes))


def _second_terms(
    side: AlignedFit, j: int, rows: Int[np.ndarray, "rows"]
) -> tuple[Float[np.ndarray, "terms rows"], Float[np.ndarray, "terms rows"] | None]:
    """Response j's covariates for its dispersion, and those for any excess zeros or the like."""
    recipe, index = side.sample.recipe, side.responses[j]
    name, member = recipe.responses[index], side.fitted.model.family.per_response()[index]
    found = {
        second.prefix: side.sample.seconds[name][places][:, rows]
        for second, places in with_places(recipe.seconds.get(name, ()))
    }
    # Without a formula the dispersion is constant, which is a regression on an intercept.
    own = member.dispersion_predictor()
    spread = np.ones((1, rows.size)) if own is None else found.pop(own.prefix)
    return spread, next(iter(found.values()), None)


def _predictor_boundaries(small: AlignedFit, large: AlignedFit) -> Boundaries:
    """Compare the fixed terms with their offsets, the trials, and the second predictors' terms."""

    def cells(side: AlignedFit, values: np.ndarray | None, default: float) -> np.ndarray:
        return side.cells(np.full(side.sample.y.shape, default) if values is None else values)

    trials = [cells(side, side.sample.trials, 1) for side in (small, large)]
    shift = cells(small, small.sample.offset, 0) - cells(large, large.sample.offset, 0)
    terms, same_trials, zeros, spreads = True, True, [], []
    for j, y in enumerate(small.cells(small.sample.y)):
        seen = ~np.isnan(y)
        ours, theirs = small.rows[seen], large.rows[seen]
        # A difference in the offsets is nested too, if the larger fit's terms can absorb it.
        columns = np.vstack([small.sample.basis[:, ours], shift[j, seen]])
        terms &= _within(columns, large.sample.basis[:, theirs])
        same_trials &= np.array_equal(trials[0][j, seen], trials[1][j, seen])
        (narrow, few), (wide, many) = _second_terms(small, j, ours), _second_terms(large, j, theirs)
        # At the Poisson limit, a negative binomial's dispersion slopes are on the boundary too.
        member = small.fitted.model.family.per_response()[small.responses[j]]
        at_limit = len(wide) - 1 if member.innermost().with_free_dispersion else 0
        spreads.append(at_limit if _within(narrow, wide) else None)
        if few is None:
            zeros.append(0 if many is None else len(many))
        else:
            zeros.append(0 if many is not None and _within(few, many) else None)
    return {
        "terms or offset": 0 if terms else None,
        "trials": 0 if same_trials else None,
        "terms for zeros": None if None in zeros else sum(zeros),
        "terms for dispersion": None if None in spreads else sum(spreads),
    }


def _family_boundaries(small: FitContents, large: FitContents) -> int | None:
    def by_response(fit: FitContents) -> list[Family]:
        members = fit.fitted.model.family.per_response()
        return [members[j] for j in np.argsort(fit.fitted.recipe.responses)]

    counts = list(map(family_boundaries, by_response(small), by_response(large)))
    return None if None in counts else sum(count or 0 for count in counts)


def _aligned(
    fits: list[FitContents], samples: list[Sample], rows: Int[np.ndarray, "rows"]
) -> Iterator[AlignedFit]:
    """Both fits in the order of the second, whose rows are the first one's `rows`."""
    for fit, sample, own in zip(fits, samples, (rows, np.arange(rows.size)), strict=True):
        yield AlignedFit(fit.fitted, sample, np.argsort(sample.recipe.responses), own)


def _samples(fits: list[FitContents]) -> list[Sample] | None:
    """The rows of both fits, or None if there are none that both can read.

    A loaded fit holds no rows, so it tries to read those of the other.
    """
    if (held := fits[0].sample or fits[1].sample) is None:
        return None
    with contextlib.suppress(InputError):
        table = held.table.iloc[held.rows]
        samples = [fit.sample or fit.fitted.read(table, "responses") for fit in fits]
        if all(len(sample.rows) == len(held.rows) for sample in samples):
            return samples
    return None


def _on_rows(fits: list[FitContents], samples: list[Sample], regrouped: bool) -> Boundaries:
    """Compare the fits on their rows, paired in the way that leaves the fewest parts not nested."""
    tried, compare_effects = [], factor_boundaries if regrouped else effects_boundaries
    for rows in pairings(fits, samples, not regrouped):
        small, large = _aligned(fits, samples, rows)
        boundaries = _predictor_boundaries(small, large)
        boundaries |= {"covariance": covariance_boundaries(small, large)}
        tried.append(boundaries | {"random effects": compare_effects(small, large)})
        if None not in tried[-1].values():
            break
    return min(tried, key=lambda boundaries: list(boundaries.values()).count(None))


def _without_rows(
    fits: list[FitContents], variables: Mapping[str, Variable], regrouped: bool
) -> Boundaries:
    """Compare two loaded fits by their names, and then on synthetic rows.

    The synthetic rows hold every level of every factor, so terms that are nested there are nested
    on any rows. That can show nesting which the names hide.
    """
    small, large = fits
    recipes = [fit.fitted.recipe for fit in fits]
    levels = factor_levels(spec for recipe in recipes for spec in recipe.specs)
    known = dict(variables) | {name: Variable(True, own) for name, own in levels.items()}
    boundaries = boundaries_by_name(small.fitted, large.fitted, regrouped)
    with contextlib.suppress(InputError):
        table = made_up_rows(recipes, known)
        samples = []
        for fit, recipe in zip(fits, recipes, strict=True):
            family = fit.fitted.model.family
            unread = {"time": None, "groups": None} if regrouped else {"time": None}
            sample = read_again(table, recipe, family, Independent(), "covariates", **unread)
            samples.append(dataclasses.replace(sample, y=np.zeros(sample.y.shape)))
        sides = list(_aligned(fits, samples, np.arange(len(table))))
        found = _predictor_boundaries(*sides)
        if not regrouped:
            # The synthetic rows have one column of groups, and cannot show how several relate.
            found["random effects"] = effects_boundaries(*sides)
        boundaries |= {part: count for part, count in found.items() if count is not None}
    return boundaries


def _count_boundaries(
    small: FitContents, large: FitContents, variables: Mapping[str, Variable], regrouped: bool
) -> int:
    """How many restrictions lie on a boundary. It raises an error if the fits are not nested."""
    samples = _samples(fits := [small, large])
    if samples is None:
        boundaries = _without_rows(fits, variables, regrouped)
    else:
        boundaries = _on_rows(fits, samples, regrouped)
    boundaries["family or link"] = _family_boundaries(small, large)
    if wrong := [part for part, count in boundaries.items() if count is None]:
        unsure = ""
        if samples is None:
            unsure = (
                " A loaded fit holds no rows, so if they are nested, fit both again to show it."
            )
        raise InputError(
            f"The fits are not nested: the smaller one's {listing(wrong)} is no special case of "
            f"the larger one's. Use qc.compare for AIC and BIC.{unsure}"
        )
    return sum(count or 0 for count in boundaries.values())


def _shortfall(small: FitContents, large: FitContents) -> tuple[str, ...]:
    """Notes for the test, if the larger model has the lower loglikelihood.

    The larger model holds the smaller, so its search must then have missed the maximum. That is an
    error unless the solver's tolerance or the quadrature can explain the gap.
    """
    short = small.record.loglik - large.record.loglik
    if short <= 1e-9:
        return ()
    fault = f"The larger model fits worse, by {short:.3g}: its search missed the best maximum"
    if short <= _ROUNDING:
        return (f"{fault} by no more than its tolerance, so the statistic is given as 0.",)
    if short > _ROUNDING + 2 * (small.record.loglik_error + large.record.loglik_error):
        raise InputError(f"{fault}. Try another solver, or use qc.compare.")
    message = f"{fault}, or the quadrature is off by that much. The statistic is given as 0."
    if large.fitted.model.random is not None and large.record.factors is None:
        message += " Fit both with more `nodes` to tell which."
    warnings.warn(message, FitWarning, stacklevel=4)
    return (message,)


def _accuracy_notes(small: FitContents, large: FitContents) -> Iterator[str]:
    """What limits the accuracy of a test between Gaussian copulas, or with many effects."""
    many = [fit.record for fit in (small, large) if fit.record.factors is not None]
    if any(record.factors and record.factors.approximate for record in many):
        yield "The statistic is approximate, since a fit's loglikelihood is. See its summary."
    elif large.fitted.points or any(record.loglik_error for record in many):
        error = 2 * np.hypot(small.record.loglik_error, large.record.loglik_error)
        yield f"Numerical integration leaves an error of about {error:.2f} in the statistic."
    if gains_factors(small.fitted.source, large.fitted.source):
        yield (
            "A factor that is not needed has undetermined loadings, which makes this p-value too "
            "small. Test the smaller fit against the unstructured one instead."
        )


def likelihood_ratio_test(
    first: FitContents, second: FitContents, variables: Mapping[str, Variable], regrouped: bool
) -> Test:
    """Test two fits, given in either order. Only loaded fits need `variables`.

    They are `regrouped` if they may have different grouping factors.
    """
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
    boundaries = _count_boundaries(small, large, variables, regrouped)
    notes = _shortfall(small, large)
    notes += tuple(_accuracy_notes(small, large))
    statistic = 2 * (large.record.loglik - small.record.loglik)
    statistic = statistic if statistic > 1e-8 else 0.0
    p, reference = float(special.chdtrc(df, statistic)), f"chi-square({df})"
    if boundaries:
        p = (p + float(special.chdtrc(df - 1, statistic) if df > 1 else statistic == 0)) / 2
        reference = f"an even mixture of chi-square({df - 1}) and {reference}, for the boundary"
        reference += "; approximate, since several restrictions lie on it" if boundaries > 1 else ""
    few_signs, many_signs = (len(fit.fitted.source.with_each_sign()) for fit in (small, large))
    if many_signs > few_signs:
        # Bonferroni's bound, for the larger model's choice of a sign.
        p, reference = min(2 * p, 1.0), f"{reference}; doubled, since either sign could have won"
    return Test("Likelihood ratio test", statistic, df, p, reference, notes=notes)
