"""P-values in log space, the inflation factor and lead variants. None of it needs JAX."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

#: The customary threshold of genome-wide significance.
GENOME_WIDE = 5e-8
# A lead variant stands for a window of this many base pairs, centred on it.
_WINDOW = 1_000_000
# A p-value below this is close to underflow.
_TINY_P = 1e-280


def log10p(
    statistic: Float[np.ndarray, "variants"], df: int | Int[np.ndarray, "variants"]
) -> Float[np.ndarray, "variants"]:
    """-log10 of the chi-square distribution's upper tail. It is finite for any finite statistic."""
    a = np.broadcast_to(df / 2, statistic.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        # With one degree of freedom it is the normal tail, which is much quicker to compute.
        one = np.all(df == 1)
        p = special.erfc(np.sqrt(statistic / 2)) if one else special.chdtrc(df, statistic)
        logs = np.log(p)
    # In the far tail, use the asymptotic series of the upper incomplete gamma function (Abramowitz
    # and Stegun 1964, 6.5.32).
    far = p < _TINY_P
    x = statistic[far] / 2
    a = a[far]
    series = 1 + np.cumprod((a[:, None] - np.arange(1, 40)) / x[:, None], axis=1).sum(axis=1)
    logs[far] = (a - 1) * np.log(x) - x - special.gammaln(a) + np.log(series)
    return np.abs(logs) / np.log(10)


def degrees_of_freedom(table: pd.DataFrame) -> int:
    """The most degrees of freedom that any variant's test has.

    Older results lack the column DF. All their tests have one for each effect.
    """
    if "DF" in table:
        return int(table["DF"].to_numpy().max(initial=1))
    return max(sum(name.startswith("BETA_") for name in table.columns), 1)


def inflation(log10p: pd.Series, df: int) -> float:
    """The genomic inflation factor, lambda (Devlin and Roeder 1999).

    It is the median statistic, divided by the median that is expected with no effects. It is
    computed from the p-values, so tests with fewer degrees of freedom than `df` count correctly.
    """
    return float(special.chdtri(df, 10 ** -log10p.median()) / special.chdtri(df, 0.5))


def lead_variants(table: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """The rows of the lead variants, in the table's order. This is clumping by distance.

    On each chromosome, the strongest variant past the threshold is a lead, and the others in its
    window are set aside. That is repeated until none is left.
    """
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
