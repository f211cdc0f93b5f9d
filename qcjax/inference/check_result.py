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
        table: for each quantity: observed, implied, reach, p_value and flagged.
        residuals: randomized quantile residuals, on the uniform scale. Each response is judged
            given the earlier ones of its group.
        messages: the verdict in words.
    """

    table: pd.DataFrame
    residuals: pd.Series | pd.DataFrame
    messages: tuple[str, ...]
    _cells: pd.DataFrame

    @property
    def flagged(self) -> bool:
        """Whether the data contradict the model."""
        return bool(self.table["flagged"].any())

    def _rows(self) -> list[list[str]]:
        return [["", "observed", "implied", "reach", "p", ""]] + [
            [
                printable(name),
                *map(figure, values),
                f"{p:.2g}" if p > 1e-16 else "<1e-16",
                "FLAG" * flag,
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
