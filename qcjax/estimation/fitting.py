"""The one fitting path, from a sample to its results."""

import dataclasses
import itertools
import math
import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from qcjax.covariance.base import Covariance
from qcjax.covariance.random_effects import RandomEffects
from qcjax.covariance.unstructured import VISIT
from qcjax.design.across_processes import common_extent
from qcjax.design.aliasing import aliasing_messages
from qcjax.design.categories import empty_messages
from qcjax.design.covariance_inputs import over_visits
from qcjax.design.reading import read_sample
from qcjax.design.responses import shaped
from qcjax.design.sample import LongSample, Part, Roles, Sample
from qcjax.distribution.quadrature import check_nodes
from qcjax.errors import FitWarning, InputError, unknown
from qcjax.estimation.concerns import (
    Concern,
    find_concerns,
    quadrature_concerns,
    thin_concerns,
    zero_concerns,
)
from qcjax.estimation.decay_start import rough_decay
from qcjax.estimation.fit_facts import FitStatistics
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.information import along_any_ridge
from qcjax.estimation.linear_terms import coefficient_names, layout_of, zero_runs
from qcjax.estimation.objectives import SampleGuide, objective_of
from qcjax.estimation.separation import escaping_terms
from qcjax.estimation.standard_errors import COV_TYPES, estimate, small_sample_factor
from qcjax.estimation.stepped_time import allow_negative_rho, on_the_calendar
from qcjax.estimation.thin_terms import thin_terms
from qcjax.families.base import Family, response_strips
from qcjax.likelihood.model import Model
from qcjax.runtime.devices import ALONE, Site, Team, find_devices
from qcjax.runtime.settings import working
from qcjax.solvers.search import SOLVERS, maximize
from qcjax.solvers.start import rough_fit
from qcjax.tables.frames import cell_text


@dataclasses.dataclass(frozen=True)
class Options:
    ridge: float = 0.0
    solver: str = "newton"
    cov_type: str = "robust"
    device: Any = None
    distributed: bool = False
    nodes: int | None = None

    def check(self, covariance: Covariance) -> None:
        if self.solver not in SOLVERS:
            raise unknown("solver", self.solver, SOLVERS)
        if self.cov_type not in COV_TYPES:
            raise unknown("cov_type", self.cov_type, COV_TYPES)
        if not (isinstance(self.ridge, Real) and 0 <= self.ridge < math.inf):
            raise InputError(f"ridge is {self.ridge!r}. Give a finite number, 0 or more.")
        if self.ridge and covariance.domains() and not covariance.scale_labels():
            raise InputError(
                f"The ridge acts on scale parameters, and {type(covariance).__name__} has none. "
                "Declare one with parameter('scale'), or leave the ridge out."
            )
        if self.distributed and self.solver == "lbfgs":
            raise InputError("L-BFGS runs within one process. Use the solver 'newton' or 'block'.")

    def site(self) -> Site:
        return Site(find_devices(self.device), Team.of_all() if self.distributed else ALONE)


class FitContents(NamedTuple):
    record: FitStatistics
    fitted: FittedModel
    #: None once the fit has been saved and loaded.
    sample: Sample | None


def _begin(
    family: Family, parts: list[Part], orthonormal: bool, team: Team
) -> tuple[Family, np.ndarray]:
    """Rough nuisance parameters, and rough coefficients for each response."""
    roughs = [rough_fit(*part, orthonormal) for part in parts]
    values = [team.mean(item.value) for rough in roughs for item in rough.family.declared()]
    coefficients = team.mean(np.stack([rough.coefficients for rough in roughs]))
    return family.with_values([np.asarray(value) for value in values]), coefficients


def _log_constant(part: Part, weights: np.ndarray | None) -> float:
    runs = response_strips(part.family, part.y.size)
    return sum(
        float(
            np.sum(part.family.log_constant(part.y[run]) * (1 if weights is None else weights[run]))
        )
        for run in runs
    )


def _unit_weights(sample: Sample, team: Team) -> tuple[Sample, float]:
    """With weights of mean 1 over the groups, and the mean that they had."""
    if sample.weights is None:
        return sample, 1.0
    numbers = sample.group_numbers()[: sample.weights.size]
    means = np.bincount(numbers, sample.weights) / np.bincount(numbers)
    total, count = team.total([means.sum(), means.size])
    return dataclasses.replace(sample, weights=sample.weights * (count / total)), total / count


def _sized(covariance: Covariance, sample: Sample) -> Covariance:
    if not (covariance.has_row_per_time and isinstance(sample, LongSample)):
        return covariance
    name, first = sample.recipe.roles.time, np.unique(sample.features.by_row[VISIT], True)[1]
    times = sample.table.filter(regex=f"(?i)^{re.escape(str(name))}$").iloc[sample.rows[first], 0]
    labels = [cell_text(time).removesuffix(" 00:00:00") for time in times]
    return over_visits(covariance, labels, name)


