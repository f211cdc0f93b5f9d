"""A fitted model, apart from its data, and how to evaluate functions of it over a sample.

Predictions, checks and scans are all written as *kernels*: compiled functions of the model, a point
and one chunk of padded groups. `each_chunk` and `cells` run such a kernel over a whole sample.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.covariance.base import Covariance
from qcjax.covariance.copula_names import as_copula, correlation_name
from qcjax.covariance.dependence import Bases, Dependence
from qcjax.covariance.exchangeable import Independent
from qcjax.design.reading import Needs, read_again
from qcjax.design.sample import LongSample, Recipe, Sample
from qcjax.distribution.mixtures import Mixture
from qcjax.distribution.quadrature import MOST_NODES
from qcjax.errors import FitWarning, InputError, InputWarning
from qcjax.estimation.copula_checks import check_scores
from qcjax.estimation.fit_facts import RemlFacts
from qcjax.estimation.linear_terms import Layout, layout_of
from qcjax.likelihood.model import Bounds, Chunk, Model, Parameters
from qcjax.runtime.compiled import fetch, pack
from qcjax.runtime.devices import Site, find_devices
from qcjax.runtime.padding import Block
from qcjax.solvers.start import effect_entries

# Under the inverse link, a linear predictor should be this many SDs of the random effects away
# from 0. The outermost of the nine nodes that average over them lies at 4.5.
_CLEAR_OF_POLE = 5


def mixture_of(model: Model, x: Float[Array, "coordinates"], chunk: Chunk) -> Mixture:
    """The distribution of a chunk's responses at the point `x`."""
    at = model.at(x)
    bases = Bases(chunk.bind(at.family), chunk.predictor(at.beta), chunk.slots, at.c, chunk.effects)
    return model.dependence(at).distribution(bases)


