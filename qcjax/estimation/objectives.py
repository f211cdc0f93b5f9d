"""What the solvers see of a sample: its objective, and answers to their questions about the data.

Those answers include the objective of a subsample, on which further starts are cheap to try.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from qcjax.arrays import strips
from qcjax.design.cluster_parts import cluster_parts
from qcjax.design.sample import LongSample, Part, Sample
from qcjax.likelihood.model import Model
from qcjax.runtime.batches import Batch, batches
from qcjax.runtime.devices import Site
from qcjax.runtime.padding import spare_terms
from qcjax.runtime.threads import cores
from qcjax.schedules import SUBSAMPLE_GAIN
from qcjax.solvers.cluster_objective import ClusterObjective
from qcjax.solvers.objective import Objective
from qcjax.solvers.search import SearchData
from qcjax.solvers.start import residual_shift

# A subsample holds this many of the groups that fit worst, besides those drawn at random.
_OUTLIERS = 50
# With random effects a cell is computed once for each node. Batches are sized for this many.
_TYPICAL_NODES = 8


def _spare(sample: Sample, site: Site) -> int:
    """How many columns of zeros pad the design, so that small tables can share a kernel."""
    alone = isinstance(sample, LongSample) and site.team.size == 1
    return spare_terms(sample.y.size, len(sample.basis)) if alone else 0


def _batches(
    model: Model, sample: Sample, site: Site, chosen: Bool[np.ndarray, "groups"] | None = None
) -> list[Batch]:
    """The sample, or its `chosen` groups, padded and stacked for the kernel."""
    if spare := _spare(sample, site):
        sample = dataclasses.replace(sample, basis=np.pad(sample.basis, [(0, spare), (0, 0)]))
    blocks = sample.blocks(site.hardware, len(site.devices), chosen)
    passes = 1 if model.random is None else _TYPICAL_NODES
    return batches(blocks, lambda block: sample.chunk(block, model.family), passes)


def _counts(sample: Sample, site: Site) -> Int[np.ndarray, "2"]:
    """The numbers of groups and of responses, over all processes."""
    cells = sample.y.size if sample.complete else np.count_nonzero(~np.isnan(sample.y))
    return site.team.total(np.array([sample.sizes.size, cells]))


def cluster_objective(model: Model, sample: Sample, site: Site) -> ClusterObjective:
    """The objective of a sample with many effects."""
    assert sample.factors is not None
    on_cores = site.platform == "cpu" and len(site.devices) == 1
    parts = cluster_parts(model, sample, site.hardware, cores() if on_cores else len(site.devices))
    weights = np.ones(sample.factors.clusters.max() + 1)
    if sample.weights is not None:
        weights[sample.factors.clusters] = sample.weights
    return ClusterObjective(model, *parts, weights, site)


def objective_of(model: Model, sample: Sample, site: Site) -> Objective:
    assert sample.factors is None, "Rows that share effects need a `cluster_objective`."
    groups, cells = map(int, _counts(sample, site))
    stacks = _batches(model, sample, site)
    return Objective(model, stacks, groups, cells, site, _spare(sample, site))


@dataclasses.dataclass(frozen=True)
class SampleData(SearchData):
    """Answers a search's questions from a sample, and gives the same answers in every process."""

    sample: Sample
    parts: list[Part]
    #: Rough estimates under independence.
    coefficients: Float[np.ndarray, "traits terms"]
    site: Site
    groups: int

    def largest_move(self, step: Float[np.ndarray, "coefficients"]) -> float:
        step, basis = step.reshape(self.coefficients.shape), self.sample.basis
        moves = [np.abs(step @ basis[:, strip]).max() for strip in strips(basis.shape[1])]
        return self.site.team.gather(np.max(moves)).max()

    def residual_shifts(self) -> Float[np.ndarray, "traits coefficients"]:
        pairs = zip(self.parts, self.coefficients, strict=True)
        sizes = [residual_shift(part.family, part.y, part.predictor(beta)) for part, beta in pairs]
        # On an orthonormal basis, the means of its rows are the coefficients of the constant 1.
        return self.site.team.mean(np.kron(np.diag(sizes), self.sample.basis.mean(axis=1)))

    @functools.cached_property
    def _outlying(self) -> Bool[np.ndarray, "groups"]:
        """A mask of the groups with the largest sums of squared Pearson residuals."""
        sample = self.sample
        pairs = zip(self.parts, self.coefficients, strict=True)
        with np.errstate(all="ignore"):
            squares = np.concatenate([part.residuals(beta) for part, beta in pairs]) ** 2
        numbers = sample.group_numbers()
        numbers = numbers if sample.complete else numbers[~np.isnan(sample.y.ravel())]
        misfit = np.bincount(numbers, squares, sample.sizes.size)
        outlying = np.zeros(misfit.size, bool)
        count = min(_OUTLIERS, misfit.size - 1)
        outlying[np.argpartition(-misfit, count)[:count]] = True
        return outlying

    def subsample(self, model: Model, groups: int, outliers: bool = False) -> Objective | None:
        if self.groups <= SUBSAMPLE_GAIN * groups:
            return None
        sample, site = self.sample, self.site
        share = groups / self.groups
        # A systematic sample with no random seed. The fractional parts of the multiples of the
        # golden ratio spread evenly, and do not fall in step with a periodic pattern in the groups.
        drawn = np.arange(sample.sizes.size) * ((5**0.5 - 1) / 2) % 1 < share
        # Every outlier is taken, so each counts for less than a group that was drawn.
        strata = (
            [(drawn & ~self._outlying, 1), (self._outlying, share)] if outliers else [(drawn, 1)]
        )
        weighted = [
            (batch, weight)
            for chosen, weight in strata
            for batch in _batches(model, sample, site, chosen)
        ]
        stacks, weights = zip(*weighted, strict=True)
        cells = round(share * _counts(sample, site)[1])
        return Objective(model, stacks, groups, cells, site, _spare(sample, site), weights)
