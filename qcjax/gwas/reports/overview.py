"""What the log, the plots and the leads need of the results, gathered a strip at a time."""

import collections
import dataclasses
from collections.abc import Iterable

import numpy as np
import pandas as pd

from qcjax.gwas.reports import statistics

# A Manhattan plot tells apart this many places, and this many heights in each unit.
_PLACES, _HEIGHTS = 1_200, 30


@dataclasses.dataclass(frozen=True)
class Overview:
    threshold: float
    variants: int
    #: Of the tested variants.
    log10p: pd.Series
    df: int
    refitted: int
    notes: collections.Counter[str]
    hits: int
    leads: pd.DataFrame
    #: CHROM, POS and LOG10P of the variants that a plot can tell apart.
    points: pd.DataFrame

    @property
    def inflation(self) -> float:
        return statistics.inflation(self.log10p, self.df)


def genome_length(tables: Iterable[pd.DataFrame]) -> int:
    ends = (table.groupby("CHROM")["POS"].agg(["min", "max"]) for table in tables)
    return sum(int((each["max"] - each["min"]).sum()) for each in ends)


def _distinct(table: pd.DataFrame, length: int) -> pd.Series:
    cells = {
        "chromosome": table["CHROM"],
        "place": table["POS"] // max(length // _PLACES, 1),
        "height": (_HEIGHTS * table["LOG10P"]).round(),
    }
    return ~pd.DataFrame(cells).duplicated()


def overview_of(strips: Iterable[pd.DataFrame], threshold: float, length: int) -> Overview:
    """`length` is that of all chromosomes, from their first variants to their last."""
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
