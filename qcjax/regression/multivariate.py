"""Fitting several traits of mixed types, from a table with a row for each subject."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from qcjax.covariance import COVARIANCES, CovarianceSpec, make_covariance
from qcjax.covariance.base import Covariance
from qcjax.covariance.copula_names import as_copula
from qcjax.covariance.unstructured import Unstructured
from qcjax.design.covariance_inputs import check_for_traits
from qcjax.design.responses import family_name
from qcjax.design.sample import Roles, Sample
from qcjax.design.terms import formulas
from qcjax.design.terms.random_terms import random_terms
from qcjax.distribution.score_limits import check_tails
from qcjax.errors import InputError, listing, unknown
from qcjax.estimation.concerns import warn
from qcjax.estimation.fitting import Options, analyse
from qcjax.estimation.linear_terms import coefficient_names
from qcjax.estimation.standard_errors import CovType
from qcjax.families import make_family
from qcjax.families.base import Family
from qcjax.families.mixed import Mixed
from qcjax.inference.correlation_checks import traits_out_of_reach
from qcjax.inference.implied_moments import Implied, trait_correlation
from qcjax.inference.own_families import with_families_checked
from qcjax.regression import copula_choice
from qcjax.regression.factor_summary import factor_lines, factor_notes
from qcjax.regression.fit_actions import FitMethods
from qcjax.regression.idle_options import idle, warn_if_idle
from qcjax.tables.frames import as_frame

#: The most traits for an unstructured Gamma, whose parameters grow as their square.
MOST_UNSTRUCTURED = 50


class _Unstated(str):
    """An argument's default, which can be told from the same text that a caller gave."""


#: The default `covariance`. With random terms it means independence instead.
DEFAULT_COVARIANCE = _Unstated(Unstructured.name)


class MultivariateFit(FitMethods):
    """A joint fit of several traits, as `fit_multivariate` returns it.

    It has the properties and methods of a `Fit`. A parameter's name includes its trait, and
    predictions have a column for each trait.

    Examples:
        >>> import qcjax as qc
        >>> later = qc.datasets.nhefs().query("year == 1982")
        >>> fit = qc.fit_multivariate("smoke + price ~ age", later)
        >>> fit.traits
        ['smoke', 'price']
        >>> fit.params.index[:4].tolist()
        ['smoke:Intercept', 'smoke:age', 'price:Intercept', 'price:age']
        >>> fit.implied_correlation.shape
        (2, 2)
    """

    @property
    def traits(self) -> list[str]:
        """The names of the traits, in the formula's order."""
        return list(self._fitted.recipe.responses)

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients of the base means, as a table of shape (terms, traits).

        An ordinal trait has cuts in place of an intercept, so its `Intercept` is NaN.
        """
        terms = self._fitted.recipe.terms
        values = self.params.reindex(coefficient_names(self._fitted.recipe)).to_numpy()
        return pd.DataFrame(values.reshape(len(self.traits), -1).T, terms, self.traits)

    @property
    def implied_correlation(self) -> pd.DataFrame:
        """The correlations that the fit implies for the traits, as a table (traits, traits).

        Each is the exact correlation given a subject's covariates, averaged over the subjects. With
        random terms it is that of one row's traits, through their effects and any Gamma together.
        """
        return pd.DataFrame(self._correlation, self.traits, self.traits, copy=True)

    def _summarize_correlation(self, cells: Implied | None) -> Float[np.ndarray, "traits traits"]:
        if cells is None or (sample := self._analysis.sample) is None:
            return np.where(np.eye(len(self.traits)), 1, np.nan)
        values = trait_correlation(cells, self._fitted, sample).to_numpy()
        if self._fitted.model.covariance.domains():
            self._derived["advice"] = traits_out_of_reach(cells, self._fitted, sample, values)
        return values

    def _zero_correlation(self, sample: Sample) -> Float[np.ndarray, "traits traits"]:
        identity = np.eye(len(self.traits))
        if sample.estimable is None:
            return identity
        share_a_subject = sample.estimable @ sample.estimable.T
        return np.where(share_a_subject | (identity == 1), identity, np.nan)

    def _describe(self) -> tuple[str, list[tuple[str, str]], list[str]]:
        members, many = self._fitted.model.family.per_response(), self._record.factors is not None
        facts = [
            *(
                ("Trait", f"{name}: {family_name(m)}, {m.link}")
                for name, m in zip(self.traits, members, strict=True)
            ),
            *self._dependence_facts,
            ("Rows used" if many else "Subjects", f"{self.nobs}"),
            ("Rows dropped", f"{self.n_dropped}"),
        ]
        pairs = zip(*np.triu_indices(len(self.traits), 1), strict=True)
        shown = (
            f"{self.traits[j]} and {self.traits[k]} {self._correlation[j, k]:.3f}" for j, k in pairs
        )
        notes = [f"Implied correlation of the traits, given the covariates: {'; '.join(shown)}."]
        notes += self._derived.get("advice", [])
        if any(self._record.lacking.get(name) for name in self.traits):
            kept = "Rows that" if many else "Subjects who"
            notes.append(f"{kept} lack some traits are kept: those are integrated out.")
        if many:
            facts += factor_lines(self._record, None)
            return "Multivariate mixed model fit", facts, [*notes, *factor_notes(self._record)]
        exact = self._fitted.model.covariance.has_exact_margins
        return f"Multivariate {'Gaussian copula' if exact else 'quasi-copula'} fit", facts, notes


def _per_trait(given: Any, traits: list[str], what: str) -> tuple[Any, ...]:
    """An argument's value for each trait, from one value, a list, or a dict by trait."""
    if isinstance(given, Mapping):
        for name in given:
            if name not in traits:
                raise unknown(f"trait in {what}", name, traits)
        return tuple(given.get(name) for name in traits)
    if not isinstance(given, list | tuple):
        return (given,) * len(traits)
    if len(given) != len(traits):
        raise InputError(
            f"{what} has {len(given)} entries. Give one for each of {listing(traits)}."
        )
    return tuple(given)


