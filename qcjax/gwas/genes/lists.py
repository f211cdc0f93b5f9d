"""Reading which variants each gene has, and which of them each mask takes.

The formats are regenie's set list, annotations and mask definitions, and SAIGE's group file. They
can have tens of millions of entries, so their text is split by Arrow.
"""

import itertools
import os
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
from jaxtyping import Int

from qcjax.errors import InputError, counted, listing
from qcjax.genotypes.logs import Logger
from qcjax.tables.decoding import decode, read_bytes

_compute: Any = pyarrow.compute
#: regenie's category for a variant that has no annotation.
UNANNOTATED = "NULL"
#: The name of the mask that takes every listed variant.
ALL = "all"
_GROUP_LINES = ("var", "anno", "weight")
# SAIGE's usual masks, each of which adds a category to the one before.
_NESTED = ("lof", "missense")
_SET_LAYOUT = (
    "Give a gene, its chromosome, its position and its variants joined by commas, with spaces or "
    "tabs between the four; or give SAIGE's lines `GENE var ...`."
)


class GeneLists(NamedTuple):
    """What the user's files say, before any variant is looked up."""

    #: The columns gene, entry and weight. An entry names a variant, and a weight may be NaN.
    members: pd.DataFrame
    #: The columns gene, entry, category and domain, which may be empty text. None if there is none.
    annotations: pd.DataFrame | None
    #: The categories of each mask. None stands for every variant.
    masks: dict[str, tuple[str, ...] | None]


class _Lines(NamedTuple):
    """The words on each line of a file that is neither blank nor a comment."""

    path: Path
    words: Any
    counts: Int[np.ndarray, "lines"]
    #: Each line's number in the file.
    numbers: Int[np.ndarray, "lines"]

    @staticmethod
    def of(given: Any, flag: str) -> "_Lines":
        if not isinstance(given, str | os.PathLike):
            raise InputError(f"{flag} is a {type(given).__name__}. Give the name of a file.")
        path = Path(given)
        # R and spreadsheets put quotes around text, and no name here can hold one.
        text = unicodedata.normalize("NFC", decode(read_bytes(path), path, None)).replace('"', "")
        text = pa.array([text.replace("\r\n", "\n").replace("\r", "\n")], pa.large_string())
        lines = _compute.utf8_trim_whitespace(_compute.split_pattern(text, "\n").flatten())
        used = np.array(_compute.match_substring_regex(lines, "^[^#]"))
        if not used.any():
            raise InputError(f"{path} is empty. Check the name that {flag} was given.")
        words = _compute.utf8_split_whitespace(lines.filter(used))
        counts = np.array(_compute.list_value_length(words))
        return _Lines(path, words, counts, 1 + np.flatnonzero(used))

    def only(self, rows: np.ndarray) -> "_Lines":
        return _Lines(self.path, self.words.filter(rows), self.counts[rows], self.numbers[rows])

    def require(self, fine: Any, fault: str) -> None:
        """Raise an error that quotes the first line that is not `fine`."""
        if not np.all(fine):
            row = int(np.argmin(fine))
            line = " ".join(self.words[row].as_py())
            line = line if len(line) < 70 else f"{line[:60]}..."
            raise InputError(f"Line {self.numbers[row]} of {self.path}, {line!r}, {fault}")

    def column(self, place: int) -> pd.Series:
        return _compute.list_element(self.words, place).to_pandas().astype("str")

    def rest(self, start: int, commas: bool) -> tuple[Int[np.ndarray, "items"], pd.Series]:
        """The words from this place on, perhaps split at commas too, and the row of each."""
        words = _compute.list_slice(self.words, start)
        rows, items = np.array(_compute.list_parent_indices(words)), words.flatten()
        if commas:
            parts = _compute.split_pattern(items, ",")
            rows, items = rows[np.array(_compute.list_parent_indices(parts))], parts.flatten()
        kept = np.array(_compute.not_equal(items, ""))
        return rows[kept], items.filter(kept).to_pandas().astype("str")


