"""A table as padded arrays with the groups first, for a caller's own JAX programs."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from qcjax.arrays import is_concrete
from qcjax.errors import InputError
from qcjax.tables.frames import as_frame


@jax.jit
def _take(arrays: Any, groups: Int[Array, "..."]) -> Any:
    return jax.tree.map(lambda array: array[groups], arrays)


class PaddedTable(eqx.Module):
    """A table's groups, padded to one width, as `qc.pad` and `fit.pad` return them.

    It is a pytree whose arrays all have the groups on their first axis, in the order of the groups'
    labels. A group's rows fill its first slots, in order of time. Its padding repeats its first
    row, so that any function which is finite on the data is finite there too. For several traits,
    each subject is a group and the slots are the traits.

    `batch[indices]` takes some groups, by a slice, an array of their numbers or a boolean mask, and
    works under `jit`. `len(batch)` is the number of groups. A part that the model lacks is None.

    Attributes:
        y: the responses, (groups, slots). None if the table has no column for them.
        x: the design matrix in the table's own units, (groups, slots, terms), or for several traits
            (groups, terms). An ordinal response of a long table has no intercept.
        mask: true where a response was observed, (groups, slots).
        rows: the position in the table of each slot's row, (groups, slots).
        missing: for several traits, true where one is missing and so is integrated out.
        offset: what is added to the linear predictor, (groups, slots).
        trials: the binomial's trials, (groups, slots).
        weights: the sampling weights, (groups,); or (groups, slots), where rows may have their own.
        time: the times, (groups, slots). Dates are in days. If the fit counts time in steps, these
            are the steps since the group's first row.
        elapsed: the time since the group's first row. AR(1) and the Markov form read this, because
            float32 can lose the gaps between large times, such as dates.
        z: the covariates of the random effects, (groups, slots, effects).
        seconds: for each response, the covariates of its second predictors, laid out like `x`:
            those of `zero`, and then those of `dispersion`.
        columns: by name, what else the covariance reads, such as each group's known matrix.
        terms: the names of the columns of `x`.
        effects: the names of the columns of `z`.

    Examples:
        >>> import qcjax as qc
        >>> data = qc.datasets.nhefs()
        >>> batch = qc.pad("smoke ~ age", data, "seqn", "poisson")
        >>> len(batch), batch.terms, batch[:32].x.shape
        (1537, ('Intercept', 'age'), (32, 2, 2))
        >>> bool(batch.to_rows(batch.y, data).eq(data.smoke).all())
        True
    """

    y: Float[Array, "groups slots"] | None
    x: Float[Array, "groups *slots terms"]
    mask: Bool[Array, "groups slots"]
    rows: Int[Array, "groups slots"]
    missing: Bool[Array, "groups slots"] | None
    offset: Float[Array, "groups slots"] | None
    trials: Float[Array, "groups slots"] | None
    weights: Float[Array, "groups *slots"] | None
    time: Float[Array, "groups slots"] | None
    elapsed: Float[Array, "groups slots"] | None
    z: Float[Array, "groups slots effects"] | None
    seconds: tuple[Float[Array, "groups *slots second_terms"] | None, ...] | None
    columns: dict[str, Shaped[Array, "groups ..."]]
    terms: tuple[str, ...] = eqx.field(static=True)
    effects: tuple[str, ...] = eqx.field(static=True)
    # How each part of the table was coded, from `padded_reading.coding`. Nothing static depends on
    # the rows themselves, so that all of a fit's batches of one shape share a compiled function.
    _coding: tuple[tuple[str, str], ...] = eqx.field(static=True, repr=False)

    def __len__(self) -> int:
        return len(self.mask)

    def __getitem__(self, groups: Any) -> Self:
        if isinstance(groups, tuple | str):
            raise InputError(f"Got the index {groups!r}. Give the numbers of groups, or a slice.")
        if is_concrete(groups):
            # NumPy checks the range and resolves a mask. JAX would silently clip a wrong number.
            groups = np.arange(len(self))[groups]
        return _take(self, groups)

    def by_width(self) -> list[Self]:
        """Split the groups by their sizes, so that a few long ones do not widen all the rest.

        Each group goes to the least power of two that holds it, or else keeps the present width. So
        at most half of any part is padding. A function is compiled once for each part's shape.

        Returns:
            The parts, from the narrowest to the widest. Together they hold each group once.
        """
        if self.missing is not None:
            return [self]
        whole, mask = self.mask.shape[1], np.asarray(self.mask)
        sizes = np.max(mask * np.arange(1, whole + 1), axis=1, initial=1)
        widths = np.minimum(2 ** np.ceil(np.log2(sizes)).astype(int), whole)
        arrays = jax.device_get(self)
        parts = (arrays._narrowed(widths == width, width) for width in np.unique(widths))
        return [jax.device_put(part) for part in parts]

    def _narrowed(self, groups: Bool[np.ndarray, "groups"], width: int) -> Self:
        """Some groups of a long table, without the slots from `width` on."""
        part = jax.tree.map(lambda a: a[groups, :width] if a.ndim > 1 else a[groups], self)
        # A matrix over the slots must lose its columns as well.
        columns = {name: a[..., :width] if a.ndim > 2 else a for name, a in part.columns.items()}
        return dataclasses.replace(part, columns=columns)

    def to_rows(self, values: Any, data: Any) -> Any:
        """Put a value for each slot back in the order of the table's rows.

        Args:
            values: an array (groups, slots), such as predictions or draws.
            data: the table that was padded.

        Returns:
            A Series with the table's index, or for several traits a table with a column for each,
            numbered in the formula's order. It is NaN for any row that is not in this batch.
        """
        values, index = np.asarray(values, float), as_frame(data).index
        rows, mask = np.asarray(self.rows), np.asarray(self.mask)
        if values.shape != mask.shape:
            raise InputError(
                f"values has shape {values.shape}. Give (groups, slots) = {mask.shape}."
            )
        if rows.max(initial=0) >= len(index):
            raise InputError(
                f"The batch holds row {rows.max() + 1}, but the table has {len(index)} rows. Give "
                "the table that was padded."
            )
        if self.missing is None:
            column = np.full(len(index), np.nan)
            column[rows[mask]] = values[mask]
            return pd.Series(column, index)
        columns = np.full((len(index), mask.shape[-1]), np.nan)
        columns[rows[..., 0]] = values
        return pd.DataFrame(columns, index)
