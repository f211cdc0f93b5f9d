"""The quasi-copula's matrix Gamma: what every structure for it provides.

The density is that of Ji, Chu, Zhou and Lange (arXiv 2205.03505). Unless a method says otherwise,
it sees one group, and `vmap` applies it to all.

A group's log density is the sum of its base log densities, plus a term that sees each row only
through a few statistics. A subclass that overrides `row_statistics` and `group_terms` is therefore
another copula, and fits take its derivatives and search for its maximum with no further code.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray, namespace
from qcjax.covariance.dependence import Bases, Dependence
from qcjax.distribution.groups import Groups
from qcjax.distribution.mixtures import Mixture
from qcjax.distribution.residuals import bearable, overflow_shift, scaled_residuals, supported
from qcjax.distribution.slots import Extent, Slots
from qcjax.families.base import Family
from qcjax.parameters import Parametric


class GroupTerm(NamedTuple):
    """What dependence adds to each group's log density, and the two sums that MM updates need."""

    log_ratio: Float[Array, "groups"]
    half_quadratic: Float[Array, "groups"]
    half_trace: Float[Array, "groups"]


class Context(NamedTuple):
    """What the term for dependence may know of some groups, besides its rows' statistics."""

    #: For the kind of each response. The family's parameters act only through the statistics.
    family: Family
    slots: Slots
    #: The slots whose response was not observed, and is integrated out.
    missing: Bool[Array, "slots groups"] | None
    #: From `Covariance.overflow_shift`.
    shift: Float[Array, "groups"] | None


