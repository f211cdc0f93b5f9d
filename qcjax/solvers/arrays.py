"""A regression fit on padded arrays, for jit, vmap and grad."""

import dataclasses
import enum
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from qcjax.arrays import as_float, cast
from qcjax.covariance.base import Covariance, Extent, Slots
from qcjax.covariance.dependence import Bases
from qcjax.distribution.slots import spacing_of
from qcjax.errors import InputError
from qcjax.families.base import Family
from qcjax.likelihood.arguments import alongside, arrange
from qcjax.likelihood.derivatives import derivatives, objective_value
from qcjax.likelihood.designs import RowDesign
from qcjax.likelihood.model import Bounds, Chunk, Model
from qcjax.likelihood.ranks import check_shared
from qcjax.runtime.meshes import array_entry
from qcjax.solvers import start as starts
from qcjax.solvers.newton import MAX_EVALUATIONS, Solution, decrement_threshold, restricted
from qcjax.solvers.traced import Candidates, best_of, climb, drained


class Status(enum.IntEnum):
    """How an array-level fit ended."""

    CONVERGED = 0
    NOT_CONVERGED = 1
    #: A value is not finite, or a response lies outside the support.
    INVALID_DATA = 2
    COLLINEAR = 3
    #: A coefficient runs to infinity.
    SEPARATION = 4


class ArrayFit(eqx.Module):
    """The result of `fit_arrays`.

    Attributes:
        coef: the coefficients. They are NaN if the data were invalid or collinear.
        family: the family, with its estimates.
        covariance: the covariance, with its estimates.
        c: 1; or 0 if Gamma is infinite, and then `covariance` holds its shape.
        loglik: the full loglikelihood, without the ridge.
        robust_cov: the coefficients' sandwich covariance, corrected for few groups.
        model_cov: their inverse observed information. Neither carries a gradient.
        status: a `Status`, as an integer array.
    """

    coef: Array
    family: Family
    covariance: Covariance
    c: Array
    loglik: Array
    robust_cov: Array
    model_cov: Array
    status: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def std_errors(self) -> Array:
        """From `robust_cov`."""
        return jnp.sqrt(jnp.diagonal(self.robust_cov, axis1=-2, axis2=-1))


def _extent(slots: Slots) -> Extent:
    largest = jnp.max(jnp.sum(slots.mask, axis=0))
    if slots.time is None or len(slots.mask) < 2:
        return Extent(largest)
    gaps = jnp.diff(jnp.sort(jnp.where(slots.mask, stop_gradient(slots.time), jnp.nan), 0), axis=0)
    whole = jnp.all(jnp.isnan(gaps) | (gaps == jnp.rint(gaps)))
    return Extent(
        largest,
        jnp.nanmedian(gaps),
        whole & jnp.any(gaps % 2 == 1),
        whole,
        spacing=spacing_of(gaps),
    )


def _whitening(x: Array, rows: Array) -> tuple[Array, Array]:
    """The transform to an orthonormal basis, and whether the columns are collinear."""
    triangle = jnp.linalg.qr(x.reshape(len(x), -1).T, mode="r")
    share = jnp.abs(jnp.diagonal(triangle)) / jnp.linalg.norm(triangle, axis=0)
    collinear = ~jnp.all(share > jnp.finfo(x.dtype).eps ** 0.7)
    return jnp.linalg.inv(triangle) * jnp.sqrt(rows), collinear


def _rough(family: Family, chunk: Chunk) -> tuple[Family, Array, Array]:
    """Nuisance parameters and coefficients to begin from, and a shift of one residual."""
    mask, y, rows = chunk.slots.mask, chunk.y, jnp.sum(chunk.slots.mask)
    offset = 0 if chunk.offset is None else chunk.offset

    def average(values: Array) -> Array:
        return jnp.sum(jnp.where(mask, values, 0)) / rows

    def project(eta: Array) -> Array:
        return chunk.design.pull_back(jnp.where(mask, eta, 0)[None])[0] / rows

    unit = getattr(family.without_excess_zeros(), "trials", 1.0)
    centre = average(y) / average(unit + 0 * y) * unit + 0 * y
    near, flat = (project(family.predictor(mu) - offset) for mu in ((y + centre) / 2, centre))
    usable = jnp.isfinite(average(family.log_kernel(y, chunk.predictor(near))))
    beta = jnp.where(usable, near, flat)
    eta = chunk.predictor(beta)
    shift = starts.residual_shift(family, y, eta, average) * project(jnp.ones_like(y))
    return family.started(y, family.mean(eta), average), beta, shift


def _search(
    family: Family, covariance: Covariance, chunk: Chunk, ridge: Any, steps: int
) -> tuple[Model, Bounds, Solution, Array]:
    dtype, extent, groups = chunk.y.dtype, _extent(chunk.slots), chunk.slots.mask.any(0).sum()
    family, beta, shift = _rough(family, chunk)
    model = Model.of(family, covariance.starts(extent)[0], beta.size)
    model = cast(dataclasses.replace(model, ridge=ridge), dtype)
    bounds, x = cast((model.bounds(extent), starts.independent_point(model, beta)), dtype)
    held = starts.without_dependence(model, bounds, x)
    rows, p = jnp.sum(chunk.slots.mask), beta.size
    size = jnp.trace(-derivatives(model, x, chunk).totals.hessian[:p, :p])
    x, glm, _ = climb(model, [chunk], x, held, decrement_threshold(rows, dtype), jnp.asarray(steps))
    separated = drained(model.coefficient_information(glm.hessian), size)
    if model.indices("scale").size:
        b, c = derivatives(model, x, chunk).components
        model, x = starts.mm_start(model, x, b.T, c.T, groups)
    else:
        x = starts.given_start(model, x)
    waves = [[x]]
    if model.indices("scale", "root").size:
        waves += starts.further_starts(model, x, shift[None], extent)
    numbers = jnp.asarray([number for number, wave in enumerate(waves) for _ in wave])
    points = jnp.stack([point for wave in waves for point in wave]).astype(dtype)
    return (
        model,
        bounds,
        best_of(model, [chunk], Candidates(points, numbers), bounds, steps),
        separated,
    )


