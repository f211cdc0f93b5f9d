"""Adaptive Gauss-Hermite quadrature over each group's random effects (Liu and Pierce, 1994).

The effects are standardized to v ~ N(0, I), and the linear predictor is eta plus the sum of
loadings[b] v[b]. Each group's nodes are centred on the mode of its posterior and scaled by the
curvature there. That posterior is taken under the base densities alone, which are log-concave for
the usual links, so Newton's method finds its mode.

When the likelihood is differentiated, the nodes keep their spread but follow the mode to first
order. Moving the nodes is only a change of variable, so it leaves the integral as it is. If they
stood still, a well-determined effect would make the Hessian a small difference of large terms,
which would magnify the rule's error. docs/derivations.md has the algebra.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy import special

from qcjax.arrays import EitherArray, namespace
from qcjax.errors import InputError
from qcjax.families.base import Family

#: The most nodes for each effect, by the number of effects.
MOST_NODES = {1: 201, 2: 65, 3: 21}
_MOST_STEPS = 100
_PILOT_NODES, _PILOT_WIDTH = 5, 1.5
# Up to this many rows, the bases place a chain's nodes better than a pilot does.
_SHORT_CHAIN = 8
# A node is skipped if its squared length exceeds the mode's by this much. Its weight under the
# prior is negligible, and its terms could overflow.
_REACH = 120.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rule:
    """The Gauss-Hermite rule for one effect. Several effects take its product with itself.

    The arrays are padded to a fixed length and the count of nodes is itself an array, so one
    compiled kernel serves every rule.
    """

    points: Float[EitherArray, "nodes"]
    #: The logs of the weights, divided by the standard normal density's exp(-z^2 / 2).
    log_weights: Float[EitherArray, "nodes"]
    count: Int[EitherArray, ""]
    #: 0 if only the value is wanted, and otherwise 1.
    derived: Int[EitherArray, ""]

    @staticmethod
    @functools.cache
    def of(count: int, derived: bool = True) -> "Rule":
        """The rule with `count` nodes. Without `derived`, kernels skip their derivatives."""
        points, weights = special.roots_hermitenorm(count)
        logs = np.log(weights / weights.sum()) + points**2 / 2
        padding = (0, max(MOST_NODES[1] - count, 0))
        return Rule(
            np.pad(points, padding),
            np.pad(logs, padding),
            np.asarray(count),
            np.asarray(1 * derived),
        )

    def node(
        self, number: Int[Array, ""], effects: int
    ) -> tuple[Float[Array, "effects"], Float[Array, ""]]:
        """The point with this `number` in the product rule, and its log weight."""
        digits = number[None]
        if effects > 1:
            digits = number // self.count ** jnp.arange(effects) % self.count
        return jnp.asarray(self.points)[digits], jnp.asarray(self.log_weights)[digits].sum()

    def grid(
        self, effects: int
    ) -> tuple[Float[np.ndarray, "nodes effects"], Float[np.ndarray, "nodes"]]:
        """On the host: all points of the product rule, and their weights under the prior."""
        digits = np.indices([int(self.count)] * effects).reshape(effects, -1).T
        v = self.points[digits]
        return v, np.exp(np.sum(self.log_weights[digits] - v * v / 2, axis=1))


def check_nodes(nodes: Any, effects: int) -> None:
    if not (isinstance(nodes, int | np.integer) and 1 <= nodes <= MOST_NODES[effects]):
        raise InputError(f"nodes is {nodes!r}. Give a whole number up to {MOST_NODES[effects]}.")


def times(
    matrices: Float[Array, "effects effects ..."], vectors: Float[Array, "effects ..."]
) -> Float[Array, "effects ..."]:
    """Each group's matrix times its vector. The first axes are theirs, the last the groups'."""
    return jnp.sum(matrices * vectors[None], axis=1)


def moved(
    eta: Float[Array, "slots groups"],
    loadings: Float[Array, "effects slots groups"],
    v: Float[Array, "effects groups"],
) -> Float[Array, "slots groups"]:
    """The linear predictors at the standardized effects `v`."""
    return functools.reduce(jnp.add, (a * b[None] for a, b in zip(loadings, v, strict=True)), eta)


def _squared(
    root: Float[Array, "effects effects groups"],
) -> Float[Array, "effects effects groups"]:
    """Each group's root times its transpose."""
    return jnp.sum(root[:, None] * root[None], axis=2)


