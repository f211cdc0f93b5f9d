"""The objective's exact gradient and Hessian, by automatic differentiation in two stages.

The first stage takes each row's linear predictor eta to its log base density and to a few
statistics r, which for the quasi-copula are just the standardized residual. It is elementwise, so
its derivatives cost the same however many coefficients there are. The second stage takes a group's
statistics to the term that dependence adds. The chain rule joins the two, with matrix products. So
a family's costly functions run once, where a plain `jax.hessian` would run them for each
coefficient. docs/derivations.md has the algebra.

In the names here, `phi` stands for the family's own parameters, and `dep` for c and those of Gamma.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.arrays import EitherArray, namespace
from qcjax.covariance.base import Context, GroupTerm
from qcjax.likelihood.designs import products
from qcjax.likelihood.model import Chunk, Model

# A barrier makes XLA compute an array once and store it. Without one, XLA copies the array's
# formula into every sum that reads it, and those loops are then too long to vectorize.
barrier = jax.lax.optimization_barrier


class Evaluation(NamedTuple):
    """The objective and its derivatives at one point, summed over the groups.

    `value` is what a solver maximizes, and `loglik` the same without penalties. Neither includes
    the family's `log_constant`.
    """

    value: Float[EitherArray, ""]
    loglik: Float[EitherArray, ""]
    gradient: Float[EitherArray, "coordinates"]
    hessian: Float[EitherArray, "coordinates coordinates"]
    #: The sum of the outer products of the groups' scores, which is the middle of the sandwich.
    meat: Float[EitherArray, "coordinates coordinates"]

    def flat(self) -> Float[Array, "length"]:
        """All parts in one vector, which can be summed over chunks and processes."""
        return jnp.concatenate([jnp.ravel(part) for part in self])

    @staticmethod
    def of_nothing(x: Float[EitherArray, "coordinates"]) -> "Evaluation":
        """An evaluation that is worse than any real one, with which a search begins."""
        xp = namespace(x)
        worst, square = xp.full((), -xp.inf, x.dtype), xp.zeros((x.size, x.size), x.dtype)
        return Evaluation(worst, worst, xp.zeros_like(x), square, square)

    @staticmethod
    def of(flat: Float[EitherArray, "length"], size: int) -> "Evaluation":
        """The inverse of `flat`, for a point with `size` coordinates."""
        hessian, meat = flat[2 + size :].reshape(2, size, size)
        return Evaluation(flat[0], flat[1], flat[2 : 2 + size], (hessian + hessian.T) / 2, meat)


class Rows(NamedTuple):
    """Each row's log density and statistics, or a derivative of the two."""

    log_f: Float[Array, "*phi slots groups"]
    r: Float[Array, "*phi statistics slots groups"]


class RowDerivatives(NamedTuple):
    """The first stage and its derivatives, in eta and in the family's parameters phi.

    Those in phi have further first axes for it, and are None if the family has no parameters.
    Those axes run over the directions of `Stages.phi_directions`.
    """

    rows: Rows
    by_eta: Rows
    by_eta2: Rows
    by_phi: Any = None
    by_eta_phi: Any = None
    by_phi2: Any = None


def _slope(function: Callable[[Array], Any], eta: Float[Array, "slots groups"]) -> tuple[Any, Any]:
    """An elementwise function and its derivative."""
    return jax.jvp(function, (eta,), (jnp.ones_like(eta),))


def along_each(function: Callable[[Any], Any], point: Any, directions: Any) -> tuple[Any, Any]:
    """A function, and its derivatives along each direction on a new first axis."""
    return jax.vmap(lambda d: jax.jvp(function, (point,), (d,)), out_axes=(None, 0))(directions)


