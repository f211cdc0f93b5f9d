"""Choosing the variants from which kinship is measured.

Unless the user lists them, they are common and well-called autosomal variants, pruned for linkage
disequilibrium (LD) and thinned evenly to a number that the model can afford.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from qcjax.arrays import strips
from qcjax.errors import InputError
from qcjax.genotypes.chromosomes import UNPLACED, Genome, whole_chromosome
from qcjax.genotypes.logs import Logger
from qcjax.genotypes.reader import Reader
from qcjax.genotypes.variant_lists import listed_variants
from qcjax.runtime.threads import in_parallel
from qcjax.schedules import VARIANT_SCREENING_PEOPLE

#: A model needs at least the first number of variants, and by default takes at most the second.
FEWEST, MOST = 100, 100_000
#: Chromosomes beyond this many, such as an assembly's scaffolds, are left out in groups.
MOST_LOCO_GROUPS = 40
# A variant needs at least this minor allele frequency and this share of people with a call.
_LEAST_FREQUENCY, _LEAST_CALL_RATE = 0.01, 0.95
# Within each window of this many variants, one is pruned if its squared correlation with an earlier
# one that is kept reaches this value.
_LD_WINDOW, _LD_R2 = 128, 0.8
# Dosages are rounded to whole calls. The mean squared change must be below this share of a call's
# variance under Hardy-Weinberg equilibrium, 2 p (1 - p).
_ROUNDING_LOSS = 0.1
#: The model holds no variant of these chromosomes.
NOT_AUTOSOMES = {"X", "Y", "XY", "MT", "PAR1", "PAR2"}


class Choice(NamedTuple):
    """The variants of the polygenic model."""

    #: For each genotype source, the numbers of its chosen variants, and the LOCO group of each.
    variants: list[Int[np.ndarray, "variants"]]
    loco_groups: list[Int[np.ndarray, "variants"]]
    #: The LOCO group of each chromosome. The model is fitted without each group in turn.
    chromosomes: dict[str, int]


def _suitable(
    reader: Reader, variants: Int[np.ndarray, "variants"]
) -> Bool[np.ndarray, "variants"]:
    """Which variants of one window are common, well called, and not in high LD with another."""
    reader.read(variants, g := np.empty((variants.size, reader.columns.size), reader.dtype))
    known = g >= 0
    g, counts = np.where(known, g, 0).astype(np.float32), np.maximum(known.sum(axis=1), 1)
    mean = (g.sum(axis=1) / counts).astype(np.float32)
    kept = (np.minimum(mean, 2 - mean) >= 2 * _LEAST_FREQUENCY) & (
        counts >= _LEAST_CALL_RATE * g.shape[1]
    )
    if reader.dtype is not np.int8:
        kept &= np.mean((g - np.rint(g)) ** 2, axis=1) < _ROUNDING_LOSS * mean * (1 - mean / 2)
    g -= known * mean[:, None]
    products = g @ g.T
    linked = np.triu(products**2 >= _LD_R2 * np.outer(*2 * [np.diag(products)]), 1)
    linked[np.diag(products) == 0] = linked[:, np.diag(products) == 0] = False
    # Pruning is greedy: in file order, each variant that is still kept removes its later proxies.
    for row in np.flatnonzero(linked.any(axis=1)):
        kept &= ~(kept[row] & linked[row])
    return kept


def _screened(reader: Reader, table: pd.DataFrame) -> pd.DataFrame:
    """The suitable variants of the table, as judged on an evenly spaced subsample of people."""
    stride = -(-reader.columns.size // VARIANT_SCREENING_PEOPLE)
    subsample = dataclasses.replace(reader, columns=reader.columns[::stride])
    windows = [table.index.to_numpy()[part] for part in strips(len(table), _LD_WINDOW)]
    kept = in_parallel(lambda share: [_suitable(subsample, each) for each in share], windows)
    return table[np.concatenate([np.zeros(0, bool), *kept])]


def _evenly(tables: list[pd.DataFrame], most: int) -> Iterator[pd.DataFrame]:
    """Thin all tables evenly and by the same factor, to at most `most` rows in all."""
    share = min(most / max(sum(map(len, tables)), 1), 1)
    for table in tables:
        yield table.iloc[(np.arange(int(share * len(table))) / share).astype(int)]


def _check_enough(codes: pd.Series, listed: bool) -> None:
    """Refuse too few variants, in all or once the largest chromosome is left out.

    `codes` has the chromosome of each chosen variant.
    """
    kind = "autosomal variants of --model-variants" if listed else "suitable autosomal variants"
    remedy = (
        "Give files that span the genome: all of them to the scan, with --chr to test one "
        "chromosome, or else to --model-genotypes."
    )
    if len(codes) < FEWEST:
        raise InputError(
            f"--related finds {len(codes)} {kind}. It needs at least {FEWEST}, and thousands to "
            f"measure kinship well. {remedy}"
        )
    if len(codes) - codes.value_counts().iloc[0] < FEWEST / 2:
        raise InputError(
            f"--related tests each chromosome against the others, but all or nearly all {kind} "
            f"are on chromosome {codes.mode()[0]}. {remedy}"
        )


def choose_variants(
    tables: list[pd.DataFrame],
    readers: list[Reader],
    listed: list[str] | None,
    genome: Genome,
    log: Logger,
) -> Choice:
    """The biallelic autosomal variants that are `listed`, or with no list the suitable ones.

    `tables` has all the variants of each source, and `readers` a reader for each.
    """
    if listed is not None:
        tables = listed_variants(tables, listed, "--model-variants", genome, log)
    tables = [
        t[
            ~genome.codes(t["CHROM"]).isin(NOT_AUTOSOMES | UNPLACED)
            & ~t["EFFECT_ALLELE"].str.contains(",")
            & (t["POS"] >= 0)
        ]
        for t in tables
    ]
    offered = sum(map(len, tables))
    if listed is None:
        # Screening reads genotypes, so it is given only a few times as many variants as are needed.
        screened = list(map(_screened, readers, _evenly(tables, 3 * MOST)))
        tables = list(_evenly(screened, MOST))
        how = f"common, well called and thinned, of {offered} autosomal ones"
    else:
        how = f"the biallelic and autosomal ones of {len(listed)} listed"
    codes = [genome.codes(table["CHROM"]).astype("str").map(whole_chromosome) for table in tables]
    _check_enough(all_codes := pd.concat(codes), listed is not None)
    chromosomes = {str(name): k % MOST_LOCO_GROUPS for k, name in enumerate(all_codes.unique())}
    log(f"Polygenic model: {len(all_codes)} variants on {len(chromosomes)} chromosomes; {how}.")
    return Choice(
        [table.index.to_numpy() for table in tables],
        [each.map(chromosomes).to_numpy(int) for each in codes],
        chromosomes,
    )
