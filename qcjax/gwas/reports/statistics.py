"""P-values in log space, the inflation factor and lead variants. None of it needs JAX."""

import numpy as np
import pandas as pd
from scipy import special

GENOME_WIDE, _WINDOW = 5e-8, 1_000_000


def log10p(statistic: np.ndarray, df: int | np.ndarray) -> np.ndarray:
    """-log10 of the chi-square tail, which stays finite for any statistic."""
    p, a = special.chdtrc(df, statistic), np.broadcast_to(df / 2, statistic.shape)
    with np.errstate(divide="ignore"):
        logs = np.log(p)
    x = statistic[far := p < 1e-280] / 2
    a = a[far]
    series = 1 + np.cumprod((a[:, None] - np.arange(1, 40)) / x[:, None], axis=1).sum(axis=1)
    logs[far] = (a - 1) * np.log(x) - x - special.gammaln(a) + np.log(series)
    return np.abs(logs) / np.log(10)


def degrees_of_freedom(table: pd.DataFrame) -> int:
    """The most that any variant's test has. Results from before the column DF had one for all."""
    if "DF" in table:
        return int(table["DF"].to_numpy().max(initial=1))
    return max(sum(name.startswith("BETA_") for name in table.columns), 1)


def inflation(log10p: pd.Series, df: int) -> float:
    """The median statistic over its value under the null.

    It is taken from the p-values, so tests with fewer degrees of freedom than `df` count rightly.
    """
    return float(special.chdtri(df, 10 ** -log10p.median()) / special.chdtri(df, 0.5))


def lead_variants(table: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """The strongest variant past the threshold, the strongest outside its window, and so on."""
    hits = table[table["LOG10P"] >= -np.log10(threshold)].sort_values(
        "LOG10P", ascending=False, kind="stable"
    )
    leads = []
    for _, part in hits.groupby("CHROM", sort=False):
        rows, positions = part.index.to_numpy(), part["POS"].to_numpy()
        while rows.size:
            leads.append(rows[0])
            outside = np.abs(positions - positions[0]) > _WINDOW / 2
            rows, positions = rows[outside], positions[outside]
    return table.loc[sorted(leads)]
