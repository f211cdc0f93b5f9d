"""Opening genotypes of any format."""

import errno
import os
from pathlib import Path
from typing import Any

from qcjax.errors import InputError
from qcjax.genotypes.bgen import bgen_source
from qcjax.genotypes.in_memory import array_source
from qcjax.genotypes.plink import plink_source
from qcjax.genotypes.reader import Source

SUFFIXES = (".bed", ".pgen", ".bgen")


def _file(given: str | os.PathLike[str], sample_file: Path | None) -> Source:
    """Open one genotype file, which may be named without its suffix."""
    path = Path(given)
    if path.suffix not in SUFFIXES:
        found = [whole for suffix in SUFFIXES if (whole := Path(f"{path}{suffix}")).exists()]
        if not found:
            raise FileNotFoundError(errno.ENOENT, "No such .bed, .pgen or .bgen file", str(path))
        if len(found) > 1:
            raise InputError(f"Both {found[0]} and {found[1]} exist. Give one, with its suffix.")
        path = found[0]
    return bgen_source(path, sample_file) if path.suffix == ".bgen" else plink_source(path)


def open_sources(genotypes: Any, sample_file: Any = None) -> list[Source]:
    """A source for each of one or several files, or a single source for genotypes in memory."""
    paths = list(genotypes) if isinstance(genotypes, list | tuple) else [genotypes]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        return [array_source(genotypes)]
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise InputError("A genotype file is given twice. Give each once.")
    return [_file(path, sample_file and Path(sample_file)) for path in paths]