@dataclasses.dataclass(frozen=True)
class FittedModel:
    """All that is needed to predict from a fit. Its fields' names are stored in saved fits."""

    #: How the table was read, so that another is read in the same way.
    recipe: Recipe
    model: Model
    #: The covariance as the user gave it, with any matrices of theirs.
    source: Covariance
    #: The estimates, in the solver's coordinates. `parameters` has them by name.
    x: Float[np.ndarray, "coordinates"]
    bounds: Bounds
    #: The covariance of `x` under the fit's `cov_type`; 0 for coordinates on a bound.
    uncertainty: Float[np.ndarray, "coordinates coordinates"]
    #: The other, lower maxima that the search found.
    rivals: Float[np.ndarray, "maxima coordinates"]
    #: The most common size of a group.
    typical_size: int
    #: None for a fit by maximum likelihood.
    reml: RemlFacts | None = None

    @property
    def parameters(self) -> Parameters:
        """The estimates, by name."""
        return self.model.at(self.x)

    @property
    def dependence(self) -> Dependence:
        """The whole model of dependence, at the estimates."""
        return self.model.dependence(self.parameters)

    def with_parameters(self, **changes: Any) -> "FittedModel":
        """A copy at other values of some `parameters`, for computing what they would imply."""
        return dataclasses.replace(self, x=self.model.point(self.parameters._replace(**changes)))

    def without_effects(self) -> "FittedModel":
        """The model given the random effects, which a sample must then hold in its offset."""
        entries = effect_entries(self.model)
        return dataclasses.replace(
            self,
            model=dataclasses.replace(self.model, random=None, rule=None, points=None),
            x=np.delete(self.x, entries),
            bounds=Bounds(*(np.delete(side, entries) for side in self.bounds)),
        )

    @property
    def layout(self) -> Layout:
        """The names of the coefficients and cuts, and how to compute them from a point."""
        return layout_of(self.model, self.recipe)

    @property
    def covariance_name(self) -> str:
        if copula := as_copula(self.model.covariance):
            return f"Gaussian copula, {correlation_name(copula.structure)}"
        return self.model.covariance.name or type(self.model.covariance).__name__

    @property
    def is_closed_form(self) -> bool:
        """Whether it is the paper's model, whose moments and conditionals need no integral."""
        return self.dependence.points_per_row() == 1

    @property
    def has_limited_reach(self) -> bool:
        """Whether the dependence is a quasi-copula's alone, which can give only so much."""
        return self.model.random is None and not self.model.covariance.has_exact_margins

    def with_nodes(self, count: int) -> "FittedModel":
        """A copy with this many quadrature nodes for each effect, or the most that are allowed."""
        if self.model.random is None:
            return self
        count = min(count, MOST_NODES[self.model.random.dimension])
        return dataclasses.replace(self, model=self.model.with_nodes(count))

    @property
    def points(self) -> int | None:
        """How many points integrate a Gaussian copula's discrete responses; None if it has none."""
        copula = as_copula(self.model.covariance)
        integrates = copula and copula.integrated_slots(self.model.family, 1)
        return int(copula.points[0]) if copula and integrates else None

    @property
    def is_on_points(self) -> bool:
        """Whether the likelihood is a sum over fixed points, for a copula or for many effects."""
        return bool(self.points) or self.model.points is not None

    def for_refits(self, multiple: int) -> "FittedModel":
        """A copy on at most this `multiple` of the points that its second derivatives take.

        The fit holds the many points that its loglikelihood needed. Placing a maximum takes far
        fewer, and so does the difference between two nearby loglikelihoods.
        """
        if (copula := as_copula(self.model.covariance)) is None:
            return self
        most, fewest = map(int, copula.points)
        cheaper = copula.with_points(min(most, multiple * fewest))
        return dataclasses.replace(self, model=dataclasses.replace(self.model, covariance=cheaper))

    def for_margins(self) -> "FittedModel":
        """A copy that reads only as much of a table as the responses' own distributions need."""
        exact = self.source.has_exact_margins
        return dataclasses.replace(self, source=Independent()) if exact else self

    def for_averages(self) -> "FittedModel":
        """A copy with enough nodes to average over the random effects' whole distribution.

        A fit integrates over each group's posterior, which is narrow. A marginal mean integrates
        over the prior, and under a curved link that takes more nodes the larger the effects are.
        """
        members = self.model.family.per_response()
        if self.model.random is None or all(member.transform.is_power for member in members):
            return self.with_nodes(9)
        effects = self.model.effects_at(self.x)
        # The variance that the effects add to eta. With slopes it differs between rows, so it is
        # doubled to cover those with large covariates.
        variance = np.sum(effects.entries**2) * (1 if len(effects.names) == 1 else 2)
        return self.with_nodes(int(10 + 3 * variance))

    def warn_of_pole(self, sample: Sample) -> None:
        """Warn if, under the inverse link, the random effects can bring eta near 0 in some rows.

        For a normal eta, the mean of 1 / eta does not exist. Its average over quadrature nodes is
        a sound stand-in only if every node is far from 0.
        """
        model = self.model
        members = model.family.per_response()
        if model.random is None or not any(member.transform.has_pole for member in members):
            return
        assert sample.effects is not None and self.recipe.effects is not None
        factor, z = model.effects_at(self.x).factor, sample.effects
        responses = np.array(self.recipe.effects.responses or [0] * len(z))
        etas = self.parameters.beta.reshape(len(members), -1) @ sample.basis
        etas = etas if sample.offset is None else etas + sample.offset
        for j, (member, eta) in enumerate(zip(members, etas, strict=True)):
            spread = np.linalg.norm(factor[responses == j].T @ z[responses == j], axis=0)
            near = np.abs(eta) < _CLEAR_OF_POLE * spread
            if not (member.transform.has_pole and near.any()):
                continue
            message = (
                f"In {near.sum()} of {near.size} rows the random effects can take the linear "
                f"predictor to 0, where the {member.link} link's mean is infinite. Their "
                "predicted means, marginal effects and implied moments are unreliable, though the "
                "estimates are not affected. Fit with link='log' for those."
            )
            warnings.warn(message, FitWarning, stacklevel=5)

    def read(self, data: Any, needs: Needs, **roles: Any) -> Sample:
        """Read another table as the fitted one was read. `roles` replace those of the fit."""
        return read_again(data, self.recipe, self.model.family, self.source, needs, **roles)

    def check_admits(self, sample: Sample) -> None:
        """Raise an error if the estimates do not give these groups a valid distribution.

        New groups can be larger than the fitted ones, or differently spaced in time.
        """
        covariance = self.parameters.covariance
        check_scores(sample, self.model.family, covariance)
        if covariance.uses_gaps and self.recipe.roles.time:
            gaps = cast(LongSample, sample).grouping.gaps()
            if message := covariance.doubt_about_gaps(gaps):
                warnings.warn(message, InputWarning, stacklevel=4)
        values = covariance.report()
        for name, (lower, upper) in covariance.limits_for_new_rows(sample.extent()).items():
            if not (self.model.gamma_vanishes(self.x) or lower - 1e-12 <= values[name] <= upper):
                raise InputError(
                    f"The fit has {covariance.prefix}.{name} = {values[name]:.4g}, but these rows "
                    f"need it from {lower:.4g} to {upper:.4g}. Give groups no larger than the "
                    "fitted ones, with whole gaps in time."
                )

    def folded(self, sample: Sample) -> tuple["FittedModel", Sample]:
        """The same model and sample, with the linear predictor as the only covariate.

        Its coefficient is 1, and it includes the offset. A kernel's shapes then do not depend on
        the formula, so one compiled kernel serves them all. A sample of several traits is returned
        as it is.
        """
        if not isinstance(sample, LongSample):
            return self, sample
        eta = self.parameters.beta[None] @ sample.basis
        eta = eta if sample.offset is None else eta + sample.offset
        model = dataclasses.replace(self.model, n_coefficients=1)
        folded = dataclasses.replace(self.with_parameters(beta=np.ones(1)), model=model)
        return folded, dataclasses.replace(sample, basis=eta, offset=None)

    def each_chunk(
        self,
        kernel: Callable[..., Any],
        sample: Sample,
        *extras: Any,
        chosen: Bool[np.ndarray, "groups"] | None = None,
        own: Callable[[int, Block], Any] = lambda _, block: block.group_numbers(),
    ) -> list[tuple[Block, Any]]:
        """Run `kernel(model, x, chunk, own, *extras)` on every chunk, in parallel.

        `own(number, block)` makes the argument that differs between chunks. By default it is the
        number of each group, from which a kernel can make its random keys. Only the groups in the
        mask `chosen` are run. Each result comes with its `Block`, which says what rows it holds.
        """
        model, family = pack(self.model), self.model.family

        def run(number: int, block: Block) -> tuple[Block, Any]:
            chunk = sample.chunk(block, family)
            return block, fetch(kernel, model, self.x, chunk, own(number, block), *extras)

        site = Site(find_devices(None))
        whole = sample.blocks(site.hardware, len(site.devices), chosen)
        blocks = [share for block in whole for share in block.shares(len(site.devices))]
        return site.share_out(lambda each: run(*each), list(enumerate(blocks)))

    def cells(
        self,
        kernel: Callable[..., Any],
        sample: Sample,
        *extras: Any,
        chosen: Bool[np.ndarray, "groups"] | None = None,
        fold: bool = True,
    ) -> Float[np.ndarray, "... cells"]:
        """Run a kernel that gives (..., slots, groups), and return its values without the padding.

        A *cell* is one response of one row, and the result has them in the order of `sample.y`,
        flattened. Groups outside the mask `chosen` get NaN. With `fold`, the kernel sees the
        `folded` model, so one that differentiates in the coefficients must turn that off.
        """
        fitted, rows = self.folded(sample) if fold else (self, sample)
        results = fitted.each_chunk(kernel, rows, *extras, chosen=chosen)
        values = np.full((*results[0][1].shape[:-2], sample.y.size), np.nan)
        for block, result in results:
            values[..., block.rows[block.mask]] = result[..., block.mask]
        return values
