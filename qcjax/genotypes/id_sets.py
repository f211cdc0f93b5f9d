"""Looking up a million IDs at once."""

from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute


def are_among(values: Any, wanted: Any) -> np.ndarray:
    """Which texts are among the wanted ones. A missing one never is."""
    # pandas' own isin converts the list to Arrow one item at a time.
    values, wanted = (pa.array(each, pa.large_string()) for each in (values, wanted))
    return np.array(cast(Any, pyarrow.compute).is_in(values, wanted, skip_nulls=True), bool)
