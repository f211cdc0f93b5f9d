"""The one fitting path, from a table to its results.

`analyse` reads the table into a sample. `fit_sample` builds the model with rough starting values,
maximizes its likelihood, computes the estimates' covariance, and collects what must be reported.
"""

import dataclasses
import itertools
import math
import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from qcjax.covariance.base import Covariance, Extent
from qcjax.covariance.many_effects import ManyEffects
from qcjax.covariance.random_effects import RandomEffects
from qcjax.covariance.unstructured import VISIT
from qcjax.design.across_processes import all_or_none, common_extent
from qcjax.design.aliasing import aliasing_messages
from qcjax.design.categories import empty_messages
from qcjax.design.covariance_inputs import over_visits
from qcjax.design.reading import read_sample
from qcjax.design.responses import shaped
from qcjax.design.sample import LongSample, Part, Roles, Sample
from qcjax.distribution.quadrature import check_nodes
from qcjax.errors import FitWarning, InputError, unknown
from qcjax.estimation.clusters import factor_facts, possible_cov_type
from qcjax.estimation.concerns import (
    Concern,
    find_concerns,
    point_concerns,
    quadrature_concerns,
    sampling_concerns,
    sparse_concerns,
    zero_concerns,
)
from qcjax.estimation.copula_checks import check_scores, hold_extremes
from qcjax.estimation.decay_start import rough_decay
from qcjax.estimation.dispersion_limits import find_limits
from qcjax.estimation.fit_facts import FitStatistics
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.information import along_any_ridge
from qcjax.estimation.linear_terms import Layout, coefficient_names, layout_of, zero_runs
from qcjax.estimation.many_effects import maximize_many_effects
from qcjax.estimation.objectives import SampleData, objective_of
from qcjax.estimation.reml import RemlMaximum, by_reml, check_reml, check_size
from qcjax.estimation.separation import separating_terms
from qcjax.estimation.sparse_terms import sparse_terms
from qcjax.estimation.standard_errors import COV_TYPES, Estimates, estimate, small_sample_factor
from qcjax.estimation.stepped_time import allow_negative_rho, on_the_calendar
from qcjax.families.base import Family, response_strips
from qcjax.likelihood.model import Model
from qcjax.runtime.devices import ALONE, Site, Team, find_devices
from qcjax.runtime.settings import working
from qcjax.solvers.maximize import maximize
from qcjax.solvers.search import SOLVERS, Optimum
from qcjax.solvers.start import rough_fit
from qcjax.tables.frames import cell_text


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `fit` that say how to estimate, and not what the model is."""

    ridge: float = 0.0
    solver: str = "newton"
    cov_type: str = "robust"
    device: Any = None
    distributed: bool = False
    nodes: int | None = None
    reml: bool = False

    def check(self, covariance: Covariance) -> None:
        """Raise an error if an option is invalid, or cannot be used with this covariance."""
        if self.solver not in SOLVERS:
            raise unknown("solver", self.solver, SOLVERS)
        if self.cov_type not in COV_TYPES:
            raise unknown("cov_type", self.cov_type, COV_TYPES)
        if not (isinstance(self.ridge, Real) and 0 <= self.ridge < math.inf):
            raise InputError(f"ridge is {self.ridge!r}. Give a finite number, 0 or more.")
        if self.ridge and covariance.has_exact_margins:
            raise InputError(
                f"ridge={self.ridge:g} keeps a quasi-copula's Gamma finite. The Gaussian copula "
                "has no Gamma, and its correlations are bounded already. Leave the ridge out."
            )
        if self.ridge and covariance.domains() and not covariance.scale_labels():
            raise InputError(
                f"The ridge acts on scale parameters, and {type(covariance).__name__} has none. "
                "Declare one with parameter('scale'), or leave the ridge out."
            )
        if self.distributed and self.solver == "lbfgs":
            raise InputError("L-BFGS runs within one process. Use the solver 'newton' or 'block'.")

    def check_for_many_effects(self) -> None:
        """Raise an error for an option that serves only the quadrature over one factor."""
        many = "several factors, several responses, `groups` of its own or more than three effects"
        if self.nodes is not None:
            raise InputError(
                f"nodes={self.nodes!r} sets the quadrature over one factor's effects. A model with "
                f"{many} is integrated by sampling, and chooses its own points. Leave `nodes` out."
            )
        if self.solver != "newton":
            raise InputError(
                f"A model with {many} has a search of its own, so solver={self.solver!r} cannot "
                "be used. Leave `solver` out."
            )
        if self.distributed:
            raise InputError(
                f"A model with {many} is fitted within one process, since its rows share effects. "
                "Leave out `distributed`, and give one process the whole table."
            )

    def site(self) -> Site:
        """The devices and the processes on which the fit runs."""
        return Site(find_devices(self.device), Team.of_all() if self.distributed else ALONE)


class FitContents(NamedTuple):
    """All that a fit holds: what it reports, the model to predict from, and its data."""

    record: FitStatistics
    fitted: FittedModel
    #: None once the fit has been saved and loaded.
    sample: Sample | None


def _rough_estimates(
    family: Family, parts: list[Part], orthonormal: bool, team: Team
) -> tuple[Family, Float[np.ndarray, "traits terms"]]:
    """The family with rough values of its parameters, and rough coefficients for each response."""
    roughs = [rough_fit(*part, orthonormal) for part in parts]
    values = [team.mean(item.value) for rough in roughs for item in rough.family.declared()]
    coefficients = team.mean(np.stack([rough.coefficients for rough in roughs]))
    return family.with_values([np.asarray(value) for value in values]), coefficients


def _log_constant(sample: Sample, parts: list[Part], team: Team) -> float:
    """The terms of the loglikelihood that hold no parameter, which the search leaves out."""

    def of_response(part: Part, y: Float[np.ndarray, "rows"]) -> float:
        weights = None if sample.weights is None else sample.weights[~np.isnan(y)]
        total = 0.0
        for run in response_strips(part.family, part.y.size):
            terms = part.family.log_constant(part.y[run])
            total += float(np.sum(terms if weights is None else terms * weights[run]))
        return total

    return team.total(sum(map(of_response, parts, sample.y)))


def _with_unit_weights(sample: Sample, team: Team) -> tuple[Sample, float]:
    """The sample with its weights scaled to a mean of 1 over the groups, and their mean before.

    The search's tolerances take a group to count about once.
    """
    if sample.weights is None:
        return sample, 1.0
    numbers = sample.unit_numbers()[: sample.weights.size]
    means = np.bincount(numbers, sample.weights) / np.bincount(numbers)
    total, count = team.total([means.sum(), means.size])
    return dataclasses.replace(sample, weights=sample.weights * (count / total)), total / count


def _with_row_per_time(covariance: Covariance, sample: Sample) -> Covariance:
    """Give an unstructured Gamma one labelled row for each distinct time. Others are unchanged."""
    if not (covariance.has_row_per_time and isinstance(sample, LongSample)):
        return covariance
    name = sample.recipe.roles.time
    _, first = np.unique(sample.features.by_row[VISIT], return_index=True)
    times = sample.table.filter(regex=f"(?i)^{re.escape(str(name))}$").iloc[sample.rows[first], 0]
    labels = [cell_text(time).removesuffix(" 00:00:00") for time in times]
    return over_visits(covariance, labels, name)


def _starting_model(
    sample: Sample,
    family: Family,
    source: Covariance,
    extent: Extent,
    n_coefficients: int,
    options: Options,
) -> Model:
    """The model to fit, with the covariance's usual starting shape and random effects of size 0."""
    # A long table's sample holds each group's part of a user's matrices, so the model need not.
    in_sample = isinstance(sample, LongSample)
    covariance = source.with_known_matrices(lambda *_: None) if in_sample else source
    ridge = options.ridge if covariance.domains() else 0.0
    model = Model.of(family, covariance.starts(extent)[0], n_coefficients, ridge)
    model = dataclasses.replace(model, zeros=zero_runs(family, sample.recipe))
    if not (effects := sample.recipe.effects):
        return model
    if options.nodes is not None:
        check_nodes(options.nodes, len(effects.names))
    own = effects.names, effects.blocks, effects.transform
    if sample.factors is None:
        random = RandomEffects.absent(*own)
    else:
        random = ManyEffects(*own, effects.factors, effects.responses, sample.factors.names)
    # While the effects have size 0, as in the GLM start, one node is exact.
    return dataclasses.replace(model, random=random).with_nodes(1)