class Covariance(Parametric, Dependence):
    """A structure for the quasi-copula's positive semidefinite matrix Gamma.

    A group's density is the product of its base densities times (1 + r' Gamma r / 2) / (1 +
    tr(Gamma) / 2), where r holds the standardized residuals. Gamma is not the covariance of the
    responses, though for weak dependence its entries off the diagonal are near their correlations.

    For a structure of your own, write a subclass with `matrix`. Its fields made with `qc.parameter`
    are estimated, and it needs no derivatives. Override `quadratic` and `diagonal` as well if they
    can be had without the matrix, which makes the cost linear in the size of a group.

    Examples:
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> slots = qc.Slots(jnp.ones(3, bool))
        >>> class Diagonal(qc.Covariance):
        ...     sigma2: float = qc.parameter("scale", default=1.0)
        ...
        ...     def matrix(self, slots):
        ...         return self.sigma2 * jnp.eye(slots.mask.size)
        >>> float(Diagonal(0.5).quadratic(jnp.array([1.0, 2.0, 1.0]), slots))
        3.0
    """

    name: ClassVar[str] = ""
    #: What stands before its parameters' names in a fit.
    prefix: ClassVar[str] = "cov"
    #: Whether the bases are the exact margins, and `matrix` is the correlation of normal scores.
    has_exact_margins: ClassVar[bool] = False
    #: Whether Gamma is 0 for any parameters, so that no residual needs computing.
    is_independent: ClassVar[bool] = False
    #: Whether each response is defined given the one before, with no Gamma for the whole group.
    is_sequential: ClassVar[bool] = False
    #: Whether it reads the gaps between times, and nothing else of them.
    uses_gaps: ClassVar[bool] = False
    #: Whether a negative correlation changes sign with each step in time.
    alternates: ClassVar[bool] = False
    #: Whether it has a row for each of the table's distinct times.
    has_row_per_time: ClassVar[bool] = False

    @abc.abstractmethod
    def matrix(self, slots: Slots) -> Float[Array, "slots slots"]:
        """Gamma for one group.

        Args:
            slots: what is known of the group's slots.

        Returns:
            An array (slots, slots). The rows and columns of padding may hold any finite value.
        """

    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]:
        """The quadratic form r' Gamma r for one group.

        Args:
            r: the standardized residuals, (slots,), with 0 in padding.
            slots: what is known of the group's slots.

        Returns:
            A scalar.
        """
        return r @ self.matrix(slots) @ r

    def diagonal(self, slots: Slots) -> Float[Array, "#slots"]:
        """The diagonal of Gamma for one group.

        Args:
            slots: what is known of the group's slots.

        Returns:
            An array (slots,), or a scalar if the diagonal is constant.
        """
        return jnp.diagonal(self.matrix(slots))

    def columns(self) -> tuple[str, ...]:
        """Name the numeric columns of the table that Gamma depends on.

        Returns:
            The names. A fit puts each group's values of these columns in `slots.columns`.
        """
        return ()

    def diagonal_sum(self, among: Bool[Array, "slots"], slots: Slots) -> Float[Array, ""]:
        """The sum of Gamma's diagonal over the slots marked in `among`."""
        diagonal = self.diagonal(slots)
        if jnp.ndim(diagonal) == 0:
            return diagonal * jnp.sum(among, dtype=jnp.result_type(diagonal))
        return jnp.sum(jnp.where(among, diagonal, 0))

    def memory(self, zeros: Float[Array, "slots"], slots: Slots) -> Any:
        """The state from which `recall` starts, before the first slot. `zeros` gives the shape."""
        return zeros

    def recall(
        self, memory: Any, previous: Float[Array, ""], slot: Int[Array, ""], slots: Slots
    ) -> tuple[Any, Float[Array, ""]]:
        """One step of the recursion for the sum of Gamma[slot, k] r[k] over the earlier slots k.

        Sequential draws need that sum at each slot in turn. `memory` is the recursion's state, and
        `previous` the residual of the slot before. The result is the new state and the sum. By
        default the state holds all earlier residuals. A structure with a smaller state, such as a
        running total, makes draws linear in the size of the group.
        """
        memory = memory.at[slot - 1].set(previous)
        unit = (jnp.arange(memory.size) == slot).astype(memory.dtype)
        return memory, jax.jvp(lambda r: self.quadratic(r, slots), (memory,), (unit,))[1] / 2

    def admits(self, slots: Slots) -> Bool[EitherArray, ""]:
        """Whether Gamma is positive semidefinite for this group."""
        return self.is_valid()

    def starts(self, extent: Extent) -> Sequence[Self]:
        """The shapes of Gamma from which a fit starts, the usual one first.

        Their scale does not matter, since a fit finds that by MM updates.
        """
        return [self]

    def shape_report(self) -> dict[str, Float[EitherArray, ""]]:
        """Shares or correlations within Gamma, which stay finite when its scale is infinite."""
        return {}

    def edge_labels(self) -> set[str]:
        """The entries of `report` that are on a boundary which is no bound of one parameter.

        A singular Gamma is such a boundary.
        """
        return set()

    def settled(self) -> Self:
        """The same Gamma in the user's unit of time, if `starts` chose another for the search."""
        return self

    def n_estimated(self) -> int:
        """How many parameters it adds to a fit."""
        return len(self.domains())

    def scale_labels(self) -> set[str]:
        """The entries of `report` that are proportional to Gamma."""
        pairs = zip(self.labels(), self.domains(), strict=True)
        return {label for label, domain in pairs if domain.kind == "scale"}

    def overflow_shift(
        self,
        family: Family,
        y: Float[Array, "slots groups"],
        eta: Float[Array, "slots groups"],
        observed: Bool[Array, "slots groups"],
    ) -> Float[Array, "groups"] | None:
        """The log of a number by which each group's statistics are divided, lest they overflow."""
        return overflow_shift(family.residual(y, eta), observed)

    def row_statistics(
        self,
        family: Family,
        y: Float[Array, "slots groups"],
        eta: Float[Array, "slots groups"],
        observed: Bool[Array, "slots groups"],
        shift: Float[Array, "groups"] | None,
    ) -> Float[Array, "statistics slots groups"]:
        """What dependence needs of each row: here, its standardized residual. It is elementwise."""
        return scaled_residuals(family.residual(y, eta), observed, shift)[None]

    def group_terms(
        self,
        c: Float[Array, ""],
        statistics: Float[Array, "statistics slots groups"],
        context: Context,
    ) -> GroupTerm:
        """log((c + r' Gamma r / 2) / (c + tr(Gamma) / 2)) for each of several groups.

        The last axes run over the groups, and the residuals have been divided by exp(shift).
        Padding enters neither sum. A missing slot is integrated out: it stays in the trace, and
        its diagonal entry takes its place in the numerator.
        """

        def one(
            r: Float[Array, "slots"],
            shift: Float[Array, ""] | None,
            slots: Slots,
            missing: Bool[Array, "slots"] | None,
        ) -> GroupTerm:
            quadratic = self.quadratic(r, slots) / 2
            trace = jnp.asarray(self.diagonal_sum(slots.mask, slots) / 2, r.dtype)
            # With c = 0 and no trace, as in a group that is all padding, the ratio's limit is 1.
            constant = jnp.where(c + trace > 0, c, 1)
            unseen = 0 if missing is None else self.diagonal_sum(missing, slots) / 2
            if shift is None:
                log_ratio = jnp.log((constant + unseen + quadratic) / (constant + trace))
                return GroupTerm(log_ratio, quadratic + unseen, trace)
            shift = bearable(shift, trace)
            shrink = jnp.exp(-2 * shift)
            log_ratio = jnp.log(((constant + unseen) * shrink + quadratic) / (constant + trace))
            return GroupTerm(log_ratio + 2 * shift, quadratic + unseen, trace)

        return jax.vmap(one, in_axes=-1)(
            statistics[0], context.shift, context.slots, context.missing
        )

    def log_density(self, bases: Bases, y: Float[Array, "slots groups"]) -> Float[Array, "groups"]:
        observed = bases.slots.mask if bases.missing is None else bases.slots.mask & ~bases.missing
        base, rows = supported(bases.family, y, bases.eta, observed)
        shift = self.overflow_shift(*rows)
        context = Context(bases.family, bases.slots, bases.missing, shift)
        term = self.group_terms(bases.c, self.row_statistics(*rows, shift), context)
        return jnp.where(base == -jnp.inf, base, base + term.log_ratio)

    def distribution(self, bases: Bases) -> Mixture:
        return Mixture(Groups(bases.family, self, bases.c, bases.eta, bases.slots), None)

    def points_per_row(self) -> int:
        return 1

    def estimates(self, c: Float[EitherArray, ""]) -> dict[str, Float[EitherArray, ""]]:
        scales, c = self.scale_labels(), namespace(c).where(c > 0, c, 1)
        report = self.report().items()
        return {f"{self.prefix}.{k}": value / c if k in scales else value for k, value in report}

    def ranges(self, extent: Extent) -> dict[str, tuple[float, float]]:
        return {f"cov.{name}": ends for name, ends in self.limits(extent).items()}

    def on_boundary(self, c: float) -> set[str]:
        infinite = self.scale_labels() if c == 0 else set()
        return {f"{self.prefix}.{name}" for name in self.edge_labels() | infinite}

    def check_size(self, family: Family, largest: int, whose: str = "A group") -> None:
        """Raise an error if it cannot take a group of this size."""

    def integrated_slots(self, family: Family, largest: int) -> int:
        """How many responses of a group of this size are integrated numerically."""
        return 0

    def extreme_if_flat(self) -> Bool[np.ndarray, "parameters"]:
        """The parameters whose likelihood is flat only if the data push them to an extreme."""
        return np.zeros(len(self.domains()), bool)

    def with_points(self, count: int, for_curvature: int | None = None) -> Self:
        """A copy that integrates on this many points, and takes second derivatives on that many."""
        return self

    def coarse(self) -> Self:
        """A copy that takes everything on the fewer points that suffice for second derivatives."""
        return self

    def at_independence(self) -> Self:
        """A copy that gives independence, once any scale parameters have been set to 0."""
        return self

    def with_each_sign(self) -> Sequence[Self]:
        """The choices of a discrete sign, among which no gradient could lead a search."""
        return [self]

    def strongest(self) -> Self:
        """For a sequential form, the parameters that make neighbours most alike when c = 0."""
        raise NotImplementedError

    def limits_for_new_rows(self, extent: Extent) -> dict[str, tuple[float, float]]:
        """The bounds that fitted parameters must meet, to serve other groups than the fit's."""
        return self.limits(extent)

    def doubt_about_gaps(self, gaps: Float[np.ndarray, "gaps"]) -> str | None:
        """A warning, if a fit could not learn what happens over these gaps in time."""
        return None

    def reads_times(self, unit_gaps: bool) -> bool:
        """Whether `slots.time` is needed. With `unit_gaps`, each time is 1 after the one before."""
        return True

    def is_dense(self) -> bool:
        """Whether the likelihood needs a matrix for each group."""
        return type(self).quadratic is Covariance.quadratic

    def nested_factors(self) -> dict[str, str]:
        """For each entry of `slots.columns` that numbers a factor's levels, the table's column."""
        return {}

    def known_matrices(self) -> dict[str, Any]:
        """By label, each of a user's matrices: an array, a dict by group, a function, or None."""
        return {}

    def with_known_matrices(self, change: Callable[[str, Any], Any]) -> Self:
        """A copy in which `change(label, source)` takes the place of each of `known_matrices`."""
        return self

    def over_times(self, labels: Sequence[str]) -> Self:
        """A copy with a row for each of these times, if it `has_row_per_time`."""
        return self

    def as_argument(self) -> str | list[str] | None:
        """How to ask for it in a call of `fit`; None for a user's own class."""
        return self.name or None

    def parameter_ranks(self) -> dict[str, int]:
        """For each parameter that could differ between groups, its number of axes in one group.

        A user's field is one number if it is a `float` with a default. Others are taken whole.
        """
        return {
            item.name: 0
            for item in dataclasses.fields(self)
            if item.type in (float, "float") and isinstance(item.default, int | float)
        }

    def column_rank(self, name: str, shape: tuple[int, ...]) -> int:
        """2 if an entry of `slots.columns` is a matrix over the slots, and 1 if it is a vector."""
        if name in self.known_matrices():
            return 2
        if name in (*self.columns(), *self.nested_factors().values()):
            return 1
        return 2 if len(shape) > 2 and shape[-1] == shape[-2] else 1


class Structured(Covariance):
    """A Gamma that is defined by its quadratic form, which costs less than the matrix.

    When the matrix is asked for, autodiff gives it as the Hessian of that form.
    """

    @abc.abstractmethod
    def quadratic(self, r: Float[Array, "slots"], slots: Slots) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def diagonal(self, slots: Slots) -> Float[Array, "#slots"]: ...

    def matrix(self, slots: Slots) -> Float[Array, "slots slots"]:
        origin = jnp.zeros(slots.mask.shape, jnp.result_type(self.diagonal(slots)))
        return jax.hessian(lambda r: self.quadratic(jnp.where(slots.mask, r, 0), slots) / 2)(origin)
