"""Normal random effects in the linear predictor."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import numpy as np

from qcjax.arrays import AnyArray, as_leaf, namespace
from qcjax.errors import InputError
from qcjax.parameters import Parametric, parameter

MOST_EFFECTS = 3


class RandomEffects(Parametric):
    """Up to three normal effects for each group, with the covariance L L'.

    Args:
        factor: one standard deviation; several, for uncorrelated effects; or a lower triangular L.
        names: names for the effects.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    #: Effects are correlated only if they have the same number here.
    blocks: tuple[int, ...] = eqx.field(static=True)
    # Unbounded, since the likelihood is even in each column of L: a bound at 0 would be a trap.
    entries: AnyArray = parameter()
    # A fit works on an orthonormal design. This takes its effects to the user's.
    _units: AnyArray | None = eqx.field(default=None, repr=False)

    def __init__(self, factor: AnyArray, names: Sequence[str] | None = None) -> None:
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
    def absent(cls, names: Sequence[str], blocks: Sequence[int], units: np.ndarray) -> Self:
        """For a fit: every effect with an SD of 0."""
        made = cls(np.zeros(len(names)), names).replace(blocks=tuple(blocks), _units=units)
        return made.replace(entries=np.zeros(len(made.places()[0])))

    def places(self) -> tuple[np.ndarray, ...]:
        """The rows and the columns of L that the entries fill."""
        return np.nonzero(np.tril(np.equal.outer(self.blocks, self.blocks)))

    @property
    def factor(self) -> AnyArray:
        """L."""
        xp, size = namespace(self.entries), len(self.names)
        index = np.full((size, size), -1)
        index[self.places()] = np.arange(self.entries.size)
        return xp.where(index >= 0, self.entries[index], 0)

    def user_factor(self) -> AnyArray:
        return self.factor if self._units is None else self._units @ self.factor

    def pairs(self) -> dict[str, tuple[int, int]]:
        """The entry of the covariance behind each reported number."""
        names = self.names
        sds = {f"sd[{name}]": (k, k) for k, name in enumerate(names)}
        below = ((int(j), int(k)) for k, j in zip(*self.places(), strict=True) if j < k)
        return sds | {f"corr[{names[j]},{names[k]}]": (j, k) for j, k in below}

    def report(self) -> dict[str, AnyArray]:
        factor, xp = self.user_factor(), namespace(self.entries)
        sds = [xp.sqrt(row @ row) for row in factor]
        return {
            label: sds[j] if j == k else xp.clip(factor[j] @ factor[k] / (sds[j] * sds[k]), -1, 1)
            for label, (j, k) in self.pairs().items()
        }

    def edge_labels(self) -> set[str]:
        """SDs of 0, and the correlations within a singular block."""
        singular = {
            block for block, x in zip(self.blocks, np.diag(self.factor), strict=True) if not x
        }
        absent = ~self.user_factor().any(axis=1)
        return {
            label
            for label, (j, k) in self.pairs().items()
            if (absent[j] if j == k else self.blocks[j] in singular)
        }
