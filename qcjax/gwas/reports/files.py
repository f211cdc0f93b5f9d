"""The results table, its lead variants and its plots, as files."""

from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv

from qcjax.arrays import strips
from qcjax.errors import InputError, listing
from qcjax.gwas.reports.overview import Overview
from qcjax.tables.writing import atomically, inert

_compute: Any = pyarrow.compute
# These columns are read as text, even if they look like numbers.
_TEXT = ("CHROM", "ID", "EFFECT_ALLELE", "OTHER_ALLELE", "NOTE")
# So many rows are turned into text at a time, to bound the memory.
_ROWS = 8_000


def named(prefix: Path, ending: str) -> Path:
    """The path PREFIX.ENDING. Unlike `with_suffix`, this keeps any dot within the prefix."""
    return prefix.with_name(f"{prefix.name}.{ending}")


def _cells(column: pd.Series) -> Any:
    """A column as an Arrow array of text, with NA for what is missing."""
    if column.dtype.kind == "f":
        # Arrow prints the fewest digits that identify a number, so float32 gives about seven.
        values = column.astype(np.float32)
    elif column.dtype.kind == "i":
        values = column
    else:
        values = inert(column)
    return pa.array(values, from_pandas=True).cast(pa.string()).fill_null("NA")


def append_rows(table: pd.DataFrame, file: IO[bytes]) -> None:
    """Append the table as tab-separated lines, after a header if the file is still empty."""
    if not file.tell():
        file.write(("\t".join(inert(table.columns.to_series())) + "\n").encode())
    for strip in strips(len(table), _ROWS):
        cells = [_cells(column) for _, column in table.iloc[strip].items()]
        lines = _compute.binary_join_element_wise(*cells, "\t")
        file.write(("\n".join(lines.to_pylist()) + "\n").encode())


def write_tsv(tables: Iterable[pd.DataFrame], path: Path, scratch: Path | None) -> None:
    """Write the tables one below another. The file is built in `scratch` and then moved."""
    with atomically(path, scratch) as file:
        for table in tables:
            append_rows(table, file)


def read_results(path: Path) -> pd.DataFrame:
    """Read a scan's results file, which must have at least the columns that a plot needs."""
    # A missing file should raise Python's usual error, and not Arrow's.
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


def write_summaries(overview: Overview, prefix: Path, scratch: Path | None = None) -> list[Path]:
    """Write the Manhattan plot, the QQ plot and the lead variants, and return their paths."""
    from qcjax.plots.scans import manhattan, qq

    paths = [named(prefix, end) for end in ("manhattan.png", "qq.png", "leads.tsv")]
    figures = (
        manhattan(overview.points, overview.leads, overview.threshold, overview.log10p.size),
        qq(overview.log10p, overview.inflation),
    )
    for figure, path in zip(figures, paths, strict=False):
        with atomically(path, scratch) as file:
            figure.savefig(file, format="png")
    write_tsv([overview.leads], paths[2], scratch)
    return paths
