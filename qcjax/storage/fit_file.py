"""The file of a saved fit: JSON with a format version and a checksum.

docs/formats.md describes it, and tests/saved/ holds a file of each version. Objects are stored
under the names of their classes and fields, so renaming one of those changes the format.
"""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

import qcjax
from qcjax import errors
from qcjax.covariance import COVARIANCES, components, correlations
from qcjax.covariance.gaussian_copula import GaussianCopula
from qcjax.covariance.many_effects import ManyEffects
from qcjax.covariance.random_effects import RandomEffects
from qcjax.covariance.unstructured import Unstructured
from qcjax.design.sample import Recipe, Roles
from qcjax.design.terms.random_terms import Effects
from qcjax.design.terms.second_terms import Second
from qcjax.distribution.quadrature import Rule
from qcjax.errors import InputError
from qcjax.estimation.clusters import FactorFacts
from qcjax.estimation.concerns import Concern
from qcjax.estimation.fit_facts import FitStatistics, RemlFacts
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.fitting import FitContents
from qcjax.estimation.standard_errors import Estimates
from qcjax.families import FAMILIES
from qcjax.families.dispersion import Dispersed
from qcjax.families.mixed import Mixed
from qcjax.families.zeros import ZeroInflated
from qcjax.likelihood.model import Bounds, Model
from qcjax.storage.formula_safety import check_known_transforms, python_in
from qcjax.storage.json_values import decode, encode, fields_of
from qcjax.tables.writing import atomically

FORMAT, VERSION = "qcjax fit", 3
# The only classes that a file may name, besides those that the caller of `load` supplies.
_CLASSES = (
    *FAMILIES.values(),
    *COVARIANCES.values(),
    Mixed,
    ZeroInflated,
    Dispersed,
    Unstructured,
    GaussianCopula,
    *correlations.CORRELATIONS.values(),
    Model,
    RandomEffects,
    ManyEffects,
    Rule,
    Estimates,
    FactorFacts,
    RemlFacts,
    components.VarianceComponents,
    *components.Component.__subclasses__(),
)
_WARNINGS = {
    kind.__name__: kind
    for kind in (errors.FitWarning, errors.ConvergenceWarning, errors.SeparationWarning)
}


def _checksum(content: Any) -> str:
    """A digest that does not depend on the order of keys or on white space."""
    return hashlib.sha256(
        json.dumps(content, sort_keys=True, separators=(",", ":")).encode()
    ).hexdigest()


def _describe_spec(spec: Any) -> dict[str, Any]:
    """formulaic's description of a design, as plain values.

    Those are its terms and what it learned from the data: the state of each transform, such as a
    spline's knots, and the levels of each factor.
    """
    terms = getattr(spec, "formula", spec)
    described: dict[str, Any] = {
        "terms": [[[f.expr, f.eval_method.value] for f in term.factors] for term in terms]
    }
    if isinstance(spec, formulaic.ModelSpec):
        described["transforms"] = spec.transform_state
        described["factors"] = {
            name: [kind.value, {key: item for key, item in state.items() if key != "contrasts"}]
            for name, (kind, state) in spec.encoder_state.items()
        }
    return described


def _restore_spec(described: dict[str, Any]) -> Any:
    """The inverse of `_describe_spec`. It evaluates no term."""
    terms: Any = [
        Term([Factor(expr, eval_method=how) for expr, how in term]) for term in described["terms"]
    ]
    formula: Any = formulaic.SimpleFormula(terms, _ordering="none")
    if "factors" not in described:
        return formula
    states = {
        name: (Factor.Kind(kind), state) for name, (kind, state) in described["factors"].items()
    }
    return formulaic.ModelSpec(
        formula, transform_state=described["transforms"], encoder_state=states
    )


