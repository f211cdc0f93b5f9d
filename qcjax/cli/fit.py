"""`qcjax fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from qcjax.cli.output import show
from qcjax.cli.process import plain_errors, start_jax

File = Annotated[Path, typer.Argument(metavar="FILE", help="The table.", show_default=False)]
Formula = Annotated[str, typer.Argument(metavar="FORMULA", help="Such as 'y ~ age + C(arm)'.")]
Ridge = Annotated[float, typer.Option(help="A penalty on the scale of Gamma.")]
Solver = Annotated[str, typer.Option(help="newton, lbfgs or block.")]
CovType = Annotated[str, typer.Option(help="Standard errors: robust (sandwich) or model.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
FAMILY_HELP = (
    "gaussian, poisson, bernoulli, binomial, negative_binomial, geometric, gamma, exponential "
    "or beta."
)
COVARIANCE_HELP = (
    "random_intercept, ar1, cs, independent, or variance components joined by commas: "
    "intercept, identity, slope(COL), nested(COL)."
)


def column(purpose: str) -> Any:
    return typer.Option(metavar="COL", help=purpose)


def covariance_argument(text: str) -> str | list[str]:
    parts = [part.strip() for part in text.split(",")]
    single = len(parts) == 1 and text not in ("intercept", "identity") and "(" not in text
    return text if single else parts


def fit(
    file: File,
    formula: Formula,
    groups: Annotated[str, column("The column that identifies subjects.")],
    family: Annotated[str, typer.Option(metavar="NAME", help=FAMILY_HELP)],
    covariance: Annotated[
        str, typer.Option(metavar="NAME", help=COVARIANCE_HELP)
    ] = "random_intercept",
    link: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="identity, log, inverse, logit, probit or cloglog."),
    ] = None,
    time: Annotated[str | None, column("The time of each row, for ar1.")] = None,
    offset: Annotated[str | None, column("A column added to the linear predictor.")] = None,
    trials: Annotated[str | None, column("The binomial's trials: a column or a number.")] = None,
    ridge: Ridge = 0.0,
    solver: Solver = "newton",
    cov_type: CovType = "robust",
    as_json: Json = False,
) -> None:
    """Fit repeated measures from a table with a row for each measurement."""
    with plain_errors():
        start_jax()
        import qcjax
        from qcjax.tables.reader import read_table

        table = read_table(file, text=[groups])
        counted = trials is not None and trials not in table.columns and trials.isdecimal()
        options: dict[str, Any] = {
            "link": link,
            "time": time,
            "offset": offset,
            "ridge": ridge,
            "solver": solver,
            "cov_type": cov_type,
        }
        options["trials"] = int(str(trials)) if counted else trials
        show(
            qcjax.fit(
                formula,
                table,
                groups,
                family,
                covariance=covariance_argument(covariance),
                **options,
            ),
            as_json,
        )
