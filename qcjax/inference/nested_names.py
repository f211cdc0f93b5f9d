"""Nesting as far as names can tell it, for two saved fits, which hold no rows to compare."""

from qcjax.covariance.base import Covariance
from qcjax.covariance.components import VarianceComponents
from qcjax.design.terms.formulas import split
from qcjax.estimation.fitting import FitContents


def _components(covariance: Covariance) -> set[str] | None:
    if isinstance(covariance, VarianceComponents):
        return {part.label for part in covariance.components}
    return {"independent": set(), "random_intercept": {"intercept"}}.get(covariance.name)


def covariance_edges(small: FitContents, large: FitContents) -> int | None:
    """How many restrictions lie on a boundary, where 2 means several; None if not nested."""
    inner, outer = small.fitted.source, large.fitted.source
    few, many = _components(inner), _components(outer)
    extra = len(outer.domains()) - len(inner.domains())
    if few is not None and many is not None:
        return len(many - few) if few <= many else None
    if few == set():
        return (
            1 if outer.name == "markov" and large.fitted.model.covariance.n_estimated() == 1 else 2
        )
    if inner.name == "markov" != outer.name:
        return None
    if inner.name == outer.name == "markov":
        decays = (
            large.fitted.model.covariance.n_estimated()
            - small.fitted.model.covariance.n_estimated()
        )
        return decays if decays >= 0 else None
    if type(inner) is type(outer) and not extra:
        return (
            0
            if small.fitted.recipe.roles.time == large.fitted.recipe.roles.time
            or outer.name != "ar1"
            else None
        )
    if outer.name in ("ar1", "cs") and few in ({"intercept"}, {"identity"}):
        return int(few == {"intercept"} or large.fitted.bounds.lower[-1] == 0)
    if outer.name == "unstructured" and extra > 0:
        rank, size = (
            getattr(inner, "rank", 1 if few == {"intercept"} else None),
            len(getattr(outer, "traits", ())),
        )
        if getattr(outer, "rank", size) == size or rank is not None:
            return 0 if rank is None else 2
    return None


def effects_edges(small: FitContents, large: FitContents) -> int | None:
    """How many more effects the larger has, each with an SD on its boundary; None if not nested."""
    few, many = (
        set()
        if (random := fit.fitted.model.random) is None
        else {frozenset(random.names[k] for k in pair) for pair in random.pairs().values()}
        for fit in (small, large)
    )
    return sum(len(names) == 1 for names in many - few) if few <= many else None


def predictor_edges(small: FitContents, large: FitContents) -> dict[str, int | None]:
    inner, outer = small.fitted.recipe, large.fitted.recipe
    terms = set(inner.terms) <= set(outer.terms) and inner.roles.offsets == outer.roles.offsets
    # A formula's offset() is not among its terms.
    terms &= _offsets(inner.roles.formula) == _offsets(outer.roles.formula)
    zeros = all(
        name in outer.seconds and set(own.names) <= set(outer.seconds[name].names)
        for name, own in inner.seconds.items()
    )
    added = sum(len(own.names) for name, own in outer.seconds.items() if name not in inner.seconds)
    return {
        "terms or offset": 0 if terms and inner.responses == outer.responses else None,
        "trials": 0 if inner.roles.trials == outer.roles.trials else None,
        "terms for zeros": added if zeros else None,
    }


def _offsets(formula: str) -> set[str]:
    return {term for term in map(str, split(formula, ("(dot)",))[1]) if term.startswith("offset(")}
