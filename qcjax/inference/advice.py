"""From a check's findings to words, and to the fit that is worth trying next."""

import json
from typing import Any

import pandas as pd

from qcjax.covariance.components import VarianceComponents
from qcjax.design.terms.formulas import has_trials
from qcjax.design.terms.random_terms import random_terms
from qcjax.estimation.fitted_model import FittedModel
from qcjax.families import FAMILIES, make_family

NEIGHBOURS, ALL_PAIRS = "correlation of neighbours", "correlation of all pairs"
GIVEN, EFFECTS = " given the effects", "distribution of the effects"
AS_IN_GEE = "covariance='independent' gives sandwich standard errors, as in GEE."
_SMOOTH = (
    "The dependence is more than the Markov form gives. Look for a missing trend, or a random "
    "slope in time. A smooth series may need a latent AR(1), as in glmmTMB."
)
_ADVICE = {
    "mean": "The means are off. Look for a missing term, or try another link or family.",
    "variance": "The spread is off. Try a family whose variance grows otherwise with the mean.",
    "poisson": "The counts vary more than the model implies. Try the negative binomial family.",
    "zeros": "The share of zeros is off. If there are too many, give `zero` a formula.",
    "distribution": "The residuals are not uniform, so the family has the wrong shape.",
    "correlation": "The correlation is off. Try another covariance.",
    "effects": "The random effects are not normal. Look for a missing term that sets groups apart.",
}


_STILL = (
    "Likelihood ratios, AIC, profile intervals and predictive quantiles rest on the model, so do "
    "not rely on them here. Sandwich tests of no effect are less exposed."
)


def _spelled(name: Any) -> str:
    return name if str(name).isidentifier() else f"`{name}`"


def call(fitted: FittedModel, **changes: Any) -> str:
    """The fit's own call with some arguments changed."""
    roles, family, source = (
        fitted.recipe.roles,
        fitted.model.family.without_excess_zeros(),
        fitted.source,
    )
    labels = [label for own in fitted.recipe.categories.values() for label, _ in own]
    name = changes.get("family", family.name)
    usual = (
        make_family(name, None, 1 if name == "binomial" else None).link
        if name in FAMILIES
        else family.link
    )
    parts = (
        [part.label for part in source.components]
        if isinstance(source, VarianceComponents)
        else None
    )
    counted = name == "binomial" and not has_trials(roles.formula)
    arguments = {
        "formula": roles.formula,
        "groups": roles.groups,
        "family": family.name or ...,
        "link": None if family.link == usual else family.link,
        "covariance": parts or source.name or ...,
        "time": roles.time,
        "offset": roles.offsets[0],
        "trials": roles.trials[0] or (int(family.trials) if counted else None),  # pyright: ignore
        "event": roles.events[0],
        "weights": roles.weights,
        "zero": getattr(fitted.model.family, "formula", None),
        "levels": labels if any(isinstance(label, str) for label in labels) else None,
        "context": ... if roles.context else None,
    } | changes
    formula = arguments.pop("formula")
    if "formula" in changes or fitted.model.random is not None:
        arguments["groups"] = None
        arguments["covariance"] = (
            None if arguments["covariance"] == "independent" else arguments["covariance"]
        )

    if arguments["covariance"] in (None, "independent", "random_intercept", "cs"):
        # These do not read the time, and the call would warn of that.
        arguments["time"] = arguments["time"] if roles.time in fitted.recipe.terms else None

    def text(value: Any) -> str:
        return (
            "..."
            if value is ...
            else json.dumps(value, ensure_ascii=False)
            if isinstance(value, str | list)
            else str(value)
        )

    named = (f"{key}={text(value)}" for key, value in arguments.items() if value is not None)
    return f"qc.fit({', '.join([text(formula), 'data', *named])})"


def more_dependence(fitted: FittedModel, neighbours: float, all_pairs: float) -> dict[str, Any]:
    """Changes that give the correlation seen, if qcjax has any left."""
    roles, model = fitted.recipe.roles, fitted.model
    groups, markov = _spelled(roles.groups), fitted.covariance_name == "markov"
    if model.random is None and neighbours > 0 and not all_pairs <= 0:
        fading = markov or neighbours > all_pairs + 0.05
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
    if "formula" in changes and fitted.model.random is None:
        return [
            "Random effects, as in a mixed model (GLMM), can give that correlation. Try:",
            call(fitted, **changes),
        ]
    return ["Try:", call(fitted, **changes)] if changes else []


def verdict(
    table: pd.DataFrame, alpha: float, poisson: list[str], fitted: FittedModel
) -> list[str]:
    """`poisson` names the variances of Poisson responses that vary more than is implied."""
    flagged = table[table["flagged"]]
    if flagged.empty:
        return [f"No evidence against the model at the {100 * alpha:g}% level."]
    beyond = flagged[flagged["observed"].abs() > flagged["reach"].abs()]
    kinds = dict.fromkeys(
        "poisson" if name in poisson else "effects" if name == EFFECTS else name.split()[0]
        for name in flagged.index
    )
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
            messages += [] if changes else [_SMOOTH]
        # A random effect adds variance too, so the family can wait for the next check.
        if "poisson" in kinds and "formula" not in changes:
            changes["family"] = "negative_binomial"
        plain = not fitted.recipe.seconds and "formula" not in changes
        if "zeros" in kinds and plain and table["observed"]["zeros"] > table["implied"]["zeros"]:
            changes["zero"] = "~ 1"
    return [*messages, *(_ADVICE[kind] for kind in kinds), _STILL, *next_step(fitted, changes)]
