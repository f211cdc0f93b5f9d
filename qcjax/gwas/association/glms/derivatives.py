"""Each row's score and information in its linear predictor, by automatic differentiation.

Everything here derives from the family's own `log_kernel`, so a user's family is treated as a
built-in one is. Below, l is a row's loglikelihood, and a prime marks a derivative in eta.

The score l' and the observed information -l'' are plain derivatives. The expected (Fisher)
information is an expectation over the response, which is found in one of these ways:

- ordered categories: a sum over the categories;
- a one-parameter exponential family, with any link: an identity, see `_exponential_information`;
- excess zeros: from the information of the family that they are mixed with;
- any other family: a multiple of the quasi-likelihood weight (Wedderburn 1974), see
  `quasi_weight_factor`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from qcjax.arrays import EitherArray
from qcjax.families.base import Family
from qcjax.runtime.compiled import fetch, pack
from qcjax.schedules import GLM_LONG_RUN, GLM_SHORT_RUN

_Rows = Float[Array, "*rows"]
_HostRows = Float[np.ndarray, "*rows"]
_EitherRows = Float[EitherArray, "*rows"]


class RowDerivatives(NamedTuple):
    """The derivatives of each row's loglikelihood in its linear predictor."""

    score: _EitherRows
    #: The expected information, which is the weight in Fisher scoring. It is NaN where the mean has
    #: left its range.
    weight: _EitherRows
    #: The observed information.
    observed: _EitherRows
    #: mu'' / mu', the curvature of the inverse link. Half of it, times the row's leverage, is
    #: Firth's adjustment to the score. For ordered categories it is whatever keeps that true.
    link_curvature: _EitherRows


def _derivatives(function: Callable[[Array], Any], eta: _Rows) -> tuple[_Rows, _Rows, _Rows]:
    """The value, and the first and second derivatives, of a function that acts on each row."""
    ones = jnp.ones_like(eta)
    (value, first), (_, second) = jax.jvp(
        lambda at: jax.jvp(function, (at,), (ones,)), (eta,), (ones,)
    )
    return value, first, second


def _exponential_information(family: Family, y: _Rows, eta: _Rows) -> _Rows:
    """The expected information, if l = theta(eta) T(y) - A(eta) plus terms that are free of eta.

    In such a family l'' = l' theta'' / theta' - I, whatever the response. The derivatives of l' and
    l'' in y are theta' T'(y) and theta'' T'(y), so their ratio gives theta'' / theta', and neither
    theta nor T need be known.
    """

    def in_eta(response: _Rows) -> tuple[_Rows, _Rows]:
        return _derivatives(lambda at: family.log_kernel(response, at), eta)[1:]

    (first, second), (first_by_y, second_by_y) = jax.jvp(in_eta, (y,), (jnp.ones_like(y),))
    # Where the slope of the mean underflows to 0, so does all the rest.
    ratio = second_by_y / jnp.where(first_by_y == 0, jnp.inf, first_by_y)
    return jnp.maximum(first * ratio - second, 0)


def _excess_zeros_information(family: Family, y: _Rows, eta: _Rows) -> _Rows:
    """The information of the family without the zeros, less what their unknown origin loses."""
    base, share = family.without_excess_zeros(), family.excess_probability()
    information = _exponential_information(base, jnp.where(y == 0, base.typical, y), eta)
    if base.discrete:
        zero = jnp.zeros(())
        log_mass, score, _ = _derivatives(lambda at: base.log_kernel(zero, at), eta)
        mass = jnp.exp(log_mass + base.log_constant(zero))
        chance_of_excess = share / (share + (1 - share) * mass)
        information -= score**2 * mass * chance_of_excess
    return (1 - share) * information


def _sums_over_categories(family: Family, eta: _Rows) -> tuple[_Rows, _Rows]:
    """The expected information, and the factor in Firth's adjustment, E[l' (l'' + l'^2)] / I."""

    def terms(category: Array) -> tuple[_Rows, _Rows]:
        log_mass, first, second = _derivatives(lambda at: family.log_kernel(category, at), eta)
        mass = jnp.exp(log_mass + family.log_constant(category))
        # A category that has no mass may have no finite derivatives.
        first, second = jnp.where(mass > 0, first, 0), jnp.where(mass > 0, second, 0)
        return mass * first**2, mass * first * (second + first**2)

    squares, cubes = jax.vmap(terms)(jnp.asarray(family.finite_support(), float))
    information = squares.sum(axis=0) + 1e-200
    return information, cubes.sum(axis=0) / information


def row_kernel(
    family: Family, quasi_factor: Array | None, y: _Rows, eta: _Rows, trials: _Rows | None
) -> tuple[_Rows, _Rows, _Rows, _Rows]:
    """The fields of `RowDerivatives`."""
    family = family if trials is None else family.with_trials(trials)
    _, score, second = _derivatives(lambda at: family.log_kernel(y, at), eta)
    if family.is_ordered:
        weight, link_curvature = _sums_over_categories(family, eta)
        return score, weight, -second, link_curvature
    mean, mean_slope, mean_curvature = _derivatives(family.mean, eta)
    if quasi_factor is not None:
        weight = quasi_factor * mean_slope**2 / jnp.maximum(family.variance_at(eta), 1e-200)
    elif family.has_excess_zeros:
        weight = _excess_zeros_information(family, y, eta)
    else:
        weight = _exponential_information(family, y, eta)
    lower, upper = family.mean_range()
    weight = jnp.where((mean >= lower) & (mean <= upper), weight, jnp.nan)
    return score, weight, -second, mean_curvature / jnp.where(mean_slope == 0, jnp.inf, mean_slope)


