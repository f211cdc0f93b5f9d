"""The objective and its derivatives, with any random effects integrated out.

At a node v, the entries of the effects' factor are just further coefficients, on the columns
z[a] v[b]. So the kernel without effects serves each node, and Louis's identities join the nodes.
As the nodes drift, each column also gives up the part that the effects take over.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from qcjax.distribution.quadrature import integral, loadings_of, moved
from qcjax.likelihood.derivatives import (
    Derivatives,
    Evaluation,
    Stages,
    barrier,
    derivatives,
    group_values,
)
from qcjax.likelihood.designs import RowDesign, products
from qcjax.likelihood.model import Chunk, Model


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
        wide = self.log_density if model.covariance.is_sequential else None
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


def _outer(scores: Array, weights: Array | float) -> Array:
    """The weighted sum of outer products, of scores that carry their weights already."""
    return products(scores / jnp.atleast_2d(jnp.maximum(weights, 1e-200)), scores)


class _Sums(NamedTuple):
    """Over the nodes, with their posterior weights."""

    #: Each node's own, plus the outer products of its scores.
    hessian: Array
    components: Array
    scores: Array
    slopes: Array


class _Posterior:
    """Derivatives at each node, with the nodes drifting as the mode does."""

    def __init__(self, nodes: Nodes) -> None:
        over, chunk = nodes.integral, nodes.chunk
        self.nodes, self.values = nodes, nodes.values()
        self.counts = 1.0 if chunk.weights is None else chunk.weights
        at_mode = jnp.concatenate([chunk.design.x, nodes.columns(over.placement.mode)])
        #: The derivatives of v in beta and the factor.
        self.drift = jnp.sum(over.placement.drift[:, None] * at_mode[None], axis=2)
        # What those add to eta.
        taken, p = jnp.sum(self.drift[:, :, None] * over.loadings[:, None], 0), len(chunk.design.x)
        self._fixed, self._taken = barrier((chunk.design.x + taken[:p], taken[p:]))

    def _summed(self, work: Callable[[Array, Array], Any]) -> Any:
        """The total of `work(v, log weight)`. With the log density, that gives a node's share."""
        over, work = self.nodes.integral, jax.jit(work)

        def add(number: Array, totals: Any) -> Any:
            v, log_weight = over.node(number)
            return jax.tree.map(jnp.add, totals, work(v, log_weight - self.values))

        shapes = jax.eval_shape(work, over.placement.mode, self.values)
        zeros = jax.tree.map(jnp.zeros_like, shapes)
        return jax.lax.fori_loop(0, over.size * over.rule.derived, add, zeros)

    def _prior_scores(self, v: Array) -> Array:
        return -jnp.sum(self.drift * v[:, None], axis=0)

    def of_dependent_rows(self) -> _Sums:
        nodes = self.nodes

        def at_node(v: Array, log_weight: Array) -> _Sums:
            share = jnp.exp(nodes.log_density(v) + log_weight)
            design = RowDesign(jnp.concatenate([self._fixed, nodes.columns(v) + self._taken]))
            chunk = nodes.chunk._replace(design=design, weights=(weights := share * self.counts))
            found = derivatives(nodes.model, nodes.x, chunk, nodes.eta(v))
            scores = found.scores.at[: len(design.x)].add(weights * self._prior_scores(v))
            hessian = found.totals.hessian + _outer(scores, weights)
            return _Sums(hessian, share * found.components, scores, cast(Array, found.slopes))

        return self._summed(at_node)

    def of_independent_rows(self) -> _Sums:
        """The Hessian in eta is diagonal, so it meets the covariates once, after the nodes."""
        nodes, fixed = self.nodes, RowDesign(self._fixed)

        def at_node(v: Array, log_weight: Array) -> Any:
            stages = Stages(nodes.model, nodes.x, nodes.chunk._replace(weights=None), nodes.eta(v))
            log_f, slope, curve, by_phi, by_eta_phi, by_phi2 = (
                part and part.log_f for part in stages.row_derivatives()
            )
            slope, moving = barrier(slope), RowDesign(nodes.columns(v) + self._taken)
            weights = barrier(jnp.exp(jnp.sum(log_f, axis=0) + log_weight) * self.counts)
            prior, p = self._prior_scores(v), len(fixed.x)
            scores = [fixed.scores(slope) + prior[:p], moving.scores(slope) + prior[p:]]
            curve, in_phi = barrier(weights * curve), None
            if by_phi is not None:
                by_phi, by_eta_phi, by_phi2 = barrier((by_phi, weights * by_eta_phi, by_phi2))
                scores.append(jnp.sum(by_phi, axis=1))
                phi_phi = weights * jnp.sum(by_phi2, axis=2)
                in_phi = by_eta_phi, jnp.sum(by_eta_phi[:, None] * moving.x, axis=2), phi_phi
            # Apart from the arithmetic, joining is a plain copy.
            scores = barrier(jnp.concatenate(barrier(scores)))
            in_factor = curve * moving.x, jnp.sum(curve * moving.x[:, None] * moving.x, axis=2)
            outer = products(weights * scores, scores)
            return outer, weights * scores, weights * slope, curve, in_factor, in_phi

        outer, scores, slopes, curves, (mixed, own), in_phi = self._summed(at_node)
        own = jnp.sum(own, axis=-1)
        if in_phi:
            phi_factor, phi_phi = (jnp.sum(part, axis=-1) for part in in_phi[1:])
            own = jnp.block([[own, phi_factor.T], [phi_factor, phi_phi]])
            mixed = jnp.concatenate([mixed, in_phi[0]])
        tall = fixed.pull_back(jnp.concatenate(barrier([curves * fixed.x, mixed])))
        hessian = outer + jnp.hstack([tall, jnp.vstack([tall[len(fixed.x) :].T, own])])
        # The last coordinate is c, which independence holds at 1.
        components = jnp.zeros((2, 0, scores.shape[1]))
        return _Sums(
            jnp.pad(hessian, (0, 1)), components, jnp.pad(scores, [(0, 1), (0, 0)]), slopes
        )


