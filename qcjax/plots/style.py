"""The colours, the figure class and the labelling that all the figures share."""

import io
from typing import Any

from matplotlib.figure import Figure

from qcjax.errors import printable

DARK, LIGHT, ALARM, GUIDE = "#1f4e79", "#7fa9cf", "#c0392b", "#707070"


class Picture(Figure):
    """A matplotlib figure that a notebook can display.

    It is made without pyplot, which would hold on to every figure until it was closed.
    """

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), dpi=110, layout="constrained")

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def literal(text: object) -> str:
    """A user's text, escaped so that matplotlib does not read dollar signs as mathematics."""
    return printable(text).replace("$", r"\$")


def label(axes: Any, title: str, x: str, y: str) -> None:
    """Give the axes a title and labels, and remove the top and right of their frame."""
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(literal(title), fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
