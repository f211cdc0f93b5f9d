"""Opening genotypes of any format."""

import errno
import os
import re
from pathlib import Path
from typing import Any

from qcjax.errors import InputError
from qcjax.genotypes.bgen import bgen_source
from qcjax.genotypes.in_memory import array_source
from qcjax.genotypes.plink import plink_source
from qcjax.genotypes.reader import Source
from qcjax.genotypes.vcf import VCF_ENDINGS, VcfOptions, vcf_source

SUFFIXES = (".bed", ".pgen", ".bgen")
# `Path` turns the two slashes of a URL into one.
_URL = r"(?i)[a-z][a-z0-9+.-]+://|(https?|ftps?|s3|gs):/"


def _file(given: str | os.PathLike[str], sample_file: Path | None, vcf: VcfOptions) -> Source:
    """Open one genotype file. Any but a VCF or a BCF may be named without its suffix."""
    if re.match(_URL, os.fspath(given)):
        raise InputError(f"{given} is a URL, and only local files are read. Download it first.")
    path = Path(given)
    if path.suffix not in SUFFIXES:
        found = [whole for suffix in SUFFIXES if (whole := Path(f"{path}{suffix}")).exists()]
        # A file of any other name can only be a VCF or a BCF, which its contents will show.
        named, exists = path.name.lower().endswith(VCF_ENDINGS), path.exists() and not path.is_dir()
        if (named and exists) if found else (named or exists):
            return vcf_source(path, sample_file, vcf)
        if not found:
            raise FileNotFoundError(
                errno.ENOENT, "No such .bed, .pgen or .bgen file, nor a VCF", str(path)
            )
        if len(found) > 1:
            raise InputError(f"Both {found[0]} and {found[1]} exist. Give one, with its suffix.")
        path = found[0]
    return bgen_source(path, sample_file) if path.suffix == ".bgen" else plink_source(path)


def open_sources(
    genotypes: Any, sample_file: Any = None, vcf: VcfOptions | None = None
) -> list[Source]:
    """A source for each of one or several files, or a single source for genotypes in memory."""
    paths = list(genotypes) if isinstance(genotypes, list | tuple) else [genotypes]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        return [array_source(genotypes)]
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise InputError("A genotype file is given twice. Give each once.")
    return [_file(path, sample_file and Path(sample_file), vcf or VcfOptions()) for path in paths]
