"""Getting a scan its polygenic model: from a file, or by fitting it."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qcjax.errors import InputError
from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.reader import Reader, Source
from qcjax.genotypes.selection import listed_ids
from qcjax.gwas.association.block import Scanner, Testing
from qcjax.gwas.cohort.assembly import Cohort
from qcjax.gwas.execution.checkpoints import digest
from qcjax.gwas.execution.identity import null_identity, stamp
from qcjax.gwas.execution.model_file import load_model, save_model
from qcjax.gwas.relatives.choosing import choose_variants
from qcjax.gwas.relatives.close import IDENTICAL
from qcjax.gwas.relatives.information import TOLERANCE
from qcjax.gwas.relatives.polygenic import Polygenic, fit_polygenic
from qcjax.gwas.reports.log import Log
from qcjax.runtime.devices import Site, find_devices
from qcjax.runtime.settings import working


@dataclasses.dataclass(frozen=True)
class Relatives:
    wanted: bool
    variants: Any
    genotypes: Any
    #: The user's file, which is never replaced; and the scan's own.
    shared: Path | None
    own: Path | None
    progress: bool | None
    log: Log

    def __post_init__(self) -> None:
        given = {"variants": self.variants, "genotypes": self.genotypes, "file": self.shared}
        for name, value in given.items():
            if value is not None and not self.wanted:
                raise InputError(f"--model-{name} is for --related. Give both, or neither.")

    def adapted(self, testing: Testing) -> Testing:
        if not self.wanted or testing.refit == "none":
            return testing
        self.log("No variant is refitted: a likelihood ratio would take relatives as independent.")
        return dataclasses.replace(testing, refit="none")

    def _stored(self, cohort: dict[str, Any], choice: dict[str, Any]) -> Polygenic | None:
        if self.shared is not None and self.shared.exists():
            # A job for one chromosome need not have the files that the model came from.
            named = zip(choice.items(), (self.variants, self.genotypes), strict=True)
            model = load_model(self.shared, cohort | dict(k for k, own in named if own is not None))
            self.log(f"Polygenic model: read from {self.shared}.")
            return model
        if self.shared is None and self.own is not None and self.own.exists():
            with contextlib.suppress(InputError):
                model = load_model(self.own, cohort | choice)
                self.log(f"Polygenic model: read from {self.own}.")
                return model
        return None

    def _model(
        self,
        scanner: Scanner,
        rows: pd.DataFrame,
        sources: list[Source],
        readers: list[Reader],
        genome: Genome,
    ) -> Polygenic:
        """From the variants of the `sources`. `rows` are those of the null model."""
        samples, listed = sources[0].samples, self.variants
        ids = readers[0].columns if samples is None else samples["IID"].iloc[readers[0].columns]
        cohort = {"samples": digest(ids), "by_time": False} | null_identity(scanner, rows)
        choice = {
            "model variants": None if listed is None else digest(sorted(set(listed_ids(listed)))),
            "model genotypes": list(map(stamp, readers)),
        }
        if (model := self._stored(cohort, choice)) is None:
            null, site = scanner.null, Site(find_devices(scanner.device)[:1])
            with working(site):
                tables = [source.variants for source in sources]
                chosen = choose_variants(tables, readers, listed, genome, self.log)
                model = fit_polygenic(
                    *null.polygenic_rows(), null.covariates, chosen, readers, site, self.progress
                )
            if (path := self.shared or self.own) is not None:
                save_model(path, model, cohort | choice)
                self.log(f"Polygenic model: wrote {path}, which --model-file can reuse.")
        return model

    def _describe(self, model: Polygenic, effects: list[str]) -> pd.Series:
        """Logs the model, and gives each effect's heritability."""
        heritability = pd.Series(model.heritability[: len(effects)], effects, name="heritability")
        each = ", ".join(f"{name} {value:.2f}" for name, value in heritability.items())
        self.log(f"Heritability on the score scale: {each}.")
        sharing, information = model.close.sharing, model.information
        error, rank = information.error.max(), information.directions.shape[1]
        self.log(
            f"Found {sharing.size} pairs of close relatives in small families, "
            f"{np.sum(sharing > IDENTICAL)} of them identical. A variant's variance is right to "
            f"{error:.1%}, with {rank} leading directions of kinship."
        )
        if error > 2 * TOLERANCE:
            self.log.warn(
                f"The variance of a variant's score is known only to {error:.0%}, so the smallest "
                "p-values may be too small. Add the leading principal components as covariates."
            )
        return heritability

    def allow_for(
        self,
        scanner: Scanner,
        cohort: Cohort,
        sources: list[Source],
        genome: Genome,
        effects: list[str],
    ) -> tuple[Scanner, pd.Series | None]:
        """The scanner with its model, if one is wanted, and the heritabilities.

        The `sources` of the model are the last of those that the cohort has readers for.
        """
        if not self.wanted:
            return scanner, None
        model = self._model(scanner, cohort.table, sources, cohort.readers[-len(sources) :], genome)
        return dataclasses.replace(scanner, polygenic=model), self._describe(model, effects)
