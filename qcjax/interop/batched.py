"""What the adapters share: groups with any number of leading batch axes."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qcjax.arrays import as_float
from qcjax.covariance.base import Covariance
from qcjax.distribution.groups import group_moments, group_sample
from qcjax.distribution.tilted import Moments
from qcjax.errors import InputError
from qcjax.families.base import Family
from qcjax.likelihood.kernel import group_log_prob


@contextlib.contextmanager
def needs_extra(library: str, extra: str, advice: str = "") -> Iterator[None]:
    """Turn any failure to import a library, which may be missing or broken, into the remedy."""
    try:
        yield
    except Exception as error:
        raise ImportError(
            f"{library} is missing or does not work with this JAX ({type(error).__name__}: "
            f"{error}). {advice}In qcjax's folder, run: pip install '.[{extra}]'"
        ) from error


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batched:
    """The arguments of `group_log_prob`, with `eta` as (..., groups, slots) or (slots,)."""

    family: Family | Sequence[Family]
    covariance: Covariance
    eta: Array
    mask: Any
    time: Any
    columns: Mapping[str, Any] | None
    c: Any

    @staticmethod
    def of(family: Any, covariance: Covariance, eta: Any, *more: Any) -> "Batched":
        if not jnp.ndim(eta := as_float(eta)):
            raise InputError("eta is one number. Give (groups, slots), or (slots,) for one group.")
        return Batched(family, covariance, eta, *more)

    def _map(self, work: Any, shape: tuple[int, ...], *arrays: Array) -> Any:
        """`work(*arrays, family, covariance, eta, ...)` on each (groups, slots) of `shape`."""
        core = shape[-2:] if len(shape) > 1 else (1, *shape)
        mask = None if self.mask is None else jnp.broadcast_to(self.mask, core)
        eta = jnp.broadcast_to(self.eta, shape).reshape(-1, *core)
        more = {"time": self.time, "columns": self.columns, "c": self.c}

        def one(eta: Array, *arrays: Array) -> Any:
            return work(
                *arrays, family=self.family, covariance=self.covariance, eta=eta, mask=mask, **more
            )

        if len(eta) > 1:
            return jax.vmap(one)(eta, *arrays)
        return one(eta[0], *(array[0] for array in arrays))

    def log_prob(self, y: Any) -> Array:
        shape = jnp.broadcast_shapes(jnp.shape(y), self.eta.shape)
        y = jnp.broadcast_to(y, shape).reshape(math.prod(shape[:-2]), -1, shape[-1])
        return self._map(lambda y, **rest: group_log_prob(y=y, **rest), shape, y).reshape(
            shape[:-1]
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        shape = (*sample_shape, *self.eta.shape)
        return self._map(group_sample, shape, jax.random.split(key, math.prod(shape[:-2]))).reshape(
            shape
        )

    def moments(self) -> Moments:
        return Moments(
            *(part.reshape(self.eta.shape) for part in self._map(group_moments, self.eta.shape))
        )
