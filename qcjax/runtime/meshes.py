"""Working in a program that shards its own arrays over a mesh of devices.

Fits to tables place their own arrays, and set the caller's mesh aside with `no_mesh`. The functions
of arrays accept whatever sharding they are given, through `array_entry`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.sharding import AxisType, PartitionSpec

from qcjax.runtime.forks import refuse_if_forked

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextlib.contextmanager
def no_mesh() -> Iterator[None]:
    """Set aside a caller's `jax.set_mesh`, for work that places its own arrays."""
    with contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None):
        yield


def _explicit_types(tree: Any) -> list[Any]:
    """The types of the arrays that lie on a mesh with explicit axes."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return [kind for kind in types if kind.sharding.mesh.explicit_axes]


@eqx.filter_jit
def _with_auto_axes(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """Call `function` on arrays whose mesh has explicit axes, letting the compiler shard the work.

    With explicit axes, JAX requires the sharding to be spelled out wherever it is ambiguous. So the
    axes are made automatic during the call. Afterwards, a result whose shape matches the leading
    axes of a sharded input is sharded like that input, and any other is replicated.
    """
    types = _explicit_types((args, kwargs))
    mesh = types[0].sharding.mesh
    split = [kind for kind in types if any(kind.sharding.spec)]

    def released(leaf: Any) -> Any:
        return jax.reshard(leaf, PartitionSpec()) if eqx.is_array(leaf) else leaf

    def like_input(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        specs = (kind.sharding.spec for kind in split if kind.shape[: leaf.ndim] == leaf.shape)
        return jax.reshard(leaf, PartitionSpec(*tuple(next(specs, ()))[: leaf.ndim]))

    auto = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    with jax.sharding.use_abstract_mesh(auto):
        args, kwargs = jax.tree.map(released, (args, kwargs))
        result = function(*args, **kwargs)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.tree.map(like_input, result)


def array_entry(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a public function of arrays, so that it accepts any sharding and keeps full
    precision.

    Matrix products are asked for the highest precision, because by default a GPU rounds the factors
    of a float32 product to 10 bits (TF32).
    """

    @functools.wraps(function)
    def entered(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        refuse_if_forked()
        with jax.default_matmul_precision("highest"):
            if _explicit_types((args, kwargs)):
                return _with_auto_axes(function, args, kwargs)
            return function(*args, **kwargs)

    return entered