def _members(genes: pd.Series, rows: np.ndarray, entries: pd.Series) -> pd.DataFrame:
    return pd.DataFrame({"gene": genes.array.take(rows), "entry": entries, "weight": np.nan})


def _set_list(lines: _Lines, log: Logger) -> pd.DataFrame:
    """The members in regenie's set list. The genotypes give the chromosomes and positions."""
    lines.require(lines.counts >= 4, f"is not a line of a set list. {_SET_LAYOUT}")
    placed = pd.to_numeric(lines.column(2), errors="coerce").notna().to_numpy()
    if not placed[0] and placed[1:].any() and "," not in lines.words[0].as_py()[3]:
        log(f"Took line {lines.numbers[0]} of {lines.path} as a header.")
        lines, placed = lines.only(np.arange(placed.size) > 0), placed[1:]
    lines.require(placed, f"has no position in its third column. {_SET_LAYOUT}")
    genes = lines.column(0)
    if (repeated := genes[genes.duplicated()].unique()).size:
        log(f"Joined the lines of each gene that has several: {listing(repeated, 3)}.")
    return _members(genes, *lines.rest(3, commas=True))


def _group_file(lines: _Lines) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The members and the annotations in SAIGE's group file."""
    remedy = "Each gene needs a line `GENE var ...`, and may have one of `anno` and of `weight`."
    lines.require(lines.counts >= 2, f"is cut short. {remedy}")
    genes, kinds = lines.column(0), lines.column(1).str.lower()
    lines.require(kinds.isin(_GROUP_LINES), f"is of no known kind. {remedy}")
    lines.require(~pd.concat([genes, kinds], axis=1).duplicated(), f"is a second one. {remedy}")
    listed = lines.only((kinds == "var").to_numpy())
    names, (rows, entries) = pd.Index(listed.column(0)), listed.rest(2, commas=False)
    members, starts = _members(listed.column(0), rows, entries), np.cumsum(listed.counts - 2)
    starts -= listed.counts - 2

    def aligned(kind: str) -> tuple[_Lines, np.ndarray, np.ndarray, pd.Series]:
        """The lines of one kind; and for each of their values, its line and its member."""
        own = lines.only((kinds == kind).to_numpy())
        gene = names.get_indexer(pd.Index(own.column(0)))
        own.require(gene >= 0, f"has no line of variants to go with. {remedy}")
        own.require(own.counts == listed.counts[gene], "needs one value for each of its variants.")
        rows, values = own.rest(2, commas=False)
        return (
            own,
            rows,
            starts[gene][rows] + np.arange(rows.size) - rows.searchsorted(rows),
            values,
        )

    if (kinds == "weight").any():
        own, rows, places, values = aligned("weight")
        weights = pd.to_numeric(values, errors="coerce").to_numpy(float)
        wrong = np.bincount(rows, ~(np.isfinite(weights) & (weights >= 0)), own.counts.size)
        own.require(wrong == 0, "has a weight that is not a number of 0 or more, such as 1.5.")
        members.loc[places, "weight"] = weights
    if not (kinds == "anno").any():
        return members, None
    _, _, places, values = aligned("anno")
    return members, members.loc[places, ["gene", "entry"]].assign(category=values.array, domain="")


def _annotations(given: Any) -> pd.DataFrame:
    """regenie's annotations: a variant, its gene, perhaps a domain, and a category."""
    layout = "Give a variant, its gene, perhaps a domain, and a category"
    if isinstance(given, pd.DataFrame):
        if given.shape[1] not in (3, 4):
            raise InputError(f"The annotations have {given.shape[1]} columns. {layout}.")
        columns = [column.astype("str").fillna(UNANNOTATED) for _, column in given.items()]
    else:
        lines = _Lines.of(given, "--anno-file")
        fault = f"is not an annotation. {layout}, with spaces or tabs between them."
        lines.require((lines.counts == 3) | (lines.counts == 4), fault)
        fault = "has another number of columns than the first. Give a domain on all lines or none."
        lines.require(lines.counts == lines.counts[0], fault)
        columns = list(map(lines.column, range(lines.counts[0])))
    domain = columns[2].array if len(columns) == 4 else ""
    entry, gene, category = (columns[k].array for k in (0, 1, -1))
    return pd.DataFrame({"gene": gene, "entry": entry, "category": category, "domain": domain})


