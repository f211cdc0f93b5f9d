"""The loglikelihood of a part's clusters, and its derivatives.

It is the log of a normal integral, with the sites in place of the cells' likelihoods, plus the log
of the factor in `integral.py`. That holds for any sites, so they stay fixed under differentiation.
In a linear model the sites are exact, and the factor is 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from qcjax.likelihood.clusters.elimination import Elimination
from qcjax.likelihood.clusters.integral import Integral, Motion, Proposal, Weights
from qcjax.likelihood.clusters.part import Part, Point, Rows, is_linear
from qcjax.likelihood.clusters.points import TwoStageRule
from qcjax.likelihood.clusters.sites import Sites, taylor_sites
from qcjax.likelihood.clusters.stacks import take
from qcjax.likelihood.derivatives import along_each
from qcjax.likelihood.model import Model


class PartDerivatives(NamedTuple):
    #: `Weights.value` is here each cluster's whole part of the objective.
    weights: Weights
    gradient: Point
    hessian: Any = None
    #: Each cluster's score, (coordinates, clusters).
    scores: Any = None
    #: The part of the objective that is not loglikelihood.
    penalty: Any = None


def _row_counts(part: Part, counts: Float[Array, "clusters"]) -> Float[Array, "rows"]:
    return part.pattern.by_row(take(counts, part.pattern.level_cluster))


def normal_integral(
    rows: Rows, beta: Float[Array, "coefficients"], part: Part, sites: Sites | None
) -> tuple[Float[Array, "clusters"], Proposal]:
    """Each cluster's loglikelihood under the sites, and its posterior, at the coefficients `beta`.

    A linear model needs no `sites`. Its expansion is exact at any centre, such as that of `rows`.
    """
    pattern, fixed = part.pattern, part.chunk.predictor(beta)
    own = taylor_sites(rows, jax.lax.stop_gradient(rows.fixed())) if sites is None else sites
    posterior = Elimination(pattern, rows.loadings(), own.precision)
    effects, shift = posterior.mean(own.slope_at(fixed))
    cells = rows.log_bases(fixed + shift) if sites is None else own(fixed + shift)
    of_levels = pattern.by_level(jnp.sum(cells, axis=0))
    of_levels -= jnp.sum(effects.inner**2, axis=0) / 2
    at_mean = pattern.by_cluster(of_levels, -(effects.outer**2) / 2)
    return at_mean - posterior.log_determinants() / 2, Proposal(fixed + shift, posterior.spread)


def gradient(
    model: Model, x: Point, part: Part, sites: Sites, rule: TwoStageRule, counts: Array
) -> PartDerivatives:
    """The value and the gradient alone, which cost far less for each point than the Hessian."""

    def normal(x: Point) -> tuple[Array, Proposal]:
        return normal_integral(Rows(model, x, part.chunk), x[: model.n_coefficients], part, sites)

    (value, proposal), pull_back = jax.vjp(normal, x)
    integral = Integral(Rows(model, x, part.chunk), part, sites, proposal, rule)
    weights = integral.weights()
    found = integral.derivatives(weights.value, counts, None)
    (total,) = pull_back((counts, found.by_proposal))
    total = total.at[model.family_index : model.family_index + found.by_phi.size].add(found.by_phi)
    return PartDerivatives(weights._replace(value=value + weights.value), total)


def derivatives(
    model: Model, x: Point, part: Part, sites: Any, rule: TwoStageRule, counts: Array
) -> PartDerivatives:
    """All first and second derivatives, with each cluster taken `counts` times."""
    # The normal integral depends on the coefficients and on `rho`: the effects' factor, and in a
    # linear model the family's parameters. Only `rho` moves the factorization, so the two are
    # differentiated apart, and a coefficient costs no product of large matrices.
    p, stop = model.n_coefficients, model.c_index if is_linear(model) else model.family_index
    beta, rho = x[:p], x[p:stop]

    @jax.jit
    def normal(beta: Array, rho: Array) -> tuple[Array, Proposal]:
        rows = Rows(model, jnp.concatenate([x[:p], rho, x[stop:]]), part.chunk)
        return normal_integral(rows, beta, part, sites)

    found = None
    weights = Weights(jnp.zeros_like(counts), jnp.zeros_like(counts), jnp.ones_like(counts))
    if not is_linear(model):
        by_beta = along_each(lambda beta: normal(beta, rho)[1].mean, beta, jnp.eye(p))[1]
        proposal, by_rho = along_each(lambda rho: normal(beta, rho)[1], rho, jnp.eye(rho.size))
        integral = Integral(Rows(model, x, part.chunk), part, sites, proposal, rule)
        weights = integral.weights()
        found = integral.derivatives(weights.value, counts, Motion(by_beta, by_rho))

    def total(beta: Array, rho: Array) -> tuple[Array, Array]:
        """A function with the Hessian that the integral's derivatives still lack."""
        values, proposal = normal(beta, rho)
        terms = jax.tree.map(jnp.vdot, proposal, found.by_proposal) if found else ()
        return counts @ values + sum(jax.tree.leaves(terms)), values

    in_beta = jax.grad(lambda beta: total(beta, rho), has_aux=True)
    in_both = jax.grad(total, argnums=(0, 1), has_aux=True)
    _, (beta_beta, beta_scores) = along_each(in_beta, beta, jnp.eye(p))
    (_, values), ((rho_beta, rho_rho), rho_scores) = along_each(
        lambda rho: in_both(beta, rho), rho, jnp.eye(rho.size)
    )
    hessian = jnp.pad(jnp.block([[beta_beta, rho_beta.T], [rho_beta, rho_rho]]), (0, x.size - stop))
    scores = jnp.pad(jnp.concatenate([beta_scores, rho_scores]), [(0, x.size - stop), (0, 0)])
    if found:
        size = len(found.hessian)
        hessian = hessian.at[:size, :size].add(found.hessian)
        scores = scores.at[:size].add(found.scores)
    weights = weights._replace(value=values + weights.value)
    rows = _row_counts(part, counts) @ part.chunk.slots.mask.any(axis=0)
    penalty = rows * model.penalty(model.split(x)[2])
    return PartDerivatives(weights, scores @ counts, hessian, scores, penalty)


def in_coefficients(
    model: Model, x: Point, part: Part, sites: Any, counts: Float[Array, "clusters"]
) -> Float[Array, "1+coefficients coefficients"]:
    """The normal integral's gradient in the coefficients, above its Hessian in them."""
    rows, beta = Rows(model, x, part.chunk), x[: model.n_coefficients]
    slope = jax.grad(lambda beta: counts @ normal_integral(rows, beta, part, sites)[0])
    return jnp.vstack(along_each(slope, beta, jnp.eye(beta.size)))


def coefficient_information(
    model: Model, x: Point, part: Part, counts: Float[Array, "clusters"]
) -> Float[Array, "coefficients coefficients"]:
    """X'V^-1 X of a linear model, for REML."""
    rows, pattern = Rows(model, x, part.chunk), part.pattern
    beta = jax.lax.stop_gradient(x[: model.n_coefficients])
    eta, columns = along_each(part.chunk.predictor, beta, jnp.eye(beta.size))
    precision = taylor_sites(rows, eta).precision
    posterior = Elimination(pattern, rows.loadings(), precision)
    fitted = jax.vmap(lambda column: posterior.mean(precision * column)[1])(columns)
    weights = precision * _row_counts(part, counts)
    return (columns * weights).reshape(beta.size, -1) @ (columns - fitted).reshape(beta.size, -1).T
