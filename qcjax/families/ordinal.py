"""Ordered categories, by the cumulative link model of McCullagh (1980).

F is the logistic or the normal distribution function. A response lies above a cut with the
probability F(eta - cut).
"""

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
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, as_leaf, is_concrete, namespace
from qcjax.errors import InputError
from qcjax.families.base import Average
from qcjax.families.links import LINKS
from qcjax.families.moments import Residual, Tails
from qcjax.families.shared import SplitFamily
from qcjax.parameters import parameter


def _below_and_above(
    link: str, x: Float[EitherArray, "..."]
) -> tuple[Float[EitherArray, "..."], Float[EitherArray, "..."]]:
    """F(-x) and F(x): for x = eta - cut, the probabilities below and above the cut."""
    xp = namespace(x)
    # Clipping x keeps each probability above about the fifth root of the smallest float. That is
    # too small to matter to a mean, and large enough that a residual's powers stay finite.
    limit = math.log(float(np.finfo(xp.result_type(x, 0.0)).max)) / 5
    if link == "logit":
        below = 1 / (1 + (odds := xp.exp(xp.clip(x, -limit, limit))))
        return below, odds * below
    x = xp.clip(x, -math.sqrt(2 * limit), math.sqrt(2 * limit))
    return LINKS[link].mean(-x), LINKS[link].mean(x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced_below_and_above(
    link: str, x: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """`_below_and_above` for JAX, with the density of F as its derivative.

    Higher derivatives are then products of values already computed, and need no new division.
    """
    return jax.lax.optimization_barrier(_below_and_above(link, x))


@_traced_below_and_above.defjvp
def _(
    link: str, primals: tuple[Float[Array, "..."]], tangents: tuple[Float[Array, "..."]]
) -> tuple[Any, Any]:
    (x,), (below, above) = primals, _traced_below_and_above(link, *primals)
    density = below * above if link == "logit" else jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    return (below, above), (-density * tangents[0], density * tangents[0])


class Ordinal(SplitFamily):
    """Ordered categories, with P(Y <= category k) = F(cuts[k] - eta).

    With the logit link F is the logistic distribution function, which gives the proportional odds
    model; with the probit link it is the normal one. A larger `eta` favours the higher categories,
    and the cuts take the place of an intercept.

    Each category has a numeric score. Responses are given as scores, and the mean, the variance and
    the residuals are those of the scores. Its name in `fit` is `"ordinal"`, and there the
    categories and their scores are read from the table.

    Args:
        cuts: rising thresholds, one fewer than the categories. A fit estimates them.
        scores: a rising whole number for each category; by default 0, 1, 2 and so on.
        levels: for a fit to a table, the labels of the categories, from the lowest up.
        link: `"logit"` (the default) or `"probit"`.

    Examples:
        >>> import qcjax as qc
        >>> family = qc.Ordinal(cuts=[-1.0, 1.0])
        >>> [round(float(p), 3) for p in family.masses(0.0)]
        [0.269, 0.462, 0.269]
        >>> round(float(family.mean(0.0)), 3), round(float(family.variance_at(0.0)), 3)
        (1.0, 0.538)
    """

    #: The lowest cut. A fit holds it at 0 and estimates an intercept in its place.
    first: Float[EitherArray, ""]
    scores: tuple[int, ...] = eqx.field(static=True)
    levels: tuple[Any, ...] | None = eqx.field(static=True)
    link: str = eqx.field(static=True)
    #: The distances between successive cuts. Bounding these at 0 keeps the cuts in order.
    gaps: tuple[Float[EitherArray, ""], ...] = parameter(bounds=(0, math.inf), vector=True)

    name: ClassVar[str] = "ordinal"
    links: ClassVar[tuple[str, ...]] = ("logit", "probit")
    takes_own_link: ClassVar[bool] = False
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
        self.first = as_leaf(cuts[0])
        self.gaps = tuple(cuts[1:] - cuts[:-1])
        self.link = link
        self.scores = tuple(map(int, given))
        self.levels = None if levels is None else tuple(levels)

    @property
    def cuts(self) -> list[Float[EitherArray, ""]]:
        """The thresholds between the categories, from the lowest up."""
        return list(itertools.accumulate(self.gaps, initial=self.first))

    @property
    def typical(self) -> float:
        return float(self.scores[0])

    def contains(self, y: Float[EitherArray, "..."]) -> Bool[EitherArray, "..."]:
        return sum(1 * (y == score) for score in self.scores) > 0

    def finite_support(self) -> tuple[int, ...]:
        return self.scores

    def category_labels(self) -> tuple[Any, ...] | None:
        return self.levels

    def with_categories(self, scores: Sequence[int]) -> "Ordinal":
        return Ordinal(np.arange(len(scores) - 1), scores, link=self.link)

    def linear_parameters(self) -> list[bool]:
        return [True] * len(self.gaps)

    def mean_range(self) -> tuple[Float[EitherArray, "..."], Float[EitherArray, "..."]]:
        return float(self.scores[0]), float(self.scores[-1])

    def _at_cuts(
        self, eta: Float[EitherArray, "..."]
    ) -> list[tuple[int, Float[EitherArray, "..."], Float[EitherArray, "..."]]]:
        """For each cut: the step in score, and the probabilities below and above it."""
        split = (
            _below_and_above
            if namespace(eta, self.first, *self.gaps) is np
            else _traced_below_and_above
        )
        steps = zip(self.cuts, np.diff(self.scores).tolist(), strict=True)
        return [(step, *split(self.link, eta - cut)) for cut, step in steps]

    def masses(self, eta: Float[EitherArray, "..."]) -> list[Float[EitherArray, "..."]]:
        """The probability of each category.

        Args:
            eta: the linear predictors.

        Returns:
            A list with an array for each category, from the lowest up, each shaped like `eta`.
        """
        sides = [(0, 1), *(side[1:] for side in self._at_cuts(eta)), (1, 0)]
        # F(b) - F(a), in a form that keeps its digits in either tail.
        return [b[0] * a[1] - a[0] * b[1] for a, b in itertools.pairwise(sides)]

    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self.scores[0] + sum(step * above for step, _, above in self._at_cuts(eta))

    def _deviation(
        self, y: Float[EitherArray, "..."], eta: Float[EitherArray, "..."]
    ) -> Float[EitherArray, "..."]:
        """y minus the mean, summed cut by cut to keep its digits when the two are close."""
        xp, pairs = namespace(y, eta), zip(self.scores, self._at_cuts(eta), strict=False)
        return sum(
            step * xp.where(y > score, below, -above) for score, (step, below, above) in pairs
        )

    def variance_at(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        # The score is a sum of steps times the indicators of lying above each cut. For cuts j <= k
        # those have the covariance P(below j) P(above k), so every term is positive.
        total = earlier = 0
        for step, below, above in self._at_cuts(eta):
            total = total + step * above * (step * below + 2 * earlier)
            earlier = earlier + step * below
        return total

    def _moment(self, eta: Float[EitherArray, "..."], power: int) -> Float[EitherArray, "..."]:
        """A moment of the standardized residual, by summing over the categories."""
        sd = self.variance_at(eta) ** 0.5
        pairs = zip(self.scores, self.masses(eta), strict=True)
        return sum(mass * (self._deviation(score, eta) / sd) ** power for score, mass in pairs)

    def skewness_at(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self._moment(eta, 3)

    def kurtosis_at(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self._moment(eta, 4)

    def variance(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self.variance_at(self.predictor(mu))

    def skewness(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self.skewness_at(self.predictor(mu))

    def kurtosis(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self.kurtosis_at(self.predictor(mu))

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        # The mean has no inverse in closed form. This far beyond the outer cuts it is within about
        # 1e-11 of its limits, so these values bracket the root.
        reach = 25 if self.link == "logit" else 7
        low, high = self.cuts[0] - reach, self.cuts[-1] + reach
        if namespace(mu, low, high) is np:
            # NumPy's callers want only starting values and rough limits, so interpolation will do.
            grid = np.linspace(low, high, 20_001)
            return np.interp(mu, self.mean(grid), grid)

        def bisect(
            _: Float[Array, "..."], ends: tuple[Float[Array, "..."], Float[Array, "..."]]
        ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
            over = self.mean(middle := (ends[0] + ends[1]) / 2) > mu
            return jnp.where(over, ends[0], middle), jnp.where(over, middle, ends[1])

        ends = jax.lax.stop_gradient((low + 0 * mu, high + 0 * mu))
        eta = jax.lax.stop_gradient(jax.lax.fori_loop(0, 40, bisect, ends)[0])
        # Bisection has no useful derivative. A Newton step supplies it, and the last digits.
        value, slope = jax.jvp(self.mean, (eta,), (jnp.ones_like(eta),))
        return eta + (mu - value) / slope

    def residual(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Residual:
        # The barriers stop XLA from fusing the second derivatives of these parts into one loop,
        # which would be too long to vectorize.
        gap, variance = jax.lax.optimization_barrier(
            (self._deviation(y, eta), self.variance_at(eta))
        )
        return Residual(gap * jax.lax.optimization_barrier(jax.lax.rsqrt(variance)))

    def log_kernel(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        def of_category(values: Sequence[Any]) -> Float[Array, "..."]:
            """The value for y's category, as a sum, which differentiates faster than `where`."""
            return sum(
                (y == score) * value for score, value in zip(self.scores, values, strict=True)
            )  # pyright: ignore

        cuts, link = self.cuts, self.transform
        lowest, highest = y == self.scores[0], y == self.scores[-1]
        # The probability is F(upper) - F(lower). The two end categories lack one of their cuts, and
        # get a finite placeholder that is masked out below.
        lower, upper = (
            of_category([cuts[0] - 1, *cuts]) - eta,
            of_category([*cuts, cuts[-1] + 1]) - eta,
        )
        if self.link == "logit":
            # For the logistic, that difference is F(upper) F(-lower) (1 - exp(lower - upper)).
            inner = of_category(
                [0, *(jnp.log(-jnp.expm1(-jnp.maximum(g, 1e-30))) for g in self.gaps), 0]
            )
            # The logs of the first two factors are softplus terms, which share one logarithm.
            sides = [(~highest, -upper), (~lowest, lower)]
            a, b = (1 + used * jnp.exp(jnp.where(x < 0, x, -x)) for used, x in sides)
            return (
                inner - sum(jnp.where(used & (x >= 0), x, 0) for used, x in sides) - jnp.log(a * b)
            )
        # By symmetry, reflect the interval into the lower tail, where F keeps its digits.
        reflect = highest | (~lowest & (lower + upper > 0))
        far, near = (
            link.log_mean(jnp.where(reflect, -a, b)) for a, b in ((upper, lower), (lower, upper))
        )
        return near + jnp.where(lowest | highest, 0, jnp.log(-jnp.expm1(far - near)))

    def tails(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Tails:
        size = jnp.sqrt(self.variance_at(eta))
        sums = [jnp.zeros(())] * 4
        for score, mass in zip(self.scores, self.masses(eta), strict=True):
            r, below = self._deviation(score, eta) / size, mass * (score <= y)
            parts = below, mass - below, below * r, below * (r * r - 1)
            sums = [total + part for total, part in zip(sums, parts, strict=True)]
        return Tails(*(total.astype(size.dtype) for total in sums))

    def tail_probabilities(
        self, y: Float[Array, "..."], eta: Float[Array, "..."]
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        passed = (
            gap * (y >= score) for gap, score in zip(self.gaps, self.scores[1:], strict=False)
        )
        x = sum(passed, self.first) - eta + 0 * y
        return jnp.exp(self.transform.log_mean(x)), jnp.exp(self.transform.log_mean(-x))

    def started(
        self, y: Float[EitherArray, "..."], mu: Float[EitherArray, "..."], average: Average
    ) -> Self:
        # Start from the cuts of a model with no covariates.
        xp = namespace(y)
        shares = [average(1.0 * (y <= score)) for score in self.scores[:-1]]
        cuts = [self.transform.predictor(xp.clip(share, 1e-4, 1 - 1e-4)) for share in shares]
        return self.replace(
            gaps=tuple(xp.maximum(b - a, 1e-3) for a, b in itertools.pairwise(cuts))
        )
