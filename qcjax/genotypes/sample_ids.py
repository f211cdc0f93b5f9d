"""Samples' IDs and sexes, however they are spelled or typed."""

import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from qcjax.genotypes.reader import FEMALE, MALE
from qcjax.tables.reader import cell_text

IDS = ["FID", "IID"]
#: PLINK's own headings, such as #IID and iid, each with its standard name.
ID_SPELLINGS: dict[Any, str] = {
    mark + case(name): name
    for name in IDS
    for mark in ("", "#")
    for case in (str, str.lower, str.title)
}
# Patterns for what other programs and cohorts call these columns, in lower case and without
# punctuation.
_USUAL_NAMES = {
    "FID": r"fid|id1|fam(ily)?id",
    "IID": r"i?ids?|id2|f?eid|(ind|scan)id"
    r"|(indiv|individual|sample|subj|subject|participant|person|patient|animal)s?(id|name)?",
}


def id_role(name: Any) -> str | None:
    """FID or IID, if a column of that name usually holds one of them."""
    plain = re.sub(r"[\W_]", "", str(name).casefold())
    return next((role for role, names in _USUAL_NAMES.items() if re.fullmatch(names, plain)), None)


def joined_ids(samples: pd.DataFrame) -> pd.Series:
    """FID_IID, as plink2 writes IDs into a BGEN or a VCF."""
    return samples["FID"].fillna("0") + "_" + samples["IID"]


def id_text(ids: pd.Series | pd.Index) -> Any:
    """IDs of any type as a pandas array of text, in which missing ones stay missing."""
    if isinstance(ids.dtype, pd.StringDtype):
        return ids.astype("str").array
    # They are taken as objects, since long integers in a column with a missing value would
    # otherwise be converted to floats, and lose digits.
    values = zip(ids.astype(object), pd.isna(ids.array), strict=True)
    return pd.array([None if gap else cell_text(value) for value, gap in values], dtype="str")


def sex_codes(column: pd.Series) -> Int[np.ndarray, "samples"]:
    """A column of text as MALE, FEMALE, or 0 for unknown."""
    text = column.str.lower()
    known = [text.isin(["1", "m", "male"]), text.isin(["2", "f", "female"])]
    return np.select(known, [MALE, FEMALE], 0).astype(np.int8)
