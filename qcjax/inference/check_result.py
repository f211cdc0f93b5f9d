"""What `fit.check()` returns, and how it prints."""

import dataclasses
import html

import pandas as pd

from qcjax.errors import printable
from qcjax.tables.printing import figure, html_table, wrapped


@dataclasses.dataclass(frozen=True, repr=False)
class Check:
    """The result of `fit.check()`. `print` it.

    Attributes:
        table: a row for each quantity tested. The columns are `observed`, `implied` by the fit,
            `reach`, `p_value` and `flagged`. A correlation's `reach` is the most extreme value of
            its sign that a model of this kind could give.
        residuals: randomized quantile residuals, which are uniform on (0, 1) under the model. Each
            response is judged given the earlier ones of its group. A Series of shape (rows,), or
            for a multivariate fit a table of shape (rows, traits).
        messages: the verdict in words, with a model to try next if one may help.

    Examples:
        >>> import qcjax as qc
        >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
        >>> check = fit.check()
        >>> check.table.index.tolist()
        ['mean', 'variance', 'distribution', 'correlation of neighbours', 'zeros']
        >>> check.flagged
        True
    """

    table: pd.DataFrame
    residuals: pd.Series | pd.DataFrame
    messages: tuple[str, ...]
    _cells: pd.DataFrame

    @property
    def flagged(self) -> bool:
        """Whether any test is flagged, so that the data contradict the model."""
        return bool(self.table["flagged"].any())

    def _rows(self) -> list[list[str]]:
        """The table as text, with its header as the first row."""
        return [["", "observed", "implied", "reach", "p", ""]] + [
            [
                printable(name),
                *map(figure, values),
                f"{p:.2g}" if p > 1e-16 else "<1e-16",
                "FLAG" if flag else "",
            ]
            for name, (*values, p, flag) in zip(
                self.table.index, self.table.to_numpy(), strict=True
            )
        ]

    def __str__(self) -> str:
        rows = self._rows()
        width = max(len(row[0]) for row in rows)
        lines = [
            (row[0].ljust(width) + "".join(cell.rjust(11) for cell in row[1:])).rstrip()
            for row in rows
        ]
        notes = [wrapped(text, 88) for text in self.messages]
        return "\n".join([*lines, "", *notes])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_table(self._rows()) + "".join(f"<p>{html.escape(m)}</p>" for m in self.messages)