def _inverse_root(precision: Any) -> Float[Array, "effects effects groups"]:
    """For each group, the upper triangular C with C C' = inv(precision), by Gram-Schmidt.

    The matrices are at most 3 by 3, so the steps are written out and vectorized over the groups. A
    library call for each matrix would be far slower.
    """
    size, zero = len(precision), jnp.zeros_like(precision[0][0])
    columns: list[list[Array]] = []

    def product(a: list[Array], b: list[Array]) -> Any:
        return sum(a[j] * precision[j][k] * b[k] for j in range(size) for k in range(size))

    for k in range(size):
        column = [zero + (j == k) for j in range(size)]
        for other in columns:
            overlap = product(column, other)
            column = [a - overlap * b for a, b in zip(column, other, strict=True)]
        length = jax.lax.rsqrt(product(column, column))
        columns.append([a * length for a in column])
    return jnp.stack([jnp.stack(column) for column in columns], axis=1)


class Placement(NamedTuple):
    """The normal approximation to each group's posterior: v = mode + root z, for z ~ N(0, I)."""

    mode: Float[Array, "effects groups"]
    root: Float[Array, "effects effects groups"]
    #: The derivative of the mode in each slot's linear predictor.
    drift: Float[Array, "effects slots groups"]

    def at(
        self, z: Float[Array, "effects #groups"]
    ) -> tuple[Float[Array, "effects groups"], Float[Array, "groups"]]:
        """The effects v at the point `z`, and the log of their prior density times the Jacobian.

        The normal density's constant is left out, since the rule's weights leave it out too.
        """
        v = self.mode + times(self.root, z)
        volume = functools.reduce(jnp.multiply, (row[k] for k, row in enumerate(self.root)))
        return v, jnp.log(volume) - jnp.sum(v * v, axis=0) / 2


def place(
    family: Family,
    y: Float[Array, "slots groups"],
    observed: Bool[Array, "slots groups"],
    eta: Float[Array, "slots groups"],
    loadings: Float[Array, "effects slots groups"],
) -> Placement:
    """Find each group's posterior mode and curvature, by Newton steps with backtracking.

    Each group stops when it has converged, so its nodes do not depend on the others in its chunk.
    """
    family, y, eta, loadings = jax.lax.stop_gradient((family, y, eta, loadings))
    size, ones = len(loadings), jnp.ones_like(eta)

    def rows(eta: Float[Array, "slots groups"]) -> tuple[Array, Array]:
        return jax.jvp(lambda at: jnp.where(observed, family.log_kernel(y, at), 0), (eta,), (ones,))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, going, fraction, best = state
        v = best[0] + fraction[None] * best[1]
        (value, slope), (_, curve) = jax.jvp(rows, (moved(eta, loadings, v),), (ones,))
        value, slope, weight = jax.lax.optimization_barrier((value, slope, jnp.maximum(-curve, 0)))
        value = jnp.sum(value, axis=0) - jnp.sum(v * v, axis=0) / 2
        root = _inverse_root(
            [
                [jnp.sum(weight * (a * b), axis=0) + (j == k) for k, b in enumerate(loadings)]
                for j, a in enumerate(loadings)
            ]
        )
        z = times(root.swapaxes(0, 1), jnp.sum(loadings * slope[None], axis=1) - v)
        decrement = jnp.sum(z * z, axis=0)
        better = going & (value >= best[2]) & jnp.isfinite(decrement)
        best = [
            jnp.where(jnp.broadcast_to(better, new.shape), new, old)
            for new, old in zip((v, times(root, z), value, root), best, strict=True)
        ]
        fraction = jnp.where(better, jnp.minimum(4 * fraction, 1), fraction / 4)
        going &= ~(better & (decrement < 1e-3)) & (fraction > 1e-9)
        return count + 1, going, fraction, best

    v = jnp.zeros_like(loadings[:, 0])
    root = jnp.eye(size, dtype=eta.dtype)[..., None] + v[None]
    start = (jnp.asarray(0), v[0] == 0, v[0] + 1, [v, v, v[0] - jnp.inf, root])
    *_, (v, onward, _, root) = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & state[1].any(), step, start
    )
    # The last step is small, unless the search was stopped at an edge of the link's range.
    small = jnp.sum(onward * onward, axis=0, keepdims=True) < 1e-3
    mode = v + jnp.where(small, onward, 0)
    weight = jnp.maximum(-jax.jvp(rows, (moved(eta, loadings, mode),), (ones,))[1][1], 0)
    drift = times(_squared(root)[:, :, None], -loadings * jnp.nan_to_num(weight, posinf=0)[None])
    return Placement(mode, root, drift)


