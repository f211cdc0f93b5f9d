"""Example data. CREDITS.md, beside this file, gives the source and the terms."""

from importlib import resources

import pandas as pd

__all__ = ["nhefs"]


def nhefs() -> pd.DataFrame:
    """Cigarettes smoked a day by 1,537 smokers, in 1971 and again in 1982.

    The data are from the NHANES I Epidemiologic Follow-up Study of the US National Center for
    Health Statistics, by way of Hernan and Robins and the causaldata package.

    Returns:
        A table of 3,074 rows, two for each person, with no missing value. Its columns are `seqn`
        (the person), `year`, `smoke` (cigarettes a day), `heavy` (1 if `smoke` is above its mean),
        `sex` (1 for women), `age` (in 1971) and `price` (of tobacco in the person's state, in
        dollars of 2008).

    Examples:
        >>> import qcjax as qc
        >>> data = qc.datasets.nhefs()
        >>> data.shape
        (3074, 7)
        >>> data.groupby("year")["smoke"].mean().round(1).to_dict()
        {1971: 20.6, 1982: 15.9}
    """
    with resources.files(__name__).joinpath("nhefs.csv").open("rb") as file:
        return pd.read_csv(file)
