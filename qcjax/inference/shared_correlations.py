"""The correlations of responses that many effects imply.

Two responses depend on the effects only through their own linear predictors, which are jointly
normal with some correlation rho. If their means given the effects have the Hermite coefficients a
and b, the covariance of those means is the sum of rho^n a_n b_n over n > 0 (Mehler's formula). So
one quadrature in one dimension serves every pair, however many effects there are.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from qcjax.design.sample import LongSample, Sample
from qcjax.distribution.mixtures import finite_moments
from qcjax.distribution.quadrature import in_range, loadings_of
from qcjax.estimation.fitted_model import FittedModel, mixture_of
from qcjax.likelihood.model import Chunk, Model
from qcjax.runtime.options import seldom

_NODES = 40


@functools.cache
def _hermite() -> tuple[Float[np.ndarray, "nodes"], Float[np.ndarray, "terms nodes"]]:
    """The nodes, and the matrix that takes a function's values there to its coefficients."""
    nodes, weights = special.roots_hermitenorm(_NODES)
    n = np.arange(_NODES)[:, None]
    basis = special.eval_hermitenorm(n, nodes) / np.sqrt(special.factorial(n))
    return nodes, basis * weights / weights.sum()


@seldom
def _correlations(
    model: Model,
    x: Float[Array, "coordinates"],
    chunk: Chunk,
    _: Array,
    shared: Float[Array, "cases effects"],
) -> Float[Array, "cases slots slots groups"]:
    """For each set of `shared` effects, the correlation of two slots of rows that share just those.

    Off the diagonal any Gamma is included, as it acts within one row.
    """
    given, spread = mixture_of(model, x, chunk)[:2]
    assert spread is not None
    family, (nodes, transform) = given.family, _hermite()

    def at(node: Array) -> Array:
        eta = given.eta + node * spread[0]
        # A node that takes the mean out of its range stands for the centre. It has little weight.
        groups = given.at(jnp.where(in_range(family, eta), eta, given.eta))
        size = jnp.sqrt(family.variance_at(groups.eta))
        mean, variance = finite_moments(groups, groups.marginal())
        return jnp.stack([family.mean(groups.eta), size, size * mean, size**2 * variance])

    base, size, shift, variance = jnp.tensordot(transform, jax.lax.map(at, nodes), 1).swapaxes(0, 1)
    loadings = loadings_of(model.effects_at(x).factor, chunk.effects)
    unit = loadings / jnp.where(spread > 0, spread, 1)
    rho = jnp.einsum("ce,ejg,ekg->cjkg", shared, unit, unit)

    def mean_product(own: Float[Array, "terms slots groups"]) -> Array:
        terms = own[:, :, None] * own[:, None]
        total, _ = jax.lax.scan(lambda rest, term: (term + rho * rest, None), 0 * rho, terms[::-1])
        return total

    centred = (base + shift).at[0].set(0)
    covariance = mean_product(centred)
    if not given.covariance.is_independent:
        within = given.pair_products() * mean_product(size) - mean_product(shift)
        covariance += within * (1 - jnp.eye(len(given.eta)))[:, :, None]
    scale = jax.lax.rsqrt(variance[0] + jnp.sum(centred**2, axis=0))
    return covariance * scale[:, None] * scale[None]


def implied_correlations(fitted: FittedModel, sample: Sample) -> Float[np.ndarray, "_ _"]:
    """The numbers of `implied_correlation`.

    For one response they are, by factor, the mean, the least and the greatest over the rows of the
    correlation with a like row in the same level. For several, they are the mean correlations of
    the traits of one row.
    """
    factors, effects = sample.factors, sample.recipe.effects
    assert factors is not None and effects is not None
    fitted.warn_of_pole(sample)
    if isinstance(sample, LongSample):
        # Rows in one level of a factor are also in one level of any factor that it is nested in.
        count = range(len(factors.names))
        nested = np.array([[factors.is_nested(j, k) for k in count] for j in count], float)
        values = fitted.cells(_correlations, sample, nested[:, list(effects.factors)])[:, 0]
        return np.stack([values.mean(axis=1), values.min(axis=1), values.max(axis=1)], axis=1)
    values = fitted.cells(_correlations, sample, np.ones((1, len(effects.names))))[0]
    values = values.reshape(len(values), *sample.y.shape)
    known = np.ones(sample.y.shape, bool) if sample.estimable is None else sample.estimable
    both = known[:, None] & known[None]
    matrix = np.where(both, values, 0).sum(axis=2) / both.sum(axis=2)
    np.fill_diagonal(matrix, 1)
    return matrix
