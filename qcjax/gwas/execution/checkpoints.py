"""Finished blocks on disk, so that a scan can resume. docs/formats.md describes the files.

The folder has a manifest, `scan.json`, that holds the scan's identity. Each block also carries a
*stamp*, which is a hash of that identity, so a block of another scan is never used.
"""

import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qcjax.arrays import strips
from qcjax.errors import InputError
from qcjax.genotypes.vcf_copy import COPIES
from qcjax.gwas.association.variants.score_test import Found
from qcjax.tables.writing import atomically, remove_own_files

FORMAT, VERSION = "qcjax scan", 3
# Only files with these names, and copies of VCFs, are ever deleted from the folder.
_OWN_FILES = r"scan\.json|block-[0-9]+-[0-9]+\.npz|refit-[0-9]+\.npz"
# The keys of an identity that depend on the null model. For --related and --condition, the releases
# that wrote formats 1 and 2 built a different null model from the same command. These keys may then
# differ although the user has changed nothing.
_OF_THE_NULL = {"phenotypes or covariates", "samples", "sexes", "model", "covariance", "related"}
#: Keys that older checkpoints lack. They are left out of the stamps, so that older blocks still
#: match. A change in one is caught by the manifest, if that has the key.
ADDED_LATER = ("sexes", "autosomes")


def digest(*items: Any) -> str:
    """A SHA-256 hash of arrays and tables.

    It depends on their names, shapes and values, and not on how a library stores them, so a new
    release of NumPy or pandas cannot change it.
    """
    total = hashlib.sha256()
    for item in items:
        column: Any
        for name, column in item.items() if isinstance(item, pd.DataFrame) else [("", item)]:
            column = column if isinstance(column, pd.Series | pd.Index) else np.asarray(column)
            total.update(f"{name}\0{column.shape}\0".encode())
            for strip in strips(len(column)):
                values = np.asarray(getattr(column, "iloc", column)[strip])
                if values.dtype.kind in "biuf":
                    # NaN has many bit patterns, so it is hashed as infinity.
                    total.update(np.nan_to_num(values.astype("<f8"), nan=np.inf).tobytes())
                else:
                    separator = "\0" if strip.start else ""
                    total.update((separator + "\0".join(map(str, values))).encode())
    return total.hexdigest()


def is_current(found: Found, counts_cases: bool = False) -> bool:
    """Whether a block's results are of today's format.

    Formats 1 and 2 had no test for each trait, and some of their joint tests were wrong. A scan
    that `counts_cases` needs those counts too.
    """
    return "trait_chisq" in found and ("by_status" in found or not counts_cases)


class Checkpoints:
    """The finished blocks of the scan that `identity` describes.

    Without a folder they are kept in memory. A folder that holds another scan's blocks is an error,
    unless `overwrite` allows them to be deleted. `form` is their format and its version, if they
    are not those of a scan of variants.
    """

    def __init__(
        self,
        folder: Path | None,
        identity: dict[str, Any],
        overwrite: bool,
        form: tuple[str, int] | None = None,
    ) -> None:
        self.folder, form = folder, form or (FORMAT, VERSION)
        # The round trip turns tuples into lists, as they will be in a stored manifest.
        identity = json.loads(json.dumps(identity))
        self._held: dict[str, Found] = {}
        stamped = {name: value for name, value in identity.items() if name not in ADDED_LATER}
        self._stamp = hashlib.sha256(json.dumps(stamped, sort_keys=True).encode()).hexdigest()
        if folder is None:
            return
        manifest = folder / "scan.json"
        if manifest.exists() and (fault := _difference(manifest, identity, form)):
            if not overwrite:
                raise InputError(
                    f"{folder} holds part of a scan, but {fault}. Restore that to resume, give "
                    "--overwrite to start again, or choose another --out."
                )
            remove_own_files(folder, _OWN_FILES)
        folder.mkdir(parents=True, exist_ok=True)
        with atomically(manifest) as file:
            file.write(
                json.dumps(
                    {"format": form[0], "format_version": form[1], "scan": identity}, indent=1
                ).encode()
            )

    def load(self, name: str) -> Found | None:
        """A block's results, or None if its file is absent, damaged, or from another scan."""
        if self.folder is None:
            return self._held.get(name)
        try:
            with (
                open(self.folder / f"{name}.npz", "rb") as file,
                np.load(file, allow_pickle=False) as stored,
            ):
                found = dict(stored)
            return found if found.pop("stamp") == self._stamp else None
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def exists(self, name: str) -> bool:
        """Whether the block has a file, even one that `load` will not use."""
        return self.folder is not None and (self.folder / f"{name}.npz").exists()

    def save(self, name: str, found: Found) -> None:
        if self.folder is None:
            self._held[name] = found
        else:
            arrays: dict[str, Any] = {"stamp": self._stamp, **found}
            with atomically(self.folder / f"{name}.npz") as file:
                np.savez(file, **arrays)

    def finished(self, name: str) -> Found:
        """The results of a block that this scan has already saved or found."""
        if (found := self.load(name)) is None:
            raise InputError(
                f"{self.folder} lost {name}.npz during the scan. Give each job its own --out, and "
                "run the same command again."
            )
        return found

    def discard(self) -> None:
        """Delete the checkpoints, and any copies of VCFs, once the results have been written."""
        if self.folder is not None:
            remove_own_files(self.folder, f"{_OWN_FILES}|{COPIES}")


def _had_another_null(identity: dict[str, Any]) -> bool:
    """Whether older releases built another null model for this scan.

    That is so with --related, and with --condition, whose covariates are called `variant NAME`.
    """
    return "related" in identity or "`variant " in identity["model"][0]


def _difference(manifest: Path, identity: dict[str, Any], form: tuple[str, int]) -> str | None:
    """Why the manifest is not that of this scan, as a clause for a message; or None if it is."""
    try:
        stored = json.loads(manifest.read_bytes())
        if stored["format"] != form[0]:
            return "one of the two tests genes, and the other variants"
        if stored["format_version"] > form[1]:
            return "a newer qcjax wrote it"
        # A key that is absent means an option that is off, unless the manifest is too old for it.
        before = {name: identity.get(name) for name in ADDED_LATER} | stored["scan"]
        changed = [name for name in before | identity if identity.get(name) != before.get(name)]
        if (
            form[0] == FORMAT
            and stored["format_version"] < 3
            and _had_another_null(before)
            and _had_another_null(identity)
        ):
            # The blocks' stamps then differ, so nothing in them is used.
            changed = [name for name in changed if name not in _OF_THE_NULL]
    except (ValueError, KeyError, TypeError, AttributeError):
        return "its scan.json is damaged"
    return f"since then these have changed: {', '.join(changed)}" if changed else None
