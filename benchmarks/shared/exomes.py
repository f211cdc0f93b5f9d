"""Simulated exomes: genes whose frequencies and linkage come from a coalescent with growth."""

from pathlib import Path

import numpy as np
import pandas as pd

from qcjax.datasets.cohort import write_bed


def coalescent(rng, haplotypes, variants):
    """One gene's alleles, as (variants, haplotypes), on one genealogy with no recombination.

    The haplotypes stand in a row, and the gaps between them close in a random order, which is
    Kingman's coalescent. The population grew exponentially, so that three variants in five are
    singletons, and one in five has over ten copies.
    """
    lineages = np.arange(2, haplotypes + 1)
    times = np.cumsum(rng.exponential(2 / (lineages * (lineages - 1.0)))[::-1])
    lengths = lineages * np.diff(np.log1p(haplotypes / 10 * times), prepend=0)[::-1]
    gaps = 1 + rng.permutation(haplotypes - 1)
    alleles, places = np.zeros((variants, haplotypes), np.int8), rng.permutation(haplotypes)
    for row, count in zip(
        alleles, rng.choice(lineages, variants, p=lengths / lengths.sum()), strict=True
    ):
        open_gaps = gaps[: count - 1]
        start = np.append(open_gaps, 0)[rng.integers(count)]
        row[places[start : open_gaps[open_gaps > start].min(initial=haplotypes)]] = 1
    return alleles


def unrelated(rng, people, variants):
    return coalescent(rng, 2 * people, variants).reshape(variants, 2, people).sum(1, np.int8)


def siblings(rng, families, variants):
    """Each child of the `Sibships` takes one whole haplotype from each parent."""
    parents = coalescent(rng, 4 * (families.family[-1] + 1), variants)
    coins = rng.integers(2, size=(2, families.genome[-1] + 1))[:, families.genome]
    return sum(parents.take(4 * families.family + 2 * k + coins[k], axis=1) for k in (0, 1))


def log_uniform(rng, people, variants):
    """Unlinked variants with frequencies from 1e-4 to 1e-2, so that few can be collapsed."""
    g = np.zeros((variants, people), np.int8)
    for row in g:
        np.add.at(row, rng.integers(people, size=int(2 * people * 10 ** rng.uniform(-4, -2))), 1)
    return g.clip(max=2)


def with_gaps(rng, g, rates):
    """The genotypes, with calls missing at each person's rate."""
    return np.where(rng.integers(2**16, size=g.shape, dtype=np.uint16) < 2**16 * rates, -1, g)


def write_exome(prefix, people, sizes, blocks):
    """Write PREFIX.bed and its kin, and PREFIX.sets, for genes of these sizes on 22 chromosomes."""
    gene = np.repeat(np.arange(len(sizes)), sizes)
    variants = pd.DataFrame({"CHROM": 1 + 22 * gene // len(sizes), "POS": 1 + np.arange(gene.size)})
    variants["ID"] = "v" + variants.POS.astype(str)
    write_bed(prefix, map(str, range(people)), variants, blocks)
    lines = (
        f"gene{k} {own.CHROM.iloc[0]} {own.POS.iloc[0]} {','.join(own.ID)}\n"
        for k, own in variants.groupby(gene)
    )
    (sets := Path(f"{prefix}.sets")).write_text("".join(lines))
    return sets
