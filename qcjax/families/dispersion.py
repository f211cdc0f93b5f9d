"""A regression for a family's spread, on the log scale, as with glmmTMB's `dispformula`."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.arrays import EitherArray, namespace
from qcjax.errors import InputError, listing
from qcjax.families.base import Average, Family
from qcjax.families.wrapping import Wrapping
from qcjax.parameters import Declared, Reciprocal

#: On the log scale, the likelihood is too flat near the Poisson limit for a search to start there.
#: So a negative binomial starts with an r of at most this many times its mean.
HIGHEST_START = 10


def _positive_places(family: Family) -> list[int]:
    """Where the family declares parameters that could be its spread."""
    kinds = (item.domain.kind for item in ([] if family.is_ordered else family.declared()))
    return [k for k, kind in enumerate(kinds) if kind in ("positive", "reciprocal")]


def _with_spread(family: Family, value: Any) -> Family:
    values = [item.value for item in family.declared()]
    values[_positive_places(family)[0]] = value
    return family.with_values(values)


def _log_spread(family: Family) -> Float[EitherArray, "..."]:
    value = family.plain().declared()[_positive_places(family)[0]].value
    return namespace(value).log(value)


def _of_inner(method: str) -> Callable[..., Any]:
    """A method that is answered by the base family, with each row's own spread."""
    return lambda self, *arguments: getattr(self.inner, method)(*arguments)


def _of_base(attribute: str) -> Any:
    return property(lambda self: getattr(self.base, attribute))


class Dispersed(Wrapping):
    """The family `base`, with the log of its one positive parameter as a linear predictor.

    `base` holds None in that parameter's place, so that no constant value can be used by mistake.
    """

    prefix: ClassVar[str] = "dispersion"

    @property
    def spread(self) -> Declared:
        """The parameter whose log is the linear predictor."""
        return self.base.declared()[_positive_places(self.base)[0]]

    @property
    def may_be_infinite(self) -> bool:
        """Whether the family has a limit as the parameter grows, as the negative binomial does."""
        return self.spread.domain.kind == "reciprocal"

    @property
    def inner(self) -> Family:
        return self._with_log_spread(self.second)

    def _with_log_spread(self, log: Float[EitherArray, "..."]) -> Family:
        exp = namespace(log).exp
        return _with_spread(self.base, Reciprocal(exp(-log)) if self.may_be_infinite else exp(log))

    @property
    def name(self) -> str:
        return self.base.name or type(self.base).__name__

    support = _of_base("support")
    has_atom = _of_base("has_atom")
    is_binary = _of_base("is_binary")
    is_normal = _of_base("is_normal")
    takes_trials = _of_base("takes_trials")

    def log_prob(self, y: Float[Array, "..."], eta: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.inner.log_prob(y, eta)

    def variance(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return self.inner.variance(mu)

    # A user's family may override any of these, and may use its spread in doing so.
    log_kernel = _of_inner("log_kernel")
    log_constant = _of_inner("log_constant")
    residual = _of_inner("residual")
    mean = _of_inner("mean")
    predictor = _of_inner("predictor")
    skewness = _of_inner("skewness")
    kurtosis = _of_inner("kurtosis")
    variance_at = _of_inner("variance_at")
    skewness_at = _of_inner("skewness_at")
    kurtosis_at = _of_inner("kurtosis_at")
    tails = _of_inner("tails")
    tail_probabilities = _of_inner("tail_probabilities")
    contains = _of_inner("contains")
    mean_range = _of_inner("mean_range")
    finite_support = _of_inner("finite_support")
    # Normal effects have a normal posterior whether or not the rows' variances are equal.
    has_normal_posterior = _of_inner("has_normal_posterior")

    def dispersion_predictor(self) -> Self:
        return self

    def with_second_terms(self, counts: Sequence[int]) -> Self:
        # The first coefficient keeps the user's value, for a family that makes no start of its own.
        family = super().with_second_terms(counts)
        return family.replace(coefficients=(self.coefficients[0], *family.coefficients[1:]))

    def started(
        self, y: Float[EitherArray, "..."], mu: Float[EitherArray, "..."], average: Average
    ) -> Self:
        """The base family's own start, with a spread as near to constant as the terms allow."""
        xp = namespace(y, mu)
        base = self._with_log_spread(self.coefficients[0]).plain().started(y, mu, average)
        level = _log_spread(base)
        if self.may_be_infinite:
            level = xp.minimum(level, xp.log(HIGHEST_START * average(xp.abs(mu))))
        # A formula need not have an intercept, so the constant is regressed on the covariates.
        columns = [x + 0 * y for x in self.covariates or [1]]
        gram = xp.asarray([[average(a * b) for b in columns] for a in columns])
        weights = xp.linalg.pinv(gram) @ xp.asarray([average(x) for x in columns])
        return self.replace(base=_with_spread(base, None), coefficients=tuple(level * weights))

    def declared(self) -> list[Declared]:
        others = self.base.declared()
        del others[_positive_places(self.base)[0]]
        # Another second predictor's coefficients have the same field, and labels must differ.
        own = [
            item._replace(name=f"{self.prefix}[{k}]") for k, item in enumerate(super().declared())
        ]
        return [*own, *others]

    def with_values(self, values: Sequence[Float[EitherArray, "..."]]) -> Self:
        own = len(self.coefficients)
        others: list[Any] = list(values[own:])
        others.insert(_positive_places(self.base)[0], None)
        return self.replace(coefficients=tuple(values[:own]), base=self.base.with_values(others))


def _check_has_spread(family: Family, formula: str) -> None:
    name = family.name or type(family).__name__
    positive = [family.declared()[k].name for k in _positive_places(family)]
    if len(positive) > 1:
        raise InputError(
            f"dispersion={formula!r} needs a family with one positive parameter, and {name} has "
            f"{listing(positive)}. Make all but one of them plain fields, or extend "
            "qc.TwoPredictors."
        )
    if not positive:
        freer = {"geometric": "negative_binomial", "exponential": "gamma"}
        freer = family.with_free_dispersion or freer.get(family.name)
        remedy = f"Use the family {freer!r}, or leave" if freer else "Leave"
        raise InputError(
            f"dispersion={formula!r} needs a family with a parameter for its spread, and {name} "
            f"has none. {remedy} out `dispersion`. The families that have one are the gaussian, "
            "negative_binomial, gamma and beta, and any of yours with one parameter('positive')."
        )
    if Dispersed.prefix in family.second_formulas():
        raise InputError(
            f"{name} already has a predictor named {Dispersed.prefix!r}. Give it the formula, as "
            f"in {type(family).__name__}(formula={formula!r}), and leave out `dispersion`."
        )


def with_dispersion(family: Family, formula: str) -> Family:
    """The family with this formula for the log of its spread. Any excess zeros are kept."""
    if isinstance(family, Dispersed):
        return family.replace(formula=formula)
    if isinstance(family, Wrapping):
        return family.replace(base=with_dispersion(family.base, formula))
    _check_has_spread(family, formula)
    level = np.mean(np.asarray(_log_spread(family)))
    return Dispersed(  # pyright: ignore[reportCallIssue]
        base=_with_spread(family, None),
        formula=formula,
        coefficients=[level if np.isfinite(level) else 0.0],
    )
