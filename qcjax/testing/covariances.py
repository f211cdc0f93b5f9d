"""Checking a structure for Gamma, over its parameters' ranges and over groups of several sizes."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray
from qcjax.covariance.base import Covariance
from qcjax.covariance.dependence import Bases
from qcjax.distribution.slots import Extent, Slots
from qcjax.errors import InputError
from qcjax.families.continuous import Gaussian
from qcjax.likelihood.ranks import group_axes
from qcjax.runtime.compiled import fetch
from qcjax.runtime.options import seldom
from qcjax.testing.failures import Place, checking, in_float64

_SIZES = (1, 2, 3, 5, 8, 20)
# For each size of group, this many sets of parameters lie well inside their ranges. As many again
# have parameters at their ends, where a matrix is most likely to fail.
_TRIALS = 24
_TOLERANCE = 1e-7
_PADDING = "Count the real slots with slots.mask.sum(), and keep the padding's entries finite."


class _Groups(NamedTuple):
    """The groups to check, each with its own parameters. The first axis runs over them."""

    coordinates: Float[np.ndarray, "groups coordinates"]
    #: Whether the parameters are away from their ends, where an infinite slope is no fault.
    inner: Bool[np.ndarray, "groups"]
    r: Float[np.ndarray, "groups slots"]
    slots: Slots


class _Forms(NamedTuple):
    """All that a covariance says of a group."""

    admitted: Bool[np.ndarray, "groups"]
    matrix: Float[np.ndarray, "groups slots slots"]
    quadratic: Float[np.ndarray, "groups"]
    diagonal: Float[np.ndarray, "groups slots"]
    recalled: Float[np.ndarray, "groups slots"]
    log_density: Float[np.ndarray, "groups"]
    gradient: Float[np.ndarray, "groups coordinates"]


def _has_gamma(covariance: Covariance) -> bool:
    """Whether a group's density comes from one Gamma, unlike that of the Markov form."""
    return type(covariance).group_terms is Covariance.group_terms


@seldom
def _forms(covariance: Covariance, groups: _Groups) -> _Forms:
    def one(
        x: Float[EitherArray, "coordinates"], r: Float[EitherArray, "slots"], slots: Slots
    ) -> Any:
        def log_density(x: Array) -> Array:
            alone = jax.tree.map(lambda a: a[..., None], slots)
            bases = Bases(Gaussian(), 0 * r[:, None], alone, jnp.ones(()))
            return covariance.at(x).log_density(bases, r[:, None])[0]

        own = covariance.at(x)
        fast = jnp.zeros(()), r, r
        if _has_gamma(own):
            _, recalled = jax.lax.scan(
                lambda memory, step: own.recall(memory, *step, slots),
                own.memory(0 * r, slots),
                (jnp.append(0, r[:-1]), jnp.arange(r.size)),
            )
            fast = own.quadratic(r, slots), own.diagonal(slots) + 0 * r, recalled
        return own.admits(slots), own.matrix(slots), *fast, *jax.value_and_grad(log_density)(x)

    return _Forms(*jax.vmap(one)(groups.coordinates, groups.r, groups.slots))


def _parameters(
    covariance: Covariance, size: int, rng: np.random.Generator
) -> Float[np.ndarray, "trials coordinates"]:
    """Coordinates for a group of this size: some inside the ranges, the given ones, and corners."""
    given, limits = covariance.coordinates(), covariance.limits(Extent(np.asarray(size)))
    ends = np.zeros((2, given.size))
    for k, (label, domain) in enumerate(
        zip(covariance.labels(), covariance.domains(), strict=True)
    ):
        lower, upper = domain.coordinate_bounds()
        if label in limits:
            least, most = np.sort(domain.to_coordinate(np.array(limits[label], float)))
            lower, upper = np.fmax(lower, least), np.fmin(upper, most)
        reach = 3 if domain.kind == "positive" else 3 * max(abs(given[k]), 1)
        ends[:, k] = np.nan_to_num([lower, upper], neginf=given[k] - reach, posinf=given[k] + reach)
    shares = rng.uniform(0.02, 0.98, (2 * _TRIALS, given.size))
    # A formula may be 0 / 0 exactly at a bound, so the corners stop just short of them.
    corners = np.where(rng.random(shares.shape) < 0.5, 1e-6, 1 - 1e-6)
    at_end = (rng.random(shares.shape) < 0.75) & (np.arange(2 * _TRIALS) >= _TRIALS)[:, None]
    drawn = ends[0] + np.where(at_end, corners, shares) * (ends[1] - ends[0])
    drawn[_TRIALS] = np.clip(given, *ends)
    return drawn


