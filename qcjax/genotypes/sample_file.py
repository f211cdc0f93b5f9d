"""Reading the file that names the samples of a BGEN, or gives the sexes of those of a VCF.

It may be Oxford's .sample format, a .psam, a .fam, or a plain list of IDs.
"""

from pathlib import Path

import pandas as pd

from qcjax.errors import InputError
from qcjax.genotypes.sample_ids import id_role
from qcjax.genotypes.text_files import FAM, read_samples
from qcjax.tables.decoding import decode, read_bytes

# The second line of a .sample file gives each column one of these types.
_TYPES = set("0DCPB")


def _header_lines(lines: list[str], count: int) -> int:
    """The number of header lines: two in Oxford's format, one in a .psam, and none in a list.

    `count` is the number of samples in the BGEN, which settles the doubtful cases.
    """
    first, second = (line.split() for line in [*lines[:2], "", ""][:2])
    named = bool(first) and (first[0].startswith("#") or id_role(first[0]) is not None)
    typed = second[:1] == ["0"] and _TYPES.issuperset(word.upper() for word in second)
    if named:
        # A lone 0 could also be the first sample's ID, which only the count can tell.
        alone = len(lines) == count + 1 and len(second) == 1
        oxford = first[0].upper() == "ID_1" and len(lines) == count + 2
        return 2 if oxford or (typed and not alone) else 1
    return 2 if typed and len(lines) != count else 0


def _names(header: list[str], oxford: bool) -> list[str]:
    """The roles of a header's columns: FID, IID or SEX, or "-" for one that is not used."""
    roles = [id_role(word) for word in header[:2]]
    ids = ["FID", "IID"] if roles == ["FID", "IID"] else ["IID"]
    if oxford:
        # The format fixes the places of the IDs, whatever the first is called.
        ids = ["FID", "IID"] if header[1:2] in (["ID_2"], ["IID"]) else ["IID"]
    return ids + [name if name == "SEX" else "-" for name in header[len(ids) :]]


def read_sample_file(
    path: Path, bgen: Path, count: int | None
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table of the BGEN's `count` samples, and lines for the log on what was assumed.

    Without a `count`, the file may list any samples in any order.
    """
    content = read_bytes(path)
    # Zero bytes suggest UTF-16, which must be decoded properly. In any other file, bytes that are
    # not UTF-8 are mostly in columns that are not used, so they need not stop the scan.
    text = decode(content, path, None) if b"\0" in content else content.decode(errors="replace")
    lines = text.lstrip("\ufeff").replace('"', "").splitlines()
    lines = [line for line in lines if line.strip() and not line.startswith("##")]
    above = _header_lines(lines, -1 if count is None else count)
    if count is None and len(lines) == above:
        raise InputError(f"{path} lists no samples. Check what made it.")
    if count is not None and len(lines) - above != count:
        raise InputError(
            f"{path} lists {len(lines) - above} samples, but {bgen} has {count}. Give the file "
            "that names all its samples in their order. To choose among them, give --keep."
        )
    first, notes = lines[0].upper().split(), ()
    if above:
        names = _names(first, oxford=above == 2)
    else:
        names = FAM if len(first) >= len(FAM) else ["FID", "IID"] if len(first) > 1 else ["IID"]
        if len(first) in (3, 4):
            raise InputError(
                f"{path} has {len(first)} columns and no header. Give only IID, or FID and IID."
            )
        notes = (
            f"{path} has no header. Read each line as {' '.join(names)}, in the order of {bgen}.",
        )
    return read_samples(path, "\n".join(lines[above:]).encode(), names), notes