class Stages:
    """The two stages of the likelihood of a chunk, near one point."""

    def __init__(
        self,
        model: Model,
        x: Float[Array, "coordinates"],
        chunk: Chunk,
        eta: Float[Array, "slots groups"] | None = None,
    ) -> None:
        if chunk.seconds is not None:
            # In newer releases of XLA, a loop that slices their stack is not vectorized.
            chunk = chunk._replace(seconds=barrier(jax.tree.map(tuple, chunk.seconds)))
        self.model, self.chunk = model, chunk
        beta, self.nuisance, self.dependence = model.split(x)
        self.eta = chunk.predictor(beta) if eta is None else eta
        # XLA does not drop a product with 0, and so would compute residuals that nothing uses.
        self.dependent = not model.covariance.is_independent
        shift = None
        if self.dependent:
            # The shift has no derivative. Saying so first spares JAX from tracing one.
            phi, eta = jax.lax.stop_gradient((self.nuisance, self.eta))
            family = chunk.bind(model.family.at(phi))
            shift = model.covariance.overflow_shift(family, chunk.y, eta, chunk.observed)
        self.context = Context(model.family, chunk.slots, chunk.missing, shift)
        # For each of phi, its response, and its rank among the parameters of that response.
        counts = [len(member.domains()) for member in model.family.per_response()]
        self._owners = np.repeat(np.arange(len(counts)), counts)
        self._ranks = np.concatenate([np.arange(count) for count in counts])

    def phi_directions(self) -> Float[np.ndarray, "directions phi"]:
        """The directions in which the first stage is differentiated in phi.

        A trait's parameters move its own rows alone, so one direction serves the first parameter of
        every trait, another the second, and so on (Curtis, Powell and Reid, 1974).
        """
        return (np.unique(self._ranks)[:, None] == self._ranks).astype(self.eta.dtype)

    def by_each_phi(self, along: Float[Array, "directions ... slots groups"]) -> Array:
        """Derivatives along `phi_directions`, as one for each of phi."""
        if not self.model.family.is_per_response:
            return along
        own = self._owners[:, None] == np.arange(along.shape[-2])
        return along[self._ranks] * own.reshape(len(own), *[1] * (along.ndim - 3), -1, 1)

    def pull_back_to_phi(
        self,
        gradients: Float[Array, "count statistics slots groups"],
        along: Float[Array, "directions statistics slots groups"],
    ) -> Float[Array, "count phi"]:
        """Gradients in the statistics as gradients in phi, from their slopes `along` directions."""

        def total(left: Array, right: Array) -> Array:
            return products(left.reshape(len(left), -1), right.reshape(len(right), -1))

        if not self.model.family.is_per_response:
            return total(gradients, along)
        owners, counts = np.unique(self._owners, return_counts=True)
        pairs = zip(owners.tolist(), counts.tolist(), strict=True)
        return jnp.hstack([total(gradients[:, :, j], along[:count, :, j]) for j, count in pairs])

    def by_pairs_of_phi(
        self, along: Float[Array, "directions directions slots"]
    ) -> Float[Array, "phi phi"]:
        """Each slot's second derivatives along `phi_directions`, as their total's Hessian."""
        if not self.model.family.is_per_response:
            return jnp.sum(along, axis=2)
        owners, ranks = self._owners, self._ranks
        return along[ranks[:, None], ranks, owners] * (owners[:, None] == owners)

    def weighted(self, values: Array) -> Array:
        weights = self.chunk.weights
        return values if weights is None else values * jnp.broadcast_to(weights, values.shape)

    def rows(self, eta: Float[Array, "slots groups"], nuisance: Float[Array, "phi"]) -> Rows:
        """The first stage: each row's weighted log base density, and its statistics."""
        family, chunk = self.chunk.bind(self.model.family.at(nuisance)), self.chunk
        log_f = jnp.where(chunk.observed, family.log_kernel(chunk.y, eta), 0)
        return Rows(
            self.weighted(log_f)
            if chunk.row_weights is None
            else self.weighted(log_f * chunk.row_weights),
            self.model.covariance.row_statistics(
                family, chunk.y, eta, chunk.observed, self.context.shift
            )
            if self.dependent
            else jnp.zeros_like(eta)[None],
        )

    def row_derivatives(self) -> RowDerivatives:
        # Under `jit` the family's Python code is traced only once, for all of these derivatives.
        rows, eta, phi = jax.jit(self.rows), self.eta, self.nuisance

        def with_slope(
            eta: Float[Array, "slots groups"], phi: Float[Array, "phi"]
        ) -> tuple[Rows, Rows]:
            return _slope(lambda eta: rows(eta, phi), eta)

        (values, by_eta), (_, by_eta2) = _slope(lambda eta: with_slope(eta, phi), eta)
        if not phi.size:
            return RowDerivatives(values, by_eta, by_eta2)
        directions = self.phi_directions()

        def partials(function: Callable[[Array], Any], phi: Float[Array, "phi"]) -> Any:
            return along_each(function, phi, directions)[1]

        by_phi, by_eta_phi = partials(lambda phi: with_slope(eta, phi), phi)
        by_phi2 = partials(lambda phi: partials(lambda phi: rows(eta, phi), phi), phi)
        return RowDerivatives(values, by_eta, by_eta2, by_phi, by_eta_phi, by_phi2)

    def groups(
        self, r: Float[Array, "statistics slots groups"], dependence: Float[Array, "dep"]
    ) -> tuple[Array, tuple[Array, GroupTerm]]:
        """The second stage: the total of the groups' terms; then each term, and its parts."""
        covariance, slots = self.model.covariance.at(dependence[1:]), self.chunk.slots
        term = covariance.group_terms(dependence[0], r, self.context)
        penalty = jnp.where(slots.mask.any(axis=0), self.model.penalty(dependence), 0)
        term = term._replace(log_ratio=self.weighted(term.log_ratio))
        each = term.log_ratio + self.weighted(penalty)
        return jnp.sum(each), (each, term)


