"""The quasi-copula as a TensorFlow Probability distribution, on its JAX substrate."""

import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from qcjax.interop.batched import Batched
from qcjax.interop.extras import needs_extra

_ADVICE = "Its 0.25 release cannot work: first run `pip uninstall tensorflow-probability`. "
with needs_extra("TensorFlow Probability", "tfp", _ADVICE), warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    from tensorflow_probability.substrates import jax as tfp

    tfd: Any = tfp.distributions
    _Distribution: Any = tfd.Distribution

__all__ = ["QuasiCopula"]
_SETTINGS = ("validate_args", "allow_nan_stats", "name")


@jax.tree_util.register_pytree_node_class
class QuasiCopula(_Distribution):
    """Groups of responses: an event is one group.

    The arguments are those of `qc.group_log_prob`, with any batch axes in place of the groups'.
    These broadcast to the batch shape.
    """

    def __init__(
        self,
        family: Any,
        covariance: Any,
        eta: Any,
        mask: Any = None,
        time: Any = None,
        columns: Any = None,
        c: Any = 1.0,
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str = "QuasiCopula",
    ) -> None:
        parameters = dict(locals())
        self._groups = Batched.of(family, covariance, eta, mask, time, columns, c)
        super().__init__(
            self._groups.eta.dtype,
            tfd.NOT_REPARAMETERIZED,
            validate_args,
            allow_nan_stats,
            parameters=parameters,
            name=name,
        )

    def tree_flatten(self) -> tuple[tuple[Batched], tuple[Any, ...]]:
        return (self._groups,), (self.dtype, self.validate_args, self.allow_nan_stats, self.name)

    @classmethod
    def tree_unflatten(cls, settings: tuple[Any, ...], children: tuple[Batched]) -> "QuasiCopula":
        # JAX passes placeholders for the arrays, which `__init__` would reject.
        made, (dtype, validate_args, allow_nan_stats, name) = object.__new__(cls), settings
        made._groups = children[0]
        _Distribution.__init__(
            made,
            dtype,
            tfd.NOT_REPARAMETERIZED,
            validate_args,
            allow_nan_stats,
            parameters=made._groups.arguments() | dict(zip(_SETTINGS, settings[1:], strict=True)),
            name=name,
        )
        return made

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        whole = tfp.util.ParameterProperties(event_ndims=None)
        others = dict.fromkeys(["family", "covariance", "mask", "time", "columns", "c"], whole)
        return {"eta": tfp.util.ParameterProperties(event_ndims=1), **others}

    # TFP's own slicing and broadcasting reach only plain arrays, and would leave the rest behind.
    def __getitem__(self, slices: Any) -> "QuasiCopula":
        return self.tree_unflatten(self.tree_flatten()[1], (self._groups.sliced(slices),))

    def _broadcast_parameters_with_batch_shape(self, batch_shape: Any) -> "QuasiCopula":
        groups = self._groups.widened((*map(int, batch_shape), 1))
        return self.tree_unflatten(self.tree_flatten()[1], (groups,))

    def _batch_shape(self) -> tuple[int, ...]:
        return self._groups.eta.shape[:-1]

    def _batch_shape_tensor(self) -> np.ndarray:
        return np.array(self._batch_shape(), np.int32)

    def _event_shape(self) -> tuple[int, ...]:
        return self._groups.eta.shape[-1:]

    def _event_shape_tensor(self) -> np.ndarray:
        return np.array(self._event_shape(), np.int32)

    def _log_prob(self, value: Any) -> Array:
        return self._groups.log_prob(value)

    def _sample_n(self, n: Any, seed: Any = None) -> Array:
        key = jax.random.key(seed) if isinstance(seed, int) else tfp.random.sanitize_seed(seed)
        return self._groups.sample(key, (int(n),))

    def _mean(self) -> Array:
        return self._groups.moments().mean

    def _variance(self) -> Array:
        return self._groups.moments().variance
