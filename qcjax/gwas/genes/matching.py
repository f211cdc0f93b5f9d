"""Finding the listed variants among the genotypes, and dividing the genes into jobs."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from qcjax.errors import InputError, counted, listing
from qcjax.genotypes.id_sets import are_among
from qcjax.genotypes.logs import Logger
from qcjax.genotypes.variant_lists import find_variants
from qcjax.gwas.association.tiling import block_size
from qcjax.gwas.cohort.conditioning import condition_names
from qcjax.gwas.execution.setup import Inputs
from qcjax.gwas.genes.block import GeneJob
from qcjax.gwas.genes.lists import UNANNOTATED, GeneLists
from qcjax.schedules import GENE_BLOCK_FACTOR

# These differ from the autosomes in who is haploid, or in their null model. A gene's variants on
# one of them are therefore a part of their own.
_APART = ["X", "Y", "MT"]
_VARIANT = ["source", "number"]
# What a VCF or a .pvar has for a variant with no ID. As a name, it would fit all such variants.
_NO_ID = "."


class Genes(NamedTuple):
    """The genes that have variants to test. Nearly every gene has one *part*: see `_APART`."""

    #: GENE, CHROM and POS for each part, in the order of the genotypes.
    parts: pd.DataFrame
    #: A row for each variant of each part, sorted: part, source, number, weight and domain. The
    #: domain is a place in `domains`, or -1.
    members: pd.DataFrame
    in_mask: Bool[np.ndarray, "members masks"]
    masks: dict[str, tuple[str, ...] | None]
    domains: list[str]

    def used(self, variants: list[pd.DataFrame]) -> list[pd.DataFrame]:
        """The rows of each source's table that some gene has."""
        source, number = (self.members[name].to_numpy() for name in _VARIANT)
        return [table.loc[np.unique(number[source == k])] for k, table in enumerate(variants)]


