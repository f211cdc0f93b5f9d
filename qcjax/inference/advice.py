"""Putting the findings of a check into words, with the call of `fit` that is worth trying next."""

import json
from typing import Any, cast

import pandas as pd

from qcjax.covariance import make_covariance
from qcjax.covariance.base import Covariance
from qcjax.design.terms.formulas import has_trials
from qcjax.design.terms.random_terms import random_terms
from qcjax.estimation.fitted_model import FittedModel
from qcjax.families import FAMILIES, make_family
from qcjax.families.binary import Binomial

NEIGHBOURS, ALL_PAIRS = "correlation of neighbours", "correlation of all pairs"
GIVEN, EFFECTS = " given the effects", "distribution of the effects"
AS_IN_GEE = "covariance='independent' gives sandwich standard errors, as in GEE."
_BEYOND_MARKOV = (
    "The dependence is more than the Markov form gives. Look for a missing trend, or a random "
    "slope in time. A smooth series may need a latent AR(1), as in glmmTMB."
)
# Neighbours whose correlation exceeds that of all pairs by this much suggest that it fades in time.
_FADING = 0.05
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


def _as_code(value: Any) -> str:
    """An argument as Python. An ellipsis marks what users must fill in, such as their own class."""
    if value is ...:
        return "..."
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | list) else str(value)


def _default_link(name: str) -> str | None:
    """The link of a built-in family that is asked for by name alone."""
    if name not in FAMILIES:
        return None
    return str(make_family(name, None, 1 if FAMILIES[name].takes_trials else None).link)


def ignores_time(covariance: Covariance) -> bool:
    """Whether a structure treats a group's rows alike, whatever their times."""
    return not (covariance.reads_times(unit_gaps=False) or covariance.has_row_per_time)


def call(fitted: FittedModel, **changes: Any) -> str:
    """The text of the fit's own call, with some arguments changed."""
    roles = fitted.recipe.roles
    family = fitted.model.family.innermost()
    # A user's family carries the formula of its own second predictor.
    carried = family.second_formulas()
    added = {
        k: text for k, text in fitted.model.family.second_formulas().items() if k not in carried
    }
    labels = [label for own in fitted.recipe.categories.values() for label, _ in own]
    default_link = _default_link(changes.get("family", family.name))
    link = family.link if isinstance(family.link, str) else ...
    trials = roles.trials[0]
    if not trials and family.takes_trials and not has_trials(roles.formula):
        trials = int(cast(Binomial, family).trials)
    arguments = {
        "formula": roles.formula,
        "groups": roles.groups,
        "family": family.name or ...,
        "link": None if default_link in (None, link) else link,
        "covariance": fitted.source.as_argument() or ...,
        "time": roles.time,
        "offset": roles.offsets[0],
        "trials": trials or None,
        "event": roles.events[0],
        "weights": roles.weights,
        "zero": added.get("zero"),
        "dispersion": added.get("dispersion"),
        "levels": labels if any(isinstance(label, str) for label in labels) else None,
        "context": ... if roles.context else None,
    } | changes
    formula = arguments.pop("formula")
    covariance = fitted.source
    if "covariance" in changes:
        covariance = make_covariance(changes["covariance"] or "independent")
    # The call would warn of a time that has no use.
    by_name = isinstance(covariance.as_argument(), str)
    if by_name and ignores_time(covariance) and roles.time not in fitted.recipe.terms:
        arguments["time"] = None
    if "formula" in changes or fitted.model.random is not None:
        # A random term names the groups, and makes independence the default.
        arguments["groups"] = None
        if covariance.is_independent:
            arguments["covariance"] = None
    named = (f"{key}={_as_code(value)}" for key, value in arguments.items() if value is not None)
    return f"qc.fit({', '.join([_as_code(formula), 'data', *named])})"


def more_dependence(fitted: FittedModel, neighbours: float, all_pairs: float) -> dict[str, Any]:
    """Changes to the call that could give the correlations observed; empty if none is left.

    They are, in turn: a random intercept, the Markov form, and a random slope in time.
    """
    roles, model = fitted.recipe.roles, fitted.model
    groups = _spelled(roles.groups)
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
    if "formula" in changes and fitted.model.random is None:
        return [
            "Random effects, as in a mixed model (GLMM), can give that correlation. Try:",
            call(fitted, **changes),
        ]
    return ["Try:", call(fitted, **changes)] if changes else []


def verdict(
    table: pd.DataFrame, alpha: float, overdispersed: list[str], fitted: FittedModel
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
    special = dict.fromkeys(overdispersed, "overdispersion") | {EFFECTS: "effects"}
    kinds = dict.fromkeys(special.get(name) or str(name).split()[0] for name in flagged.index)
    messages = [f"The model does not fit: it fails on the {'; the '.join(flagged.index)}."]
    messages += [
        beyond_reach(str(n), row["observed"], row["reach"]) for n, row in beyond.iterrows()
    ]
    changes: dict[str, Any] = {}
    if fitted.recipe.roles.groups is None:
        if len(beyond):
            del kinds["correlation"]
            messages.append(AS_IN_GEE)
    else:
        model, weights = fitted.model, fitted.recipe.roles.weights
        if "correlation" in kinds and weights and not (model.kinds or model.random):
            del kinds["correlation"]
            messages.append(
                "The sandwich allows for that correlation. A model of it would need one weight for "
                "each group."
            )
        if "correlation" in kinds:
            del kinds["correlation"]
            seen = table["observed"]
            near = seen.get(NEIGHBOURS + GIVEN, seen[NEIGHBOURS])
            changes = more_dependence(fitted, near, seen.get(ALL_PAIRS, near))
            messages += [] if changes else [_BEYOND_MARKOV]
        # A random effect adds variance too, so the family can wait for the next check.
        if "overdispersion" in kinds and "formula" not in changes:
            changes["family"] = model.family.without_excess_zeros().with_free_dispersion
        plain = not (model.family.has_excess_zeros or model.family.innermost().second_predictors())
        plain &= "formula" not in changes
        if "zeros" in kinds and plain and table["observed"]["zeros"] > table["implied"]["zeros"]:
            changes["zero"] = "~ 1"
    return [
        *messages,
        *(_ADVICE[kind] for kind in kinds),
        _WHAT_IS_AFFECTED,
        *next_step(fitted, changes),
    ]
