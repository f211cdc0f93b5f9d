"""Manhattan and QQ plots. Points that share a pixel are drawn once, so millions are quick."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from scipy import special

from qcjax.errors import counted
from qcjax.plots.style import ALARM, DARK, GUIDE, LIGHT, Picture, label, literal

_MOST_LABELS = 75
# Above this, the axis turns logarithmic if it must.
_LINEAR = 20
_MINUS_LOG = r"$-\log_{10}\,p$"


def _visible(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    column = np.rint(2_000 * x / max(x.max(initial=0), 1e-9)).astype(np.int64)
    return np.unique(
        column * 10**6 + np.rint(400 * np.log1p(y / 8)).astype(np.int64), return_index=True
    )[1]


def _height(axes: Any, top: float) -> None:
    if top > 2 * _LINEAR:
        axes.set_yscale("symlog", linthresh=_LINEAR, linscale=2)
        ticks = [0, 5, 10, 15, 20, 50, 100, 200, 500, *10 ** np.arange(3, 8)]
        axes.set_yticks(ticks, map(str, ticks))
        axes.yaxis.set_minor_locator(ticker.NullLocator())
    axes.set_ylim(0, 1.08 * top)


def _spread(places: np.ndarray, gap: float) -> np.ndarray:
    """Rising places in (0, 1), moved until they are `gap` apart."""
    steps = gap * np.arange(places.size)
    pushed = (
        np.maximum.accumulate(places - steps) + np.minimum.accumulate((places - steps)[::-1])[::-1]
    )
    return np.clip(pushed / 2, gap / 2, 1 - gap * places.size + gap / 2) + steps


def _label_leads(axes: Any, x: pd.Series, leads: pd.DataFrame, width: float) -> None:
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
    table: pd.DataFrame, leads: pd.DataFrame, threshold: float, count: int | None = None
) -> Picture:
    """`count` is the number of variants tested, if the table has been thinned."""
    figure = Picture(12, 5)
    axes: Any = figure.subplots()
    codes, names = pd.factorize(table["CHROM"])
    ends = table["POS"].groupby(codes).agg(["min", "max"]).to_numpy(float)
    numbers = pd.to_numeric(
        pd.Series(names).str.replace("(?i)^chr", "", regex=True), errors="coerce"
    )
    order, spans = numbers.sort_values(kind="stable").index.to_numpy(), ends[:, 1] - ends[:, 0] + 1
    slots = spans + 0.012 * spans.sum()
    middles = np.empty(len(names))
    middles[order] = np.cumsum(slots[order]) - slots[order] / 2
    x = table["POS"] + (middles - ends.mean(axis=1))[codes]

    tested = table["LOG10P"].notna().to_numpy()
    xs, ys, shade = (
        x.to_numpy()[tested],
        table["LOG10P"].to_numpy()[tested],
        np.argsort(order)[codes[tested]] % 2,
    )
    drawn = _visible(xs, ys)
    for parity, colour in enumerate((DARK, LIGHT)):
        part = drawn[shade[drawn] == parity]
        axes.plot(xs[part], ys[part], ".", color=colour, markersize=4, markeredgewidth=0)
    axes.axhline(-np.log10(threshold), color=ALARM, linestyle="--", linewidth=1)
    _height(axes, max(ys.max(initial=0), 1 - np.log10(threshold)))
    axes.set_xlim(0, slots.sum())
    _label_leads(axes, x, leads, slots.sum())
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
        f"{count or ys.size:,} variants tested; {counted(len(leads), 'lead variant')} at "
        f"p < {threshold:g}{some}",
        fontsize=11,
    )
    return figure


def qq(log10p: pd.Series, inflation: float) -> Picture:
    figure = Picture(5.5, 5.5)
    axes: Any = figure.subplots()
    observed = np.sort(log10p.dropna().to_numpy())[::-1]
    if n := observed.size:
        ranks = np.unique(np.geomspace(1, n, 3_000).round().astype(int))
        expected, observed = -np.log10((ranks - 0.3) / (n + 0.4)), observed[ranks - 1]
        band = [-np.log10(special.betaincinv(ranks, n + 1 - ranks, q)) for q in (0.025, 0.975)]
        axes.fill_between(expected, *band, color=GUIDE, alpha=0.25, linewidth=0, label="95% band")
        axes.plot(expected, expected, color=GUIDE, linewidth=1)
        axes.plot(expected, observed, ".", color=DARK, markersize=5)
        _height(axes, max(observed[0], band[0][0]))
        axes.legend(frameon=False, loc="upper left")
    factor = f"{inflation:.3f}" if np.isfinite(inflation) else "unknown"
    label(
        axes, f"Inflation factor λ = {factor}", f"expected {_MINUS_LOG}", f"observed {_MINUS_LOG}"
    )
    return figure
