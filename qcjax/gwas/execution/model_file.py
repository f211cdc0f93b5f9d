"""The polygenic model on disk, for later scans to share. docs/formats.md describes it."""

import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from qcjax.errors import InputError
from qcjax.genotypes.chromosomes import spelled
from qcjax.genotypes.sample_ids import IDS
from qcjax.gwas.relatives.close import Close
from qcjax.gwas.relatives.information import Information
from qcjax.gwas.relatives.polygenic import Polygenic
from qcjax.tables.writing import atomically

FORMAT, VERSION = "qcjax polygenic model", 2


class StoredModel(NamedTuple):
    """The contents of a model file."""

    model: Polygenic
    #: What the model was fitted to. This describes the null model before `ancestry` was added.
    identity: dict[str, Any]
    #: The principal components that join the covariates. A file of format 1 has None.
    ancestry: Float[np.ndarray, "components people"] | None
    #: The columns IID and perhaps FID, in the order of the scores. It is None for a file of format
    #: 1, or if the genotypes had no IDs.
    people: pd.DataFrame | None

    def differences(self, identity: dict[str, Any]) -> list[str]:
        """The keys of `identity` in which the model differs."""
        wanted = json.loads(json.dumps(identity))
        return [key for key in wanted if self.identity.get(key) != wanted[key]]


def another_model(name: str, differences: str) -> str:
    """The message that refuses a shared model.

    Other jobs may need that model, so the message does not advise deleting it.
    """
    return (
        f"{name} holds another scan's polygenic model. These differ: {differences}. Give the "
        "traits, covariates, --keep, --remove, --exclude and --condition of the scan that wrote "
        "it, or name a new --model-file."
    )


def save_model(path: Path, stored: StoredModel) -> None:
    """Write the model as a NumPy archive. The file appears only once it is complete."""
    model = stored.model
    people = {} if stored.people is None else stored.people
    header = {"format": FORMAT, "format_version": VERSION, "model": stored.identity}
    arrays: dict[str, Any] = {
        "header": json.dumps(header | {"chromosomes": model.chromosomes}),
        "heritability": model.heritability,
        "scores": model.scores,
        "ancestry": stored.ancestry,
        **{str(name): np.array(ids.fillna("0").tolist(), str) for name, ids in people.items()},
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomically(path) as file:
        np.savez(file, **arrays, **model.close._asdict(), **model.information._asdict())


def load_model(path: Path) -> StoredModel:
    """Read a model of this format or an older one. Nothing in the file is unpickled."""
    remedy = "To fit a model afresh, name a new --model-file."
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
            header = json.loads(str(stored["header"]))
            if header["format_version"] > VERSION:
                raise InputError(f"A newer qcjax wrote {path}. Upgrade qcjax to use it. {remedy}")
            close = Close(*(stored[name] for name in Close._fields))
            information = Information(*(stored[name] for name in Information._fields))
            # Format 1 kept accessions such as NC_000001.11 as they were written.
            chromosomes = {
                spelled(name): loco_group for name, loco_group in header["chromosomes"].items()
            }
            ids = {name: stored[name] for name in IDS if name in stored}
            return StoredModel(
                Polygenic(
                    chromosomes, stored["heritability"], stored["scores"], close, information
                ),
                dict(header["model"]),
                stored["ancestry"] if header["format_version"] > 1 else None,
                pd.DataFrame(ids, dtype="str") if ids else None,
            )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged, or is no polygenic model. {remedy}") from None
