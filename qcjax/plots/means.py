"""The figure of marginal means, with their confidence intervals."""

import itertools
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from qcjax.plots.style import DARK, GUIDE, Picture, label, literal

# After the first, these are Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = DARK, "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"
_MARKERS = "osD^vP"
# A number with more values than this is drawn as a curve in a band.
_MOST_POINTS = 12


def means_figure(
    table: pd.DataFrame, titles: list[str], levels: dict[str, list[str]], numbers: list[Any] | None
) -> Picture:
    """Draw a panel for each response, with a series for each combination of the other variables.

    Args:
        table: the means, with `estimate`, `lower` and `upper`. They run through the responses, and
            within each through the combinations of `levels`, of which the last changes fastest.
        titles: the label of each response's vertical axis.
        levels: the labels of each variable's values. The last variable is the horizontal axis.
        numbers: that variable's values, if it is a number and not a factor.
    """
    *others, across = levels
    series = [", ".join(each) for each in itertools.product(*(levels[name] for name in others))]
    count = len(levels[across])
    values = table[["estimate", "lower", "upper"]].to_numpy().reshape(len(titles), -1, count, 3)
    x = np.arange(count) if numbers is None else pd.Series(numbers).to_numpy()
    order = np.argsort(x)
    x, values = x[order], values[:, :, order]
    # Series are set a little apart, so that their intervals do not hide one another.
    gap = np.diff(x).min() if count > 1 else (x[0] - x[0] if numbers else 1)
    shifts = (np.arange(len(series)) - (len(series) - 1) / 2) * min(0.08, 0.6 / len(series))

    columns = min(len(titles), 3)
    rows = -(-len(titles) // columns)
    width = max(5.0 if columns == 1 else 3.6, 0 if numbers else min(0.3 * count, 12)) * columns
    figure = Picture(width + 1.2 * bool(others), 3.4 * rows + 0.7)
    for k, (title, panel) in enumerate(zip(titles, values, strict=True)):
        axes = figure.add_subplot(rows, columns, k + 1)
        styles = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
        for name, own, shift, (colour, marker) in zip(series, panel, shifts, styles, strict=False):
            mean, lower, upper = own.T
            style: dict[str, Any] = {"color": colour, "label": literal(name)}
            if numbers and count > _MOST_POINTS:
                axes.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
                axes.plot(x, mean, **style)
            else:
                line = "-" if numbers or others else "none"
                axes.vlines(x + shift * gap, lower, upper, color=colour)
                axes.plot(
                    x + shift * gap, mean, marker=marker, linestyle=line, linewidth=0.8, **style
                )
        if numbers is None:
            crowded = sum(map(len, levels[across])) + 2 * count > 10 * width / columns
            slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if crowded else {}
            axes.set_xticks(x, list(map(literal, levels[across])), **slant)
            axes.set_xlim(-0.5, count - 0.5)
        label(axes, "", literal(across), literal(title))
    if others:
        handles = figure.axes[0].lines
        names, title = list(map(literal, series)), literal(", ".join(others))
        figure.legend(handles, names, title=title, frameon=False, loc="outside right upper")
    notes = textwrap.wrap(" ".join(table.attrs.get("notes", ())), int(16 * width))
    figure.supxlabel("\n".join(map(literal, notes)), fontsize=8, color=GUIDE)
    return figure
