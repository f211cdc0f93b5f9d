"""What is known of groups besides their responses: of one group's slots, and of a whole table."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped, UInt32

from qcjax.arrays import EitherArray, namespace
from qcjax.errors import InputError

#: The column of `Slots` that holds each group's number in its table.
GROUP = "(group)"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Slots:
    """What is known of one group besides its responses.

    Groups of different sizes are padded to one width, and a *slot* is a place in that width: a real
    response, or padding. The methods of a `Covariance` receive one group's `Slots`.

    Attributes:
        mask: true for real slots and false for padding, (slots,).
        time: each slot's time, (slots,), or None.
        columns: other values for each slot, by name.
        ordered: whether the real slots come first, in the order of their times.

    Examples:
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> slots = qc.Slots(jnp.ones(2, bool), time=jnp.array([0.0, 2.0]))
        >>> qc.AR1(rho=0.5).matrix(slots).tolist()
        [[1.0, 0.25], [0.25, 1.0]]
    """

    mask: Bool[EitherArray, "slots *groups"]
    time: Float[EitherArray, "slots *groups"] | None = None
    columns: dict[str, Shaped[EitherArray, "slots ..."]] = dataclasses.field(default_factory=dict)
    ordered: bool = dataclasses.field(default=False, metadata={"static": True})

    def column(self, name: str) -> Shaped[Array, "slots ..."]:
        """One of the `columns`, with an error that says how to supply it if it is absent.

        Args:
            name: the column's name.

        Returns:
            Its values, (slots,); or (slots, slots) for a user's matrix.
        """
        if name not in self.columns:
            raise InputError(f"The covariance needs {name!r}. Pass columns={{{name!r}: values}}.")
        return self.columns[name]

    def seeds(self) -> UInt32[Array, "groups"]:
        """For several groups, a number that tells each from the others.

        Returns:
            An array (groups,): each group's number in its table, or else its place in the arrays.
        """
        if GROUP in self.columns:
            return jnp.max(self.columns[GROUP], axis=0).astype(jnp.uint32)
        return jnp.arange(self.mask.shape[-1], dtype=jnp.uint32)


@dataclasses.dataclass(frozen=True)
class Extent:
    """The facts about a data set that set a covariance's bounds and starts."""

    largest_group: Int[EitherArray, ""]
    #: The median gap between a group's neighbouring times.
    gap: Float[EitherArray, ""] = 1.0
    #: Whether the gaps are whole numbers and some are odd, so that rho's sign can be told.
    alternates: Bool[EitherArray, ""] = True
    #: Whether all gaps are whole numbers.
    whole: Bool[EitherArray, ""] = True
    #: The sample correlation of the slots, when they are traits.
    correlation: Float[np.ndarray, "slots slots"] | None = None
    #: A moment estimate of AR(1)'s decay over a typical gap, if the data show one clearly.
    decay: float | None = None
    #: The smallest gap; then the least and the mean amounts by which other gaps exceed it, which
    #: are 0 if all gaps are equal.
    spacing: tuple[Float[EitherArray, ""], Float[EitherArray, ""], Float[EitherArray, ""]] = (
        1.0,
        0.0,
        0.0,
    )


def spacing_of(
    gaps: Float[EitherArray, "*gaps"],
) -> tuple[Float[EitherArray, ""], Float[EitherArray, ""], Float[EitherArray, ""]]:
    """`Extent.spacing`, from gaps of which some may be NaN."""
    xp = namespace(gaps)
    step = xp.nanmin(gaps)
    longer = gaps - step > 1e-6 * step
    mean = xp.sum(xp.where(longer, gaps - step, 0)) / xp.maximum(longer.sum(), 1)
    return step, xp.min(xp.where(longer, gaps - step, mean)), mean
