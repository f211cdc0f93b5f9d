"""A normal approximation to the effects' posterior, by expectation propagation (Minka, 2001).

Each cell's likelihood is replaced by a *site*: a function of its linear predictor whose log is
quadratic. The sites are updated together, until putting any one cell's true likelihood back would
leave the posterior mean and variance of its predictor as they are. That needs only the family's log
density. The first sites are Laplace's, which are Taylor expansions at the posterior mode.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from qcjax.distribution.quadrature import Rule
from qcjax.likelihood.clusters.elimination import Cells, Elimination
from qcjax.likelihood.clusters.part import Part, Rows
from qcjax.likelihood.clusters.stacks import take
from qcjax.likelihood.model import Model

_MOST_SWEEPS = 60
# A cluster has settled when a sweep moves no posterior mean or SD by more than this share of that
# SD. The sites only place the points of an integral, so they need not be exact.
_SETTLED = 0.03
# Where eta has no units, Newton's method moves it by at most this much in a sweep.
_LONGEST_STEP = 1.5
# Updates are halved after this many sweeps, in case they oscillate.
_UNDAMPED_SWEEPS = 12


class Sites(NamedTuple):
    """Each cell's quadratic, by its derivatives at a `centre` near the posterior mean."""

    centre: Cells
    slope: Cells
    precision: Cells

    def __call__(self, eta: Cells) -> Cells:
        gap = eta - self.centre
        return gap * (self.slope - self.precision * gap / 2)

    def slope_at(self, eta: Cells) -> Cells:
        return self.slope - self.precision * (eta - self.centre)


def taylor_sites(rows: Rows, eta: Cells) -> Sites:
    """The expansions at `eta`, flattened where a log density is convex.

    Negative precisions could leave the approximation with no covariance matrix.
    """
    slopes, precisions = rows.derivatives(eta)
    return Sites(eta, slopes, jnp.maximum(precisions, 0))


def first_sites(model: Model, x: Float[Array, "coordinates"], part: Part) -> Sites:
    """The expansions at effects of 0."""
    rows = Rows(model, x, part.chunk)
    return taylor_sites(rows, rows.fixed())


def _newton_sites(rows: Rows, sites: Sites, mean: Cells) -> Sites:
    """The expansions after a step towards `mean`, which is shortened if it is long or invalid."""
    members = rows.model.family.per_response()
    longest = jnp.array([[jnp.inf if m.transform.has_units else _LONGEST_STEP] for m in members])
    step = jnp.clip(mean - sites.centre, -longest, longest)
    # A step may go halfway to the end of the link's range, where derivatives are still moderate.
    for _ in range(4):
        step = jnp.where(rows.in_range(sites.centre + 2 * step), step, step / 4)
    return taylor_sites(rows, sites.centre + jnp.where(rows.in_range(sites.centre + step), step, 0))


def _matched_sites(rows: Rows, sites: Sites, mean: Cells, sd: Cells, rule: Rule) -> Sites:
    """The sites that give each predictor the moments that it would have with its true likelihood.

    The nodes follow the present posterior. Over that, the ratio of a likelihood to its site is
    nearly constant, however sharp the likelihood is.
    """
    centre = jnp.where(rows.in_range(mean), mean, sites.centre)
    at_centre = rows.log_margins(centre) - sites(centre)

    def add(number: Array, totals: tuple[Cells, ...]) -> tuple[Cells, ...]:
        (z,), log_weight = rule.node(number, 1)
        eta = centre + sd * z
        log_ratio = rows.log_margins(eta) - sites(eta) - at_centre + log_weight - z * z / 2
        usable = rows.in_range(eta) & (log_ratio < jnp.inf)
        weight = jnp.where(usable, jnp.exp(jnp.minimum(log_ratio, 600)), 0)
        return tuple(total + weight * z**power for power, total in enumerate(totals))

    total, first, second = jax.lax.fori_loop(0, rule.count, add, (jnp.zeros_like(mean),) * 3)
    shift = first / total
    variance = jnp.clip(second / total - shift**2, 1 / 9, 4)
    precision = jnp.maximum(sites.precision + (1 / variance - 1) / sd**2, 0)
    # If the precision was kept from going negative, the slope must still match the mean.
    slope = sites.slope_at(centre) + shift / sd * (1 + (precision - sites.precision) * sd**2)
    return Sites(centre, slope, precision)