def _trait_covariance(
    covariance: CovarianceSpec, rank: int | None, traits: list[str]
) -> Covariance:
    """The structure that the arguments `covariance` and `rank` describe, sized for these traits."""
    by_name = isinstance(covariance, str)
    names = ["unstructured", *COVARIANCES]
    if by_name and covariance not in names:
        raise unknown("covariance", covariance, names)
    structure = make_covariance(covariance)
    if given := as_copula(structure):
        correlation, own_rank = copula_choice.form_of(given)
        if rank not in (None, own_rank):
            idle(f"rank={rank}", "the GaussianCopula that was given has its own form")
        return copula_choice.for_traits(correlation, own_rank, traits)
    if not structure.has_row_per_time:
        if rank is not None:
            raise InputError(
                f"rank={rank} needs the unstructured covariance. Remove one of the two."
            )
        return check_for_traits(structure, len(traits))
    if not by_name:
        own_rank = cast(Unstructured, structure).rank
        if rank not in (None, own_rank):
            idle(f"rank={rank}", f"the Unstructured that was given has rank {own_rank}")
        rank = own_rank
    if len(traits) > MOST_UNSTRUCTURED:
        raise InputError(
            f"There are {len(traits)} traits, and the limit for an unstructured Gamma is "
            f"{MOST_UNSTRUCTURED}. Use fewer, or the covariance 'cs' or 'independent'."
        )
    if rank not in (None, *range(1, len(traits) + 1)):
        raise InputError(f"rank is {rank!r}. Give a whole number from 1 to {len(traits)}.")
    return Unstructured(np.eye(len(traits), int(rank or len(traits))), traits)


def specify_traits(
    formula: str,
    data: pd.DataFrame,
    families: Any,
    covariance: CovarianceSpec,
    rank: int | None,
    links: Any,
    offset: Any,
    trials: Any,
    event: Any,
    context: Mapping[str, Any] | None,
    weights: str | None,
    zero: Any,
    levels: Mapping[str, Sequence[Any]] | None,
    copula: str,
    correlation: str | None,
    dispersion: Any,
) -> tuple[Roles, Family, Covariance]:
    """The model that these arguments of `fit_multivariate` describe. `pad` passes them by name."""
    context = context or {}
    sides = formulas.parse(formula, data.columns, (), context)
    traits = [formulas.response_name(term) for term in sides.responses]
    if len(traits) < 2:
        raise InputError(
            f"The formula {formula!r} has one trait. Give several, as in 'a + b ~ x', or "
            "use qc.fit."
        )
    arguments = {
        "families": families,
        "links": links,
        "trials": trials,
        "offset": offset,
        "event": event,
        "zero": zero,
        "levels": levels,
        "dispersion": dispersion,
    }
    kinds, links, trials, offsets, events, zeros, orders, spreads = (
        _per_trait(v, traits, k) for k, v in arguments.items()
    )
    counted = [n if own is None else "cbind()" for n, own in zip(trials, sides.trials, strict=True)]
    members = tuple(
        make_family(*spec)
        for spec in zip(kinds, links, counted, zeros, orders, spreads, strict=True)
    )
    roles = Roles(
        formula,
        None,
        None,
        offsets,
        trials,
        events,
        context,
        weights,
        random_terms(formula).factors,
    )
    family = Mixed(members, tuple(traits))
    # "unstructured" describes the Gaussian copula's correlations too, so it may be given with it.
    is_free = isinstance(covariance, str) and covariance == Unstructured.name
    if copula_choice.is_gaussian(copula, correlation, None if is_free else covariance):
        structure = copula_choice.for_traits(correlation, rank, traits)
    else:
        if covariance is DEFAULT_COVARIANCE and sides.effects and rank is None:
            covariance = "independent"
        structure = _trait_covariance(covariance, rank, traits)
    if structure.has_exact_margins and sides.effects:
        raise InputError(
            "The Gaussian copula takes no random terms, since its coefficients act on the mean "
            "over all subjects. Leave out `copula`. For dependence among the responses of one "
            "visit, beyond their effects, give covariance='unstructured'."
        )
    if structure.has_exact_margins:
        check_tails(family)
    return roles, family, structure


