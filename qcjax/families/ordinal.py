"""Ordered categories, by a cumulative link."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.arrays import AnyArray, as_leaf, is_concrete, namespace
from qcjax.errors import InputError
from qcjax.families.base import Average, Residual, SplitFamily, Tails
from qcjax.families.links import LINKS
from qcjax.parameters import parameter


def _split(link: str, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """F(-x) and F(x)."""
    xp = namespace(x)
    # Far enough that nothing is lost, and near enough that a residual's powers stay finite.
    limit = math.log(float(np.finfo(xp.result_type(x, 0.0)).max)) / 5
    if link == "logit":
        below = 1 / (1 + (odds := xp.exp(xp.clip(x, -limit, limit))))
        return below, odds * below
    x = xp.clip(x, -math.sqrt(2 * limit), math.sqrt(2 * limit))
    return LINKS[link].mean(-x), LINKS[link].mean(x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced_split(link: str, x: Array) -> tuple[Array, Array]:
    """With the density as its derivative, each higher one is a product, and no new quotient."""
    return jax.lax.optimization_barrier(_split(link, x))


@_traced_split.defjvp
def _(link: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (x,), (below, above) = primals, _traced_split(link, *primals)
    density = below * above if link == "logit" else jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    return (below, above), (-density * tangents[0], density * tangents[0])


class Ordinal(SplitFamily):
    """Ordered categories, with P(Y <= category k) = F(cuts[k] - eta). Links: logit, probit.

    Means and residuals are those of the categories' scores.

    Args:
        cuts: rising thresholds, one fewer than the categories. A fit estimates them.
        scores: a rising whole number for each category; by default 0, 1, 2 and so on.
        levels: for a fit, the labels of the categories, from the lowest up.
    """

    #: A fit holds the first cut at 0, and gives its part to the intercept.
    first: AnyArray
    scores: tuple[int, ...] = eqx.field(static=True)
    levels: tuple[Any, ...] | None = eqx.field(static=True)
    link: str = eqx.field(static=True)
    gaps: tuple[AnyArray, ...] = parameter(bounds=(0, math.inf), vector=True)

    name: ClassVar[str] = "ordinal"
    links: ClassVar[tuple[str, ...]] = ("logit", "probit")
    support: ClassVar[str] = "the scores of its categories"
    discrete: ClassVar[bool] = True
    is_ordered: ClassVar[bool] = True

    def __init__(
        self,
        cuts: Any = (0.0,),
        scores: Sequence[int] | None = None,
        *,
        levels: Sequence[Any] | None = None,
        link: str = "logit",
    ) -> None:
        cuts = as_leaf(cuts)
        if cuts.ndim != 1 or not cuts.size or (is_concrete(cuts) and (np.diff(cuts) <= 0).any()):
            raise InputError(f"Ordinal got cuts={cuts}. Give one or more rising numbers.")
        given = np.arange(cuts.size + 1) if scores is None else np.asarray(scores)
        if given.shape != (cuts.size + 1,) or (np.diff(given) <= 0).any() or (given % 1).any():
            raise InputError(f"Ordinal got scores={scores}. Give {cuts.size + 1} rising integers.")
        self.first, self.gaps, self.link = as_leaf(cuts[0]), tuple(cuts[1:] - cuts[:-1]), link
        self.scores, self.levels = tuple(map(int, given)), None if levels is None else tuple(levels)

    @property
    def cuts(self) -> list[AnyArray]:
        return list(itertools.accumulate(self.gaps, initial=self.first))

    @property
    def typical(self) -> float:
        return float(self.scores[0])

    def contains(self, y: AnyArray) -> AnyArray:
        return sum(1 * (y == score) for score in self.scores) > 0

    def finite_support(self) -> tuple[int, ...]:
        return self.scores

    def category_labels(self) -> tuple[Any, ...] | None:
        return self.levels

    def with_categories(self, scores: Sequence[int]) -> "Ordinal":
        return Ordinal(np.arange(len(scores) - 1), scores, link=self.link)

    def linear_parameters(self) -> list[bool]:
        return [True] * len(self.gaps)

    def mean_range(self) -> tuple[AnyArray, AnyArray]:
        return float(self.scores[0]), float(self.scores[-1])

    def _sides(self, eta: AnyArray) -> list[tuple[int, AnyArray, AnyArray]]:
        """For each cut: the step in score, and the probabilities below and above it."""
        split = _split if namespace(eta, self.first, *self.gaps) is np else _traced_split
        steps = zip(self.cuts, np.diff(self.scores).tolist(), strict=True)
        return [(step, *split(self.link, eta - cut)) for cut, step in steps]

    def masses(self, eta: AnyArray) -> list[AnyArray]:
        """Each category's probability."""
        sides = [(0, 1), *(side[1:] for side in self._sides(eta)), (1, 0)]
        # F(b) - F(a), in a form that keeps its digits in either tail.
        return [b[0] * a[1] - a[0] * b[1] for a, b in itertools.pairwise(sides)]

    def mean(self, eta: AnyArray) -> AnyArray:
        return self.scores[0] + sum(step * above for step, _, above in self._sides(eta))

    def _gap(self, y: AnyArray, eta: AnyArray) -> AnyArray:
        """y less the mean."""
        xp, pairs = namespace(y, eta), zip(self.scores, self._sides(eta), strict=False)
        return sum(
            step * xp.where(y > score, below, -above) for score, (step, below, above) in pairs
        )

    def variance_at(self, eta: AnyArray) -> AnyArray:
        total = earlier = 0
        for step, below, above in self._sides(eta):
            total, earlier = (
                total + step * above * (step * below + 2 * earlier),
                earlier + step * below,
            )
        return total

    def _moment(self, eta: AnyArray, power: int) -> AnyArray:
        size, pairs = self.variance_at(eta) ** 0.5, zip(self.scores, self.masses(eta), strict=True)
        return sum(mass * (self._gap(score, eta) / size) ** power for score, mass in pairs)

    def skewness_at(self, eta: AnyArray) -> AnyArray:
        return self._moment(eta, 3)

    def kurtosis_at(self, eta: AnyArray) -> AnyArray:
        return self._moment(eta, 4)

    def variance(self, mu: AnyArray) -> AnyArray:
        return self.variance_at(self.predictor(mu))

    def skewness(self, mu: AnyArray) -> AnyArray:
        return self.skewness_at(self.predictor(mu))

    def kurtosis(self, mu: AnyArray) -> AnyArray:
        return self.kurtosis_at(self.predictor(mu))

    def predictor(self, mu: AnyArray) -> AnyArray:
        reach = 25 if self.link == "logit" else 7
        low, high = self.cuts[0] - reach, self.cuts[-1] + reach
        if namespace(mu, low, high) is np:
            # On the host, only starts and rough limits need it.
            grid = np.linspace(low, high, 20_001)
            return np.interp(mu, self.mean(grid), grid)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            over = self.mean(middle := (ends[0] + ends[1]) / 2) > mu
            return jnp.where(over, ends[0], middle), jnp.where(over, middle, ends[1])

        ends = jax.lax.stop_gradient((low + 0 * mu, high + 0 * mu))
        eta = jax.lax.stop_gradient(jax.lax.fori_loop(0, 40, halve, ends)[0])
        # One Newton step gives the last digits, and the derivatives.
        value, slope = jax.jvp(self.mean, (eta,), (jnp.ones_like(eta),))
        return eta + (mu - value) / slope

    def residual(self, y: Array, eta: Array) -> Residual:
        # Kept apart, their second derivatives stay in loops that are short enough to vectorize.
        gap, variance = jax.lax.optimization_barrier((self._gap(y, eta), self.variance_at(eta)))
        return Residual(gap * jax.lax.optimization_barrier(jax.lax.rsqrt(variance)))

    def log_kernel(self, y: Array, eta: Array) -> Array:
        def own(values: Sequence[Any]) -> Array:
            """That of y's category. Sums of products differentiate faster than choices do."""
            return sum(
                (y == score) * value for score, value in zip(self.scores, values, strict=True)
            )  # pyright: ignore

        cuts, link, lowest, highest = (
            self.cuts,
            self.transform,
            y == self.scores[0],
            y == self.scores[-1],
        )
        lower, upper = own([cuts[0] - 1, *cuts]) - eta, own([*cuts, cuts[-1] + 1]) - eta
        if self.link == "logit":
            inner = own([0, *(jnp.log(-jnp.expm1(-jnp.maximum(g, 1e-30))) for g in self.gaps), 0])
            # The sum of two softplus terms, with one logarithm.
            sides = [(~highest, -upper), (~lowest, lower)]
            a, b = (1 + used * jnp.exp(jnp.where(x < 0, x, -x)) for used, x in sides)
            return (
                inner - sum(jnp.where(used & (x >= 0), x, 0) for used, x in sides) - jnp.log(a * b)
            )
        # Turned into the lower tail, where the two probabilities keep their digits.
        turn = highest | (~lowest & (lower + upper > 0))
        far, near = (
            link.log_mean(jnp.where(turn, -a, b)) for a, b in ((upper, lower), (lower, upper))
        )
        return near + jnp.where(lowest | highest, 0, jnp.log(-jnp.expm1(far - near)))

    def tails(self, y: Array, eta: Array) -> Tails:
        size, sums = jnp.sqrt(self.variance_at(eta)), [jnp.zeros(())] * 4
        for score, mass in zip(self.scores, self.masses(eta), strict=True):
            r, below = self._gap(score, eta) / size, mass * (score <= y)
            parts = below, mass - below, below * r, below * (r * r - 1)
            sums = [total + part for total, part in zip(sums, parts, strict=True)]
        return Tails(*(total.astype(size.dtype) for total in sums))

    def started(self, y: AnyArray, mu: AnyArray, average: Average) -> Self:
        xp, shares = namespace(y), [average(1.0 * (y <= score)) for score in self.scores[:-1]]
        cuts = [self.transform.predictor(xp.clip(share, 1e-4, 1 - 1e-4)) for share in shares]
        return self.replace(
            gaps=tuple(xp.maximum(b - a, 1e-3) for a, b in itertools.pairwise(cuts))
        )
