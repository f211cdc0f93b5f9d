"""From a formula and a table to padded arrays, with no fit."""

import inspect
import warnings
from typing import Any

from qcjax.design.aliasing import aliasing_messages
from qcjax.design.padded_reading import padded, read_in_own_units
from qcjax.design.padded_table import PaddedTable
from qcjax.design.reading import read_sample
from qcjax.design.responses import shaped
from qcjax.design.terms import formulas
from qcjax.errors import InputError, InputWarning, unknown
from qcjax.estimation.copula_checks import check_scores
from qcjax.regression.idle_options import idle
from qcjax.regression.longitudinal import fit, specify
from qcjax.regression.multivariate import fit_multivariate, specify_traits
from qcjax.runtime.settings import working
from qcjax.tables.frames import as_frame


def pad(
    formula: str,
    data: Any,
    groups: str | None = None,
    family: Any = None,
    *,
    width: int | None = None,
    **options: Any,
) -> PaddedTable:
    """Turn a table into padded arrays, for your own JAX programs.

    The table is read and checked just as `fit` would do it, or `fit_multivariate` if the formula
    has several responses. Transforms such as `scale(x)` learn from these rows. So to pad further
    rows for a model that has been fitted, use `fit.pad`.

    Args:
        formula: as for `fit`.
        data: a pandas or Polars DataFrame.
        groups: the column that identifies subjects. A random term gives it too.
        family: a name or a `Family`, by which the responses are coded and checked; or, for several
            traits, what `families` takes. The default is the Gaussian.
        width: the number of slots. By default, the size of the largest group.
        **options: any other argument of `fit` or `fit_multivariate`, such as `time`, `offset`,
            `trials`, `weights`, `zero`, `dispersion` or `covariance`.

    Returns:
        A `PaddedTable`, in JAX's default precision.

    Raises:
        InputError: if the arguments or the data could not be fitted.

    Examples:
        >>> import qcjax as qc
        >>> data = qc.datasets.nhefs()
        >>> batch = qc.pad("smoke ~ age + (1 | seqn)", data, family="poisson", time="year")
        >>> batch.y.shape, batch.x.shape, batch.z.shape
        ((1537, 2), (1537, 2, 2), (1537, 2, 1))
        >>> batch.time[0].tolist()
        [1971.0, 1982.0]
    """
    table = as_frame(data)
    sides = formulas.parse(formula, table.columns, (), options.get("context") or {})
    fitting, specifying, name = fit, specify, "family"
    if len(sides.responses) > 1:
        fitting, specifying, name = fit_multivariate, specify_traits, "families"
        if groups is not None:
            raise InputError(
                f"groups is {groups!r}, but with several traits each row is a group. Leave it out, "
                "and give the families by name, as in families=[...]."
            )
    if family is not None and name in options:
        raise InputError("Both family and families were given. Give one of them.")
    given = {"formula": formula, "data": table, "groups": groups, name: family} | options
    known = inspect.signature(fitting).parameters
    wanted = inspect.signature(specifying).parameters
    for option, value in options.items():
        if option not in known:
            raise unknown(f"argument of {fitting.__name__}", option, known)
        if option not in wanted and value != known[option].default:
            idle(f"{option}={value!r}", "it says how to estimate, and pad estimates nothing")
    arguments = {k: known[k].default if given.get(k) is None else given[k] for k in wanted}
    roles, base, covariance = specifying(**arguments)
    with working():
        first = read_sample(table, roles, base, covariance)
        base = shaped(base, first.recipe)
        check_scores(first, base, covariance)
        with warnings.catch_warnings():
            # The first reading has already given any warnings about the table.
            warnings.simplefilter("ignore", InputWarning)
            sample = read_in_own_units(first.table, first.recipe, base, covariance)
    for message in aliasing_messages(first.recipe):
        warnings.warn(message, InputWarning, stacklevel=2)
    return padded(sample, base, width)
