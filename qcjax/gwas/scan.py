"""A genome scan in five steps: check, match, fit, run and report."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from qcjax.covariance import CovarianceSpec, make_covariance
from qcjax.design.covariance_inputs import feature_columns
from qcjax.families.base import Family
from qcjax.genotypes.chromosomes import find_genome
from qcjax.genotypes.opening import open_sources
from qcjax.genotypes.ploidy import per_allele
from qcjax.genotypes.selection import select_variants
from qcjax.gwas.association.block import Testing
from qcjax.gwas.association.null.fitting import NullModel
from qcjax.gwas.association.variants.score_test import Filters
from qcjax.gwas.cohort.assembly import Variables, assemble
from qcjax.gwas.cohort.conditioning import conditioned
from qcjax.gwas.cohort.normal_scores import with_normal_scores
from qcjax.gwas.cohort.phenotypes import Codes, parse_traits
from qcjax.gwas.cohort.uninformative import without_decided_levels
from qcjax.gwas.execution.audit import Audit
from qcjax.gwas.execution.checkpoints import Checkpoints
from qcjax.gwas.execution.hidden_groups import variance_error
from qcjax.gwas.execution.identity import identity_of
from qcjax.gwas.execution.jobs import make_jobs, run_jobs
from qcjax.gwas.execution.preparation import Preparation
from qcjax.gwas.execution.related import Relatives
from qcjax.gwas.execution.sex_on_x import with_sex_on_x
from qcjax.gwas.execution.workers import Cluster
from qcjax.gwas.reports import statistics
from qcjax.gwas.reports.destination import Destination
from qcjax.gwas.reports.dropout import log_dropout
from qcjax.gwas.reports.log import GENOME, Log, log_findings
from qcjax.gwas.reports.overview import genome_length, overview_of
from qcjax.gwas.reports.result import Scan, results_table
from qcjax.gwas.reports.ssf import Study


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
) -> Scan:
    """Test each variant against all traits at once. Without `related`, samples must be unrelated.

    Args:
        genotypes: a .bed, .pgen or .bgen file, or a list of them; a DataFrame of samples by
            variants, with IID as its index or a column; or an array with the rows of `pheno`.
        pheno: a file or a table with a column of IDs, such as IID, perhaps FID, and the traits.
        traits: `{"bmi": "gaussian", "smoker": "bernoulli"}`, or `"bmi:gaussian,smoker:bernoulli"`.
        covar: likewise, the covariates.
        covariates: the columns to adjust for, from either table. By default, all of `covar`.
        categorical: covariates whose numbers are labels.
        covariance: as in `fit_multivariate`, or with `repeated` as in `fit`.
            With `related` or `rank_normal`, several traits default to `"independent"`.
        rank: limits the rank of the traits' unstructured Gamma.
        repeated: `pheno` has one trait and a row for each visit, perhaps with a `time`.
        minus_nine: `"missing"` or `"value"`, if -9 stands where it could be a measurement.
        binary_coding: `"12"` if a binary trait has 1 for controls, 2 for cases and 0 for missing.
        read_options: passed to `read_table`.
        sample: the .sample file of a BGEN if it is not beside it, or a list of its samples.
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
        related: allow for relatives, ancestry and polygenic background, by a polygenic model that
            leaves out the chromosome under test. Any principal components of ancestry that the
            covariates lack are added to them. Nothing is refitted.
        model_variants: the variants of that model: a file, or a list of IDs. By default, common,
            well-called and thinned autosomal ones, whatever is tested.
        model_genotypes: other files to take them from.
        model_file: the fitted model, to share among scans. It is read if it exists, and otherwise
            written. A scan that reads it tests the model's people. By default it goes to
            `PREFIX.model.npz`.
        rank_normal: replace each Gaussian trait by the normal scores of its ranks.
        condition: variants to adjust for: `"rs1,rs2"`, a list or a file. A variant may also be
            written `"1:13:A:C"`. Samples that lack a call at one are left out.
        random: with `repeated`, each person's random effects in the null: `"1"` or `"1 + t"`.
        by_time: with `repeated`, test the effects on the level and on the slope in `time` jointly.
        min_info: the least INFO of dosages to test.
        stream: leave the results on disk, as the command does. `table` reads them when first used.
    """
    # 1. Check the arguments.
    tell, cluster = Log(log), Cluster(client, workers)
    audit = Audit(scan, locals(), tell)
    filters = Filters(*map(float, (min_mac, min_carriers, max_missing, min_info)))
    testing = Testing(filters, refit, refit_threshold, precision)
    destination = Destination(
        None if out is None else Path(out), threshold, ssf, overwrite, ref_allele, stream
    )
    destination.check(inputs=(pheno, covar))
    shared = None if model_file is None else Path(model_file)
    relatives = Relatives(
        related,
        model_variants,
        model_genotypes,
        shared,
        destination.model,
        overwrite,
        progress,
        tell,
    )
    extra = (
        [] if covariance is None or not repeated else feature_columns(make_covariance(covariance))
    )
    variables = Variables(
        parse_traits(traits), covariates, categorical, repeated, time, extra, random, by_time
    )
    codes = Codes(minus_nine, binary_coding, tell)
    if (related or rank_normal) and not repeated and covariance is None and rank is None:
        covariance = "independent"
    testing = relatives.adapted(testing)

    with cluster.sharing_gpus():
        # 2. Choose the variants, and match the samples.
        sources = open_sources(genotypes, sample)
        others = [] if model_genotypes is None else open_sources(model_genotypes, sample)
        genome = find_genome(sources + others + relatives.stored_sources, autosomes, tell)
        variants = select_variants(
            [each.variants for each in sources], extract, chromosomes, region, genome, tell
        )
        cohort = relatives.cohort(
            sources + others,
            lambda among: assemble(pheno, covar, among, variables, keep, codes, read_options or {}),
        )
        cohort = conditioned(cohort, sources + others, condition, tell, genome)
        cohort = without_decided_levels(cohort, variables.traits, tell)
        cohort = with_normal_scores(cohort, variables.traits, rank_normal, tell)

        # 3. Fit the null model.
        model = NullModel(variables, covariance, rank, device)
        prepare = Preparation(model, testing, sources, variants, genome, tell)
        prepared = prepare(cohort)
        audit.before_run(sources + others, variants, variables, cohort, prepared.null)
        prepared, heritability = relatives.allow_for(prepared, prepare, others or sources)
        cohort, null, scanner = prepared.cohort, prepared.null, with_sex_on_x(prepared, prepare)
        if scanner.trend is not None:
            centre = (cohort.table[time] - scanner.trend).mean()
            tell(f"The effect on the level is that at {time} = {centre:.6g}, the weighted mean.")
        log_dropout(scanner, tell)

        # 4. Run the jobs.
        jobs = make_jobs(
            variants, scanner.null.size, block_size, relatives.loco_groups(scanner, prepare)
        )
        identity = {} if out is None else identity_of(scanner, cohort.table, variants, jobs)
        checkpoints = Checkpoints(destination.parts, identity, overwrite)
        results = run_jobs(scanner, jobs, checkpoints, cluster, progress, tell)

    # 5. Report.
    def strips(own: bool = False) -> Iterator[pd.DataFrame]:
        for strip in results.strips(variants):
            yield per_allele(results_table(*strip, variables.effects, by_time, own), genome)

    table: Any = None if stream else pd.concat(strips(), ignore_index=True)
    rows = strips if stream else lambda: [table]
    overview = overview_of(rows(), threshold, genome_length(variants))
    audit.after_run(overview, rows())
    # A short list of variants may be all signal, but an old model needs checking in any case.
    judged = overview.variants >= GENOME or relatives.lacks_ancestry
    error = variance_error(scanner, variants, genome) if judged else 0.0
    log_findings(overview, related, error, relatives.remedy, tell)
    study = Study(variables.effects, genome, destination.references(sources, variants))
    files = destination.write(rows(), strips(True), overview, null, study, tell)
    checkpoints.discard()
    return Scan(table, null, threshold, tuple(tell.lines), tuple(files), heritability)
