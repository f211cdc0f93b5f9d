"""Warning of the options of `read_table` that had no effect on a file, which are called idle.

Such an option usually means that the user is mistaken about the file, or misspelled something.
"""

import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from qcjax.errors import InputWarning, listing
from qcjax.tables.missing_codes import MissingCodes
from qcjax.tables.sheets import loosely
from qcjax.tables.values import MISSING

#: A message for each option that had no effect, by the option's name.
Idle = dict[str, str]


def unused(path: Path, kind: str, options: Mapping[str, Any], used: Collection[str]) -> Idle:
    """Messages for the options that were given, but for which this kind of file had no use."""
    reasons = {
        "separator": "its cells need no separator",
        "decimal": "its numbers are stored as numbers",
        "encoding": "its text is stored as Unicode",
        "sheet": "it holds a single table, with no such name",
    }
    return {
        name: f"{name}={value!r} (--{name}) had no effect on {path}: it is {kind}, and "
        f"{reasons[name]}. Leave that out."
        for name, value in options.items()
        if value is not None and name not in used
    }


def unmatched(
    path: Path,
    columns: Collection[str],
    missing: MissingCodes,
    text: Collection[str],
    needs: Collection[str],
) -> Idle:
    """Messages for the options that name codes or columns which the table does not hold."""
    idle: Idle = {}
    present = loosely(columns)
    if not missing.found and set(missing.given) - set(MISSING):
        idle["missing"] = (
            f"missing={missing.given} (--missing) had no effect on {path}: no cell holds such a "
            "code. Check its spelling, and give several codes one by one."
        )
    for option, names in {"text": text, "needs": needs}.items():
        if absent := [name for name in names if not loosely([name]) <= present]:
            idle[option] = (
                f"{option}={absent} had no effect: {path} has no such column. Its columns are "
                f"{listing(columns)}."
            )
    return idle


def warn_if_idle(*files: Idle) -> None:
    """Warn of each option that had no effect on any of the files for which it was given."""
    for name in files[0]:
        if all(name in idle for idle in files):
            message = " ".join(dict.fromkeys(idle[name] for idle in files))
            warnings.warn(message, InputWarning, stacklevel=3)
