"""The polygenic model on disk, for later scans to share. docs/formats.md describes it."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from qcjax.errors import InputError
from qcjax.gwas.relatives.close import Close
from qcjax.gwas.relatives.information import Information
from qcjax.gwas.relatives.polygenic import Polygenic
from qcjax.tables.writing import atomically

FORMAT, VERSION = "qcjax polygenic model", 1


def save_model(path: Path, model: Polygenic, identity: dict[str, Any]) -> None:
    header = {"format": FORMAT, "format_version": VERSION, "model": identity}
    arrays: dict[str, Any] = {
        "header": json.dumps(header | {"chromosomes": model.chromosomes}),
        "heritability": model.heritability,
        "scores": model.scores,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomically(path) as file:
        np.savez(file, **arrays, **model.close._asdict(), **model.information._asdict())


def load_model(path: Path, identity: dict[str, Any]) -> Polygenic:
    """Refuses a model that differs in any key of `identity`."""
    remedy = "Remove it to fit the model again, or choose another --model-file."
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
            header = json.loads(str(stored["header"]))
            if header["format_version"] > VERSION:
                raise InputError(f"A newer qcjax wrote {path}. {remedy}")
            wanted = json.loads(json.dumps(identity))
            if changed := [key for key in wanted if header["model"].get(key) != wanted[key]]:
                raise InputError(
                    f"{path} holds another scan's polygenic model. These differ: "
                    f"{', '.join(changed)}. {remedy}"
                )
            close = Close(*(stored[name] for name in Close._fields))
            information = Information(*(stored[name] for name in Information._fields))
            return Polygenic(
                header["chromosomes"], stored["heritability"], stored["scores"], close, information
            )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged, or is no polygenic model. {remedy}") from None