def fit_sample(
    sample: Sample, family: Family, source: Covariance, options: Options, site: Site
) -> FitContents:
    (sample, unit), team = _unit_weights(sample, site.team), site.team
    parts, names = list(sample.parts(family)), coefficient_names(sample.recipe)
    family, coefficients = _begin(family, parts, sample.complete and team.size == 1, team)
    extent = common_extent(sample.extent(), team)
    if source.alternates and isinstance(sample, LongSample):
        decay = rough_decay(parts[0], coefficients[0], sample.grouping, team)
        extent = dataclasses.replace(extent, decay=decay)
    # A long table's sample holds each group's part of a user's matrices, so the model need not.
    in_sample = isinstance(sample, LongSample)
    covariance = source.with_known_matrices(lambda *_: None) if in_sample else source
    ridge = options.ridge if covariance.domains() else 0.0
    model = Model.of(family, covariance.starts(extent)[0], coefficients.size, ridge)
    model = dataclasses.replace(model, zeros=zero_runs(family, sample.recipe))

    if effects := sample.recipe.effects:
        if options.nodes is not None:
            check_nodes(options.nodes, len(effects.names))
        random = RandomEffects.absent(effects.names, effects.blocks, effects.transform)
        model = dataclasses.replace(model, random=random).with_nodes(1)

    objective = objective_of(model, sample, site)
    aliased = sample.recipe.dropped()
    guide = SampleGuide(sample, parts, coefficients, site, objective.groups)
    optimum = maximize(
        objective, extent, coefficients.ravel(), guide, options.solver, aliased, options.nodes
    )
    optimum = along_any_ridge(objective, optimum)
    rows, dropped = map(int, team.total([len(sample.rows), len(sample.table) - len(sample.rows)]))
    groups, terms, sizes = objective.groups, len(sample.basis), team.join(sample.sizes)
    layout = layout_of(model, sample.recipe)
    factor = small_sample_factor(groups, rows, terms)
    estimates, uncertainty = estimate(optimum, extent, layout, groups, factor)
    escaping = escaping_terms(optimum.escapes, parts, sample.recipe, names)
    thin = []
    if options.cov_type == "robust" and groups > terms and optimum.converged:
        marked = itertools.compress(names, thin_terms(sample, parts, groups, team))
        thin = [name for name in marked if name in layout.names]
    weights = [None if sample.weights is None else sample.weights[~np.isnan(y)] for y in sample.y]
    constant = team.total(sum(map(_log_constant, parts, weights)))
    loglik = unit * float(optimum.evaluation.loglik + constant)
    counts = team.total(list(sample.lacking.values()))
    record = FitStatistics(
        formula=sample.recipe.roles.formula,
        estimates=estimates,
        n_coefficients=layout.n_coefficients,
        n_parameters=model.c_index + model.covariance.n_estimated() - int(aliased.sum()),
        cov_type=options.cov_type,
        solver=options.solver,
        ridge=float(ridge),
        loglik=loglik,
        objective=unit * float(optimum.evaluation.value + constant) if ridge else loglik,
        nobs=rows,
        n_groups=groups,
        n_dropped=dropped,
        size_range=(int(sizes.min()), int(sizes.max())),
        lacking={name: int(n) for name, n in zip(sample.lacking, counts, strict=True) if n},
        converged=optimum.converged,
        evaluations=optimum.evaluations,
        maxima=1 + len(optimum.rivals),
        concerns=[
            *(Concern(FitWarning, text) for text in aliasing_messages(sample.recipe)),
            *(Concern(FitWarning, text) for text in empty_messages(sample.recipe.categories)),
            *zero_concerns(optimum, uncertainty["model"]),
            *quadrature_concerns(optimum, options.nodes),
            *find_concerns(optimum, estimates, escaping, groups, terms, options.cov_type),
            *thin_concerns(thin, sample.weights is not None),
        ],
        processes=team.size,
        loglik_error=float(optimum.error),
    )
    fitted = FittedModel(
        recipe=sample.recipe,
        model=optimum.model,
        source=source,
        x=optimum.x,
        bounds=optimum.bounds,
        uncertainty=uncertainty[options.cov_type],
        rivals=optimum.rivals,
        typical_size=int(np.argmax(np.bincount(sizes))),
    )
    return FitContents(record, fitted, sample)


def analyse(
    data: Any, roles: Roles, family: Family, covariance: Covariance, options: Options
) -> FitContents:
    options.check(covariance)
    if roles.weights is not None and options.cov_type == "model":
        raise InputError("Sampling weights need sandwich standard errors. Leave out cov_type.")
    site = options.site()
    with working(site):
        sample = read_sample(data, roles, family, covariance, site.team)
        family, covariance = shaped(family, sample.recipe), _sized(covariance, sample)

        def fit(rows: Any) -> Any:
            return fit_sample(rows, family, covariance, options, site)

        if covariance.alternates and roles.time is not None:
            return FitContents(*allow_negative_rho(fit(sample), fit, site.team))
        if covariance.uses_gaps and roles.time and isinstance(sample, LongSample):
            return fit(on_the_calendar(sample, site.team))
        return fit(sample)
