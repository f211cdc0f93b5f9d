"""A fit's own call as text, with some arguments changed, for advice that can be pasted."""

import json
from typing import Any, cast

from qcjax.covariance import make_covariance
from qcjax.covariance.base import Covariance
from qcjax.covariance.copula_names import as_arguments
from qcjax.covariance.correlations import (
    ExchangeableCorrelation,
)
from qcjax.design.terms.formulas import parse
from qcjax.estimation.fitted_model import FittedModel
from qcjax.families import FAMILIES, make_family
from qcjax.families.binary import Binomial


def _as_code(value: Any) -> str:
    """An argument as Python. An ellipsis marks what users must fill in, such as their own class."""
    if value is ...:
        return "..."
    if isinstance(value, list):
        return f"[{', '.join(map(_as_code, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_as_code(k)}: {_as_code(v)}' for k, v in value.items())}}}"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else str(value)


def _default_link(name: str) -> str | None:
    """The link of a built-in family that is asked for by name alone."""
    if name not in FAMILIES:
        return None
    return str(make_family(name, None, 1 if FAMILIES[name].takes_trials else None).link)


def ignores_time(covariance: Covariance) -> bool:
    """Whether a structure treats a group's rows alike, whatever their times."""
    return not (covariance.reads_times(unit_gaps=False) or covariance.has_row_per_time)


def _response_arguments(fitted: FittedModel, j: int, changed: str | None) -> dict[str, Any]:
    """The arguments that describe response `j`. `changed` is a family that will replace its own."""
    recipe, roles = fitted.recipe, fitted.recipe.roles
    member = fitted.model.family.per_response()[j]
    family = member.innermost()
    # A user's family carries the formula of its own second predictor.
    carried = family.second_formulas()
    added = {key: text for key, text in member.second_formulas().items() if key not in carried}
    labels = [label for label, _ in recipe.categories.get(recipe.responses[j], ())]
    link = family.link if isinstance(family.link, str) else ...
    trials = roles.trials[j]
    if not trials and family.takes_trials:
        in_formula = parse(roles.formula, (), (), roles.context, recipe.spec).trials[j] is not None
        trials = None if in_formula else int(cast(Binomial, family).trials)
    return {
        "family": family.name or ...,
        "link": None if _default_link(changed or family.name) in (None, link) else link,
        "offset": roles.offsets[j],
        "trials": trials or None,
        "event": roles.events[j],
        "zero": added.get("zero"),
        "dispersion": added.get("dispersion"),
        "levels": labels if any(isinstance(label, str) for label in labels) else None,
    }


def _keeps_reml(fitted: FittedModel, changes: dict[str, Any]) -> bool | None:
    """True if the fit was by REML, and the changes leave its responses jointly normal."""
    leaves = any(changes.get(name) for name in ("family", "link", "zero", "covariance"))
    return True if fitted.reml is not None and not leaves else None


def _text(function: str, arguments: dict[str, Any]) -> str:
    formula = arguments.pop("formula")
    named = (f"{key}={_as_code(value)}" for key, value in arguments.items() if value is not None)
    return f"qc.{function}({', '.join([_as_code(formula), 'data', *named])})"


def _call_for_traits(fitted: FittedModel, changes: dict[str, Any]) -> str:
    roles, traits = fitted.recipe.roles, fitted.recipe.responses
    each = [_response_arguments(fitted, j, None) for j in range(len(traits))]
    by_trait = {
        key: {
            name: own[key] for name, own in zip(traits, each, strict=True) if own[key] is not None
        }
        or None
        for key in each[0]
    }
    del by_trait["family"]
    arguments = {
        "formula": roles.formula,
        "families": [own["family"] for own in each],
        "links": by_trait.pop("link"),
        **by_trait,
        "weights": roles.weights,
        "context": ... if roles.context else None,
        **as_arguments(fitted.source),
        # That of traits is always the default.
        "correlation": None,
        "reml": _keeps_reml(fitted, changes),
    }
    return _text("fit_multivariate", arguments | changes)


def call(fitted: FittedModel, **changes: Any) -> str:
    """The text of the fit's own call, with some arguments changed."""
    roles = fitted.recipe.roles
    if roles.groups is None:
        return _call_for_traits(fitted, changes)
    own = _response_arguments(fitted, 0, changes.get("family"))
    arguments = {
        "formula": roles.formula,
        "groups": roles.groups,
        "family": own.pop("family"),
        "link": own.pop("link"),
        **dict.fromkeys(["covariance", "copula", "correlation"]),
        **as_arguments(fitted.source),
        "rank": None,
        "time": roles.time,
        **{key: own.pop(key) for key in ("offset", "trials", "event")},
        "weights": roles.weights,
        **own,
        "context": ... if roles.context else None,
        "reml": _keeps_reml(fitted, changes),
    } | changes
    covariance = fitted.source
    if arguments["copula"]:
        needs_no_time = arguments["correlation"] == ExchangeableCorrelation.name
    else:
        if "covariance" in changes:
            covariance = make_covariance(changes["covariance"] or "independent")
        needs_no_time = isinstance(covariance.as_argument(), str) and ignores_time(covariance)
        if "formula" in changes or fitted.model.random is not None:
            # A random term names the groups, and makes independence the default.
            arguments["groups"] = roles.clusters
            if covariance.is_independent:
                arguments["covariance"] = None
    # The call would warn of a time that has no use.
    if needs_no_time and roles.time not in fitted.recipe.terms:
        arguments["time"] = None
    return _text("fit", arguments)
