"""A fitted regression as a differentiable Equinox module, which takes a `PaddedTable`."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from qcjax.arrays import as_float
from qcjax.covariance.base import Covariance
from qcjax.covariance.dependence import Bases, Dependence
from qcjax.covariance.random_effects import RandomEffects
from qcjax.covariance.with_effects import WithEffects
from qcjax.design.padded_table import PaddedTable
from qcjax.distribution.quadrature import check_nodes
from qcjax.distribution.residuals import supported
from qcjax.distribution.slots import Slots
from qcjax.errors import InputError, listing
from qcjax.families.base import Family
from qcjax.likelihood.constants import Constant, in_dtype
from qcjax.likelihood.kernel import fixed_rule
from qcjax.parameters import Declared, Reciprocal
from qcjax.runtime.meshes import array_entry


def _clipped(value: Float[Array, "..."], lower: float, upper: float) -> Float[Array, "..."]:
    """The nearest value in the range, with the gradient that it has there.

    A plain clip has no gradient outside, so a parameter that once stepped out could never return.
    """
    fixed = jax.lax.stop_gradient(value)
    return jnp.clip(fixed, lower, upper) + (value - fixed)


def _reflected(value: Float[Array, "..."], lower: float, upper: float) -> Float[Array, "..."]:
    """A value that has passed an end of its range, mirrored back inside."""
    value = jnp.where(value < lower, 2 * lower - value, value)
    value = jnp.where(value > upper, 2 * upper - value, value)
    return jnp.where(value < lower, (lower + upper) / 2, value)


def _in_range(item: Declared, lower: float, upper: float, clip: bool) -> Any:
    if isinstance(item.value, Reciprocal):
        return Reciprocal(_clipped(item.value.inverse, 0, jnp.inf))
    lower, upper = max(lower, item.domain.lower), min(upper, item.domain.upper)
    if (lower, upper) == (-jnp.inf, jnp.inf):
        return item.value
    closed = clip and item.domain.kind not in ("positive", "reciprocal")
    return (_clipped if closed else _reflected)(item.value, lower, upper)


class RegressionModel(eqx.Module):
    """A fit as an Equinox module, in the units of the user's table. `fit.model` returns it.

    Its leaves are the estimated parameters and nothing else, so it can go whole to `jit`, `grad`,
    `vmap` and an optimizer. Change a part of it with `eqx.tree_at`.

    An optimizer knows nothing of ranges, and may make a variance negative. The methods therefore
    compute at the `projected` parameters, which are always valid.

    Attributes:
        coef: the coefficients, (terms,), or for several traits (terms, traits). They are those of
            `fit.coef`, with 0 in place of NaN.
        family: the family, with its dispersion, its cuts or its second predictor's coefficients.
            An infinite parameter, such as the r of Poisson counts, is held as its inverse, 0.
        covariance: the dependence within a group, given any random effects.
        random: the random effects, or None.
        c: the constant beside Gamma, which is fixed at 1. If the fit's Gamma is infinite, c is
            instead a parameter at 0, and `covariance` is finite. Gamma is then `covariance` over c.
        nodes: the quadrature nodes for each random effect, or None. For fewer, which is quicker,
            use `dataclasses.replace(model, nodes=7)`.

    Examples:
        >>> import jax
        >>> import qcjax as qc
        >>> data = qc.datasets.nhefs()
        >>> fit = qc.fit("smoke ~ age", data, "seqn", "poisson")
        >>> model, batch = fit.model, fit.pad(data)
        >>> round(float(model.log_prob(batch).sum())), round(fit.loglik)
        (-21254, -21254)
        >>> round(float(model.covariance.theta), 2)
        6.55
    """

    coef: Float[Array, "terms *traits"]
    family: Family
    covariance: Covariance
    random: RandomEffects | None
    c: Float[Array, ""] | Constant
    nodes: int | None = eqx.field(static=True)
    # The fit's own factor of the effects' covariance is `random.factor` times this rotation. Both
    # give one model, but the quadrature's grid follows the factor, and so does its small error.
    _rotation: Constant | None = eqx.field(repr=False)
    # By the covariance's class and its parameter's name, the ranges that the fitted groups set.
    _limits: tuple[tuple[tuple[type, str], tuple[float, float]], ...] = eqx.field(
        static=True, repr=False
    )
    # The parts of a batch's coding that must be the fit's own.
    _coding: tuple[tuple[str, str], ...] = eqx.field(static=True, repr=False)

    def __hash__(self) -> int:
        # `jax.jit(model.log_prob)` hashes the model. Equinox would hash its arrays, and fail.
        return id(self)

    def predictor(self, batch: PaddedTable) -> Float[Array, "groups slots"]:
        """The linear predictor: `batch.x @ coef`, plus any offset. It has no random effects.

        Args:
            batch: groups from `fit.pad`.

        Returns:
            An array (groups, slots).
        """
        self._check(batch, own_eta=True)
        eta = jnp.matmul(batch.x, self.coef.astype(batch.x.dtype), precision="highest")
        return eta if batch.offset is None else eta + batch.offset

    def log_prob(self, batch: PaddedTable, *, eta: Any = None) -> Float[Array, "groups"]:
        """Each group's loglikelihood. For the rows that were fitted, they sum to `fit.loglik`.

        Random effects and missing traits are integrated out, and any weights are applied. After a
        REML fit this is still the plain loglikelihood, so its sum is not that fit's restricted one.

        Args:
            batch: groups from `fit.pad`.
            eta: linear predictors, (groups, slots), to use in place of `predictor(batch)`. So they
                must include any offset. Their padding may hold anything.

        Returns:
            An array (groups,), in the dtype of `eta` or else of `batch.x`.
        """
        self._check(batch, own_eta=eta is None)
        if batch.y is None:
            raise InputError("The batch has no responses. Pad a table that has their column.")
        return _evaluate(RegressionModel._log_prob, self, batch, eta)

    def sample(
        self, key: Array, batch: PaddedTable, *, eta: Any = None
    ) -> Float[Array, "groups slots"]:
        """Draw new responses, with new random effects if the model has any.

        Args:
            key: a JAX random key.
            batch: groups from `fit.pad`. Their table need not have responses.
            eta: linear predictors to use in place of `predictor(batch)`, as for `log_prob`.

        Returns:
            An array (groups, slots), coded like `batch.y`, with 0 where `batch.mask` is false.
        """
        self._check(batch, own_eta=eta is None)
        return _evaluate(RegressionModel._sample, self, batch, eta, key)

    def projected(self) -> Self:
        """The same model, with any parameter that an optimizer took out of its range put back.

        A parameter of the dependence goes to the nearest end of its range, where a maximum may well
        lie. At an end of a family's range, such as an SD of 0, the density is degenerate, so such a
        parameter is mirrored back inside. Call this after each step, or before reading parameters.

        Returns:
            A model with the same structure.
        """
        everything, limits = (-jnp.inf, jnp.inf), dict(self._limits)
        family = [_in_range(item, *everything, clip=False) for item in self.family.declared()]
        covariance = [
            _in_range(item, *limits.get((type(self.covariance), item.name), everything), clip=True)
            for item in self.covariance.declared()
        ]
        return dataclasses.replace(
            self,
            family=self.family.with_values(family),
            covariance=self.covariance.with_values(covariance),
            c=self.c if isinstance(self.c, Constant) else _clipped(self.c, 0, jnp.inf),
        )

    def _check(self, batch: Any, own_eta: bool) -> None:
        if not isinstance(batch, PaddedTable):
            raise InputError(f"The batch is a {type(batch).__name__}. Give fit.pad(table).")
        theirs = dict(batch._coding)
        unlike = [name for name, mine in self._coding if theirs[name] != mine]
        if unlike := [name for name in unlike if own_eta or name != "terms"]:
            raise InputError(
                f"The batch codes its {listing(unlike)} differently from the fit, as when a "
                "transform or a factor's levels are learned from other rows. Give fit.pad(table)."
            )

    def _bases(self, batch: PaddedTable, eta: Float[Array, "groups slots"]) -> Bases:
        """The batch's base distributions, with the groups on the last axis."""
        family = self.family if batch.trials is None else self.family.with_trials(batch.trials.T)
        if batch.seconds is not None:
            family = family.with_covariates(jax.tree.map(jnp.transpose, batch.seconds))
        time = batch.elapsed if self.covariance.uses_gaps else batch.time
        missing = None if batch.missing is None else batch.missing.T
        slots = Slots(
            batch.mask.T if missing is None else batch.mask.T | missing,
            None if time is None else time.T,
            {name: jnp.moveaxis(values, 0, -1) for name, values in batch.columns.items()},
            ordered=True,
        )
        loadings = None
        if self.random is not None and batch.z is not None:
            factor = self.random.factor @ self._rotation
            loadings = jnp.sum(factor[:, :, None, None] * batch.z.T[:, None], axis=0)
        return Bases(family, eta.T, slots, jnp.asarray(self.c), loadings, missing)

    def _dependence(self, dtype: Any) -> Dependence:
        if self.random is None:
            return self.covariance
        assert self.nodes is not None
        effects = len(self.random.names)
        check_nodes(self.nodes, effects)
        rule = in_dtype(fixed_rule(self.nodes), dtype)
        # `_bases` has multiplied the covariates by the factor, so the effects are standard normal.
        return WithEffects(RandomEffects(jnp.ones(effects, dtype)), self.covariance, rule)

    def _valid(self, slots: Slots) -> Bool[Array, "groups"]:
        """Which groups the parameters suit. One may be larger than any that was fitted."""
        return jax.vmap(lambda one: jnp.asarray(self.covariance.admits(one)), -1)(slots)

    def _log_prob(self, batch: PaddedTable, bases: Bases) -> Float[Array, "groups"]:
        assert batch.y is not None
        y, weights = batch.y.T, batch.weights
        if weights is not None and weights.ndim == 2:
            if self.random is not None or not self.covariance.is_independent:
                raise InputError(
                    "The batch has a weight for each row, which needs independent rows. Pad the "
                    "table with this model's covariance and random effects."
                )
            # A first axis of length 1 makes each row a group of its own.
            rows, _ = supported(bases.family, y[None], bases.eta[None], bases.slots.mask[None])
            return jnp.sum(weights.T * rows, axis=0)
        value = self._dependence(y.dtype).log_density(bases, y)
        value = jnp.where(self._valid(bases.slots), value, jnp.nan)
        return value if weights is None else weights * value

    def _sample(self, batch: PaddedTable, bases: Bases, key: Array) -> Float[Array, "groups slots"]:
        family, _, eta = bases.family.stand_in(batch.mask.T, bases.eta, bases.eta)
        joint = self._dependence(eta.dtype).distribution(bases._replace(family=family, eta=eta))
        draws = jnp.where(self._valid(bases.slots)[None], joint.sample(key), jnp.nan)
        return jnp.where(batch.mask, draws.T, 0)


@array_entry
def _evaluate(work: Any, model: RegressionModel, batch: PaddedTable, eta: Any, *more: Any) -> Array:
    """Check the shapes, and call `work(model, batch, bases, *more)`."""
    eta = None if eta is None else as_float(eta)
    if eta is not None and eta.shape != batch.mask.shape:
        raise InputError(f"eta has shape {eta.shape}. Give (groups, slots) = {batch.mask.shape}.")
    if batch.mask.ndim > 2:
        raise InputError(f"The batch has the shape {batch.mask.shape}. Map over it with jax.vmap.")
    return _compiled(work, model, batch, eta, *more)


@eqx.filter_jit
def _compiled(work: Any, model: RegressionModel, batch: PaddedTable, eta: Any, *more: Any) -> Array:
    if batch.mask.ndim == 1:
        # This is one group, as `vmap` or a single index leaves it.
        return _compiled(work, model, *jax.tree.map(lambda a: a[None], (batch, eta)), *more)[0]
    eta = model.predictor(batch) if eta is None else eta
    model, batch = in_dtype((model.projected(), batch), eta.dtype)
    return work(model, batch, model._bases(batch, eta), *more)