def _items(given: Any) -> list[str]:
    """The items of a list, or of text that commas divide."""
    items = given.split(",") if isinstance(given, str) else map(str, given)
    return [item.strip() for item in items if item.strip()]


def _definitions(given: Any) -> dict[str, tuple[str, ...]]:
    """regenie's mask definitions: a name, and categories that are joined by commas."""
    if isinstance(given, Mapping):
        return {str(name): tuple(_items(categories)) for name, categories in given.items()}
    lines = _Lines.of(given, "--mask-def")
    fault = "is not a mask. Give its name, a space, and its categories joined by commas."
    lines.require((lines.counts >= 2) & ~lines.column(0).str.contains(","), fault)
    lines.require(~lines.column(0).duplicated(), "repeats a mask's name. Give each its own.")
    rows, categories = lines.rest(1, commas=True)
    return {name: tuple(categories[rows == k]) for k, name in enumerate(lines.column(0))}


def _masks(given: Any, known: list[str], log: Logger) -> dict[str, tuple[str, ...] | None]:
    """The masks that can take some of the `known` categories. SAIGE's are the default."""
    if given is None:
        spelled = [tuple(name for name in known if name.lower() == word) for word in _NESTED]
        nested = [each for each in itertools.accumulate(spelled) if each]
        return {"+".join(each): each for each in nested if len(each) < len(known)} | {ALL: None}
    masks, usable = _definitions(given), {*known, UNANNOTATED}
    kept: dict[str, Any] = {name: each for name, each in masks.items() if usable & set(each)}
    if not kept:
        raise InputError(
            f"No mask of --mask-def has a category of the annotations, which are {listing(known)}. "
            "Spell them alike, in the same case. The category must be the last column."
        )
    wanted = {name for each in masks.values() for name in each}
    alike = {name.casefold() for name in wanted}
    if near := [name for name in known if name not in wanted and name.casefold() in alike]:
        log.warn(f"No mask takes {listing(near)}, since --mask-def spells it in another case.")
    if absent := sorted(wanted - usable):
        lost = [name for name in masks if name not in kept]
        log.warn(
            f"No variant is annotated as {listing(absent)}, which --mask-def names."
            + (f" So these masks are left out: {listing(lost)}." if lost else "")
        )
    return kept


def read_lists(set_list: Any, anno_file: Any, mask_def: Any, log: Logger) -> GeneLists:
    """Read the files, or the objects that stand for them in Python, and check that they agree."""
    annotations = None
    if isinstance(set_list, Mapping):
        each = list(map(_items, set_list.values()))
        rows = np.repeat(np.arange(len(each)), list(map(len, each)))
        entries = pd.Series([entry for items in each for entry in items], dtype="str")
        members = _members(pd.Series(list(map(str, set_list)), dtype="str"), rows, entries)
    else:
        lines = _Lines.of(set_list, "--set-list")
        if lines.counts[0] > 1 and lines.words[0].as_py()[1].lower() in _GROUP_LINES:
            members, annotations = _group_file(lines)
        else:
            members = _set_list(lines, log)
    if members.empty:
        raise InputError("--set-list names no variant. Give each gene its variants.")
    if anno_file is not None:
        if annotations is not None:
            raise InputError(f"{set_list} has its own annotations. Leave out --anno-file.")
        if mask_def is None:
            raise InputError("--anno-file needs --mask-def, to say which categories each mask has.")
        annotations = _annotations(anno_file)
    if annotations is None and mask_def is not None:
        raise InputError("--mask-def needs annotations. Give --anno-file too, or neither.")
    known = [] if annotations is None else annotations["category"].unique().tolist()
    masks = _masks(mask_def, known, log)
    log(
        f"Read {counted(members['gene'].nunique(), 'gene')}, and "
        f"{counted(len(masks), 'mask')}: {listing(masks)}."
    )
    return GeneLists(members, annotations, masks)
