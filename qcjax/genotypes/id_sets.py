"""Looking up as many as a million IDs at once."""

from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute
from jaxtyping import Bool


def are_among(values: Any, wanted: Any) -> Bool[np.ndarray, "values"]:
    """Which of the texts in `values` are among the `wanted` ones. A missing text never is."""
    # pandas' own `isin` is slow here, since it converts the list to Arrow one item at a time.
    values, wanted = (pa.array(each, pa.large_string()) for each in (values, wanted))
    return np.array(cast(Any, pyarrow.compute).is_in(values, wanted, skip_nulls=True), bool)
