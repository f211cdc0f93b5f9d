"""Warnings that an option had no effect. They are not errors, since the result is still right."""

import warnings
from collections.abc import Sequence
from typing import Any

from qcjax.covariance.copula_names import as_copula
from qcjax.errors import InputWarning
from qcjax.estimation.fitted_model import FittedModel
from qcjax.estimation.fitting import FitContents, Options
from qcjax.inference.calls import ignores_time


class IdleOptionWarning(InputWarning):
    """An option was given that had no effect."""


def idle(option: str, reason: str, remedy: str = "Leave it out.") -> None:
    """Warn that an option had no effect, and say why."""
    warnings.warn(f"{option} has no effect: {reason}. {remedy}", IdleOptionWarning, stacklevel=4)


def time_note(fitted: FittedModel) -> str | None:
    """What to say if a fit was given a time that its covariance does not read."""
    recipe, name = fitted.recipe, fitted.covariance_name
    if recipe.roles.time is None or recipe.times is not None or not ignores_time(fitted.source):
        return None
    argument, fading = "covariance", "'markov' or 'ar1'"
    if copula := as_copula(fitted.source):
        argument, name, fading = "correlation", copula.structure.name, "'ar1' or 'exchangeable+ar1'"
    return (
        f"time={recipe.roles.time!r} has no effect on the estimates, since the {argument} {name!r} "
        "does not read it. It only drops any rows that lack it, and orders the rest for check() "
        f"and the implied correlation. For dependence that fades with time, use the {argument} "
        f"{fading}."
    )


def warn_if_idle(
    analysis: FitContents, options: Options, families: Sequence[Any], levels: Sequence[Any]
) -> None:
    """Check the arguments of a fit. `families` and `levels` are as given, for each response."""
    fitted, recipe = analysis.fitted, analysis.fitted.recipe
    # A time that is also a term lets check() propose a random slope in it, so it has a use.
    if (note := time_note(fitted)) and recipe.roles.time not in recipe.terms:
        warnings.warn(note, IdleOptionWarning, stacklevel=3)
    if options.ridge and not analysis.record.ridge:
        reason = f"it acts on Gamma, and the covariance {fitted.covariance_name!r} estimates none"
        idle(f"ridge={options.ridge:g}", reason)
    for name, family, order in zip(recipe.responses, families, levels, strict=True):
        if name not in recipe.categories or isinstance(family, str) or not family.is_ordered:
            continue
        if order is not None and family.levels not in (None, tuple(order)):
            idle("The family's own `levels`", "the argument `levels` takes its place", "Give one.")
        given = family.scores
        used = tuple(score for _, score in recipe.categories[name] if score is not None)
        if given not in (used, tuple(range(len(given)))):
            reason = f"a fit takes the scores of {name!r} from the table, as {used}"
            idle(f"scores={given}", reason, "Recode the response with the scores that you want.")


def of_prediction(
    fitted: FittedModel, kind: str, interval: bool, alpha: float, group_size: int | None
) -> None:
    """Check the arguments of `predict`."""
    if alpha != 0.05 and not interval:
        remedy = "Add interval=True."
        idle(f"alpha={alpha}", "it sets the level of an interval, and there is none", remedy)
    if group_size is not None and kind in ("base_mean", "linear", "zero"):
        idle(f"group_size={group_size}", f"kind={kind!r} does not depend on a row's group")
    elif group_size is not None and fitted.model.covariance.is_independent:
        idle(f"group_size={group_size}", "without Gamma, E[Y] is the same in a group of any size")
    elif group_size is not None and fitted.model.covariance.has_exact_margins:
        idle(f"group_size={group_size}", "the Gaussian copula leaves E[Y] as the family gives it")


def no_ratios() -> None:
    """Warn that `exponentiate=True` found nothing on the scale of a logarithm."""
    reason = "only the log, logit and cloglog links give ratios"
    idle("exponentiate=True", reason, "If the response is a logarithm, write it as log(y).")


def of_check(fitted: FittedModel, seed: Any) -> None:
    """Warn of a seed that `check` will not use."""
    jumps = any(member.discrete or member.has_atom for member in fitted.model.family.per_response())
    draws = jumps or fitted.model.random is not None or fitted.recipe.roles.weights is not None
    if not draws and not (isinstance(seed, int) and seed == 0):
        idle("seed", "the residuals of continuous responses need no random draws")
