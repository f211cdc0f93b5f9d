"""What the figures share."""

import io
from typing import Any

from matplotlib.figure import Figure

from qcjax.errors import printable

DARK, LIGHT, ALARM, GUIDE = "#1f4e79", "#7fa9cf", "#c0392b", "#707070"


class Picture(Figure):
    """A figure that shows in a notebook without pyplot, which would keep it alive."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), dpi=110, layout="constrained")

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def literal(text: object) -> str:
    """Users' text, which matplotlib must not read as mathematics."""
    return printable(text).replace("$", r"\$")


def label(axes: Any, title: str, x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(literal(title), fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
