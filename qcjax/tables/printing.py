"""Formatting numbers, tables and notes for people to read."""

import html
import itertools
import math
import textwrap

from qcjax.errors import printable


def figure(value: float) -> str:
    """A number with four decimals, or three significant digits if it is very small or large."""
    if math.isnan(value):
        return ""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3g}"


def html_table(rows: list[list[str]]) -> str:
    """An HTML table of escaped cells, whose first row is the header."""
    lines = (
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(itertools.chain(["th"], itertools.repeat("td")), rows, strict=False)
    )
    # The class keeps a notebook from reading users' dollar signs as mathematics.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><tr>{"</tr><tr>".join(lines)}</tr></table>'
    )


def wrapped(note: str, width: int) -> str:
    """A note broken into lines. A line of code, which begins "qc.", stays whole for pasting."""
    if note.startswith("qc."):
        return f"    {printable(note)}"
    return textwrap.fill(printable(note), width, subsequent_indent="  ", break_on_hyphens=False)
