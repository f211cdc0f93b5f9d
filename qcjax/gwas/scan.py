"""A genome scan in five steps: check, choose, fit, run and report."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import pandas as pd

from qcjax.covariance import CovarianceSpec
from qcjax.families.base import Family
from qcjax.genotypes.ploidy import per_allele
from qcjax.gwas.execution.checkpoints import Checkpoints
from qcjax.gwas.execution.hidden_groups import variance_error
from qcjax.gwas.execution.identity import identity_of
from qcjax.gwas.execution.jobs import make_jobs, run_jobs
from qcjax.gwas.execution.setup import Setup, refusing_copulas
from qcjax.gwas.reports import statistics
from qcjax.gwas.reports.log import GENOME, log_findings
from qcjax.gwas.reports.lost_power import log_lost_power
from qcjax.gwas.reports.overview import genome_length, overview_of
from qcjax.gwas.reports.result import Scan, results_table
from qcjax.gwas.reports.ssf import Study


@refusing_copulas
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
    related: bool = False,
    model_variants: Any = None,
    model_genotypes: Any = None,
    model_file: str | os.PathLike[str] | None = None,
    rank_normal: bool = False,
    condition: Any = None,
    random: str | None = None,
    by_time: bool = False,
    min_info: float = 0.0,
    stream: bool = False,
    remove: Any = None,
    exclude: Any = None,
    vcf_field: str | None = None,
) -> Scan:
    """Test each genetic variant for an effect on one or several traits.

    The null model, which has the covariates but no variant, is fitted once. Each variant then gets
    a score test of all traits at once, with a saddlepoint correction that keeps small p-values
    accurate for rare variants and rare cases. The traits may be of different families. Unless
    `related` is true, the people must be unrelated.

    Args:
        genotypes: a .bed, .pgen, .bgen, VCF or BCF file, or a list of them. Or, in memory, allele
            counts from 0 to 2 of shape (people, variants), with NaN for missing: a DataFrame with
            IID as its index or as a column, or an array whose rows follow those of `pheno`.
        pheno: a file or a table with the traits, and with a column of IDs such as IID, and perhaps
            FID. It needs no IDs if the genotypes are an array.
        traits: each trait's column and family, as `{"bmi": "gaussian", "smoker": "bernoulli"}` or
            as `"bmi:gaussian,smoker:bernoulli"`.
        covar: a file or a table of covariates, with IDs as in `pheno`.
        covariates: the columns to adjust for, from either table. By default, all of `covar`.
        categorical: the covariates whose numbers are labels of categories.
        covariance: the structure of the dependence among the traits, as in `fit_multivariate`; or
            with `repeated`, among the visits, as in `fit`. Several traits default to
            `"unstructured"`, or to `"independent"` with `related` or `rank_normal`.
        rank: the highest rank that the traits' unstructured Gamma may have.
        repeated: whether `pheno` has a row for each visit of each person. There must then be only
            one trait.
        time: with `repeated`, the column that holds the time of each visit.
        minus_nine: what -9 means in a column where it could be a measurement: `"missing"`, as in
            PLINK, or `"value"`. Without this, such a -9 is an error.
        binary_coding: `"12"` if binary traits have 1 for controls, 2 for cases and 0 for missing,
            or `"01"`. It is needed only if a trait holds both 0 and 2.
        read_options: arguments for `read_table`, with which `pheno` and `covar` are read.
        sample: the .sample file of a BGEN, or a file that lists its samples. By default, the
            .sample file beside it, or else the IDs within it. For a VCF, a .psam, .fam or .sample
            file with the samples' sexes.
        keep: the people to use, as a file, a table or a list of IIDs. By default, all.
        extract: the variants to test, as a file or a list of IDs or positions. By default, all.
        chromosomes: the chromosomes to test, such as `"1-22,X"`.
        region: the region to test, such as `"6:25000000-35000000"`.
        min_mac: the least minor allele count that a variant needs to be tested. A haploid call
            counts as one allele.
        min_carriers: the least such count among the people who have a trait. A trait with fewer is
            left out of that variant's test.
        max_missing: the largest share of missing calls that a variant may have; on Y, among males.
            A variant is tested in the people who have a call.
        refit: which variants also get a full fit and a likelihood ratio test. `"hits"` takes those
            with p below `refit_threshold`, and `"all"` and `"none"` are as named. `"algorithm1"`
            takes them in the paper's order, and stops at the first whose likelihood ratio has p
            above `refit_threshold`.
        refit_threshold: the p-value that `refit` uses.
        threshold: the p-value for lead variants, and for the line of the Manhattan plot.
        out: a prefix for the files of results, plots and checkpoints. With it, an interrupted scan
            resumes when it is called again. Without it, no results are written.
        ssf: whether to write also a file for each trait in the GWAS Catalog's format, GWAS-SSF.
        overwrite: whether to replace finished results, or the checkpoints of another scan.
        block_size: the number of variants in each job, and so in each checkpoint. By default it is
            chosen from the number of people.
        workers: the number of Dask workers to start on this machine. They take one device each.
            By default the scan uses threads, and no Dask.
        client: a Dask client, or a scheduler's address, to run the jobs on.
        device: where to compute: `"cpu"`, `"gpu"`, `"gpu:1"` or a `jax.Device`. With `"all"`,
            `"gpu:all"` or a list of devices, the blocks are spread over them.
        precision: `"float32"` or `"float64"`, for the products of the genotypes with the null
            model's scores. The tests are computed from those in float64.
        progress: whether to show progress bars. By default, only in a terminal or a notebook.
        log: a function, such as `print`, that is called with each line of the log. Without one, the
            log's warnings are also raised as `FitWarning`.
        autosomes: the number of autosomes, if it is not 22. The next four numbers then stand for X,
            Y, XY and MT.
        ref_allele: for `ssf`, which allele is the reference genome's, if the files do not say:
            `"effect"`, `"other"` or `"unknown"`.
        related: whether to allow for relatives, ancestry and polygenic background. This fits a
            polygenic model that leaves out the chromosome under test, and adds to the covariates
            any principal components of ancestry that they lack. No variant is refitted.
        model_variants: the variants from which that model measures kinship, as a file or a list of
            IDs. By default, common, well-called and thinned autosomal ones, whichever variants are
            tested.
        model_genotypes: other genotype files to take those variants from.
        model_file: a file for the polygenic model, to share it among scans. It is read if it
            exists, and otherwise written. A scan that reads it tests the model's people. By default
            the model is written to `PREFIX.model.npz`, where PREFIX is `out`.
        rank_normal: whether to replace each Gaussian trait by the normal scores of its ranks.
        condition: variants to take as covariates: `"rs1,rs2"`, a list or a file. A variant may also
            be given by position, as `"1:13:A:C"`. People who lack a call at any of them are left
            out.
        random: with `repeated`, each person's random effects in the null model, such as `"1"` or
            `"1 + t"`.
        by_time: with `repeated`, whether to test jointly a variant's effects on the trait's level
            and on its slope in `time`.
        min_info: the least imputation quality, INFO, that a variant's dosages need to be tested.
        stream: whether to leave the results on disk, as the command does, so that memory stays
            small. It needs `out`. The result's `table` is then read when first used.
        remove: the people to leave out, given as for `keep`, even if that lists them.
        exclude: the variants to leave out, given as for `extract`, even if that lists them. With
            `related`, the polygenic model does without them too.
        vcf_field: what to read from a VCF or a BCF: `"GT"` for its calls, or `"DS"` for its
            dosages. By default the dosages, and the calls wherever there are none.

    Returns:
        A `Scan`. Its `table` has a row for each variant that `extract`, `exclude`, `chromosomes`
            and `region` choose, including those that a filter then skips.

    Examples:
        Simulate 500 people with 20 variants, of which the third raises the trait by 0.8.

        >>> import numpy as np
        >>> import qcjax as qc
        >>> rng = np.random.default_rng(0)
        >>> genotypes = rng.binomial(2, 0.3, (500, 20))
        >>> people = {"y": 0.8 * genotypes[:, 2] + rng.normal(size=500)}
        >>> found = qc.scan(genotypes, people, "y:gaussian", refit="none")
        >>> found.leads[["ID", "N", "BETA_y", "SE_y"]].round(2)
           ID    N  BETA_y  SE_y
        2  v3  500    0.76  0.08
    """
    # 1. Check the arguments.
    setup = Setup(scan, locals())
    tell, audit, destination = setup.log, setup.audit, setup.destination
    variables, relatives = setup.variables, setup.relatives

    with setup.on_devices() as devices:
        # 2. Choose the variants.
        inputs = setup.open_genotypes()
        sources, _, genome, variants = inputs

        # 3. Match the samples, and fit the null model.
        cohort, null, scanner, loco_groups, heritability = setup.fit_null(inputs)
        # This is no warning here, since a released program may take warnings as errors.
        log_lost_power(scanner.null, setup.variables.effects, tell)

        # 4. Run the jobs.
        jobs = make_jobs(variants, scanner.null.size, block_size, loco_groups)
        identity = {} if out is None else identity_of(scanner, cohort.table, variants, jobs, genome)
        checkpoints = Checkpoints(destination.parts, identity, overwrite)
        results = run_jobs(scanner, jobs, checkpoints, setup.cluster, progress, tell)

    # 5. Report.
    def strips(for_export: bool = False) -> Iterator[pd.DataFrame]:
        for chosen, found in results.strips(variants):
            strip = results_table(chosen, found, variables, for_export)
            yield per_allele(strip, genome)

    # With `stream`, each use of the results reads them from the checkpoints again.
    table: Any = None if stream else pd.concat(strips(), ignore_index=True)
    rows = strips if stream else lambda: [table]
    overview = overview_of(rows(), threshold, genome_length(variants))
    audit.after_run(overview, rows())
    # A short list of variants may be all signal, so only a long one has its variances checked. A
    # polygenic model of the old format, which lacks ancestry, is checked in any case.
    judged = overview.variants >= GENOME or relatives.lacks_ancestry
    with jax.default_device(devices[0]):
        error = variance_error(scanner, variants, genome) if judged else 0.0
    log_findings(overview, related, error, relatives.remedy, tell)
    study = Study(variables.effects, genome, destination.references(sources, variants))
    files = destination.write(rows(), strips(for_export=True), overview, null, study, tell)
    checkpoints.discard()
    return Scan(table, null, threshold, tuple(tell.lines), tuple(files), heritability)
