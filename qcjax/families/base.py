"""The interface of a base distribution, which plays the part of a GLM's family.

Throughout, `eta` is the linear predictor and `mu` is the mean of the base distribution. Methods
work elementwise: their arguments broadcast against each other and the family's parameters.
"""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from qcjax.arrays import EitherArray, namespace, strips
from qcjax.errors import InputError, unknown
from qcjax.families.links import LINKS, Link
from qcjax.families.moments import Residual, Tails
from qcjax.families.own_links import adapted
from qcjax.parameters import Parametric

if TYPE_CHECKING:
    from qcjax.families.dispersion import Dispersed
    from qcjax.families.two_predictors import TwoPredictors

#: A function that averages an array over the rows of the data, leaving out any padding.
Average = Callable[[Float[EitherArray, "..."]], Float[EitherArray, ""]]


class Family(Parametric):
    """A base distribution for the responses, with a link from its mean to the linear predictor.

    To add a family, write a subclass that sets `link` and defines `log_prob` and `variance`, using
    `jax.numpy`. Fields made with `qc.parameter` are estimated, and no derivative is needed. Add
    `skewness` and `kurtosis` to get the model's means and implied correlations, and `tails` as well
    to get quantiles and draws.

    Methods work elementwise. Their arrays may have any shapes that broadcast against each other and
    against the family's parameters, and the result has the broadcast shape.

    Attributes:
        link: the name of the link: `"identity"`, `"log"`, `"inverse"`, `"logit"`, `"probit"` or
            `"cloglog"`; or a `Link` of your own.
        discrete: set it to true if the responses are whole numbers.
        typical: a response inside the support, which takes the place of padding. The default is 1.
        support: the support in words, for error messages.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> class Logistic(qc.Family):
        ...     scale: float = qc.parameter("positive", default=1.0)
        ...     link: str = "identity"
        ...
        ...     def log_prob(self, y, eta):
        ...         return jax.scipy.stats.logistic.logpdf(y, eta, self.scale)
        ...
        ...     def variance(self, mu):
        ...         return (jnp.pi * self.scale) ** 2 / 3
        >>> round(float(Logistic(scale=2.0).log_prob(1.0, 1.0)), 3)
        -2.079
        >>> qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", Logistic()).converged
        True
    """

    link: eqx.AbstractVar[str | Link]

    #: The name by which `fit` and its summary know the family.
    name: ClassVar[str] = ""
    #: The links that it accepts by name.
    links: ClassVar[tuple[str, ...]] = tuple(LINKS)
    #: Whether it accepts a user's `Link` as well.
    takes_own_link: ClassVar[bool] = True
    _always_static: ClassVar[tuple[str, ...]] = ("link",)
    support: ClassVar[str] = "the family's support"
    typical: ClassVar[float] = 1.0
    discrete: ClassVar[bool] = False
    #: Whether a continuous family also has a point mass at 0.
    has_atom: ClassVar[bool] = False
    #: Whether the family's parameters affect the maximum likelihood estimates of the regression
    #: coefficients. They do not if they only multiply every row's score by one factor.
    parameters_move_slopes: ClassVar[bool] = True
    #: Whether a response is a single yes or no, which leaves no room for overdispersion.
    is_binary: ClassVar[bool] = False
    #: Whether the responses are ordered categories, with cuts in place of an intercept.
    is_ordered: ClassVar[bool] = False
    #: Whether the density is normal, with the SD as its one parameter.
    is_normal: ClassVar[bool] = False
    #: Whether it holds a different family for each response.
    is_per_response: ClassVar[bool] = False
    #: Whether a table can give each response its own number of trials.
    takes_trials: ClassVar[bool] = False
    #: Whether it mixes a point mass at 0 into another family.
    has_excess_zeros: ClassVar[bool] = False
    #: The name of a like family with a free dispersion, if this one's variance is fixed.
    with_free_dispersion: ClassVar[str | None] = None
    #: What its one positive parameter means, as a clause for the summary of a dispersion formula.
    spread_meaning: ClassVar[str] = ""

    def __check_init__(self) -> None:
        if isinstance(self.link, Link):
            if not self.takes_own_link:
                raise InputError(
                    f"{type(self).__name__} cannot take a link of your own, such as {self.link}. "
                    f"Give {' or '.join(map(repr, self.links))}."
                )
            adapted(self.link)
        elif isinstance(self.link, type):
            raise InputError(f"link needs an instance: write {self.link.__name__}().")
        elif callable(self.link):
            raise InputError(
                "link cannot be a bare function. Write a subclass of qc.Link with the methods "
                "mean(eta) and predictor(mu), and give an instance of it."
            )
        elif self.link not in self.links:
            raise unknown(f"link for {type(self).__name__}", self.link, self.links)

    @abc.abstractmethod
    def log_prob(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        """The log density of the base distribution, or its log probability if it is discrete.

        Args:
            y: the responses.
            eta: the linear predictors. `self.mean(eta)` gives the means.

        Returns:
            A value for each response, with all normalizing constants included.
        """

    @abc.abstractmethod
    def variance(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        """The variance of the base distribution. It must agree with `log_prob`.

        Args:
            mu: the means of the base distribution.

        Returns:
            A variance for each mean, or one number if it is the same for all.
        """

    def skewness(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        """The third standardized moment of the base distribution.

        Args:
            mu: the means of the base distribution.

        Returns:
            E[r^3] for each mean, where r is the standardized residual.
        """
        raise NotImplementedError(f"Give {type(self).__name__} a method skewness(mu).")

    def kurtosis(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        """The fourth standardized moment of the base distribution, which is 3 for a Gaussian.

        Args:
            mu: the means of the base distribution.

        Returns:
            E[r^4] for each mean, where r is the standardized residual.
        """
        raise NotImplementedError(f"Give {type(self).__name__} a method kurtosis(mu).")

    def variance_at(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        """`variance` at the linear predictors `eta`. Override it if `eta` is the easier start."""
        return self.variance(self.mean(eta))

    def skewness_at(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        """`skewness` at the linear predictors `eta`. Override it if `eta` is the easier start."""
        return self.skewness(self.mean(eta))

    def kurtosis_at(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        """`kurtosis` at the linear predictors `eta`. Override it if `eta` is the easier start."""
        return self.kurtosis(self.mean(eta))

    def tails(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Tails:
        """The tail probabilities and partial moments, from which quantiles and draws are made.

        Args:
            y: points inside the support and below its upper end.
            eta: the linear predictors.

        Returns:
            A named tuple `qc.Tails(lower, upper, first, second)`. It holds
            P(Y <= y), P(Y > y), E[r; Y <= y] and E[r^2 - 1; Y <= y], where r is the standardized
            residual and E[x; A] is the mean of x times the indicator of A.
        """
        raise NotImplementedError(f"Give {type(self).__name__} a method tails(y, eta).")

    def tail_probabilities(
        self, y: Float[Array, "..."], eta: Float[Array, "..."]
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The first two parts of `tails`. Override it if they are much cheaper on their own."""
        return self.tails(y, eta)[:2]

    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        """The mean of the base distribution. The dependence shifts a response's mean from it.

        Args:
            eta: the linear predictors.

        Returns:
            The means, on the scale of the response: for a binomial, as counts.
        """
        return self.transform.mean(eta)

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        """The inverse of `mean`.

        Args:
            mu: the means of the base distribution.

        Returns:
            The linear predictors that give those means.
        """
        return self.transform.predictor(mu)

    def contains(self, y: Float[EitherArray, "..."]) -> Bool[EitherArray, "..."]:
        """Whether responses lie in the support. A fit refuses a table with one that does not.

        Args:
            y: the responses.

        Returns:
            A boolean for each. By default it is true for every finite number.
        """
        return namespace(y).isfinite(y)

    @property
    def transform(self) -> Link:
        """The link as an object, with its functions, its range and what else a fit asks of it."""
        return LINKS[self.link] if isinstance(self.link, str) else adapted(self.link)

    def mean_range(self) -> tuple[Float[EitherArray, "..."], Float[EitherArray, "..."]]:
        """The ends of the open interval in which the base distribution's mean can lie."""
        return self.transform.mean_range

    def support_range(self) -> tuple[Float[EitherArray, "..."], Float[EitherArray, "..."]]:
        """The ends of the support."""
        return self.mean_range()

    def finite_support(self) -> tuple[int, ...] | None:
        """The possible responses in rising order, if all rows share a finite set; else None."""
        return None

    def per_response(self) -> tuple["Family", ...]:
        """The family of each response: this one alone, unless it holds several."""
        return (self,)

    def with_per_response(self, families: Sequence["Family"]) -> "Family":
        """The inverse of `per_response`: a family made of these, one for each response."""
        return families[0]

    def support_remedy(self, value: float) -> str:
        """Advice, as a sentence with no full stop, about a response outside the support."""
        return "Correct the value, make it missing, or choose another family"

    def default_trials(self) -> Float[EitherArray, "..."] | None:
        """The number of trials to use if the table gives none; None if the family takes none."""
        return None

    def category_labels(self) -> tuple[Any, ...] | None:
        """The labels of ordered categories from the lowest up, if the user has listed them."""
        return None

    def with_categories(self, scores: Sequence[int]) -> "Family":
        """For ordered categories, a family with these scores and with cuts yet to be estimated."""
        return self

    def second_predictors(self) -> tuple["TwoPredictors", ...]:
        """The holder of each linear predictor besides the mean's, in the order of the parameters.

        Their coefficients are the family's first parameters.
        """
        return ()

    def second_formulas(self) -> dict[str, str]:
        """The terms of each second predictor, by its name, such as `zero`."""
        return {own.prefix: own.formula for own in self.second_predictors()}

    def dispersion_predictor(self) -> "Dispersed | None":
        """The second predictor that gives the log of the spread, if there is one."""
        return None

    def with_second_terms(self, counts: Sequence[int]) -> Self:
        """A copy whose second predictors have these numbers of coefficients, yet to be started."""
        return self

    def innermost(self) -> "Family":
        """The family as the user named it, before `zero` or `dispersion` was applied."""
        return self

    def without_excess_zeros(self) -> "Family":
        """The family of the responses that are not excess zeros."""
        return self

    def excess_probability(self) -> Float[EitherArray, "..."]:
        """The probability of an excess zero."""
        return 0.0

    def linear_parameters(self) -> list[bool]:
        """Which parameters act like coefficients, as cuts and a second predictor's do.

        Unlike a dispersion, these help to set the mean, and so move with the coefficients.
        """
        return [False] * len(self.domains())

    def has_normal_posterior(self) -> bool:
        """Whether normal random effects stay normal given the responses, as in a linear model."""
        return False

    def residual(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Residual:
        """The standardized residual, (y - mean) / standard deviation."""
        return Residual((y - self.mean(eta)) / jnp.sqrt(self.variance_at(eta)))

    def log_kernel(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        """`log_prob` minus `log_constant`: the part that a fit evaluates at every step."""
        return self.log_prob(y, eta)

    def log_constant(self, y: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        """The part of `log_prob` that depends on neither `eta` nor a parameter."""
        return namespace(y).zeros_like(y)

    def stand_in(
        self, keep: Bool[Array, "..."], y: Float[Array, "..."], eta: Float[Array, "..."]
    ) -> tuple[Self, Float[Array, "..."], Float[Array, "..."]]:
        """The family, `y` and `eta`, with harmless values in the places where `keep` is false.

        Masking the result would not be enough, since a NaN in padding still spoils gradients.
        """
        harmless = self.transform.harmless
        return self, jnp.where(keep, y, self.typical), jnp.where(keep, eta, harmless)

    def started(
        self, y: Float[EitherArray, "..."], mu: Float[EitherArray, "..."], average: Average
    ) -> Self:
        """A copy with starting values for its parameters, given the responses and rough means."""
        return self

    def with_trials(self, trials: Float[EitherArray, "..."]) -> Self:
        """A copy with a number of trials for each response, if the family has trials."""
        return self

    def with_covariates(self, covariates: Sequence[Float[EitherArray, "terms ..."] | None]) -> Self:
        """A copy that holds its second predictors' covariates: one stack for each response."""
        return self

    def in_slot(self, slot: int | Int[EitherArray, "..."], work: Callable[["Family"], Any]) -> Any:
        """Call `work` on the family of one slot, that is, of one position within the groups.

        Any array that the family holds must have the slots on its first axis.
        """
        return work(jax.tree.map(lambda leaf: leaf[slot] if np.ndim(leaf) else leaf, self))

    def among(self, slots: Sequence[int]) -> Self:
        """The family restricted to these slots, in the order given."""
        return self.in_slot(np.array(slots), lambda family: family)


def response_strips(family: Family, rows: int) -> list[slice]:
    """Slices by which to go through the rows, short enough to stay in the processor's cache.

    A family that holds a value for each row, such as its trials, must take all rows at once.
    """
    return [slice(None)] if any(map(np.ndim, jax.tree.leaves(family))) else strips(rows)
