"""The objective and its derivatives, with any random effects integrated out.

At a quadrature node v, the entry L[a, b] of the effects' Cholesky factor acts as one more
coefficient, on the column z[a] v[b]. So the derivatives without effects serve at each node. Louis's
(1982) identities then join the nodes: the score is the posterior mean of their scores, and the
Hessian is the posterior mean of their Hessians plus the posterior covariance of their scores.

The nodes follow the posterior mode, so the derivative of eta in a coefficient has a second term,
through the mode. docs/derivations.md has the algebra.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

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

#: Directions a and b, along which each group's derivatives are wanted.
Pairs = Float[Array, "2 directions coordinates"]


class Nodes:
    """A chunk's quadrature nodes, and its groups' log densities at any value of their effects."""

    def __init__(self, model: Model, x: Float[Array, "coordinates"], chunk: Chunk) -> None:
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

    def columns(self, v: Float[Array, "effects groups"]) -> Float[Array, "entries slots groups"]:
        """The derivatives of eta in the factor's entries."""
        return jnp.stack(
            [self.chunk.effects[a] * v[b][None] for a, b in zip(*self.places, strict=True)]
        )

    def eta(self, v: Float[Array, "effects groups"]) -> Float[Array, "slots groups"]:
        return moved(self._eta, self._loadings, v)

    def log_density(self, v: Float[Array, "effects groups"]) -> Float[Array, "groups"]:
        return group_values(self.model, self.x, self.chunk._replace(weights=None), self.eta(v))

    def values(self) -> Float[Array, "groups"]:
        """Each group's part of the objective, with its effects integrated out."""
        return self.integral.log_total(self.log_density)


def _outer(
    scores: Float[Array, "coordinates groups"], weights: Float[Array, "groups"] | float
) -> Float[Array, "coordinates coordinates"]:
    """The weighted sum of the outer products of scores that already include their weights."""
    least = max(1e-200, float(jnp.finfo(scores.dtype).tiny))
    return products(scores / jnp.atleast_2d(jnp.maximum(weights, least)), scores)


def _projected(
    pairs: Pairs, slopes: Float[Array, "leading ..."]
) -> Float[Array, "2 directions ..."]:
    """Derivatives along each a and b, from those in the leading coordinates."""
    flat = pairs[:, :, : len(slopes)].reshape(-1, len(slopes)) @ slopes.reshape(len(slopes), -1)
    return flat.reshape(*pairs.shape[:2], *slopes.shape[1:])


class _Sums(NamedTuple):
    """Posterior means over the nodes."""

    #: Each node's Hessian plus the outer product of its score, summed over the groups.
    hessian: Float[Array, "coordinates coordinates"]
    components: Float[Array, "2 scales groups"]
    scores: Float[Array, "coordinates groups"]
    slopes: Float[Array, "slots groups"]
    #: Each group's own part of `hessian`, between the directions a and b, if any were given.
    between: Float[Array, "directions groups"] | None = None


