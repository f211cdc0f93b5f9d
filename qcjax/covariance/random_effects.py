"""Normal random effects in the linear predictor."""

from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from qcjax.arrays import EitherArray, as_leaf, namespace
from qcjax.errors import InputError
from qcjax.parameters import Parametric, parameter

MOST_EFFECTS = 3


class RandomEffects(Parametric):
    """The distribution of up to three normal random effects for each group.

    The effects have mean 0 and the covariance L L'. They are added to the linear predictor, as in a
    mixed model. Pass this to `group_log_prob` or `group_sample`; `fit` makes its own from a term
    such as `(1 | id)`.

    Args:
        factor: one standard deviation; a vector of them, for uncorrelated effects; or the lower
            triangular L, (effects, effects).
        names: a name for each effect.

    Examples:
        >>> import qcjax as qc
        >>> effects = qc.RandomEffects([[2.0, 0.0], [3.0, 4.0]], names=["level", "slope"])
        >>> {name: round(float(value), 2) for name, value in effects.report().items()}
        {'sd[level]': 2.0, 'sd[slope]': 5.0, 'corr[level,slope]': 0.6}
    """

    #: Whether these are a fit's many effects: of several factors or responses, or more than three.
    is_many: ClassVar[bool] = False

    names: tuple[str, ...] = eqx.field(static=True)
    #: Effects are correlated only if they have the same number here.
    blocks: tuple[int, ...] = eqx.field(static=True)
    # The entries of L have no bounds. The likelihood is an even function of each column of L, so
    # its gradient vanishes at 0, and a search that touched a bound there could never leave.
    entries: Float[EitherArray, "entries"] = parameter()
    # A fit makes the effects' covariates orthonormal. This matrix takes its effects to the user's.
    _units: Float[EitherArray, "effects effects"] | None = eqx.field(default=None, repr=False)

    def __init__(
        self, factor: Float[EitherArray, "..."], names: Sequence[str] | None = None
    ) -> None:
        factor = as_leaf(factor)
        size = len(factor) if factor.ndim else 1
        if factor.shape not in ((), (size,), (size, size)) or not 1 <= size <= MOST_EFFECTS:
            raise InputError(
                f"factor has shape {factor.shape}. Give up to {MOST_EFFECTS} standard deviations, "
                "or a square Cholesky factor of that size."
            )
        if factor.ndim == 2 and isinstance(factor, np.ndarray) and np.triu(factor, 1).any():
            raise InputError("factor has entries above its diagonal. Give a Cholesky factor.")
        self.names = tuple(map(str, range(size) if names is None else names))
        self.blocks = (0,) * size if factor.ndim == 2 else tuple(range(size))
        self.entries = factor[self.places()] if factor.ndim == 2 else factor.reshape(size)
        self._units = None

    @classmethod
    def absent(
        cls,
        names: Sequence[str],
        blocks: Sequence[int],
        units: Float[np.ndarray, "effects effects"],
    ) -> Self:
        """The effects with every SD at 0, from which a fit starts.

        Args:
            names: a name for each effect.
            blocks: a number for each effect. Those with the same number are correlated.
            units: the matrix that takes effects on the fit's orthonormal basis to the user's.

        Returns:
            The random effects.
        """
        made = cls(np.zeros(len(names)), names).replace(blocks=tuple(blocks), _units=units)
        return made.replace(entries=np.zeros(len(made.places()[0])))

    def places(self) -> tuple[Int[np.ndarray, "entries"], ...]:
        """Where the `entries` stand in L.

        Returns:
            Their rows and their columns, as two arrays (entries,).
        """
        return np.nonzero(np.tril(np.equal.outer(self.blocks, self.blocks)))

    @property
    def factor(self) -> Float[EitherArray, "effects effects"]:
        """The Cholesky factor L, (effects, effects)."""
        xp, size = namespace(self.entries), len(self.names)
        index = np.full((size, size), -1)
        index[self.places()] = np.arange(self.entries.size)
        return xp.where(index >= 0, self.entries[index], 0)

    @property
    def dimension(self) -> int:
        """The dimension of the quadrature that averages a response over the effects."""
        return len(self.names)

    def of_factors(self) -> list[Int[np.ndarray, "own"]]:
        """Which effects belong to each grouping factor.

        Returns:
            An array of indices for each factor.
        """
        return [np.arange(len(self.names))]

    def user_factor(self) -> Float[EitherArray, "effects effects"]:
        """A factor of the effects' covariance, in the units of the user's covariates.

        Returns:
            An array (effects, effects). It need not be triangular.
        """
        return self.factor if self._units is None else self._units @ self.factor

    def pairs(self) -> dict[str, tuple[int, int]]:
        """Which entry of the effects' covariance lies behind each SD and correlation.

        Returns:
            A row and a column, for each name in `report`.
        """
        names = self.names
        sds = {f"sd[{name}]": (k, k) for k, name in enumerate(names)}
        below = ((int(j), int(k)) for k, j in zip(*self.places(), strict=True) if j < k)
        return sds | {f"corr[{names[j]},{names[k]}]": (j, k) for j, k in below}

    def report(self) -> dict[str, Float[EitherArray, ""]]:
        """The standard deviations and the correlations.

        Returns:
            Scalars, under names such as `sd[Intercept]` and `corr[Intercept,t]`.
        """
        factor, xp = self.user_factor(), namespace(self.entries)
        sds = [xp.sqrt(row @ row) for row in factor]
        return {
            label: sds[j] if j == k else xp.clip(factor[j] @ factor[k] / (sds[j] * sds[k]), -1, 1)
            for label, (j, k) in self.pairs().items()
        }

    def edge_labels(self) -> set[str]:
        """The estimates that are on a boundary.

        Returns:
            The names of SDs that are 0, and of the correlations within a singular block.
        """
        singular = {
            block for block, x in zip(self.blocks, np.diag(self.factor), strict=True) if not x
        }
        absent = ~self.user_factor().any(axis=1)
        return {
            label
            for label, (j, k) in self.pairs().items()
            if (absent[j] if j == k else self.blocks[j] in singular)
        }
