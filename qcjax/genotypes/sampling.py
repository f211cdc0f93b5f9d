"""Reading a few variants from across a file, to learn something of the file as a whole."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from qcjax.arrays import strips
from qcjax.genotypes.reader import Reader

# Only this many variants are held at once, since each may have half a million calls.
_AT_ONCE = 16


def evenly_spaced(variants: Int[np.ndarray, "variants"], most: int) -> Int[np.ndarray, "chosen"]:
    """Up to `most` of the variants, evenly spaced through the list."""
    count = min(most, variants.size)
    return variants[np.arange(count) * variants.size // max(count, 1)]


def centred_calls(
    reader: Reader, variants: Int[np.ndarray, "variants"], least_frequency: float = 0.01
) -> Iterator[tuple[Float[np.ndarray, "few people"], Float[np.ndarray, "few people"]]]:
    """Read the variants a few at a time, skipping any that are rare or do not vary.

    Each item has two arrays. The first holds the calls less their mean, with 0 where a call is
    missing. The second holds the calls as they are, with NaN there.
    """
    for part in strips(variants.size, _AT_ONCE):
        read = np.empty((variants[part].size, reader.columns.size), reader.dtype)
        reader.read(variants[part], read)
        known = read >= 0
        calls = np.where(known, read, np.float32(np.nan))
        mean = np.nansum(calls, axis=1) / np.maximum(known.sum(axis=1), 1).astype(np.float32)
        centred = np.where(known, calls - mean[:, None], np.float32(0))
        kept = (np.minimum(mean, 2 - mean) >= 2 * least_frequency) & centred.any(axis=1)
        if kept.any():
            yield centred[kept], calls[kept]
