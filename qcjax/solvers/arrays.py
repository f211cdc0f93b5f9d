"""A regression fit on padded arrays, for use under jit, vmap and grad.

It follows the same steps as the fit of a table: an orthonormal design, the GLM, MM, and Newton's
method from several starts. The search itself is not differentiated. Derivatives of the estimates
come from the implicit function theorem.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from qcjax.arrays import as_float, cast
from qcjax.covariance.base import Covariance, Extent, Slots
from qcjax.covariance.dependence import Bases
from qcjax.covariance.random_effects import RandomEffects
from qcjax.distribution.quadrature import MOST_NODES, Rule, check_nodes
from qcjax.distribution.rectangles import BLOCK
from qcjax.distribution.score_limits import has_infinite_score
from qcjax.distribution.slots import spacing_of
from qcjax.errors import InputError
from qcjax.families.base import Family
from qcjax.likelihood.arguments import alongside, arrange
from qcjax.likelihood.derivatives import derivatives, objective_value
from qcjax.likelihood.designs import RowDesign
from qcjax.likelihood.kernel import fixed_rule
from qcjax.likelihood.model import Bounds, Chunk, Model
from qcjax.likelihood.ranks import check_shared
from qcjax.matrices import restricted
from qcjax.runtime.meshes import array_entry
from qcjax.solvers.array_results import ArrayFit, Status
from qcjax.solvers.newton import MAX_EVALUATIONS, Solution, decrement_threshold
from qcjax.solvers.nodes import FEWEST_NODES
from qcjax.solvers.start import independent_point, reshaped, residual_shift, without_dependence
from qcjax.solvers.traced import Candidates, best_of, drained, traced_newton
from qcjax.solvers.traced_effects import best_with_effects
from qcjax.solvers.with_gamma import further_starts, given_start, mm_start

# In a linear mixed model, these nodes integrate the likelihood's first four derivatives exactly.
_LINEAR_NODES = 5


def _extent(slots: Slots) -> Extent:
    """The largest group and the gaps in time, on which the bounds and starts of Gamma depend."""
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


def _whitening(
    x: Float[Array, "terms slots groups"], rows: Float[Array, ""]
) -> tuple[Float[Array, "terms terms"], Bool[Array, ""]]:
    """The transform to an orthonormal basis, and whether the columns are collinear."""
    triangle = jnp.linalg.qr(x.reshape(len(x), -1).T, mode="r")
    # The share of each column's length that the earlier columns do not explain.
    share = jnp.abs(jnp.diagonal(triangle)) / jnp.linalg.norm(triangle, axis=0)
    collinear = ~jnp.all(share > jnp.finfo(x.dtype).eps ** 0.7)
    return jnp.linalg.inv(triangle) * jnp.sqrt(rows), collinear


def _effects_whitening(
    random: RandomEffects, z: Float[Array, "effects slots groups"], rows: Float[Array, ""]
) -> tuple[Float[Array, "effects effects"], Bool[Array, ""]]:
    """`_whitening` within each block of correlated effects.

    The transform is lower triangular, so that it takes one Cholesky factor to another.
    """
    transform, collinear = jnp.zeros((len(z), len(z)), z.dtype), jnp.asarray(False)
    for block in set(random.blocks):
        members = np.flatnonzero(np.equal(random.blocks, block))[::-1]
        own, dependent = _whitening(z[members], rows)
        transform, collinear = (
            transform.at[np.ix_(members, members)].set(own),
            collinear | dependent,
        )
    return transform, collinear


def _with_factor(random: RandomEffects, factor: Float[Array, "effects effects"]) -> RandomEffects:
    """The effects with this factor, once its columns are signed to make its diagonal positive."""
    factor = factor * jnp.where(jnp.diagonal(factor) < 0, -1, 1)
    return random.replace(entries=factor[random.places()])


def _rough_fit(
    family: Family, chunk: Chunk
) -> tuple[Family, Float[Array, "terms"], Float[Array, "terms"]]:
    """The family and the coefficients to begin from, by least squares on the link's scale.

    The third result is the change in the coefficients that raises the means by one residual.
    """
    mask, y = chunk.slots.mask, chunk.y
    rows = jnp.sum(mask)
    offset = 0 if chunk.offset is None else chunk.offset

    def average(values: Float[Array, "slots groups"]) -> Float[Array, ""]:
        return jnp.sum(jnp.where(mask, values, 0)) / rows

    def regress(eta: Float[Array, "slots groups"]) -> Float[Array, "terms"]:
        # The design is orthonormal, so least squares needs no solve.
        return chunk.design.pull_back(jnp.where(mask, eta, 0)[None])[0] / rows

    # Each row's mean if all had the same rate. Rows can differ in their numbers of trials.
    _, highest = family.without_excess_zeros().mean_range()
    trials = (highest if jnp.ndim(highest) else 1.0) * jnp.ones_like(y)
    centre = average(y) / average(trials) * trials
    # Halfway to that mean, each response has a finite link. If the fit to those leaves the range
    # of the mean, a constant rate is used.
    halfway = regress(family.predictor((y + centre) / 2) - offset)
    constant = regress(family.predictor(centre) - offset)
    in_range = jnp.isfinite(average(family.log_kernel(y, chunk.predictor(halfway))))
    beta = jnp.where(in_range, halfway, constant)
    eta = chunk.predictor(beta)
    shift = residual_shift(family, y, eta, average) * regress(jnp.ones_like(y))
    return family.started(y, family.mean(eta), average), beta, shift


class _Found(NamedTuple):
    model: Model
    bounds: Bounds
    best: Solution
    #: Whether the GLM showed separation.
    separated: Bool[Array, ""]


def _search(
    family: Family,
    covariance: Covariance,
    random: RandomEffects | None,
    chunk: Chunk,
    ridge: Any,
    nodes: int,
    steps: int,
) -> _Found:
    """The best maximum, by way of the GLM and the starts for Gamma and for any effects."""
    dtype, mask = chunk.y.dtype, chunk.slots.mask
    extent = _extent(chunk.slots)
    family, beta, shift = _rough_fit(family, chunk)
    model = Model.of(family, covariance.starts(extent)[0], beta.size)
    model = cast(dataclasses.replace(model, ridge=ridge), dtype)
    bounds, x = cast((model.bounds(extent), independent_point(model, beta)), dtype)

    p = beta.size
    # Under independence a Gaussian copula's integral is exact on any points.
    plain = dataclasses.replace(model, covariance=model.covariance.with_points(BLOCK, BLOCK))
    initial_information = jnp.trace(-derivatives(plain, x, chunk).totals.hessian[:p, :p])
    held = without_dependence(model, bounds, x)
    threshold = decrement_threshold(jnp.sum(mask), dtype)
    x, glm, _ = traced_newton(plain, [chunk], x, held, threshold, jnp.asarray(steps))
    separated = drained(model.coefficient_information(glm.hessian), initial_information)

    if model.indices("scale").size:
        b, c = derivatives(model, x, chunk).components
        model, x = mm_start(model, x, b.T, c.T, mask.any(axis=0).sum())
    else:
        x = given_start(model, x)
    if random is not None:
        model = cast(dataclasses.replace(model, random=random, rule=Rule.of(nodes)), dtype)
        information = jnp.trace(-glm.hessian[:p, :p]) / (p * jnp.sum(mask).astype(dtype))
        found = best_with_effects(model, chunk, x.astype(dtype), information, shift, extent, steps)
        return _Found(model, *found, separated)
    by_stage = [[x, *(reshaped(model, x, extent)[1:] if covariance.has_exact_margins else [])]]
    if model.indices("scale", "root").size:
        by_stage += further_starts(model, x, shift[None], extent)
    candidates = Candidates.of(by_stage, dtype)
    return _Found(model, bounds, best_of(model, [chunk], candidates, bounds, steps), separated)


def _loglik(model: Model, x: Float[Array, "coordinates"], chunk: Chunk) -> Float[Array, ""]:
    at = model.at(x)
    bases = Bases(at.family, chunk.predictor(at.beta), chunk.slots, at.c, chunk.effects)
    return jnp.sum(model.dependence(at).log_density(bases, chunk.y))


def _objective(model: Model, x: Float[Array, "coordinates"], chunk: Chunk) -> Float[Array, ""]:
    """The function that the search maximized."""
    if model.random is None:
        return objective_value(model, x, chunk)
    groups = jnp.sum(chunk.slots.mask.any(axis=0))
    return _loglik(model, x, chunk) + groups * model.penalty(model.split(x)[2])


def _implicit(
    model: Model, chunk: Chunk, x: Float[Array, "coordinates"], free: Bool[Array, "coordinates"]
) -> Float[Array, "coordinates"]:
    """The maximum `x`, given the derivatives that keep its score at zero as the data change.

    The coordinates that are not `free` are on a bound, and stay there.
    """

    def condition(point: Array) -> Array:
        score = jax.grad(_objective, argnums=1)(model, jnp.where(free, point, x), chunk)
        return jnp.where(free, score, point - x)

    def solve(linear: Any, values: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(x)), values)

    return jnp.where(free, jax.lax.custom_root(condition, x, lambda _, found: found, solve), x)


@eqx.filter_jit
def _fit(
    family: Family,
    covariance: Covariance,
    random: RandomEffects | None,
    chunk: Chunk,
    ridge: Any,
    nodes: int,
    steps: int,
) -> ArrayFit:
    """The compiled part of `fit_arrays`, on arrays whose last axis runs over the groups."""
    mask, p = chunk.slots.mask, len(chunk.design.x)
    rows, groups = (jnp.sum(part).astype(chunk.y.dtype) for part in (mask, mask.any(axis=0)))
    finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(chunk)]
    valid = jnp.all(jnp.stack(finite)) & jnp.all(family.contains(chunk.y)) & (groups > 1)
    if covariance.has_exact_margins:
        valid &= ~jnp.any(has_infinite_score(family, chunk.y))
    transform, collinear = _whitening(stop_gradient(chunk.design.x), rows)
    chunk = chunk._replace(design=RowDesign(jnp.tensordot(transform.T, chunk.design.x, 1)))
    units = None
    if random is not None:
        units, dependent = _effects_whitening(random, stop_gradient(chunk.effects), rows)
        chunk = chunk._replace(effects=jnp.tensordot(units.T, chunk.effects, 1))
        collinear |= dependent
    # No derivative passes through the search. `_implicit` attaches them to its result.
    frozen = stop_gradient((family, covariance, random, chunk, ridge))
    model, bounds, (x, found, converged), separated = _search(*frozen, nodes, steps)

    free = ~model.held(x, bounds)
    model = dataclasses.replace(
        model, ridge=ridge, rule=None if random is None else fixed_rule(nodes)
    )
    x = _implicit(model, chunk, x, free)
    loglik = _loglik(model, x, chunk)
    beta, family, c, covariance, random = model.at(model.at_unit_c(x))

    inverse = jnp.linalg.inv(restricted(-found.hessian, free))
    influence, meat = transform @ inverse[:p], restricted(found.meat, free)
    # The usual inflation of a cluster sandwich, as in the fit of a table.
    factor = groups / (groups - 1) * (rows - 1) / (rows - p)
    status = jnp.select(
        [~valid, collinear, separated, ~converged],
        [Status.INVALID_DATA, Status.COLLINEAR, Status.SEPARATION, Status.NOT_CONVERGED],
        Status.CONVERGED,
    )
    nan_if_unusable = jnp.where(valid & ~collinear, 0, jnp.nan).astype(x.dtype)
    return ArrayFit(
        coef=transform @ beta + nan_if_unusable,
        family=family.plain(),
        covariance=covariance.settled(),
        c=c,
        loglik=loglik + nan_if_unusable,
        robust_cov=factor * influence @ meat @ influence.T + nan_if_unusable,
        model_cov=influence[:, :p] @ transform.T + nan_if_unusable,
        status=status,
        random=None if random is None else _with_factor(random, units @ random.factor),
    )


def _checked_nodes(nodes: Any, effects: int) -> int:
    check_nodes(nodes, effects)
    if nodes < FEWEST_NODES:
        raise InputError(
            f"nodes is {nodes}, too few for a fit's Hessian. Give {FEWEST_NODES} to "
            f"{MOST_NODES[effects]}."
        )
    return int(nodes)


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
    random: RandomEffects | None = None,
    z: Any = None,
    nodes: int = 15,
    ridge: Any = None,
    max_evaluations: int = MAX_EVALUATIONS,
) -> ArrayFit:
    """Fit eta = x @ coef + offset by maximum likelihood, in the dtype of `x`.

    It runs under `jit` and `vmap`, so it reports failure by `status` and not by an exception. The
    estimates and `loglik` are differentiable in the data, by the implicit function theorem, with
    any parameter on its boundary held there. For a table and a formula, use `fit`.

    Args:
        family: the base distribution of every response. Its own parameters are estimated.
        covariance: the structure of Gamma, such as `RandomIntercept()`, or a `GaussianCopula`. Its
            parameters are estimated, and are shared by all groups. Unlike `fit`, it keeps the
            copula's number of points, so check the result with more.
        x: covariates, (groups, slots, coefficients). Include a column of ones for an intercept.
        y: responses, (groups, slots).
        mask: true for real slots, (groups, slots). The others are padding, and may hold anything.
        offset: added to the linear predictor, (groups, slots).
        time: times for a covariance that reads them, (groups, slots) or (slots,).
        columns: arrays like `time` that the covariance names, such as a slope's covariate.
        random: random effects, which add z @ effects to eta. Their covariance is estimated, so only
            the form matters: a vector of SDs for uncorrelated effects, or a matrix for correlated.
        z: their covariates, (groups, slots, effects) or (slots, effects). By default, ones.
        nodes: adaptive quadrature nodes for each effect, 3 or more. Unlike `fit`, it does not add
            nodes until they suffice, so check the result with more.
        ridge: the weight of a ridge penalty on the scale parameters of Gamma, as in `fit`.
        max_evaluations: the most evaluations of the likelihood from each start.

    Returns:
        An `ArrayFit`. Check its `status` or `converged` before using the estimates.

    Examples:
        The intercept of a Poisson GLM is the log of the mean count, which here is 2.

        >>> import numpy as np
        >>> import qcjax as qc
        >>> y = np.array([[0, 1], [2, 3], [1, 1], [4, 2], [0, 2], [3, 5]], float)
        >>> result = qc.fit_arrays(qc.Poisson(), qc.Independent(), np.ones((6, 2, 1)), y)
        >>> qc.Status(int(result.status)).name, round(float(result.coef[0]), 3)
        ('CONVERGED', 0.693)
    """
    x = as_float(x)
    if x.ndim != 3 or not isinstance(family, Family):
        raise InputError(
            f"Got {family!r}, and x of shape {x.shape}. Give one family, and x as "
            "(groups, slots, coefficients)."
        )
    # From here on arrays are (slots, groups), and so are any values that the family holds by row.
    arranged = arrange(family, covariance, x[..., 0], mask, time, columns)
    by_slot, covariance, eta, slots = (
        arranged.family,
        arranged.covariance,
        arranged.eta,
        arranged.slots,
    )
    check_shared(covariance)
    if ridge is not None and covariance.has_exact_margins:
        raise InputError("The ridge acts on Gamma, and the Gaussian copula has none. Leave it out.")
    z = arranged.effects(random, z)
    if random is not None:
        nodes = _checked_nodes(nodes, len(random.names))
        if covariance.is_independent and family.has_normal_posterior():
            nodes = min(nodes, _LINEAR_NODES)
        random = random.replace(entries=jnp.zeros(random.entries.shape, x.dtype), _units=None)
    # Padding gets a harmless predictor through its offset.
    shifted = jnp.zeros_like(eta) if offset is None else alongside("offset", offset, eta)
    by_slot, y, shifted = by_slot.stand_in(slots.mask, alongside("y", y, eta), shifted)
    design = RowDesign(jnp.where(slots.mask[None], x.T, 0))
    ridge = None if ridge is None or not covariance.scale_labels() else jnp.asarray(ridge, x.dtype)
    with jax.numpy_rank_promotion("allow"):
        chunk = Chunk(design, y, slots, shifted, effects=z)
        result = _fit(by_slot, covariance, random, chunk, ridge, nodes, max_evaluations)
    # The estimates go into the caller's own family, whose arrays are as they were given.
    estimates = [item.value for item in result.family.declared()]
    return dataclasses.replace(result, family=cast(family, x.dtype).with_values(estimates))
