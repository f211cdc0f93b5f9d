"""Adapting a user's link, which may give no more than its two functions, to all that a fit asks."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, namespace
from qcjax.errors import InputError
from qcjax.families.links import Link

# Arrays from the host are padded to a power of 2, at least this one, so that few are compiled.
_SHORTEST = 4096
# A mean this near to 0 or 1, or beyond the reciprocal of this, is taken to be at that limit.
_NEAR = 1e-8


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(link: Link, method: str, values: Float[Array, "points"]) -> Float[Array, "points"]:
    return getattr(link, method)(values)


def _evaluate(
    link: Link, method: str, values: Float[EitherArray, "..."]
) -> Float[EitherArray, "..."]:
    """One of the link's functions, with a NumPy result for a NumPy argument, like a built-in's.

    Left to itself, `jax.numpy` would round such an argument to float32, or trace it under `jit`.
    """
    if namespace(values) is jnp:
        return getattr(link, method)(values)
    values = np.asarray(values)
    length = max(2 ** values.size.bit_length(), _SHORTEST)
    with (
        jax.ensure_compile_time_eval(),
        jax.enable_x64(True),
        jax.transfer_guard("allow"),
        # The probes of a link's range give NaN on purpose.
        jax.debug_nans(False),
    ):
        found = np.asarray(_compiled(link, method, np.resize(values.astype(float), length)))
    return found[: values.size].reshape(values.shape).astype(np.result_type(values, 0.0))[()]


def _floored_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(x), except that an x which has rounded to 0 counts as the smallest float.

    A probability that rounds to 1 would otherwise give 0 * log(0), which is NaN, for a success.
    """
    # Higher derivatives of log(x) divide by powers of x, which underflow. So x is scaled to 1.
    size, tiny = jax.lax.stop_gradient(x), jnp.finfo(jnp.result_type(x, 0.0)).tiny
    vanished = (size >= 0) & (size <= tiny)
    size = jnp.where(vanished, tiny, size)
    return jnp.log(size) + jnp.log(jnp.where(vanished, 1, x * (1 / size)))


class OwnLink(Link):
    """A user's link, with the answers that `adapted` found for it."""

    given: Link = eqx.field(kw_only=True)
    mean_range: tuple[float, float] = (-math.inf, math.inf)
    for_padding: float = 0.0
    has_units: bool = False
    has_pole: bool = False
    takes_any_predictor: bool = False

    @property
    def harmless(self) -> float:
        return self.for_padding

    def __str__(self) -> str:
        return str(self.given)

    def mean(self, eta: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return _evaluate(self.given, "mean", eta)

    def predictor(self, mu: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        return _evaluate(self.given, "predictor", mu)

    def log_mean(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        if type(self.given).log_mean is Link.log_mean:
            return _floored_log(self.mean(eta))
        return self.given.log_mean(eta)

    def log_complement(self, eta: Float[Array, "..."]) -> Float[Array, "..."]:
        if type(self.given).log_complement is Link.log_complement:
            return _floored_log(1 - self.mean(eta))
        return self.given.log_complement(eta)

    def fingerprint(self) -> str:
        # A class can be edited and keep its name, so some of its values are included.
        means = self.mean(self.harmless + np.array([-1.0, -0.1, 0.0, 0.1, 1.0, 5.0]))
        return f"{self}: " + " ".join(f"{mu:.9g}" for mu in means)


def _round_trip(link: Link, mu: Float[np.ndarray, "points"]) -> Float[np.ndarray, "points"]:
    return _evaluate(link, "mean", _evaluate(link, "predictor", mu))


def _is_inverted(link: Link, mu: Float[np.ndarray, "points"]) -> Bool[np.ndarray, "points"]:
    return np.isclose(_round_trip(link, mu), mu, rtol=1e-5, atol=0)


def _range_of(link: Link) -> tuple[float, float]:
    """The least and the greatest means that the link gives."""
    sizes = 10.0 ** np.r_[-300, -30:31, 300]
    means = _evaluate(link, "mean", np.r_[-sizes, 0, sizes])
    # A link such as Box and Cox's reaches an end of its range at an eta which no grid would hit.
    ends = np.array([-10 / _NEAR, _NEAR / 10, 1 - _NEAR / 10, 10 / _NEAR])
    means = np.r_[means[~np.isnan(means)], ends[_is_inverted(link, ends)]]

    def limit(mu: float) -> float:
        if abs(mu) > 1 / _NEAR:
            return math.copysign(math.inf, mu)
        return float(round(mu)) if abs(mu - round(mu)) < _NEAR else mu

    return limit(float(means.min(initial=np.inf))), limit(float(means.max(initial=-np.inf)))


def central_means(lowest: float, highest: float) -> Float[np.ndarray, "3"]:
    """A small, a middling and a large mean, well inside a range."""
    # Round numbers are avoided, since right formulas can misbehave at single points. For example,
    # JAX's `betaln` has a wrong second derivative where its two arguments are equal.
    if math.isfinite(lowest) and math.isfinite(highest):
        return lowest + (highest - lowest) * np.array([0.213, 0.469, 0.787])
    steps = np.array([0.3, 1.13, 6.2])
    return highest - steps if math.isfinite(highest) else np.nan_to_num(lowest, neginf=0) + steps


@functools.lru_cache(maxsize=256)
def adapted(link: Link) -> OwnLink:
    """The link, with its range and its shape found by evaluating it.

    Raises:
        InputError: if its two functions are not each other's inverse.
    """
    try:
        stated = not math.isnan(link.mean_range[0])
        lowest, highest = map(float, link.mean_range if stated else _range_of(link))
        means = central_means(lowest, highest)
        inverted = _is_inverted(link, means)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"JAX cannot trace the link {link}. Write its methods with jax.numpy, and with "
            "jnp.where in place of `if`."
        ) from error
    if not inverted.all():
        k = np.argmin(inverted)
        raise InputError(
            f"For the link {link}, mean(predictor({means[k]:g})) is "
            f"{_round_trip(link, means)[k]:.6g}. Make `predictor` the inverse of `mean`."
        )
    # Padding takes a mean of 1/2 where it can, since that suits every family.
    padding = 0.5 if lowest < 0.5 < highest else means[0]
    curve = _evaluate(link, "mean", np.linspace(-100, 100, 201))
    with np.errstate(invalid="ignore"):
        rises = np.diff(curve)
    return OwnLink(
        given=link,
        mean_range=(lowest, highest),
        for_padding=float(_evaluate(link, "predictor", np.float64(padding))),
        # An unbounded mean that grows like a power of eta, and not exponentially, lends it units.
        has_units=math.isinf(highest - lowest) and not np.any(np.abs(curve[[0, -1]]) > 1e15),
        has_pole=bool(np.isinf(curve[100])),
        takes_any_predictor=bool(np.all(rises >= 0) or np.all(rises <= 0)),
    )