def in_range(family: Family, eta: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Where the link gives a mean that the family can have."""
    if family.is_per_response:
        members = family.per_response()
        return jnp.stack([in_range(member, row) for member, row in zip(members, eta, strict=True)])
    family = family.without_excess_zeros()
    lowest, highest = family.mean_range()
    endless = np.ndim(highest) == 0 and not isinstance(highest, jax.Array) and highest == np.inf
    least, most = family.transform.mean_range
    if family.transform.takes_any_predictor and least >= 0 and (endless or most <= 1):
        return namespace(eta).ones(eta.shape, bool)
    mu = family.mean(eta)
    return (mu > lowest) & (mu < highest)


class Integral(NamedTuple):
    """The quadrature nodes of some groups, placed for their posteriors."""

    family: Family
    mask: Bool[Array, "slots groups"]
    eta: Float[Array, "slots groups"]
    loadings: Float[Array, "effects slots groups"]
    placement: Placement
    rule: Rule

    @property
    def size(self) -> Any:
        return self.rule.count ** len(self.loadings)

    def usable(
        self, z: Float[Array, "effects #groups"]
    ) -> tuple[Float[Array, "effects groups"], Float[Array, "groups"]]:
        """`Placement.at`, except that a v at which the density cannot be evaluated gets no weight.

        The mode then takes its place, so that no NaN reaches the derivatives.
        """
        (v, log_weight), mode = self.placement.at(z), self.placement.mode
        inside = in_range(self.family, moved(self.eta, self.loadings, v)) | ~self.mask
        fine = inside.all(axis=0) & (jnp.sum(v * v - mode * mode, axis=0) < _REACH)
        return jnp.where(fine[None], v, mode), jnp.where(fine, log_weight, -jnp.inf)

    def node(
        self, number: Int[Array, ""]
    ) -> tuple[Float[Array, "effects groups"], Float[Array, "groups"]]:
        """Each group's effects at the node with this `number`, and the node's log weight."""
        z, log_weight = self.rule.node(number, len(self.loadings))
        v, log_prior = self.usable(z[:, None].astype(self.eta.dtype))
        return v, log_prior + log_weight.astype(v.dtype)

    def log_total(
        self, log_density: Callable[[Float[Array, "effects groups"]], Float[Array, "groups"]]
    ) -> Float[Array, "groups"]:
        """The log of the mean of exp(`log_density`) over the prior of v, by a running log-sum-exp.

        It has reverse derivatives only if the rule's count is a Python number.
        """

        def add(number: Int[Array, ""], state: tuple[Array, Array]) -> tuple[Array, Array]:
            v, log_weight = self.node(number)
            term = log_density(v) + log_weight
            peak = jax.lax.stop_gradient(jnp.maximum(state[0], term))
            return peak, state[1] * jnp.exp(state[0] - peak) + jnp.exp(term - peak)

        zeros = jnp.zeros_like(self.eta[0])
        peak, total = jax.lax.fori_loop(
            0, self.size, add, (zeros + jnp.finfo(zeros.dtype).min, zeros)
        )
        return peak + jnp.log(total)

    def moments(
        self, log_density: Callable[[Float[Array, "effects groups"]], Float[Array, "groups"]]
    ) -> tuple[Float[Array, "effects groups"], Float[Array, "effects effects groups"]]:
        """The posterior mean of v, (effects, groups), and its covariance."""
        mode = self.placement.mode

        def add(number: Int[Array, ""], state: tuple[Array, Array]) -> tuple[Array, Array]:
            v, log_weight = self.node(number)
            term, gap = (
                log_density(v) + log_weight,
                jnp.concatenate([jnp.ones_like(v[:1]), v - mode]),
            )
            peak = jnp.maximum(state[0], term)
            kept, new = (jnp.exp(part - peak)[None, None] for part in (state[0], term))
            return peak, kept * state[1] + new * gap[:, None] * gap[None]

        sums = jnp.zeros((len(mode) + 1, len(mode) + 1, mode.shape[1]), mode.dtype)
        _, sums = jax.lax.fori_loop(
            0, self.size, add, (sums[0, 0] + jnp.finfo(mode.dtype).min, sums)
        )
        sums = sums / sums[:1, :1]
        return mode + sums[0, 1:], sums[1:, 1:] - sums[:1, 1:] * sums[1:, :1]


def _piloted(
    over: Integral,
    log_density: Callable[[Float[Array, "effects groups"]], Float[Array, "groups"]],
    wanted: Any,
) -> Placement:
    """A better placement, from the posterior moments that a pilot rule of a few wide nodes finds.

    The nodes move to the pilot's mean, and halfway to its covariance.
    """
    placement = over.placement._replace(root=_PILOT_WIDTH * over.placement.root)
    pilot = over._replace(
        placement=placement,
        rule=dataclasses.replace(Rule.of(_PILOT_NODES), count=_PILOT_NODES * wanted),
    )
    mean, covariance = jax.lax.stop_gradient(pilot.moments(log_density))
    # So few nodes give a noisy spread, and too narrow a rule does more harm than too wide a one.
    # Reversing the order of the effects makes the factor come out upper triangular.
    covariance = (covariance + _squared(over.placement.root))[::-1, ::-1] / 2
    root = times(covariance[:, :, None], _inverse_root(covariance))[::-1, ::-1]
    narrowing = jnp.trace(root) / jnp.trace(over.placement.root)
    root = root / jnp.minimum(narrowing, 1)[None, None]
    found = jnp.isfinite(root).all(axis=(0, 1)) & (over.mask.sum(axis=0) > _SHORT_CHAIN)
    mean, root = (
        jnp.where(jnp.broadcast_to(found, new.shape), new, old)
        for new, old in zip((mean, root), over.placement, strict=False)
    )
    return Placement(mean, root, placement.drift)


def integral(
    family: Family,
    y: Float[Array, "slots groups"],
    observed: Bool[Array, "slots groups"],
    eta: Float[Array, "slots groups"],
    loadings: Float[Array, "effects slots groups"],
    rule: Rule,
    log_density: Callable[[Float[Array, "effects groups"]], Float[Array, "groups"]] | None = None,
    wanted: Any = True,
) -> Integral:
    """Place the nodes for some groups.

    Along a long Markov chain the posterior can be far wider than the base densities suggest. For
    such a model, give the whole `log_density` at v, and a pilot rule adjusts the nodes. If the
    traced flag `wanted` is false, the pilot has no nodes and costs nothing.
    """
    over = Integral(
        family, observed, eta, loadings, place(family, y, observed, eta, loadings), rule
    )
    found = over.placement
    if log_density is not None and len(y) > _SHORT_CHAIN:
        found = _piloted(over, log_density, wanted)
    # `change` is 0, but has the derivative of eta. Adding it gives the mode its derivative.
    at_mode = moved(eta, loadings, found.mode)
    change = jnp.where(observed, at_mode - jax.lax.stop_gradient(at_mode), 0)
    mode = found.mode + jnp.sum(found.drift * change[None], axis=1)
    return over._replace(placement=found._replace(mode=mode))


def loadings_of(
    factor: Float[Array, "effects effects"], z: Float[Array, "effects slots groups"]
) -> Float[Array, "effects slots groups"]:
    """How each standardized effect moves eta, from the effects' covariates and Cholesky factor."""
    return jnp.sum(factor[:, :, None, None] * z[:, None], axis=0)
