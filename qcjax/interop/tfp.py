"""The quasi-copula as a TensorFlow Probability distribution, on its JAX substrate."""

import math
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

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
_KINDS = {False: tfd.NOT_REPARAMETERIZED, True: tfd.FULLY_REPARAMETERIZED}


@jax.tree_util.register_pytree_node_class
class QuasiCopula(_Distribution):
    """The quasi-copula as a TFP distribution, in which one event is one group's responses.

    The arguments are those of `qc.group_log_prob`, but any number of batch axes may take the place
    of the axis of groups. They broadcast against each other to give `batch_shape`, and
    `event_shape` is (slots,). It has TFP's `log_prob`, `sample`, `mean` and `variance`, and can be
    sliced along its batch axes.

    If every response is continuous, draws carry pathwise gradients and it is
    `FULLY_REPARAMETERIZED`; see `qc.group_sample`. If they also share one support and there is no
    `mask`, it has a default bijector onto that support.

    Args:
        family: the base distribution, or a list with one for each slot.
        covariance: the structure of Gamma, whose parameters may have batch axes; or one
            `GaussianCopula` for all groups.
        eta: the linear predictors, of shape (..., slots).
        mask: true for real slots and false for padding, of shape (..., slots). By default, all
            slots are real.
        time: the time of each slot, of shape (..., slots), for a covariance such as `AR1`.
        columns: further arrays that the covariance names, such as a slope's covariate.
        c: the constant beside the quadratic form. It may have batch axes.
        validate_args: passed to TFP's `Distribution`.
        allow_nan_stats: passed to TFP's `Distribution`.
        name: the distribution's name.
        random: random effects, which `log_prob`, `mean` and `variance` integrate out and `sample`
            draws. To give them batch axes, make them with `jax.vmap(qc.RandomEffects)`.
        z: their covariates, of shape (..., slots, effects). By default, ones.
        nodes: the quadrature nodes for each effect. Check the result with more.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import qcjax as qc
        >>> from qcjax.interop.tfp import QuasiCopula
        >>> dist = QuasiCopula(qc.Poisson(), qc.RandomIntercept(0.5), jnp.zeros((3, 2)))
        >>> tuple(dist.batch_shape), tuple(dist.event_shape)
        ((3,), (2,))
        >>> log_prob = jax.jit(dist.log_prob)(jnp.array([[0, 0], [0, 1], [1, 1]]))
        >>> [round(float(value), 3) for value in log_prob]
        [-1.712, -2.182, -2.405]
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
        *,
        random: Any = None,
        z: Any = None,
        nodes: int = 15,
    ) -> None:
        parameters = dict(locals())
        self._groups = Batched.of(family, covariance, eta, mask, time, columns, c, random, z, nodes)
        super().__init__(
            self._groups.eta.dtype,
            _KINDS[self._groups.is_reparameterized()],
            validate_args,
            allow_nan_stats,
            parameters=parameters,
            name=name,
        )

    def tree_flatten(self) -> tuple[tuple[Batched], tuple[Any, ...]]:
        pathwise = self.reparameterization_type == tfd.FULLY_REPARAMETERIZED
        settings = self.validate_args, self.allow_nan_stats, self.name
        return (self._groups,), (self.dtype, pathwise, *settings)

    @classmethod
    def tree_unflatten(cls, settings: tuple[Any, ...], children: tuple[Batched]) -> "QuasiCopula":
        # This bypasses `__init__`, since JAX may pass placeholders for the arrays and its checks
        # would reject them.
        made = object.__new__(cls)
        dtype, pathwise, validate_args, allow_nan_stats, name = settings
        made._groups = children[0]
        _Distribution.__init__(
            made,
            dtype,
            _KINDS[pathwise],
            validate_args,
            allow_nan_stats,
            parameters=made._groups.arguments() | dict(zip(_SETTINGS, settings[2:], strict=True)),
            name=name,
        )
        return made

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        whole = tfp.util.ParameterProperties(event_ndims=None)
        names = "family", "covariance", "mask", "time", "columns", "c", "random", "z"
        others = dict.fromkeys(names, whole)
        return {"eta": tfp.util.ParameterProperties(event_ndims=1), **others}

    # TFP's own slicing and broadcasting handle only parameters that are plain arrays, and would
    # miss those inside the family and the covariance. These two methods replace them.
    def __getitem__(self, slices: Any) -> "QuasiCopula":
        return self.tree_unflatten(self.tree_flatten()[1], (self._groups.sliced(slices),))

    def _broadcast_parameters_with_batch_shape(self, batch_shape: Any) -> "QuasiCopula":
        groups = self._groups.broadcast((*map(int, batch_shape), 1))
        return self.tree_unflatten(self.tree_flatten()[1], (groups,))

    def _batch_shape(self) -> tuple[int, ...]:
        return self._groups.eta.shape[:-1]

    def _batch_shape_tensor(self) -> np.ndarray:
        return np.array(self._batch_shape(), np.int32)

    def _event_shape(self) -> tuple[int, ...]:
        return self._groups.eta.shape[-1:]

    def _event_shape_tensor(self) -> np.ndarray:
        return np.array(self._event_shape(), np.int32)

    def _default_event_space_bijector(self) -> Any:
        if (ends := self._groups.interval()) is None:
            return None
        bijectors: Any = tfp.bijectors
        lowest, highest = (np.asarray(end, self.dtype) for end in ends)
        if math.isfinite(lowest) and math.isfinite(highest):
            return bijectors.Sigmoid(lowest, highest)
        if math.isfinite(lowest):
            return bijectors.Softplus(low=lowest)
        return None if math.isfinite(highest) else bijectors.Identity()

    def _log_prob(self, value: Any) -> Float[Array, "..."]:
        return self._groups.log_prob(value)

    def _sample_n(self, n: Any, seed: Any = None) -> Float[Array, "draws *batch slots"]:
        key = jax.random.key(seed) if isinstance(seed, int) else tfp.random.sanitize_seed(seed)
        return self._groups.sample(key, (int(n),))

    def _mean(self) -> Float[Array, "*batch slots"]:
        return self._groups.moments().mean

    def _variance(self) -> Float[Array, "*batch slots"]:
        return self._groups.moments().variance
