"""The figure of a model check, which compares what the fit implies with what was observed."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from qcjax.plots.style import ALARM, DARK, GUIDE, LIGHT, Picture, label, literal


def _calibration(axes: Any, implied: pd.Series, observed: pd.Series, title: str) -> None:
    """A calibration plot: the mean observed value, with two standard errors, in bins of rows.

    The rows are sorted by the implied value into ten bins, or fewer in a small table.
    """
    # Values that differ only by rounding belong in one bin.
    ranks = implied.astype("float32").rank(method="min")
    bins = np.floor(ranks * min(10, len(implied) // 10 + 1) / (len(implied) + 1))
    x, groups = implied.groupby(bins).mean(), observed.groupby(bins)
    axes.errorbar(x, groups.mean(), 2 * groups.sem().fillna(0), fmt="o", color=DARK, ecolor=LIGHT)
    axes.axline((x.mean(), x.mean()), slope=1, color=GUIDE, linewidth=1)
    axes.locator_params(axis="x", nbins=3)
    label(axes, title, "implied, in tenths of the rows", "observed")


def _normal_qq(axes: Any, scores: pd.Series, title: str) -> None:
    """A normal QQ plot of the residuals' scores, with a pointwise 95% band."""
    n = len(scores)
    # At most 1,500 order statistics are drawn, evenly spaced on the normal scale.
    ranks = np.unique(np.clip(special.ndtr(np.linspace(-6, 6, 1500)) * n, 0, n - 1).astype(int))
    expected = special.ndtri((ranks + 0.5) / n)
    # The k'th smallest of n independent uniforms has the distribution Beta(k, n + 1 - k).
    band = [special.ndtri(special.betaincinv(ranks + 1, n - ranks, q)) for q in (0.025, 0.975)]
    axes.fill_between(expected, *band, color=GUIDE, alpha=0.3, linewidth=0)
    axes.plot(expected, np.sort(scores)[ranks], ".", color=DARK, markersize=4)
    label(axes, title, "normal quantile", "residual's normal score")


def _correlations(axes: Any, table: pd.DataFrame) -> None:
    """Each implied and observed correlation, over a bar for the range that the model can reach."""
    places, reach = np.arange(len(table)), table["reach"]
    if reach.notna().any():
        axes.barh(places, reach.fillna(0), 0.5, color=GUIDE, alpha=0.25, label="within reach")
    axes.plot(table["implied"], places, "D", color=LIGHT, markersize=9, label="implied")
    axes.plot(table["observed"], places, "o", color=DARK, label="observed")
    flagged = table["flagged"].to_numpy()
    if flagged.any():
        axes.plot(
            table["observed"][flagged], places[flagged], "o", color=ALARM, label="observed, flagged"
        )
    axes.set_yticks(places, [literal(name.removeprefix("correlation of ")) for name in table.index])
    axes.set_ylim(len(table) - 0.4, -0.6)
    axes.use_sticky_edges = False
    axes.axvline(0, color=GUIDE, linewidth=1)
    axes.legend(frameon=False, fontsize=9, loc="center left", bbox_to_anchor=(1, 0.5))
    label(axes, "Correlations", "correlation", "")


def check_figure(cells: pd.DataFrame, table: pd.DataFrame, title: str) -> Picture:
    """Draw the means, variances and residuals of each response, and the correlations below them.

    Args:
        cells: a row for each observed response, with the columns `response` (its name), `y`, the
            implied `mean` and `variance`, and `score`, the residual's normal score.
        table: the check's results. Its rows whose names begin "correlation" are drawn, from the
            columns `implied`, `observed`, `reach` and `flagged`.
        title: the figure's title.
    """
    responses = list(cells.groupby("response", sort=False))
    pairs = table[table.index.str.startswith("correlation")]
    heights = [3.0 * len(responses), 1.2 + 0.3 * len(pairs)]
    figure = Picture(10, sum(heights) + 0.4)
    top, bottom = figure.subfigures(2, height_ratios=heights)  # pyright: ignore
    for (name, part), row in zip(
        responses, top.subplots(len(responses), 3, squeeze=False), strict=True
    ):
        _calibration(row[0], part["mean"], part["y"], f"Mean of {name}")
        _calibration(
            row[1], part["variance"], (part["y"] - part["mean"]) ** 2, f"Variance of {name}"
        )
        _normal_qq(row[2], part["score"], f"Residuals of {name}")
    if len(pairs):
        _correlations(bottom.subplots(), pairs)
    figure.suptitle(literal(title))
    return figure
