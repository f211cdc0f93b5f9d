"""Exact first and second derivatives of the objective, by automatic differentiation.

Rows are differentiated elementwise in eta, groups in their residuals, and matrix products join
the two. So the costly functions of a family run once, however many coefficients there are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qcjax.arrays import AnyArray, namespace
from qcjax.covariance.base import GroupTerm
from qcjax.distribution.residuals import overflow_shift, scaled_residuals
from qcjax.likelihood.designs import products
from qcjax.likelihood.model import Chunk, Model

# Compute an array once. XLA would fuse its formula into each sum that reads it, unvectorized.
barrier = jax.lax.optimization_barrier


class Evaluation(NamedTuple):
    """Sums over groups at one point. Neither value includes the family's `log_constant`."""

    value: AnyArray
    loglik: AnyArray
    gradient: AnyArray
    hessian: AnyArray
    #: The sum of the outer products of the groups' scores.
    meat: AnyArray

    def flat(self) -> Array:
        return jnp.concatenate([jnp.ravel(part) for part in self])

    @staticmethod
    def of_nothing(x: AnyArray) -> "Evaluation":
        """Worse than any point."""
        xp = namespace(x)
        worst, square = xp.full((), -xp.inf, x.dtype), xp.zeros((x.size, x.size), x.dtype)
        return Evaluation(worst, worst, xp.zeros_like(x), square, square)

    @staticmethod
    def of(flat: AnyArray, size: int) -> "Evaluation":
        hessian, meat = flat[2 + size :].reshape(2, size, size)
        return Evaluation(flat[0], flat[1], flat[2 : 2 + size], (hessian + hessian.T) / 2, meat)


class Rows(NamedTuple):
    """Each row's log density and standardized residual, or a derivative of the two."""

    log_f: Array
    r: Array


class RowDerivatives(NamedTuple):
    """In eta and in phi, the family's coordinates. Those in phi are None if it has none."""

    rows: Rows
    by_eta: Rows
    by_eta2: Rows
    by_phi: Any = None
    by_eta_phi: Any = None
    by_phi2: Any = None


def _slope(function: Callable[[Array], Any], eta: Array) -> tuple[Any, Any]:
    """An elementwise function and its derivative."""
    return jax.jvp(function, (eta,), (jnp.ones_like(eta),))


def _along(function: Callable[[Array], Any], point: Array, directions: Array) -> tuple[Any, Any]:
    """A function, and its derivatives along each direction on a new first axis."""
    return jax.vmap(lambda d: jax.jvp(function, (point,), (d,)), out_axes=(None, 0))(directions)


def _partials(function: Callable[[Array], Any], point: Array) -> tuple[Any, Any]:
    return _along(function, point, jnp.eye(point.size, dtype=point.dtype))


class Stages:
    """The two stages of the likelihood of a chunk, near one point."""

    def __init__(self, model: Model, x: Array, chunk: Chunk, eta: Array | None = None) -> None:
        if chunk.seconds is not None:
            # In newer releases of XLA, a loop that slices their stack is not vectorized.
            chunk = chunk._replace(seconds=barrier(jax.tree.map(tuple, chunk.seconds)))
        self.model, self.chunk = model, chunk
        beta, self.nuisance, self.dependence = model.split(x)
        self.eta = chunk.predictor(beta) if eta is None else eta
        # XLA does not drop a product with 0, and so would compute residuals that nothing uses.
        self.dependent = not model.covariance.is_independent
        residual = chunk.bind(model.family.at(self.nuisance)).residual(chunk.y, self.eta)
        self.shift = overflow_shift(residual, chunk.observed) if self.dependent else None

    def weighted(self, values: Array) -> Array:
        weights = self.chunk.weights
        return values if weights is None else values * jnp.broadcast_to(weights, values.shape)

    def rows(self, eta: Array, nuisance: Array) -> Rows:
        family, chunk = self.chunk.bind(self.model.family.at(nuisance)), self.chunk
        log_f = jnp.where(chunk.observed, family.log_kernel(chunk.y, eta), 0)
        return Rows(
            self.weighted(log_f)
            if chunk.row_weights is None
            else self.weighted(log_f * chunk.row_weights),
            scaled_residuals(family.residual(chunk.y, eta), chunk.observed, self.shift)
            if self.dependent
            else jnp.zeros_like(eta),
        )

    def row_derivatives(self) -> RowDerivatives:
        # Traced once. Differentiating a flat list of operations is also quicker than `jnp` calls.
        rows, eta, phi = jax.jit(self.rows), self.eta, self.nuisance

        def with_slope(eta: Array, phi: Array) -> tuple[Rows, Rows]:
            return _slope(lambda eta: rows(eta, phi), eta)

        (values, by_eta), (_, by_eta2) = _slope(lambda eta: with_slope(eta, phi), eta)
        if not phi.size:
            return RowDerivatives(values, by_eta, by_eta2)
        by_phi, by_eta_phi = _partials(lambda phi: with_slope(eta, phi), phi)[1]
        by_phi2 = _partials(lambda phi: _partials(lambda phi: rows(eta, phi), phi)[1], phi)[1]
        return RowDerivatives(values, by_eta, by_eta2, by_phi, by_eta_phi, by_phi2)

    def groups(self, r: Array, dependence: Array) -> tuple[Array, tuple[Array, GroupTerm]]:
        """The groups' part of the objective: its total, then its terms."""
        covariance, slots = self.model.covariance.at(dependence[1:]), self.chunk.slots
        term = covariance.group_terms(dependence[0], r, self.shift, slots, self.chunk.missing)
        penalty = jnp.where(slots.mask.any(axis=0), self.model.penalty(dependence), 0)
        term = term._replace(log_ratio=self.weighted(term.log_ratio))
        each = term.log_ratio + self.weighted(penalty)
        return jnp.sum(each), (each, term)


