"""Telling the user of each option that had no effect.

An option that cannot apply to this scan draws a warning, since the user expected something that
did not happen. One that applied and found nothing to do, such as a filter that every variant
passes, gets a plain line. Lists of samples and variants, and the options for reading tables, are
reported by the code that reads them.
"""

import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qcjax.errors import listing
from qcjax.genotypes.chromosomes import HUMAN, Genome
from qcjax.genotypes.logs import no_effect
from qcjax.genotypes.reader import Source
from qcjax.genotypes.vcf import VcfReader
from qcjax.gwas.cohort.assembly import Cohort, Variables
from qcjax.gwas.cohort.phenotypes import ignored_words
from qcjax.gwas.reports.files import named
from qcjax.gwas.reports.log import Log
from qcjax.gwas.reports.overview import Overview
from qcjax.regression.fit_reports import contents_of
from qcjax.regression.idle_options import time_note
from qcjax.regression.longitudinal import Fit
from qcjax.regression.multivariate import MultivariateFit

# For each filter: the note that it gives to the variants that it skips, and whether a higher value
# (1) or a lower one (-1) is stricter.
_FILTERS = {
    "min_mac": ("LOW_MAC", 1),
    "min_carriers": ("FEW_CARRIERS_WITH_TRAIT", 1),
    "max_missing": ("HIGH_MISSINGNESS", -1),
    "min_info": ("LOW_INFO", 1),
}
# The endings of the files that --overwrite may replace.
_REPLACED = ("tsv", "parts", "log", "model.npz")


def _flag(name: str) -> str:
    """The command's flag for an argument of `scan`."""
    return f"--{name.replace('_', '-')}"


def _is_default(value: Any, default: Any) -> bool:
    # Tables and arrays cannot be compared with ==, and are never a default.
    if isinstance(value, list | tuple | dict):
        return not value and default == ()
    return value is default or (np.isscalar(value) and bool(value == default))


