"""The search for the maximum of a mixed model, wholly inside jit and vmap.

It follows `with_effects.py`: first the plain mixed model from several sizes of the effects, and
then any Gamma on top of the best of those. Its starts are a fixed few, and its nodes the caller's.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.covariance.base import Extent
from qcjax.covariance.exchangeable import Independent
from qcjax.likelihood.model import Bounds, Chunk, Model
from qcjax.solvers.newton import Solution
from qcjax.solvers.traced import Candidates, best_of
from qcjax.solvers.with_gamma import further_starts

#: The evaluations from each start of the plain mixed model, if that is itself only a start.
_ROUGH_STEPS = 40


def _starting_sds(model: Model, information: Float[Array, ""]) -> Float[Array, "3"]:
    """A usual SD for the effects, then a large and a small one, from one row's `information`.

    Each can lead to a maximum of its own, as `effect_scales.py` explains.
    """
    residual_sd = jnp.abs(information) ** -0.5
    if model.family.transform.has_units:
        return residual_sd * jnp.array([0.7, 30, 0.15], residual_sd.dtype)
    return jnp.minimum(residual_sd, 1) * jnp.array([0.6, 3, 0.15], residual_sd.dtype)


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
    diagonal = np.equal(*model.random.places())

    def bounds_of(model: Model) -> Bounds:
        return Bounds(*(jnp.asarray(side, dtype) for side in model.bounds(extent)))

    def at_sd(sd: Float[Array, ""]) -> Float[Array, "coordinates"]:
        return jnp.concatenate([start[:p], jnp.where(diagonal, sd, 0), start[p:]])

    # A kernel without Gamma is several times as fast, and is the whole model if there is none.
    has_gamma = not model.covariance.is_independent
    plain = dataclasses.replace(model, covariance=Independent(), weights=np.ones(0), ridge=None)
    sds, last = _starting_sds(model, information), model.c_index
    points = [at_sd(sd)[: last + 1].at[last].set(1) for sd in sds]
    limit = min(steps, _ROUGH_STEPS) if has_gamma else steps
    mixed = best_of(plain, [chunk], Candidates.of([points], dtype), bounds_of(plain), limit)
    if not has_gamma:
        return bounds_of(plain), mixed

    glm = at_sd(0 * sds[0])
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
