"""Checks that the processes of a distributed fit hold parts of one and the same problem."""

import contextlib
import hashlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from qcjax.design.sample import Recipe
from qcjax.distribution.slots import Extent, spacing_of
from qcjax.errors import InputError, listing
from qcjax.runtime.devices import Team


@contextlib.contextmanager
def all_or_none(team: Team) -> Iterator[None]:
    """Make every process fail if one fails in this block. Otherwise they would wait forever."""
    try:
        yield
    except Exception:
        team.gather(1)
        raise
    if (failed := np.flatnonzero(team.gather(0))).size:
        raise InputError(f"Process {failed[0]} could not use its table. See its own error.")


def check_same_design(recipe: Recipe, team: Team) -> None:
    """Require that all processes found the same terms, levels and states of transforms.

    Each learns these from its own rows, so they can differ. The processes compare hashes of them.
    """
    if team.size == 1:
        return
    states = [getattr(recipe.spec, name, None) for name in ("transform_state", "encoder_state")]
    levels = {name: state.get("categories") for name, (_, state) in (states[1] or {}).items()}
    with np.printoptions(precision=17, threshold=10**9):
        text = repr(
            (
                recipe.terms,
                recipe.labels,
                recipe.categories,
                [(s.names, getattr(s.spec, "transform_state", None)) for s in recipe.all_seconds],
                states[0],
                recipe.response_state,
                recipe.effects and recipe.effects.learned(),
                sorted(levels.items()),
                recipe.times,
            )
        )
    digests = team.gather(np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8))
    if (digests != digests[0]).any():
        raise InputError(
            f"The processes read the formula differently; this one has {listing(recipe.terms)}. "
            "Name each factor's levels, as in C(x, levels=[...]), and compute transforms that "
            "learn from the rows, such as scale() or bs(), before splitting the table."
        )


def check_separate_groups(labels: pd.Index, name: object, team: Team) -> None:
    """Require that no group has rows in more than one process."""
    if team.size == 1:
        return
    own = pd.util.hash_array(labels.astype(str).to_numpy(dtype=object))
    hashes, counts = np.unique(team.join(own), return_counts=True)
    if (counts > 1).any():
        shared = labels[np.isin(own, hashes[counts > 1])]
        raise InputError(
            f"{np.sum(counts > 1)} groups of {name!r} have rows in several processes (here: "
            f"{listing(shared, 3) or 'none'}). Give each process whole groups, with distinct IDs."
        )


def common_extent(extent: Extent, team: Team) -> Extent:
    """The extent of all the processes' groups together, so that all use the same bounds.

    The typical gap, the correlations and the mean spacing are combined from each process's own
    summary, so they only approximate those of the whole table.
    """
    if team.size == 1:
        return extent
    largest, gap, whole, odd = team.gather(
        [extent.largest_group, extent.gap, extent.whole, extent.alternates]
    ).T
    correlation = None if extent.correlation is None else team.mean(extent.correlation)
    alternates = bool(whole.all() and odd.any())
    step, least, mean = team.gather(extent.spacing).T
    spacing = spacing_of(np.concatenate([step, step + least, step + mean]))
    return Extent(
        int(largest.max()),
        float(gap.max()),
        alternates,
        bool(whole.all()),
        correlation,
        spacing=spacing,
    )
