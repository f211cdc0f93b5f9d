"""Getting a scan its polygenic model, from a file or by fitting it.

There are two kinds of model file. A *shared* one is named by the user with --model-file. Other jobs
may depend on it, so it is never replaced, and a scan that it does not fit is refused. A scan's
*own* one, PREFIX.model.npz, only saves time on a restart, and is fitted again if it is out of date.
"""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from qcjax.errors import InputError, counted
from qcjax.genotypes.chromosomes import HUMAN, Genome
from qcjax.genotypes.reader import Source
from qcjax.genotypes.selection import listed_ids
from qcjax.gwas.association.block import Scanner, Testing
from qcjax.gwas.cohort.assembly import Cohort
from qcjax.gwas.execution.checkpoints import digest
from qcjax.gwas.execution.identity import null_identity, stamp
from qcjax.gwas.execution.model_file import StoredModel, another_model, load_model, save_model
from qcjax.gwas.execution.model_samples import has_ids, ids_of, model_cohort, stand_in
from qcjax.gwas.execution.preparation import Preparation, Prepared, with_covariates
from qcjax.gwas.relatives.ancestry import ancestry_components
from qcjax.gwas.relatives.choosing import choose_variants
from qcjax.gwas.relatives.close import IDENTICAL
from qcjax.gwas.relatives.information import TOLERANCE
from qcjax.gwas.relatives.kinship import Kinship
from qcjax.gwas.relatives.leaving_out import loco_groups_by_name
from qcjax.gwas.relatives.polygenic import Polygenic, fit_polygenic
from qcjax.gwas.reports.log import Log
from qcjax.progress import progress_bar
from qcjax.runtime.devices import Site, find_devices
from qcjax.runtime.settings import working


