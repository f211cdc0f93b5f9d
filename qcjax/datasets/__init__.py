"""Example data. CREDITS.md, beside this file, gives the source and the terms."""

from importlib import resources

import pandas as pd

__all__ = ["nhefs"]


def nhefs() -> pd.DataFrame:
    """Cigarettes a day for 1,537 smokers in 1971 and 1982: two rows a person.

    The columns are `seqn` (the person), `year`, `smoke`, `heavy` (1 if `smoke` is above its
    mean), `sex` (1 for women), `age` (in 1971) and `price` (of tobacco in the person's state,
    in dollars of 2008).

    The data are from the NHANES I Epidemiologic Follow-up Study of the US National Center for
    Health Statistics, by way of Hernan and Robins and the causaldata package.
    """
    with resources.files(__name__).joinpath("nhefs.csv").open("rb") as file:
        return pd.read_csv(file)
