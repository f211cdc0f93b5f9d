"""How a family or a covariance declares the parameters that a fit estimates."""

import dataclasses
import enum
import functools
import inspect
import math
import re
import types
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from qcjax.arrays import EitherArray, as_leaf, is_concrete, namespace
from qcjax.errors import InputError, unknown

Kind = Literal["real", "positive", "scale", "root", "reciprocal"]
_KINDS = ("real", "positive", "scale", "root", "reciprocal")
_CONTAINERS = {"tuple", "Tuple", "list", "List", "Sequence", "Optional", "Union", "None"}


class Reciprocal(eqx.Module):
    """A parameter held as 1 / value, so that infinity keeps its derivatives."""

    inverse: Float[EitherArray, "..."]


def reciprocal(value: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
    return value.inverse if isinstance(value, Reciprocal) else 1 / value


@dataclasses.dataclass(frozen=True)
class Domain:
    """A parameter's range, and the coordinate in which solvers move it.

    The coordinate is the log of a positive parameter, the inverse of a reciprocal one, and
    otherwise the parameter itself.
    """

    kind: Kind
    lower: float
    upper: float

    def to_coordinate(self, value: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        if self.kind == "positive":
            return namespace(value).log(value)
        return reciprocal(value) if self.kind == "reciprocal" else value

    def from_coordinate(self, coordinate: Float[EitherArray, "..."]) -> Float[EitherArray, "..."]:
        if self.kind == "positive":
            return namespace(coordinate).exp(coordinate)
        return Reciprocal(coordinate) if self.kind == "reciprocal" else coordinate

    def coordinate_bounds(self) -> tuple[float, float]:
        return (-math.inf, math.inf) if self.kind == "positive" else (self.lower, self.upper)

    def holds(self, value: Float[EitherArray, "..."]) -> Bool[EitherArray, "..."]:
        """Whether a value lies in the range, elementwise."""
        if isinstance(value, Reciprocal):
            return value.inverse >= 0
        above = value > 0 if self.kind in ("positive", "reciprocal") else value >= self.lower
        finite = self.kind == "reciprocal" or namespace(value).isfinite(value)
        return above & (value <= self.upper) & finite

    def describe(self) -> str:
        if self.kind in ("positive", "reciprocal"):
            return "a positive number"
        if self.kind == "scale":
            return "a finite number, 0 or more"
        return f"a number from {self.lower:g} to {self.upper:g}"


def parameter(
    kind: Kind = "real",
    *,
    bounds: tuple[float, float] | None = None,
    default: Any = dataclasses.MISSING,
    vector: bool = False,
    kw_only: bool = False,
) -> Any:
    """Declare a field of a `Family` or a `Covariance` as a parameter to estimate.

    Args:
        kind: `"real"`; `"positive"`; or, in a covariance, `"scale"` for the nonnegative
            parameters in which Gamma is linear. A fit can then reach Gamma = 0 and the limit
            of infinite Gamma. `"root"` is for a factor in which Gamma is quadratic.
        bounds: closed limits for a `"real"` parameter.
        default: the value when none is given.
        vector: the field holds several parameters, as a tuple. In a family, a plain array would
            mean one value for each response.
        kw_only: the constructor takes it by name alone.

    Returns:
        A dataclass field, to assign in the body of the class.

    Examples:
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> class Diagonal(qc.Covariance):
        ...     sigma2: float = qc.parameter("scale", default=1.0)
        ...
        ...     def matrix(self, slots):
        ...         return self.sigma2 * jnp.eye(slots.mask.size)
        >>> Diagonal().labels()
        ['sigma2']
    """
    if kind not in _KINDS:
        raise unknown("kind of parameter", kind, _KINDS)
    if bounds is not None and (kind != "real" or not bounds[0] < bounds[1]):
        raise InputError(f"bounds={bounds} needs kind='real' and lower < upper.")
    lower, upper = bounds or (-math.inf if kind in ("real", "root") else 0.0, math.inf)
    metadata = {"domain": Domain(kind, float(lower), float(upper))}
    converter = _leaves if vector else as_leaf
    return eqx.field(converter=converter, default=default, metadata=metadata, kw_only=kw_only)


def _leaves(values: Any) -> tuple[Float[EitherArray, "..."], ...]:
    return tuple(map(as_leaf, values))


class Declared(NamedTuple):
    """One field that `parameter` made, or one item of a field that holds several."""

    name: str
    domain: Domain
    value: Float[EitherArray, "..."]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.value.inverse if isinstance(self.value, Reciprocal) else self.value)


@functools.cache
def _fields(module: Any) -> list[tuple[str, Domain]]:
    fields = dataclasses.fields(module)
    return [(item.name, item.metadata["domain"]) for item in fields if "domain" in item.metadata]


def _is_setting(module: Any, name: str, annotation: Any, default: Any) -> bool:
    """Whether a field holds text, a flag or a whole number, and not an array."""
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    if re.search(r"ClassVar|AbstractVar|InitVar", text) or isinstance(default, property):
        return False
    # A fit gives `trials` a value for each row.
    if name == "trials":
        return False
    words = set(re.findall(r"(\w+)(?![\w.])", text)) - _CONTAINERS
    plain = bool(words) and words <= {"str", "bool", "int"}
    choice = "Literal" in words or isinstance(annotation, enum.EnumMeta)
    return plain or choice or isinstance(default, str) or name in module._always_static


def _as_tree(function: Any) -> Any:
    """A bare function as a pytree with no leaves. A network keeps its own, to be trained."""
    bare = callable(function) and jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if bare else function


def _make_settings_static(module: type) -> None:
    """JAX takes every leaf of a pytree for an array, so a plain `link: str` must not be one."""
    for name, annotation in inspect.get_annotations(module).items():
        given = getattr(module, name, dataclasses.MISSING)
        if not isinstance(given, dataclasses.Field):
            if _is_setting(module, name, annotation, given):
                setattr(module, name, eqx.field(static=True, default=given))
            elif "Callable" in str(annotation) and "ClassVar" not in str(annotation):
                setattr(module, name, eqx.field(converter=_as_tree, default=given))
        elif "domain" not in given.metadata and _is_setting(
            module, name, annotation, given.default
        ):
            given.metadata = types.MappingProxyType({**given.metadata, "static": True})


class Parametric(eqx.Module):
    """A module whose parameters are the fields made by `parameter`."""

    #: The fields that are never arrays, however a subclass annotates them.
    _always_static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        _make_settings_static(cls)
        super().__init_subclass__(**options)

    # Equinox would wrap each method in a pytree at each use, which doubles a small fit's time.
    __getattribute__ = object.__getattribute__

    def __check_init__(self) -> None:
        for name, domain, value in self.declared():
            if is_concrete(value) and not np.all(domain.holds(np.asarray(value))):
                raise InputError(
                    f"{type(self).__name__} got {name}={value}. Give {domain.describe()}."
                )

    def declared(self) -> list[Declared]:
        """The parameters, in the order of their fields."""
        found = []
        for name, domain in _fields(type(self)):
            if isinstance(value := getattr(self, name), tuple):
                found += [Declared(f"{name}[{k}]", domain, item) for k, item in enumerate(value)]
            else:
                found.append(Declared(name, domain, value))
        return found

    def replace(self, **fields: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        copy = object.__new__(type(self))
        for field in dataclasses.fields(self):
            object.__setattr__(copy, field.name, fields.get(field.name, getattr(self, field.name)))
        return copy

    def with_values(self, values: Sequence[Float[EitherArray, "..."]]) -> Self:
        """A copy with new parameters, in the order of `declared`."""
        remaining, fields = iter(values), {}
        for name, _ in _fields(type(self)):
            several = isinstance(old := getattr(self, name), tuple)
            fields[name] = tuple(next(remaining) for _ in old) if several else next(remaining)
        return self.replace(**fields)

    def is_valid(self) -> Bool[EitherArray, ""]:
        """Whether every parameter lies in its range. It works under tracing too."""
        valid = True
        for _, domain, value in self.declared():
            valid = valid & domain.holds(value).all()
        return valid

    def limits(self, extent: Any) -> dict[str, tuple[float, float]]:
        """Bounds that depend on the data, by label. `extent` describes the groups."""
        return {}

    def labels(self) -> list[str]:
        """A name for each number in the parameters."""
        return [
            f"{item.name}[{','.join(map(str, index))}]" if index else item.name
            for item in self.declared()
            for index in np.ndindex(item.shape)
        ]

    def domains(self) -> list[Domain]:
        """The domain of each number in the parameters."""
        return [item.domain for item in self.declared() for _ in range(math.prod(item.shape))]

    def coordinates(self) -> Float[EitherArray, "coordinates"]:
        """The parameters as one vector, as solvers see them."""
        parts = [item.domain.to_coordinate(item.value) for item in self.declared()]
        xp = namespace(*parts)
        return xp.concatenate([xp.ravel(part) for part in parts]) if parts else np.zeros(0)

    def at(self, coordinates: Float[EitherArray, "coordinates"]) -> Self:
        """A copy with its parameters taken from a vector: the inverse of `coordinates`."""
        values, start = [], 0
        for item in self.declared():
            stop = start + math.prod(item.shape)
            values.append(item.domain.from_coordinate(coordinates[start:stop].reshape(item.shape)))
            start = stop
        return self.with_values(values)

    def plain(self) -> Self:
        """A copy in which each `Reciprocal` has become an ordinary array, perhaps infinite."""
        with np.errstate(divide="ignore"):
            return self.with_values(
                [
                    1 / value.inverse if isinstance(value, Reciprocal) else value
                    for _, _, value in self.declared()
                ]
            )

    def report(self) -> dict[str, Float[EitherArray, ""]]:
        """The parameters by name, as users see them."""
        numbers = [
            value[index] if index else value
            for _, _, value in self.plain().declared()
            for index in np.ndindex(np.shape(value))
        ]
        return dict(zip(self.labels(), numbers, strict=True))
