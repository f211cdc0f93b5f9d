"""Putting the findings of a check into words, with the call that is worth trying next."""

from typing import Any

import numpy as np
import pandas as pd

from qcjax.covariance.copula_names import as_arguments
from qcjax.covariance.correlations import (
    AR1Correlation,
    ExchangeableAR1Correlation,
    ExchangeableCorrelation,
    UnstructuredCorrelation,
)
from qcjax.covariance.gaussian_copula import GaussianCopula
from qcjax.design.covariance_inputs import MOST_VISITS
from qcjax.design.sample import LongSample, Sample
from qcjax.design.terms.random_terms import random_terms
from qcjax.distribution.score_limits import check_tails
from qcjax.errors import InputError
from qcjax.estimation.copula_checks import check_scores
from qcjax.estimation.fitted_model import FittedModel
from qcjax.inference.calls import call

NEIGHBOURS, ALL_PAIRS = "correlation of neighbours", "correlation of all pairs"
GIVEN, EFFECTS = " given the effects", "distribution of the effects"
AS_IN_GEE = "covariance='independent' gives sandwich standard errors, as in GEE."
_BEYOND_MARKOV = (
    "The dependence is more than the Markov form gives. Look for a missing trend, or a random "
    "slope in time."
)
_BEYOND_COPULA = (
    "The correlation is off. It may differ between kinds of subjects, or a family may have the "
    "wrong shape. The sandwich standard errors allow for a wrong correlation."
)
_BEYOND_EFFECTS = (
    "The random effects leave some correlation. Between neighbours, look for a missing trend, a "
    "random slope or a further grouping factor."
)
_AMONG_TRAITS = "Between the traits of one row, try covariance='unstructured'."
# Neighbours whose correlation exceeds that of all pairs by this much suggest that it fades in time.
_FADING = 0.05
# The three parameters of "exchangeable+ar1" need three distinct gaps, and so groups of this size.
_ROWS_FOR_THE_SUM = 4
_ADVICE = {
    "mean": "The means are off. Look for a missing term, or try another link or family.",
    "variance": "The spread is off. Try a family whose variance grows otherwise with the mean.",
    "overdispersion": (
        "The counts vary more than the model implies. Try the negative binomial family."
    ),
    "zeros": "The share of zeros is off. If there are too many, give `zero` a formula.",
    "distribution": "The residuals are not uniform, so the family has the wrong shape.",
    "correlation": "The correlation is off. Try another covariance.",
    "effects": "The random effects are not normal. Look for a missing term that sets groups apart.",
}


_WHAT_IS_AFFECTED = (
    "Likelihood ratios, AIC, profile intervals and predictive quantiles rest on the model, so do "
    "not rely on them here. Sandwich tests of no effect are less exposed."
)


def _spelled(name: Any) -> str:
    """A column's name as a formula must write it."""
    return name if str(name).isidentifier() else f"`{name}`"


def with_copula(
    fitted: FittedModel, sample: Sample, neighbours: float = 0, all_pairs: float = 0
) -> dict[str, Any]:
    """Changes to the call that give a Gaussian copula; empty if it could not fit these rows.

    For repeated measures, the observed correlations choose its structure.
    """
    family, largest = fitted.model.family, int(sample.sizes.max())
    try:
        check_tails(family)
        (copula := GaussianCopula(shared=0.0)).check_size(family, largest)
        check_scores(sample, family, copula)
    except InputError:
        return {}
    changes = {"covariance": None, "rank": None, "copula": copula.name}
    if fitted.recipe.roles.factors:
        # The copula needs its groups in one column.
        return {}
    if fitted.recipe.roles.groups is None:
        return changes
    if fitted.source.has_row_per_time:
        structure = UnstructuredCorrelation
    elif largest < 3 or min(all_pairs, 0) - _FADING <= neighbours <= all_pairs + _FADING:
        structure = ExchangeableCorrelation
    elif neighbours < 0 or largest < _ROWS_FOR_THE_SUM:
        structure = AR1Correlation
    else:
        structure = ExchangeableAR1Correlation
    formula = random_terms(fitted.recipe.roles.formula).fixed.strip()
    return changes | {"formula": formula, "correlation": structure.name}


def _freer_correlation(fitted: FittedModel, sample: Sample, neighbours: float) -> dict[str, Any]:
    """Changes to a Gaussian copula's call that free its correlations; empty if none is left."""
    own = as_arguments(fitted.source)
    if not isinstance(sample, LongSample):
        return {"rank": None} if own["rank"] else {}
    largest, time = sample.sizes.max(), sample.grouping.time
    if fitted.source.has_row_per_time or largest < 3:
        return {}
    is_sum = own["correlation"] == ExchangeableAR1Correlation.name
    if not is_sum and neighbours > 0 and largest >= _ROWS_FOR_THE_SUM:
        return {"correlation": ExchangeableAR1Correlation.name}
    if time is not None and np.unique(time).size <= MOST_VISITS:
        return {"correlation": UnstructuredCorrelation.name}
    return {} if fitted.source.uses_gaps else {"correlation": AR1Correlation.name}


