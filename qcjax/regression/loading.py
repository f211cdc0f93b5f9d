"""Opening a saved fit."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from qcjax.estimation.concerns import warn
from qcjax.regression.longitudinal import Fit
from qcjax.regression.multivariate import MultivariateFit
from qcjax.storage.fit_file import restore


def load(
    path: str | os.PathLike[str],
    *,
    trust: bool = False,
    context: Mapping[str, Any] | None = None,
    classes: Iterable[type] = (),
    matrices: Mapping[str, Any] | None = None,
) -> Fit | MultivariateFit:
    """Open a file written by `fit.save`.

    Unless you `trust` the file, neither loading nor predicting runs code from it. It holds no rows
    of data, so the methods that need some take them as an argument.

    Args:
        path: the file.
        trust: allow any Python in the formula, and not just the known transforms.
        context: the functions and constants that the formula was given.
        classes: your own family, link or covariance classes, if the fit used any.
        matrices: by label, any variance component that was given as a function.

    Returns:
        The `Fit` or `MultivariateFit` that was saved. Its warnings are given again.

    Raises:
        InputError: if the file is damaged, is from a newer format, or needs code that was not
            supplied.

    Examples:
        >>> import qcjax as qc
        >>> fit = qc.fit("smoke ~ age", qc.datasets.nhefs(), "seqn", "poisson")
        >>> fit.save("smoking.json")
        >>> qc.load("smoking.json").params.equals(fit.params)
        True
    """
    analysis, derived = restore(path, trust, context or {}, classes, matrices or {})
    kind = MultivariateFit if analysis.fitted.recipe.roles.groups is None else Fit
    warn(analysis.record.concerns)
    return kind(analysis, derived)