def _make_groups(
    covariance: Covariance, sizes: Sequence[int], width: int, columns: Mapping[str, Any]
) -> _Groups:
    rng = np.random.default_rng(0)
    coordinates = np.concatenate([_parameters(covariance, size, rng) for size in sizes])
    shape = len(coordinates), width
    time = rng.integers(1, 4, shape).cumsum(axis=1).astype(float)
    # A negative correlation has no fractional power, so it gets whole gaps.
    signed = np.array([domain.kind != "positive" for domain in covariance.domains()], bool)
    time[(coordinates[:, signed] >= 0).all(axis=1) & (rng.random(len(time)) < 0.5)] *= 0.37
    # Small whole numbers can serve as covariates, as weights and as the levels of a factor.
    names = {*covariance.columns(), *covariance.nested_factors().values(), *columns}
    made: dict[str, Any] = {
        name: rng.choice(columns.get(name, [1.0, 2.0, 3.0]), shape) for name in sorted(names)
    }
    for label in covariance.known_matrices():
        factor = rng.normal(size=(*shape, 3))
        made[label] = factor @ factor.swapaxes(1, 2)
    mask = np.arange(width) < np.repeat(sizes, 2 * _TRIALS)[:, None]
    inner = np.arange(len(mask)) % (2 * _TRIALS) < _TRIALS
    return _Groups(coordinates, inner, rng.normal(size=shape), Slots(mask, time, made))


def _padded(groups: _Groups, mask: Bool[np.ndarray, "groups slots"], **layout: Any) -> _Groups:
    """The groups at the width of `mask`, with 0 in their padding."""
    width = mask.shape[1]

    def cut(values: np.ndarray) -> np.ndarray:
        if values.ndim == 3:
            return values[:, :width, :width] * (mask[:, :, None] & mask[:, None])
        return values[:, :width] * mask

    slots = dataclasses.replace(jax.tree.map(cut, groups.slots), **layout)
    return groups._replace(r=cut(groups.r), slots=slots)


def _error_at(covariance: Covariance, groups: _Groups, width: int, timed: bool) -> Exception | None:
    """Why the covariance has no matrix at this width, with times or without; None if it has one."""
    some = _padded(groups, groups.slots.mask[:, :width], **({} if timed else {"time": None}))
    slots = jax.tree.map(lambda a: a[0], some.slots)
    try:
        shape = jax.eval_shape(
            lambda s: jax.tree.map(_on_device, covariance).matrix(s), slots
        ).shape
    except (TypeError, ValueError, IndexError, AttributeError, AssertionError) as error:
        return error
    if covariance.is_sequential or shape == (width, width):
        return None
    return AssertionError(
        f"{type(covariance).__name__} fails the check of the matrix's shape at {width} slots: it "
        f"is {shape}, but it should be {(width, width)}."
    )


