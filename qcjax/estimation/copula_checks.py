"""What the Gaussian copula cannot fit, and when its correlations have no proper estimate."""

import numpy as np

from qcjax.covariance.base import Covariance
from qcjax.design.responses import family_name
from qcjax.design.sample import Sample
from qcjax.distribution.score_limits import has_infinite_score
from qcjax.errors import FitWarning, InputError, listing
from qcjax.estimation.concerns import Concern
from qcjax.estimation.standard_errors import Estimates
from qcjax.families.base import Family
from qcjax.solvers.search import Optimum
from qcjax.solvers.with_points import running_off
from qcjax.tables.frames import row_name

# With less information than this in a correlation on Fisher's scale, the likelihood is flat. One
# subject in a cell gives 10 or more, and an empty cell leaves about 0.1 where the search stops.
_FLAT = 1.0
# A correlation counts as -1 or 1 if it is this near.
_NEAR_ONE = 1e-4


def check_scores(sample: Sample, family: Family, covariance: Covariance) -> None:
    """Under the Gaussian copula, refuse a response whose normal score is infinite."""
    if not covariance.has_exact_margins:
        return
    for j, (name, y) in enumerate(zip(sample.recipe.responses, sample.y, strict=True)):
        member = sample.member(family, j)
        if (wrong := np.flatnonzero(has_infinite_score(member, y))).size:
            raise InputError(
                f"The response {name!r} is {y[wrong[0]]:g} in {row_name(sample.rows[wrong[0]])} "
                f"({wrong.size} such in all), the very end of the {family_name(member)} family's "
                "support. Its normal score is infinite there, so the Gaussian copula has no "
                "density. If it was rounded, give a value just inside. For true zeros, use the "
                "gamma family with zero='~ 1'."
            )


def extreme_concerns(optimum: Optimum, estimates: Estimates, largest_group: int) -> list[Concern]:
    """A concern if discrete responses push a correlation to -1 or 1.

    That happens when a cell of their table is empty. The likelihood then flattens out well before
    the end of the range, so the search stops at an arbitrary point on the way.
    """
    model, (lower, upper) = optimum.model, optimum.bounds
    if not model.covariance.integrated_slots(model.family, largest_group):
        return []
    flat = model.marks(*model.kinds) & (np.abs(np.diag(optimum.evaluation.hessian)) < _FLAT)
    flat |= running_off(model, optimum.x, optimum.evaluation.hessian)
    if not flat.any():
        return []
    pushed = model.at(np.where(flat, np.where(optimum.x < 0, lower, upper), optimum.x))
    values = dict(zip(estimates.names, estimates.values, strict=True))

    def has_meaning(name: str) -> bool:
        # The likelihood is also flat in a decay with nothing to act on, or an unobserved pair.
        idle = name in estimates.at_boundary and abs(values[name]) < 1 - _NEAR_ONE
        return not idle and name not in estimates.unidentified

    ends = pushed.covariance.estimates(pushed.c).items()
    if names := [name for name, end in ends if abs(end) > 1 - _NEAR_ONE and has_meaning(name)]:
        what = f"{listing(names)} towards -1 or 1"
    elif (
        model.covariance.has_row_per_time
        and pushed.covariance.edge_labels()
        and not estimates.unidentified
    ):
        what = "the correlations towards a singular matrix"
    else:
        return []
    message = (
        f"The data push {what}, as when some combination of discrete responses never occurs. The "
        "likelihood is flat there, so the estimate is only where the search stopped, and its "
        "standard error means nothing. Use profile_intervals(), merge sparse categories, or drop "
        "a response."
    )
    return [Concern(FitWarning, message)]