class _Posterior:
    """The derivatives at each node, averaged with the nodes' posterior probabilities."""

    def __init__(self, nodes: Nodes) -> None:
        over, chunk = nodes.integral, nodes.chunk
        self.nodes, self.values = nodes, nodes.values()
        self.counts = 1.0 if chunk.weights is None else chunk.weights
        at_mode = jnp.concatenate([chunk.design.x, nodes.columns(over.placement.mode)])
        #: The derivatives of each group's mode in the coefficients and the factor's entries.
        self.drift = jnp.sum(over.placement.drift[:, None] * at_mode[None], axis=2)
        # Moving the mode moves eta too, which adds a second term to each column of the design.
        taken, p = jnp.sum(self.drift[:, :, None] * over.loadings[:, None], 0), len(chunk.design.x)
        self._fixed, self._taken = barrier((chunk.design.x + taken[:p], taken[p:]))

    def _summed(self, work: Callable[[Array, Array], Any]) -> Any:
        """The sum over the nodes of `work(v, log_weight)`.

        Adding the log density at v to `log_weight` gives the log of the node's posterior
        probability.
        """
        over, work = self.nodes.integral, jax.jit(work)

        def add(number: Int[Array, ""], totals: Any) -> Any:
            v, log_weight = over.node(number)
            return jax.tree.map(jnp.add, totals, work(v, log_weight - self.values))

        shapes = jax.eval_shape(work, over.placement.mode, self.values)
        zeros = jax.tree.map(jnp.zeros_like, shapes)
        return jax.lax.fori_loop(0, over.size * over.rule.derived, add, zeros)

    def _prior_scores(self, v: Float[Array, "effects groups"]) -> Float[Array, "columns groups"]:
        """The score of the prior density of v, which changes as the nodes move."""
        return -jnp.sum(self.drift * v[:, None], axis=0)

    def of_dependent_rows(self) -> _Sums:
        """The general case, which takes all derivatives of the plain model at each node."""
        nodes = self.nodes

        def at_node(v: Float[Array, "effects groups"], log_weight: Float[Array, "groups"]) -> _Sums:
            share = jnp.exp(nodes.log_density(v) + log_weight)
            design = RowDesign(jnp.concatenate([self._fixed, nodes.columns(v) + self._taken]))
            chunk = nodes.chunk._replace(design=design, weights=(weights := share * self.counts))
            found = derivatives(nodes.model, nodes.x, chunk, nodes.eta(v))
            scores = found.scores.at[: len(design.x)].add(weights * self._prior_scores(v))
            hessian = found.totals.hessian + _outer(scores, weights)
            return _Sums(hessian, share * found.components, scores, cast(Array, found.slopes))

        return self._summed(at_node)

    def of_independent_rows(self, pairs: Pairs | None) -> _Sums:
        """The same for independent rows, several times as quickly.

        Their Hessian in eta is diagonal. It can therefore be summed over the nodes first, and
        multiplied by the covariates only once.
        """
        nodes, fixed = self.nodes, RowDesign(self._fixed)

        def at_node(v: Float[Array, "effects groups"], log_weight: Float[Array, "groups"]) -> Any:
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
            # The last coordinate is c, which independence holds at 1.
            scores.append(jnp.zeros_like(weights)[None])
            # With barriers on both sides, joining the parts is a plain copy and slows no loop.
            scores = barrier(jnp.concatenate(barrier(scores)))
            in_factor = curve * moving.x, jnp.sum(curve * moving.x[:, None] * moving.x, axis=2)
            outer = products(weights * scores, scores)
            between = None if pairs is None else weights * jnp.multiply(*_projected(pairs, scores))
            return outer, between, weights * scores, weights * slope, curve, in_factor, in_phi

        outer, between, scores, slopes, curves, (mixed, own), in_phi = self._summed(at_node)
        if in_phi:
            phi_eta, phi_factor, phi_phi = in_phi
            own = jnp.vstack(
                [jnp.hstack([own, phi_factor.swapaxes(0, 1)]), jnp.hstack([phi_factor, phi_phi])]
            )
            mixed = jnp.concatenate([mixed, phi_eta])
        # The second derivatives in each coordinate and in each row's eta.
        with_eta, p = jnp.concatenate(barrier([curves * fixed.x, mixed])), len(fixed.x)
        tall = fixed.pull_back(with_eta)
        hessian = jnp.hstack([tall, jnp.vstack([tall[p:].T, jnp.sum(own, axis=-1)])])
        if pairs is not None:
            # These are the same blocks, left unsummed over the groups. The block of the
            # coefficients is taken with b, and so is left out with a.
            once = np.ones((2, 1, pairs.shape[2]))
            once[0, :, :p] = 0
            (eta_a, eta_b), (rest_a, all_b) = (
                _projected(pairs, fixed.x),
                _projected(pairs * once, with_eta),
            )
            a, b = pairs[:, :, p : p + len(own), None]
            between += jnp.sum(eta_a * all_b + eta_b * rest_a, axis=1)
            between += jnp.sum(a[:, :, None] * b[:, None] * own, axis=(1, 2))
        components = jnp.zeros((2, 0, scores.shape[1]))
        return _Sums(outer + jnp.pad(hessian, (0, 1)), components, scores, slopes, between)


def keeps_groups_apart(model: Model) -> bool:
    """Whether `marginal_derivatives` can also give each group's derivatives along directions.

    That is so for random effects with independent rows, whose Hessian is summed over the groups
    only at the end. A Gamma's parameters are differentiated in reverse mode, which sums at once.
    """
    return model.random is not None and model.covariance.is_independent


def marginal_derivatives(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk, pairs: Pairs | None = None
) -> Derivatives:
    """All first and second derivatives of a chunk's objective, for any model.

    A model that `keeps_groups_apart` may be given `pairs`, for the result's `directional`.
    """
    if model.random is None:
        return derivatives(model, x, chunk)
    posterior = _Posterior(nodes := Nodes(model, x, chunk))
    values, counts, drift = posterior.values, posterior.counts, posterior.drift
    hessian, components, scores, slopes, between = (
        posterior.of_independent_rows(pairs)
        if model.covariance.is_independent
        else posterior.of_dependent_rows()
    )
    # The moving nodes add two more terms to the Hessian. One is the prior's curvature along their
    # path. The other arises since eta holds the product of the factor and v, and both move.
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
    if pairs is None:
        return Derivatives(totals, components, scores)
    # The same three terms for each group: the moving nodes' two, and the square of the score.
    by_a, by_b = _projected(pairs, scores)
    between -= by_a * by_b / jnp.maximum(counts, jnp.finfo(x.dtype).tiny)
    moves = [_projected(pairs, own) for own in drift]
    between -= sum(counts * along_a * along_b for along_a, along_b in moves)
    for entry, (j, k) in enumerate(zip(*nodes.places, strict=True), model.n_coefficients):
        a, b = pairs[:, :, entry, None]
        between += pulls[j] * (a * moves[k][1] + b * moves[k][0])
    return Derivatives(totals, components, scores, directional=jnp.stack([by_a, between]))


def value_and_gradient(
    model: Model, x: Float[Array, "coordinates"], chunk: Chunk
) -> tuple[Float[Array, ""], Float[Array, "coordinates"]]:
    """A chunk's objective and its gradient, for a solver that needs no Hessian."""
    if model.random is None:
        return jax.value_and_grad(lambda x: jnp.sum(group_values(model, x, chunk)))(x)
    totals = marginal_derivatives(model, x, chunk).totals
    return totals.value, totals.gradient