def save(analysis: FitContents, derived: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a fit. `derived` holds results that need the data, since those are not saved."""
    record, fitted, _ = analysis
    recipe = fitted.recipe
    concerns = [[kind.__name__, text] for kind, text in record.concerns]
    # The directions serve only to find the degrees of freedom, which are among the derived results.
    estimates = dataclasses.replace(record.estimates, directions=None)
    roles = fields_of(recipe.roles) | {"context": list(recipe.roles.context)}
    # A function cannot be stored, so `load` asks for it again.
    source = fitted.source.with_known_matrices(lambda _, given: None if callable(given) else given)
    effects = recipe.effects and fields_of(recipe.effects) | {
        "specs": list(map(_describe_spec, recipe.effects.specs))
    }
    seconds = {
        name: [fields_of(own) | {"spec": _describe_spec(own.spec)} for own in each]
        for name, each in recipe.seconds.items()
    }
    described = {"roles": roles, "spec": _describe_spec(recipe.spec), "effects": effects}
    content = encode(
        {
            "record": fields_of(record) | {"concerns": concerns, "estimates": estimates},
            "recipe": fields_of(recipe) | described | {"seconds": seconds},
            "fitted": fields_of(fitted)
            | {"recipe": None, "source": source, "bounds": list(fitted.bounds)},
            "derived": derived,
        }
    )
    head = {"format": FORMAT, "format_version": VERSION, "written_by": qcjax.__version__}
    with atomically(path) as file:
        file.write(json.dumps(head | {"sha256": _checksum(content), "content": content}).encode())


def _content(path: Path) -> Any:
    """A file's content, still encoded, once its format, version and checksum have been checked."""
    damaged = InputError(
        f"{path} is damaged or is not a saved qcjax fit. Restore it, or save the fit again."
    )
    try:
        whole = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        raise damaged from None
    if not isinstance(whole, dict) or whole.get("format") != FORMAT:
        raise damaged
    version = whole.get("format_version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer qcjax; this one reads up to "
            f"version {VERSION}. Upgrade qcjax."
        )
    # Each version only adds fields, whose defaults give the meaning of the earlier versions. So one
    # reader serves them all.
    if version not in range(1, VERSION + 1) or whole.get("sha256") != _checksum(
        whole.get("content")
    ):
        raise damaged
    return whole["content"]


def _stored_seconds(parts: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    """By response, the fields of each of its second predictors."""
    recipe, members = parts["recipe"], parts["fitted"]["model"].family.per_response()
    found = dict(recipe.get("seconds", {}))
    for name, member in zip(recipe["responses"], members, strict=True):
        # Before format 3 a response had one at most, and only its family held its name.
        if isinstance(own := found.get(name), dict):
            found[name] = [
                own | {"prefix": predictor.prefix} for predictor in member.second_predictors()
            ]
    return found


def restore(
    path: str | os.PathLike[str],
    trust: bool,
    context: Mapping[str, Any],
    classes: Iterable[type],
    matrices: Mapping[str, Any],
) -> tuple[FitContents, dict[str, Any]]:
    """Read a fit and its derived results. The arguments are those of `qcjax.load`."""
    content = _content(Path(path))
    try:
        supplied = [kind if isinstance(kind, type) else type(kind) for kind in classes]
        parts = decode(content, {kind.__name__: kind for kind in (*supplied, *_CLASSES)})
        roles = Roles(**parts["recipe"]["roles"] | {"context": context})
        spec, effects = parts["recipe"]["spec"], parts["recipe"].get("effects")
        specs, seconds = effects["specs"] if effects else [], _stored_seconds(parts)
        if not trust:
            every = spec, *specs, *(own["spec"] for each in seconds.values() for own in each)
            factors = [factor for each in every for term in each["terms"] for factor in term]
            stored = [text for text, how in factors if how not in ("literal", "lookup")]
            members = parts["fitted"]["model"].family.per_response()
            predictors = [own for member in members for own in member.second_predictors()]
            written = [roles.formula, *(own.formula for own in predictors)]
            stored += [code for text in written for code in python_in(text)]
            check_known_transforms(stored, context)
        seconds = {
            name: tuple(Second(**own | {"spec": _restore_spec(own["spec"])}) for own in each)
            for name, each in seconds.items()
        }
        effects = effects and Effects(**effects | {"specs": list(map(_restore_spec, specs))})
        recipe = Recipe(
            **parts["recipe"]
            | {"roles": roles, "spec": _restore_spec(spec), "effects": effects, "seconds": seconds}
        )
        fitted = FittedModel(
            **parts["fitted"] | {"recipe": recipe, "bounds": Bounds(*parts["fitted"]["bounds"])}
        )
        source = fitted.source.with_known_matrices(matrices.get)
        concerns = [Concern(_WARNINGS[kind], text) for kind, text in parts["record"]["concerns"]]
        record = FitStatistics(**parts["record"] | {"concerns": concerns})
        fitted = dataclasses.replace(fitted, source=source)
        return FitContents(record, fitted, None), parts["derived"]
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, SyntaxError, FormulaicError) as error:
        raise InputError(
            f"{path} is damaged ({error!r}). Restore it, or save the fit again."
        ) from None
