"""Results in the GWAS Catalog's GWAS-SSF layout."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from qcjax.genotypes.selection import chromosome_codes
from qcjax.gwas.reports.files import named, write_tsv
from qcjax.gwas.reports.statistics import log10p, traits_of


def _p_values(minus_log: np.ndarray) -> pd.Series:
    """As text, since the smallest have no float."""
    exponent = np.ceil(minus_log).astype(int)
    return (
        pd.Series(10 ** (exponent - minus_log)).round(5).astype("str")
        + "e-"
        + pd.Series(exponent).astype("str")
    )


def write_ssf(
    table: pd.DataFrame, prefix: Path, sizes: Mapping[str, int], scratch: Path | None
) -> list[Path]:
    """A file for each trait in the GWAS Catalog's layout, of the variants that were tested."""
    # The standard has X, Y and MT as 23, 24 and 25, and no other names.
    codes = pd.to_numeric(
        chromosome_codes(table["CHROM"]).replace(
            {"25": "23", "26": "25", "PAR1": "23", "PAR2": "23"}
        ),
        errors="coerce",
    )
    kept = codes.between(1, 25) & table["CHISQ"].notna()
    table, paths = table[kept].assign(CHROM=codes[kept].astype(int)).reset_index(drop=True), []
    place = table["CHROM"].astype("str") + "_" + table["POS"].astype("str")
    for trait in traits_of(table):
        beta, se = table[f"BETA_{trait}"], table[f"SE_{trait}"]
        columns = {
            "chromosome": table["CHROM"],
            "base_pair_location": table["POS"],
            "effect_allele": table["EFFECT_ALLELE"],
            "other_allele": table["OTHER_ALLELE"],
            "beta": beta,
            "standard_error": se,
            "effect_allele_frequency": table["EAF"],
            "p_value": _p_values(log10p(((beta / se) ** 2).to_numpy(), 1)),
            "variant_id": place + "_" + table["OTHER_ALLELE"] + "_" + table["EFFECT_ALLELE"],
            "rsid": table["ID"].where(table["ID"].str.fullmatch(r"rs\d+")),
            "n": sizes[trait],
        }
        name = "".join(
            char if char.isalnum() or char in "-_." else f"%{ord(char):02X}" for char in trait
        )
        paths.append(named(prefix, f"{name}.ssf.tsv"))
        write_tsv(pd.DataFrame(columns), paths[-1], scratch)
    return paths
