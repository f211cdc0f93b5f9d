"""The Manhattan and QQ plots of a scan.

Points that would overlap are drawn only once, so that millions of variants are quick to plot.
"""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib import ticker
from scipy import special

from qcjax.errors import counted
from qcjax.plots.style import ALARM, DARK, GUIDE, LIGHT, Picture, label, literal

_MOST_LABELS = 75
# The axis of -log10 p is linear up to this value. If some point is more than twice as high, it is
# logarithmic from here up.
_LINEAR = 20
_MINUS_LOG = r"$-\log_{10}\,p$"


def _visible(
    x: Float[np.ndarray, " variants"], y: Float[np.ndarray, " variants"]
) -> Int[np.ndarray, " drawn"]:
    """The indices of one point in each occupied cell of a grid about as fine as the pixels.

    The grid has 2,000 columns. Its rows grow taller with y, as the axis may be logarithmic there.
    """
    column = np.rint(2_000 * x / max(x.max(initial=0), 1e-9)).astype(np.int64)
    row = np.rint(400 * np.log1p(y / 8)).astype(np.int64)
    return np.unique(column * 10**6 + row, return_index=True)[1]


def _set_y_axis(axes: Any, top: float) -> None:
    """Scale the axis of -log10 p to show values up to `top`."""
    if top > 2 * _LINEAR:
        axes.set_yscale("symlog", linthresh=_LINEAR, linscale=2)
        ticks = [0, 5, 10, 15, 20, 50, 100, 200, 500, *10 ** np.arange(3, 8)]
        axes.set_yticks(ticks, map(str, ticks))
        axes.yaxis.set_minor_locator(ticker.NullLocator())
    axes.set_ylim(0, 1.08 * top)


def _spread(places: Float[np.ndarray, " labels"], gap: float) -> Float[np.ndarray, " labels"]:
    """Move sorted positions in (0, 1) until they are at least `gap` apart, so labels do not
    overlap.

    It averages two solutions: one pushes crowded positions to the right, and the other to the left.
    """
    steps = gap * np.arange(places.size)
    pushed = (
        np.maximum.accumulate(places - steps) + np.minimum.accumulate((places - steps)[::-1])[::-1]
    )
    return np.clip(pushed / 2, gap / 2, 1 - gap * places.size + gap / 2) + steps


def _label_leads(axes: Any, x: pd.Series, leads: pd.DataFrame, width: float) -> None:
    """Mark the lead variants, and name the strongest above the plot with a line to each."""
    axes.plot(x[leads.index], leads["LOG10P"], "D", color=ALARM, markersize=4)
    shown = leads.nlargest(_MOST_LABELS, "LOG10P")
    shown = shown.assign(x=x[shown.index]).sort_values("x")
    line = {"arrowstyle": "-", "color": "#c8c8c8", "linewidth": 0.6, "relpos": (0.5, 0)}
    for lead, place in zip(
        shown.to_dict("records"),
        _spread(shown["x"].to_numpy() / width, 1 / (_MOST_LABELS + 5)),
        strict=True,
    ):
        name = f"{lead['CHROM']}:{lead['POS']}" if lead["ID"] in (".", "") else lead["ID"]
        axes.annotate(
            literal(name[:24]),
            (lead["x"], lead["LOG10P"]),
            (place, 1.01),
            textcoords="axes fraction",
            rotation=90,
            ha="center",
            va="bottom",
            fontsize=8,
            arrowprops=line,
            zorder=0,
        )


