"""A genome scan, from files to results."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from qcjax.covariance import CovarianceSpec, make_covariance
from qcjax.design.covariance_inputs import feature_columns
from qcjax.errors import InputError, printable, unknown
from qcjax.families.base import Family
from qcjax.genotypes.opening import open_sources
from qcjax.genotypes.selection import select_variants
from qcjax.gwas.association.block import Scanner
from qcjax.gwas.association.null_scores import make_null
from qcjax.gwas.association.score_test import Filters
from qcjax.gwas.cohort.assembly import NullModel, assemble
from qcjax.gwas.cohort.phenotypes import Codes, parse_traits
from qcjax.gwas.execution.checkpoints import Checkpoints, digest
from qcjax.gwas.execution.jobs import identity_of, make_jobs, refit_in_order, run_blocks
from qcjax.gwas.execution.workers import check_cluster
from qcjax.gwas.reports import files as output
from qcjax.gwas.reports import statistics
from qcjax.gwas.reports.result import Scan, results_table
from qcjax.runtime.settings import working
from qcjax.tables.writing import atomically

REFITS = ("hits", "all", "none", "algorithm1")


def _check_options(refit: str, precision: str, shares: dict[str, float]) -> None:
    if refit not in REFITS:
        raise unknown("kind of refit", refit, REFITS)
    if precision not in ("float32", "float64"):
        raise unknown("precision", precision, ["float32", "float64"])
    for name, value in shares.items():
        if not (0 < value <= 1 or (value == 0 and name == "max_missing")):
            raise InputError(f"{name} is {value}. Give a number above 0 and up to 1.")


def _findings(table: pd.DataFrame, threshold: float) -> list[str]:
    notes = ", ".join(f"{count} {note}" for note, count in table["NOTE"].value_counts().items())
    hits, leads = (
        (table["LOG10P"] >= -np.log10(threshold)).sum(),
        statistics.lead_variants(table, threshold),
    )
    return [
        f"Tested {table['CHISQ'].count()} of {len(table)} variants, and refitted "
        f"{table['LRT_CHISQ'].count()}. Notes: {notes or 'none'}.",
        f"Genomic inflation factor (lambda): {statistics.inflation(table):.3f}",
        f"{hits} variants have p < {threshold:g}, with {len(leads)} lead variants.",
        "Effects are per effect allele, on the link scale of each trait's base mean. "
        "Samples are assumed unrelated.",
    ]


def scan(
    genotypes: Any,
    pheno: Any,
    traits: str | Mapping[str, str | Family],
    covar: Any = None,
    *,
    covariates: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    covariance: CovarianceSpec | None = None,
    rank: int | None = None,
    repeated: bool = False,
    time: str | None = None,
    minus_nine: str | None = None,
    binary_coding: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    sample: str | os.PathLike[str] | None = None,
    keep: Any = None,
    extract: Any = None,
    chromosomes: Any = None,
    region: str | None = None,
    min_mac: float = 5,
    min_carriers: float = 5,
    max_missing: float = 1.0,
    refit: str = "hits",
    refit_threshold: float = statistics.GENOME_WIDE,
    threshold: float = statistics.GENOME_WIDE,
    out: str | os.PathLike[str] | None = None,
    ssf: bool = False,
    overwrite: bool = False,
    block_size: int | None = None,
    workers: int | None = None,
    client: Any = None,
    device: Any = None,
    precision: str = "float32",
    progress: bool | None = None,
    log: Callable[[str], None] | None = None,
) -> Scan:
    """Test each variant against all traits at once. Samples are assumed unrelated.

    Args:
        genotypes: a .bed, .pgen or .bgen file, or a list of them; a DataFrame of samples, indexed
            by IID, by variants; or an array whose rows are those of `pheno`.
        pheno: a file or a table with the column IID, perhaps FID, and the traits.
        traits: `{"bmi": "gaussian", "smoker": "bernoulli"}`, or `"bmi:gaussian,smoker:bernoulli"`.
        covar: likewise, the covariates.
        covariates: the columns to adjust for, from either table. By default, all of `covar`.
        categorical: covariates whose numbers are labels.
        covariance: as in `fit_multivariate`, or with `repeated` as in `fit`. So too `rank`.
        repeated: `pheno` has one trait and a row for each visit, perhaps with a `time`.
        minus_nine: `"missing"` or `"value"`, if -9 stands where it could be a measurement.
        binary_coding: `"12"` if a binary trait has 1 for controls, 2 for cases and 0 for missing.
        read_options: passed to `read_table`.
        sample: the .sample file of a BGEN, if it is not beside it.
        keep: samples to keep: a file, or a list of IIDs. `extract` does so for variants.
        chromosomes: such as `"1-22,X"`.
        region: such as `"6:25000000-35000000"`.
        min_mac: the least minor allele count to test.
        min_carriers: the least such count among the samples that have each trait.
        max_missing: the largest share of missing genotypes. Missing ones take the mean.
        refit: which variants get a likelihood ratio test: `"hits"`, those with p below
            `refit_threshold`; `"all"`; `"none"`; or `"algorithm1"`, the paper's order, which
            stops at the first p above `refit_threshold`.
        threshold: the p-value for lead variants and the plot's line.
        out: a prefix for the results, plots and checkpoints. With it, a scan can resume.
        ssf: also write each trait in the GWAS-SSF layout.
        overwrite: replace finished results, or checkpoints of another scan.
        block_size: variants in each checkpoint.
        workers: start this many Dask workers on this machine.
        client: a Dask client, or a scheduler's address.
        precision: of the products with the genotypes. All else is in float64.
        log: called with each line of the log.
    """
    lines: list[str] = []

    def tell(line: str) -> None:
        lines.append(printable(line))
        if log is not None:
            log(lines[-1])

    _check_options(
        refit,
        precision,
        {"threshold": threshold, "refit_threshold": refit_threshold, "max_missing": max_missing},
    )
    check_cluster(client, workers)
    prefix = None if out is None else Path(out)
    if prefix is not None and output.named(prefix, "tsv").exists():
        inputs = [Path(given) for given in (pheno, covar) if isinstance(given, str | os.PathLike)]
        if any(path.resolve() == output.named(prefix, "tsv").resolve() for path in inputs):
            raise InputError(f"{prefix}.tsv is an input. Choose another --out.")
        if not overwrite:
            raise InputError(
                f"{prefix}.tsv exists. Give --overwrite to replace it, or choose another --out."
            )

    model = NullModel(parse_traits(traits), covariance, rank, repeated, time)
    sources = open_sources(genotypes, sample)
    variants = select_variants(
        [source.variants for source in sources], extract, chromosomes, region
    )
    extra = (
        feature_columns(make_covariance(covariance)) if repeated and covariance is not None else []
    )
    codes = Codes(minus_nine, binary_coding, tell)
    cohort, names = assemble(
        pheno,
        covar,
        sources,
        model,
        covariates,
        categorical,
        extra,
        keep,
        codes,
        read_options or {},
        tell,
    )
    readers = [
        dataclasses.replace(s.reader, columns=c)
        for s, c in zip(sources, cohort.columns, strict=True)
    ]
    jobs = make_jobs(variants, cohort.columns[0].size, block_size)
    filters = Filters(float(min_mac), float(min_carriers), float(max_missing))

    null = model.fit(cohort.table, names, device)
    _, fitted, rows = null._analysis
    tell(
        f"Null model: {null.formula}, covariance {null._covariance_name}, loglikelihood "
        f"{null.loglik:.3f}."
    )
    for message in null.warnings:
        tell(f"Null model: {message}")
    if rows is None or (not null.converged and refit != "none"):
        raise InputError(
            "The null model did not converge, so no likelihood ratio can be trusted. Mend what "
            "the warning names, or give --refit none for the score test alone."
        )
    options = {
        "refit": refit,
        "refit_threshold": refit_threshold,
        "precision": precision,
        **dataclasses.asdict(filters),
    }
    identity = (
        {}
        if prefix is None
        else identity_of(readers, variants, jobs, digest(cohort.table), null) | options
    )
    checkpoints = Checkpoints(prefix and output.named(prefix, "parts"), identity, overwrite)

    df = len(model.traits)
    refit_from = {"hits": special.chdtri(df, refit_threshold), "all": 0.0}.get(refit, np.inf)
    with working():
        bare = dataclasses.replace(rows, table=pd.DataFrame())
        scanner = Scanner(
            fitted,
            bare,
            make_null(fitted, rows),
            readers,
            filters,
            refit_from,
            device,
            np.dtype(precision).type,
        )
    found = run_blocks(scanner, jobs, checkpoints, client, workers, progress, tell)
    if refit == "algorithm1":
        refit_in_order(scanner, jobs, found, checkpoints, special.chdtri(df, refit_threshold))
    table = results_table(pd.concat(variants, ignore_index=True), found, list(model.traits))
    for line in _findings(table, threshold):
        tell(line)

    files = []
    if prefix is not None:
        scratch, last = checkpoints.folder, [output.named(prefix, end) for end in ("log", "tsv")]
        files += output.write_summaries(table, prefix, threshold, scratch)
        sizes = dict(zip(model.traits, map(int, scanner.null.observed[0]), strict=True))
        files += output.write_ssf(table, prefix, sizes, scratch) if ssf else []
        with atomically(last[0], scratch) as file:
            file.write("\n".join([*lines, "", str(null.summary()), ""]).encode())
        # The results come last: once they exist, everything does.
        output.write_tsv(table, last[1], scratch)
        checkpoints.discard()
        files = [*last[::-1], *files]
        tell(f"Wrote {', '.join(map(str, files))}")
    return Scan(table, null, threshold, tuple(lines), tuple(files))
