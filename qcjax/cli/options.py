"""The arguments and flags that several commands share, and the parsing of their values."""

import unicodedata
from pathlib import Path
from typing import Annotated, Any

import typer


def _reading(metavar: str, purpose: str) -> Any:
    return typer.Option(metavar=metavar, help=purpose, rich_help_panel="If the file is misread")


def composed(text: str | None) -> str | None:
    """Text in Unicode's composed form (NFC), which is how `read_table` gives columns' names."""
    return text and unicodedata.normalize("NFC", text)


def named(metavar: str, purpose: str) -> Any:
    """A flag whose value may name a column or a label, and so is put in composed form."""
    return typer.Option(metavar=metavar, help=purpose, callback=composed)


def listed(text: str | None) -> list[str]:
    """The items of a list that is joined by commas."""
    return [part.strip() for part in (text or "").split(",") if part.strip()]


def covariance_argument(text: str) -> str | list[str]:
    """The value of --covariance, as the name of a structure or a list of variance components.

    A single item is a list of one if it is a component: intercept, identity, or one such as
    slope(COL).
    """
    parts = listed(text)
    single = len(parts) == 1 and text not in ("intercept", "identity") and "(" not in text
    return text if single else parts


File = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="A table: CSV, TSV, xlsx, Parquet, Feather, Stata or SAS transport."
    ),
]
Formula = Annotated[
    str,
    typer.Argument(
        metavar="FORMULA", help="Such as 'y ~ age + C(arm) + (1 | id)'.", callback=composed
    ),
]
Time = Annotated[
    str | None,
    named("COL", "The time of each row, for ar1, markov and unstructured."),
]
Weights = Annotated[str | None, named("COL", "Sampling weights.")]
Ridge = Annotated[float, typer.Option(help="A penalty on the scale of Gamma.")]
Solver = Annotated[str, named("NAME", "newton, lbfgs or block.")]
CovType = Annotated[str, named("NAME", "Standard errors: robust (sandwich) or model.")]
Reml = Annotated[
    bool, typer.Option("--reml", help="Restricted maximum likelihood, for the gaussian family.")
]
Device = Annotated[str | None, named("NAME", "cpu, gpu, gpu:1, or all.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Check = Annotated[bool, typer.Option("--check", help="Also test whether the model fits.")]
Save = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Save the fit, for `qcjax predict`.")
]
Missing = Annotated[list[str] | None, _reading("TEXT", "A further code for missing, such as -99.")]
Separator = Annotated[str | None, _reading("CHAR", "One character, tab or space.")]
Decimal = Annotated[str | None, _reading("CHAR", "The decimal mark: . or ,")]
Encoding = Annotated[str | None, _reading("NAME", "Such as cp1250.")]
Sheet = Annotated[
    str | None, _reading("NAME", "The sheet of a workbook, or a SAS file's data set.")
]
FAMILIES = (
    "gaussian, poisson, bernoulli, binomial, negative_binomial, geometric, gamma, exponential, "
    "beta or ordinal"
)
COVARIANCES = (
    "random_intercept, ar1, cs, markov, unstructured, independent, or variance components joined "
    "by commas: intercept, identity, slope(COL), nested(COL)"
)
