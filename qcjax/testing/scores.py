"""Comparing derivatives that were worked by hand with those of autodiff."""

import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from qcjax.errors import InputError
from qcjax.testing.failures import Place, checking


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Real) or eqx.is_array(leaf)


def _labels(point: Any) -> list[str]:
    """A name for each number in a pytree, in the order of `ravel_pytree`."""
    return [
        f"point{jax.tree_util.keystr(path)}{list(index) if index else ''}"
        for path, leaf in jax.tree_util.tree_leaves_with_path(point)
        for index in np.ndindex(leaf.shape)
    ]


def _flattened(derived: Any, point: Any, order: int, place: Place) -> Float[np.ndarray, "..."]:
    """A hand-derived gradient as a vector, or a Hessian as a matrix."""
    name, leaves = ("gradient", "Hessian")[order - 1], jax.tree.leaves(point)
    size = sum(leaf.size for leaf in leaves)
    like_point = point if order == 1 else jax.tree.map(lambda _: point, point)
    shapes = [a.shape + b for a in leaves for b in ([()], [x.shape for x in leaves])[order - 1]]
    derived = eqx.filter(derived, _is_numeric)
    try:
        parts = [
            np.asarray(p, float) for p in jax.tree.structure(like_point).flatten_up_to(derived)
        ]
    except (TypeError, ValueError):
        parts = []
    if [part.shape for part in parts] == shapes:
        if order == 1:
            return np.concatenate([part.ravel() for part in parts])
        blocks = iter(parts)
        return np.block([[next(blocks).reshape(a.size, b.size) for b in leaves] for a in leaves])
    try:
        flat = np.asarray(derived, float)
    except (TypeError, ValueError):
        flat = np.zeros(0)
    if flat.shape != (size,) * order and not flat.size == size == 1:
        place.fail(
            f"the {name}'s shape",
            ("it has the shapes", str(jax.tree.map(np.shape, derived))),
            ("it should have", f"{shapes} in the point's structure, or {(size,) * order}"),
        )
    return flat.reshape((size,) * order)


def check_score(
    function: Callable[[Any], Any],
    gradient: Any = None,
    point: Any = None,
    *,
    hessian: Any = None,
    rtol: float = 1e-6,
    atol: float = 1e-8,
) -> None:
    """Check a gradient or a Hessian that you derived by hand, against autodiff in float64.

    Choose an ordinary point, since wrong terms can vanish at 0, at 1 or at a maximum.

    Args:
        function: a function of the point that gives one number, such as a loglikelihood. Write it
            with `jax.numpy`.
        gradient: a function of the point, or its value there. It is either shaped like the point,
            or one vector in the order of `jax.flatten_util.ravel_pytree`.
        point: a number, an array, or a pytree of those, such as a dict of parameters.
        hessian: likewise; either nested as `jax.hessian` gives it, or one matrix.
        rtol: the difference allowed in each entry, relative to autodiff's value.
        atol: a further absolute difference that is allowed. Raise it if your data or your derived
            values are in float32.

    Raises:
        AssertionError: naming the entry that differs most, the point and both values.

    Examples:
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> def loglik(eta):
        ...     return 3 * eta - jnp.exp(eta)
        >>> qc.testing.check_score(loglik, lambda eta: 3 - jnp.exp(eta), 0.4)
        >>> qc.testing.check_score(loglik, point=0.4, hessian=jnp.exp)
        Traceback (most recent call last):
        AssertionError: loglik fails the check of the Hessian ... is 1.491825, but ... -1.491825.
    """
    if point is None or (callable(point) and jax.tree_util.all_leaves([point])):
        raise InputError("Give the point, as in check_score(function, gradient, point).")
    if gradient is None and hessian is None:
        raise InputError("There is nothing to check. Give `gradient`, `hessian` or both.")
    if isinstance(point, list) and all(isinstance(item, numbers.Real) for item in point):
        point = np.array(point)
    with checking():
        point, rest = eqx.partition(point, _is_numeric)
        point = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), point)
        (x, unravel), labels = ravel_pytree(point), _labels(point)
        name = getattr(function, "__name__", "<")
        place = Place("The function" if "<" in name else name, {"point": x if x.size > 1 else x[0]})

        def of_vector(x: Any) -> Any:
            value = function(eqx.combine(unravel(x), rest))
            if np.shape(value):
                raise InputError(f"The function gives the shape {value.shape}. Return their sum.")
            return value

        checks = (gradient, jax.grad, "the gradient"), (hessian, jax.hessian, "the Hessian")
        for order, (derived, differentiate, name) in enumerate(checks, 1):
            if derived is None:
                continue
            derived = derived(eqx.combine(point, rest)) if callable(derived) else derived
            found = _flattened(derived, point, order, place)
            wanted = np.asarray(differentiate(of_vector)(x))
            excess = np.abs(found - wanted) - atol - rtol * np.abs(wanted)
            # `argmax` takes NaN for the largest value, so that is reported too.
            worst = np.unravel_index(np.argmax(excess), excess.shape)
            if not excess[worst] <= 0:
                entry = " and ".join(labels[k] for k in worst)
                derived = (f"the derived entry for {entry} is", found[worst])
                place.fail(name, derived, ("autodiff gives", wanted[worst]))
