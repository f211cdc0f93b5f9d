"""Reads a table by a fit's recipe into a `PaddedTable`, whose arrays keep the user's own units."""

import dataclasses
import hashlib
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from qcjax.covariance.base import Covariance
from qcjax.design.aliasing import on_known_basis
from qcjax.design.padded_table import PaddedTable
from qcjax.design.reading import _read, read_again
from qcjax.design.rounded_times import STEPS
from qcjax.design.sample import LongSample, Recipe, Sample
from qcjax.design.terms import formulas
from qcjax.design.time_levels import LEVELS
from qcjax.errors import InputError, listing
from qcjax.families.base import Family
from qcjax.runtime.padding import Block
from qcjax.tables.frames import as_frame, row_name


def shown_terms(recipe: Recipe) -> list[str]:
    """The terms that have a coefficient. A lone ordinal response has cuts for its intercept."""
    has_cuts = len(recipe.responses) == 1 and bool(recipe.categories)
    return [term for term in recipe.terms if not (has_cuts and term == "Intercept")]


def coding(recipe: Recipe) -> dict[str, str]:
    """For each part of a model, a hash of what the recipe learned about it from its table.

    A transform such as `scale(x)` has the same name whichever rows it learned from. These hashes
    let a model refuse a batch in which its coefficients would mean something else.
    """

    def states(*specs: Any) -> list[Any]:
        return [getattr(spec, "transform_state", None) for spec in specs]

    roles, effects, seconds = recipe.roles, recipe.effects, recipe.all_seconds
    state = recipe.response_state
    transforms = {name: own for name, own in state.items() if name not in (STEPS, LEVELS)}
    parts = {
        "terms": [recipe.terms, states(recipe.spec), [o for o in roles.offsets if o is not None]],
        "responses": [len(recipe.responses), recipe.labels, recipe.categories, transforms],
        "trials": [trials for trials in roles.trials if trials is not None],
        "random effects": effects and effects.learned(),
        "second predictors": [[own.names, states(own.spec)] for own in seconds],
        "times": [roles.time, recipe.time_step, recipe.times, state.get(LEVELS)],
    }

    def text(part: Any) -> str:
        # Saving a fit may change a number's type, but keeps its value.
        values = [value for leaf in jax.tree.leaves(part) for value in np.ravel(leaf)]
        return repr([f"{v:.10g}" if isinstance(v, Real) else str(v) for v in values])

    return {name: hashlib.sha256(text(part).encode()).hexdigest() for name, part in parts.items()}


def _has_responses(table: pd.DataFrame, recipe: Recipe) -> bool:
    """Whether the table has a column of responses. Without one it can serve only for draws."""
    roles = recipe.roles
    sides = formulas.parse(roles.formula, table.columns, (), roles.context, recipe.spec)
    own = set(sides.response_columns) - set(sides.covariate_columns) or sides.response_columns
    present = {str(name).casefold() for name in table.columns}
    return any(name.casefold() in present for name in own)


def check_paddable(recipe: Recipe) -> None:
    """Refuse a model with many effects, whose likelihood is no sum over padded groups."""
    if recipe.has_many_effects:
        raise InputError(
            "pad() and fit.model take random effects of one factor and one response, with up to "
            "three effects and no other `groups`. This model's rows share more, so its likelihood "
            "is no sum over padded groups. Pad the formula without its other random terms, and "
            "add those to the predictor yourself, by `eta`."
        )


def read_in_own_units(data: Any, recipe: Recipe, family: Family, covariance: Covariance) -> Sample:
    """Read a table as `read_again` does, but leave its covariates off the orthonormal basis."""
    check_paddable(recipe)
    table = as_frame(data)
    needs = "responses" if _has_responses(table, recipe) else "covariates"
    sample, names, unlearned = _read(table, recipe.roles, family, covariance, recipe, needs)
    if unlearned:
        # An old saved fit may lack a term's state. This refuses any rows but the fitted ones.
        read_again(table, recipe, family, covariance, needs)
    estimable = on_known_basis(sample, names).estimable
    if estimable is not None and (lost := (_wanted(sample) & ~estimable).any(axis=0)).any():
        dropped = [recipe.aliases, *recipe.trait_aliases.values()]
        raise InputError(
            f"The fit cannot give a mean for {row_name(sample.rows[int(np.argmax(lost))])} "
            f"({lost.sum()} such in all): it saw no such combination of values, and so dropped "
            f"{listing(dict.fromkeys(name for own in dropped for name in own))}. Leave out "
            "those rows."
        )
    kept = [names.index(term) for term in shown_terms(recipe)]
    return dataclasses.replace(sample, basis=sample.basis[kept])


def _wanted(sample: Sample) -> np.ndarray:
    """The cells with a response; or, if the table has no responses, all that could have one."""
    if (seen := ~np.isnan(sample.y)).any():
        return seen
    return ~seen if sample.estimable is None else sample.estimable


def _one_block(sample: Sample, width: int | None) -> Block:
    """All the groups, in one block of this width."""
    sizes = sample.sizes
    groups = np.arange(sizes.size)
    if not isinstance(sample, LongSample):
        if width not in (None, len(sample.y)):
            raise InputError(f"width is {width!r}, but the slots are the traits. Leave it out.")
        cells = np.arange(sample.y.size).reshape(sample.y.shape)
        return Block(cells, np.ones(cells.shape, bool), groups)
    if width is not None and not (isinstance(width, int | np.integer) and width >= sizes.max()):
        label = str(sample.grouping.labels[int(sizes.argmax())])
        raise InputError(
            f"width is {width!r}, but the group {label!r} has {sizes.max()} rows. "
            "Give a whole number that is at least that."
        )
    slot = np.arange(width or sizes.max())[:, None]
    mask = slot < sizes
    return Block(sample.grouping.rows(sample.grouping.starts + slot * mask), mask, groups)


def padded(sample: Sample, family: Family, width: int | None) -> PaddedTable:
    """The arrays of a sample from `read_in_own_units`, in JAX's default precision."""
    recipe, block = sample.recipe, _one_block(sample, width)
    chunk, rows = sample.chunk(block, family), block.rows % len(sample.rows)
    mask = block.mask & np.take(_wanted(sample), block.rows)
    long = isinstance(sample, LongSample)
    time = sample.grouping.time if long else None
    arrays = {
        "y": None if np.isnan(sample.y).all() else chunk.y,
        "x": chunk.design.x,
        "mask": mask,
        "rows": np.asarray(sample.rows)[rows],
        "missing": None if long else ~mask,
        "offset": chunk.offset,
        "trials": chunk.trials,
        "weights": chunk.weights if chunk.row_weights is None else chunk.row_weights,
        "time": None if time is None else time[rows],
        "elapsed": None if time is None else time[rows] - time[rows[:1]],
        "z": chunk.effects,
        "seconds": chunk.seconds,
    }
    # A chunk has its axes in the opposite order. A matrix over the slots is not to be transposed.
    arrays = jax.tree.map(np.transpose, arrays)
    arrays["columns"] = jax.tree.map(lambda a: np.moveaxis(a, -1, 0), chunk.slots.columns)
    return PaddedTable(
        **jax.device_put(jax.tree.map(np.ascontiguousarray, arrays)),
        terms=tuple(shown_terms(recipe)),
        effects=tuple(recipe.effects.names if recipe.effects else ()),
        _coding=tuple(coding(recipe).items()),
    )