def group_values(
    model: Model,
    x: Float[Array, "coordinates"],
    chunk: Chunk,
    eta: Float[Array, "slots groups"] | None = None,
) -> Float[Array, "groups"]:
    """Each group's part of the objective. `eta` is the chunk's predictor, if it is at hand."""
    stages = Stages(model, x, chunk, eta)
    rows = stages.rows(stages.eta, stages.nuisance)
    return jnp.sum(rows.log_f, axis=0) + stages.groups(rows.r, stages.dependence)[1][0]


def objective_value(model: Model, x: Float[Array, "coordinates"], chunk: Chunk) -> Float[Array, ""]:
    """The objective of a chunk. `derivatives` gives the derivatives of this function."""
    return jnp.sum(group_values(model, x, chunk))


def _second_stage(
    stages: Stages,
    r: Float[Array, "statistics slots groups"],
    changes: list[Float[Array, "directions statistics slots groups"]],
) -> tuple[Any, Any, list[Array]]:
    """The second stage's gradient; its derivatives in dep; and its Hessian in r times `changes`.

    The gradient is in r and dep, and comes with the auxiliary results of `Stages.groups`.
    """
    model, dependence = stages.model, stages.dependence
    gradient = jax.grad(stages.groups, argnums=(0, 1), has_aux=True)
    # Coordinates that are not estimated come last, and have no derivative.
    moving = jnp.eye(1 + model.covariance.n_estimated(), dependence.size, dtype=r.dtype)
    is_costly = model.covariance.has_exact_margins
    # If there are more changes than the Hessian has rows, it is cheaper to form it first.
    size = r[..., 0].size
    whole = (is_costly or model.family.is_per_response) and sum(map(len, changes)) > size
    units = jnp.eye(size, dtype=r.dtype).reshape(size, *r.shape[:2], 1) if whole else None
    probes = changes if units is None else [jnp.broadcast_to(units, (size, *r.shape))]

    if is_costly:
        # One pass for all directions computes and compiles the stage only once.
        stacked = jnp.concatenate(probes)
        count, others = len(stacked), [(0, 0)] * r.ndim
        both = jnp.pad(stacked, [(0, len(moving)), *others]), jnp.pad(moving, [(count, 0), (0, 0)])
        values, slopes = along_each(lambda point: gradient(*point), (r, dependence), both)
        by_dep = jax.tree.map(lambda slope: slope[count:], slopes)
        pushed = jnp.split(slopes[0][0][:count], np.cumsum([len(each) for each in probes[:-1]]))
    else:
        # Separate passes spend nothing on the directions' many zeros.
        values, by_dep = along_each(lambda dependence: gradient(r, dependence), dependence, moving)
        pushed = [
            along_each(lambda r: gradient(r, dependence)[0][0], r, each)[1] for each in probes
        ]

    if whole:
        hessian = barrier(pushed[0])[None]
        pushed = [jnp.sum(c.reshape(len(c), size, 1, 1, -1) * hessian, axis=1) for c in changes]
    return values, by_dep, pushed


