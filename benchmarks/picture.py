"""Draw docs/benchmarks.png from the table of main comparisons in docs/benchmarks.md.

Run `python -m benchmarks.picture` after changing that table.
"""

import re
from pathlib import Path

from qcjax.plots.style import ALARM, DARK, GUIDE, Picture

DOCS = Path(__file__).parents[1] / "docs"


def comparisons():
    """Each row's task, its peer, and the peer's time over qcjax's."""
    section = (DOCS / "benchmarks.md").read_text("utf-8").split("## The main comparisons")[1]
    lines = re.search(r"(^\|.*\n)+", section, re.M)[0].splitlines()[2:]
    for line in lines:
        task, peer, ratio, _ = (cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1])
        task, peer = (re.sub(r"[`\\]", "", text) for text in (task, peer))
        yield task, peer, float(ratio)


def main():
    tasks, peers, ratios = zip(*comparisons(), strict=True)
    figure = Picture(9.5, 1.0 + 0.36 * len(tasks))
    axes, places = figure.subplots(), range(len(tasks))
    colours = [DARK if ratio >= 1 else ALARM for ratio in ratios]
    axes.barh(places, [ratio - 1 for ratio in ratios], left=1, height=0.6, color=colours)
    for place, peer, ratio in zip(places, peers, ratios, strict=True):
        text = f"{float(f'{ratio:.2g}'):g} times {peer}"
        axes.text(1.1 * max(ratio, 1), place, text, va="center", fontsize=9)
    axes.axvline(1, color=GUIDE, linewidth=1)
    axes.set(xscale="log", xlim=(min(*ratios, 1) / 1.5, 12 * max(ratios)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("qcjax's speed over the peer's, on a CPU")
    axes.set_yticks(places, tasks, fontsize=9)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "benchmarks.png")


if __name__ == "__main__":
    main()
