"""Choosing the variants from which kinship is measured.

Unless the user lists them, they are common and well-called autosomal variants, pruned for linkage
disequilibrium (LD) and thinned evenly to a number that the model can afford.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Int, Num

from qcjax.arrays import strips
from qcjax.errors import InputError
from qcjax.genotypes.chromosomes import UNPLACED, Genome, whole_chromosome
from qcjax.genotypes.logs import Logger
from qcjax.genotypes.reader import MISSING, Reader
from qcjax.genotypes.variant_lists import listed_variants
from qcjax.runtime.compiled import fetch
from qcjax.runtime.hardware import Hardware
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
# One launch screens up to this many windows, whose people are padded to a multiple of the second.
_MOST_WINDOWS, _PEOPLE_MULTIPLE = 32, 1_024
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
    g: Num[Array, "windows variants padded_people"], people: Int[Array, ""]
) -> Bool[Array, "windows variants"]:
    """Which variants are common, well called, and not in high LD with another of their window."""
    known = g >= 0
    g, counts = jnp.where(known, g, 0).astype(jnp.float32), jnp.maximum(known.sum(axis=-1), 1)
    mean = (g.sum(axis=-1).astype(float) / counts).astype(jnp.float32)
    kept = jnp.minimum(mean, 2 - mean) >= 2 * _LEAST_FREQUENCY
    kept &= counts >= _LEAST_CALL_RATE * people.astype(float)
    rounding = jnp.sum((g - jnp.rint(g)) ** 2, axis=-1) / people
    kept &= rounding < _ROUNDING_LOSS * mean * (1 - mean / 2)
    g = jnp.where(known, g - mean[..., None], 0)
    products = g @ g.mT
    squares = jnp.diagonal(products, axis1=1, axis2=2)
    scales = squares[:, :, None] * squares[:, None]
    linked = jnp.triu((products**2 >= _LD_R2 * scales) & (scales > 0), 1)

    # Pruning is greedy: in file order, each variant that is still kept removes its later proxies.
    def prune(row: Array, kept: Array) -> Array:
        return kept & ~(kept[:, row, None] & linked[:, row])

    return jax.lax.fori_loop(0, _LD_WINDOW, prune, kept)


def _screened(reader: Reader, table: pd.DataFrame, hardware: Hardware) -> pd.DataFrame:
    """The suitable variants of the table, as judged on an evenly spaced subsample of people."""
    stride = -(-reader.columns.size // VARIANT_SCREENING_PEOPLE)
    subsample = dataclasses.replace(reader, columns=reader.columns[::stride])
    people, variants = subsample.columns.size, table.index.to_numpy()
    width = people + -people % _PEOPLE_MULTIPLE
    windows = int(np.clip(hardware.tile_cells // (_LD_WINDOW * width), 1, _MOST_WINDOWS))

    def screen(share: Sequence[slice]) -> list[np.ndarray]:
        kept = []
        for part in share:
            g = np.full((windows, _LD_WINDOW, width), MISSING, reader.dtype)
            read = np.empty((variants[part].size, people), reader.dtype)
            subsample.read(variants[part], read)
            g.reshape(-1, width)[: len(read), :people] = read
            kept.append(fetch(_suitable, g, np.int32(people)).ravel()[: len(read)])
        return kept

    kept = in_parallel(screen, strips(len(table), windows * _LD_WINDOW))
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
    hardware: Hardware,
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
        screened = [
            _screened(reader, table, hardware)
            for reader, table in zip(readers, _evenly(tables, 3 * MOST), strict=True)
        ]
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