def group_values(model: Model, x: Array, chunk: Chunk, eta: Array | None = None) -> Array:
    """Each group's part of the objective. `eta` is the chunk's predictor, if it is at hand."""
    stages = Stages(model, x, chunk, eta)
    rows = stages.rows(stages.eta, stages.nuisance)
    return jnp.sum(rows.log_f, axis=0) + stages.groups(rows.r, stages.dependence)[1][0]


def objective_value(model: Model, x: Array, chunk: Chunk) -> Array:
    """The objective alone, for first-order solvers and as the definition of what follows."""
    return jnp.sum(group_values(model, x, chunk))


class Derivatives(NamedTuple):
    totals: Evaluation
    #: (2, scales, groups): r' Omega r / 2 and tr(Omega) / 2 for each scale parameter.
    components: Array
    #: (parameters, groups)
    scores: Array
    #: The gradient in eta, (slots, groups).
    slopes: Array | None = None


def derivatives(model: Model, x: Array, chunk: Chunk, eta: Array | None = None) -> Derivatives:
    stages, design = Stages(model, x, chunk, eta), chunk.design
    eta, nuisance, dependence = stages.eta, stages.nuisance, stages.dependence
    rows, by_eta, by_eta2, by_phi, by_eta_phi, by_phi2 = stages.row_derivatives()

    # Coordinates that are not estimated come last, and have no derivative.
    moving = jnp.eye(1 + model.covariance.n_estimated(), dependence.size, dtype=eta.dtype)
    gradient = jax.grad(stages.groups, argnums=(0, 1), has_aux=True)
    ((pull, _), (each, term)), ((pull_by_dep, dep_dep), (dep_scores, term_by_dep)) = _along(
        lambda dependence: gradient(rows.r, dependence), dependence, moving
    )

    def through(part: Rows) -> Array:
        """Fold a derivative of the residuals into that of the log density."""
        return barrier(part.log_f + jnp.broadcast_to(pull, part.r.shape) * part.r)

    def pull_along(changes: Array) -> Array:
        return _along(lambda r: gradient(r, dependence)[0][0], rows.r, changes)[1]

    slope = barrier(by_eta.r)[None]
    directions = design.directions(eta.shape[0])
    beta_beta = design.hessian(
        barrier(through(by_eta2)[None] * directions + slope * pull_along(slope * directions))
    )
    dep_beta = design.pull_back(barrier(slope * pull_by_dep))
    beta_scores = design.scores(slopes := through(by_eta))
    if nuisance.size:
        by_phi = barrier(by_phi)
        pull_by_phi = barrier(pull_along(by_phi.r))
        phi_beta = design.pull_back(barrier(through(by_eta_phi) + slope * pull_by_phi))
        phi_phi = jnp.sum(through(by_phi2) + pull_by_phi[:, None] * by_phi.r[None], axis=(2, 3))
        dep_phi = jnp.sum(pull_by_dep[:, None] * by_phi.r[None], axis=(2, 3))
        mean_mean = jnp.block([[beta_beta, phi_beta.T], [phi_beta, phi_phi]])
        dep_mean = jnp.hstack([dep_beta, dep_phi])
        scores = jnp.vstack([beta_scores, jnp.sum(through(by_phi), axis=1), dep_scores])
    else:
        mean_mean, dep_mean = beta_beta, dep_beta
        scores = jnp.vstack([beta_scores, dep_scores])

    idle = dependence.size - len(moving)
    scores, dep_mean, dep_dep = (
        jnp.pad(a, [(0, idle), (0, 0)]) for a in (scores, dep_mean, dep_dep)
    )
    base = jnp.sum(rows.log_f, axis=0)
    totals = Evaluation(
        value=jnp.sum(base + each),
        loglik=jnp.sum(base + term.log_ratio),
        gradient=jnp.sum(scores, axis=1),
        hessian=jnp.block([[mean_mean, dep_mean.T], [dep_mean, dep_dep]]),
        meat=products(scores, scores),
    )
    scales = model.indices("scale") - model.c_index
    components = jnp.stack([term_by_dep.half_quadratic[scales], term_by_dep.half_trace[scales]])
    return Derivatives(totals, components, scores, slopes)
