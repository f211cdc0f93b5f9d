"""Maximum likelihood for a GLM's coefficients together with its family's parameters.

The method is BFGS, started from the outer product of the rows' scores (Berndt, Hall, Hall and
Hausman 1974). Both need first derivatives only, which keeps the compiled kernel small.
"""

import numpy as np
from jaxtyping import Bool, Float

from qcjax.families.base import Family
from qcjax.gwas.association.glms.derivatives import parameter_scores

_MOST_STEPS, _MOST_HALVINGS = 100, 20
# The search stops when the squared length of its step, in standard errors, falls below this.
_DECREMENT = 1e-7


def maximize_jointly(
    family: Family,
    free: Bool[np.ndarray, "coordinates"],
    basis: Float[np.ndarray, "terms rows"],
    y: Float[np.ndarray, "rows"],
    eta: Float[np.ndarray, "rows"],
    trials: Float[np.ndarray, "rows"] | None,
) -> tuple[Family, Float[np.ndarray, "rows"]]:
    """The family and the linear predictor at the maximum, from a start that is near it.

    The family's `free` coordinates move, and `eta` moves along the rows of the `basis`.
    """
    terms, start = len(basis), np.asarray(family.coordinates(), float)
    lower, upper = np.array([domain.coordinate_bounds() for domain in family.domains()])[free].T

    # A point holds the changes in the coefficients, and then the free coordinates.
    def unpacked(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coordinates = start.copy()
        coordinates[free] = point[terms:]
        return coordinates, eta + point[:terms] @ basis

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        coordinates, predictor = unpacked(point)
        value, in_eta, in_family = parameter_scores(family, coordinates, y, predictor, trials)
        in_family = in_family[free]
        return value, np.concatenate([basis @ in_eta, in_family.sum(axis=1)]), in_eta, in_family

    point = np.concatenate([np.zeros(terms), start[free]])
    value, gradient, in_eta, in_family = evaluate(point)
    scores = np.vstack([basis * in_eta, in_family])
    information = scores @ scores.T
    if not np.isfinite(information).all():
        return family, eta
    for _ in range(_MOST_STEPS):
        # This damping keeps a coordinate's step to about 1 where the likelihood is flat, and short
        # of a bound that it is heading for. It vanishes at a maximum inside the bounds.
        room = np.where(gradient[terms:] > 0, upper - point[terms:], point[terms:] - lower)
        damping = np.abs(gradient[terms:]) / np.clip(room, 1e-12, 1)
        damped = information * (1 + 1e-10 * np.eye(point.size))
        damped += np.diag(np.concatenate([np.zeros(terms), damping]) + 1e-30)
        step = np.linalg.solve(damped, gradient)
        if not step @ gradient > _DECREMENT:
            break
        for halvings in range(_MOST_HALVINGS):
            trial = point + step / 2**halvings
            trial[terms:] = np.clip(trial[terms:], lower, upper)
            new_value, new_gradient, *_ = evaluate(trial)
            if new_value > value and np.isfinite(new_gradient).all():
                break
        else:
            break
        moved, fall = trial - point, gradient - new_gradient
        # The BFGS update stays positive definite only where the likelihood is concave.
        if moved @ fall > 0:
            predicted = information @ moved
            information += np.outer(fall, fall) / (moved @ fall)
            information -= np.outer(predicted, predicted) / (moved @ predicted)
        point, value, gradient = trial, new_value, new_gradient
    coordinates, predictor = unpacked(point)
    return family.at(coordinates), predictor