@dataclasses.dataclass(frozen=True)
class Relatives:
    """A scan's options for relatives, and the steps that follow from them."""

    #: Whether --related was given. If not, the methods leave the scan as it is.
    wanted: bool
    #: The values of --model-variants and --model-genotypes.
    variants: Any
    genotypes: Any
    #: The paths of the shared model file and of the scan's own. Neither need exist yet.
    shared: Path | None
    own: Path | None
    overwrite: bool
    progress: bool | None
    log: Log

    def __post_init__(self) -> None:
        given = {"variants": self.variants, "genotypes": self.genotypes, "file": self.shared}
        for name, value in given.items():
            if value is not None and not self.wanted:
                raise InputError(f"--model-{name} is for --related. Give both, or neither.")

    def adapted(self, testing: Testing) -> Testing:
        """The settings of the tests, with refits turned off if there is a polygenic model."""
        if not self.wanted or testing.refit == "none":
            return testing
        self.log("No variant is refitted: a likelihood ratio would take relatives as independent.")
        return dataclasses.replace(testing, refit="none")

    @functools.cached_property
    def _listed(self) -> list[str] | None:
        """The entries of --model-variants. They may come from a pipe, so they are read once."""
        return None if self.variants is None else sorted(set(listed_ids(self.variants)))

    @functools.cached_property
    def _shared_model(self) -> StoredModel | None:
        return load_model(self.shared) if self.shared and self.shared.exists() else None

    @functools.cached_property
    def _own_model(self) -> StoredModel | None:
        """The scan's own model from an earlier run, or None if it is absent or unreadable."""
        try:
            return load_model(self.own) if self.own and self.own.exists() else None
        except InputError:
            return None

    @property
    def stored_sources(self) -> list[Source]:
        """The shared model as a source of people and of chromosome names, if there is one."""
        if (stored := self._shared_model) is None:
            return []
        return [stand_in(str(self.shared), stored.people, list(stored.model.chromosomes))]

    @property
    def lacks_ancestry(self) -> bool:
        """Whether the shared model is of format 1, for which no ancestry was sought."""
        return self._shared_model is not None and self._shared_model.ancestry is None

    @property
    def remedy(self) -> str:
        """The advice for a trait whose variance follows genetic groups that the null lacks."""
        if self.lacks_ancestry:
            return (
                f"{self.shared} is of format 1, which does not allow for that. Name a new "
                "--model-file, so that the model is fitted again with the ancestry."
            )
        if self.wanted:
            return "Give those groups, or more principal components, as covariates."
        return "Give --related (related=True), or the leading principal components as covariates."

    def _sets_the_people(self, sources: list[Source]) -> bool:
        """Whether the shared model decides who is scanned, which needs IDs on both sides."""
        stored = self._shared_model
        return stored is not None and stored.people is not None and all(map(has_ids, sources))

    def cohort(self, sources: list[Source], assemble: Callable[[list[Source]], Cohort]) -> Cohort:
        """The people of the shared model, if it names them; or else those in all `sources`.

        `assemble` matches the phenotypes and covariates to the sources that it is given.
        """
        if self._sets_the_people(sources):
            return model_cohort(self.stored_sources[0], sources, assemble, self.log)
        return assemble(sources)

    def _identity(
        self, prepared: Prepared, sources: list[Source], genome: Genome
    ) -> dict[str, Any]:
        """What a polygenic model of this null, from the variants of the `sources`, depends on."""
        samples, listed = sources[0].samples, self._listed
        columns = prepared.cohort.readers[-len(sources)].columns
        excluded = [source.excluded for source in sources]
        return {
            "samples": digest(columns if samples is None else samples["IID"].iloc[columns]),
            "by_time": False,
            **null_identity(prepared.scanner, prepared.cohort.table),
            "model variants": None if listed is None else digest(listed),
            "model genotypes": [stamp(source.reader) for source in sources],
            # None also matches a file from before this key.
            "excluded variants": digest(*excluded) if any(map(len, excluded)) else None,
            # This decides which chromosomes the model may use. Humans have None, which also matches
            # a file from before this key.
            "autosomes": None if genome.autosomes == HUMAN else genome.autosomes or "all",
        }

    def _check_shared(self, stored: StoredModel, identity: dict[str, Any], by_id: bool) -> None:
        """Refuse a shared model that was fitted to other data or to another null model."""
        # A job for one chromosome need not have the files that the model came from, nor read their
        # chromosomes' numbers alike. If the people were found by their IDs, they are the model's
        # own, and dropping any of them would show as a change in the phenotypes.
        differences = stored.differences(identity)
        excused = {
            # A job's --exclude can be compared with the model's only on the model's own files.
            "excluded variants": not identity["excluded variants"]
            or "model genotypes" in differences,
            "model variants": self.variants is None,
            "model genotypes": self.genotypes is None,
            "samples": by_id,
            "autosomes": True,
        }
        if changed := [key for key in differences if not excused.get(key)]:
            message = another_model(str(self.shared), ", ".join(changed))
            if "samples" in changed and stored.people is None:
                message += " This one holds no IDs, so it needs the same people in the same order."
            raise InputError(message)
        if identity["excluded variants"] and "model genotypes" in differences:
            self.log(f"--exclude applies to the tests, and leaves {self.shared} as it was fitted.")

    def _with_ancestry(
        self,
        prepared: Prepared,
        prepare: Preparation,
        ancestry: Float[np.ndarray, "components people"] | None,
    ) -> Prepared:
        """Fit the null model again with the components as covariates, if there are any."""
        if ancestry is None or not len(ancestry):
            return prepared
        self.log(
            f"Added {counted(len(ancestry), 'principal component')} of ancestry to the covariates."
        )
        columns = {f"ancestry{k + 1}": row for k, row in enumerate(ancestry)}
        return prepare(with_covariates(prepared.cohort, columns))

    def _save(self, stored: StoredModel) -> None:
        if (path := self.shared or self.own) is None:
            return
        # Another job may have written the shared model meanwhile, and be using it.
        if path.exists() and (self.shared or not (self.overwrite or self._own_model)):
            self.log(f"Polygenic model: not saved, since another file is in the way at {path}.")
            return
        save_model(path, stored)
        self.log(f"Polygenic model: wrote {path}, which --model-file can reuse.")

    def _model(
        self, prepared: Prepared, prepare: Preparation, sources: list[Source]
    ) -> tuple[Prepared, Polygenic]:
        """The null model with any ancestry added, and the polygenic model of its scores.

        A stored model is used if it fits. Otherwise one is fitted from the variants of the
        `sources`, and saved.
        """
        identity = self._identity(prepared, sources, prepare.genome)
        stored = self._shared_model
        if stored is not None:
            self._check_shared(stored, identity, self._sets_the_people(prepare.sources + sources))
        elif self.shared is None and self._own_model and not self._own_model.differences(identity):
            stored = self._own_model
        read = f"Polygenic model: read from {self.shared or self.own}."
        if stored is not None and (self.shared or stored.ancestry is not None):
            old = " It is of format 1, and adds no ancestry." if self.lacks_ancestry else ""
            self.log(read + old)
            return self._with_ancestry(prepared, prepare, stored.ancestry), stored.model

        null, readers = prepared.scanner.null, prepared.cohort.readers[-len(sources) :]
        site = Site(find_devices(prepared.scanner.device))
        with working(site):
            tables = [source.variants.drop(source.excluded) for source in sources]
            choice = choose_variants(
                tables, readers, self._listed, prepare.genome, site.hardware, self.log
            )
            count = sum(map(len, choice.variants))
            with progress_bar("Model variants", count, self.progress) as advance:
                kinship = Kinship.read(choice, readers, site, advance)
            with progress_bar("Ancestry", None, self.progress) as advance:
                known = null.covariates[: null.n_fixed]
                excess = null.scores**2 - null.score_sd**2
                ancestry = ancestry_components(kinship, known, excess, advance)
        # The scan's own model of format 1 is sound if there was no ancestry for it to miss.
        if stored is not None and not len(ancestry):
            self.log(read)
            return prepared, stored.model
        people = ids_of(prepare.sources[0], prepared.cohort.readers[0])
        prepared = self._with_ancestry(prepared, prepare, ancestry)
        null = prepared.scanner.null
        with working(site):
            model = fit_polygenic(
                *null.polygenic_rows(), null.covariates, kinship, choice.chromosomes, self.progress
            )
        self._save(StoredModel(model, identity, ancestry, people))
        return prepared, model

    def _describe(self, model: Polygenic, effects: list[str]) -> pd.Series:
        """Log the model, and return the heritability for each of a variant's `effects`."""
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
                "p-values may be too small. Give any known groups, such as breeds, as covariates."
            )
        return heritability

    def allow_for(
        self, prepared: Prepared, prepare: Preparation, sources: list[Source]
    ) -> tuple[Prepared, pd.Series | None]:
        """The scan with its ancestry and its polygenic model, and the heritabilities.

        Without --related, this gives `prepared` as it is, and None. The model's variants come from
        the `sources`, whose readers are the last of the cohort's.
        """
        if not self.wanted:
            return prepared, None
        prepared, model = self._model(prepared, prepare, sources)
        scanner = dataclasses.replace(prepared.scanner, polygenic=model)
        heritability = self._describe(model, prepare.model.variables.effects)
        return prepared._replace(scanner=scanner), heritability

    def loco_groups(
        self, scanner: Scanner, prepare: Preparation
    ) -> list[Int[np.ndarray, "variants"]] | None:
        """For each source, the LOCO group of each tested variant; or None without a model."""
        if (model := scanner.polygenic) is None:
            return None
        loco_groups = []
        for source, tested, reader in zip(
            prepare.sources, prepare.variants, scanner.readers, strict=True
        ):
            named = loco_groups_by_name(
                model, source.variants, tested, reader, prepare.genome, self.log
            )
            loco_groups.append(tested["CHROM"].map(named).to_numpy(np.int8))
        return loco_groups