class Audit:
    """The checks on the options of one call of `scan`.

    `arguments` holds the call's values, and the signature of `scan` supplies the defaults. Only an
    option that differs from its default is ever reported, and each at most once.
    """

    def __init__(self, scan: Callable[..., Any], arguments: Mapping[str, Any], log: Log) -> None:
        self._defaults = {name: p.default for name, p in inspect.signature(scan).parameters.items()}
        self._values = {name: arguments[name] for name in self._defaults}
        self._log = log
        #: The options that differ from their defaults, and of which nothing has been said yet.
        self._unreported = {
            name
            for name, default in self._defaults.items()
            if not _is_default(self._values[name], default)
        }
        #: The name of each tested source that may hold dosages, and its rows in the results.
        self._dosage_rows: dict[str, range] = {}

    def _say(self, say: Callable[[str], None], name: str, reason: str) -> None:
        """Report that an option had no effect, unless it is at its default or already reported."""
        if name in self._unreported:
            self._unreported.remove(name)
            say(no_effect(_flag(name), reason))

    def _warn(self, name: str, reason: str) -> None:
        self._say(self._log.warn, name, reason)

    def _note(self, name: str, reason: str) -> None:
        self._say(self._log, name, reason)

    def before_run(
        self,
        sources: list[Source],
        variants: list[pd.DataFrame],
        variables: Variables,
        cohort: Cohort,
        null: Fit | MultivariateFit,
    ) -> None:
        """Report all that can be known before the variants are tested.

        `variants` has a table for each tested source. Any sources of the polygenic model follow
        those in `sources`.
        """
        self._check_output()
        self._check_refits()
        self._check_genotypes(sources)
        self._check_dosages(sources, variants)
        self._check_columns(variables, cohort)
        self._check_covariance(variables)
        self._check_visits(variables, cohort, null)

    def after_run(self, overview: Overview, strips: Iterable[pd.DataFrame]) -> None:
        """Report what only the results can show. Their `strips` are read only for --min-info."""
        if "min_info" in self._unreported:
            self._check_info(strips)
        self.check_filters(overview.notes)
        if not overview.refitted and not overview.notes["REFIT_FAILED"]:
            self._chose_none("refit_threshold", 1, "chose no variant")

    def check_filters(self, notes: Counter[str]) -> None:
        """Report the filters that skipped nothing, from the count of each note in the results."""
        for name, (note, stricter) in _FILTERS.items():
            if name in self._unreported and not notes[note]:
                self._chose_none(name, stricter, "skipped no variant")

    def _beyond_default(self, name: str, sign: int) -> bool:
        """Whether the option is above its default, for a `sign` of 1, or below it, for -1."""
        return sign * (float(self._values[name]) - self._defaults[name]) > 0

    def _chose_none(self, name: str, sign: int, outcome: str) -> None:
        """Report a threshold that caught no variant.

        `sign` is the direction in which a value catches more variants than the default does. A
        value in that direction had no effect. One in the other direction may have spared some
        variants, so the log only states the outcome.
        """
        if self._beyond_default(name, sign):
            self._note(name, f"it {outcome}.")
        elif name in self._unreported:
            self._log(f"{_flag(name)} {self._values[name]} {outcome}.")

    def _check_output(self) -> None:
        if (out := self._values["out"]) is None:
            for name in ("ssf", "overwrite", "ref_allele"):
                self._warn(name, "no file is written. Give a prefix for them (out=).")
        elif not any(named(Path(out), ending).exists() for ending in _REPLACED):
            self._note("overwrite", "there are no earlier results to replace.")
        if not self._values["ssf"]:
            self._warn("ref_allele", "it is for the files of --ssf, and turns no effect allele.")

    def _check_refits(self) -> None:
        refit = self._values["refit"]
        if self._values["related"]:
            for name in ("refit_threshold",) if refit == "none" else ("refit", "refit_threshold"):
                self._warn(name, "with --related, no variant is refitted.")
        elif refit in ("none", "all"):
            self._warn("refit_threshold", f"it is for --refit hits or algorithm1, not {refit}.")

    def _check_genotypes(self, sources: list[Source]) -> None:
        vcfs = [source.samples for source in sources if isinstance(source.reader, VcfReader)]
        if not vcfs:
            self._warn("vcf_field", "no genotype file is a VCF or a BCF.")
        sexed = any(each is not None and np.any(each.get("SEX", 0)) for each in vcfs)
        if not sexed and not any(source.name.endswith(".bgen") for source in sources):
            use = (
                "for a VCF it gives sexes, as 1 and 2 or M and F under the header #IID SEX"
                if vcfs
                else "it names the samples of a BGEN file"
            )
            self._warn("sample", f"{use}. To choose some, give --keep.")
        # The count also decides what numbers mean in --chr and --region, and those of GWAS-SSF.
        if (
            "autosomes" in self._unreported
            and not {"chromosomes", "region", "ssf"} & self._unreported
        ):
            names = {name for source in sources for name in source.variants["CHROM"].unique()}
            numbers = [int(code) for code in map(Genome(None).code, names) if code.isdecimal()]
            if max(numbers, default=0) <= min(HUMAN, self._values["autosomes"]):
                self._note("autosomes", "no chromosome has a number that could be X, Y or MT.")

    def _warn_of_hard_calls(self, names: Iterable[str]) -> None:
        self._log.warn(
            f"--min-info had no effect on {listing(names, 3)}: every INFO is 1, as it is for hard "
            "calls. Give dosages, or list the well-imputed variants with --extract."
        )

    def _check_dosages(self, sources: list[Source], variants: list[pd.DataFrame]) -> None:
        """Warn of --min-info for formats that hold only hard calls, and note the other sources."""
        hard, start = [], 0
        for source, table in zip(sources, variants, strict=False):
            if len(table) and np.issubdtype(source.reader.dtype, np.integer):
                hard.append(source.name)
            elif len(table):
                self._dosage_rows[source.name] = range(start, start + len(table))
            start += len(table)
        if hard and "min_info" in self._unreported:
            self._warn_of_hard_calls(hard)
            if not self._dosage_rows:
                self._unreported.remove("min_info")

    def _check_info(self, strips: Iterable[pd.DataFrame]) -> None:
        """Warn of --min-info for files that could hold dosages, but in which every INFO is 1."""
        hard = dict(self._dosage_rows)
        for strip in strips:
            uncertain = strip.index[strip["INFO"] < 1]
            hard = {
                name: rows
                for name, rows in hard.items()
                if not np.any((uncertain >= rows.start) & (uncertain < rows.stop))
            }
            if not hard:
                return
        self._warn_of_hard_calls(hard)
        if len(hard) == len(self._dosage_rows):
            self._unreported.remove("min_info")

    def _check_columns(self, variables: Variables, cohort: Cohort) -> None:
        """Check the options that say how to read the traits and the covariates."""
        if words := ignored_words(self._values["traits"]):
            self._log.warn(
                f"In --traits, {listing(words)} had no effect: a trait takes one link, one number "
                "of trials and one list of levels."
            )
        if "minus_nine" not in cohort.applied:
            self._warn("minus_nine", "no trait or covariate is -9 where that could be a value.")
        if "binary numbers" not in cohort.applied:
            self._warn("binary_coding", "no trait is a Bernoulli one that is coded in numbers.")
        elif "binary_coding" not in cohort.applied:
            self._note("binary_coding", "the binary traits would be read the same without it.")
        if cohort.table[list(variables.traits)].notna().all(axis=None):
            say = self._warn if self._beyond_default("min_carriers", 1) else self._note
            say("min_carriers", "it is for traits that some samples lack. Here --min-mac decides.")
        if "categorical" not in cohort.applied and len(variables.categorical):
            self._note("categorical", "covariates that are not numbers are categorical anyway.")
        if "covar" in self._unreported and "covar" not in cohort.applied:
            self._log.warn(
                "--covar had no effect on the model: none of its columns is a covariate. It only "
                "limits the samples. Name the columns to adjust for with --covariates."
            )

    def _check_covariance(self, variables: Variables) -> None:
        covariance, traits = self._values["covariance"], len(variables.traits)
        if variables.repeated:
            self._warn("rank", "it limits the covariance of several traits, not that of visits.")
        elif traits == 1:
            # The user who asks for independence has it.
            granted = isinstance(covariance, str) and covariance == "independent"
            reason = "one trait has no covariance, unless it is measured at visits (--repeated)."
            (self._note if granted else self._warn)("covariance", reason)
            self._warn("rank", "it limits the covariance of several traits, and there is one.")
        elif self._values["rank"] == traits:
            self._note("rank", f"{traits} is the full rank for {traits} traits.")

    def _check_visits(
        self, variables: Variables, cohort: Cohort, null: Fit | MultivariateFit
    ) -> None:
        """Check --repeated and --time."""
        if variables.repeated and len(cohort.table) == cohort.readers[0].columns.size:
            self._log("--repeated found no sample with more than one row.")
        if variables.time is None or variables.by_time or "time" in cohort.applied:
            return
        fitted = contents_of(null).fitted
        if time_note(fitted) is None:
            return
        reason = f"the covariance {fitted.covariance_name} does not depend on time"
        if variables.time in (*cohort.covariates, *variables.extra):
            self._note("time", f"{reason}. The model has {variables.time} as a covariate.")
        else:
            self._warn(
                "time",
                f"{reason}, and {variables.time} is not a covariate. Name it in --covariates, or "
                "give --by-time or --covariance ar1.",
            )