def marginal_derivatives(model: Model, x: Array, chunk: Chunk) -> Derivatives:
    if model.random is None:
        return derivatives(model, x, chunk)
    posterior = _Posterior(nodes := Nodes(model, x, chunk))
    values, counts, drift = posterior.values, posterior.counts, posterior.drift
    hessian, components, scores, slopes = (
        posterior.of_independent_rows()
        if model.covariance.is_independent
        else posterior.of_dependent_rows()
    )
    # The drift's own second derivatives: through the prior, and times a change in the factor.
    pulls = jnp.sum(chunk.effects * slopes[None], axis=1)
    cross = jnp.stack([drift[b] @ pulls[a] for a, b in zip(*nodes.places, strict=True)])
    cross = jnp.pad(cross, [(model.n_coefficients, 0), (0, 0)])
    prior = sum(products(own * counts, own) for own in drift)
    hessian += jnp.pad(cross + cross.T - prior, (0, x.size - model.family_index))
    penalty = jnp.where(chunk.slots.mask.any(axis=0), model.penalty(model.split(x)[2]), 0)
    totals = Evaluation(
        jnp.sum(values * counts),
        jnp.sum((values - penalty) * counts),
        jnp.sum(scores, axis=1),
        hessian - _outer(scores, counts),
        products(scores, scores),
    )
    return Derivatives(totals, components, scores)


def value_and_gradient(model: Model, x: Array, chunk: Chunk) -> tuple[Array, Array]:
    if model.random is None:
        return jax.value_and_grad(lambda x: jnp.sum(group_values(model, x, chunk)))(x)
    totals = marginal_derivatives(model, x, chunk).totals
    return totals.value, totals.gradient