class _Maximum(NamedTuple):
    """A maximized likelihood, with what was learned about the sample on the way."""

    optimum: Optimum
    #: The rows of each response.
    parts: list[Part]
    extent: Extent
    #: The number of groups, over all processes.
    groups: int
    reml: RemlMaximum | None = None


def _maximize_sample(
    sample: Sample, family: Family, source: Covariance, options: Options, site: Site
) -> _Maximum:
    team = site.team
    parts = list(sample.parts(family))
    # The basis is orthonormal over all rows, but not over one trait's or one process's share.
    orthonormal = sample.complete and team.size == 1
    family, coefficients = _rough_estimates(family, parts, orthonormal, team)
    extent = common_extent(sample.extent(), team)
    if source.alternates and isinstance(sample, LongSample):
        decay = rough_decay(parts[0], coefficients[0], sample.grouping, team)
        extent = dataclasses.replace(extent, decay=decay)
    model = _starting_model(sample, family, source, extent, coefficients.size, options)
    if options.reml:
        check_size(model)

    data = SampleData(sample, parts, coefficients, site, int(team.total(sample.sizes.size)))
    if sample.factors is None:
        objective, aliased = objective_of(model, sample, site), sample.recipe.dropped()
        optimum = maximize(
            objective, extent, coefficients.ravel(), data, options.solver, aliased, options.nodes
        )
    else:
        objective, optimum = maximize_many_effects(model, data, extent)
    if options.reml:
        optimum, reml = by_reml(objective, optimum, data, extent)
        return _Maximum(optimum, parts, extent, objective.groups, reml)
    return _Maximum(along_any_ridge(objective, optimum), parts, extent, objective.groups)


