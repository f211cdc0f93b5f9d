"""Sending a batch of variants from a reader to a device.

Hard calls travel as they are stored, at two bits each. The device then picks the cohort's people
out of the file's, so the host does no work for each genotype of a .bed.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, UInt32

from qcjax.genotypes.on_device import LOWER_BITS, PER_WORD, Genotypes, flags_of, padded_width
from qcjax.genotypes.reader import Reader
from qcjax.runtime.compiled import call
from qcjax.runtime.devices import Site


def padded_columns(columns: Int[np.ndarray, "people"], width: int) -> Int[np.ndarray, "width"]:
    """The positions that `Genotypes.of_people` takes, for a result with this many people."""
    padded = np.full(width, -1, np.int32)
    padded[: columns.size] = columns
    return padded


def arranged(
    words: UInt32[Array, "variants stored_words"],
    is_bed: bool,
    columns: Int[Array, "padded_people"] | None,
    eligible: tuple[UInt32[Array, "words"], UInt32[Array, "words"]],
    on_y: Bool[Array, "variants"],
    together: bool,
) -> Genotypes:
    """Stored hard calls, as counts and in the cohort's order.

    `eligible` flags the people who can have a call: on the other chromosomes, and on Y.
    """
    if is_bed:
        # The codes 0, 1, 2 and 3 of a .bed stand for two copies, no call, one copy and none.
        words = (words ^ words >> 1) & LOWER_BITS | ~words & ~LOWER_BITS
    if columns is not None:
        words = Genotypes(words).of_people(columns, together).values
    absent = jnp.where(on_y[:, None], eligible[1], eligible[0]) ^ LOWER_BITS
    return Genotypes(words[:, : absent.shape[1]] | absent | absent << 1)


def send(
    reader: Reader, variants: Int[np.ndarray, "variants"], rows: int, site: Site, together: bool
) -> Genotypes:
    """The variants' genotypes on the site's device, padded to this many `rows`.

    `together` is as for `Genotypes.of_people`.
    """
    values, columns, is_bed = reader.stored(variants, rows)
    genotypes = Genotypes(*site.place(values, aligned=True).arrays)
    size, on_y = reader.columns.size, np.zeros(rows, bool)
    on_y[reader.on_y(variants)] = True
    width = padded_width(size)
    if columns is not None and np.array_equal(columns, np.arange(size)):
        columns = None
    as_wanted = columns is None and not is_bed and not on_y.any()
    if not genotypes.is_packed or (as_wanted and values.shape[1] * PER_WORD == width):
        return genotypes
    everyone = np.ones(size, bool)
    male = everyone if reader.sexes is None else reader.sexes.male
    eligible = flags_of(everyone, width), flags_of(male, width)
    columns = None if columns is None else padded_columns(columns, width)
    return call(arranged, genotypes.values, is_bed, columns, eligible, on_y, together)
