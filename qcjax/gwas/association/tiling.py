"""How the work on a block of variants is cut up for a device.

A CPU loops over pieces that stay in its cache, and skips those with nothing to do. A GPU takes the
same pieces as a batch axis, and masks those. The results differ only by rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from qcjax.genotypes.on_device import PEOPLE_MULTIPLE, padded_width
from qcjax.runtime.hardware import Hardware
from qcjax.schedules import SCAN_BLOCK_CELLS

#: A batch holds a multiple of this many variants. Those of one such run are *neighbours*, and may
#: share a null model, whatever the size of the batch.
VARIANTS = 128
#: The number of people in a tile.
TILE = PEOPLE_MULTIPLE
# A listed person stands for about this many numbers, which are their vectors in the null model.
_NUMBERS_OF_A_PERSON = 64
# A run of listed people is no shorter than the first of these, and on a CPU no longer than the
# second. Most of a longer one would be padding.
_SHORT_RUN, _CACHED_RUN = 64, 256
# A batch holds about this many copies of its genotypes, and of its variants' Gram matrices.
_COPIES = 4


def block_size(people: int) -> int:
    """The number of variants in a scan's block, unless the user chooses it."""
    return VARIANTS * min(max(SCAN_BLOCK_CELLS // (people * VARIANTS), 2), 16)


class Tiling(NamedTuple):
    """The sizes of a scan's kernels."""

    #: The number of variants in a batch.
    variants: int
    #: The tiles of people that one step of the products takes.
    tiles: int
    #: How many of a variant's missing calls are listed in one step.
    listed: int
    #: Whether the variants of a batch are taken all together, or a few at a time.
    together: bool

    @staticmethod
    def of(hardware: Hardware, people: int, variants: int = VARIANTS) -> "Tiling":
        """The sizes for batches of this many variants."""
        width, cells = padded_width(people), hardware.tile_cells
        together = cells > VARIANTS * TILE
        rows = variants if together else VARIANTS
        # The products hold a single working array, so on a GPU it may be twice the usual size.
        steps = -(-width // (max(2 * cells // (rows * TILE), 1) * TILE if together else TILE))
        listed = cells // (rows * _NUMBERS_OF_A_PERSON) if together else _CACHED_RUN
        listed = max(min(listed, width // 32), _SHORT_RUN)
        return Tiling(variants, -(-width // (steps * TILE)), listed, together)


def is_worth_a_batch(variants: int, batch: int) -> bool:
    """Whether some variants fill enough of a large batch. If not, they go in the smallest ones."""
    return batch == VARIANTS or variants > max(batch // 3, VARIANTS)


def batch_size(hardware: Hardware, people: int, variants: int, variant_bytes: int) -> int:
    """How many of a block's `variants` go in a batch, if each takes this many bytes.

    A launch costs the host as much for few variants as for many, so a batch is a whole block of the
    usual size if memory allows. The only other size is the smallest, so that few kernels compile.
    """
    runs = block_size(people) // VARIANTS
    room = max(hardware.launch_bytes // (2 * _COPIES * variant_bytes * VARIANTS), 1)
    batch = VARIANTS * -(-runs // -(-runs // room))
    return batch if is_worth_a_batch(variants, batch) else VARIANTS


def for_each(function: Callable[..., Any], together: bool, *arguments: Any) -> Any:
    """Map a function over the first axis of its arguments, as a batch or in a loop."""
    if together:
        return jax.vmap(function)(*arguments)
    return jax.lax.map(lambda each: function(*each), arguments)
