"""A summary of the results that is enough for the log, the plots and the lead variants.

It is gathered a strip of variants at a time, so the whole table never has to be in memory.
"""

import collections
import dataclasses
from collections.abc import Iterable

import numpy as np
import pandas as pd

from qcjax.gwas.reports import statistics

# The resolution of a Manhattan plot: positions across the genome, and heights in each unit of
# LOG10P. Points that share both would be drawn on top of each other, so only one is kept.
_PLACES, _HEIGHTS = 1_200, 30


@dataclasses.dataclass(frozen=True)
class Overview:
    """The summary of one scan."""

    #: The p-value that makes a variant a hit.
    threshold: float
    #: How many there are, tested or not.
    variants: int
    #: The -log10 p-values of the tested variants.
    log10p: pd.Series
    #: The most degrees of freedom that any test has.
    df: int
    refitted: int
    #: How many variants have each value of NOTE.
    notes: collections.Counter[str]
    hits: int
    leads: pd.DataFrame
    #: CHROM, POS and LOG10P of the hits, and of the other variants that a plot can tell apart.
    points: pd.DataFrame

    @property
    def inflation(self) -> float:
        return statistics.inflation(self.log10p, self.df)


def genome_length(tables: Iterable[pd.DataFrame]) -> int:
    """The sum over chromosomes of the distance from the first variant to the last."""
    ends = (table.groupby("CHROM")["POS"].agg(["min", "max"]) for table in tables)
    return sum(int((each["max"] - each["min"]).sum()) for each in ends)


def _distinct(table: pd.DataFrame, length: int) -> pd.Series:
    """Which variants are the first in their cell of the Manhattan plot's grid."""
    cells = {
        "chromosome": table["CHROM"],
        "place": table["POS"] // max(length // _PLACES, 1),
        "height": (_HEIGHTS * table["LOG10P"]).round(),
    }
    return ~pd.DataFrame(cells).duplicated()


def overview_of(strips: Iterable[pd.DataFrame], threshold: float, length: int) -> Overview:
    """Summarize the strips of a results table. `length` comes from `genome_length`."""
    values, hits, points, notes = [], [], [], collections.Counter()
    variants = refitted = df = 0
    for table in strips:
        passing = table["LOG10P"] >= -np.log10(threshold)
        values.append(table["LOG10P"].dropna().to_numpy())
        hits.append(table[passing])
        points.append(table.loc[passing | _distinct(table, length), ["CHROM", "POS", "LOG10P"]])
        # A file that is only plotted may lack these.
        notes.update(table["NOTE"].value_counts().to_dict() if "NOTE" in table else {})
        refitted += int(table["LRT_CHISQ"].count()) if "LRT_CHISQ" in table else 0
        variants, df = variants + len(table), max(df, statistics.degrees_of_freedom(table))
    passed, log10p = pd.concat(hits), pd.Series(np.concatenate(values), copy=False)
    leads = statistics.lead_variants(passed, threshold)
    return Overview(
        threshold, variants, log10p, df, refitted, notes, len(passed), leads, pd.concat(points)
    )