def _located(entries: pd.Series, inputs: Inputs) -> pd.DataFrame:
    """A row for each variant that each entry names, with what the genotypes say of it."""
    tables, parts = [source.variants for source in inputs.sources], []
    names = entries[entries != _NO_ID].unique()
    for k, found in enumerate(find_variants(tables, names, inputs.genome)):
        rows = tables[k].loc[found.index]
        codes = inputs.genome.codes(rows["CHROM"]).astype("str")
        columns = {
            "entry": found.array,
            "source": k,
            "number": found.index.to_numpy(np.int64),
            "chromosome": codes.array,
            "chosen": found.index.isin(inputs.variants[k].index),
            "multiallelic": rows["EFFECT_ALLELE"].str.contains(",").to_numpy(bool),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def _testable(listed: pd.Series, located: pd.DataFrame, inputs: Inputs, log: Logger) -> Any:
    """The rows of `located` that can be tested. The log counts the other `listed` entries."""
    entries = listed.drop_duplicates()
    found = located[are_among(located["entry"], entries)]
    if found.empty:
        raise InputError(
            f"None of the {len(entries)} variants of --set-list is in the genotypes. It has "
            f"{listing(entries[:2])}, and they have {listing(inputs.sources[0].variants['ID'][:2])}"
            ". Name the variants by those IDs, or as CHROM:POS:REF:ALT in the same genome build."
        )
    absent = entries[~are_among(entries, found["entry"])]
    (log.warn if 2 * len(absent) > len(entries) else log)(
        f"{len(absent)} of the {len(entries)} listed variants were not found in the genotypes"
        + (f": {listing(absent, 3)}." if len(absent) else ".")
    )
    if unnamed := int((listed == _NO_ID).sum()):
        log.warn(
            f"Left out {counted(unnamed, 'variant')} that --set-list names {_NO_ID!r}, which is no "
            "ID. Name such variants as CHROM:POS:REF:ALT."
        )
    if (shared := found["entry"][found["entry"].duplicated()].unique()).size:
        log(f"Where one name fits several variants, all are used: {listing(shared, 3)}.")
    if left := int((~found["chosen"]).sum()):
        log(f"The options that choose variants left out {left} of those that were found.")
    found = found[found["chosen"]]
    if left := int(found["multiallelic"].sum()):
        log.warn(
            f"Left out {counted(left, 'multiallelic variant')}. To use them, split them into "
            "biallelic ones, as `bcftools norm -m-` does."
        )
    if (found := found[~found["multiallelic"]]).empty:
        raise InputError(
            "No variant of --set-list is left to test: each is multiallelic, or is left out by "
            "--chr, --region, --extract or --exclude. Check those against the genes."
        )
    return found


def _unconditioned(found: pd.DataFrame, condition: Any, inputs: Inputs, log: Logger) -> Any:
    """The rows of `found` without the variants of --condition.

    Their carriers tell nothing more, but would count towards a mask's size and its saddlepoint.
    """
    if condition is None:
        return found
    known = _located(pd.Series(condition_names(condition), dtype="str"), inputs)
    taken = pd.MultiIndex.from_frame(found[_VARIANT]).isin(known.set_index(_VARIANT).index)
    if taken.all():
        raise InputError("--condition names every variant of the genes, so none is left to test.")
    if taken.any():
        names = found["entry"][taken].unique()
        log(f"No mask takes the variants of --condition: {listing(names, 3)}.")
    return found[~taken]


def _annotated(
    members: pd.DataFrame, lists: GeneLists, located: pd.DataFrame, log: Logger
) -> tuple[Bool[np.ndarray, "members masks"], pd.Series]:
    """Which masks take each member, and its domain. With several categories, any one will do."""
    keys, in_mask = ["gene", *_VARIANT], np.ones((len(members), len(lists.masks)), bool)
    if lists.annotations is None:
        return in_mask, pd.Series("", members.index)
    # They are matched by variant, so the two files need not name it in the same way.
    notes = lists.annotations.merge(located[["entry", *_VARIANT]])
    notes = members[keys].reset_index(names="row").merge(notes, how="left", on=keys)
    if (bare := notes["category"].isna()).all():
        raise InputError(
            "No variant of --set-list has an annotation for its gene. The annotations begin with "
            f"the variant {lists.annotations['entry'].iloc[0]!r} in the gene "
            f"{lists.annotations['gene'].iloc[0]!r}. Put the variant first and the gene second, "
            "and name both as the set list does."
        )
    if bare.any():
        gene, entry = members.loc[notes["row"][bare].iloc[0], ["gene", "entry"]]
        (log.warn if 2 * bare.sum() > len(members) else log)(
            f"{bare.sum()} of the genes' {len(members)} variants have no annotation for their "
            f"gene, and get the category {UNANNOTATED}. The first is {entry!r} in {gene!r}."
        )
    notes = notes.fillna({"category": UNANNOTATED, "domain": ""})
    for column, categories in zip(in_mask.T, lists.masks.values(), strict=True):
        if categories is not None:
            taken = notes["row"][notes["category"].isin(categories)]
            column[:] = np.bincount(taken, minlength=len(members)) > 0
    domains = notes.drop_duplicates(["row", "domain"])
    if (twice := domains[domains["row"].duplicated()]).size:
        entry, gene = twice.iloc[0][["entry", "gene"]]
        raise InputError(f"{entry!r} is in two domains of {gene!r}. Give it one in --anno-file.")
    return in_mask, domains.set_index("row")["domain"]


def _log_genes(members: pd.DataFrame, listed: pd.Series, log: Logger) -> None:
    """Say which genes have nothing to test, and which lie on several chromosomes."""
    names = listed.drop_duplicates()
    if len(lost := names[~are_among(names, members["gene"])]):
        log(f"{len(lost)} of the {len(names)} genes have no variant to test: {listing(lost, 3)}.")
    places = members.drop_duplicates(["gene", "chromosome"])["gene"]
    if (spread := places[places.duplicated()].unique()).size:
        log.warn(
            f"These genes lie on several chromosomes: {listing(spread, 3)}. Autosomes are tested "
            "together. Variants on X, Y or MT get rows of their own, and GENE_LOG10P combines all."
        )


def find_genes(lists: GeneLists, inputs: Inputs, log: Logger, condition: Any = None) -> Genes:
    """Match the lists to the genotypes. `condition` is the value of --condition."""
    listed = lists.members
    named = [table["entry"] for table in (listed, lists.annotations) if table is not None]
    located = _located(pd.concat(named), inputs)
    found = _testable(listed["entry"], located, inputs, log)
    members = listed.merge(_unconditioned(found, condition, inputs, log))
    if (again := members.duplicated(["gene", *_VARIANT])).any():
        repeats = counted(int(again.sum()), "repeat")
        log(f"A variant counts once in its gene, so {repeats} went unused.")
    members = members[~again].sort_values(_VARIANT, kind="stable", ignore_index=True)
    in_mask, domains = _annotated(members, lists, located, log)
    if not (masked := in_mask.any(axis=1)).any():
        raise InputError("No mask takes any variant that was found. Check --mask-def's categories.")
    codes, names = pd.factorize(domains.where(domains != ""), sort=True)
    members, in_mask = members.assign(domain=codes).iloc[np.flatnonzero(masked)], in_mask[masked]
    _log_genes(members, listed["gene"], log)

    apart = members["chromosome"].where(members["chromosome"].isin(_APART), "")
    part = members.groupby([members["gene"], apart], sort=False).ngroup().to_numpy()
    order = np.argsort(part, kind="stable")
    members = members.assign(part=part).iloc[order].reset_index(drop=True)
    first = members.drop_duplicates("part")
    places = [
        source.variants.loc[first["number"][first["source"] == k], ["CHROM", "POS"]]
        for k, source in enumerate(inputs.sources)
    ]
    parts = pd.DataFrame(pd.concat(places, ignore_index=True))
    parts.insert(0, "GENE", first["gene"].array)
    members = members[["part", *_VARIANT, "weight", "domain"]]
    return Genes(parts, members, in_mask[order], lists.masks, list(names))


def _loco_groups(
    genes: Genes, inputs: Inputs, groups: list[Int[np.ndarray, "variants"]], whole: int
) -> Int[np.ndarray, "parts"]:
    """Each part's LOCO group. One that spans several gets the model that leaves nothing out."""
    members, own = genes.members, np.zeros(len(genes.members), int)
    for k, (table, of_source) in enumerate(zip(inputs.variants, groups, strict=True)):
        rows = (members["source"] == k).to_numpy()
        own[rows] = of_source[table.index.get_indexer(pd.Index(members["number"][rows]))]
    ends = pd.Series(own).groupby(members["part"]).agg(["min", "max"])
    return np.where(ends["min"] == ends["max"], ends["min"], whole)


def make_gene_jobs(
    genes: Genes,
    inputs: Inputs,
    people: int,
    size: int | None,
    loco: tuple[list[Int[np.ndarray, "variants"]], int] | None,
) -> dict[str, GeneJob]:
    """Jobs of whole genes with up to `size` variants, under the names of their checkpoints.

    The genes of a job share their null model and their ploidy. `loco` holds the LOCO groups of the
    `inputs`' variants, and the group that leaves nothing out.
    """
    size = GENE_BLOCK_FACTOR * block_size(people) if size is None else size
    if size < 1:
        raise InputError(f"block_size is {size}. Give 1 or more.")
    count, columns = len(genes.parts), {name: c.to_numpy() for name, c in genes.members.items()}
    groups = np.zeros(count, int) if loco is None else _loco_groups(genes, inputs, *loco)
    codes = inputs.genome.codes(genes.parts["CHROM"]).astype("str")
    kinds = list(zip(codes.where(codes.isin(_APART), ""), groups.tolist(), strict=True))
    edges = np.searchsorted(columns["part"], np.arange(count + 1))
    jobs, start = {}, 0
    for end in range(1, count + 1):
        if end < count and kinds[end] == kinds[start] and edges[end + 1] - edges[start] <= size:
            continue
        rows = slice(edges[start], edges[end])
        own = (columns[name][rows] for name in ("part", "source", "number", "weight", "domain"))
        jobs[f"block-0-{start}"] = GeneJob._make([*own, genes.in_mask[rows], kinds[start][1]])
        start = end
    return jobs
