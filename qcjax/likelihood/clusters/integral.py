"""The factor by which the exact likelihood differs from that of the sites, and its derivatives.

It is the mean, over the approximate posterior, of the product of each row's likelihood over its
sites: importance sampling, with that posterior as the proposal. Given the outer effects the inner
levels are independent, so each is integrated by itself. That removes their share of the variance of
the weights, which is most of it.

The derivatives are those of this finite sum. Louis's (1982) identities join its terms in each of
the two stages: the score is the weighted mean of their scores, and the Hessian is the weighted mean
of their Hessians plus the weighted covariance of their scores.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from qcjax.likelihood.clusters.elimination import Cells, Effects, Spread
from qcjax.likelihood.clusters.part import Part, Rows
from qcjax.likelihood.clusters.points import TwoStageRule, is_sampled
from qcjax.likelihood.clusters.sites import Sites
from qcjax.likelihood.clusters.stacks import sums, take
from qcjax.likelihood.derivatives import along_each, barrier

#: The log of a density of 0. Minus infinity would give NaN in differences.
_IMPOSSIBLE = -1e100
# Sampled inner points have a variance of 1 plus this over their dimension. A posterior's tail can
# be as wide as the prior's, and the weights of narrower points would have no finite variance. A
# Gamma makes the tails heavier still, so under one Gauss-Hermite nodes are spread out too.
_WIDENING = 1.5
# The outer points' seeds differ from those of the inner levels by this.
_OUTER_SEEDS = np.uint32(0x9E3779B9)


class Proposal(NamedTuple):
    """The approximate posterior. Its points move with the parameters, as it does."""

    mean: Cells
    spread: Spread


class Motion(NamedTuple):
    """The derivatives of a `Proposal`, on a new first axis of each array."""

    by_coefficients: Float[Array, "coefficients responses rows"]
    by_factor: Proposal


class Weights(NamedTuple):
    """What one pass over the points tells of each cluster."""

    #: The log of the factor.
    value: Float[Array, "clusters"]
    #: The variance of the outer points' log weights, and their effective share of the points.
    variance: Float[Array, "clusters"]
    efficiency: Float[Array, "clusters"]


class Sums(NamedTuple):
    """The factor's derivatives. `phi` stands for the parameters of the family and of Gamma."""

    by_proposal: Any
    by_phi: Float[Array, "phi"]
    #: Given a `Motion`: the scores of the levels or clusters, and the Hessian but for the term that
    #: the proposal's own second derivatives add.
    scores: Any = None
    hessian: Any = None


def total_over(count: Int[Array, ""], work: Callable[[Array], Any]) -> Any:
    """The sum of `work(number)` over the numbers below `count`."""
    work = jax.jit(work)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(work, count))
    return jax.lax.fori_loop(0, count, lambda k, sum: jax.tree.map(jnp.add, sum, work(k)), zeros)


def _gram(scores: Float[Array, "coordinates items"], weights: Float[Array, "items"]) -> Array:
    return (scores * weights) @ scores.T