def manhattan(
    table: pd.DataFrame,
    leads: pd.DataFrame,
    threshold: float,
    count: int | None = None,
    nouns: tuple[str, str] = ("variant", "lead variant"),
) -> Picture:
    """Plot -log10 p against the position in the genome.

    Args:
        table: the variants, with the columns CHROM, POS and LOG10P.
        leads: the rows of `table` that are lead variants, with ID too.
        threshold: the p-value at which to draw the line of significance.
        count: the number of variants tested, if `table` holds only some of them.
        nouns: what the title calls a row of `table`, and one of `leads`.
    """
    figure = Picture(12, 5)
    axes: Any = figure.subplots()
    codes, names = pd.factorize(table["CHROM"])
    ends = table["POS"].groupby(codes).agg(["min", "max"]).to_numpy(float)
    numbers = pd.to_numeric(
        pd.Series(names).str.replace("(?i)^chr", "", regex=True), errors="coerce"
    )
    # Chromosomes lie side by side, the numbered ones first, with a small gap between neighbours.
    order = numbers.sort_values(kind="stable").index.to_numpy()
    spans = ends[:, 1] - ends[:, 0] + 1
    widths = spans + 0.012 * spans.sum()
    middles = np.empty(len(names))
    middles[order] = np.cumsum(widths[order]) - widths[order] / 2
    x = table["POS"] + (middles - ends.mean(axis=1))[codes]

    tested = table["LOG10P"].notna().to_numpy()
    xs, ys = x.to_numpy()[tested], table["LOG10P"].to_numpy()[tested]
    shade = np.argsort(order)[codes[tested]] % 2
    drawn = _visible(xs, ys)
    for parity, colour in enumerate((DARK, LIGHT)):
        part = drawn[shade[drawn] == parity]
        axes.plot(xs[part], ys[part], ".", color=colour, markersize=4, markeredgewidth=0)
    axes.axhline(-np.log10(threshold), color=ALARM, linestyle="--", linewidth=1)
    _set_y_axis(axes, max(ys.max(initial=0), 1 - np.log10(threshold)))
    axes.set_xlim(0, widths.sum())
    _label_leads(axes, x, leads, widths.sum())
    if len(names) > 1:
        axes.set_xticks(middles, [literal(name).removeprefix("chr") for name in names], fontsize=8)
    else:
        axes.xaxis.set_major_formatter(lambda at, _: f"{at - middles[0] + ends.mean():,.0f}")
    label(
        axes,
        "",
        "chromosome" if len(names) > 1 else f"position on chromosome {literal(names[0])}",
        _MINUS_LOG,
    )
    some = f", the strongest {_MOST_LABELS} labelled" if len(leads) > _MOST_LABELS else ""
    figure.suptitle(
        f"{count or ys.size:,} {nouns[0]}s tested; {counted(len(leads), nouns[1])} at "
        f"p < {threshold:g}{some}",
        fontsize=11,
    )
    return figure


def qq(log10p: pd.Series, inflation: float, name: str = "Inflation factor") -> Picture:
    """A QQ plot of -log10 p, with a pointwise 95% band for independent uniform p-values.

    `inflation` is the genomic inflation factor, which is shown in the title under this `name`.
    """
    figure = Picture(5.5, 5.5)
    axes: Any = figure.subplots()
    observed = np.sort(log10p.dropna().to_numpy())[::-1]
    if n := observed.size:
        # The ranks that are drawn are evenly spaced on the plot's logarithmic scale.
        ranks = np.unique(np.geomspace(1, n, 3_000).round().astype(int))
        observed = observed[ranks - 1]
        # The k'th smallest of n uniforms is Beta(k, n + 1 - k). Its median is close to
        # (k - 0.3) / (n + 0.4), which is Benard's approximation, and its quantiles give the band.
        expected = -np.log10((ranks - 0.3) / (n + 0.4))
        band = [-np.log10(special.betaincinv(ranks, n + 1 - ranks, q)) for q in (0.025, 0.975)]
        axes.fill_between(expected, *band, color=GUIDE, alpha=0.25, linewidth=0, label="95% band")
        axes.plot(expected, expected, color=GUIDE, linewidth=1)
        axes.plot(expected, observed, ".", color=DARK, markersize=5)
        _set_y_axis(axes, max(observed[0], band[0][0]))
        axes.legend(frameon=False, loc="upper left")
    factor = f"{inflation:.3f}" if np.isfinite(inflation) else "unknown"
    label(axes, f"{name} λ = {factor}", f"expected {_MINUS_LOG}", f"observed {_MINUS_LOG}")
    return figure