def _concerns(
    sample: Sample,
    maximum: _Maximum,
    layout: Layout,
    estimates: Estimates,
    inverse_information: Float[np.ndarray, "coordinates coordinates"],
    options: Options,
    team: Team,
) -> list[Concern]:
    """Every warning about the fit, in the order in which they are issued."""
    optimum, parts, groups = maximum.optimum, maximum.parts, maximum.groups
    recipe, terms = sample.recipe, len(sample.basis)
    names = coefficient_names(recipe)
    separating = separating_terms(optimum.separating, parts, recipe, names)
    sparse = []
    if options.cov_type == "robust" and groups > terms and optimum.converged:
        marked = itertools.compress(names, sparse_terms(sample, parts, groups, team))
        # An ordinal response's intercept is reported as a cut, and so is not in the layout.
        sparse = [name for name in marked if name in layout.names]
    return [
        *(Concern(FitWarning, text) for text in aliasing_messages(recipe)),
        *(Concern(FitWarning, text) for text in empty_messages(recipe.categories)),
        *(maximum.reml.concerns if maximum.reml else ()),
        *zero_concerns(optimum, inverse_information),
        *quadrature_concerns(optimum, options.nodes),
        *point_concerns(optimum, groups),
        *sampling_concerns(optimum, sum(part.y.size for part in parts)),
        *find_concerns(optimum, estimates, separating, groups, terms, options.cov_type),
        *sparse_concerns(sparse, sample.weights is not None),
    ]


class _Counts(NamedTuple):
    """The size of a sample, over all processes."""

    rows: int
    dropped: int
    group_sizes: Int[np.ndarray, "groups"]
    #: The number of missing values in each column that has any.
    lacking: dict[str, int]


def _count(sample: Sample, team: Team) -> _Counts:
    rows, dropped = team.total([len(sample.rows), len(sample.table) - len(sample.rows)])
    missing = team.total(list(sample.lacking.values()))
    lacking = {name: int(n) for name, n in zip(sample.lacking, missing, strict=True) if n}
    return _Counts(int(rows), int(dropped), team.join(sample.unit_sizes), lacking)