def fit_multivariate(
    formula: str,
    data: Any,
    families: str | Family | Sequence[str | Family] | Mapping[str, str | Family] = "gaussian",
    *,
    covariance: CovarianceSpec = DEFAULT_COVARIANCE,
    rank: int | None = None,
    links: Any = None,
    offset: Any = None,
    trials: Any = None,
    event: Any = None,
    ridge: float = 0.0,
    solver: str = "newton",
    cov_type: CovType = "robust",
    device: Any = None,
    distributed: bool = False,
    context: Mapping[str, Any] | None = None,
    weights: str | None = None,
    zero: Any = None,
    levels: Mapping[str, Sequence[Any]] | None = None,
    copula: str = "quasi",
    correlation: str | None = None,
    dispersion: Any = None,
    reml: bool = False,
) -> MultivariateFit:
    """Fit several traits jointly, each with its own family and coefficients.

    The arguments `families`, `links`, `offset`, `trials`, `event`, `zero` and `dispersion` each
    take one value for all traits, a list in the formula's order, or a dict by trait. Except for a
    family, None or a trait left out of the dict means the default.

    Args:
        formula: such as `"bmi + smoker ~ age + sex"`, with the traits on the left. For traits
            that were measured repeatedly, add random terms, as in `"a + b ~ t + (1 | id)"`. Each
            trait gets its own effects, which `|` correlates across the traits and `||` does not.
        data: a pandas or Polars DataFrame with a row for each subject, or with random terms for
            each visit. A missing trait is integrated out. A row is dropped only if it lacks a
            covariate or every trait.
        families: names, such as `"bernoulli"`, or `Family` objects.
        covariance: the structure of Gamma: `"unstructured"`, or one that `fit` takes, provided that
            it needs no times or columns. The Markov form does not apply. Gamma acts among the
            traits of one row. With random terms there is none unless this or `rank` is given, so
            there `"unstructured"` must be written out.
        rank: a limit on the rank of an unstructured Gamma; or, for the Gaussian copula, a number
            of common factors.
        links: the links of families given by name, if not their defaults: names or `Link`s.
        offset: columns, or numbers, added to the linear predictors.
        trials: the trials of binomial traits: columns or numbers.
        event: which of a binary trait's two labels counts as 1.
        ridge: a penalty that keeps Gamma finite, as in `fit`.
        solver: `"newton"`, `"lbfgs"` or `"block"`.
        cov_type: `"robust"` for the sandwich, or `"model"` for the observed information.
        device: where to compute, as in `fit`.
        distributed: fit across the processes of `jax.distributed`, as in `fit`.
        context: further functions and constants that the formula may name.
        weights: a column of sampling weights.
        zero: formulas for the logit of an excess zero, such as `"~ 1"`.
        levels: by ordinal trait, its categories from the lowest up.
        copula: `"quasi"`, or `"gaussian"` for the Gaussian copula. That can give correlations of
            any strength, and its coefficients act on each trait's mean. It takes no `covariance`.
        correlation: for the Gaussian copula. That of traits is always `"unstructured"`.
        dispersion: formulas for the log of a family's spread, as in `fit`.
        reml: fit by restricted maximum likelihood, as in `fit`. Every trait must be Gaussian.

    Returns:
        A `MultivariateFit`.

    Raises:
        InputError: if the arguments or the data cannot be fitted. The message says what to change.

    Examples:
        >>> import qcjax as qc
        >>> later = qc.datasets.nhefs().query("year == 1982")
        >>> fit = qc.fit_multivariate("smoke + price ~ age", later)
        >>> fit.coef["smoke"].round(2)["age"].item()
        -0.23
    """
    table = as_frame(data)
    roles, family, structure = specify_traits(
        formula,
        table,
        families,
        covariance,
        rank,
        links,
        offset,
        trials,
        event,
        context,
        weights,
        zero,
        levels,
        copula,
        correlation,
        dispersion,
    )
    options = Options(ridge, solver, cov_type, device, distributed, reml=reml)
    analysis = analyse(table, roles, family, structure, options)
    analysis = with_families_checked(analysis, options)
    traits = analysis.fitted.recipe.responses
    kinds, orders = _per_trait(families, traits, "families"), _per_trait(levels, traits, "levels")
    warn_if_idle(analysis, options, kinds, orders)
    warn(analysis.record.concerns)
    return MultivariateFit(analysis, device=device)
