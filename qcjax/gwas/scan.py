"""A genome scan in five steps: check, match, fit, run and report."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from qcjax.covariance import CovarianceSpec, make_covariance
from qcjax.design.covariance_inputs import feature_columns
from qcjax.families.base import Family
from qcjax.genotypes.chromosomes import find_genome
from qcjax.genotypes.opening import open_sources
from qcjax.genotypes.ploidy import per_allele, with_sexes
from qcjax.genotypes.selection import select_variants
from qcjax.gwas.association.block import Scanner, Testing
from qcjax.gwas.association.null.fitting import NullModel
from qcjax.gwas.association.variants.score_test import Filters
from qcjax.gwas.cohort.assembly import Variables, assemble
from qcjax.gwas.cohort.phenotypes import Codes, parse_traits
from qcjax.gwas.cohort.uninformative import without_decided_levels
from qcjax.gwas.execution.checkpoints import Checkpoints, digest
from qcjax.gwas.execution.identity import identity_of
from qcjax.gwas.execution.jobs import make_jobs, run_jobs
from qcjax.gwas.execution.workers import Cluster
from qcjax.gwas.reports import statistics
from qcjax.gwas.reports.destination import Destination
from qcjax.gwas.reports.log import Log
from qcjax.gwas.reports.result import Scan, results_table
from qcjax.gwas.reports.ssf import Study
from qcjax.regression.fit_reports import analysis_of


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
    autosomes: int | None = None,
    ref_allele: str | None = None,
) -> Scan:
    """Test each variant against all traits at once. Samples are assumed unrelated.

    Args:
        genotypes: a .bed, .pgen or .bgen file, or a list of them; a DataFrame of samples by
            variants, with IID as its index or a column; or an array with the rows of `pheno`.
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
        min_mac: the least minor allele count to test. A haploid call is one allele.
        min_carriers: the least such count among the samples that have each trait.
        max_missing: the largest share of missing calls; on Y, among males. A variant is tested
            in those who have a call.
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
        autosomes: their number, if not 22. X, Y, XY and MT may then have the next four numbers.
        ref_allele: for `ssf`, which allele is the reference genome's, if the files do not say:
            `"effect"`, `"other"` or `"unknown"`.
    """
    # 1. Check the arguments.
    tell, cluster = Log(log), Cluster(client, workers)
    filters = Filters(float(min_mac), float(min_carriers), float(max_missing))
    testing = Testing(filters, refit, refit_threshold, precision)
    destination = Destination(
        None if out is None else Path(out), threshold, ssf, overwrite, ref_allele
    )
    destination.check(inputs=(pheno, covar))
    extra = (
        [] if covariance is None or not repeated else feature_columns(make_covariance(covariance))
    )
    variables = Variables(parse_traits(traits), covariates, categorical, repeated, time, extra)
    codes = Codes(minus_nine, binary_coding, tell)

    with cluster.sharing_gpus():
        # 2. Choose the variants, and match the samples.
        sources = open_sources(genotypes, sample)
        genome = find_genome(sources, autosomes, tell)
        variants = select_variants(
            [each.variants for each in sources], extract, chromosomes, region, genome, tell
        )
        cohort = assemble(pheno, covar, sources, variables, keep, codes, read_options or {})
        cohort = without_decided_levels(cohort, variables.traits, tell)
        readers = [
            with_sexes(*each, genome, tell)
            for each in zip(cohort.readers, sources, variants, strict=True)
        ]
        jobs = make_jobs(variants, readers[0].columns.size, block_size)

        # 3. Fit the null model.
        null = NullModel(variables, covariance, rank, device).fit(cohort, refit != "none", tell)
        scanner = Scanner.of(analysis_of(null), readers, testing, device)

        # 4. Run the jobs.
        identity = {} if out is None else identity_of(scanner, cohort.table, variants, jobs)
        identity["sexes"] = digest(*(part for reader in readers for part in reader.sexes or ()))
        checkpoints = Checkpoints(destination.parts, identity, overwrite)
        found = run_jobs(scanner, jobs, checkpoints, cluster, progress, tell)

    # 5. Report.
    table = results_table(pd.concat(variants, ignore_index=True), found, list(variables.traits))
    sizes = dict(zip(variables.traits, map(int, scanner.null.observed[0]), strict=True))
    study = Study(sizes, genome, destination.references(sources, variants))
    result = destination.report(per_allele(table, genome), null, study, tell)
    checkpoints.discard()
    return result
