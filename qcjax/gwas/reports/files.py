"""The files of a scan."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv

from qcjax.arrays import strips
from qcjax.errors import InputError, listing
from qcjax.genotypes.selection import chromosome_codes
from qcjax.gwas.reports.statistics import inflation, lead_variants, log10p, traits_of
from qcjax.tables.writing import atomically, inert

_compute: Any = pyarrow.compute
_TEXT = ("CHROM", "ID", "EFFECT_ALLELE", "OTHER_ALLELE", "NOTE")
_ROWS = 8_000


def named(prefix: Path, ending: str) -> Path:
    return prefix.with_name(f"{prefix.name}.{ending}")


def _cells(column: pd.Series) -> Any:
    # Arrow prints the shortest digits, so float32 gives about seven.
    values = (
        column.astype(np.float32)
        if column.dtype.kind == "f"
        else column
        if column.dtype.kind == "i"
        else inert(column)
    )
    return pa.array(values, from_pandas=True).cast(pa.string()).fill_null("NA")


def write_tsv(table: pd.DataFrame, path: Path, scratch: Path | None) -> None:
    with atomically(path, scratch) as file:
        file.write(("\t".join(inert(table.columns.to_series())) + "\n").encode())
        for strip in strips(len(table), _ROWS):
            cells = [_cells(column) for _, column in table.iloc[strip].items()]
            lines = _compute.binary_join_element_wise(*cells, "\t")
            file.write(("\n".join(lines.to_pylist()) + "\n").encode())


def read_results(path: Path) -> pd.DataFrame:
    path.stat()
    try:
        table = pyarrow.csv.read_csv(
            path,
            parse_options=pyarrow.csv.ParseOptions(delimiter="\t", quote_char=False),
            convert_options=pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(_TEXT, pa.string())
                | dict.fromkeys(["CHISQ", "LOG10P"], pa.float64())
                | {"POS": pa.int64()},
                null_values=["NA", ""],
            ),
        ).to_pandas()
    except pa.ArrowInvalid as error:
        raise InputError(
            f"Cannot read {path}: {error}. Give the .tsv that `qcjax gwas` wrote."
        ) from None
    lacking = [name for name in ("CHROM", "POS", "ID", "LOG10P") if name not in table]
    if lacking:
        raise InputError(f"{path} lacks {listing(lacking)}. Give the .tsv that `qcjax gwas` wrote.")
    return table


def write_summaries(
    table: pd.DataFrame, prefix: Path, threshold: float, scratch: Path | None = None
) -> list[Path]:
    """The two plots and the table of lead variants."""
    from qcjax.plots.scans import manhattan, qq

    leads, paths = (
        lead_variants(table, threshold),
        [named(prefix, end) for end in ("manhattan.png", "qq.png", "leads.tsv")],
    )
    figures = manhattan(table, leads, threshold), qq(table["LOG10P"], inflation(table))
    for figure, path in zip(figures, paths, strict=False):
        with atomically(path, scratch) as file:
            figure.savefig(file, format="png")
    write_tsv(leads, paths[2], scratch)
    return paths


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
