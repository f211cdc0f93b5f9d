"""Reading a few variants from across a file, to learn something of the file as a whole."""

from collections.abc import Iterator

import numpy as np

from qcjax.arrays import strips
from qcjax.genotypes.reader import Reader

# So many variants are held at once, since a row may have half a million people.
_AT_ONCE = 16


def evenly_spaced(variants: np.ndarray, most: int) -> np.ndarray:
    count = min(most, variants.size)
    return variants[np.arange(count) * variants.size // max(count, 1)]


def centred_calls(
    reader: Reader, variants: np.ndarray, least_frequency: float = 0.01
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Of the variants that are common enough, a few at a time, as (variants, samples).

    Each item has the calls less their mean, with 0 where they are missing; and the calls as they
    are, with NaN there.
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
