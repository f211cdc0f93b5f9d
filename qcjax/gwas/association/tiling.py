"""How the work on a block of variants is cut up for a device.

A CPU loops over pieces that stay in its cache, and skips those with nothing to do. A GPU takes the
same pieces as a batch axis, and masks those. The results differ only by rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from qcjax.genotypes.on_device import PEOPLE_MULTIPLE, padded_width
from qcjax.runtime.hardware import Hardware
from qcjax.schedules import MOST_VARIANTS_AT_ONCE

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


class Tiling(NamedTuple):
    """The sizes of a scan's kernels."""

    #: The number of variants in a batch.
    variants: int
    #: The tiles of people that one step of the products takes.
    tiles: int
    #: How many of a variant's missing calls are listed in one step.
    listed: int
    #: Whether work that differs among the variants is done for all together, or for each in turn.
    together: bool

    @staticmethod
    def of(hardware: Hardware, people: int, variants: int) -> "Tiling":
        """The sizes for a block with these numbers of people and variants."""
        width, cells = padded_width(people), hardware.tile_cells
        # The products may take two steps, which costs little and halves their working arrays.
        most = min(max(2 * cells // (width * VARIANTS), 1) * VARIANTS, MOST_VARIANTS_AT_ONCE)
        together = cells > VARIANTS * TILE
        rows = most if together and variants > VARIANTS else VARIANTS
        steps = -(-width // (max(cells // (rows * TILE), 1) * TILE))
        listed = cells // (rows * _NUMBERS_OF_A_PERSON) if together else _CACHED_RUN
        listed = max(min(listed, width // 32), _SHORT_RUN)
        return Tiling(rows, -(-width // (steps * TILE)), listed, together)


def for_each(function: Callable[..., Any], together: bool, *arguments: Any) -> Any:
    """Map a function over the first axis of its arguments, as a batch or in a loop."""
    if together:
        return jax.vmap(function)(*arguments)
    return jax.lax.map(lambda each: function(*each), arguments)