def _implicit(model: Model, chunk: Chunk, x: Array, free: Array) -> Array:
    """`x`, with the derivatives that keep its score at zero as the data move."""

    def condition(point: Array) -> Array:
        score = jax.grad(objective_value, argnums=1)(model, jnp.where(free, point, x), chunk)
        return jnp.where(free, score, point - x)

    def solve(linear: Any, values: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(x)), values)

    return jnp.where(free, jax.lax.custom_root(condition, x, lambda _, found: found, solve), x)


@eqx.filter_jit
def _fit(family: Family, covariance: Covariance, chunk: Chunk, ridge: Any, steps: int) -> ArrayFit:
    mask, p = chunk.slots.mask, len(chunk.design.x)
    rows, groups = (jnp.sum(part).astype(chunk.y.dtype) for part in (mask, mask.any(axis=0)))
    finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(chunk)]
    valid = jnp.all(jnp.stack(finite)) & jnp.all(family.contains(chunk.y)) & (groups > 1)
    transform, collinear = _whitening(stop_gradient(chunk.design.x), rows)
    chunk = chunk._replace(design=RowDesign(jnp.tensordot(transform.T, chunk.design.x, 1)))
    frozen = stop_gradient((family, covariance, chunk, ridge))
    model, bounds, (x, found, converged), separated = _search(*frozen, steps)

    free = ~model.held(x, bounds)
    model = dataclasses.replace(model, ridge=ridge)
    x = _implicit(model, chunk, x, free)
    best = model.at(x)
    bases = Bases(best.family, chunk.predictor(best.beta), chunk.slots, best.c)
    loglik = jnp.sum(model.dependence(best).log_density(bases, chunk.y))
    beta, family, c, covariance, _ = model.at(model.at_unit_c(x))

    inverse = jnp.linalg.inv(restricted(-found.hessian, free))
    influence, meat = transform @ inverse[:p], restricted(found.meat, free)
    factor = groups / (groups - 1) * (rows - 1) / (rows - p)
    status = jnp.select(
        [~valid, collinear, separated, ~converged],
        [Status.INVALID_DATA, Status.COLLINEAR, Status.SEPARATION, Status.NOT_CONVERGED],
        Status.CONVERGED,
    )
    spoiled = jnp.where(valid & ~collinear, 0, jnp.nan).astype(x.dtype)
    return ArrayFit(
        coef=transform @ beta + spoiled,
        family=family.plain(),
        covariance=covariance.settled(),
        c=c,
        loglik=loglik + spoiled,
        robust_cov=factor * influence @ meat @ influence.T + spoiled,
        model_cov=influence[:, :p] @ transform.T + spoiled,
        status=status,
    )


@array_entry
def fit_arrays(
    family: Family,
    covariance: Covariance,
    x: Any,
    y: Any,
    mask: Any = None,
    *,
    offset: Any = None,
    time: Any = None,
    columns: Mapping[str, Any] | None = None,
    ridge: Any = None,
    max_evaluations: int = MAX_EVALUATIONS,
) -> ArrayFit:
    """Fit eta = x @ coef + offset by maximum likelihood, in the dtype of `x`.

    It runs under jit and vmap, so it reports failure by `status` and not by an exception. The
    estimates and `loglik` are differentiable in the data, by the implicit function theorem, with
    any parameter on its boundary held there.

    Args:
        x: covariates, (groups, slots, coefficients). Include a column of ones for an intercept.
        offset: added to the linear predictor, (groups, slots).
        ridge: as in `fit`.
        max_evaluations: the limit for each start.

    The other arguments are as in `group_log_prob`.
    """
    x = as_float(x)
    if x.ndim != 3 or not isinstance(family, Family):
        raise InputError(
            f"Got {family!r}, and x of shape {x.shape}. Give one family, and x as "
            "(groups, slots, coefficients)."
        )
    turned, covariance, _, eta, slots, _ = arrange(
        family, covariance, x[..., 0], mask, time, columns
    )
    check_shared(covariance)
    # Padding gets a harmless predictor through its offset.
    shifted = jnp.zeros_like(eta) if offset is None else alongside("offset", offset, eta)
    turned, y, shifted = turned.stand_in(slots.mask, alongside("y", y, eta), shifted)
    design = RowDesign(jnp.where(slots.mask[None], x.T, 0))
    ridge = None if ridge is None or not covariance.scale_labels() else jnp.asarray(ridge, x.dtype)
    with jax.numpy_rank_promotion("allow"):
        result = _fit(turned, covariance, Chunk(design, y, slots, shifted), ridge, max_evaluations)
    estimates = [item.value for item in result.family.declared()]
    return dataclasses.replace(result, family=cast(family, x.dtype).with_values(estimates))
