"""The steps before any test, which scans of variants and of genes share."""

import contextlib
import functools
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from qcjax.covariance import make_covariance
from qcjax.design.covariance_inputs import feature_columns
from qcjax.errors import no_copula_in_scans
from qcjax.genotypes.chromosomes import Genome, find_genome
from qcjax.genotypes.opening import open_sources
from qcjax.genotypes.reader import Source
from qcjax.genotypes.selection import select_variants, with_exclusions
from qcjax.genotypes.vcf import VcfOptions
from qcjax.gwas.association.block import Scanner, Testing
from qcjax.gwas.association.null.fitting import NullModel
from qcjax.gwas.association.variants.score_test import Filters
from qcjax.gwas.cohort.assembly import Cohort, Variables, assemble
from qcjax.gwas.cohort.conditioning import conditioned
from qcjax.gwas.cohort.normal_scores import with_normal_scores
from qcjax.gwas.cohort.phenotypes import Codes, parse_traits
from qcjax.gwas.cohort.uninformative import without_decided_levels
from qcjax.gwas.execution.audit import Audit
from qcjax.gwas.execution.preparation import Preparation
from qcjax.gwas.execution.related import Relatives
from qcjax.gwas.execution.sex_on_x import with_sex_on_x
from qcjax.gwas.execution.workers import Cluster
from qcjax.gwas.reports.destination import Destination
from qcjax.gwas.reports.dropout import log_dropout
from qcjax.gwas.reports.log import Log
from qcjax.regression.longitudinal import Fit
from qcjax.regression.multivariate import MultivariateFit
from qcjax.runtime.devices import find_devices

Function = TypeVar("Function", bound=Callable[..., Any])


class Inputs(NamedTuple):
    """The genotypes of a scan."""

    #: The files to test, and those that only the polygenic model uses.
    sources: list[Source]
    others: list[Source]
    genome: Genome
    #: The chosen variants of each tested file.
    variants: list[pd.DataFrame]


class Ready(NamedTuple):
    """A fitted null model, and all else that the jobs need."""

    cohort: Cohort
    null: Fit | MultivariateFit
    scanner: Scanner
    #: These two are None without a polygenic model. See `Relatives`.
    loco_groups: list[Int[np.ndarray, "variants"]] | None
    heritability: pd.Series | None


def _path(given: Any) -> Path | None:
    return None if given is None else Path(given)


def refusing_copulas(scan: Function) -> Function:
    """Make a scan say why it lacks the arguments of the Gaussian copula, which `fit` has."""

    @functools.wraps(scan)
    def checked(*arguments: Any, **named: Any) -> Any:
        if named.keys() & {"copula", "correlation"}:
            raise no_copula_in_scans()
        return scan(*arguments, **named)

    return cast(Function, checked)


class Setup:
    """The checked `arguments` of a call of `scan`, and the steps that lead to its null model."""

    def __init__(self, scan: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
        self._given = given = types.SimpleNamespace(**arguments)
        covariance = given.covariance
        if covariance == "gaussian" or getattr(covariance, "has_exact_margins", False):
            raise no_copula_in_scans()
        self.log, self.cluster = Log(given.log), Cluster(given.client, given.workers)
        self.audit = Audit(scan, arguments, self.log)
        limits = given.min_mac, given.min_carriers, given.max_missing, given.min_info
        filters = Filters(*map(float, limits))
        testing = Testing(filters, given.refit, given.refit_threshold, given.precision)
        self.destination = Destination(
            _path(given.out),
            given.threshold,
            given.ssf,
            given.overwrite,
            given.ref_allele,
            given.stream,
        )
        self.destination.check(inputs=(given.pheno, given.covar))
        self.relatives = Relatives(
            given.related,
            given.model_variants,
            given.model_genotypes,
            _path(given.model_file),
            self.destination.model,
            given.overwrite,
            given.progress,
            self.log,
        )
        extra = []
        if given.repeated and covariance is not None:
            extra = feature_columns(make_covariance(covariance))
        self.variables = Variables(
            parse_traits(given.traits),
            given.covariates,
            given.categorical,
            given.repeated,
            given.time,
            extra,
            given.random,
            given.by_time,
        )
        self._codes = Codes(given.minus_nine, given.binary_coding, self.log)
        by_default = not given.repeated and covariance is None and given.rank is None
        if by_default and (given.related or given.rank_normal):
            covariance = "independent"
        self._model = NullModel(self.variables, covariance, given.rank, given.device)
        self._testing = self.relatives.adapted(testing)

    @contextlib.contextmanager
    def on_devices(self) -> Iterator[list[Any]]:
        """Within this, a step runs on the first device unless it spreads its work over them all."""
        with self.cluster.sharing_gpus():
            devices = find_devices(self._given.device)
            with jax.default_device(devices[0]):
                self.cluster.note_idle(devices, self.log.warn)
                yield devices

    def open_genotypes(self) -> Inputs:
        """Open the files, and choose the variants."""
        given, log = self._given, self.log
        vcf = VcfOptions(given.vcf_field, self.destination.parts, given.progress)
        sources = open_sources(given.genotypes, given.sample, vcf)
        for_model = given.model_genotypes
        others = [] if for_model is None else open_sources(for_model, given.sample, vcf)
        genome = find_genome(sources + others + self.relatives.stored_sources, given.autosomes, log)
        sources, others = with_exclusions(sources, others, given.exclude, genome, log)
        tables, excluded = [s.variants for s in sources], [s.excluded for s in sources]
        choices = given.extract, given.chromosomes, given.region
        variants = select_variants(tables, *choices, genome, log, excluded)
        return Inputs(sources, others, genome, variants)

    def _cohort(self, sources: list[Source], genome: Genome) -> Cohort:
        """The people to test, with their traits and covariates."""
        given, variables, log = self._given, self.variables, self.log

        def matched(among: list[Source]) -> Cohort:
            tables, reading = (given.pheno, given.covar), given.read_options or {}
            return assemble(
                *tables, among, variables, given.keep, self._codes, reading, given.remove
            )

        cohort = self.relatives.cohort(sources, matched)
        cohort = conditioned(cohort, sources, given.condition, log, genome)
        cohort = without_decided_levels(cohort, variables.traits, log)
        return with_normal_scores(cohort, variables.traits, given.rank_normal, log)

    def fit_null(self, inputs: Inputs) -> Ready:
        """Match the samples, and fit the null model with any polygenic model."""
        (sources, others, genome, variants), log, time = inputs, self.log, self._given.time
        cohort = self._cohort(sources + others, genome)
        prepare = Preparation(self._model, self._testing, sources, variants, genome, log)
        prepared = prepare(cohort)
        self.audit.before_run(sources + others, variants, self.variables, cohort, prepared.null)
        prepared, heritability = self.relatives.allow_for(prepared, prepare, others or sources)
        cohort, scanner = prepared.cohort, with_sex_on_x(prepared, prepare)
        if scanner.trend is not None:
            centre = (cohort.table[time] - scanner.trend).mean()
            log(f"The effect on the level is that at {time} = {centre:.6g}, the weighted mean.")
        log_dropout(scanner, log)
        loco_groups = self.relatives.loco_groups(scanner, prepare)
        return Ready(cohort, prepared.null, scanner, loco_groups, heritability)