class Integral:
    """The factor for each cluster of a part."""

    def __init__(
        self, rows: Rows, part: Part, sites: Sites, proposal: Proposal, rule: TwoStageRule
    ) -> None:
        self.rows, self.sites, self.proposal, self.rule = rows, sites, proposal, rule
        self.pattern, self._labels = part.pattern, part.labels
        model = rows.model
        # Under independence the last coordinate is c, which is held at 1.
        self._phi = slice(model.family_index, model.size - model.covariance.is_independent)
        self._log_total = 0.0
        self._widens = is_sampled(rule.inner.dimensions) or not model.covariance.is_independent
        if self._widens:
            total = total_over(rule.inner.count, lambda j: jnp.exp(self.inner_point(j)[1]))
            self._log_total = jnp.log(total)
        # Under `jit` the family's code is traced once for the several loops that run it.
        self.level_totals = jax.jit(self._level_totals)
        self.log_weights = jax.jit(self._log_weights)

    def inner_point(self, number: Array) -> tuple[Float[Array, "inner levels"], Array]:
        """Each level's point, and its log weight. A level's weights sum to 1."""
        points = self.rule.inner
        axes = jnp.arange(points.dimensions, dtype=jnp.uint32)[:, None]
        z, log_weight = points.point(number, axes, self._labels.level)
        if not self._widens:
            return z, log_weight
        extra = _WIDENING / max(points.dimensions, 3)
        log_weight -= extra * jnp.sum(z * z, axis=0) / 2 + self._log_total
        return z * np.sqrt(1 + extra), log_weight

    def outer_point(self, number: Array) -> tuple[Float[Array, "size stack"], Float[Array, ""]]:
        labels = self._labels
        return self.rule.outer.point(number, labels.rank, labels.cluster ^ _OUTER_SEEDS)

    def centre(self, proposal: Proposal, normal: Float[Array, "size stack"]) -> Cells:
        """The linear predictors at an outer point, with the inner effects at their mean there."""
        draw: Effects = proposal.spread.outer_draw(self.pattern, normal)
        return proposal.mean + proposal.spread.shift(self.pattern, draw)

    def _log_ratios(self, eta: Cells, phi: Float[Array, "phi"]) -> Float[Array, "rows"]:
        rows = Rows(self.rows.model, self.rows.x.at[self._phi].set(phi), self.rows.chunk)
        return rows.log_joint(eta) - jnp.sum(self.sites(eta), axis=0)

    def _log_weights(self, centre: Cells, z: Float[Array, "inner levels"]) -> Array:
        """Each level's log ratio of likelihood to sites, at its inner point `z`."""
        pattern = self.pattern
        eta = centre + self.proposal.spread.inner_shift(pattern, z)
        ratios = self._log_ratios(eta, self.rows.x[self._phi])
        usable = self.rows.in_range(eta).all(axis=0) & (ratios > _IMPOSSIBLE)
        return pattern.by_level(barrier(jnp.where(usable, ratios, _IMPOSSIBLE)))

    def _level_totals(self, centre: Cells) -> Float[Array, "levels"]:
        """The log of each inner level's integral, at the outer point with this `centre`."""

        def add(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            z, log_weight = self.inner_point(number)
            (largest, total), term = state, self.log_weights(centre, z) + log_weight
            smaller = jnp.exp(-jnp.abs(term - largest))
            total = jnp.where(term > largest, total * smaller + 1, total + smaller)
            return jnp.maximum(term, largest), total

        zeros = jnp.zeros(self.pattern.levels)
        largest, total = jax.lax.fori_loop(0, self.rule.inner.count, add, (zeros - jnp.inf, zeros))
        return largest + jnp.log(total)

    def _cluster_totals(self, of_levels: Float[Array, "... levels"]) -> Array:
        return sums(of_levels, self.pattern.level_cluster, self.pattern.clusters)

    def weights(self) -> Weights:
        def add(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            normal, log_weight = self.outer_point(number)
            term = self._cluster_totals(self.level_totals(self.centre(self.proposal, normal)))
            total, squares, first, mean, second = state
            # Moments are taken about the first point's value, so that they keep their digits.
            first, weight = jnp.where(number == 0, term, first), jnp.exp(log_weight)
            return (
                jnp.logaddexp(total, term + log_weight),
                jnp.logaddexp(squares, 2 * term + log_weight),
                first,
                mean + weight * (term - first),
                second + weight * (term - first) ** 2,
            )

        zeros = jnp.zeros(self.pattern.clusters)
        start = (zeros - jnp.inf, zeros - jnp.inf, zeros, zeros, zeros)
        total, squares, first, mean, second = jax.lax.fori_loop(
            0, self.rule.outer.count, add, start
        )
        value = jnp.where(self.rule.reweighted, total, first + mean)
        return Weights(value, second - mean**2, jnp.exp(2 * total - squares))

    def outer_shares(self, totals: Array, log_weight: Array, value: Array) -> Array:
        """Each cluster's posterior probability of the outer point that has these level `totals`."""
        excess = jnp.where(self.rule.reweighted, self._cluster_totals(totals) - value, 0)
        return jnp.exp(log_weight + excess)

    def _at_point(
        self, eta: Cells, weights: Float[Array, "rows"], changes: Any
    ) -> tuple[Cells, Float[Array, "phi"], Any, Any]:
        """The weighted rows' gradient in eta and in phi.

        Given the `changes` of eta along the other coordinates, also each row's score, and the
        weighted Hessian.
        """
        phi = self.rows.x[self._phi]

        @jax.jit
        def gradient(eta: Cells, phi: Array) -> Any:
            ratios, pull_back = jax.vjp(self._log_ratios, eta, phi)
            return pull_back(weights), ratios

        if changes is None:
            return *gradient(eta, phi)[0], None, None
        # A row's term depends on no other row, so one direction serves each response of all rows.
        axes = jnp.broadcast_to(jnp.eye(len(eta))[:, :, None], (len(eta), *eta.shape))
        (first, _), ((curvature, _), slopes) = along_each(lambda at: gradient(at, phi), eta, axes)
        curvature, slopes = barrier((curvature, slopes))
        scores = jnp.sum(changes * slopes, axis=1)
        flat = changes.reshape(len(changes), -1)
        hessian = jnp.sum(changes[:, :, None] * curvature, axis=1).reshape(flat.shape) @ flat.T
        if phi.size:
            _, ((mixed, own), more) = along_each(
                lambda at: gradient(eta, at), phi, jnp.eye(phi.size)
            )
            mixed = mixed.reshape(phi.size, -1) @ flat.T
            hessian = jnp.block([[hessian, mixed.T], [mixed, own]])
            scores = jnp.concatenate([scores, more])
        return *first, scores, hessian

    def _bend(self, normal: Array, by_eta: Cells, moves: Proposal) -> Array:
        """What the Hessian in the effects' factor gains since `centre` is not linear."""
        gradient = jax.grad(lambda own: jnp.vdot(by_eta, self.centre(own, normal)))
        pairs = map(jax.tree.leaves, (moves, along_each(gradient, self.proposal, moves)[1]))
        return jnp.asarray(
            sum(jnp.einsum("j...,k...->jk", a, b) for a, b in zip(*pairs, strict=True))
        )

    def derivatives(
        self, value: Float[Array, "clusters"], counts: Float[Array, "clusters"], motion: Any
    ) -> Sums:
        """The derivatives of the clusters' `value`, with each cluster taken `counts` times."""
        pattern, proposal, rule = self.pattern, self.proposal, self.rule

        def at_outer(number: Array) -> Sums:
            normal, log_weight = self.outer_point(number)
            centre, pull_back = jax.vjp(lambda own: self.centre(own, normal), proposal)
            totals = self.level_totals(centre)
            shares = self.outer_shares(totals, log_weight, value)
            of_levels = take(shares * counts, pattern.level_cluster)
            moves = None
            if motion is not None:
                moves = along_each(
                    lambda own: self.centre(own, normal), proposal, motion.by_factor
                )[1]

            def at_inner(number: Array) -> Sums:
                z, log_weight = self.inner_point(number)
                share = jnp.exp(self.log_weights(centre, z) + log_weight - totals)
                weights, z = pattern.by_row(share * of_levels), pattern.by_row(z)[:, None]
                # A point with no weight may be out of range, where derivatives are NaN.
                eta = centre + jnp.sum(proposal.spread.inner * z, axis=0)
                eta = jnp.where(weights > 0, eta, self.sites.centre)
                changes = None
                if moves is not None:
                    by_factor = jnp.sum(motion.by_factor.spread.inner * z, axis=1) + moves
                    changes = jnp.concatenate([motion.by_coefficients, by_factor])
                by_eta, by_phi, scores, hessian = self._at_point(*barrier((eta, weights, changes)))
                by_eta = barrier(by_eta)
                if motion is not None:
                    scores = pattern.by_level(barrier(scores))
                    scores, hessian = share * scores, hessian + _gram(scores, share * of_levels)
                return Sums((by_eta, by_eta * z), by_phi, scores, hessian)

            (by_eta, by_inner), by_phi, scores, hessian = total_over(rule.inner.count, at_inner)
            ((by_mean, by_spread),) = pull_back(by_eta)
            by_proposal = Proposal(by_mean, by_spread._replace(inner=by_spread.inner + by_inner))
            if motion is None:
                return Sums(by_proposal, by_phi)
            factor = slice(self.rows.model.n_coefficients, self.rows.model.family_index)
            hessian = hessian.at[factor, factor].add(self._bend(normal, by_eta, motion.by_factor))
            hessian -= _gram(scores, of_levels)
            scores = self._cluster_totals(scores)
            hessian += _gram(scores, shares * counts * rule.reweighted)
            return Sums(by_proposal, by_phi, shares * scores, hessian)

        found = total_over(rule.outer.count * rule.derived, at_outer)
        if motion is None:
            return found
        return found._replace(hessian=found.hessian - _gram(found.scores, counts * rule.reweighted))
