"""A scan of genes. It has the steps of a scan of variants, with its own jobs and report."""

import dataclasses
import inspect
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qcjax.errors import InputError, unknown
from qcjax.families.base import Family
from qcjax.genotypes.logs import no_effect
from qcjax.gwas.association.variants.score_test import Found, Note
from qcjax.gwas.execution.checkpoints import Checkpoints, digest
from qcjax.gwas.execution.identity import identity_of
from qcjax.gwas.execution.jobs import advising_to_resume, run_blocks
from qcjax.gwas.execution.setup import Setup, refusing_copulas
from qcjax.gwas.genes.block import GeneScanner
from qcjax.gwas.genes.lists import read_lists
from qcjax.gwas.genes.matching import find_genes, make_gene_jobs
from qcjax.gwas.genes.result import ENDINGS, GeneScan, genes_table, log_genes, write_genes
from qcjax.gwas.reports.files import named
from qcjax.gwas.reports.lost_power import log_lost_power
from qcjax.gwas.scan import scan

#: The name and the version of the checkpoints' format.
FORM = "qcjax genes", 1
# The arguments of `scan` that do nothing for genes, and why.
_IDLE = {
    "refit": "genes get score tests, and no likelihood ratio.",
    "refit_threshold": "genes get score tests, and no likelihood ratio.",
    "ssf": "GWAS-SSF is a format for single variants.",
    "ref_allele": "it is for the files of --ssf, which hold single variants.",
    "stream": "the results of genes are small, and are always kept in memory.",
}


def _cutoffs(given: Any) -> tuple[float, ...]:
    """The distinct frequency cut-offs, in rising order."""
    try:
        values = np.unique(np.array(given.split(",") if isinstance(given, str) else given, float))
    except (ValueError, TypeError):
        values = np.zeros(0)
    if not (values.size and ((values > 0) & (values <= 1)).all()):
        raise InputError(
            f"--max-af is {given!r}. Give frequencies above 0 and up to 1, such as 0.001,0.01."
        )
    return tuple(values.tolist())


def _setup(given: dict[str, Any]) -> tuple[Setup, dict[str, Any]]:
    """The checked arguments, in which those that were not `given` have the defaults of `scan`."""
    defaults = {name: each.default for name, each in inspect.signature(scan).parameters.items()}
    if strange := sorted(given.keys() - defaults.keys()):
        raise unknown(
            "argument", strange[0], [*inspect.signature(scan_genes).parameters, *defaults]
        )
    arguments = defaults | given | {name: defaults[name] for name in _IDLE} | {"refit": "none"}
    setup = Setup(scan, arguments)
    for name, reason in _IDLE.items():
        if given.get(name, defaults[name]) != defaults[name]:
            # The user who asks for no refits has that.
            say = setup.log if given[name] == "none" else setup.log.warn
            say(no_effect(f"--{name.replace('_', '-')}", reason))
    return setup, arguments


def _keep_inputs(prefix: Path | None, inputs: Sequence[Any]) -> None:
    """Refuse a prefix under which an output would replace one of these inputs."""
    outputs = {named(prefix, ending).resolve() for ending in ENDINGS} if prefix else ()
    for given in inputs:
        if isinstance(given, str | os.PathLike) and Path(given).resolve() in outputs:
            raise InputError(f"{given} is an input. Choose another --out.")


def _log_variants(found: Found, setup: Setup) -> None:
    """Count the variants that no mask could take, and report the filters that skipped nothing."""
    counts = found["variant_notes"].sum(axis=0)
    notes = Counter({note.name: int(counts[note]) for note in list(Note)[1:] if counts[note]})
    if notes:
        each = ", ".join(f"{count} {note}" for note, count in notes.most_common())
        setup.log(f"These variants are in no mask: {each}.")
    setup.audit.check_filters(notes + Counter(Note(note).name for note in set(found["note"])))