def _on_device(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f" else leaf


def _layouts(
    covariance: Covariance, sizes: Sequence[int] | None, columns: Mapping[str, Any]
) -> Iterator[tuple[_Groups, _Groups]]:
    """Groups as a fit pads them; and, if it is possible, the same ones with less padding."""
    wanted = sorted(sizes or _SIZES)
    width = wanted[-1] + 1
    probe = _make_groups(covariance, [1], width, columns)
    narrow = wanted[len(wanted) // 2]
    if error := _error_at(covariance, probe, width, True):
        # A structure may have a fixed number of slots, or a largest one.
        fits = (w for w in range(width - 1, 0, -1) if not _error_at(covariance, probe, w, True))
        if (width := next(fits, 0)) < (wanted[-1] if sizes else 1):
            fixed = len(getattr(covariance, "traits", ()))
            if sizes or fixed < wanted[-1]:
                raise error
            width, probe = fixed, _make_groups(covariance, [1], fixed, columns)
        wanted = sorted({min(size, width) for size in wanted} | {width})
    groups = _make_groups(covariance, wanted, width, columns)
    shrinks = narrow < width and not _error_at(covariance, probe, narrow, True)
    for timed in (False, True)[: 1 + covariance.reads_times(unit_gaps=False)]:
        if not timed and _error_at(covariance, probe, width, False):
            continue
        time, mask = {} if timed else {"time": None}, groups.slots.mask
        other = mask[:, : narrow if shrinks else width].copy()
        if not timed:
            # A caller of `group_log_prob` may also leave padding between the real slots.
            other[1::4, 1:2] = False
        yield _padded(groups, mask, ordered=True, **time), _padded(groups, other, **time)


def _place(covariance: Covariance, groups: _Groups, g: int) -> Place:
    slots = jax.tree.map(lambda a: a[g], groups.slots)
    place = Place.of(covariance.at(groups.coordinates[g]))
    place = place.at(**{"group size": slots.mask.sum(), "slots": slots.mask.size})
    if not slots.mask[: slots.mask.sum()].all():
        place = place.at(mask=slots.mask)
    return place if slots.time is None else place.at(time=slots.time[slots.mask])


def _check_group(covariance: Covariance, groups: _Groups, g: int, forms: _Forms) -> None:
    """Check one group, of which `forms` holds what the covariance says."""
    mask, r = groups.slots.mask[g], groups.r[g]
    real = np.arange(len(forms.matrix)) if covariance.is_sequential else np.flatnonzero(mask)
    gamma = forms.matrix[np.ix_(real, real)]
    slack = _TOLERANCE * np.abs(gamma).max() + 1e-12

    def fail(*words: Any) -> None:
        _place(covariance, groups, g).fail(*words)

    for j, k in np.argwhere(~np.isfinite(gamma))[:1]:
        fail("a finite matrix", (f"entry [{j}, {k}] is", gamma[j, k]), ("it should be", "finite"))
    for j, k in np.argwhere(np.abs(gamma - gamma.T) > slack)[:1]:
        fail("symmetry", (f"entry [{j}, {k}] is", gamma[j, k]), (f"[{k}, {j}] is", gamma[k, j]))
    if (least := np.linalg.eigvalsh(gamma)[0]) < -slack:
        fail(
            "positive semidefiniteness",
            ("the smallest eigenvalue is", least),
            ("it should be at least", 0),
            "Narrow the parameters' bounds, or write `limits` if they depend on the group's size.",
        )
    if _has_gamma(covariance):
        r, slack = r[real], slack * (1 + np.abs(r).sum()) ** 2
        for name, found, wanted in [
            ("quadratic", forms.quadratic[None], [r @ gamma @ r]),
            ("diagonal", forms.diagonal[real], np.diag(gamma)),
            ("recall", forms.recalled[real], np.tril(gamma, -1) @ r),
        ]:
            for k in np.flatnonzero(~(np.abs(found - wanted) <= slack))[:1]:
                if np.isfinite(found[k]) or mask.all():
                    values = (f"`{name}` gives", found[k]), ("the matrix gives", wanted[k])
                    fail(f"the fast form {name}", *values)
                values = (f"`{name}` gives", found[k]), ("the real slots give", wanted[k])
                fail("padding", *values, _PADDING)
    if not np.isfinite(forms.log_density):
        fail("padding", ("the log density is", forms.log_density), ("it should be", "finite"))
    for k in np.flatnonzero(~np.isfinite(forms.gradient) & groups.inner[g])[:1]:
        fail(
            "finite derivatives",
            (f"that of the log density in {covariance.labels()[k]} is", forms.gradient[k]),
            ("it should be", "finite"),
            "Look for a root or a division at 0, on the diagonal or in the padding.",
        )


def _checked(covariance: Covariance, groups: _Groups) -> _Forms:
    forms = fetch(_forms, covariance, groups)
    for g in np.flatnonzero(forms.admitted).tolist():
        _check_group(covariance, groups, g, _Forms(*(part[g] for part in forms)))
    return forms


def check_covariance(
    covariance: Covariance,
    sizes: Sequence[int] | None = None,
    columns: Mapping[str, Any] | None = None,
) -> None:
    """Check a structure for Gamma, in float64, at many values of its parameters.

    The values cover each parameter's declared range, within any `limits`, and come very near its
    ends. Groups are made with times and without. The checks are:

    - a finite, symmetric and positive semidefinite `matrix`;
    - the fast forms `quadratic`, `diagonal` and `recall`, against that matrix;
    - a log density that does not depend on the amount of padding, and has a finite gradient.

    The Markov form has no fast forms, and its matrix is that of two neighbours.

    Args:
        covariance: the structure. Known matrices in variance components are replaced by random
            ones, since they are checked when they are given.
        sizes: the sizes of the groups. By default several from 1 to 20, as far as the structure
            has that many slots.
        columns: for each column that it reads, the values to draw from. By default, 1, 2 and 3.

    Raises:
        AssertionError: naming the first property that fails, the point and both values.

    Examples:
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> class Banded(qc.Covariance):
        ...     rho: float = qc.parameter(bounds=(-1, 1), default=0.0)
        ...
        ...     def matrix(self, slots):
        ...         d = slots.mask.size
        ...         return jnp.eye(d) + self.rho * (jnp.eye(d, k=1) + jnp.eye(d, k=-1))
        >>> qc.testing.check_covariance(Banded())
        Traceback (most recent call last):
        AssertionError: Banded fails the check of positive semidefiniteness at rho = ...
    """
    if not isinstance(covariance, Covariance):
        raise InputError(f"Got {covariance!r}. Give an instance of a covariance, such as qc.AR1().")
    if sizes is not None:
        if np.ndim(sizes) != 1 or not len(sizes) or any(n != int(n) or n < 1 for n in sizes):
            raise InputError(f"sizes is {sizes!r}. Give a list of whole numbers from 1 up.")
        sizes = [int(size) for size in sizes]
    with checking():
        # The groups bring their own known matrices, and the parameters of any one group will do.
        covariance = in_float64(covariance.with_known_matrices(lambda *_: None)).plain()
        axes = group_axes(covariance).items()
        covariance = covariance.replace(
            **{k: getattr(covariance, k)[(0,) * len(n)] for k, n in axes}
        )
        with Place.of(covariance).tracing():
            for wide, narrow in _layouts(covariance, sizes, columns or {}):
                more, less = _checked(covariance, wide), _checked(covariance, narrow)
                same = wide.slots.mask.sum(axis=1) == narrow.slots.mask.sum(axis=1)
                close = np.isclose(more.log_density, less.log_density, rtol=_TOLERANCE)
                for g in np.flatnonzero(same & more.admitted & ~close)[:1]:
                    _place(covariance, wide, g).fail(
                        "padding",
                        ("the log density is", more.log_density[g]),
                        (f"in {narrow.r.shape[1]} slots it is", less.log_density[g]),
                        _PADDING,
                    )