def more_dependence(fitted: FittedModel, neighbours: float, all_pairs: float) -> dict[str, Any]:
    """Changes to the call that could give the correlations observed; empty if none is left.

    They are, in turn: a random intercept, the Markov form, and a random slope in time.
    """
    roles, model = fitted.recipe.roles, fitted.model
    groups = ":".join(map(_spelled, roles.factor_columns()[0]))
    markov = model.covariance.is_sequential
    if model.random is None and neighbours > 0 and not all_pairs <= 0:
        fading = markov or neighbours > all_pairs + _FADING
        formula = f"{roles.formula} + (1 | {groups})"
        return {"formula": formula, "covariance": "markov" if fading else None}
    if not markov:
        return {"covariance": "markov"}
    if model.random is not None and model.random.names == ("Intercept",) and neighbours > 0:
        fixed = random_terms(roles.formula).fixed
        if roles.time in fitted.recipe.terms:
            return {"formula": f"{fixed} + (1 + {_spelled(roles.time)} | {groups})"}
    return {}


def beyond_reach(name: str, observed: float, reach: float) -> str:
    return (
        f"The {name} is {observed:.2f} in the data, beyond what a quasi-copula can express here: "
        f"at most about {reach:.2f}."
    )


def next_step(fitted: FittedModel, changes: dict[str, Any]) -> list[str]:
    """The lines that propose a call with these changes, if there are any."""
    if not changes:
        return []
    reason = ""
    if "copula" in changes:
        reason = (
            "The Gaussian copula can give stronger correlations, and its coefficients compare "
            "populations, as in GEE. "
        )
    elif "formula" in changes and fitted.model.random is None:
        reason = "Random effects, as in a mixed model (GLMM), can give that correlation. "
    return [f"{reason}Try:", call(fitted, **changes)]


def _for_correlation(
    fitted: FittedModel, sample: Sample, seen: Any, out_of_reach: int
) -> tuple[list[str], dict[str, Any], dict[str, Any]]:
    """For a correlation that is off: notes, changes to the model, and those for a Gaussian copula.

    `seen` holds the observed quantities, of which `out_of_reach` are beyond any quasi-copula.
    """
    model, roles = fitted.model, fitted.recipe.roles
    if model.covariance.has_exact_margins:
        changes = _freer_correlation(fitted, sample, seen.get(NEIGHBOURS, 0))
        return ["The correlation is off." if changes else _BEYOND_COPULA], changes, {}
    if fitted.recipe.has_many_effects:
        lacks_gamma = roles.groups is None and model.covariance.is_independent
        return [_BEYOND_EFFECTS, *[_AMONG_TRAITS] * lacks_gamma], {}, {}
    if roles.groups is None:
        return [AS_IN_GEE], {}, with_copula(fitted, sample)
    if roles.weights and not (model.kinds or model.random):
        note = (
            "The sandwich allows for that correlation. A model of it would need one weight for "
            "each group."
        )
        return [note], {}, {}
    near = seen.get(NEIGHBOURS + GIVEN, seen[NEIGHBOURS])
    changes = more_dependence(fitted, near, seen.get(ALL_PAIRS, near))
    if changes and not out_of_reach:
        return [], changes, {}
    copula = with_copula(fitted, sample, seen[NEIGHBOURS], seen.get(ALL_PAIRS, near))
    return [] if changes else [_BEYOND_MARKOV], changes, copula


def verdict(
    table: pd.DataFrame, alpha: float, overdispersed: list[str], fitted: FittedModel, sample: Sample
) -> list[str]:
    """The messages of a check: what failed, what that means, and what to try.

    `overdispersed` names the rows of `table` for variances that exceed those implied, in a family
    with no dispersion of its own.
    """
    flagged = table[table["flagged"]]
    if flagged.empty:
        return [f"No evidence against the model at the {100 * alpha:g}% level."]
    beyond = flagged[flagged["observed"].abs() > flagged["reach"].abs()]
    # A quantity's first word is its key in `_ADVICE`, with these exceptions.
    special = dict.fromkeys(overdispersed, "overdispersion")
    special |= {name: "effects" for name in flagged.index if name.startswith(EFFECTS)}
    kinds = dict.fromkeys(special.get(name) or str(name).split()[0] for name in flagged.index)
    messages = [f"The model does not fit: it fails on the {'; the '.join(flagged.index)}."]
    messages += [
        beyond_reach(str(n), row["observed"], row["reach"]) for n, row in beyond.iterrows()
    ]
    model, long = fitted.model, fitted.recipe.roles.groups is not None
    changes, copula = {}, {}
    has_remedy = long or len(beyond) or model.covariance.has_exact_margins or model.random
    if "correlation" in kinds and has_remedy:
        del kinds["correlation"]
        notes, changes, copula = _for_correlation(fitted, sample, table["observed"], len(beyond))
        messages += notes
    if long:
        # A random effect adds variance too, so the family can wait for the next check. The
        # Gaussian copula adds none.
        margins = {}
        if "overdispersion" in kinds:
            margins["family"] = model.family.without_excess_zeros().with_free_dispersion
        too_many = "zeros" in kinds and table["observed"]["zeros"] > table["implied"]["zeros"]
        plain = not (model.family.has_excess_zeros or model.family.innermost().second_predictors())
        if too_many and plain:
            margins["zero"] = "~ 1"
        if "formula" not in changes and (changes or not copula):
            changes |= margins
        copula = copula and copula | margins
    return [
        *messages,
        *(_ADVICE[kind] for kind in kinds),
        _WHAT_IS_AFFECTED,
        *next_step(fitted, copula),
        *next_step(fitted, changes),
    ]
