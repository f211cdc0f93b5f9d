"""The objective and its derivatives, with any random effects integrated out.

At a node v, the entries of the effects' factor are just further coefficients, on the columns
z[a] v[b]. So the kernel without effects serves each node, and Louis's identities join the nodes.
As the nodes drift, each column also gives up the part that the effects take over.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qcjax.covariance.markov import Markov
from qcjax.likelihood.derivatives import Derivatives, Evaluation, derivatives, group_values
from qcjax.likelihood.designs import RowDesign
from qcjax.likelihood.model import Chunk, Model
from qcjax.likelihood.quadrature import integral, loadings_of, moved


class Nodes:
    """A chunk's groups at each value of their effects."""

    def __init__(self, model: Model, x: Array, chunk: Chunk) -> None:
        assert model.random is not None and model.rule is not None
        beta, family, *_ = model.at(x)
        self.x, self.chunk, self.places = x, chunk, model.random.places()
        self.model = dataclasses.replace(
            model, n_coefficients=model.family_index, random=None, rule=None
        )
        self._eta = chunk.predictor(beta)
        self._loadings = loadings_of(model.effects_at(x).factor, chunk.effects)
        wide = self.log_density if isinstance(model.covariance, Markov) else None
        self.integral = integral(
            chunk.bind(family),
            chunk.y,
            chunk.observed,
            self._eta,
            self._loadings,
            model.rule,
            wide,
            model.strength(x) > 0.03,
        )

    def columns(self, v: Array) -> Array:
        """The derivatives of eta in the factor's entries."""
        return jnp.stack(
            [self.chunk.effects[a] * v[b][None] for a, b in zip(*self.places, strict=True)]
        )

    def eta(self, v: Array) -> Array:
        return moved(self._eta, self._loadings, v)

    def log_density(self, v: Array) -> Array:
        return group_values(self.model, self.x, self.chunk._replace(weights=None), self.eta(v))

    def values(self) -> Array:
        return self.integral.log_total(self.log_density)


def marginal_values(model: Model, x: Array, chunk: Chunk) -> Array:
    """Each group's part of the objective. With random effects, it has forward derivatives only."""
    if model.random is None:
        return group_values(model, x, chunk)
    values = Nodes(model, x, chunk).values()
    return values if chunk.weights is None else values * chunk.weights


def marginal_derivatives(model: Model, x: Array, chunk: Chunk) -> Derivatives:
    if model.random is None:
        return derivatives(model, x, chunk)
    nodes = Nodes(model, x, chunk)
    values, counts = nodes.values(), 1.0 if chunk.weights is None else chunk.weights

    def outer(scores: Array, weights: Array | float) -> Array:
        """The weighted sum of outer products, of scores that carry their weights already."""
        return (scores / jnp.atleast_2d(jnp.maximum(weights, 1e-200))) @ scores.T

    over, p, means = nodes.integral, model.n_coefficients, model.family_index
    at_mode = jnp.concatenate([chunk.design.x, nodes.columns(over.placement.mode)])
    # The derivatives of v in beta and the factor, and what those add to eta.
    drift = jnp.sum(over.placement.drift[:, None] * at_mode[None], axis=2)
    taken = jnp.sum(drift[:, :, None] * over.loadings[:, None], axis=0)
    fixed, taken = jax.lax.optimization_barrier((chunk.design.x + taken[:p], taken[p:]))

    def add(number: Array, totals: tuple[Any, ...]) -> tuple[Any, ...]:
        v, log_weight = over.node(number)
        share = jnp.exp(nodes.log_density(v) + log_weight - values)
        design, weights = (
            RowDesign(jnp.concatenate([fixed, nodes.columns(v) + taken])),
            share * counts,
        )
        found = derivatives(
            nodes.model, x, chunk._replace(design=design, weights=weights), nodes.eta(v)
        )
        scores = found.scores.at[:means].add(-weights * jnp.sum(drift * v[:, None], axis=0))
        parts = (
            found.totals.hessian + outer(scores, weights),
            share * found.components,
            scores,
            found.slopes,
        )
        return jax.tree.map(jnp.add, totals, parts)

    scales = model.indices("scale").size
    shapes = (x.size, x.size), (2, scales, values.size), (x.size, values.size), chunk.y.shape
    zeros = tuple(jnp.zeros(shape, x.dtype) for shape in shapes)
    hessian, components, scores, slopes = jax.lax.fori_loop(
        0, over.size * over.rule.derived, add, zeros
    )
    # The drift's own second derivatives: through the prior, and times a change in the factor.
    pulls = jnp.sum(chunk.effects * slopes[None], axis=1)
    cross = jnp.stack([drift[b] @ pulls[a] for a, b in zip(*nodes.places, strict=True)])
    cross = jnp.pad(cross, [(p, 0), (0, 0)])
    prior = jnp.einsum("bjg,bkg->jk", drift * counts, drift)
    hessian = hessian.at[:means, :means].add(cross + cross.T - prior)
    penalty = jnp.where(chunk.slots.mask.any(axis=0), model.penalty(model.split(x)[2]), 0)
    totals = Evaluation(
        jnp.sum(values * counts),
        jnp.sum((values - penalty) * counts),
        jnp.sum(scores, axis=1),
        hessian - outer(scores, counts),
        scores @ scores.T,
    )
    return Derivatives(totals, components, scores)


def value_and_gradient(model: Model, x: Array, chunk: Chunk) -> tuple[Array, Array]:
    if model.random is None:
        return jax.value_and_grad(lambda x: jnp.sum(group_values(model, x, chunk)))(x)
    totals = marginal_derivatives(model, x, chunk).totals
    return totals.value, totals.gradient
