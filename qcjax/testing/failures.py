"""What the checks share: the settings under which they run, and the wording of a failure."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NoReturn, Self

import equinox as eqx
import jax
import numpy as np

from qcjax.arrays import Tree
from qcjax.parameters import Parametric
from qcjax.runtime.settings import working

PYTREE = "use as a pytree"


@contextlib.contextmanager
def checking() -> Iterator[None]:
    """Compute in float64, and let NaN pass in silence, since the checks probe beyond supports."""
    with working(), jax.debug_nans(False), jax.debug_infs(False), np.errstate(all="ignore"):
        yield


def in_float64(tree: Tree) -> Tree:
    """The tree, with its floating arrays in NumPy's float64."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf, float) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def _shown(value: Any) -> str:
    if isinstance(value, str):
        return value
    if np.ndim(value):
        return np.array2string(np.asarray(value), precision=6, threshold=24, separator=", ")
    return f"{float(value):.7g}"


@dataclasses.dataclass(frozen=True)
class Place:
    """What is being checked, and at which point."""

    subject: str
    point: dict[str, Any]

    @classmethod
    def of(cls, module: Parametric) -> Self:
        """A family or a covariance, at the values of its parameters."""
        return cls(type(module).__name__, module.report())

    def at(self, **more: Any) -> Self:
        return dataclasses.replace(self, point=self.point | more)

    def fail(
        self, name: str, found: tuple[str, Any], wanted: tuple[str, Any], remedy: str = ""
    ) -> NoReturn:
        """Report that the property `name` does not hold. Each value follows its own lead-in."""
        point = ", ".join(f"{label} = {_shown(value)}" for label, value in self.point.items())
        values = f"{found[0]} {_shown(found[1])}, but {wanted[0]} {_shown(wanted[1])}."
        where = f" at {point}" if point else ""
        raise AssertionError(
            f"{self.subject} fails the check of {name}{where}: {values} {remedy}".rstrip()
        )

    def agree(
        self,
        name: str,
        found: tuple[str, Any],
        wanted: tuple[str, Any],
        slack: Any,
        remedy: str = "",
    ) -> None:
        """Fail unless two numbers are within `slack` of each other. NaN agrees with nothing."""
        if not abs(found[1] - wanted[1]) <= slack:
            self.fail(name, found, wanted, remedy)

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        """Report code that JAX cannot trace as a failure."""
        try:
            yield
        except jax.errors.JAXTypeError as error:
            self.fail(
                PYTREE,
                ("tracing it raises", type(error).__name__),
                ("it should run under", "jit, grad and vmap"),
                "Use jax.numpy in place of numpy or math, and jnp.where in place of `if`.",
            )