class Derivatives(NamedTuple):
    """A chunk's totals, and what is kept for each of its groups."""

    totals: Evaluation
    #: For the MM update: r' Omega r / 2 and tr(Omega) / 2, for each scale parameter's Omega.
    components: Float[Array, "2 scales groups"]
    scores: Float[Array, "coordinates groups"]
    #: The gradient in eta.
    slopes: Float[Array, "slots groups"] | None = None
    #: Each group's a's and a'H b, for its score s and Hessian H, if directions were given.
    directional: Float[Array, "2 directions groups"] | None = None


def derivatives(
    model: Model,
    x: Float[Array, "coordinates"],
    chunk: Chunk,
    eta: Float[Array, "slots groups"] | None = None,
) -> Derivatives:
    """All first and second derivatives of a chunk's objective, without random effects.

    `eta` is the chunk's linear predictor, if the caller has it at hand.
    """
    stages, design = Stages(model, x, chunk, eta), chunk.design
    eta, nuisance, dependence = stages.eta, stages.nuisance, stages.dependence
    rows, by_eta, by_eta2, by_phi, by_eta_phi, by_phi2 = stages.row_derivatives()

    slope = barrier(by_eta.r)[None]
    directions = design.directions(eta.shape[0])
    changes = [slope * directions[:, None]]
    if nuisance.size:
        by_phi = barrier(by_phi)
        changes.append(stages.by_each_phi(by_phi.r))
    ((by_r, _), (each, term)), by_dep, pushed = _second_stage(stages, rows.r, changes)
    (by_r_dep, dep_dep), (dep_scores, term_by_dep) = by_dep

    def over_statistics(values: Float[Array, "... statistics slots groups"]) -> Array:
        return functools.reduce(jnp.add, jnp.unstack(values, axis=-3))

    def chain_rule(part: Rows) -> Array:
        """A derivative of the whole objective, from that of the log density and the statistics."""
        return barrier(part.log_f + over_statistics(jnp.broadcast_to(by_r, part.r.shape) * part.r))

    beta_beta = design.hessian(
        barrier(chain_rule(by_eta2)[None] * directions + over_statistics(slope * pushed[0]))
    )
    dep_beta = design.pull_back(barrier(over_statistics(slope * by_r_dep)))
    beta_scores = design.scores(slopes := chain_rule(by_eta))
    if nuisance.size:
        by_r_phi = barrier(pushed[1])
        direct = stages.by_each_phi(chain_rule(by_eta_phi))
        phi_beta = design.pull_back(barrier(direct + over_statistics(slope * by_r_phi)))
        phi_phi = stages.by_pairs_of_phi(jnp.sum(chain_rule(by_phi2), axis=3))
        phi_phi += stages.pull_back_to_phi(by_r_phi, by_phi.r)
        dep_phi = stages.pull_back_to_phi(by_r_dep, by_phi.r)
        phi_scores = jnp.sum(stages.by_each_phi(chain_rule(by_phi)), axis=1)
        mean_mean = jnp.block([[beta_beta, phi_beta.T], [phi_beta, phi_phi]])
        dep_mean = jnp.hstack([dep_beta, dep_phi])
        scores = jnp.vstack([beta_scores, phi_scores, dep_scores])
    else:
        mean_mean, dep_mean = beta_beta, dep_beta
        scores = jnp.vstack([beta_scores, dep_scores])

    idle = dependence.size - len(dep_dep)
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
