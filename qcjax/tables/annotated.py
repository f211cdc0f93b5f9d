"""A table that prints with the notes that are needed to read it."""

import html
from collections.abc import Iterable

import pandas as pd

from qcjax.errors import printable
from qcjax.tables.printing import wrapped


class AnnotatedTable(pd.DataFrame):
    """A `DataFrame` that prints its `attrs["notes"]` below its rows."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        # pandas builds derived tables with this, so the notes survive rounding and selection.
        return AnnotatedTable

    def __repr__(self) -> str:
        # By default pandas hides the middle columns of a wide table, and those hold the results.
        with pd.option_context("display.max_columns", None, "display.expand_frame_repr", False):
            text = super().__repr__()
        # Levels are users' text, which must not drive a terminal.
        lines = map(printable, text.split("\n"))
        return "\n".join([*lines, *(wrapped(note, 88) for note in self.attrs.get("notes", ()))])

    def _repr_html_(self) -> str | None:
        table, notes = super()._repr_html_(), self.attrs.get("notes", ())  # pyright: ignore
        return table and table + "".join(f"<p>{html.escape(note)}</p>" for note in notes)


def annotated(table: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    """The table with these notes, each once."""
    table = AnnotatedTable(table)
    table.attrs["notes"] = list(dict.fromkeys(notes))
    return table