@refusing_copulas
def scan_genes(
    genotypes: Any,
    pheno: Any,
    traits: str | Mapping[str, str | Family],
    covar: Any = None,
    *,
    set_list: Any,
    anno_file: Any = None,
    mask_def: Any = None,
    max_af: float | str | Sequence[float] = (0.001, 0.01),
    collapse_mac: float = 10,
    threshold: float = 2.5e-6,
    **options: Any,
) -> GeneScan:
    """Test the rare variants of each gene together, for an effect on one or several traits.

    A *mask* is a gene's variants of some categories, such as loss of function. For each gene, mask
    and frequency cut-off there are two tests, each joint over the traits. The burden test is that
    of `scan`, on each person's largest count of a minor allele in the mask. SKAT lets the variants'
    effects differ in size and sign. A Cauchy combination joins the two, and all a gene's tests.

    Args:
        genotypes: as for `scan`.
        pheno: as for `scan`.
        traits: as for `scan`.
        covar: as for `scan`.
        set_list: regenie's set list or SAIGE's group file; or a mapping from each gene to its
            variants. A variant is named by its ID, or by position, as `"1:13:A:C"`.
        anno_file: regenie's annotations, as a file or a data frame. Its columns are the variant,
            the gene, perhaps a domain, and the category.
        mask_def: regenie's mask definitions, or a mapping from each mask's name to its categories.
            Without it there is one mask, `all`. A group file also gets `lof` and `lof+missense`,
            if it has those categories.
        max_af: the cut-offs. A mask takes the variants whose minor allele frequency in the cohort
            is at most this.
        collapse_mac: the minor allele count up to which SKAT takes a mask's variants as one.
        threshold: the p-value for hits, and for the line of the Manhattan plot. The default is 0.05
            over 20,000 genes.
        **options: any other argument of `scan`, such as `covariates`, `related`, `condition`, `out`
            or `workers`. `min_mac` and `min_carriers` apply to a mask as a whole, and `max_missing`
            and `min_info` to each of its variants.

    Returns:
        A `GeneScan`. Its `table` has a row for each gene, mask and cut-off, and its `genes` a row
            for each gene.

    Examples:
        Simulate two genes of ten rare variants. Those of the first raise the trait by 1.

        >>> import numpy as np
        >>> import qcjax as qc
        >>> rng = np.random.default_rng(0)
        >>> genotypes = rng.binomial(2, 0.006, (1_000, 20))
        >>> people = {"y": genotypes[:, :10].sum(axis=1) + rng.normal(size=1_000)}
        >>> sets = {"A": [f"v{k}" for k in range(1, 11)], "B": [f"v{k}" for k in range(11, 21)]}
        >>> found = qc.scan_genes(genotypes, people, "y:gaussian", set_list=sets, max_af=0.01)
        >>> found.table[["GENE", "N_VARIANTS", "BETA_y", "LOG10P"]].round(1)
          GENE  N_VARIANTS  BETA_y  LOG10P
        0    A          10     1.0    18.9
        1    B          10     0.0     1.0
    """
    # 1. Check the arguments.
    cutoffs, data = _cutoffs(max_af), {"genotypes": genotypes, "pheno": pheno, "covar": covar}
    if not collapse_mac >= 0:
        raise InputError(f"--collapse-mac is {collapse_mac}. Give a count, or 0 to collapse none.")
    setup, given = _setup(options | data | {"traits": traits, "threshold": threshold})
    log, destination = setup.log, setup.destination
    _keep_inputs(destination.prefix, [pheno, covar, set_list, anno_file, mask_def])
    lists = read_lists(set_list, anno_file, mask_def, log)

    with setup.on_devices():
        # 2. Find the genes' variants.
        inputs = setup.open_genotypes()
        genes = find_genes(lists, inputs, log, given["condition"])
        inputs = inputs._replace(variants=genes.used(inputs.variants))
        del lists

        # 3. Match the samples, and fit the null model.
        cohort, null, scanner, groups, heritability = setup.fit_null(inputs)
        log_lost_power(scanner.null, setup.variables.effects, log.warn)

        # 4. Run the jobs.
        loco = (groups, scanner.polygenic.whole) if groups and scanner.polygenic else None
        jobs = make_gene_jobs(genes, inputs, scanner.null.size, given["block_size"], loco)
        identity = {}
        if destination.prefix is not None:
            identity = identity_of(scanner, cohort.table, inputs.variants, jobs, inputs.genome) | {
                "genes or masks": digest(genes.parts, genes.members, *genes.in_mask.T),
                "blocks": digest(list(jobs)),
                "max_af": cutoffs,
                "collapse_mac": float(collapse_mac),
            }
        checkpoints = Checkpoints(destination.parts, identity, destination.overwrite, FORM)
        bare = dataclasses.replace(scanner, device=None)
        runner = GeneScanner(bare, cutoffs, float(collapse_mac), scanner.device)
        with advising_to_resume(checkpoints):
            run_blocks(runner, jobs, checkpoints, setup.cluster, given["progress"], log)

    # 5. Report.
    blocks = list(map(checkpoints.finished, jobs))
    found = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    _log_variants(found, setup)
    table = genes_table(found, genes, cutoffs, setup.variables, inputs.genome)
    if collapse_mac != 10 and collapse_mac and not table["N_COLLAPSED"].any():
        log(f"--collapse-mac {collapse_mac:g} collapsed no variant.")
    result = GeneScan(table, null, threshold, (), (), heritability)
    log_genes(result, given["related"], log)
    files = write_genes(result, destination, log)
    checkpoints.discard()
    return dataclasses.replace(result, log=tuple(log.lines), files=files)
