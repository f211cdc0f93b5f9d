"""The search for the maximum of a mixed model, wholly inside jit and vmap.

It follows `with_effects.py`: first the plain mixed model from several sizes of the effects, and
then any Gamma on top of the best of those. Its starts are a fixed few, and its nodes the caller's.
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.arrays import cast
from qcjax.covariance.base import Extent
from qcjax.covariance.exchangeable import Independent
from qcjax.likelihood.model import Bounds, Chunk, Model
from qcjax.solvers.newton import Solution
from qcjax.solvers.nodes import FEWEST_NODES
from qcjax.solvers.start import effect_entries
from qcjax.solvers.traced import Candidates, best_of, traced_newton
from qcjax.solvers.with_gamma import further_starts

#: The evaluations from each start of the plain mixed model, if that is itself only a start.
_ROUGH_STEPS = 40
#: The evaluations at each point of the profile over the effects' SDs.
_PROFILE_STEPS = 12


def _starting_sds(model: Model, information: Float[Array, ""]) -> Float[Array, "sizes"]:
    """A geometric grid of SDs for the effects, from one row's `information` about its eta."""
    residual_sd = jnp.abs(information) ** -0.5
    if model.family.transform.has_units:
        return residual_sd * jnp.array([0.7, 0.15, 2, 6, 20], residual_sd.dtype)
    return jnp.minimum(residual_sd, 1) * jnp.array([0.6, 0.15, 2, 6], residual_sd.dtype)


def _profiled_starts(
    model: Model,
    chunk: Chunk,
    glm: Float[Array, "coordinates"],
    bounds: Bounds,
    sds: Float[Array, "sizes"],
) -> Float[Array, "sizes coordinates"]:
    """A start for each SD, with the other parameters roughly at their best for it.

    The likelihood can have maxima at several sizes of the effects, as `effect_scales.py` explains.
    With several effects, each subset of them is given the SD in turn, and the best one is kept.
    """
    assert model.random is not None
    rows, columns = model.random.places()
    subsets = list(itertools.product([True, False], repeat=len(model.random.names)))[:-1]
    # An SD of exactly 0 has no gradient, so the effects outside a subset get the smallest.
    sizes = jnp.where(np.array(subsets)[:, rows], sds[:, None, None], sds.min())
    entries = jnp.where(rows == columns, sizes, 0).reshape(-1, rows.size)
    coarse = cast(model.with_nodes(FEWEST_NODES), glm.dtype)

    def profile(own: Float[Array, "entries"]) -> tuple[Array, Array]:
        x = glm.at[model.n_coefficients : model.family_index].set(own)
        held, near = bounds.holding(effect_entries(model), x), jnp.ones((), x.dtype)
        found = traced_newton(coarse, [chunk], x, held, near, jnp.asarray(_PROFILE_STEPS))
        return found.x, found.evaluation.value

    points, values = jax.lax.map(profile, entries)
    best = jnp.argmax(values.reshape(len(sds), -1), axis=1)
    return points.reshape(len(sds), -1, glm.size)[jnp.arange(len(sds)), best]


def best_with_effects(
    model: Model,
    chunk: Chunk,
    start: Float[Array, "coordinates_without_effects"],
    information: Float[Array, ""],
    shift: Float[Array, "terms"],
    extent: Extent,
    steps: int,
) -> tuple[Bounds, Solution]:
    """The bounds and the best maximum, for effects whose covariates are orthonormal.

    `start` has the GLM's estimates, followed by a start for Gamma. `information` is what the GLM's
    average row has about its eta, and `shift` raises the means by one residual.
    """
    assert model.random is not None
    p, dtype = model.n_coefficients, start.dtype
    glm = jnp.concatenate([start[:p], jnp.zeros(model.family_index - p, dtype), start[p:]])

    def bounds_of(model: Model) -> Bounds:
        return cast(model.bounds(extent), dtype)

    # A kernel without Gamma is several times as fast, and is the whole model if there is none.
    has_gamma, last = not model.covariance.is_independent, model.c_index
    plain = dataclasses.replace(model, covariance=Independent(), weights=np.ones(0), ridge=None)
    sds, bounds = _starting_sds(model, information), bounds_of(plain)
    points = _profiled_starts(plain, chunk, glm[: last + 1].at[last].set(1), bounds, sds)
    candidates = Candidates(points, jnp.zeros(len(points), int))
    mixed = best_of(
        plain, [chunk], candidates, bounds, min(steps, _ROUGH_STEPS) if has_gamma else steps
    )
    if not has_gamma:
        return bounds, mixed

    x = glm.at[:last].set(mixed.x[:last])
    by_stage = [[x]]
    if model.indices("scale", "root").size:
        # The effects and Gamma can explain the same dependence, so each also tries to do so alone.
        usual = [model.with_strength(x, 0.2), model.with_strength(0.6 * glm + 0.4 * x, 0.6)]
        if model.indices("scale").size:
            usual.append(model.with_strength(x, 0.0))
        by_stage = [usual, *further_starts(model, x, shift[None], extent)]
    bounds = bounds_of(model)
    return bounds, best_of(model, [chunk], Candidates.of(by_stage, dtype), bounds, steps)
