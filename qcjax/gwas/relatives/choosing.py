"""Choosing the variants that measure kinship."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from qcjax.arrays import strips
from qcjax.errors import InputError
from qcjax.genotypes.chromosomes import UNPLACED, Genome, whole_chromosome
from qcjax.genotypes.logs import Logger
from qcjax.genotypes.reader import Reader
from qcjax.genotypes.variant_lists import listed_variants
from qcjax.runtime.threads import in_parallel

FEWEST, MOST = 100, 100_000
#: Chromosomes beyond this many, such as an assembly's scaffolds, are left out in groups.
MOST_LOCO_GROUPS = 40
_FREQUENCY, _CALLED, _LINKED = 0.01, 0.95, 0.8
# Candidates are judged on this many people, and pruned within windows of this many.
_JUDGES, _WINDOW = 2_000, 128
#: A model holds no variant of these.
NOT_AUTOSOMES = {"X", "Y", "XY", "MT", "PAR1", "PAR2"}


class Choice(NamedTuple):
    #: For each source, the variants' numbers and their loco_groups.
    variants: list[np.ndarray]
    loco_groups: list[np.ndarray]
    #: The loco_group of each chromosome. The model is fitted without each loco_group in turn.
    chromosomes: dict[str, int]


def _suitable(reader: Reader, variants: np.ndarray) -> np.ndarray:
    """Which are common, well called, and not in tight linkage with an earlier one."""
    reader.read(variants, g := np.empty((variants.size, reader.columns.size), reader.dtype))
    known = g >= 0
    g, counts = np.where(known, g, 0).astype(np.float32), np.maximum(known.sum(axis=1), 1)
    mean = (g.sum(axis=1) / counts).astype(np.float32)
    kept = (np.minimum(mean, 2 - mean) >= 2 * _FREQUENCY) & (counts >= _CALLED * g.shape[1])
    if reader.dtype is not np.int8:
        # Dosages are rounded, which must lose little of their variance.
        kept &= np.mean((g - np.rint(g)) ** 2, axis=1) < 0.1 * mean * (1 - mean / 2)
    g -= known * mean[:, None]
    products = g @ g.T
    linked = np.triu(products**2 >= _LINKED * np.outer(*2 * [np.diag(products)]), 1)
    linked[np.diag(products) == 0] = linked[:, np.diag(products) == 0] = False
    for row in np.flatnonzero(linked.any(axis=1)):
        kept &= ~(kept[row] & linked[row])
    return kept


def _screened(reader: Reader, table: pd.DataFrame) -> pd.DataFrame:
    judges = dataclasses.replace(
        reader, columns=reader.columns[:: -(-reader.columns.size // _JUDGES)]
    )
    windows = [table.index.to_numpy()[part] for part in strips(len(table), _WINDOW)]
    kept = in_parallel(lambda share: [_suitable(judges, each) for each in share], windows)
    return table[np.concatenate([np.zeros(0, bool), *kept])]


def _evenly(tables: list[pd.DataFrame], most: int) -> Iterator[pd.DataFrame]:
    share = min(most / max(sum(map(len, tables)), 1), 1)
    for table in tables:
        yield table.iloc[(np.arange(int(share * len(table))) / share).astype(int)]


def _check_enough(codes: pd.Series, listed: bool) -> None:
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
    """Those that are `listed`; or else common, well-called and thinned ones."""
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
        tables = list(_evenly(list(map(_screened, readers, _evenly(tables, 3 * MOST))), MOST))
        how = f"common, well called and thinned, of {offered} autosomal ones"
    else:
        how = f"the biallelic and autosomal ones of {len(listed)} listed"
    codes = [genome.codes(table["CHROM"]).astype("str").map(whole_chromosome) for table in tables]
    _check_enough(everyone := pd.concat(codes), listed is not None)
    chromosomes = {str(name): k % MOST_LOCO_GROUPS for k, name in enumerate(everyone.unique())}
    log(f"Polygenic model: {len(everyone)} variants on {len(chromosomes)} chromosomes; {how}.")
    return Choice(
        [table.index.to_numpy() for table in tables],
        [each.map(chromosomes).to_numpy(int) for each in codes],
        chromosomes,
    )
