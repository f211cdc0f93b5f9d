"""What the Gaussian copula cannot fit, and when its correlations have no proper estimate."""

import numpy as np

from qcjax.covariance.base import Covariance
from qcjax.design.responses import family_name
from qcjax.design.sample import Sample
from qcjax.distribution.score_limits import has_infinite_score
from qcjax.errors import FitWarning, InputError, listing
from qcjax.estimation.concerns import Concern
from qcjax.families.base import Family
from qcjax.solvers.search import Optimum
from qcjax.solvers.with_points import running_off
from qcjax.tables.frames import row_name

# Past this on Fisher's scale, a correlation is within 0.001 of -1 or 1.
_EXTREME = 4.0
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


def hold_extremes(optimum: Optimum, largest_group: int) -> tuple[Optimum, list[Concern]]:
    """Hold fixed any correlation that discrete responses push to -1 or 1, and warn of it.

    That happens when a cell of their table is empty. The likelihood then flattens out well before
    the end of the range, so the search stops at an arbitrary point on the way. Standard errors
    treat that point as a boundary, since the curvature there is only noise.
    """
    model, x, (lower, upper) = optimum.model, optimum.x, optimum.bounds
    if not model.covariance.integrated_slots(model.family, largest_group):
        return optimum, []
    flat = running_off(model, x, optimum.evaluation.hessian)
    flat |= (np.abs(x) > _EXTREME) & model.marks(*model.kinds)
    flat[model.c_index + 1 :] &= model.covariance.extreme_if_flat()
    if not flat.any():
        return optimum, []
    pushed = model.at(np.where(flat, np.where(x < 0, lower, upper), x)).covariance
    if names := [name for name, end in pushed.estimates(1.0).items() if abs(end) > 1 - _NEAR_ONE]:
        what = f"{listing(names)} towards -1 or 1"
    elif pushed.edge_labels():
        what = "the correlations towards a singular matrix"
    else:
        return optimum, []
    message = (
        f"The data push {what}, as when some combination of discrete responses never occurs. The "
        "likelihood is flat there, so the estimate is only where the search stopped, and no Wald "
        "interval applies. Use profile_intervals(), merge sparse categories, or drop a response."
    )
    return optimum._replace(bounds=optimum.bounds.holding(flat, x)), [Concern(FitWarning, message)]