def fit_sample(
    sample: Sample, family: Family, source: Covariance, options: Options, site: Site
) -> FitContents:
    """Fit a sample that has been read. `source` is the covariance as the user gave it."""
    team = site.team
    sample, mean_weight = _with_unit_weights(sample, team)
    maximum = _maximize_sample(sample, family, source, options, site)
    optimum, model = maximum.optimum, maximum.optimum.model

    counts = _count(sample, team)
    layout = layout_of(model, sample.recipe)
    factor = small_sample_factor(maximum.groups, counts.rows, len(sample.basis))
    limits = find_limits(optimum, sample, team)
    for_errors, concerns = hold_extremes(optimum, int(maximum.extent.largest_group))
    estimates, uncertainty = estimate(
        for_errors, maximum.extent, layout, maximum.groups, factor, limits
    )
    concerns += _concerns(sample, maximum, layout, estimates, uncertainty["model"], options, team)

    constant = _log_constant(sample, maximum.parts, team)
    loglik = mean_weight * float(optimum.evaluation.loglik + constant)
    penalized = mean_weight * float(optimum.evaluation.value + constant)
    ridge = 0.0 if model.ridge is None else float(model.ridge)
    n_aliased = int(sample.recipe.dropped().sum())
    record = FitStatistics(
        formula=sample.recipe.roles.formula,
        estimates=estimates,
        n_coefficients=layout.n_coefficients,
        n_parameters=model.c_index + model.covariance.n_estimated() - n_aliased,
        cov_type=options.cov_type,
        solver=options.solver,
        ridge=ridge,
        loglik=loglik,
        objective=penalized if ridge else loglik,
        nobs=counts.rows,
        n_groups=maximum.groups,
        n_dropped=counts.dropped,
        size_range=(int(counts.group_sizes.min()), int(counts.group_sizes.max())),
        lacking=counts.lacking,
        converged=optimum.converged,
        evaluations=optimum.evaluations,
        maxima=1 + len(optimum.other_maxima),
        concerns=concerns + [Concern(FitWarning, text) for text in limits.messages],
        processes=team.size,
        loglik_error=mean_weight * float(optimum.error),
        loglik_nodes=optimum.nodes,
        factors=factor_facts(sample, optimum.approximate),
    )
    fitted = FittedModel(
        recipe=sample.recipe,
        model=optimum.model,
        source=source,
        x=optimum.x,
        bounds=optimum.bounds,
        uncertainty=uncertainty[options.cov_type],
        rivals=optimum.other_maxima,
        typical_size=int(np.argmax(np.bincount(counts.group_sizes))),
        reml=maximum.reml and maximum.reml.facts(uncertainty["model"], record.cov_type),
    )
    return FitContents(record, fitted, sample)


def analyse(
    data: Any, roles: Roles, family: Family, covariance: Covariance, options: Options
) -> FitContents:
    """Read a table and fit it. Its warnings are returned among the contents, and not issued."""
    options.check(covariance)
    check_reml(options.reml, roles, family, covariance)
    if roles.weights is not None and options.cov_type == "model":
        raise InputError("Sampling weights need sandwich standard errors. Leave out cov_type.")
    site = options.site()
    with working(site):
        sample = read_sample(data, roles, family, covariance, site.team)
        if sample.factors is not None:
            options.check_for_many_effects()
            cov_type = possible_cov_type(sample, options.cov_type)
            options = dataclasses.replace(options, cov_type=cov_type)
        family = shaped(family, sample.recipe)
        with all_or_none(site.team):
            check_scores(sample, family, covariance)
        covariance = _with_row_per_time(covariance, sample)

        def fit(rows: Any) -> Any:
            return fit_sample(rows, family, covariance, options, site)

        # AR(1) and the Markov form may do better to count time in steps; see stepped_time.py.
        if covariance.alternates and roles.time is not None:
            return FitContents(*allow_negative_rho(fit(sample), fit, site.team))
        if covariance.uses_gaps and roles.time and isinstance(sample, LongSample):
            return fit(on_the_calendar(sample, site.team))
        return fit(sample)