class _Sweep(NamedTuple):
    number: Array
    sites: Sites
    #: The posterior means and SDs under the sites before these.
    cells: Float[Array, "2 responses rows"]
    outer: Float[Array, "size stack"]
    moving: Bool[Array, "clusters"]


def refine_sites(
    model: Model,
    x: Float[Array, "coordinates"],
    part: Part,
    sites: Sites,
    rule: Rule,
    by_moments: Bool[Array, ""],
) -> tuple[Sites, Bool[Array, ""]]:
    """Iterate from `sites` to those of expectation propagation, or else of Laplace's method.

    Each cluster stops by itself, so its result does not depend on which others share its part.

    Returns:
        The sites, and whether all of them settled.
    """
    rows, pattern = Rows(model, x, part.chunk), part.pattern
    fixed, loadings, observed = rows.fixed(), rows.loadings(), part.chunk.observed
    row_cluster = pattern.by_row(pattern.level_cluster)
    # Without a floor, an SD of 0 would leave the moments undefined. It is far below the SD that
    # any one response could give its predictor.
    least_variance = 1e-7 / jnp.where(
        (largest := jnp.max(sites.precision, axis=1, keepdims=True)) > 0, largest, 1
    )

    def sweep(last: _Sweep) -> _Sweep:
        sites = last.sites
        posterior = Elimination(pattern, loadings, sites.precision)
        effects, shift = posterior.mean(sites.slope_at(fixed))
        mean, sd = fixed + shift, jnp.sqrt(jnp.maximum(posterior.variances(), least_variance))
        new = jax.lax.cond(
            by_moments,
            lambda: _matched_sites(rows, sites, mean, sd, rule),
            lambda: _newton_sites(rows, sites, mean),
        )
        share = jnp.where(by_moments & (last.number >= _UNDAMPED_SWEEPS), 0.5, 0)
        old = Sites(new.centre, sites.slope_at(new.centre), sites.precision)
        new = jax.tree.map(lambda a, b: a + share * (b - a), new, old)

        cells = jnp.stack([mean, sd])
        in_cells = jnp.max(jnp.abs(cells - last.cells), axis=0) + jnp.abs(mean - new.centre)
        in_rows = jnp.any(observed & ~(in_cells < _SETTLED * sd), axis=0)
        outer_sd = jnp.sqrt(jnp.diagonal(posterior.outer.inverse).T)
        in_columns = ~(jnp.abs(effects.outer - last.outer) < _SETTLED * outer_sd)
        unsettled = pattern.by_cluster(pattern.by_level(1.0 * in_rows), 1.0 * in_columns)
        updated = take(last.moving, row_cluster) & observed
        sites = jax.tree.map(lambda a, b: jnp.where(updated, a, b), new, sites)
        return _Sweep(last.number + 1, sites, cells, effects.outer, last.moving & (unsettled > 0))

    def goes_on(last: _Sweep) -> Bool[Array, ""]:
        return last.moving.any() & (last.number < _MOST_SWEEPS) & ~jnp.isnan(last.sites.slope).any()

    start = _Sweep(
        jnp.asarray(0),
        sites,
        jnp.full((2, *fixed.shape), jnp.inf),
        jnp.zeros(pattern.column_cluster.shape),
        jnp.ones(pattern.clusters, bool),
    )
    end = jax.lax.while_loop(goes_on, sweep, start)
    return end.sites, ~end.moving.any()
