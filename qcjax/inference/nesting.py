"""Whether one fit is a special case of another, and their likelihood ratio test."""

import numpy as np
from scipy import special

from qcjax.covariance.base import Covariance
from qcjax.covariance.components import VarianceComponents
from qcjax.errors import InputError, listing
from qcjax.estimation.fitting import Analysis
from qcjax.families.mixed import members_of
from qcjax.families.zeros import base_of
from qcjax.inference.wald import Test

#: Special cases among the families, and whether each lies on the larger one's boundary.
_NESTED_FAMILIES = {
    ("poisson", "negative_binomial"): True,
    ("geometric", "negative_binomial"): False,
    ("exponential", "gamma"): False,
}


def _components(covariance: Covariance) -> set[str] | None:
    if isinstance(covariance, VarianceComponents):
        return {part.label for part in covariance.components}
    return {"independent": set(), "random_intercept": {"intercept"}}.get(covariance.name)


def _covariance_edges(small: Analysis, large: Analysis) -> int | None:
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


def _means_nested(small: Analysis, large: Analysis) -> bool:
    inner, outer = small.fitted.recipe, large.fitted.recipe
    if inner.responses != outer.responses or inner.roles.trials != outer.roles.trials:
        return False
    if (
        small.sample is None
        or large.sample is None
        or not small.sample.table.index.equals(large.sample.table.index)
    ):
        return set(inner.terms) <= set(outer.terms) and inner.roles.offsets == outer.roles.offsets
    offsets = [
        0 * fit.y[:, :] if fit.offset is None else fit.offset
        for fit in (small.sample, large.sample)
    ]
    wanted, basis = (
        np.vstack([small.sample.basis, np.nan_to_num(offsets[0] - offsets[1])]),
        large.sample.basis,
    )
    return bool(np.abs(wanted - wanted @ basis.T / basis.shape[1] @ basis).max() < 1e-6)


def _effects_edges(small: Analysis, large: Analysis) -> int | None:
    """How many more effects the larger has, each with an SD on its boundary; None if not nested."""
    few, many = (
        set()
        if (random := fit.fitted.model.random) is None
        else {frozenset(random.names[k] for k in pair) for pair in random.pairs().values()}
        for fit in (small, large)
    )
    return sum(len(names) == 1 for names in many - few) if few <= many else None


def _boundaries(small: Analysis, large: Analysis) -> int:
    edges = _covariance_edges(small, large)
    faults = {"covariance": edges is None, "terms or offset": not _means_nested(small, large)}
    added = _effects_edges(small, large)
    faults["random effects"], edges = added is None, (edges or 0) + (added or 0)
    families = (members_of(fit.fitted.model.family) for fit in (small, large))
    for name, inner, outer in zip(large.fitted.recipe.responses, *families, strict=True):
        few, many = (fit.fitted.recipe.seconds.get(name) for fit in (small, large))
        if few and not (many and set(few.names) <= set(many.names)):
            faults["terms for zeros"] = True
        edges = (edges or 0) + (min(len(many.names), 2) if many and not few else 0)
        inner, outer = base_of(inner), base_of(outer)
        nested = (
            False if type(inner) is type(outer) else _NESTED_FAMILIES.get((inner.name, outer.name))
        )
        faults["family or link"] = (
            faults.get("family or link") or nested is None or inner.link != outer.link
        )
        edges = (edges or 0) + bool(nested)
    if wrong := [part for part, fault in faults.items() if fault]:
        raise InputError(
            f"The fits are not nested: the smaller one's {listing(wrong)} is no special case of "
            "the larger one's. Use qc.compare for AIC and BIC."
        )
    return edges or 0


def likelihood_ratio_test(first: Analysis, second: Analysis) -> Test:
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
    edges, statistic = _boundaries(small, large), 2 * (large.record.loglik - small.record.loglik)
    if statistic < -1e-5 - 4 * (small.record.loglik_error + large.record.loglik_error):
        raise InputError(
            f"The larger model fits worse, by {-statistic / 2:.3g}: its search missed the best "
            "maximum. Try another solver, or use qc.compare."
        )
    statistic = statistic if statistic > 1e-8 else 0.0
    p, reference = float(special.chdtrc(df, statistic)), f"chi-square({df})"
    if edges:
        p = (p + float(special.chdtrc(df - 1, statistic) if df > 1 else statistic == 0)) / 2
        reference = f"an even mixture of chi-square({df - 1}) and {reference}, for the boundary"
        reference += "; approximate, since several restrictions lie on it" if edges > 1 else ""
    if large.fitted.covariance_name == "markov" != small.fitted.covariance_name:
        p, reference = min(2 * p, 1.0), f"{reference}; doubled, since either sign could have won"
    return Test("Likelihood ratio test", statistic, df, p, reference)
