"""The Gaussian copula (Song, 2000), which the quasi-copula approximates for weak dependence."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray, as_leaf, is_concrete, namespace
from qcjax.covariance.base import Context, Covariance, GroupTerm
from qcjax.covariance.correlations import (
    AR1Correlation,
    Correlation,
    ExchangeableAR1Correlation,
    ExchangeableCorrelation,
    Number,
    Ranges,
    UnstructuredCorrelation,
    fisher,
)
from qcjax.covariance.dependence import Bases
from qcjax.distribution.gaussian_groups import HERMITE_TERMS, GaussianGroups, correlations_of
from qcjax.distribution.latent import Revealed
from qcjax.distribution.mixtures import Mixture
from qcjax.distribution.normal_scores import score_intervals
from qcjax.distribution.rectangles import BLOCK, MOST_POINTS, Points
from qcjax.distribution.slots import Extent, Slots
from qcjax.errors import InputError
from qcjax.families.base import Family
from qcjax.parameters import Declared

#: The most responses in a group, and the most of them that may have a point mass.
MOST_SLOTS, MOST_DISCRETE = 500, 100


def _require(condition: Any, message: str) -> None:
    """Raise an error if the condition fails. Under tracing it cannot be read, and is let pass."""
    if is_concrete(condition) and not np.all(condition):
        raise InputError(f"GaussianCopula {message}")


def _checked(value: Any, condition: Any, message: str) -> Any:
    """`value`, if the condition holds. If not, an error; or under tracing, NaN."""
    _require(condition, message)
    return value if is_concrete(condition) else jnp.where(jnp.all(condition), value, jnp.nan)


def _free(matrix: Any, loadings: Any) -> Correlation:
    """The unstructured form with this correlation `matrix`, or with these `loadings`."""
    given = as_leaf(loadings if matrix is None else matrix)
    xp = namespace(given)
    _require(given.ndim == 2, f"got an array of shape {given.shape}. Give a matrix.")
    size, columns = given.shape
    if matrix is None:
        _require(1 <= columns < size, "needs loadings with fewer columns than rows.")
        above, lengths = xp.triu(given, 1), xp.sum(given**2, axis=1)
        given = _checked(given, above == 0, "needs loadings that are 0 above the diagonal.")
        given = _checked(given, lengths < 1, "needs each row's squared loadings to sum below 1.")
    else:
        _require(size == columns, f"got a matrix of shape {given.shape}. Give a square one.")
        # A caller's product in float32 may keep only three digits on a GPU.
        slack = 1e-6 if given.dtype == np.float64 else 2e-3
        skew, excess = xp.abs(given - given.T), xp.abs(xp.diagonal(given) - 1)
        given = _checked(given, skew < slack, "got a matrix that is not symmetric.")
        given = _checked(given, excess < slack, "needs ones on the matrix's diagonal.")
        if is_concrete(given):
            _require(np.linalg.eigvalsh(given) > 0, "needs a positive definite matrix.")
        given = xp.linalg.cholesky(given)
    names = [str(j) for j in range(size)]
    rank = columns if matrix is None else None
    return UnstructuredCorrelation.independent(names, rank).with_loadings(given)


def _patterned(shared: Any, serial: Any, rho: Any) -> Correlation:
    """The structure that has just the parameters given."""
    named = {"shared": shared, "serial": serial, "rho": rho}
    values = {name: as_leaf(value) for name, value in named.items() if value is not None}
    for name, value in values.items():
        _require(value.ndim == 0, f"got {name} of shape {value.shape}. Give one number.")
        fine = namespace(value).abs(value) < 1 + 1e-9 * (name == "serial")
        values[name] = _checked(value, fine, f"got {name}={value}. Give a number between -1 and 1.")
    if set(values) == {"shared"}:
        return ExchangeableCorrelation(fisher(values["shared"]))
    if set(values) == {"rho"}:
        return AR1Correlation(fisher(values["rho"]))
    _require(len(values) == 3, "needs a matrix; loadings; shared; rho; or shared, serial and rho.")
    shared, serial = values["shared"], values["serial"]
    fine = (shared >= 0) & (serial >= 0) & (shared + serial <= 1 + 1e-6)
    message = "needs shared and serial to be 0 or more, with a sum of at most 1."
    share = _checked(serial / (1 - shared), fine, message)
    # Rounding may take the share past 1. A plain minimum would spoil its gradient at that end.
    excess = namespace(share).maximum(share - 1, 0)
    share -= excess if is_concrete(excess) else jax.lax.stop_gradient(excess)
    return ExchangeableAR1Correlation(fisher(rho), shared_z=fisher(shared), serial_share=share)


class GaussianCopula(Covariance):
    """The Gaussian copula, for dependence of any strength among responses of any kinds.

    Each response keeps its base distribution as its exact margin, so coefficients act on its mean.
    The responses' normal scores are jointly normal, with a correlation matrix R. The likelihood is
    exact for continuous responses. For discrete ones it is integrated on fixed points.

    Pass it in place of a covariance to the functions of arrays. `fit` makes its own, given
    `copula="gaussian"`.

    Args:
        matrix: R itself, (slots, slots).
        shared: alone, the correlation of every pair.
        rho: alone, R[j, k] = rho ** |t_j - t_k|, where t is the time or the slot's position.
        serial: with both of those, R[j, k] = shared + serial * rho ** |t_j - t_k|.
        loadings: a lower triangular L, (slots, factors). Off its diagonal, R is L L'.
        points: how many integrate the discrete responses: a power of 2, from 16. Check the result
            with more.

    Examples:
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> copula, both = qc.GaussianCopula(shared=0.5), jnp.ones((1, 2))
        >>> loglik = qc.group_log_prob(qc.Bernoulli(), copula, 0 * both, both)
        >>> round(float(jnp.exp(loglik[0])), 4)
        0.3333
    """

    structure: Correlation
    #: The numbers of points for the value and gradient, and for second derivatives.
    points: Int[EitherArray, "2"]

    name: ClassVar[str] = "gaussian"
    prefix: ClassVar[str] = "copula"
    has_exact_margins: ClassVar[bool] = True

    def __init__(
        self,
        matrix: Any = None,
        *,
        shared: Any = None,
        rho: Any = None,
        serial: Any = None,
        loadings: Any = None,
        points: int = 256,
    ) -> None:
        if matrix is None and loadings is None:
            self.structure = _patterned(shared, serial, rho)
        else:
            alone = sum(value is not None for value in (matrix, loadings, shared, rho, serial)) == 1
            _require(alone, "takes a matrix or loadings alone. Leave out the other arguments.")
            self.structure = _free(matrix, loadings)
        fine = points in [2**k for k in range(MOST_POINTS.bit_length()) if 2**k >= BLOCK]
        _require(fine, f"got points={points}. Give a power of 2 from {BLOCK} to {MOST_POINTS}.")
        self.points = np.array([points, points], np.int32)

    @staticmethod
    def of(structure: Correlation) -> "GaussianCopula":
        """The copula with this structure."""
        return GaussianCopula(shared=0.0).replace(structure=structure)

    # The density

    def matrix(self, slots: Slots) -> Float[Array, "slots slots"]:
        """The correlation matrix R for one group.

        Args:
            slots: what is known of the group's slots.

        Returns:
            An array (slots, slots).
        """
        return jnp.where(np.eye(slots.mask.size, dtype=bool), 1, self.structure.off_diagonal(slots))

    def overflow_shift(self, family: Family, y: Array, eta: Array, observed: Array) -> None:
        return None

    def row_statistics(
        self,
        family: Family,
        y: Float[Array, "slots groups"],
        eta: Float[Array, "slots groups"],
        observed: Bool[Array, "slots groups"],
        shift: Array | None,
    ) -> Float[Array, "2 slots groups"]:
        return score_intervals(family, y, eta, observed)

    def group_terms(
        self, c: Float[Array, ""], statistics: Float[Array, "2 slots groups"], context: Context
    ) -> GroupTerm:
        family, slots, missing, _ = context
        self.check_size(family, len(slots.mask))
        observed = slots.mask if missing is None else slots.mask & ~missing
        revealed = Revealed.of(family, correlations_of(self, slots), statistics, observed)
        counts = jnp.asarray(self.points)
        _require(counts.ndim == 1, "has one R for all groups. For several, use jax.vmap.")
        log_ratio = revealed.log_ratio(Points(slots.seeds(), counts[0], counts[1]))
        return GroupTerm(log_ratio, jnp.zeros_like(log_ratio), jnp.zeros_like(log_ratio))

    def distribution(self, bases: Bases) -> Mixture:
        return Mixture(GaussianGroups(bases.family, self, bases.c, bases.eta, bases.slots), None)

    def points_per_row(self) -> int:
        return HERMITE_TERMS

    def admits(self, slots: Slots) -> Bool[EitherArray, ""]:
        return self.structure.admits(slots)

    def check_size(self, family: Family, largest: int, whose: str = "A group") -> None:
        if (masses := self.integrated_slots(family, largest)) > MOST_DISCRETE:
            raise InputError(
                f"{whose} has {masses} discrete responses, and the Gaussian copula's limit is "
                f"{MOST_DISCRETE}. Check the groups, or use random effects or the Markov form."
            )
        if largest > MOST_SLOTS:
            raise InputError(
                f"{whose} has {largest} responses, and the Gaussian copula's limit is "
                f"{MOST_SLOTS}. Check the groups, or use random effects or the Markov form."
            )

    def integrated_slots(self, family: Family, largest: int) -> int:
        masses = sum(member.discrete or member.has_atom for member in family.per_response())
        return masses if family.is_per_response else masses * largest

    def with_points(self, count: int, for_curvature: int | None = None) -> Self:
        for_curvature = int(self.points[1]) if for_curvature is None else for_curvature
        return self.replace(points=np.array([count, min(count, for_curvature)], np.int32))

    def coarse(self) -> Self:
        return self.with_points(int(self.points[1]))

    # The parameters, which are those of the structure

    def declared(self) -> list[Declared]:
        return self.structure.declared()

    def with_values(self, values: Sequence[Float[EitherArray, "..."]]) -> Self:
        return self.replace(structure=self.structure.with_values(values))

    def starts(self, extent: Extent) -> Sequence[Self]:
        return [self.replace(structure=start) for start in self.structure.starts(extent)]

    def at_independence(self) -> Self:
        return self.at(0 * self.coordinates())

    def limits(self, extent: Extent) -> Ranges:
        return self.structure.limits(extent)

    def ranges(self, extent: Extent) -> Ranges:
        return {f"{self.prefix}.{k}": ends for k, ends in self.structure.ranges(extent).items()}

    def limits_for_new_rows(self, extent: Extent) -> Ranges:
        # Any rho has a power over whole gaps, even if they could not have told its sign.
        return {} if self.uses_gaps and extent.whole else self.structure.ranges(extent)

    def report(self) -> dict[str, Number]:
        """The parameters of R.

        Returns:
            Scalars, under the names `shared`, `serial` and `rho`, or such as `corr[0,1]`.
        """
        return self.structure.report()

    def shape_report(self) -> dict[str, Number]:
        return self.structure.shape_report()

    def edge_labels(self) -> set[str]:
        return self.structure.edge_labels()

    def extreme_if_flat(self) -> Bool[np.ndarray, "parameters"]:
        return self.structure.extreme_if_flat()

    # What it reads from a table

    @property
    def uses_gaps(self) -> bool:
        return self.structure.uses_gaps

    @property
    def alternates(self) -> bool:
        return self.structure.alternates

    @property
    def has_row_per_time(self) -> bool:
        return self.structure.has_row_per_time

    def reads_times(self, unit_gaps: bool) -> bool:
        return self.uses_gaps and not unit_gaps

    def over_times(self, labels: Sequence[str]) -> Self:
        return self.replace(structure=self.structure.over_times(labels))