def _weight_slope_kernel(
    family: Family, quasi_factor: Array | None, y: _Rows, eta: _Rows, trials: _Rows | None
) -> tuple[_Rows]:
    def weight_at(at: _Rows) -> _Rows:
        return row_kernel(family, quasi_factor, y, at, trials)[1]

    weight, slope = jax.jvp(weight_at, (eta,), (jnp.ones_like(eta),))
    return (slope / weight,)


def _parameter_kernel(
    family: Family, coordinates: Array, y: _Rows, eta: _Rows, trials: _Rows | None
) -> tuple[_Rows, ...]:
    """The loglikelihood, its derivative in eta, and then that in each of the `coordinates`."""
    family = family if trials is None else family.with_trials(trials)

    def loglikelihood(change: Array) -> tuple[_Rows, _Rows]:
        value = family.at(coordinates + change[1:]).log_kernel(y, eta + change[0])
        return value, value

    scores, value = jax.jacfwd(loglikelihood, has_aux=True)(jnp.zeros(1 + coordinates.size))
    return value, *scores.T


def _in_runs(
    kernel: Callable[..., tuple[_Rows, ...]],
    family: Family,
    setting: Any,
    y: _HostRows,
    eta: _HostRows,
    trials: _HostRows | None,
) -> list[_HostRows]:
    """Apply a kernel that acts on each row to arrays of any shape.

    JAX compiles for each shape, and a scan meets a new one with each subset of the people. So
    the arrays are flattened and cut into runs of two fixed lengths.
    """
    shape, size, packed_family = eta.shape, eta.size, pack(family)
    flat = [None if values is None else values.ravel() for values in (y, eta, trials)]
    results, start = [], 0

    def run_of(values: np.ndarray | None, length: int) -> np.ndarray | None:
        if values is None:
            return None
        if (part := values[start : start + length]).size == length:
            return part.astype(float, copy=False)
        padded = np.full(length, values[-1], float)
        padded[: part.size] = part
        return padded

    while start < size:
        length = GLM_SHORT_RUN if size - start <= 2 * GLM_SHORT_RUN else GLM_LONG_RUN
        results.append(fetch(kernel, packed_family, setting, *(run_of(v, length) for v in flat)))
        start += length
    return [np.concatenate(parts)[:size].reshape(shape) for parts in zip(*results, strict=True)]


def as_argument(quasi_factor: float | None) -> np.ndarray | None:
    """A Python number would be compiled into the kernel, and so need a new one for each value."""
    return None if quasi_factor is None else np.asarray(quasi_factor)


def row_derivatives(
    family: Family,
    y: _HostRows,
    eta: _HostRows,
    trials: _HostRows | None = None,
    quasi_factor: float | None = None,
) -> RowDerivatives:
    """Each row's derivatives. A family without `has_exact_information` needs a `quasi_factor`."""
    return RowDerivatives(*_in_runs(row_kernel, family, as_argument(quasi_factor), y, eta, trials))


def log_weight_slopes(
    family: Family,
    y: _HostRows,
    eta: _HostRows,
    trials: _HostRows | None = None,
    quasi_factor: float | None = None,
) -> _HostRows:
    """The derivative in eta of the log of each row's weight, or 0 where it has no weight."""
    (slopes,) = _in_runs(_weight_slope_kernel, family, as_argument(quasi_factor), y, eta, trials)
    return np.where(np.isfinite(slopes), slopes, 0)


def parameter_scores(
    family: Family,
    coordinates: Float[np.ndarray, "coordinates"],
    y: Float[np.ndarray, "rows"],
    eta: Float[np.ndarray, "rows"],
    trials: Float[np.ndarray, "rows"] | None = None,
) -> tuple[float, Float[np.ndarray, "rows"], Float[np.ndarray, "coordinates rows"]]:
    """The total loglikelihood, and each row's scores in eta and in the family's `coordinates`."""
    value, in_eta, *in_coordinates = _in_runs(
        _parameter_kernel, family, coordinates, y, eta, trials
    )
    return float(value.sum()), in_eta, np.array(in_coordinates)


def has_exact_information(
    family: Family,
    y: Float[np.ndarray, "rows"],
    eta: Float[np.ndarray, "rows"],
    trials: Float[np.ndarray, "rows"] | None = None,
) -> bool:
    """Whether `row_derivatives` finds this family's expected information with no `quasi_factor`.

    An expected information cannot depend on the response. Outside the exponential families the
    identity in `_exponential_information` gives a number that does, so shuffling y tells which.
    """
    weight = row_derivatives(family, y, eta, trials).weight
    shuffled = row_derivatives(family, np.roll(y, 1), eta, trials).weight
    return bool(np.nansum(np.abs(weight - shuffled)) < 1e-6 * np.nansum(weight))


def quasi_weight_factor(
    family: Family,
    y: Float[np.ndarray, "rows"],
    eta: Float[np.ndarray, "rows"],
    trials: Float[np.ndarray, "rows"] | None = None,
) -> float:
    """The factor that makes the weights mu'^2 / variance add up to the observed information.

    For a location family, such as the logistic or Student's t, the expected information is a fixed
    multiple of those weights, and this estimates the multiple. In other families the weights are
    approximate, but Fisher scoring still converges to the root of the family's own score.
    """
    rows = row_derivatives(family, y, eta, trials, 1.0)
    observed, squared_scores = rows.observed.sum(), rows.score @ rows.score
    # A density with a kink, like Laplace's, has its curvature where no derivative sees it. The
    # squared scores estimate the same information.
    total = observed if observed > 0.1 * squared_scores else squared_scores
    return float(total / rows.weight.sum())
